"""Rows of cells that hold one variable each, turned into rows that hold one observation each."""

from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

from scorematch.tables.names import is_id, plural, tidy
from scorematch.tables.numerals import is_number, is_word, parse_cell
from scorematch.tables.parsing.headers import PLAIN_ROWS, Row, is_blank, is_marked
from scorematch.tables.read_options import MAX_COLUMNS, check_width

# Titles and comments are no variables, so some rows beyond the limit are read.
_SPARE_ROWS = 1000


class Transposed(NamedTuple):
    rows: list[Row]
    """The source's columns, each with its number."""
    header: bool
    """Whether the first of them holds the names."""
    lines_left_out: list[Row]
    text_left_out: list[Row]
    """The columns that describe the variables in words, beside their names."""


def transpose_rows(rows: Iterator[Row], header: bool | None, separator: str | None) -> Transposed:
    """Transpose the rectangle among these rows. ``header`` says whether its first column holds names, if known."""
    rows = (row for row in rows if not is_blank(row[1]))
    filled = list(islice(rows, MAX_COLUMNS + _SPARE_ROWS))
    if further := sum(1 for _ in rows):
        check_width(len(filled) + further)
    table, left_out = _rectangle(filled, separator)
    columns = [(at, list(cells)) for at, cells in enumerate(zip(*table, strict=True), 1) if not is_blank(cells)]
    if not columns:
        raise ValueError("The table is empty.")
    if header is None:
        header = _holds_names(columns[0][1], table[0])
    text = {at: cells for at, cells in columns[header:] if not _has_numbers(cells[1:]) and _is_text(cells[1:])}
    return Transposed([column for column in columns if column[0] not in text], header, left_out, list(text.items()))


def _rectangle(rows: list[Row], separator: str | None) -> tuple[list[list[Any]], list[Row]]:
    """The cells of the rows that have the usual width, and the titles, comments and footnotes around them."""
    widths = Counter(len(cells) for _, cells in rows if not is_marked(cells))
    width = max(widths, key=lambda width: (widths[width] * width, width), default=0)
    table: list[list[Any]] = []
    left_out = []
    for line, cells in rows:
        is_comment = is_marked(cells) and (separator == " " or len(cells) != width)
        # A worksheet's title is as wide as its table, but fills one cell.
        is_title = not table and width > 1 and sum(not is_blank([cell]) for cell in cells[:PLAIN_ROWS]) == 1
        has_numbers = _has_numbers(cells)
        if is_comment or (is_title and not has_numbers):
            left_out.append((line, cells))
        elif len(cells) == width:
            table.append(cells)
        elif not table and len(cells) == width - 1 and not has_numbers:
            # R writes no name above its row names.
            table.append(["", *cells])
        elif not has_numbers or (not table and 2 * len(cells) < width):
            left_out.append((line, cells))
        else:
            raise ValueError(
                f"Line {line} has {plural(len(cells), 'field')}, but the table has {width:,}. Write NA for missing "
                "values or, if it is a title, set the option skip_rows."
            )
    return table, left_out


def _holds_names(column: list[Any], top_row: list[Any]) -> bool:
    """Whether the first column holds the variables' names. Numbers under a word may be names or values."""
    corner = tidy(column[0])
    has_labels_above = _is_text(top_row[1:])
    if _is_text(column) or is_id(corner) or (not corner and has_labels_above):
        return True
    values = [parse_cell(cell)[1] for cell in column[1:]]
    are_ordered_or_whole = values == sorted(values) or all(value % 1 == 0 for value in values)
    if (has_labels_above or not corner) and are_ordered_or_whole and len(set(values)) == len(values):
        raise ValueError(
            "The numbers in the first column could be the variables' names or their first values. Set the option "
            "header=true for names, or header=false."
        )
    return False


def _has_numbers(cells: list[Any]) -> bool:
    return any(is_number(parse_cell(cell)[0]) for cell in cells)


def _is_text(cells: list[Any]) -> bool:
    """Whether most of the first cells are words."""
    first = cells[:PLAIN_ROWS]
    return 2 * sum(is_word(parse_cell(cell)[0]) for cell in first) > len(first)
