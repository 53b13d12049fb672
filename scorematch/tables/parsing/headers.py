"""Where a table starts among its first rows, and which row holds its names."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from scorematch.tables.names import plural, quote, tidy
from scorematch.tables.numerals import is_number, is_word, parse_cell, spelling
from scorematch.tables.read_options import ReadOptions

Row = tuple[int, list[Any]]
"""A line number and that line's cells."""

_UNIT = re.compile(
    r"[(\[].*[)\]]|[-:=]+|%|°.?|deg ?[CF]?|units?|[kcmµμnhM]?(?:m|g|s|l|L|Pa|Hz|V|W|mol)(?:/\w+)?|min|ppm|USD|EUR"
    r"|yr|mo|dy|hr|mn|sec|degT|ft|nmi"
)
# Signs of a sentence. The weaker ones, such as a capital on the first word alone, may be in one name between commas.
_SENTENCE = re.compile(r"[:=] |[a-z]{4}[.!?]$|\b(?i:the|this|these) | (by|is|are|was|were|has|have|may) ")
_PHRASE = re.compile(r"^[A-Z][a-z]+( [a-z]{2,})+$| (of|and|for|from|with|in|on|at|to|as|not) |(^| )\d+( |$)")
# Enough rows to tell columns of numbers from columns of text, and few enough to cost nothing.
PLAIN_ROWS = 50


class Quoted(str):
    """A first field that stood in quotes, as R's row names do. It is no half of a decimal, and no comment."""


_NAME = re.compile(r"[\w.]+")
_YEARS = range(1900, 2101)


@dataclass
class Start:
    """Where a table starts, and what its columns are."""

    header: int | None
    """The header's position among the first rows, if there is one."""
    data: int
    """The position of the first row of data."""
    width: int
    numeric: set[int]
    """The columns that hold numbers."""
    labels: list[str] | None


class _Line:
    """The positions of a row's filled cells, numbers and words."""

    def __init__(self, row: Row, missing: list[str], separator: str | None) -> None:
        self.number, cells = row
        self.texts = [spelling(cell).strip() for cell in cells]
        # Between other separators a name or an id may begin with # or %, or be nothing else.
        marked = re.match(r"[#%]+" if separator == " " else r"[#%]+\s+(?=.)", self.texts[0])
        if isinstance(cells[0], Quoted):
            marked = None
        self.is_comment = bool(marked) or (self.texts[0] in ("#", "%") and not any(self.texts[1:]))
        if marked and separator == " ":
            cells = self.texts = " ".join(self.texts)[marked.end() :].replace(", ", " ").split() or [""]
        text = " ".join(self.texts).lstrip("#% ")
        is_phrase = (separator == " " or len(cells) == 1) and _PHRASE.search(text)
        self.is_prose = self.is_comment and bool(is_phrase or _SENTENCE.search(text))
        parsed = [parse_cell(cell, missing) for cell in cells]
        self.filled = {at for at, text in enumerate(self.texts) if text}
        self.numbers = {at: value for at, (form, value) in enumerate(parsed) if is_number(form)}
        self.words = {at for at, (form, _) in enumerate(parsed) if is_word(form)}
        start = self.texts[min(self.filled, default=0)]
        end = self.texts[max(self.filled, default=0)]
        # Such as "Exported:,2024". In "x:,y:" both are names.
        self.is_detail = len(self.filled) == 2 and start.endswith((":", "=")) and not end.endswith(start[-1])
        self.is_remark = self.is_detail or self.is_comment


def is_blank(cells: Iterable[Any]) -> bool:
    return not any(str(cell).strip().strip("\0\x1a") for cell in cells)


def is_marked(cells: list[Any]) -> bool:
    """Whether the row starts as a comment does."""
    return bool(re.match(r"\s*[#%]+(\s|$)", str(cells[0]))) and not isinstance(cells[0], Quoted)


def is_plain(rows: list[Row], options: ReadOptions, separator: str) -> bool:
    """Whether the rows are a rectangle that needs no guess: all numbers, or names above columns of one type."""
    head = _Head(rows, options, separator)
    return head.has_plain_header() or head.is_all_numbers()


