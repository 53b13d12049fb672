"""Columns of cells as columns of numbers: which are text, and what a point or a comma means in each."""

from collections.abc import Sequence
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np

from scorematch.data.tables.grid import Grid
from scorematch.data.tables.names import as_option, plural, quote
from scorematch.data.tables.numerals import PERCENT, Form, parse_cell
from scorematch.data.tables.read_options import ReadOptions

_SIMPLE = r"^-?(\d+([.,]\d+)?|\.\d+)([eE][+-]?\d{1,4})?$"
_MAYBE_GROUPED = r"^-?[1-9]\d{0,2}[.,]\d{3}$"
_FORMS = 2 * PERCENT


class Cells:
    """Takes rows in chunks, and keeps each cell's value and form but not its text."""

    def __init__(self, width: int, options: ReadOptions) -> None:
        self.width, self._options, self._rows = width, options, 0
        self._values, self._forms = [np.empty((0, width))], [np.empty((0, width), np.uint8)]
        self._counts = np.zeros((width, _FORMS), int)
        self._written: list[Any] = []
        self._first: dict[tuple[int, int], tuple[int, str]] = {}

    def add(self, cells: Sequence[Any]) -> None:
        """Append whole rows, given as one flat list."""
        forms, values = (part.reshape(-1, self.width) for part in _parse(cells, self._options.missing_words))
        if self._options.keep_text:
            self._written += cells
        slots = (forms + _FORMS * np.arange(self.width)).ravel()
        counts = np.bincount(slots, minlength=self._counts.size).reshape(self._counts.shape)
        for column, form in np.argwhere((counts > 0) & (self._counts == 0)).tolist():
            row = int((forms[:, column] == form).argmax())
            self._first[column, form] = self._rows + row, str(cells[row * self.width + column]).strip()
        self._counts += counts
        self._rows += len(forms)
        self._values.append(values)
        self._forms.append(forms)

    def filled(self) -> np.ndarray:
        """How many cells of each column are not missing."""
        return self._rows - self._counts[:, Form.MISSING]

    def values(self) -> np.ndarray:
        """All values so far, which :meth:`settle` has yet to correct for thousands separators."""
        self._values = [np.concatenate(self._values)]
        return self._values[0]

    def settle(self, grid: Grid, places: dict[int, int], separator: str | None = None) -> None:
        """Record in the grid what each column is. ``places`` maps these columns to the grid's."""
        counts = self._counts[:, :PERCENT] + self._counts[:, PERCENT:]
        words, numbers = counts[:, [Form.WORD, Form.DATE]].sum(1), counts[:, Form.PLAIN :].sum(1)
        # A column with no clue of its own follows the others, if they agree.
        shown = {mark for column in places if numbers[column] >= words[column] for mark in _marks(counts[column])}
        forms = np.concatenate(self._forms)[: len(grid.array)]
        for column, place in places.items():
            grid.cells[place] = partial(self._written.__getitem__, slice(column, None, self.width))
            if words[column] > numbers[column]:
                grid.kinds[place] = "date" if counts[column, Form.DATE] > counts[column, Form.WORD] else "text"
                continue
            examples = {form: self._first[column, form] for form in np.flatnonzero(self._counts[column]).tolist()}
            numerals = _Column(grid, place, forms[:, column], examples)
            fault = numerals.stray_word(words[column]) or numerals.percentages()
            fault = fault or numerals.apply_marks(self._options.decimal_mark, _marks(counts[column]), shown, separator)
            if fault:
                grid.faults[place] = fault


