"""Rows of cells, from a text file or a worksheet, as a grid: without titles, comments, totals and footnotes."""

import re
from array import array
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np

from scorematch.data.tables.cells import Cells
from scorematch.data.tables.grid import Grid
from scorematch.data.tables.headers import Row, find_start
from scorematch.data.tables.names import listing, plural, quote, tidy, unescape
from scorematch.data.tables.numerals import is_number, is_word, parse_cell
from scorematch.data.tables.read_options import ReadOptions, check_size, check_width

_HEAD_ROWS, _HEAD_CELLS, _TAIL_ROWS, _CHUNK_CELLS = 1000, 20_000, 30, 2**16
_TOTAL = re.compile(r"((grand |sub)?totals?|totale|totaal|sum|summe|gesamt|mean|average|avg|итого|合计|合計)\W*", re.I)
# Alone, "Max" or "SD" may be a person or a state.
_STATISTIC = re.compile(r"(median|std|sd|stdev|min|max|count)\W*", re.I)


def read_rows(rows: Iterable[Row], options: ReadOptions, separator: str | None = None) -> Grid:
    """Find the table in these rows. Without a separator they are a worksheet's, and may be of any length."""
    rows = iter(rows)
    head = _take_head(rows)
    filled = [row for row in head if not _is_blank(row[1])]
    if not filled:
        raise ValueError("The table is empty." + (" Is skip_rows too large?" if options.skip_rows else ""))
    if separator is None:
        widest = max(len(cells) for _, cells in filled)
        filled = [(line, cells + [""] * (widest - len(cells))) for line, cells in filled]
    start = find_start(filled, options, separator)
    header = None if start.header is None else filled[start.header]
    labels = header and _labels(header, filled[start.data :], start.width, separator)
    if start.data == len(filled):
        raise ValueError("The table has no rows of data.")
    body = _Body(len(labels) if labels else start.width, header, separator)
    body.skipped["above the data"] = [row for row in filled[: start.data] if row is not header]
    first_line = filled[start.data - 1][0] + 1 if header else filled[start.data][0]

    cells, chunk, lines = Cells(body.width, options), [], array("q")
    for line, row in body.rows(chain((row for row in head if row[0] >= first_line), rows)):
        lines.append(line)
        chunk += row
        if len(chunk) >= _CHUNK_CELLS:
            cells.add(chunk)
            chunk = []
            if separator is None:
                check_size(8 * len(lines) * body.width)
    if chunk:
        cells.add(chunk)

    grid = _grid(cells, labels, np.array(lines), separator)
    grid.notes[:0] = body.notes()
    if header is None and options.header is None:
        grid.notes.append("There is no header, so the columns are named x0, x1, ... by position.")
    return grid


def _take_head(rows: Iterator[Row]) -> list[Row]:
    head: list[Row] = []
    cells = filled = 0
    for row in rows:
        check_width(len(row[1]))
        is_filled = not _is_blank(row[1])
        if head or is_filled:
            head.append(row)
        cells, filled = cells + is_filled * len(row[1]), filled + is_filled
        if filled >= _HEAD_ROWS or (cells >= _HEAD_CELLS and filled >= 20):
            break
    return head


def _is_blank(cells: list[Any]) -> bool:
    return not any(str(cell).strip().strip("\0\x1a") for cell in cells)


def _labels(header: Row, data: list[Row], width: int, separator: str | None) -> list[str]:
    line, cells = header
    labels = [tidy(cell) for cell in cells]
    # numpy.savetxt writes the header as a comment.
    if labels[0] == "#" and separator == " " and len(labels) > width:
        del labels[0]
    elif labels[0].startswith("# ") and not labels[0].startswith("# of "):
        labels[0] = labels[0][2:]
    full = [row for _, row in data if len(row) == width]
    if len(labels) >= width or all(_is_blank(row[len(labels) :]) for row in full):
        return labels
    # R writes no name above its row names. Unquoted decimal commas also lengthen rows, and must not pass.
    firsts = [row[0].strip() for row in full]
    numbers = [int(cell) for cell in firsts if cell.isdecimal()]
    is_index = not numbers or separator != "," or numbers == list(range(1, len(firsts) + 1))
    has_fractions = any(is_number(parse_cell(cell)[0]) and not cell.isdecimal() for cell in firsts)
    if len(labels) == width - 1 and len(set(firsts)) == len(firsts) and is_index and not has_fractions:
        return ["", *labels]
    raise ValueError(
        f"Row {line} has {plural(len(labels), 'name')}, but the rows below it have {width} fields. Name every "
        f"column and quote values that contain the separator or, if that row is a title, set skip_rows={line}."
    )


