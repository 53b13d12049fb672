"""An energy's hooks, under the library's Trainer and a user's."""

import json

import numpy as np
import pytest
import torch
from lightning import Trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import scorematch as sm
from scorematch.energies.protocols import Part, Review
from scorematch.training import EnergyModule

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")

X = torch.randn(300, 1, generator=torch.Generator().manual_seed(0)) + 3


class Reviewed(nn.Module):
    """Its review moves the mean by 0.25, counts its calls, and ends the run at the fourth."""

    def __init__(self):
        super().__init__()
        self.mean, self.unused = nn.Parameter(torch.zeros(1)), nn.Parameter(torch.zeros(1))
        self.register_buffer("reviews", torch.zeros(()))
        self.calls = []

    def forward(self, x):
        return (x - self.mean).square().sum(1) / 2

    def initialize(self, train, val):
        self.calls.append(("initialize", len(train), len(val)))

    def refit(self, train, val):
        self.calls.append("refit")

    def review(self, held_out):
        assert not torch.is_grad_enabled()
        self.calls.append(held_out.progress)
        self.reviews += 1
        score = held_out.rows(self, held_out.x).mean().item()
        self.mean += 0.25
        return Review({"only": Part(score, score, 1.0, "EM")}, finished=bool(self.reviews == 4))


def test_a_review_decides_what_is_kept_but_not_what_is_trained(toy, tmp_path, events):
    options = [*toy.options, "trainer.val_check_interval=5", "trainer.schedule=constant", "callbacks.average_decay=0"]
    model = sm.fit(X[:200], X[200:], options, energy=Reviewed(), folder=tmp_path)
    assert model.energy.calls == [("initialize", 200, 100), "refit", 0, "refit", 0.2, "refit", 0.4, "refit", 0.6]
    assert model.metrics["steps"] == 15
    # Each full-batch step closes 0.4 of the gap to the mean.
    trained = [X[:200].mean().item() * (1 - 0.6**step) for step in (0, 5, 10, 15)]
    assert model.energy.mean.item() == pytest.approx(trained[-1] + 0.25, abs=1e-4)
    assert model.metrics["validation"]["score"] == pytest.approx(
        (X[200:] - model.energy.mean).square().mean().item() - 2
    )
    live = torch.load(tmp_path / "checkpoints/last.ckpt", weights_only=True)["energy"]
    assert (live["mean"].item(), live["reviews"]) == pytest.approx((trained[-1], 4), abs=1e-4)

    part = json.loads((tmp_path / "metrics.json").read_text("utf-8"))["parts"]["only"]
    curve = [(X[200:] - mean).square().mean().item() - 2 for mean in trained]
    np.testing.assert_allclose(part["curve"], np.c_[[0, 5, 10, 15], curve], atol=1e-4)
    np.testing.assert_allclose(
        [event.value for event in events(tmp_path).Scalars("parts/only/score")], curve, atol=1e-4
    )
    log = (tmp_path / "train.log").read_text("utf-8")
    assert f"only {curve[1]:.5g}" in log
    assert "fitted by EM" in log


def test_a_review_stops_no_run_that_has_no_early_stopping(toy):
    options = [*toy.options, "trainer.val_check_interval=5", "callbacks=none"]
    model = sm.fit(X, overrides=options, energy=Reviewed())
    assert model.metrics["steps"] == 25
    assert model.energy.mean.item() == pytest.approx(3.25, abs=0.3)


def test_a_users_trainer_calls_the_hooks():
    module = EnergyModule(Reviewed(), optimizer=lambda weights: torch.optim.SGD(weights, 0.2))
    trainer = Trainer(max_epochs=10, accelerator="cpu", barebones=True)
    trainer.fit(module, DataLoader(X[:200], 200), DataLoader(X[200:], 50))
    assert module.energy.calls[:5] == [("initialize", 200, 100), "refit", 0, "refit", 0.1]
    assert trainer.global_step == 3
    assert module.energy.mean.item() == pytest.approx(X[:200].mean().item() * (1 - 0.6**3) + 0.25, abs=1e-4)
    Trainer(max_steps=1, accelerator="cpu", barebones=True).fit(module, DataLoader(X, 50))
    assert sum(isinstance(call, tuple) for call in module.energy.calls) == 1


def test_the_deep_kernel_learns_under_a_users_trainer():
    x = torch.randn(3000, 1) * 0.3 + torch.tensor([-1.0, 1.0]).repeat(1500)[:, None]
    energy = sm.DeepKernelEnergy(1, points=20, kernels=1, hidden=(5,))
    ridge = energy.log_ridge.item()
    Trainer(max_epochs=3, accelerator="cpu", barebones=True).fit(EnergyModule(energy), DataLoader(x[:400], 100))
    assert energy.log_ridge.item() != ridge
    # The true density scores -1 / 0.3² = -11, and the best Gaussian -0.9.
    assert sm.ScoreMatchingLoss()(energy, x[400:]) < -8


def test_pairs_condition_only_an_energy_that_takes_given(toy):
    c = X[:, 0].flip(0) - 3
    for energy, slope in ((toy.Regression(), 2), (toy.Location(), 0)):
        module = EnergyModule(energy, optimizer=lambda weights: torch.optim.SGD(weights, 0.2))
        loader = DataLoader(TensorDataset(X + 2 * c[:, None], c), 300)
        Trainer(max_epochs=15, accelerator="cpu", barebones=True).fit(module, loader)
        assert [energy.mean.item(), energy.slope.item()] == pytest.approx([3, slope], abs=0.3)


def test_a_dict_without_rows_is_told_its_keys():
    loader = DataLoader([{"image": row, "label": 0} for row in X], 8)
    with pytest.raises(ValueError, match="'image', 'label'"):
        Trainer(max_epochs=1, accelerator="cpu", barebones=True).fit(EnergyModule(sm.MLPEnergy(1)), loader)
