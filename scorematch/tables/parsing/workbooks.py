"""Excel and OpenDocument workbooks."""

import re
import zipfile
from itertools import islice
from typing import IO, Any

from python_calamine import CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from scorematch.tables.grid import Grid
from scorematch.tables.names import as_option, listing
from scorematch.tables.numerals import is_number, parse_cell
from scorematch.tables.parsing.layout import read_rows
from scorematch.tables.read_options import ReadOptions, check_size


def read_workbook(file: IO[bytes], options: ReadOptions) -> Grid:
    """Formulas give the values that were saved with them."""
    if zipfile.is_zipfile(file):
        _check_extents(zipfile.ZipFile(file))
    file.seek(0)
    try:
        book = CalamineWorkbook.from_filelike(file)
    except PasswordError:
        raise ValueError("The workbook has a password. Save it without one.") from None
    sheets = {sheet.name: sheet.visible for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet}
    if options.sheet is None:
        visible = [name for name in sheets if sheets[name] == SheetVisibleEnum.Visible] or list(sheets)
        sheet = _with_numbers(list(map(book.get_sheet_by_name, visible)))
    else:
        sheet = book.get_sheet_by_name(_named(list(sheets), options.sheet))
    rows = enumerate(sheet.to_python(skip_empty_area=False), 1)
    grid = read_rows(islice(rows, options.skip_rows, None), options)
    if options.sheet is None and len(sheets) > 1:
        grid.notes.insert(0, f"Read the sheet {sheet.name!r}. The option sheet picks another.")
    return grid


def _check_extents(archive: zipfile.ZipFile) -> None:
    """One far cell makes calamine ask for the whole rectangle, and end the process if that is refused."""
    for name in filter(re.compile(r"xl/worksheets/[^/]+\.xml").fullmatch, archive.namelist()):
        # Excel's million rows are within the limit up to column Z, so only later columns count.
        content = archive.read(name)
        far_columns = set(re.findall(rb' r="([A-Z]{2,3})\d+"[^>/]*>', content))
        if not far_columns:
            continue
        last_cell = max(0, content.rfind(b"<c ", 0, content.rfind(b"</c>")))
        last_row = re.search(rb' r="[A-Z]+(\d+)"', content[last_cell:])
        height = int(last_row[1]) if last_row else 0
        width = max(map(_column_number, far_columns))
        check_size(8 * width * height)


def _column_number(letters: bytes) -> int:
    """1 for column A, 26 for Z and 27 for AA."""
    return sum((letter - ord("A") + 1) * 26**at for at, letter in enumerate(reversed(letters)))


def _named(names: list[str], wanted: str | int) -> str:
    for name in names:
        if name.strip().casefold() == str(wanted).strip().casefold():
            return name
    if isinstance(wanted, int) and 0 <= wanted < len(names):
        return names[wanted]
    raise ValueError(f"There is no sheet {wanted!r}. The sheets are {listing(names)}.")


def _with_numbers(sheets: list[Any]) -> Any:
    """The one sheet with a table. A sheet of notes may have a number or two."""
    counts = [_count_numbers(sheet) for sheet in sheets]
    tables = [sheet for sheet, count in zip(sheets, counts, strict=True) if count > 2 or count == max(counts)]
    if len(tables) > 1 and max(counts):
        raise ValueError(
            f"Several sheets hold numbers: {listing([sheet.name for sheet in tables])}. "
            f"Choose one with the option sheet={as_option(tables[0].name)}."
        )
    return tables[0]


def _count_numbers(sheet: Any) -> int:
    """The numbers in a sheet's first rows, counted only as far as a table shows."""
    numbers = (cell for row in sheet.to_python(nrows=200) for cell in row if is_number(parse_cell(cell)[0]))
    return len(list(islice(numbers, 3)))
