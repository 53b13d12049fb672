"""Data that are read as they are needed."""

import random

import numpy as np
import pytest
import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

import scorematch as sm
from scorematch.data import TableDataModule
from scorematch.data.sources import rows

generator = torch.Generator().manual_seed(0)
C = torch.randn(400, generator=generator)
X = (3 + 2 * C + torch.randn(400, generator=generator))[:, None]


class Listed(Dataset):
    def __init__(self, item, size=400):
        self.item, self.size, self.reads = item, size, 0

    def __len__(self):
        return self.size

    def __getitem__(self, at):
        self.reads += 1
        return self.item(at)


class Stream(IterableDataset):
    def __init__(self, items):
        self.items = items

    def __iter__(self):
        return iter(self.items())


class Module(LightningDataModule):
    def __init__(self, batch_size=50, shift=0.0):
        super().__init__()
        self.batch_size, self.shift = batch_size, shift

    def setup(self, stage):
        self.train, self.val = TensorDataset(X[:300], C[:300]), TensorDataset(X[300:], C[300:])

    def train_dataloader(self):
        return DataLoader(self.train, self.batch_size, shuffle=True)

    def val_dataloader(self):
        return DataLoader(self.val, self.batch_size)

    def on_after_batch_transfer(self, batch, index):
        return batch[0] + self.shift, batch[1]


def jittered(at):
    return X[at] + 0.1 * (torch.randn(1) + random.random() - np.random.rand())


PAIRS = {
    "pairs": lambda: TensorDataset(X, C),
    "dicts": lambda: Listed(lambda at: {"x": X[at], "given": C[at], "id": f"row {at}"}),
    "stream": lambda: Stream(lambda: zip(X, C, strict=True)),
    "loader": lambda: DataLoader(TensorDataset(X, C), 64, shuffle=True),
    "module": Module,
}


@pytest.mark.parametrize("kind", PAIRS)
def test_items_condition_an_energy_that_takes_given(toy, kind):
    energy = sm.fit(PAIRS[kind](), overrides=[*toy.options, "data.batch_size=64"], energy=toy.Regression()).energy
    assert [energy.mean.item(), energy.slope.item()] == pytest.approx([3, 2], abs=0.25)


@pytest.mark.parametrize("kind", ["pairs", "loader"])
def test_labels_are_no_conditions_unless_asked_for(toy, kind, quick):
    model = sm.fit(PAIRS[kind](), overrides=[*toy.options, "data.batch_size=64"], energy=toy.Location())
    assert model.conditions is None
    assert model.energy.mean.item() == pytest.approx(3, abs=0.3)
    assert sm.fit(PAIRS[kind](), overrides=[*quick, "trainer.max_steps=0"], given=True).conditions.width == 1


def test_a_class_is_built_from_the_config(toy, tmp_path):
    toy.Module = Module
    options = ["data._target_=mine.Module", "+data.shift=1", "data.batch_size=30", "model._target_=mine.Regression"]
    model = sm.fit(overrides=[*toy.options, *options, "trainer.max_epochs=3"], folder=tmp_path)
    assert model.metrics["steps"] == 30
    assert model.metrics["held_out"]["rows"] == 100
    assert model.energy.mean.item() == pytest.approx(4, abs=0.25)


def test_dicts_give_their_rows_by_key_or_are_named_columns():
    images = Listed(lambda at: {"image": X[at], "label": at % 2})
    with pytest.raises(ValueError, match="only 'image', 'label'"):
        TableDataModule(images)
    data = TableDataModule(images, given=["label"], reader={"key": "image"})
    assert data.conditions.categorical == ["label"]
    records = TableDataModule(Listed(lambda at: {"a": X[at, 0], "note": "text", "same": 1.0, "b": C[at].item()}))
    assert records.table.columns == ["a", "b"]
    assert next(records.batches()).shape == (256, 2)


