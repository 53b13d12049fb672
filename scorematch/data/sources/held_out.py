"""Validation and test rows that come from a source of their own."""

import os
from dataclasses import replace
from typing import Any

from torch.utils.data import DataLoader, Dataset

from scorematch.data.condition_columns import Columns
from scorematch.data.sources.base import SourceArguments
from scorematch.data.sources.items import ItemParser, ModuleLoaders, first_chunks
from scorematch.data.sources.rows import as_names, carried_columns, given_of, sample_size
from scorematch.data.sources.shards import joined_table
from scorematch.data.sources.table_rows import TableRows
from scorematch.data.splits import MAX_HELD_OUT
from scorematch.tables.names import listing
from scorematch.tables.table import Table, read_matching

# Held-out items stay in memory, so large ones are fewer, but never too few for a standard error.
_MIN_HELD_OUT_ITEMS = 256

ELSEWHERE = object()
"""Stands for held-out rows that only other processes have."""


def max_held_out(shape: tuple[int, ...]) -> int:
    """How many of a Dataset's items of this shape to keep for validation, or for testing."""
    return min(MAX_HELD_OUT, max(_MIN_HELD_OUT_ITEMS, sample_size(shape)))


def read_held_out(arguments: SourceArguments, table: Table, train_given: Columns) -> dict[str, TableRows]:
    """The caller's own "validation" and "test" rows, with the training table's columns and conditions."""
    reader = _HeldOutReader(arguments, table, train_given)
    parts = {}
    if arguments.val is not None:
        parts["validation"] = reader.read("validation", arguments.val, arguments.val_given, arguments.val_weights)
    if arguments.test is not None:
        parts["test"] = reader.read("test", arguments.test, None, None)
    return parts


class _HeldOutReader:
    """Reads rows so that they match the training data."""

    def __init__(self, arguments: SourceArguments, table: Table, train_given: Columns) -> None:
        self._arguments = arguments
        self._table = table
        self._train_given = train_given

    def read(self, part: str, source: Any, given: Any, weights: Any) -> TableRows:
        table = None
        if source is not ELSEWHERE:
            table, given, weights = self._read_own(part, source, given, weights)
        if self._arguments.processes.count > 1:
            table, given, weights = joined_table(self._arguments.processes, table, given, weights)
        assert table is not None
        prefix = "val_" if part == "validation" else ""
        return self._with_training_names(part, TableRows.of(table, given, weights, prefix))

    def _read_own(self, part: str, source: Any, given: Any, weights: Any) -> tuple[Table, Any, Any]:
        """This process's table, with the ``given`` and ``weights`` that go with it."""
        if self._is_read_by_item(source):
            parser = ItemParser.of(self._arguments)
            chunks = parser.chunks(source, self._arguments.options.batch_size)
            chunk, _, _ = first_chunks(chunks, max_held_out)
            source = chunk.as_source()
            if given is None:
                given = chunk.rows.given
        elif weights is None and isinstance(self._arguments.weights, str):
            weights = self._arguments.weights
        if given is None and self._train_given:
            given = self._condition_names(part, source)
        if not isinstance(source, Table):
            source = self._read_table(source, given, weights)
        return source, given, weights

    def _is_read_by_item(self, source: Any) -> bool:
        if isinstance(source, Dataset):
            return not self._arguments.options.in_memory
        return isinstance(source, DataLoader | ModuleLoaders)

    def _condition_names(self, part: str, source: Any) -> list[str]:
        """The columns in which to look for conditions that were not passed."""
        has_columns = isinstance(source, str | os.PathLike) or hasattr(source, "columns")
        if has_columns or as_names(self._arguments.given):
            return list(self._train_given)
        if part == "validation":
            raise ValueError("The validation rows need their conditions too. Pass them as val_given=...")
        raise ValueError(f"The {part} rows need their conditions too. Give a table that has them.")

    def _read_table(self, source: Any, given: Any, weights: Any) -> Table:
        # The training table decides the columns, and the options of a file's layout do not apply to an array.
        options = {key: value for key, value in self._arguments.reader.items() if key != "columns"}
        if not isinstance(source, str | os.PathLike):
            options = {key: value for key, value in options.items() if key in ("exclude", "keep_gaps")}
        # A category must stay text even if this file has only labels that look like numbers.
        categories = {name for name, values in self._train_given.items() if values.dtype == object}
        return read_matching(
            source,
            self._table.columns,
            self._table.named,
            source_columns=self._table.source_columns,
            carry=carried_columns(given, weights),
            text=[name for name in as_names(given) or () if name in categories],
            **options,
        )

    def _with_training_names(self, part: str, rows: TableRows) -> TableRows:
        """Conditions with other names than the training rows' are matched by position."""
        names = list(self._train_given)
        found = given_of(rows.metadata)
        if len(found) != len(names):
            raise ValueError(f"The {part} rows need the conditions {listing(names)}, but have {len(found)}.")
        if set(found) == set(names):
            return rows
        renamed = dict(zip(names, found.values(), strict=True))
        return replace(rows, metadata=replace(rows.metadata, conditions={"given": renamed}))
