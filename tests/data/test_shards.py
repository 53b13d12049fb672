"""Data that the processes hold apart. Threads stand in for the processes, which tests/cli/test_processes.py starts."""

import pickle
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier, Lock

import numpy as np
import pandas as pd
import pytest
import torch
from lightning import LightningDataModule
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, IterableDataset, Subset, TensorDataset

from scorematch.data import TableDataModule
from scorematch.data.sources import rows
from scorematch.data.sources.processes import Processes, reading_together
from scorematch.training.setup.data_loading import require_same_rows

# Sorted, so that no shard of consecutive rows is like the whole.
X = torch.randn(121, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
X = X[X[:, 0].argsort()]
VAL = X[::4] * 0.9
UNEVEN = [slice(0, 91), slice(91, None)]


def in_two_processes(job):
    """What ``job(processes)`` returns or raises in each. They take turns, as they share the random generators."""
    barrier, turn, posted = Barrier(2, timeout=120), Lock(), [None, None]

    class Threads(Processes):
        def _exchange(self, value, failure):
            posted[self.rank] = pickle.dumps((value, failure))
            turn.release()
            barrier.wait()
            answers = list(map(pickle.loads, posted))
            barrier.wait()
            turn.acquire()
            return answers

    def run(rank):
        with turn:
            try:
                return job(Threads(rank, 2))
            except ValueError as error:
                return error

    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(run, range(2)))


def opened(arguments, passes=0, **options):
    """Each process's DataModule, and the rows that it trains on in so many passes."""

    def job(processes):
        with reading_together(processes):
            data = TableDataModule(**{"batch_size": 20, **arguments(processes.rank), **options})
        batches = data.batches(0, processes.rank, 2)
        return data, [next(batches) for _ in range(passes * (data.source.batches_per_pass or 1))]

    return in_two_processes(job)


class Stream(IterableDataset):
    def __init__(self, items):
        self.items = items

    def __iter__(self):
        return iter(self.items)


class Module(LightningDataModule):
    def __init__(self, rank):
        super().__init__()
        self.rank = rank

    def train_dataloader(self):
        return DataLoader(X, 10, sampler=DistributedSampler(X, 2, self.rank))

    def val_dataloader(self):
        return DataLoader(VAL, 10, sampler=DistributedSampler(VAL, 2, self.rank))


def in_file(rank, folder):
    np.save(folder / f"{rank}.npy", X[UNEVEN[rank]].numpy())
    return folder / f"{rank}.npy"


SHARDS = {
    "sampler": lambda rank, _: DataLoader(X, 10, sampler=DistributedSampler(X, 2, rank)),
    "batch sampler": lambda rank, _: DataLoader(X, batch_sampler=BatchSampler(DistributedSampler(X, 2, rank), 7, True)),
    "module": lambda rank, _: Module(rank),
    "stream": lambda rank, _: Stream(X[UNEVEN[rank]]),
    "loader": lambda rank, _: DataLoader(X[UNEVEN[rank]], 10),
    "subset": lambda rank, _: Subset(TensorDataset(X), range(121)[UNEVEN[rank]]),
    "tensor": lambda rank, _: X[UNEVEN[rank]],
    "file": in_file,
    "whole loader": lambda rank, _: DataLoader(X, 11),
    "reordered": lambda rank, _: X.roll(rank, 0),
}


@pytest.mark.parametrize("kind", SHARDS)
def test_every_row_of_every_shard_counts_alike(kind, tmp_path):
    def arguments(rank):
        return {"data": SHARDS[kind](rank, tmp_path), "val": None if kind == "module" else VAL[rank::2]}

    (first, seen), (second, other_seen) = opened(arguments, passes=10, method="none")
    assert first.fingerprint == second.fingerprint
    assert torch.equal(first.train.x, second.train.x)
    assert len(first.train) == (112 if kind == "batch sampler" else 121)
    assert sorted(second.val.x.tolist()) == sorted(VAL.tolist())
    assert list(map(len, seen)) == list(map(len, other_seen))
    counts = Counter(torch.cat(seen + other_seen)[:, 0].tolist())
    assert counts.keys() == set(X[:, 0].tolist())
    low, high = (np.mean([counts[value] for value in X[part, 0].tolist()]) for part in UNEVEN)
    assert low == pytest.approx(high, rel=0.1)


