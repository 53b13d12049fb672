"""Rows that are read as they are needed: a map-style Dataset, or a stream of batches."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sized
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset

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
    holds_values,
    metadata_batch,
    positions_of,
    require_rows,
    sample_size,
    to_state,
    weight_values,
    weighted_indices,
    weights_of,
    with_condition_codes,
)
from scorematch.data.splits import row_keys, split_rows
from scorematch.tables.table import Table, read_table
from scorematch.warning import warn

_ITEMS_AT_ONCE = 1024

_ReadTask = tuple[int, np.ndarray]
"""The seed for the items' random transforms, and the positions of the items to read."""


class _LazySource(ABC):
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
            held_out = read_held_out(self._arguments, self._table(first), given_of(first.rows))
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


class DatasetSource(_LazySource, Shuffled):
    """The ``Source`` for a map-style Dataset.

    A batch's items and the seeds of their transforms follow from its number, whichever worker reads it.
    """

    reads_own_share = True

    def __init__(self, data: Any, arguments: SourceArguments) -> None:
        size = len(data)
        given = given_values(arguments.given, size)
        weights = None
        if arguments.weights is not None and not isinstance(arguments.weights, str):
            weights = weight_values(arguments.weights, size)
        self._metadata = metadata_batch(size, given, weights)
        super().__init__(data, arguments)

        self._train, val, test = self._split(self._shape)
        self._divide(self._train, val, test)
        if given:
            self.given.append(given)
        train_weights = weights_of(self._metadata[self._train])
        self._shuffle = Shuffle(len(self._train), arguments.options.batch_size, arguments.seed, train_weights)
        self.count = len(self._train)
        self.batch_size = self._shuffle.batch_size
        self.batches_per_pass = self._shuffle.batches_per_pass
        self.fingerprint = digest_of(size, self._reading, given, weights)

    def batches(self, first: int, rank: int, processes: int) -> Iterator[Batch]:
        chunks = self._loader(self._training_tasks(first, rank, processes))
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
        size = len(self._data)
        seed = self._arguments.seed
        require_rows(size, size, (1,))
        # How many items fit in memory depends on their shape, so one is read first.
        shape = self._reader()[0, np.arange(1)].shape
        train, val, test = self._split(shape)
        sample = Order.SAMPLE.generator(seed).permutation(train)[: sample_size(shape)]
        positions = np.sort(np.concatenate([sample, val, test]))
        parts = np.array_split(positions, math.ceil(len(positions) / _ITEMS_AT_ONCE))
        tasks = [(Noise.FIRST_ITEMS.seed(seed, number), part) for number, part in enumerate(parts)]
        first, _, _ = first_chunks(self._loader(tasks), lambda shape: len(positions))
        rows = replace(first.rows, positions=positions)
        return first._replace(rows=rows), {"size": size}

    def _reader(self) -> "_ItemReader":
        return _ItemReader(self._data, self._parser, self._metadata)

    def _loader(self, tasks: Iterable[_ReadTask]) -> DataLoader[ItemChunk]:
        return DataLoader(
            self._reader(),
            batch_size=None,
            sampler=tasks,
            collate_fn=unchanged,
            num_workers=self._arguments.options.num_workers,
            # A generator of its own keeps the loader from drawing its workers' seeds from the global one.
            generator=torch.Generator(),
        )


class _ItemReader(Dataset[ItemChunk]):
    """What a worker needs to read a batch. It is indexed by a whole task, and not by one position."""

    def __init__(self, dataset: Any, parser: ItemParser, metadata: Batch) -> None:
        self.dataset = dataset
        self.parser = parser
        self.metadata = metadata

    def __getitem__(self, task: _ReadTask) -> ItemChunk:
        seed, positions = task
        with all_seeded(seed):
            chunk = self.parser.collate(self.dataset[position] for position in positions.tolist())
        assert chunk is not None
        metadata = self.metadata[positions]
        conditions = metadata.conditions or chunk.rows.conditions
        return chunk._replace(rows=Batch(chunk.rows.x, conditions, metadata.weights, positions))


