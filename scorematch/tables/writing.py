"""Tables as CSV files that spreadsheets and ``read_table`` both read back unchanged."""

import codecs
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import numpy as np

from scorematch.tables.atomic import atomic_write
from scorematch.tables.names import escape, unescape
from scorematch.tables.numerals import spelling


def write_csv(
    path: str | os.PathLike[str],
    columns: Sequence[str],
    values: np.ndarray,
    text: Mapping[str, Sequence[str | None]] | None = None,
    text_at: int | None = None,
) -> None:
    """Write every digit of each value, NaN as an empty cell, and the columns of ``text``.

    These come last, or after the first ``text_at`` columns of values. The file appears whole or not at all.
    """
    values = np.asarray(values)
    text = text or {}
    if values.ndim != 2 or values.shape[1] != len(columns) or not len(columns):
        raise ValueError(f"Expected values of shape (rows, {len(columns)}), but got {values.shape}.")
    split = len(columns) if text_at is None else text_at
    header = [*columns[:split], *text, *columns[split:]]
    labels = [[_inert(cell or "") for cell in cells] for cells in text.values()]

    def lines() -> Iterator[list[str]]:
        yield [escape(name) for name in header]
        for at, row in enumerate(values):
            numbers = [spelling(value) if value == value else "" for value in row.astype(np.float64).tolist()]
            words = [cells[at] for cells in labels]
            yield numbers[:split] + words + numbers[split:]

    _write_lines(path, lines(), [header, *labels])


def write_cells(path: str | os.PathLike[str], header: Sequence[str] | None, columns: Sequence[Sequence[str]]) -> None:
    """Write columns of text exactly as they are, under a header if there is one."""
    rows = zip(*columns, strict=True)
    if header is None:
        _write_lines(path, rows, columns)
    else:
        _write_lines(path, chain([header], rows), [header, *columns])


def _write_lines(path: str | os.PathLike[str], lines: Iterable[Sequence[str]], text: Iterable[Sequence[str]]) -> None:
    """``text`` holds every cell that may be more than ASCII."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name a file, such as {path / 'table.csv'}.")
    # Without a byte-order mark, Excel reads UTF-8 as a legacy code page.
    encoding = "utf-8" if all("".join(cells).isascii() for cells in text) else "utf-8-sig"
    with _opened(path) as binary:
        file = codecs.getwriter(encoding)(binary)
        for cells in lines:
            # A blank line would be no row.
            file.write((",".join(map(_quoted, cells)) or '""') + "\n")


def _opened(path: Path) -> AbstractContextManager[BinaryIO]:
    if path.exists() and not path.is_file():
        # A pipe or a device, such as /dev/stdout, must not be replaced.
        return path.open("wb")
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    return atomic_write(path)


def _quoted(cell: str) -> str:
    """Quotes also keep a cell whole in a spreadsheet that splits at semicolons or tabs."""
    if re.search(r'[,";\t|#\r\n]', cell):
        return '"' + cell.replace('"', '""') + '"'
    return cell


def _inert(cell: str) -> str:
    """Only what a spreadsheet would run gets an apostrophe, so that other ids join back as they are."""
    is_formula = re.match(r"'*([=@\t\r]|[+-](?![\d.]*$))", cell)
    if is_formula or unescape(cell) != cell:
        return escape(cell)
    return cell
