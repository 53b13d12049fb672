"""Reads batches from a table, whose values may be in a memory map."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from scorematch.batch import Batch, Index
from scorematch.data.condition_columns import Columns, Placeholder, condition_columns
from scorematch.data.sources.rows import (
    as_names,
    given_values,
    metadata_batch,
    sample_size,
    weight_values,
    weighted_indices,
)
from scorematch.tables.names import listing, require
from scorematch.tables.table import Table


@dataclass(frozen=True)
class TableRows:
    """A table, from which rows are copied only when they are asked for."""

    table: Table
    metadata: Batch
    """The conditions and weights of all the table's rows, without their values."""

    @classmethod
    def of(cls, table: Table, given: Any, weights: Any, prefix: str = "") -> "TableRows":
        """Match conditions and weights to the rows that the reader kept.

        Args:
            table: What the reader returned.
            given: Names of columns that the table carries, True for all of them, or a value for each row of its source.
            weights: The name of a column that the table carries, or a value for each row of its source.
            prefix: What messages put before "given" and "weights", such as "val_".
        """
        kept = slice(None) if table.rows is None else table.rows
        conditions = _conditions(table, kept, given, f"{prefix}given")
        row_weights = _weights(table, kept, weights, f"{prefix}weights")
        return cls(table, metadata_batch(len(table.values), conditions, row_weights))

    def read(self, indices: np.ndarray) -> Batch:
        """These rows of the table, as a raw batch."""
        values = np.array(self.table.values[indices], dtype=np.float64, order="C")
        positions = indices
        if self.table.rows is not None:
            positions = self.table.rows[indices]
        return replace(self.metadata[indices], x=torch.from_numpy(values), positions=positions)

    def read_all(self) -> Batch:
        """All the rows with a weight above 0."""
        return self.read(weighted_indices(self.metadata))

    def chunks(self) -> Iterator[Batch]:
        """The same rows as ``read_all``, in batches that fit in memory."""
        indices = weighted_indices(self.metadata)
        size = sample_size(self.table.shape)
        for start in range(0, len(indices), size):
            yield self.read(indices[start : start + size])


def _conditions(table: Table, kept: Index, given: Any, argument: str) -> Columns:
    if given is True:
        given = list(table.carried)
        if not given:
            raise ValueError("A table's conditions must be named, as in data.given=[dose,age].")
    names = as_names(given)
    if names:
        if not table.named:
            names = list(map(Placeholder, names))
        return condition_columns(dict(zip(names, _carried(table, names), strict=True)))
    columns = given_values(given, table.source_rows, argument)
    return {name: column[kept] for name, column in columns.items()}


def _weights(table: Table, kept: Index, weights: Any, argument: str) -> np.ndarray | None:
    if weights is None:
        return None
    if not isinstance(weights, str):
        return weight_values(weights, table.source_rows, argument)[kept]
    # The column is checked at the source's length, so that an error numbers the rows as the source does.
    (column,) = _carried(table, [weights])
    padded = np.zeros(table.source_rows, column.dtype)
    padded[kept] = column
    return weight_values(padded, table.source_rows, f"The weights in {weights}")[kept]


def _carried(table: Table, names: list[str]) -> list[np.ndarray]:
    if not table.carried:
        raise ValueError(f"These data have no column {listing(names)} to take conditions or weights from.")
    columns = list(table.carried.values())
    return [columns[index] for index in require(names, list(table.carried))]
