"""Rows that are all at hand, in memory or in a memory map."""

import hashlib
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from scorematch.batch import Batch
from scorematch.data.batches import Shuffle, Shuffled
from scorematch.data.condition_columns import Columns, are_placeholders, condition_columns, match_conditions
from scorematch.data.degrees import LatitudeLongitude
from scorematch.data.dequantization import are_copies
from scorematch.data.seeds import Order
from scorematch.data.sources.base import SourceArguments, SplitsInMemory
from scorematch.data.sources.filling import with_gaps_filled
from scorematch.data.sources.held_out import read_held_out
from scorematch.data.sources.rows import (
    carried_columns,
    digest_of,
    given_of,
    holds_values,
    require_rows,
    sample_size,
    weight_values,
    weighted_indices,
    weights_of,
    with_condition_codes,
)
from scorematch.data.sources.table_rows import TableRows
from scorematch.data.splits import copy_groups, row_keys, split_rows
from scorematch.risk.rounding import duplicate_rows, rounding_steps
from scorematch.tables.in_memory import transposed_frame
from scorematch.tables.labels import align_rows
from scorematch.tables.names import listing, locate
from scorematch.tables.table import Table, read_columns, read_table
from scorematch.warning import warn


class TableSource(Shuffled):
    """The ``Source`` for anything that ``read_table`` reads or returns."""

    reads_own_share = False

    def __init__(self, data: object, arguments: SourceArguments) -> None:
        self._seed = arguments.seed
        self.table = read_source(data, arguments)
        self._rows = TableRows.of(self.table, *aligned_companions(data, arguments))
        train_given = given_of(self._rows.metadata)
        held_out = read_held_out(with_validation_matched(arguments, train_given), self.table, train_given)
        self._parts = {"data": self._rows, **held_out}
        self.given = [given_of(part.metadata) for part in self._parts.values()]
        self.notes = list(self.table.notes)
        for part in held_out.values():
            self.notes += [f"Held-out data: {note}" for note in part.table.notes]

        self.degrees = LatitudeLongitude.of(self.table, arguments.domain, is_asked=bool(arguments.options.convert))
        if self.degrees:
            self.notes.append(self.degrees.note)
            for name, part in self._parts.items():
                self._parts[name] = replace(part, table=self.degrees.converted(part.table))
            self._rows = self._parts["data"]
            self.table = self._rows.table

        self._train, val, test = self._split(arguments.fractions)
        self.fingerprint = self._fingerprint()
        if arguments.options.incomplete == "impute":
            self._parts, notes = with_gaps_filled(self._parts, self._train, arguments)
            self._rows = self._parts["data"]
            self.table = self._rows.table
            self.notes += notes
        splits = {"validation": self._rows.read(val), "test": self._rows.read(test)}
        for name in held_out:
            splits[name] = self._parts[name].read_all()
        self.head = SplitsInMemory(self._sample(self._train), splits["validation"], splits["test"])

        weights = weights_of(self._rows.metadata[self._train])
        self._shuffle = Shuffle(len(self._train), arguments.options.batch_size, self._seed, weights)
        self.count: int | None = len(self._train)
        self.batch_size = self._shuffle.batch_size
        self.batches_per_pass: int | None = self._shuffle.batches_per_pass

    def scan(self) -> Iterator[tuple[str, Batch]]:
        for name, part in self._parts.items():
            for chunk in part.chunks():
                yield name, chunk

    def batches(self, first: int, rank: int, processes: int) -> Iterator[Batch]:
        for number in itertools.count(first):
            yield self._rows.read(self._train[self._shuffle(number)])

    def _split(self, fractions: tuple[float, float]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The indices of the table's training, validation and test rows."""
        indices = weighted_indices(self._rows.metadata)
        groups = None
        if any(fractions):
            groups = self._copy_groups(indices)
        train, val, test = split_rows(len(indices), fractions, self._seed, groups)
        require_rows(len(train), len(indices), self.table.shape)
        return indices[train], indices[val], indices[test]

    def _sample(self, indices: np.ndarray) -> Batch:
        """These rows in random order, or as many of them as fit in memory."""
        shuffled = Order.SAMPLE.generator(self._seed).permutation(indices)
        return self._rows.read(shuffled[: sample_size(self.table.shape)])

    def _copy_groups(self, indices: np.ndarray) -> np.ndarray | None:
        """Labels that keep a row's copies in one split, where they cannot reward a model that memorises."""
        require_rows(len(indices), len(indices), self.table.shape)
        sample = with_condition_codes(self._sample(indices))
        duplicates = duplicate_rows(sample)
        if not duplicates or not are_copies(sample, rounding_steps(sample), duplicates):
            return None
        self.notes.append("Copies of a row are kept in the same split.")
        keys = [row_keys(with_condition_codes(chunk)) for chunk in self._rows.chunks()]
        return copy_groups(np.concatenate(keys))

    def _fingerprint(self) -> str:
        digest = hashlib.sha256()
        for part in self._parts.values():
            digest.update(repr(tuple(part.table.values.shape)).encode())
            for chunk in part.chunks():
                digest.update(chunk.x.numpy().tobytes())
            given = given_of(part.metadata)
            weights = part.metadata.weights
            if given or weights is not None:
                digest.update(digest_of(given, weights).encode())
        return digest.hexdigest()


def aligned_companions(data: Any, arguments: SourceArguments) -> tuple[Any, Any]:
    """``given`` and ``weights`` in the order of the rows of the data."""
    if arguments.reader.get("transpose") and hasattr(data, "iloc") and hasattr(data, "columns"):
        # The labels of its columns are now those of the rows.
        data = transposed_frame(data, arguments.reader.get("header"))
    return align_rows(data, arguments.given, "given"), align_rows(data, arguments.weights, "weights")


def with_validation_matched(arguments: SourceArguments, train_given: Columns) -> SourceArguments:
    """``val_given`` and ``val_weights`` in the order of the rows of ``val``, and under the training rows' names."""
    given = align_rows(arguments.val, arguments.val_given, "val_given")
    if train_given and holds_values(given):
        names = list(train_given)
        given = condition_columns(given, names)
        are_named = not are_placeholders(names) and not are_placeholders(given)
        if are_named and set(locate(names, list(given))) == {None}:
            warn(f"val_given has {listing(list(given))}, which were taken by position for {listing(names)}.")
        else:
            given = match_conditions(given, names, "val_given")
    return replace(
        arguments, val_given=given, val_weights=align_rows(arguments.val, arguments.val_weights, "val_weights")
    )


def read_source(data: object, arguments: SourceArguments) -> Table:
    if isinstance(data, Table):
        return data
    table = read_table(data, carry=carried_columns(arguments.given, arguments.weights), **arguments.reader)
    name = arguments.weights
    if isinstance(name, str) and table.rows is not None:
        # The reader silently leaves out a row with no weight, as if that were 0. Check the whole column to refuse it.
        options = {key: value for key, value in arguments.reader.items() if key not in ("columns", "exclude")}
        column = read_columns(data, [name], **options)[name]
        weight_values(column, table.source_rows, f"The weights in {name}")
    return table
