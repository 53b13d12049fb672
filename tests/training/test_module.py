import numpy as np
import pytest
import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import WeightAveraging
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.tuner import Tuner
from torch import nn
from torch.utils.data import DataLoader

import scorematch as sm
from scorematch.data import TableDataModule
from scorematch.training import EnergyModule

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")


def test_the_modules_work_under_a_default_trainer(tmp_path):
    x = np.random.default_rng(0).normal(5, 3, (1000, 2))
    data = TableDataModule(x, test_fraction=0.1, batch_size=50)
    module = EnergyModule(sm.MLPEnergy(2, (16,)), optimizer=lambda weights: torch.optim.Adam(weights, 0.01))
    trainer = Trainer(max_epochs=5, accelerator="cpu", default_root_dir=tmp_path, logger=CSVLogger(tmp_path))
    trainer.fit(module, data)
    assert trainer.global_step == 75
    (result,) = trainer.test(module, data, ckpt_path="best", verbose=False, weights_only=True)
    expected = sm.ScoreMatchingLoss()(module.energy, data.to_model(data.test_rows).float())
    assert result["test/score"] == pytest.approx(expected.item(), rel=1e-5)
    assert "train/curvature_part" in (tmp_path / "lightning_logs/version_0/metrics.csv").read_text()
    model = sm.FittedModel.wrap(module.energy, data)
    np.testing.assert_allclose(model.score([[8.0, 5.0]]), [[-1 / 3, 0]], atol=0.1)


def test_a_dict_batch_conditions_the_energy(tmp_path):
    class Shifted(nn.Module):
        def __init__(self):
            super().__init__()
            self.means = nn.Embedding(2, 1)

        def forward(self, x, label):
            return (x - self.means(label)).square().sum(1) / 2

    rows = [{"x": torch.tensor([4.0 * (i % 2) - 1]), "label": i % 2} for i in range(8)]
    module = EnergyModule(Shifted(), optimizer=lambda weights: torch.optim.SGD(weights, 0.5))
    Trainer(max_epochs=20, accelerator="cpu", barebones=True).fit(module, DataLoader(rows, batch_size=8))
    assert module.energy.means.weight[:, 0].tolist() == pytest.approx([-1, 3], abs=1e-3)


@pytest.mark.slow
def test_the_tuner_finds_a_rate_and_a_batch_size_that_fit_then_uses(tmp_path):
    used = set()

    class Watch(Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            used.add((len(batch), trainer.optimizers[0].param_groups[0]["lr"]))

    x = np.random.default_rng(0).normal(size=(300, 2)) @ [[1.0, 0.9], [0.0, 0.4]]
    data, module = TableDataModule(x, batch_size=16), EnergyModule(sm.MLPEnergy(2, (16,)))
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(max_steps=60, accelerator="cpu", default_root_dir=tmp_path, callbacks=[Watch()], **quiet)
    size = Tuner(trainer).scale_batch_size(module, datamodule=data, init_val=128)
    start = {name: value.clone() for name, value in module.state_dict().items()}
    rate = Tuner(trainer).lr_find(module, datamodule=data).suggestion()
    torch.testing.assert_close(module.state_dict(), start)
    trainer.fit(module, data)
    assert (size, used, trainer.global_step) == (255, {(255, rate)}, 60)
    # On the plain loss, which is negative and noisy, the finder stops at once or suggests its lowest rates.
    assert 1e-3 < rate < 0.1


@pytest.mark.parametrize("item", [list, lambda row: {"x": row}, lambda row: (row, 0)])
def test_listed_rows_reach_the_energy_as_rows(toy, item):
    loader = DataLoader([item(row) for row in ([1.0, 10.0], [3.0, 20.0])], batch_size=2)
    module = EnergyModule(toy.Location(2), optimizer=lambda weights: torch.optim.SGD(weights, 0.5))
    Trainer(max_steps=1, accelerator="cpu", barebones=True).fit(module, loader, loader)
    assert module.energy.mean.tolist() == pytest.approx([2, 15])


def test_weight_averaging_leaves_an_ensembles_decisions_alone():
    x = np.random.default_rng(0).normal(size=(300, 2)) @ [[1.0, 0.9], [0.0, 0.4]]
    data, module = TableDataModule(x, batch_size=64), EnergyModule(sm.PairwiseEnergy(2, penalty=[0.1, 1.0]))
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(max_epochs=3, accelerator="cpu", callbacks=[WeightAveraging()], **quiet).fit(module, data)
    loss = module.loss(module.energy, data.to_model(data.val.x).float())
    assert loss.item() == pytest.approx(module.energy.best_scores.min().item(), abs=1e-3)