def find_start(rows: list[Row], options: ReadOptions, separator: str | None) -> Start:
    """Find the header, in rows that are not blank. Unless they are plain, it is guessed, below any titles."""
    top = next((at for at, (_, cells) in enumerate(rows) if not is_marked(cells)), 0)
    head = _Head(rows[top : top + PLAIN_ROWS], options, separator)
    if options.header is not False and head.has_plain_header() and not (top and head.is_units(head.lines[0])):
        return replace(head.start(0, 1), header=top, data=top + 1)
    head = _Head(rows[: top + PLAIN_ROWS] if head.is_all_numbers() else rows, options, separator)
    if (options.header and options.skip_rows is not None) or (options.header is not False and not head.numeric):
        return head.start(0, 1)
    first = head.first_data()
    labels = head.labels_above(first, bool(options.header))
    if labels and not head.is_title(labels[-1]):
        header, data = head.choose_header(labels, options.skip_rows is not None)
        if options.header is False:
            return head.start(None, header)
        return head.start(header, data)
    while first and head.could_be_data(head.lines[first - 1]):
        first -= 1
    is_header = options.header
    if is_header is None:
        head.check_lines_above(first)
        is_header = head.is_numeric_header(first)
    if is_header:
        return head.start(first, first + 1)
    return head.start(None, first)


