"""CSV, TSV and whitespace tables."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice, takewhile
from typing import IO, NamedTuple

from scorematch.data.tables.decoding import decode
from scorematch.data.tables.grid import Grid
from scorematch.data.tables.headers import Row
from scorematch.data.tables.layout import read_rows
from scorematch.data.tables.names import quote
from scorematch.data.tables.numerals import is_number, parse_cell
from scorematch.data.tables.read_options import MAX_COLUMNS, ReadOptions

# No text holds this separator, so it leaves each line whole.
_ONE_COLUMN = "\x1f"
# In order of preference, where several fit equally well. A space stands for any run of white space.
_SEPARATORS = ("\t", ";", "|", ",", " ", _ONE_COLUMN)
_UNSPLIT = re.compile(r"\d\s*[,;\t|]|[,;\t|]\s*-?\d|^[\d.,+-]+ +[\d.,+-]+$")
_HEAD_LINES, _HEAD_CHARACTERS, _LONGEST_LINE = 1000, 2**16, 400 * MAX_COLUMNS


def read_delimited(file: IO[bytes], options: ReadOptions) -> Grid:
    text, guess = decode(file, options.encoding)
    try:
        skipped = sum(1 for _ in islice(text, options.skip_rows or 0))
        head = _take_head(text)
        _refuse_markup("".join(head[:5]))
        declared = re.fullmatch(r'"?sep=(.)"?[,;]*[\r\n]*', head[0], re.I) if head else None
        if declared:
            head, skipped = head[1:], skipped + 1
        separator = options.separator or (declared[1] if declared else _detect_separator(head, options))
        grid = read_rows(_split(chain(head, text), separator, skipped), options, separator)
    except UnicodeError as error:
        raise ValueError(
            f"The text is not valid {text.encoding}. Set the option encoding to the right one, such as cp1252."
        ) from error
    finally:
        text.close()
    if guess and not all(name.isascii() for name in grid.names):
        grid.notes.append(f"Read the names as {guess}. If they look wrong, set the option encoding.")
    return grid


def _take_head(text: IO[str]) -> list[str]:
    head: list[str] = []
    size = 0
    while len(head) < _HEAD_LINES and (size < _HEAD_CHARACTERS or len(head) < 5):
        line = text.readline(_LONGEST_LINE)
        if len(line) == _LONGEST_LINE:
            raise ValueError(f"A line is too long for a table within the limit of {MAX_COLUMNS:,} columns.")
        if not line:
            break
        head.append(line if head else line.lstrip("\ufeff"))
        size += len(line)
    return head


def _refuse_markup(start: str) -> None:
    if re.match(r'\s*(\{\s*"|\[\s*[\[{]|<(!doctype|html|\?xml|table))', start, re.I):
        raise ValueError("This is JSON, HTML or XML, not a table. Save it as CSV, or pass a DataFrame.")
    if start.startswith("version https://git-lfs"):
        raise ValueError("This is a Git LFS pointer, not the data. Run `git lfs pull`.")


def _split(lines: Iterable[str], separator: str, skipped: int = 0) -> Iterator[Row]:
    if separator == " ":
        for number, line in enumerate(lines, skipped + 1):
            fields = re.findall(r'(?:"[^"]*"|[^ \t\r\n])+', line) if '"' in line or not line.isascii() else line.split()
            yield number, [field.strip('"') for field in fields] if '"' in line else fields
        return
    reader, number = csv.reader(lines, delimiter=separator, skipinitialspace=True), skipped + 1
    try:
        for cells in reader:
            following = skipped + reader.line_num + 1
            if following > number + 1 and any(_holds_rows(cell, separator) for cell in cells):
                raise csv.Error
            yield number, cells
            number = following
    except csv.Error:
        raise _OpenQuoteError(f"A quotation mark in row {number} is never closed. Remove it or close it.") from None


class _OpenQuoteError(ValueError):
    pass


def _holds_rows(cell: str, separator: str) -> bool:
    """Whether a cell of several lines has swallowed rows of data, as it does after a stray quotation mark."""
    # In prose a space follows a comma.
    fields = (
        field
        for line in cell.splitlines()[1:]
        for field in line.split(separator)
        if separator in line or separator == _ONE_COLUMN
    )
    return any(is_number(parse_cell(field)[0]) and (field[0] != " " or "." in field) for field in fields)


def _detect_separator(head: list[str], options: ReadOptions) -> str:
    lines = [line[: _HEAD_CHARACTERS // 4] for line in head if line.strip()]
    fits = {separator: _fit(lines, separator) for separator in _SEPARATORS}
    best = max(_SEPARATORS, key=fits.__getitem__)
    if best in (",", _ONE_COLUMN) and fits[_ONE_COLUMN].frees_numbers and fits[_ONE_COLUMN].apart == 1:
        return _one_column_or_two(lines, options, fits[","].suits_header)
    if best == "," and fits[" "] == fits[","] and fits[","].frees_numbers:
        torn = [word for word in lines[-1].split() if "," in word and is_number(parse_cell(word)[0])]
        if torn and not fits[","].suits_header:
            raise ValueError(
                f"In {quote(torn[0])} the comma could part two fields or be in one number. "
                "Set the option separator=comma or separator=space."
            )
    return best


class _Fit(NamedTuple):
    """How well a separator splits the first lines, by the weightiest sign first."""

    frees_numbers: bool
    apart: float
    """The share of rows in which it leaves no number joined to another field."""
    suits_header: bool
    even: float
    """The share of rows that have the usual width."""


def _fit(lines: list[str], separator: str) -> _Fit:
    rows: list[list[str]] = []
    try:
        for _, cells in _split(lines, separator):
            rows.append(cells)
    except _OpenQuoteError:
        pass  # The rows before it still count.
    numbers = [[is_number(parse_cell(cell)[0]) for cell in row[:50]] for row in rows]
    body = [at for at, row in enumerate(rows) if re.search(r"\d", "".join(row)) and not row[0].startswith("# ")]
    # Titles come first.
    body = body[(len(body) + 1) // 3 :] or list(range(len(rows)))
    widths = Counter(len(rows[at]) for at in body)
    width = max(widths, key=lambda width: (widths[width], width), default=0)
    if width < 2 and separator != _ONE_COLUMN:
        return _Fit(False, 0.0, False, 0.0)
    joined = sum(
        any(not is_free and _UNSPLIT.search(cell) for cell, is_free in zip(rows[at], numbers[at], strict=False))
        for at in body
        if width > 1 or not rows[at][0][:1].isalpha()
    )
    first = next((at for at in body if any(numbers[at])), 0)
    above = [row for row, found in zip(rows[:first], numbers, strict=False) if not any(found)]
    return _Fit(
        2 * sum(any(numbers[at]) for at in body) >= max(len(body), 1),
        round(1 - joined / max(len(body), 1), 1),
        bool(above) and len(above[-1]) == width,
        round(widths[width] / max(len(body), 1), 1),
    )


def _one_column_or_two(lines: list[str], options: ReadOptions, has_two_names: bool) -> str:
    """Where every line is like 12,5 it may be one number with a decimal comma, or two numbers."""
    numerals = [line.strip() for line in lines if is_number(parse_cell(line)[0])]
    split = [numeral for numeral in numerals if "," in numeral and '"' not in numeral]
    if not split:
        return _ONE_COLUMN
    above = list(takewhile(lambda line: line.strip() != numerals[0], lines))
    # In "Weight, kg" the space suggests one name.
    if has_two_names and ", " not in above[-1]:
        return ","
    if options.decimal_mark:
        return _ONE_COLUMN if options.decimal == "," or options.thousands else ","
    has_one_name = bool(above) and "," not in above[-1] and len(above[-1].split()) < 3
    is_not_two = len(split) < len(numerals) or any(re.search(r"^-0,|,0\d", numeral) for numeral in split)
    if has_one_name or is_not_two:
        return _ONE_COLUMN
    # Decimals of varying length never end in a zero.
    fractions = [numeral.partition(",")[2] for numeral in split]
    if len(set(map(len, fractions))) > 1 and any(re.fullmatch(r"\d*0", part) for part in fractions):
        return ","
    raise ValueError(
        f"Lines such as {quote(split[0])} could be two numbers, or one with a comma in it. "
        "Set the option separator=comma, decimal=comma or thousands=comma."
    )