def _parse(cells: Sequence[Any], missing: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """As :func:`parse_cell` on each cell, with the usual spellings done in bulk."""
    import pyarrow as pa
    import pyarrow.compute as pc

    forms, values = np.empty(len(cells), np.uint8), np.empty(len(cells))
    try:
        text = pc.ascii_trim_whitespace(pa.array(cells, pa.large_string()).fill_null(""))
    except (pa.ArrowException, UnicodeError):
        forms[:], values[:] = zip(*(parse_cell(cell, missing) for cell in cells), strict=True)
        return forms, values
    is_simple = pc.and_not(pc.match_substring_regex(text, _SIMPLE), pc.is_in(text, pa.array(missing, text.type)))
    simple, numerals = np.asarray(is_simple), text.filter(is_simple)
    point, comma = (np.asarray(pc.find_substring(numerals, mark)) >= 0 for mark in ".,")
    either = np.asarray(pc.match_substring_regex(numerals, _MAYBE_GROUPED))
    forms[simple] = Form.PLAIN + point + 2 * comma + 2 * either
    values[simple] = (pc.replace_substring(numerals, ",", ".") if comma.any() else numerals).cast(pa.float64())
    if not simple.all():
        rest = text.filter(pc.invert(is_simple)).dictionary_encode()
        parsed = np.array([parse_cell(cell, missing) for cell in rest.dictionary.to_pylist()], float)
        forms[~simple], values[~simple] = parsed[np.asarray(rest.indices)].T
    return forms, values


def _marks(counts: np.ndarray) -> set[str]:
    return {mark for mark, form in ((".", Form.POINT), (",", Form.COMMA)) if counts[form]}


class _Column:
    """A column that is mostly numbers. Each check returns what is wrong with it, or None."""

    def __init__(self, grid: Grid, place: int, forms: np.ndarray, examples: dict[int, tuple[int, str]]) -> None:
        self.grid, self.place, self.forms, self.examples = grid, place, forms, examples
        self.name, self.values = grid.names[place], grid.array[:, place]

    def _first(self, *forms: int) -> tuple[int, str]:
        return min(self.examples[form] for form in forms if form in self.examples)

    def _cite(self, *forms: int) -> str:
        row, text = self._first(*forms)
        return f"{quote(text)} in {self.grid.place(row)}"

    def stray_word(self, count: int) -> str | None:
        if not count:
            return None
        row, text = self._first(Form.WORD, Form.DATE)
        others = f" (and {plural(count - 1, 'more such cell')})" if count > 1 else ""
        lines, advice = self.grid.lines, ""
        if row == 0 and lines is not None and lines[0] > 1 and len(self.grid.names) == 1:
            advice = f" If that row is the header, set skip_rows={lines[0] - 1}."
        return (
            f"Column {self.name!r} holds numbers, but has {self._cite(Form.WORD, Form.DATE)}{others}. Correct it, "
            f"or use the option missing=[{as_option(text[:40])}] or exclude=[{as_option(self.name)}].{advice}"
        )

    def percentages(self) -> str | None:
        percent = [form for form in self.examples if form >= PERCENT]
        if not percent:
            return None
        bare = np.flatnonzero((self.forms >= Form.PLAIN) & (self.forms < PERCENT) & (self.values != 0))
        if len(bare):
            return (
                f"Column {self.name!r} has {self._cite(*percent)} but no percent sign in "
                f"{self.grid.place(bare[0])}. Write all its values the same way."
            )
        if "%" in self.name:
            # The name gives the unit. Decimal moves the point without rounding.
            self.values[:] = [float(Decimal(repr(value)).scaleb(2)) for value in self.values.tolist()]
        else:
            self.grid.remarks[self.place] = "Percentages were read as fractions"
        return None

    def apply_marks(self, given: str | None, own: set[str], shown: set[str], separator: str | None) -> str | None:
        """Choose the decimal mark, and scale the values in which the other mark parts thousands."""
        sure = {".": (Form.POINT, Form.POINT + PERCENT), ",": (Form.COMMA, Form.COMMA + PERCENT)}
        if given and own - {given}:
            return (
                f"Column {self.name!r} has {self._cite(*sure[(own - {given}).pop()])}, but the options decimal "
                f"and thousands make {given!r} the decimal mark. Correct the cell or the option."
            )
        if len(own) == 2:
            return (
                f"Column {self.name!r} mixes decimal marks: {self._cite(*sure['.'])} and "
                f"{self._cite(*sure[','])}. Write all its values the same way."
            )
        unsure = [form for form in (Form.POINT_OR_GROUP, Form.COMMA_OR_GROUP) if form in self.examples]
        if not unsure:
            return None
        clues = own or shown
        mark = given or (next(iter(clues)) if len(clues) == 1 else self._customary_mark(unsure, separator))
        if mark is None:
            return (
                f"Column {self.name!r} has {self._cite(*unsure)}, where the mark could part decimals or "
                "thousands. Set the option decimal=point or decimal=comma."
            )
        grouped = self.forms == (Form.COMMA_OR_GROUP if mark == "." else Form.POINT_OR_GROUP)
        self.values[grouped] = (1000 * self.values[grouped]).round()
        if grouped.any() and not given:
            self.grid.remarks[self.place] = f"{'Commas' if mark == '.' else 'Points'} were read as parting thousands"
        return None

    def _customary_mark(self, unsure: list[Form], separator: str | None) -> str | None:
        """The decimal mark that goes with the separator, unless the column looks like 850 beside 1.200."""
        mark, form = (",", Form.COMMA_OR_GROUP) if separator == ";" else (".", Form.POINT_OR_GROUP)
        if unsure != [form]:
            return None
        largest_whole = np.abs(self.values[self.forms == Form.PLAIN]).max(initial=0)
        looks_grouped = max(99, np.median(np.abs(self.values[self.forms == form]))) < largest_whole < 1000
        if separator == ",":
            return mark
        self.grid.remarks[self.place] = f"Values such as 1{mark}234 were read as decimals, not thousands,"
        return None if looks_grouped else mark
