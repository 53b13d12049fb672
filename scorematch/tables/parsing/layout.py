"""Rows of cells, from a text file or a worksheet, as a grid: without titles, comments, totals and footnotes."""

import re
from array import array
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa

from scorematch.tables.cells import Column, fill
from scorematch.tables.columns import is_whole
from scorematch.tables.grid import Grid
from scorematch.tables.names import listing, plural, quote, unescape
from scorematch.tables.numerals import is_number, is_word, parse_cell, spelling
from scorematch.tables.parsing.headers import Quoted, Row, Start, find_start, is_blank, is_marked
from scorematch.tables.parsing.transposing import transpose_rows
from scorematch.tables.read_options import ReadOptions, check_width

# The header is looked for within the first two limits, and totals and footnotes among the last rows.
_HEAD_ROWS = 1000
_HEAD_CELLS = 20_000
_TAIL_ROWS = 30
_CHUNK_CELLS = 2**16
_FLAGS = "after the last field"
_TOTAL = re.compile(r"((grand |sub)?totals?|totale|totaal|sum|summe|gesamt|mean|average|avg|итого|合计|合計)\W*", re.I)
# Alone, "Max" or "SD" may be a person or a state.
_STATISTIC = re.compile(r"(median|std|sd|stdev|min|max|count)\W*", re.I)


def read_rows(
    rows: Iterable[Row],
    options: ReadOptions,
    separator: str | None = None,
    parse: Callable[[list[Row]], pa.Table | None] | None = None,
) -> Grid:
    """Find the table in these rows. Without a separator they are a worksheet's.

    ``parse`` takes the first rows of data and gives them with all that follow, if that is a strict rectangle.
    """
    rows = iter(rows)
    if options.transpose:
        return _read_transposed(rows, options, separator)
    head = _take_head(rows)
    filled = [row for row in head if not is_blank(row[1])]
    if not filled:
        raise ValueError("The table is empty." + (" Is skip_rows too large?" if options.skip_rows else ""))
    start = find_start(filled, options, separator)
    if start.data == len(filled):
        raise ValueError("The table has no rows of data.")
    header = None if start.header is None else filled[start.header]
    first_line = filled[start.data - 1][0] + 1 if header else filled[start.data][0]
    head = [row for row in head if row[0] >= first_line and row[1]]
    body = _Body(start, header, (header or head[0])[0], separator, options)
    found = body.from_rectangle(parse(head), head[0][0]) if parse else None
    lines, columns = found or body.from_rows(chain(head, rows))

    grid = _grid(columns, start.labels, lines, options, separator)
    skipped = {"above the data": [row for row in filled[: start.data] if row is not header]} | body.skipped
    grid.notes[:0] = [skipped_note(what, part) for what, part in skipped.items() if part]
    if header is None and options.header is None:
        grid.notes.append("There is no header, so the columns are named x0, x1, ... by position.")
        whole = grid.array[:_TAIL_ROWS] == grid.array[:_TAIL_ROWS].round()
        if min(whole.shape) > 1 and whole[0].all() and grid.array[0].all() and whole[1:].mean() < 0.2:
            grid.notes.append(f"Only row {lines[0]} is whole numbers. If they are names, set the option header=true.")
    return grid


def _read_transposed(rows: Iterator[Row], options: ReadOptions, separator: str | None) -> Grid:
    found = transpose_rows(rows, options.header, separator)
    grid = read_rows(found.rows, replace(options, transpose=False, header=found.header, skip_rows=0), separator)
    first = grid.array[:, :1]
    if found.header and is_whole(first) and len(np.unique(first)) == len(first):
        grid.remarks[0] = "Whole numbers on the first line, which may be labels to exclude, were read as values"
    if found.text_left_out:
        names = [spelling(cells[0]) or f"column {at}" for at, cells in found.text_left_out]
        grid.notes.insert(0, f"Left out {plural(len(names), 'text column')} before transposing: {listing(names)}.")
    if found.lines_left_out:
        grid.notes.insert(0, skipped_note("around the data", found.lines_left_out))
    return grid


def skipped_note(what: str, rows: list[Row]) -> str:
    noun = "flag" if what == _FLAGS else "line"
    line, cells = rows[0]
    text = " ".join(map(spelling, cells)).strip()
    return f"Left out {plural(len(rows), noun)} {what}, from row {line}: {quote(text)}."


def _take_head(rows: Iterator[Row]) -> list[Row]:
    head: list[Row] = []
    cells = filled = 0
    for row in rows:
        check_width(len(row[1]))
        head.append(row)
        if not is_blank(row[1]) and (filled or not is_marked(row[1])):
            cells += len(row[1])
            filled += 1
        if filled >= _HEAD_ROWS or (cells >= _HEAD_CELLS and filled >= 20):
            break
    return head


