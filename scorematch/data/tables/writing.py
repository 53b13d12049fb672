"""Tables as CSV files that spreadsheets and :func:`read_table` both read back unchanged."""

import codecs
import csv
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from scorematch.data.tables.atomic import atomic_write
from scorematch.data.tables.names import escape, unescape
from scorematch.data.tables.numerals import spelling

_CHUNK_VALUES = 2**16


def write_csv(
    path: str | os.PathLike[str],
    columns: Sequence[str],
    values: np.ndarray,
    text: Mapping[str, Sequence[str | None]] | None = None,
) -> None:
    """Write every digit of each value, NaN as an empty cell, and then the columns of ``text``.

    The file appears whole or not at all.
    """
    path, values = Path(path).expanduser(), np.asarray(values)
    text = text or {}
    if values.ndim != 2 or values.shape[1] != len(columns) or not len(columns):
        raise ValueError(f"Expected values of shape (rows, {len(columns)}), but got {values.shape}.")
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name a file, such as {path / 'table.csv'}.")
    if path.exists() and not path.is_file():
        # A pipe or a device, such as /dev/stdout, must not be replaced.
        with path.open("wb") as file:
            _write(file, columns, values, text)
        return
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as file:
        _write(file, columns, values, text)


def _write(
    binary: BinaryIO, columns: Sequence[str], values: np.ndarray, text: Mapping[str, Sequence[str | None]]
) -> None:
    columns, labels = [*columns, *text], [[_inert(cell or "") for cell in cells] for cells in text.values()]
    # Without a byte-order mark, Excel reads UTF-8 as a legacy code page.
    encoding = "utf-8" if all("".join(cells).isascii() for cells in (columns, *labels)) else "utf-8-sig"
    # Quotes keep a name whole in a spreadsheet that splits at semicolons or tabs.
    risky = any(mark in name for name in columns for mark in ";\t|#\r")
    file = codecs.getwriter(encoding)(binary)
    header = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL)
    header.writerow(map(escape, columns))
    writer, size = csv.writer(file, lineterminator="\n"), max(1, _CHUNK_VALUES // len(columns))
    for start in range(0, len(values), size):
        rows = values[start : start + size].astype(np.float64).tolist()
        writer.writerows(
            [*(spelling(value) if value == value else "" for value in row), *(cells[at] for cells in labels)]
            for at, row in enumerate(rows, start)
        )


def _inert(cell: str) -> str:
    """Only what a spreadsheet would run gets an apostrophe, so that other ids join back as they are."""
    return escape(cell) if re.match(r"'*([=@\t\r]|[+-](?![\d.]*$))", cell) or unescape(cell) != cell else cell
