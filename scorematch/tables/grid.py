"""What every format is read into, before any column or row is left out."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from scorematch.tables.names import distinct_names, unescape
from scorematch.tables.numerals import spelling

_CHUNK_VALUES = 2**20


class RowView:
    """Some rows and columns of a memory-mapped array, flattened to two axes and read only when indexed."""

    ndim = 2

    def __init__(self, array: np.ndarray, rows: np.ndarray | None = None, columns: list[int] | None = None) -> None:
        self._array, self._rows, self._columns = array, rows, columns
        self._width = math.prod(array.shape[1:])
        row_count = len(array) if rows is None else len(rows)
        column_count = self._width if columns is None else len(columns)
        self.shape = (row_count, column_count)
        self.dtype = array.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        if isinstance(index, tuple):
            raise TypeError("A memory-mapped table is indexed by rows alone: write values[rows][:, columns].")
        if self._rows is not None:
            index = self._rows[index]
        block = np.asarray(self._array[index])
        block = block.reshape(*block.shape[: block.ndim - self._array.ndim + 1], self._width)
        return block if self._columns is None else block[..., self._columns]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self[:], dtype=dtype)

    def __repr__(self) -> str:
        return f"RowView(shape={self.shape}, dtype={self.dtype})"


@dataclass
class Grid:
    """A source's cells as numbers, with NaN where a cell is missing or is not a number."""

    array: np.ndarray
    """Rows along the first axis. A memory map is never copied."""
    labels: list[str] | None = None
    kinds: dict[int, str] = field(default_factory=dict)
    """The columns that hold no numbers, each as "text", "date" or "nearly empty"."""
    faults: dict[int, str] = field(default_factory=dict)
    """Why a column cannot be read. It is an error only if the column is used."""
    remarks: dict[int, str] = field(default_factory=dict)
    """How a column was read, as the start of a note that is given only if the column is used."""
    notes: list[str] = field(default_factory=list)
    lines: np.ndarray | None = None
    """Each row's number as an editor or a spreadsheet shows it."""
    cells: dict[int, Any] = field(default_factory=dict)
    """The columns as they were written: lists, Series or Arrow arrays."""
    categories: set[int] = field(default_factory=set)
    """The columns of numbers that the source declares to be categories."""
    numbered: bool = False
    """Whether the source labels its columns 0, 1, ..., which are positions rather than names."""
    index: int = 0
    """The number of nameless columns at the left of a header, where pandas and R write their row labels."""
    row_labels: dict[str, Any] = field(default_factory=dict)
    """The levels of a frame's index, which are no columns."""
    missing: list[float] = field(default_factory=list)
    """Further numbers that mean "missing"."""
    transposed: bool = False
    """Whether the source has these columns as its rows."""

    def __post_init__(self) -> None:
        self.names = distinct_names(self.labels or [""] * math.prod(self.array.shape[1:]))

    def place(self, row: int) -> str:
        """How a message names a row."""
        if self.lines is None:
            return f"row {row} (counting from 0)"
        return f"row {self.lines[row]}"

    def chunks(self, columns: list[int]) -> Iterator[tuple[int, np.ndarray]]:
        """Each chunk's first row and its values in these columns, as a fresh float64 array."""
        view = RowView(self.array, None, columns)
        size = max(1, _CHUNK_VALUES // len(self.names))
        # A float32 file holds -999.9 as the nearest float32.
        with np.errstate(over="ignore"):
            missing = np.array(self.missing, self.array.dtype if self.array.dtype.kind == "f" else float)
        for start in range(0, len(view), size):
            chunk = view[start : start + size].astype(np.float64, copy=False)
            if len(missing):
                chunk[np.isin(chunk, missing)] = np.nan
            yield start, chunk

    def numbers(self, column: int) -> np.ndarray:
        if column in self.faults:
            raise ValueError(self.faults[column])
        return np.concatenate([chunk[:, 0] for _, chunk in self.chunks([column])])

    def matrix(self, columns: Sequence[int | None]) -> np.ndarray:
        """These columns, whose numbers must be finite. None stands for one that is all NaN."""
        values = np.full((len(self.array), len(columns)), np.nan)
        for at, column in enumerate(columns):
            if column is not None:
                self.require_finite(column)
                values[:, at] = self.numbers(column)
        return values

    def require_numbers(self, column: int) -> None:
        if column in self.faults:
            raise ValueError(self.faults[column])
        if column in self.kinds:
            raise ValueError(f"Column {self.names[column]!r} is a {self.kinds[column]} column, not numbers.")

    def present(self, column: int) -> np.ndarray:
        values = self.numbers(column)
        return values[~np.isnan(values)]

    def require_finite(self, column: int) -> None:
        infinite = np.isinf(self.numbers(column))
        if infinite.any():
            raise ValueError(
                f"Column {self.names[column]!r} has an infinite value in {self.place(int(infinite.argmax()))}. "
                "Correct it, or leave such rows out with the option missing=[inf,-inf]."
            )

    def text(self, column: int) -> list[str]:
        return [unescape(cell) for cell in self.written(column)]

    def written(self, column: int) -> list[str]:
        """The column's cells as they were written, with any apostrophe that keeps a spreadsheet from running one."""
        cells = self.cells[column] if column in self.cells else self.numbers(column)
        # The cells may still end in a row of sums, which the array has lost.
        return _spelled(cells)[: len(self.array)]


def as_text(cells: Any) -> list[str]:
    """Cells as text, where an absent one is empty."""
    return [unescape(cell) for cell in _spelled(cells)]


def _spelled(cells: Any) -> list[str]:
    import pandas as pd

    if not isinstance(cells, list):
        cells = np.asarray(cells, dtype=object)
    objects = pd.Series(cells, dtype=object).fillna("")
    return [spelling(cell) for cell in objects]
