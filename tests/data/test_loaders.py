"""Loaders whose items are Python lists, and DataModules that lack a loader."""

from collections import namedtuple

import numpy as np
import pytest
import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset, TensorDataset, default_collate

from scorematch.data import TableDataModule

# The last batch of 3 is whole, and that of 19 has as many rows as there are columns.
ROWS = np.random.default_rng(0).normal([5, -3, 0], [2, 0.5, 1], (60, 3))
LISTS = ROWS.tolist()
Point = namedtuple("Point", "a b c")


class Stream(IterableDataset):
    def __init__(self, items):
        self.items = items

    def __iter__(self):
        return iter(self.items)


class Module(LightningDataModule):
    def __init__(self, train, val=None):
        super().__init__()
        self.train, self.val = train, val

    def train_dataloader(self):
        return self.train

    def val_dataloader(self):
        return self.val(self) if callable(self.val) else self.val

    def test_dataloader(self):
        return None


def as_listed_tensors(items):
    return {"x": [torch.tensor(item["x"], dtype=torch.float64) for item in items]}


LOADERS = {
    "lists": lambda size: DataLoader(LISTS, size),
    "tuples": lambda size: DataLoader(list(map(tuple, LISTS)), size),
    "named tuples": lambda size: DataLoader([Point(*row) for row in LISTS], size),
    "dicts": lambda size: DataLoader([{"x": row, "id": "a", "weight": [1.0]} for row in LISTS], size),
    "labelled": lambda size: DataLoader([(row, 1) for row in LISTS], size),
    "stream": lambda size: DataLoader(Stream(LISTS), size),
    "module": lambda size: Module(DataLoader([{"x": row} for row in LISTS], size)),
    "not collated": lambda size: DataLoader(LISTS, size, collate_fn=list),
    "wrapped": lambda size: DataLoader([{"x": row} for row in LISTS], size, collate_fn=lambda b: default_collate(b)),
    "listed rows": lambda size: DataLoader([{"x": row} for row in LISTS], size, collate_fn=as_listed_tensors),
}


@pytest.mark.parametrize("size", [3, 19])
@pytest.mark.parametrize("kind", LOADERS)
def test_listed_rows_keep_their_columns(kind, size):
    val = LOADERS[kind](size)
    data = TableDataModule(LOADERS[kind](size), getattr(val, "train", val), method="none")
    np.testing.assert_array_equal(data.val.x, ROWS)
    batches = data.batches()
    np.testing.assert_array_equal(torch.cat([next(batches) for _ in range(-(-60 // size))]), ROWS)


def test_nested_lists_are_pictures():
    pictures = np.random.default_rng(0).normal(size=(30, 2, 3, 2))
    for items in (pictures.tolist(), [{"x": picture} for picture in pictures.tolist()]):
        np.testing.assert_array_equal(
            next(TableDataModule(DataLoader(items, 2), pictures, method="none").batches()), pictures[:2]
        )


@pytest.mark.parametrize("item", [lambda x, c: (x, c), lambda x, c: [x, c], lambda x, c: {"x": x, "given": c}])
@pytest.mark.parametrize("second", [lambda row: 2 * row[1], lambda row: "high" if row[1] > -3 else "low"])
def test_listed_conditions_stay_with_their_rows(item, second):
    items = [item(row[:2], [row[2], second(row)]) for row in LISTS]
    first = TableDataModule(DataLoader(items, 2), given=True).source.head.sample
    rows = ROWS[first.positions]
    np.testing.assert_array_equal(first.x, rows[:, :2])
    assert [values.tolist() for values in first.given.values()] == [rows[:, 2].tolist(), list(map(second, rows))]


def test_one_column_beside_its_labels_is_no_row_of_two():
    x = torch.tensor(ROWS)
    assert TableDataModule(DataLoader(TensorDataset(x[:, 0], x[:, 1]), 2)).shape == (1,)


def test_a_hook_that_stacks_the_columns_itself_gets_them():
    module = Module(DataLoader(LISTS, 3))
    module.on_after_batch_transfer = lambda columns, index: torch.stack(columns, 1)
    np.testing.assert_array_equal(next(TableDataModule(module, ROWS, method="none").batches()), ROWS[:3])


def unimplemented(module):
    raise NotImplementedError


@pytest.mark.parametrize(
    "absent", [None, [], {}, [None], DataLoader([]), unimplemented, LightningDataModule.val_dataloader]
)
def test_rows_are_held_out_of_a_module_without_validation(absent):
    data = TableDataModule(Module(DataLoader(ROWS, 20), absent), test_fraction=0.1)
    assert (len(data.train), len(data.val), len(data.test)) == (45, 9, 6)


def test_a_module_needs_training_batches():
    with pytest.raises(ValueError, match="Module has no train_dataloader"):
        TableDataModule(Module(None))
    with pytest.raises(ValueError, match="a dict of loaders"):
        TableDataModule(Module({"x": DataLoader(ROWS), "given": DataLoader(ROWS)}))


def test_a_sampler_is_told_of_each_pass():
    batches = TableDataModule(DataLoader(ROWS, 60, sampler=DistributedSampler(ROWS, 1, 0)), ROWS).batches()
    assert not torch.equal(next(batches), next(batches))


@pytest.mark.parametrize("data", [ROWS, TensorDataset(torch.tensor(ROWS)), DataLoader(ROWS, 7)])
def test_the_batch_size_can_be_set(data):
    module = TableDataModule(data, ROWS, batch_size=7, method="none")
    module.batch_size = 20
    epoch = list(module.train_dataloader())
    assert [len(batch) for batch in epoch] == [20, 20, 20]
    assert sorted(torch.cat(epoch).tolist()) == sorted(LISTS)
    module.batch_size = 1000
    assert module.batch_size == 60
