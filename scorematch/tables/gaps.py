"""A table that is read with all its rows and cells, so that it can be given back with its gaps filled."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from scorematch.tables.grid import Grid, as_text
from scorematch.tables.names import distinct_names
from scorematch.tables.numerals import spelling
from scorematch.tables.read_options import ReadOptions
from scorematch.tables.table import carried_cells, is_missing, match_columns, optional_columns, reading, taken
from scorematch.tables.writing import write_cells


@dataclass(frozen=True)
class OpenTable:
    """A source's cells, and where a model's columns are among them.

    Attributes:
        grid: All the source's cells.
        places: The position in the source of each column that was asked for, or None if the source lacks it.
        values: Those columns, of shape (n, len(places)). NaN marks a gap, and fills a column that the source lacks.
        has_conditions: Which rows have a value in every carried column.
        conditions: The carried columns of those rows.
    """

    grid: Grid
    places: list[int | None]
    values: np.ndarray
    has_conditions: np.ndarray
    conditions: dict[str, np.ndarray]

    def as_frame(self, filled: np.ndarray, source: Any = None) -> Any:
        """The table as a DataFrame, with its gaps taken from ``filled``. A ``source`` that is one is copied."""
        import pandas as pd

        if isinstance(source, pd.DataFrame):
            frame = source.copy()
        else:
            frame = pd.DataFrame({name: self._column(at) for at, name in enumerate(self.grid.names)})
        for place, values in self._changed(filled):
            column = pd.Series(values, frame.index)
            dtype = frame.dtypes.iloc[place]
            # A column of pandas' integers or booleans stays one if it can hold the new values.
            if dtype.kind == "f" or (dtype.kind in "iub" and _can_hold(dtype, column)):
                column = column.astype(dtype)
            frame.isetitem(place, column.array)
        return frame

    def write(self, path: Path, filled: np.ndarray, numbered: bool) -> None:
        """Write one copy of the table for each of the fillings (copies, n, columns). A last column may number them."""
        copies = [self._as_text(values) for values in filled]
        columns = [list(chain(*cells)) for cells in zip(*copies, strict=True)]
        header = list(self.grid.labels or self.grid.names)
        if numbered:
            header.append(distinct_names([*header, "draw"])[-1])
            columns.append([str(copy) for copy in range(len(filled)) for _ in self.values])
        if self.grid.transposed:
            self._write_transposed(path, header, columns, len(filled))
        else:
            write_cells(path, header if self.grid.labels else None, columns)

    def _write_transposed(self, path: Path, header: list[str], columns: list[list[str]], copies: int) -> None:
        """One variable a line, as in the source, below the labels of a frame's columns."""
        labels = [as_text(level) * copies for level in self.grid.row_labels.values()]
        lines = [*labels, *columns]
        if self.grid.labels:
            names = [*[""] * len(labels), *header]
            lines = [[name, *cells] for name, cells in zip(names, lines, strict=True)]
        write_cells(path, None, list(zip(*lines, strict=True)))

    def _as_text(self, filled: np.ndarray) -> list[list[str]]:
        """Each column's cells as they were written, with the gaps taken from ``filled``."""
        changed = dict(self._changed(filled))
        columns = []
        for at in range(len(self.grid.names)):
            cells = self.grid.written(at)
            if at not in self.grid.kinds and at not in self.grid.faults:
                numbers = changed[at] if at in changed else self.grid.numbers(at)
                is_modelled = at in self.places
                cells = [_cell(text, value, is_modelled) for text, value in zip(cells, numbers.tolist(), strict=True)]
            columns.append(cells)
        return columns

    def _changed(self, filled: np.ndarray) -> list[tuple[int, np.ndarray]]:
        """The place and the new values of each column that has a gap."""
        has_gaps = np.isnan(self.values).any(0)
        return [(place, filled[:, at]) for at, place in enumerate(self.places) if place is not None and has_gaps[at]]

    def _column(self, at: int) -> Any:
        if at in self.grid.kinds or at in self.grid.faults:
            return self.grid.text(at)
        return self.grid.numbers(at)


def open_table(
    source: Any,
    columns: list[str],
    optional: list[str],
    named: bool,
    source_columns: list[str],
    carry: list[str],
    text: Iterable[str] = (),
    exclude: Iterable[str] = (),
    **options: Any,
) -> OpenTable:
    """Read a model's ``columns``, and the ``optional`` ones that are there, as ``read_matching`` would find them."""
    settings = ReadOptions(**options, keep_text=True, keep_blank_end=True)
    with reading(source, settings) as grid:
        chosen = match_columns(grid, columns, named, source_columns, list(exclude), carry)
        for column in chosen:
            grid.require_numbers(column)
        places = [*chosen, *optional_columns(grid, chosen, columns, optional, source_columns)]
        values = grid.matrix(places)
        carried = carried_cells(grid, carry, text, settings)
        has_conditions = ~np.any([np.zeros(len(values), bool), *map(is_missing, carried.values())], 0)
        return OpenTable(grid, places, values, has_conditions, taken(grid, carried, np.flatnonzero(has_conditions)))


def _can_hold(dtype: Any, column: Any) -> bool:
    try:
        return bool((column.astype(dtype) == column).all())
    except (TypeError, ValueError):
        return False


def _cell(text: str, value: float, is_modelled: bool) -> str:
    """A number keeps its spelling, such as 007 or 1.50, unless only the source's own format gave that its value."""
    if np.isnan(value):
        return "" if is_modelled else text
    try:
        is_same = float(text) == value
    except ValueError:
        # Outside the model's columns, such text may be an id or a flag.
        is_same = not is_modelled
    return text if is_same else spelling(value)