class _Body:
    """Takes the rows of data as columns, and remembers the other rows."""

    def __init__(self, start: Start, header: Row | None, top: int, separator: str | None, options: ReadOptions) -> None:
        self.width = start.width
        self.numeric = start.numeric
        self.header = header[1] if header else None
        self.top = top
        self.separator = separator
        self.options = options
        self.skipped: dict[str, list[Row]] = {}

    def from_rectangle(self, table: pa.Table | None, line: int) -> tuple[np.ndarray, list[Column]] | None:
        """Take every row but the totals, unless a word among numbers shows that some row is no data."""
        if table is None or table.num_columns != self.width:
            return None
        above = max(0, len(table) - _TAIL_ROWS)
        cells = (["" if cell is None else cell for cell in row.values()] for row in table[above:].to_pylist())
        tail = deque(enumerate(cells, line + above))
        if is_blank(tail[-1][1]):
            return None
        self._trim(tail)
        mark = table.schema.metadata[b"mark"].decode()
        columns = [Column(part, self.options.missing_words, mark) for part in table[: above + len(tail)]]
        if any(column.words and not column.is_text for column in columns):
            return None
        return line + np.arange(above + len(tail)), columns

    def from_rows(self, rows: Iterable[Row]) -> tuple[np.ndarray, list[Column]]:
        """The line numbers and the columns of the rows of data. Text goes into Arrow arrays, a chunk at a time."""
        rows = self._data(rows)
        lines = array("q")
        size = max(1, _CHUNK_CELLS // self.width)
        parts: list[list[Any]] = [[] for _ in range(self.width)]
        while chunk := list(islice(rows, size)):
            lines.extend(line for line, _ in chunk)
            transposed = zip(*(cells for _, cells in chunk), strict=True)
            for part, cells in zip(parts, transposed, strict=True):
                part += [pa.array(cells, pa.string())] if self.separator else cells
        columns = (pa.chunked_array(part, pa.string()) if self.separator else part for part in parts)
        return np.array(lines), [Column(cells, self.options.missing_words) for cells in columns]

    def _data(self, rows: Iterable[Row]) -> Iterator[Row]:
        # The last rows wait, since only the end of the file shows that they are totals or footnotes.
        waiting: deque[Row] = deque()
        blanks: list[Row] = []
        for row in rows:
            cells = row[1]
            first = cells[0] if cells else ""
            if isinstance(first, str) and first.lstrip()[:1] in "#%":
                if is_blank(cells):
                    # Bare separators between rows of data are a row of missing values, and keep its place.
                    if len(cells) == self.width > 1 or (self.width == 1 and cells == [""]):
                        blanks.append(row)
                    continue
                if first.strip() and not isinstance(first, Quoted) and self._is_comment(cells):
                    self.skipped.setdefault("of comment", []).append(row)
                    continue
            if cells == self.header and is_word(parse_cell(cells[-1])[0]):
                self.skipped.setdefault("repeating the header", []).append(row)
                continue
            waiting += [*blanks, row]
            blanks = []
            while len(waiting) > _TAIL_ROWS:
                row = waiting.popleft()
                yield row if len(row[1]) == self.width else self._fitted(row)
        if not self._trim(waiting) and self.options.keep_blank_end:
            waiting += blanks
        yield from map(self._fitted, waiting)

    def _words(self, cells: list[Any]) -> int:
        """The number of words where numbers belong."""
        return sum(is_word(parse_cell(cell)[0]) for at, cell in enumerate(cells) if at in self.numeric)

    def _is_comment(self, cells: list[Any]) -> bool:
        """A row that fits the table is data, though its id be "# 2 well". So is one that starts with #DIV/0!."""
        if len(cells) != self.width or (self.separator == " " and not cells[0].strip("#%")):
            return True
        is_spaced = self.separator == " " or is_marked(cells)
        return is_spaced and bool(self._words(cells))

    def _trim(self, tail: deque[Row]) -> bool:
        """Take totals and footnotes off the end, and say whether there were any."""
        footer = self.skipped["below the data"] = []
        summaries = _summaries(tail)
        while len(tail) > 1 and self._is_footer(tail, summaries[len(tail) - 1]):
            row = tail.pop()
            if not is_blank(row[1]):
                footer.insert(0, row)
        return bool(footer)

    def _is_footer(self, tail: deque[Row], is_summary: bool) -> bool:
        """Whether the last row is a total or a footnote."""
        above, previous = tail[-2]
        line, cells = tail[-1]
        if is_blank(cells) or (is_summary and self.width > 1):
            return True
        texts = [text for cell in cells if (text := str(cell).strip())]
        forms = [parse_cell(text)[0] for text in texts]
        if not is_word(forms[0]):
            return False
        is_apart = line > above + 1 or is_blank(previous)
        is_note = bool(re.match(r"```|[*!]|[^\W\d][\w ]*:(\s|$)", texts[0]))
        if self.width == 1:
            return is_note or (is_apart and " " in texts[0])
        if any(map(is_number, forms)):
            return len(cells) != self.width and (is_note or is_apart)
        # Words where the ids stand are a row that lacks its numbers, unless they look like a note.
        if not self._words(cells) and self.separator != " ":
            is_sentence = len(cells) != self.width and len(" ".join(texts).split()) > 2
            return is_note or is_sentence or (is_apart and len(texts) == 1)
        is_prose = len(forms) == 1 or self.separator == " "
        return len(cells) != self.width or is_note or (is_prose and (is_apart or " " in texts[0]))

    def _fitted(self, row: Row) -> Row:
        """The row, cut or padded to the table's width."""
        line, cells = row
        extra = [cell for cell in cells[self.width :] if not is_blank([cell])]
        # Flags are words after a number. A title such as "Table 1 of wells" must not pass for a first row with some.
        may_flag = self.width - 1 in self.numeric and (line > self.top or is_number(parse_cell(cells[0])[0]))
        # Between spaces, nothing shows which number a short row lacks.
        is_short = len(cells) < self.width and (len(cells) <= max(self.numeric, default=0) or self._words(cells))
        if extra and may_flag and all(is_word(parse_cell(cell)[0]) or "*" in cell for cell in extra):
            self.skipped.setdefault(_FLAGS, []).append((line, extra))
        elif extra or (is_short and self.separator == " "):
            raise ValueError(
                f"Row {line} has {plural(len(cells), 'field')}, but the table has {self.width}. Quote values that "
                "contain the separator, write NA for missing ones, or set the option separator or skip_rows."
            )
        return line, cells[: self.width] + [""] * (self.width - len(cells))


def _summaries(rows: Iterable[Row]) -> list[bool]:
    """Which rows are labelled as summaries. A label that recurs is a category."""
    labels = [next((text for cell in cells if (text := str(cell).strip())), "") for _, cells in rows]
    known = [bool(_TOTAL.fullmatch(label) or _STATISTIC.fullmatch(label)) for label in labels]
    return [
        known[at] and labels.count(label) == 1 and (bool(_TOTAL.fullmatch(label)) or sum(known[-4:]) > 1)
        for at, label in enumerate(labels)
    ]


def _grid(
    columns: list[Column], labels: list[str] | None, lines: np.ndarray, options: ReadOptions, separator: str | None
) -> Grid:
    filled = [column.words + column.numbers for column in columns]
    # Margins and trailing separators make columns with neither a name nor a value.
    kept = [at for at in range(len(columns)) if filled[at] or (labels and labels[at])]
    if kept and not labels:
        kept = list(range(kept[0], kept[-1] + 1))
    labels = [labels[at] for at in kept] if labels else []
    index = next((at for at, label in enumerate(labels) if not re.fullmatch(r"|Unnamed: \d+", label)), 0)
    # pandas numbers the columns of a frame that has no names.
    numbered = bool(labels) and labels[index:] == list(map(str, range(len(labels) - index)))
    names = None if numbered or not labels else list(map(unescape, labels))
    values = np.empty((len(lines), len(kept)), order="F")
    grid = Grid(values, names, lines=lines, numbered=numbered and not index, index=index)
    if numbered:
        grid.notes.append("The header only numbers the columns, so they are named x0, x1, ... by position.")
    fill(grid, {place: columns[at] for place, at in enumerate(kept)}, options, separator)
    for place, at in enumerate(kept):
        if labels and not labels[place] and 2 * filled[at] < len(lines):
            grid.kinds[place] = "nearly empty"
    end = len(lines)
    while end and options.keep_blank_end and np.isnan(grid.array[end - 1]).all():
        end -= 1
    if _ends_in_sums(grid.array[:end]):
        grid.notes.append(f"Left out {grid.place(end - 1)}, which holds the sums of the columns.")
        grid.array = grid.array[: end - 1]
    return grid


def _ends_in_sums(values: np.ndarray) -> bool:
    """Whether the last row is a row of totals that has no label."""
    if len(values) < 6:
        return False
    last = values[-1]
    others = values[:-1]
    with np.errstate(all="ignore"):
        # Small whole numbers add up by chance.
        if not ((np.abs(last) >= 20).any() and (last > 2 * np.abs(np.fmax.reduce(others))).any()):
            return False
        return bool((np.isclose(last, np.nansum(others, 0), rtol=1e-9, atol=0) | ~np.isfinite(last)).all())