@pytest.mark.parametrize("kind", ["sampler", "stream", "subset", "tensor"])
def test_held_out_rows_come_from_every_shard_and_are_not_trained_on(kind):
    (data, seen), (_, other_seen) = opened(lambda rank: {"data": SHARDS[kind](rank, None)}, 10, method="none")
    trained, held_out = (set(x[:, 0].tolist()) for x in (torch.cat(seen + other_seen), data.val.x))
    assert (len(trained), len(held_out), len(trained | held_out)) == (103, 18, 121)
    assert min(held_out) < X[91, 0] <= max(held_out)


def test_long_shards_are_sampled_and_read_in_proportion(monkeypatch):
    monkeypatch.setattr(rows, "_SAMPLE_ROWS", 28)
    (data, seen), (_, other_seen) = opened(
        lambda rank: {"data": DataLoader(X[1:][[slice(90), slice(90, None)][rank]], 2), "val": VAL}, 1, method="none"
    )
    assert (data.source.count, data.source.batches_per_pass) == (None, 30)
    assert (data.train.x[:, 0] >= X[91, 0]).sum() == 7
    assert (torch.cat(seen[-10:] + other_seen[-10:])[:, 0] >= X[91, 0]).sum() == pytest.approx(10, abs=2)


@pytest.mark.parametrize("wrap", [torch.Tensor.clone, TensorDataset])
def test_shards_with_conditions_and_weights_equal_the_whole(wrap):
    given, weights = X.sum(1) ** 2, X[:, 0].exp()
    whole = TableDataModule(wrap(X), given=given, weights=weights, batch_size=20)
    for data, _ in opened(
        lambda rank: {"data": wrap(X[(part := UNEVEN[rank])]), "given": given[part], "weights": weights[part]}
    ):
        assert data.conditions.names == whole.conditions.names
        torch.testing.assert_close((data.train.x, data.train.given), (whole.train.x, whole.train.given))
        torch.testing.assert_close(data.val.weights, whole.val.weights)


def test_a_column_that_is_constant_within_each_shard_is_kept():
    frame = pd.DataFrame(
        {"a": X[:, 0], "site": [0.5] * 91 + [2.5] * 30, "year": 2020, "c": X[:, 1], "w": X[:, 1].exp()}
    )
    whole = TableDataModule(frame, given="c", weights="w", dequantize=False)
    for data, _ in opened(lambda rank: {"data": frame[UNEVEN[rank]]}, given="c", weights="w", dequantize=False):
        assert data.table.columns == ["a", "site"]
        torch.testing.assert_close((data.train.x, data.train.given), (whole.train.x, whole.train.given))


def test_shards_that_count_the_same_values_add_up():
    for data, _ in opened(lambda rank: {"data": X, "val": VAL, "weights": 1 + rank * (X[:, 0] > 0)}):
        share = (X[:, 0] > 0).double().mean().item()
        assert (data.train.x[:, 0] > 0).double().mean() == pytest.approx(3 * share / (2 + share), abs=0.04)
        assert data.source.count == 242


def test_one_process_may_hold_all_the_validation_rows():
    for data, _ in opened(lambda rank: {"data": X, "val": VAL if rank else None}):
        assert torch.equal(data.val.x, VAL)


@pytest.mark.parametrize(
    ("second", "reason"),
    [(X[:, :1], "cannot be joined"), ("absent.csv", "absent.csv"), (TensorDataset(X), "different kinds")],
)
def test_what_cannot_be_joined_is_refused_in_every_process(second, reason):
    def job(processes):
        with pytest.raises((ValueError, OSError), match=reason), reading_together(processes):
            TableDataModule([X, second][processes.rank])
        return "refused"

    assert in_two_processes(job) == ["refused", "refused"]


def test_a_shard_that_fails_in_training_stops_every_process():
    class Fragile(Stream):
        passes = 0

        def __iter__(self):
            self.passes += 1
            if self.passes == 3 and len(self.items) == 30:
                raise ValueError("The disk has gone.")
            return super().__iter__()

    for error in opened(lambda rank: {"data": Fragile(X[UNEVEN[rank]])}, passes=3):
        assert "The disk has gone." in str(error)


def test_datamodules_that_were_built_from_shards_are_refused():
    for error in in_two_processes(lambda all: require_same_rows(TableDataModule(X[UNEVEN[all.rank]]), all)):
        assert "Give it all the rows" in str(error)