class _Head:
    """The first rows, judged by the columns that those with numbers fill."""

    def __init__(self, rows: list[Row], options: ReadOptions, separator: str | None) -> None:
        self.lines = lines = [_Line(row, options.missing_words, separator) for row in rows]
        self.separator = separator
        _, last_cells = rows[-1]
        self.is_quoted = isinstance(last_cells[0], Quoted)
        body = [line for line in lines if line.numbers and not line.is_remark]
        # Right above the data and alone, "x:,y" is a header.
        if lines[0].is_detail and not lines[0].numbers and body and body[0].number == lines[0].number + 1:
            lines[0].is_detail = lines[0].is_remark = False
        body = body or [line for line in lines if line.numbers] or lines
        # Ties go to the wider, as titles are narrow.
        widths = Counter(len(line.texts) for line in body)
        self.width = max(widths, key=lambda width: (widths[width] * width, width))
        # Some rows may have a flag after the last number.
        self.widest = self.width
        ends = {max(line.numbers, default=0) + 1 for line in body}
        if len(widths) > 1 and len(ends) == 1:
            self.widest = max(widths)
            if ends == {min(widths)}:
                self.width = min(widths)
        body = [line for line in body if len(line.texts) == self.width]
        filled = Counter(at for line in body for at in line.filled)
        numbers = Counter(at for line in body for at in line.numbers)
        words = Counter(at for line in body for at in line.words)
        self.used = {at for at in filled if 2 * filled[at] >= max(filled.values())}
        numeric = {at for at in numbers if numbers[at] >= words[at]}
        self.numeric = numeric & self.used or numeric

    def start(self, header: int | None, data: int) -> Start:
        labels = None if header is None else self._names(self.lines[header], self.lines[data:])
        return Start(header, data, len(labels) if labels else self.width, self.numeric, labels)

    def _names(self, header: _Line, body: list[_Line]) -> list[str]:
        labels = [tidy(text) for text in header.texts]
        # numpy.savetxt writes the header as a comment.
        labels[0] = re.sub(r"^# (?!of )", "", labels[0])
        full = [line for line in body if len(line.texts) == self.width]
        if len(labels) >= self.width or all(max(line.filled) < len(labels) for line in full):
            return labels
        if len(labels) == self.width - 1 and self._have_row_names(full):
            return ["", *labels]
        raise ValueError(
            f"Row {header.number} has {plural(len(labels), 'name')}, but the rows below it have {self.width} fields. "
            "Name every column and quote values that contain the separator or, if that row is a title, set "
            f"skip_rows={header.number}."
        )

    def _have_row_names(self, body: list[_Line]) -> bool:
        """R writes no name above its row names. Unquoted decimal commas also lengthen rows, and must not pass."""
        firsts = [line.texts[0] for line in body]
        numbers = [line.texts[0] for line in body if 0 in line.numbers]
        is_index = self.separator != "," or self.is_quoted or numbers in ([], [str(at + 1) for at in range(len(body))])
        return len(set(firsts)) == len(firsts) and is_index and all(map(str.isdecimal, numbers))

    def is_all_numbers(self) -> bool:
        return all(len(line.numbers) == len(line.texts) == self.width and not line.is_remark for line in self.lines)

    def has_plain_header(self) -> bool:
        """Whether the first row has a word above each column of numbers, and the rest are a rectangle."""
        first, *body = self.lines
        is_even = all(len(line.texts) == self.width and not self._words(line) for line in body)
        if not (is_even and body and self.numeric) or first.is_remark:
            return False
        # The columns at the left that have no name, and the first column's values, which may count the rows.
        index = set(range(min(first.filled, default=0)))
        counter = [line.numbers.get(0, -1) for line in body]
        if len(first.texts) == self.width - 1 and not first.numbers:
            # Unlike a title, R's header has a name for a word, and stands right above the rows.
            is_close = body[0].number == first.number + 1 and all(_NAME.fullmatch(text) for text in first.texts)
            return is_close and (self.is_quoted or counter == sorted(counter)) and self._have_row_names(body)
        counts_rows = len(body) > 1 and counter in ([*range(len(body))], [*range(1, len(body) + 1)])
        if index == {0} and counts_rows and len(first.filled) == self.width - 1:
            # A blank corner above row numbers is the header of pandas, whose names may then be numbers.
            index = set(range(self.width))
        is_named = self.numeric - index <= first.words and bool(self.numeric & first.filled)
        return is_named and len(first.texts) == self.width

    def _numbers(self, line: _Line) -> int:
        return len(line.numbers.keys() & self.numeric)

    def _words(self, line: _Line) -> int:
        return len(line.words & self.numeric)

    def is_label(self, line: _Line) -> bool:
        """Whether the line could name the columns."""
        # R's header lacks a name for the row names, but is never a comment.
        min_width = self.width if line.is_comment else self.width - 1
        if self.separator == " " and not min_width <= len(line.texts) <= self.widest:
            return False
        if line.is_detail:
            return False
        is_wide = 2 * len(line.filled & self.used) > len(self.used) or self.numeric <= line.words
        # The index of pandas and R has no name.
        is_wide |= self.used - line.filled == {min(self.used)}
        if len(line.filled) == 1 and self.width > 1 and min(line.filled) == min(self.used):
            is_wide = len(self.used) == 1
        return is_wide and self._words(line) > self._numbers(line)

    def labels_above(self, first: int, has_header: bool) -> list[int]:
        """The lines that could be the header. A comment must be near the data, no sentence, and have no rival."""
        labels = [at for at in range(first) if self.is_label(self.lines[at])]
        comments = [at for at in labels if self.lines[at].is_comment]
        near = [at for at in comments if at >= first - 3 and (has_header or not self.lines[at].is_prose)]
        near = [at for at in near if not self.is_units(self.lines[at])] or near
        if len(near) == 2 and self._units(self.lines[near[1]]) > self._units(self.lines[near[0]]) + 1:
            # Names stand above their units, of which only some may be known here.
            near.pop()
        chosen = near[-1:] if has_header or len(near) == 1 else []
        return [at for at in labels if at not in comments or at in chosen]

    def is_title(self, at: int) -> bool:
        """Whether the line is too short for a header, and stands apart."""
        line, below = self.lines[at : at + 2]
        return len(line.texts) < self.width and below.number > line.number + 1

    def could_be_data(self, line: _Line) -> bool:
        is_title = bool(line.words) and (len(line.filled) == 1 or self._words(line) > self._numbers(line))
        return len(line.texts) >= self.width and not line.is_remark and not is_title

    def first_data(self) -> int:
        """The position of the first row that is clearly data."""
        if not self.numeric:
            return 0
        for at, line in enumerate(self.lines):
            is_full = 2 * self._numbers(line) >= len(self.numeric) and not line.is_remark
            if is_full and not self._is_export_detail(at):
                return at
        return next(at for at, line in enumerate(self.lines) if self._numbers(line))

    def _is_export_detail(self, at: int) -> bool:
        """Whether this is a line such as "Year,2024", in a block of short lines above the header."""
        if len(self.lines[at].filled) > 2:
            return False
        if len(self.lines[at].texts) < self.width and not any(map(self.is_label, self.lines[:at])):
            return any(map(self.is_label, self.lines[at:])) or len(self.lines[at].filled) == 1
        for below, (above, line) in enumerate(pairwise(self.lines[at : at + 30]), at + 1):
            if len(above.filled) > 2 or min(above.filled) not in above.words:
                return False
            if self.is_label(line) and (line.number > above.number + 1 or len(line.filled) > 2):
                headers = [other for other in self.lines[:at] if self.is_label(other)]
                is_second = any(len(other.filled) > 2 or other.texts == line.texts for other in headers)
                return not is_second and sum(bool(other.numbers) for other in self.lines[below:]) >= below - at
        return False

    def choose_header(self, labels: list[int], starts_at_top: bool) -> tuple[int, int]:
        """The header among the lines that could be one, and the position at which data begin."""
        header = labels[-1]
        while header - 1 in labels and (starts_at_top or self._outranks(*self.lines[header - 1 : header + 1])):
            header -= 1
        data = header + 1
        # One word under the header is a stray, and is left for the error that names it.
        while data < len(self.lines) and self._is_subtitle(self.lines[data]):
            data += 1
        return header, data

    def _is_subtitle(self, line: _Line) -> bool:
        return not line.numbers and bool(self.numeric) and (self._words(line) > 1 or self.is_units(line))

    def is_units(self, line: _Line) -> bool:
        return 2 * self._units(line) > len(line.words)

    def _units(self, line: _Line) -> int:
        return sum(bool(_UNIT.fullmatch(re.sub(r"^#+ *", "", line.texts[at]))) for at in line.words)

    def _outranks(self, upper: _Line, lower: _Line) -> bool:
        """Whether the upper of two lines holds the names, rather than a title or the names of groups."""
        is_remark = upper.is_remark and not self.is_units(lower)
        if lower.number > upper.number + 1 or is_remark or len(upper.texts) < len(lower.texts):
            return False
        if len(self.used) == 1 and not self.is_units(lower):
            return len(" ".join(upper.texts).split()) < 3 and not upper.texts[0].startswith("```")
        above, below = (len({line.texts[at] for at in line.filled}) for line in (upper, lower))
        return above >= below and len(upper.texts) == len(lower.texts)

    def check_lines_above(self, first: int) -> None:
        """A short header must not pass for a title: unquoted decimal commas would then split every value."""
        above = self.lines[first - 1]
        if not first or self.separator != "," or above.numbers or above.is_remark:
            return
        if len(above.filled) == len(above.texts) > 1 and above.number + 1 == self.lines[first].number:
            raise ValueError(
                f"Row {above.number} has {len(above.texts)} fields, but the rows below it have {self.width}. "
                f"Quote values that contain a comma or, if that row is a title, set skip_rows={above.number}."
            )

    def is_numeric_header(self, at: int) -> bool:
        """Whether a first row with numbers in it is a header, such as 0,1,2 or country,2019,2020."""
        line = self.lines[at]
        below = self.lines[at + 1 :]
        values = [line.numbers[column] for column in sorted(line.numbers)]
        unclear = bool(self._words(line))
        if _counts_off(values) and len(below) > 1:
            lower = [[other.numbers.get(column, 0.5) for column in sorted(line.numbers)] for other in below]
            fractions = [
                value % 1 != 0 for other in below for column, value in other.numbers.items() if column in line.numbers
            ]
            has_points = any("." in line.texts[column] for column in line.numbers)
            stands_out = sum(fractions) > 0.8 * len(fractions) and not has_points
            if values[0] in _YEARS and not any(1800 < value < 2200 for row in lower for value in row[:1]):
                return True
            has_blank_corner = not line.texts[0] and all(other.texts[0] for other in below)
            if has_blank_corner or (stands_out and (len(values) > 2 or unclear)):
                return True
            unclear |= stands_out or (len(values) > 3 and not any(map(_counts_off, lower)))
        if unclear:
            column = min(line.words & self.numeric or line.numbers.keys())
            raise ValueError(
                f"Row {line.number}, with {quote(line.texts[column])} in column {column + 1}, could hold names or "
                "data. Set the option header=true or header=false, or skip_rows if it is a title."
            )
        return False


def _counts_off(values: list[float]) -> bool:
    """Whether the values could be labels: 0, 1, ..., or years, or a longer run in equal steps."""
    steps = {after - before for before, after in pairwise(values)}
    if not values or len(steps) > 1 or min(steps, default=1) <= 0 or any(value % 1 for value in values):
        return False
    return len(values) > 2 or values in ([0], [0, 1]) or (len(values) == 2 and all(v in _YEARS for v in values))
