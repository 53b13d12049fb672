"""Batches as a pure function of the seed and their number, so that a run can continue from any step."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from scorematch.batch import Batch
from scorematch.data.seeds import Order


def resample(weights: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Systematic resampling: as many positions as there are weights, in random order.

    The number of times that a position occurs is within one of its expected number.
    """
    count = len(weights)
    edges = np.cumsum(weights)
    points = (np.arange(count) + generator.random()) * (edges[-1] / count)
    positions = np.searchsorted(edges, points, side="right").clip(max=count - 1)
    return generator.permutation(positions)


def resample_by_weight(batch: Batch, seed: int) -> Batch:
    """Rows of equal weight from the same distribution, for code that takes no weights."""
    if batch.weights is None or not len(batch):
        return batch
    positions = resample(batch.weights.numpy(), Order.RESAMPLE.generator(seed))
    return replace(batch[positions], weights=None)


def regrouped(batches: Iterable[Batch], size: int) -> Iterator[Batch]:
    """The same rows in the same order, in batches of one size. Rows that are left over at the end are dropped."""
    waiting: list[Batch] = []
    for batch in batches:
        waiting.append(batch)
        if sum(map(len, waiting)) >= size:
            rows = Batch.cat(waiting)
            usable = len(rows) // size * size
            yield from rows[:usable].split(size)
            waiting = [rows[usable:]]


class Shuffle:
    """Gives the positions of the rows in each batch. Every pass has its own order and drops its incomplete last batch.

    With weights, a pass repeats rows in proportion to them, so the plain mean over a batch is the weighted one.
    """

    def __init__(self, count: int, batch_size: int, seed: int, weights: np.ndarray | None = None) -> None:
        self.count = count
        self.batch_size = min(batch_size, count)
        self.seed = seed
        self.weights = weights
        self.batches_per_pass = count // self.batch_size
        self._pass = -1
        self._order = np.arange(0)

    def __call__(self, number: int) -> np.ndarray:
        """The positions in the batch of this number, counted from the start of the run."""
        current_pass, number_in_pass = divmod(number, self.batches_per_pass)
        if current_pass != self._pass:
            self._pass = current_pass
            self._order = self._order_of(current_pass)
        start = number_in_pass * self.batch_size
        return self._order[start : start + self.batch_size]

    def _order_of(self, pass_number: int) -> np.ndarray:
        generator = Order.PASS.generator(self.seed, pass_number)
        if self.weights is None:
            return generator.permutation(self.count)
        return resample(self.weights, generator)


class Shuffled:
    """What the sources that batch their rows by a ``Shuffle`` share."""

    _shuffle: Shuffle
    batch_size: int
    batches_per_pass: int | None

    def resize(self, batch_size: int) -> None:
        self._shuffle = Shuffle(self._shuffle.count, batch_size, self._shuffle.seed, self._shuffle.weights)
        self.batch_size = self._shuffle.batch_size
        self.batches_per_pass = self._shuffle.batches_per_pass


class Epochs:
    """Cuts an endless run of batches into Lightning's epochs.

    Args:
        batches: Opens the run of batches at the batch of a given number.
        length: The number of batches in an epoch.
        first: Gives the number of the batch that is due. If that lies inside an epoch, the rest of it is served.
        rows: The number of rows, if it is known.
        end: Gives the number of the batch with which the next epoch starts, if epochs may be shorter than ``length``.
    """

    def __init__(
        self,
        batches: Callable[[int], Iterator[Any]],
        length: int,
        first: Callable[[], int],
        rows: int | None = None,
        end: Callable[[], int] | None = None,
    ) -> None:
        # Lightning's Tuner tries no batch that is longer than a loader's dataset.
        self.dataset = None if rows is None else range(rows)
        self._open = batches
        self._length = length
        self._first = first
        self._end = end
        self._batches: Iterator[Any] = iter(())
        self._next: int | None = None

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Any]:
        first = self._first()
        # Going on with the same iterator keeps a loader's workers alive from one epoch to the next.
        if first != self._next:
            self._batches = self._open(first)
        remaining = self._end() - first if self._end else self._length - first % self._length
        for number, batch in enumerate(islice(self._batches, remaining), first):
            self._next = number + 1
            yield batch

    def close(self) -> None:
        """Let go of the iterator, which stops any workers."""
        self._batches = iter(())
        self._next = None
