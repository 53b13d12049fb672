"""Rows that are read as they are needed, and the source for a map-style Dataset."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, Subset

from scorematch.batch import Batch
from scorematch.data.batches import Shuffle, Shuffled
from scorematch.data.degrees import LatitudeLongitude
from scorematch.data.seeds import Noise, Order, all_seeded
from scorematch.data.sources.base import SourceArguments, SplitsInMemory
from scorematch.data.sources.held_out import max_held_out, read_held_out
from scorematch.data.sources.items import ItemChunk, ItemParser, first_chunks, unchanged
from scorematch.data.sources.rows import (
    Reading,
    digest_of,
    from_state,
    given_of,
    given_values,
    metadata_batch,
    positions_of,
    require_rows,
    sample_size,
    to_state,
    weighted_indices,
    weights_of,
)
from scorematch.data.sources.shards import layout_of, require_one_layout, rows_digest
from scorematch.data.sources.table import with_validation_matched
from scorematch.data.splits import split_rows
from scorematch.tables.table import Table, read_table
from scorematch.validators import check_weights

_ITEMS_AT_ONCE = 1024
# So many items, spread over a Dataset, show whether the processes have the same one.
_COMPARED_ITEMS = 64
JOINED = "The processes hold different rows, which are joined."

_ReadTask = tuple[int, np.ndarray]
"""The seed for the items' random transforms, and the positions of the items to read."""


class LazySource(ABC):
    """Reads its first rows once. They fix the columns, and are the sample and the held-out rows."""

    count: int | None
    batch_size: int
    batches_per_pass: int | None
    degrees: LatitudeLongitude | None = None

    def __init__(self, data: Any, arguments: SourceArguments) -> None:
        if arguments.options.convert:
            raise ValueError("data.convert is for tables. Set data.in_memory=true, or convert the items yourself.")
        if isinstance(arguments.weights, str):
            raise ValueError("A Dataset has no column of weights. Pass one weight an item, as sm.fit(weights=...).")
        self._data = data
        self._arguments = arguments
        self._processes = arguments.processes
        self._parser = ItemParser.of(arguments)
        if arguments.sync_initial_sample is None:
            self._reading = self._read()
        else:
            self._reading = arguments.sync_initial_sample(self._read)

        shape, labels, has_more = self._reading["layout"]
        first = ItemChunk(from_state(self._reading["first"]), shape, labels, has_more)
        self.table = self._table(first)
        self._shape = shape
        self._columns = [self.table.source_columns.index(name) for name in self.table.columns]
        self.notes = list(self.table.notes)
        if has_more:
            self.notes.append("Left out the items' other parts. To take them as conditions, set data.given.")
        self._first = self._clean(first.rows)
        self._own_held_out = {name: from_state(state) for name, state in self._reading["apart"].items()}

    def scan(self) -> Iterator[tuple[str, Batch]]:
        yield "data", self._first
        yield from self._own_held_out.items()

    @abstractmethod
    def _read_first(self) -> tuple[ItemChunk, dict[str, Any]]:
        """The first rows, and what else reading them showed."""

    def _read(self) -> Reading:
        """The first rows and the caller's held-out rows. Stored runs pin the keys of the result and their order."""
        with all_seeded(Noise.FIRST_ITEMS.seed(self._arguments.seed)):
            first, facts = self._read_first()
            given = given_of(first.rows)
            held_out = read_held_out(with_validation_matched(self._arguments, given), self._table(first), given)
        return {
            "first": to_state(first.rows),
            "layout": [first.shape, first.labels, first.has_more],
            "apart": {name: to_state(part.read_all()) for name, part in held_out.items()},
            **facts,
        }

    def _table(self, first: ItemChunk) -> Table:
        reader = self._arguments.reader
        return read_table(first.as_source(), reader.get("columns"), exclude=reader.get("exclude"))

    def _clean(self, rows: Batch) -> Batch:
        """The modelled columns of those rows that have no missing value."""
        width = rows.x.shape[1]
        if width != math.prod(self._shape):
            raise ValueError(f"The items must all have the shape {self._shape}, but one has {width} values.")
        if len(self._columns) < width or self._columns != sorted(self._columns):
            rows = replace(rows, x=rows.x[:, self._columns])
        is_complete = rows.x.isfinite().all(1)
        if is_complete.all():
            return rows
        return rows[is_complete.numpy()]

    def _divide(self, train: np.ndarray, val: np.ndarray, test: np.ndarray) -> None:
        """Set ``head`` and ``given`` from the first rows, given the source's positions in each split."""
        sample = self._first_rows_at(train)
        require_rows(len(sample), len(self._first), self.table.shape)
        order = Order.SAMPLE.generator(self._arguments.seed).permutation(len(sample))
        self.head = SplitsInMemory(
            sample=sample[order],
            val=self._own_held_out.get("validation", self._first_rows_at(val)),
            test=self._own_held_out.get("test", self._first_rows_at(test)),
        )
        self.given = [given_of(rows) for rows in self.head]

    def _first_rows_at(self, positions: np.ndarray) -> Batch:
        return self._first[np.isin(positions_of(self._first), positions)]