def test_a_dataset_is_read_as_needed_with_fresh_transforms(monkeypatch):
    monkeypatch.setattr(rows, "_SAMPLE_ROWS", 300)
    large = Listed(lambda at: jittered(at % 400), size=1_000_000)
    data = TableDataModule(large, batch_size=10)
    before = large.reads
    next(data.batches(7))
    assert before < 1000
    assert large.reads == before + 10
    small = TableDataModule(Listed(jittered, 50), X[50:], method="none").batches()
    assert not set(next(small)[:, 0].tolist()) & set(next(small)[:, 0].tolist())


def test_workers_and_resuming_change_nothing_for_a_dataset(toy, broken_and_resumed):
    def fit(overrides, folder):
        return sm.fit(Listed(jittered), overrides=overrides, energy=toy.Location(), folder=folder)

    options = [*toy.options, "data.batch_size=32", "trainer.val_check_interval=7"]
    state = random.getstate()
    resumed = broken_and_resumed(fit, [*options, "data.num_workers=2"], 16).energy.mean.item()
    assert resumed == fit(options, None).energy.mean.item() == pytest.approx(3, abs=0.4)
    assert random.getstate() == state


def test_an_unseeded_endless_stream_resumes_with_its_first_statistics(toy, broken_and_resumed, monkeypatch, tmp_path):
    monkeypatch.setattr(rows, "_SAMPLE_ROWS", 300)

    def endless():
        unseeded = np.random.default_rng()
        while True:
            yield unseeded.normal(3, 1, 1)

    def fit(overrides, folder):
        return sm.fit(Stream(endless), overrides=overrides, energy=toy.Location(), folder=folder)

    options = [*toy.options, "data.batch_size=100", "trainer.val_check_interval=10"]
    resumed = broken_and_resumed(fit, options, 12)
    assert resumed.energy.mean.item() == pytest.approx(3, abs=0.4)
    first = torch.load(tmp_path / "run/checkpoints/rows.ckpt", weights_only=True)["reading"]["first"]["x"]
    assert torch.isin(resumed.starts, first.float()).all()
    with pytest.raises(ValueError, match="no epochs"):
        fit([*options, "trainer.max_epochs=2"], None)


def test_a_changed_dataset_is_not_resumed(toy, tmp_path):
    sm.fit(TensorDataset(X), overrides=[*toy.options, "trainer.max_steps=0"], energy=toy.Location(), folder=tmp_path)
    for changed in (X + 1, X[1:]):
        with pytest.raises(ValueError, match="data have changed"):
            sm.fit(TensorDataset(changed), overrides=[f"resume={tmp_path}"], energy=toy.Location())


@pytest.mark.parametrize("once", [False, True])
def test_rows_held_out_of_a_stream_never_return_to_training(once):
    items = iter(X)
    data = TableDataModule(Stream(lambda: items) if once else DataLoader(X, 50, shuffle=True), method="none")
    batches = data.batches()
    trained = torch.cat([next(batches) for _ in range(20)])
    assert len(data.val_rows) == 60
    assert not torch.isin(data.val_rows, trained).any()
    assert len(trained.unique()) == 340


def test_a_dataset_takes_weights_and_drops_incomplete_items():
    holes = Listed(lambda at: X[at] if at % 10 else torch.full((1,), torch.nan))
    batch = next(TableDataModule(holes, weights=(X[:, 0] > 3).float(), method="none").batches())
    assert len(batch) > 100
    assert (batch > 3).all()
    with pytest.raises(ValueError, match="no positions"):
        TableDataModule(DataLoader(X, 50), weights=np.ones(400))


def test_processes_share_out_each_batch():
    for data in (X, TensorDataset(X), DataLoader(X, 50)):
        module = TableDataModule(data, X[:9] + 1, batch_size=50)
        shares = [next(module.batches(0, rank, 2)) for rank in (0, 1)]
        assert torch.equal(torch.stack(shares, 1).flatten(0, 1), next(module.batches()))