class StreamSource(_LazySource):
    """The ``Source`` for a loader or an IterableDataset, whose batches come in its own order.

    Rows are held out from the stream's start. They have no positions, so later passes recognise them by their values.
    """

    reads_own_share = False

    def __init__(self, data: Any, arguments: SourceArguments) -> None:
        if arguments.weights is not None or holds_values(arguments.given):
            raise ValueError(
                "A stream's rows have no positions to match given= or weights= to. Put conditions in the items, and "
                "draw rows by weight with a sampler, or pass a map-style Dataset."
            )
        super().__init__(data, arguments)
        max_rows = max_held_out(self._shape)
        train, val, test = split_rows(len(self._first), arguments.fractions, arguments.seed, max_rows=max_rows)
        positions = positions_of(self._first)
        self._divide(positions[train], positions[val], positions[test])

        # A value that recurs is a tie, which training must see its share of. So only unique rows are kept from it.
        keys = row_keys(with_condition_codes(self._first))
        distinct, counts = np.unique(keys, return_counts=True)
        self._held_out_keys = np.intersect1d(keys[np.concatenate([val, test])], distinct[counts == 1])

        reading = self._reading
        self.batch_size = math.ceil(len(reading["first"]["x"]) / reading["blocks"])
        if reading["is_all"]:
            self.count = len(self.head.sample)
            self.batches_per_pass = reading["blocks"]
        else:
            self.count = None
            self.batches_per_pass = reading["size"]
        self.fingerprint = digest_of(reading)

    def batches(self, first: int, rank: int, processes: int) -> Iterator[Batch]:
        chunks: Iterator[ItemChunk] = iter(())
        for number in itertools.count(first):
            with all_seeded(Noise.ITEMS.seed(self._arguments.seed, number)):
                chunk = next(chunks, None)
                if chunk is None:
                    chunks = self._new_pass()
                    chunk = next(chunks, None)
            # A generator is empty from its second pass on.
            if chunk is None:
                yield from self._from_memory(number)
                return
            yield self._without_held_out(self._clean(chunk.rows))

    def _read_first(self) -> tuple[ItemChunk, dict[str, Any]]:
        held_out_splits = len([fraction for fraction in self._arguments.fractions if fraction > 0])

        def wanted(shape: tuple[int, ...]) -> int:
            return sample_size(shape) + held_out_splits * max_held_out(shape)

        first, chunk_count, is_all = first_chunks(self._new_pass(), wanted)
        return first, {"blocks": chunk_count, "is_all": is_all, "size": self._stated_batches()}

    def _stated_batches(self) -> int | None:
        """The number of batches in a pass, if the stream has a length."""
        if not isinstance(self._data, Sized):
            return None
        try:
            length = len(self._data)
        except TypeError:
            # A loader has a __len__ even if its IterableDataset has none.
            return None
        if isinstance(self._data, Dataset):
            return math.ceil(length / self._arguments.options.batch_size)
        return length

    def _new_pass(self) -> Iterator[ItemChunk]:
        options = self._arguments.options
        return self._parser.chunks(self._data, options.batch_size, options.num_workers)

    def _without_held_out(self, rows: Batch) -> Batch:
        held_out = self._held_out_keys
        if not len(held_out):
            return rows
        keys = row_keys(with_condition_codes(rows))
        # The held-out keys are sorted. A key past the last of them wraps round to the first, which it cannot equal.
        nearest = held_out[np.searchsorted(held_out, keys) % len(held_out)]
        return rows[nearest != keys]

    def _from_memory(self, first: int) -> Iterator[Batch]:
        sample = self.head.sample
        if self.count is None:
            warn(f"The stream cannot be read again, so training goes on with its first {len(sample):,} rows.")
        shuffle = Shuffle(len(sample), self.batch_size, self._arguments.seed)
        return (sample[shuffle(number)] for number in itertools.count(first))
