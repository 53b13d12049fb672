"""Excel workbooks."""

import datetime
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import IO, Any

from scorematch.data.tables.grid import Grid
from scorematch.data.tables.headers import Row
from scorematch.data.tables.layout import read_rows
from scorematch.data.tables.names import as_option, listing
from scorematch.data.tables.numerals import is_number, parse_cell
from scorematch.data.tables.read_options import ReadOptions


def read_workbook(file: IO[bytes], options: ReadOptions) -> Grid:
    """Formulas give the values that were saved with them."""
    import openpyxl

    with warnings.catch_warnings():
        # It warns of styles and extensions that it would lose on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        try:
            sheet = _with_numbers(book.worksheets) if options.sheet is None else _named(book.worksheets, options.sheet)
            grid = read_rows(islice(_rows(sheet), options.skip_rows, None), options)
        finally:
            book.close()
    if options.sheet is None and len(book.worksheets) > 1:
        grid.notes.insert(0, f"Read the sheet {sheet.title!r}. The option sheet picks another.")
    return grid


def _named(sheets: list[Any], wanted: str | int) -> Any:
    for sheet in sheets:
        if sheet.title.strip().casefold() == str(wanted).strip().casefold():
            return sheet
    if isinstance(wanted, int) and 0 <= wanted < len(sheets):
        return sheets[wanted]
    raise ValueError(f"There is no sheet {wanted!r}. The sheets are {listing([sheet.title for sheet in sheets])}.")


def _with_numbers(sheets: list[Any]) -> Any:
    """The one visible sheet with a table. A sheet of notes may have a number or two."""
    sheets = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    if len(sheets) == 1:
        return sheets[0]
    counts = [
        sum(is_number(parse_cell(cell)[0]) for _, cells in islice(_rows(sheet), 200) for cell in cells)
        for sheet in sheets
    ]
    tables = [sheet for sheet, count in zip(sheets, counts, strict=True) if count > 2 or count == max(counts)]
    if len(tables) > 1 and max(counts):
        raise ValueError(
            f"Several sheets hold numbers: {listing([sheet.title for sheet in tables])}. "
            f"Choose one with the option sheet={as_option(tables[0].title)}."
        )
    return tables[0]


def _rows(sheet: Any) -> Iterator[Row]:
    # Some programs record a wrong extent, which would cut the table short.
    sheet.reset_dimensions()
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [_cell(value) for value in values]
        while cells and cells[-1] == "":
            cells.pop()
        yield line, cells


def _cell(value: Any) -> str | float:
    if isinstance(value, datetime.timedelta):
        return f"{value.seconds // 3600}:{value.seconds // 60 % 60:02}"
    return "" if value is None else value if type(value) in (int, float) else str(value)