class DatasetSource(LazySource, Shuffled):
    """The ``Source`` for a map-style Dataset.

    A batch's items and the seeds of their transforms follow from its number, whichever worker reads it. If the
    processes have different Datasets, those count as one, laid end to end. Each process then reads the items that it
    holds, and sends them to the others.
    """

    def __init__(self, data: Any, arguments: SourceArguments) -> None:
        size = len(data)
        given = given_values(arguments.given, size)
        weights = None
        if arguments.weights is not None and not isinstance(arguments.weights, str):
            weights = check_weights("weights", arguments.weights, size)
        metadata = metadata_batch(size, given, weights)
        self._own = range(size)
        self.reads_own_share = not _are_shards(data, arguments)
        if not self.reads_own_share:
            shards = arguments.processes.gather(metadata)
            require_one_layout([layout_of(shard, ["of a Dataset"]) for shard in shards])
            start = sum(map(len, shards[: arguments.processes.rank]))
            self._own = range(start, start + size)
            metadata = Batch.cat(shards)
        if metadata.weights is not None:
            metadata = replace(metadata, weights=metadata.weights / metadata.weights.max())
        self._metadata = metadata
        super().__init__(data, arguments)
        if not self.reads_own_share:
            self.notes.append(JOINED)

        self._train, val, test = self._split(self._shape)
        self._divide(self._train, val, test)
        if given := given_of(metadata):
            self.given.append(given)
        train_weights = weights_of(self._metadata[self._train])
        self._shuffle = Shuffle(len(self._train), arguments.options.batch_size, arguments.seed, train_weights)
        self.count = len(self._train)
        self.batch_size = self._shuffle.batch_size
        self.batches_per_pass = self._shuffle.batches_per_pass
        self.fingerprint = digest_of(len(metadata), self._reading, given, weights_of(metadata))

    def batches(self, first: int, rank: int, processes: int) -> Iterator[Batch]:
        if not self.reads_own_share:
            rank, processes = 0, 1
        chunks = self._chunks(self._training_tasks(first, rank, processes))
        return (self._clean(chunk.rows) for chunk in chunks)

    def _training_tasks(self, first: int, rank: int, processes: int) -> Iterator[_ReadTask]:
        usable = self.batch_size // processes * processes
        for number in itertools.count(first):
            share = self._shuffle(number)[rank:usable:processes]
            yield Noise.ITEMS.seed(self._arguments.seed, number, rank), self._train[share]

    def _split(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The positions of the training, validation and test items."""
        positions = weighted_indices(self._metadata)
        train, val, test = split_rows(
            len(positions), self._arguments.fractions, self._arguments.seed, max_rows=max_held_out(shape)
        )
        return positions[train], positions[val], positions[test]

    def _read_first(self) -> tuple[ItemChunk, dict[str, Any]]:
        size = len(self._metadata)
        seed = self._arguments.seed
        require_rows(size, size, (1,))
        # How many items fit in memory depends on their shape, so one is read first.
        shape = self._processes.gather(self._reader().read(0, np.array([self._own.start])).shape)[0]
        train, val, test = self._split(shape)
        sample = Order.SAMPLE.generator(seed).permutation(train)[: sample_size(shape)]
        positions = np.sort(np.concatenate([sample, val, test]))
        parts = np.array_split(positions, math.ceil(len(positions) / _ITEMS_AT_ONCE))
        tasks = [(Noise.FIRST_ITEMS.seed(seed, number), part) for number, part in enumerate(parts)]
        first, _, _ = first_chunks(self._chunks(tasks), lambda shape: len(positions))
        rows = replace(first.rows, positions=positions)
        return first._replace(rows=rows), {"size": size}

    def _reader(self) -> "_ItemReader":
        return _ItemReader(self._data, self._parser, self._metadata, self._own)

    def _chunks(self, tasks: Iterable[_ReadTask]) -> Iterator[ItemChunk]:
        """The items of each task, whichever processes hold them."""
        if self.reads_own_share:
            yield from self._loader(tasks)
            return
        chunks = iter(self._loader(tasks))
        while True:
            with self._processes.failing_together():
                own = list(itertools.islice(chunks, 1))
            if not own:
                return
            shards = [chunk for chunk in self._processes.gather(own[0]) if chunk is not None]
            require_one_layout([layout_of(chunk.rows, chunk.labels or chunk.shape) for chunk in shards])
            yield shards[0]._replace(rows=Batch.cat([chunk.rows for chunk in shards]))

    def _loader(self, tasks: Iterable[_ReadTask]) -> DataLoader[Any]:
        return DataLoader(
            self._reader(),
            batch_size=None,
            sampler=tasks,
            collate_fn=unchanged,
            num_workers=self._arguments.options.num_workers,
            # A generator of its own keeps the loader from drawing its workers' seeds from the global one.
            generator=torch.Generator(),
        )


def _are_shards(dataset: Any, arguments: SourceArguments) -> bool:
    """Whether the processes have different Datasets."""
    if arguments.processes.count == 1:
        return False
    size = len(dataset)
    if not size:
        raise ValueError("The data hold no items.")
    reader = _ItemReader(dataset, ItemParser.of(arguments), metadata_batch(size, {}, None), range(size))
    positions = np.unique(np.linspace(0, size - 1, _COMPARED_ITEMS).astype(int))
    once, again = (rows_digest(reader.read(0, positions).rows) for _ in range(2))
    if not any(arguments.processes.gather(once != again)):
        return arguments.processes.differ((size, once))
    # Items that differ from one reading to the next would differ between the processes in any case.
    chosen = np.asarray(dataset.indices) if isinstance(dataset, Subset) else None
    return arguments.processes.differ((size, digest_of(chosen)))


class _ItemReader(Dataset[ItemChunk | None]):
    """What a worker needs to read a batch. It is indexed by a whole task, and not by one position."""

    def __init__(self, dataset: Any, parser: ItemParser, metadata: Batch, own: range) -> None:
        self.dataset = dataset
        self.parser = parser
        self.metadata = metadata
        self.own = own

    def __getitem__(self, task: _ReadTask) -> ItemChunk | None:
        """Those of the task's items that this process holds, or None if it holds none."""
        seed, positions = task
        positions = positions[(self.own.start <= positions) & (positions < self.own.stop)]
        return self.read(seed, positions) if len(positions) else None

    def read(self, seed: int, positions: np.ndarray) -> ItemChunk:
        with all_seeded(seed):
            chunk = self.parser.collate(self.dataset[position - self.own.start] for position in positions.tolist())
        assert chunk is not None
        metadata = self.metadata[positions]
        conditions = metadata.conditions or chunk.rows.conditions
        return chunk._replace(rows=Batch(chunk.rows.x, conditions, metadata.weights, positions))