class _Body:
    """Passes on the rows of data, all of one width, and remembers the others."""

    def __init__(self, width: int, header: Row | None, separator: str | None) -> None:
        self.width, self.separator = width, separator
        self.header = header[1] if header else None
        self.skipped: dict[str, list[Row]] = {}
        self.beside: list[int] = []

    def rows(self, rows: Iterable[Row]) -> Iterator[Row]:
        # The last rows wait, since only the end of the file shows that they are totals or footnotes.
        waiting: deque[Row] = deque()
        blanks: list[Row] = []
        for row in rows:
            cells = row[1]
            if not cells or not (first := str(cells[0]).strip()):
                if _is_blank(cells):
                    # Bare separators between rows of data are a row of missing values, and keep its place.
                    if len(cells) == self.width > 1 or (self.width == 1 and cells == [""]):
                        blanks.append(row)
                    continue
            elif first[0] == "#" and self._is_comment(cells):
                self.skipped.setdefault("of comment", []).append(row)
                continue
            if cells == self.header and is_word(parse_cell(cells[-1])[0]):
                self.skipped.setdefault("repeating the header", []).append(row)
                continue
            if blanks:
                waiting += blanks
                blanks = []
            waiting.append(row)
            while len(waiting) > _TAIL_ROWS:
                row = waiting.popleft()
                yield row if len(row[1]) == self.width else self._fitted(row)
        footer = self.skipped.setdefault("below the data", [])
        summaries = _summaries(waiting)
        while len(waiting) > 1 and self._is_footer(waiting, summaries[len(waiting) - 1]):
            if not _is_blank((row := waiting.pop())[1]):
                footer.insert(0, row)
        yield from map(self._fitted, waiting)

    def _is_comment(self, cells: list[Any]) -> bool:
        """A first cell such as #12 or #N/A in a full row is data."""
        return (
            len(cells) != self.width
            or cells[0].lstrip().startswith("# ")
            or (cells[0] == "#" and self.separator == " ")
        )

    def _is_footer(self, waiting: deque[Row], is_summary: bool) -> bool:
        (above, previous), (line, cells) = waiting[-2], waiting[-1]
        if _is_blank(cells) or (is_summary and self.width > 1):
            return True
        forms = [parse_cell(cell)[0] for cell in cells if str(cell).strip()]
        if not is_word(forms[0]):
            return False
        text = str(next(cell for cell in cells if str(cell).strip())).strip()
        is_apart = line > above + 1 or _is_blank(previous)
        is_marked = text.startswith(("```", "*")) or bool(re.match(r"[^\W\d][\w ]*:", text))
        if self.width == 1:
            return is_marked or (is_apart and " " in text)
        if any(map(is_number, forms)):
            return len(cells) != self.width and (is_marked or is_apart)
        is_prose = len(forms) == 1 or self.separator == " "
        return len(cells) != self.width or is_marked or (is_prose and (is_apart or " " in text))

    def _fitted(self, row: Row) -> Row:
        line, cells = row
        is_long = not _is_blank(cells[self.width :])
        if is_long and self.separator is None:
            self.beside.append(line)
        # Between spaces, nothing shows which field a short row lacks.
        elif is_long or (self.separator == " " and len(cells) < self.width):
            raise ValueError(
                f"Row {line} has {plural(len(cells), 'field')}, but the table has {self.width}. Quote values that "
                "contain the separator, write NA for missing ones, or set the option separator or skip_rows."
            )
        return line, cells[: self.width] + [""] * (self.width - len(cells))

    def notes(self) -> list[str]:
        notes = [
            f"Left out {plural(len(rows), 'line')} {where}, from row {rows[0][0]}: "
            f"{quote(' '.join(str(cell) for cell in rows[0][1]).strip())}."
            for where, rows in self.skipped.items()
            if rows
        ]
        if self.beside:
            notes.append(f"Left out cells to the right of the table, in row {listing(list(map(str, self.beside)))}.")
        return notes


def _summaries(rows: Iterable[Row]) -> list[bool]:
    """Which rows are labelled as summaries. A label that recurs is a category."""
    labels = [next((text for cell in cells if (text := str(cell).strip())), "") for _, cells in rows]
    known = [bool(_TOTAL.fullmatch(label) or _STATISTIC.fullmatch(label)) for label in labels]
    return [
        known[at] and labels.count(label) == 1 and (bool(_TOTAL.fullmatch(label)) or sum(known[-4:]) > 1)
        for at, label in enumerate(labels)
    ]


def _grid(cells: Cells, labels: list[str] | None, lines: np.ndarray, separator: str | None) -> Grid:
    filled, values = cells.filled(), cells.values()
    # Margins and trailing separators make columns with neither a name nor a value.
    kept = [at for at in range(cells.width) if filled[at] or (labels and labels[at])]
    if kept and not labels:
        kept = list(range(kept[0], kept[-1] + 1))
    if len(kept) < cells.width:
        values, labels = values[:, kept], labels and [labels[at] for at in kept]
    # pandas numbers the columns of a frame that has no names.
    counted = labels[labels[0] == "" :] if labels else []
    grid = Grid(values, labels and [unescape(label) for label in labels], lines=lines)
    if counted and counted == list(map(str, range(len(counted)))):
        grid = Grid(values, lines=lines, numbered=labels is not None and labels[0] != "")
        grid.notes.append("The header only numbers the columns, so they are named x0, x1, ... by position.")
    cells.settle(grid, {column: place for place, column in enumerate(kept)}, separator)
    for place, column in enumerate(kept):
        if labels and not labels[place] and 2 * filled[column] < len(values):
            grid.kinds[place] = "nearly empty"
    if _ends_in_sums(grid):
        grid.notes.append(f"Left out {grid.place(len(values) - 1)}, which holds the sums of the columns.")
        grid.array = grid.array[:-1]
    return grid


def _ends_in_sums(grid: Grid) -> bool:
    """Whether the last row is a row of totals that has no label."""
    if len(grid.array) < 6:
        return False
    last, others = grid.array[-1], grid.array[:-1]
    present = np.isfinite(last)
    with np.errstate(all="ignore"):
        sums, largest = others.sum(0, where=~np.isnan(others)), np.fmax.reduce(others)
        is_sum = np.isclose(last, sums, rtol=1e-9, atol=0) | ~present
        # Small whole numbers add up by chance.
        return bool(is_sum.all() and (last > 2 * np.abs(largest)).any() and (np.abs(last) >= 20).any())
