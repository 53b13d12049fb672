"""Rows that come in their own order, from a loader or an IterableDataset."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from torch.utils.data import Dataset

from scorematch.batch import Batch
from scorematch.data.batches import Shuffle, regrouped
from scorematch.data.seeds import Noise, Order, all_seeded
from scorematch.data.sources.base import SourceArguments
from scorematch.data.sources.held_out import max_held_out
from scorematch.data.sources.items import ItemChunk, first_chunks, set_epoch, stated_length
from scorematch.data.sources.lazy import JOINED, LazySource
from scorematch.data.sources.rows import (
    digest_of,
    holds_values,
    positions_of,
    sample_size,
    with_condition_codes,
)
from scorematch.data.sources.shards import (
    interleaved,
    joined_stream,
    layout_of,
    require_one_layout,
    rows_digest,
    without_repeats,
)
from scorematch.data.splits import row_keys, split_rows
from scorematch.warning import warn


class StreamSource(LazySource):
    """The ``Source`` for a loader or an IterableDataset, whose batches come in its own order.

    Rows are held out from the stream's start. They have no positions, so later passes recognise them by their values.
    If the processes' streams start with different rows, they are shards, and are read side by side as one stream.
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
        self._is_regrouped = False
        if reading["is_all"]:
            self.count = len(self.head.sample)
            self.batches_per_pass = reading["blocks"]
        else:
            self.count = None
            self.batches_per_pass = reading["size"]
        self.fingerprint = digest_of(reading)
        # The number of rows that training takes from a pass, as far as it is known.
        self._rows_per_pass = self.count or reading.get("rows") or (reading["size"] or 0) * self.batch_size
        if "paces" in reading:
            self.notes.append(JOINED)
            self.resize(reading["batch_size"])

    def resize(self, batch_size: int) -> None:
        self._is_regrouped = True
        self.batch_size = min(batch_size, self.count or batch_size)
        self.batches_per_pass = math.ceil(self._rows_per_pass / self.batch_size) or None

    def batches(self, first: int, rank: int, processes: int) -> Iterator[Batch]:
        batches = self._as_they_come(first)
        if self._is_regrouped:
            # A row would count for more in a short batch, such as those that are left when one shard has ended.
            yield from regrouped(batches, self.batch_size // processes * processes)
            return
        for number, rows in enumerate(batches, first):
            if len(rows) % processes:
                # The rows that equal shares leave over must not be the same ones in every pass.
                rows = rows[Order.PASS.generator(self._arguments.seed, number).permutation(len(rows))]
            yield rows

    def _as_they_come(self, first: int) -> Iterator[Batch]:
        passes = itertools.count(first // (self.batches_per_pass or 1))
        batches: Iterator[Batch] = iter(())
        for number in itertools.count(first):
            with all_seeded(Noise.ITEMS.seed(self._arguments.seed, number)):
                rows = next(batches, None)
                if rows is None:
                    batches = self._whole_pass(next(passes))
                    rows = next(batches, None)
            # A generator is empty from its second pass on.
            if rows is None:
                yield from self._from_memory(number)
                return
            yield self._without_held_out(rows)

    def _whole_pass(self, epoch: int) -> Iterator[Batch]:
        """One pass over the rows of all the processes."""

        def own() -> Iterator[Batch]:
            for chunk in self._new_pass(epoch):
                yield self._clean(chunk.rows)

        if "paces" not in self._reading:
            return own()
        return joined_stream(self._processes, own(), self._reading["paces"][self._processes.rank])

    def _read_first(self) -> tuple[ItemChunk, dict[str, Any]]:
        held_out_splits = len([fraction for fraction in self._arguments.fractions if fraction > 0])

        def wanted(shape: tuple[int, ...]) -> int:
            return sample_size(shape) + held_out_splits * max_held_out(shape)

        first, chunk_count, is_all = first_chunks(self._new_pass(0), wanted)
        facts = {"blocks": chunk_count, "is_all": is_all, "size": self._stated_batches()}
        if self._processes.count > 1 and self._processes.differ(rows_digest(first.rows)):
            return self._joined_first(first, facts, wanted(first.shape))
        return first, facts

    def _joined_first(self, first: ItemChunk, facts: dict[str, Any], wanted: int) -> tuple[ItemChunk, dict[str, Any]]:
        """At most ``wanted`` of all the shards' first rows, in proportion to their lengths, and what they show."""
        gather = self._processes.gather
        require_one_layout(gather(layout_of(first.rows, first.labels or first.shape)))
        own_size = math.ceil(len(first.rows) / facts["blocks"])
        batches = gather(facts["blocks"] if facts["is_all"] else facts["size"])
        lengths = gather(len(first.rows) if facts["is_all"] else own_size * (facts["size"] or 0))
        total = sum(lengths) if all(lengths) else None
        share = lengths[self._processes.rank] / total if total else 1 / self._processes.count
        rows = interleaved(without_repeats(gather(first.rows[: math.ceil(share * wanted)])))
        whole = {
            "blocks": 1,
            "is_all": all(gather(facts["is_all"])) and sum(lengths) <= wanted,
            "size": total and max(batches),
            "rows": total,
            "paces": [count / max(batches) if total else 1.0 for count in batches],
            "batch_size": sum(gather(own_size)),
        }
        if isinstance(self._data, Dataset):
            whole["batch_size"] = self._arguments.options.batch_size
        return first._replace(rows=replace(rows, positions=np.arange(len(rows)))), whole

    def _stated_batches(self) -> int | None:
        """The number of batches in a pass, if the stream has a length."""
        length = stated_length(self._data)
        if length is not None and isinstance(self._data, Dataset):
            return math.ceil(length / self._arguments.options.batch_size)
        return length

    def _new_pass(self, epoch: int) -> Iterator[ItemChunk]:
        set_epoch(self._data, epoch)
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
