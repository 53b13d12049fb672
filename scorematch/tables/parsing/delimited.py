"""CSV, TSV, ARFF and whitespace tables. A strict rectangle is taken as it is, and only the rest is guessed at."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from io import BytesIO
from itertools import chain, islice, takewhile, tee
from typing import IO, NamedTuple

import pyarrow as pa
import pyarrow.csv as arrow

from scorematch.tables.grid import Grid
from scorematch.tables.names import quote
from scorematch.tables.numerals import MISSING, OR_GROUP, SURE, Form, is_number, parse_cell
from scorematch.tables.parsing.decoding import decode
from scorematch.tables.parsing.headers import PLAIN_ROWS, Quoted, Row, is_plain
from scorematch.tables.parsing.layout import read_rows, skipped_note
from scorematch.tables.read_options import MAX_COLUMNS, ReadOptions

# No text holds this separator, so it leaves each line whole.
_ONE_COLUMN = "\x1f"
# In order of preference, where several fit equally well. A space stands for any run of white space.
_SEPARATORS = ("\t", ";", "|", ",", " ", _ONE_COLUMN)
_UNSPLIT = re.compile(r"\d\s*[,;\t|]|[,;\t|]\s*-?\d|^[\d.,+-]+ +[\d.,+-]+$")
# The separator is chosen from the head of the file, which ends at either of these limits.
_HEAD_LINES = 1000
_HEAD_CHARACTERS = 2**16
_LONGEST_LINE = 400 * MAX_COLUMNS
# Of wider rows, so many cells show whether a separator fits.
_JUDGED_CELLS = 200
# GROMACS and GEO start each line of their export details with one of these.
_PREAMBLE_MARKS = ("@", "!")


def read_delimited(file: IO[bytes], options: ReadOptions) -> Grid:
    content = file.read()
    text, guess = decode(BytesIO(content), options.encoding)
    try:
        skipped = sum(1 for _ in islice(text, options.skip_rows or 0))
        head = _take_head(text, options)
        _refuse_markup("".join(head[:5]))
        declared = re.fullmatch(r'"?sep=(.)"?[,;]*[\r\n]*', head[0], re.I) if head else None
        if declared:
            head = head[1:]
            skipped += 1
        if next(filter(_is_content, head), "").lstrip().lower().startswith("@relation"):
            return _read_arff(chain(head, text), skipped, options)
        if declared and not options.separator:
            options = replace(options, separator=declared[1])
        preamble = [(at, [line]) for at, line in enumerate(head[: _preamble(head, options)], skipped + 1)]
        head = head[len(preamble) :]
        skipped += len(preamble)
        separator = options.separator or _separator(head, options)
        if not text.encoding.startswith("utf-8"):
            content = content.decode(text.encoding, text.errors or "strict").encode()
        parse = partial(_parse_rectangle, content, separator, options)
        grid = read_rows(_split(chain(head, text), separator, skipped), options, separator, parse)
    except UnicodeError as error:
        raise ValueError(
            f"The text is not valid {text.encoding}. Set the option encoding to the right one, such as cp1252."
        ) from error
    if preamble:
        grid.notes.insert(0, skipped_note("above the data", preamble))
    if guess and not all(name.isascii() for name in grid.names):
        grid.notes.append(f"Read the names as {guess}. If they look wrong, set the option encoding.")
    return grid


def _is_content(line: str) -> bool:
    return line.lstrip()[:1] not in "#%"


def _is_below_preamble(line: str) -> bool:
    return _is_content(line) and not line.startswith(_PREAMBLE_MARKS)


def _preamble(head: list[str], options: ReadOptions) -> int:
    """The number of lines at the top that start with a mark. Those at its end that fit the table are part of that."""
    end = next((at for at, line in enumerate(head) if _is_below_preamble(line)), 0)
    marked = [at for at in range(end) if head[at].startswith(_PREAMBLE_MARKS)]
    if not marked:
        return 0
    separator = options.separator or _separator(head[end:], options)

    def cells(at: int) -> list[str]:
        return [cell for _, row in _closed_rows([head[at]], separator) for cell in row]

    width = len(cells(end))
    for at in reversed(marked):
        fields = cells(at)
        if len(fields) != width or not fields or fields[0].upper() in (*_PREAMBLE_MARKS, "@TYPE"):
            return at + 1
    return 0


def _take_head(text: IO[str], options: ReadOptions) -> list[str]:
    head: list[str] = []
    size = count = 0
    longest = -1 if options.transpose else _LONGEST_LINE
    while count < _HEAD_LINES and (size < _HEAD_CHARACTERS or count < 5):
        line = text.readline(longest)
        if len(line) == longest:
            raise ValueError(
                f"A line is too long for a table within the limit of {MAX_COLUMNS:,} columns. If each line holds one "
                "variable, set the option transpose=true."
            )
        if not line:
            break
        head.append(line if head else line.lstrip("\ufeff"))
        if count or _is_below_preamble(head[-1]):
            size += len(line)
            count += 1
    return head


def _parse_rectangle(content: bytes, separator: str, options: ReadOptions, head: list[Row]) -> pa.Table | None:
    """The rows from the first of ``head`` on, if Arrow finds one on each line, and splits ``head`` as we did.

    The metadata gives the decimal mark of the columns that it converted.
    """
    rows = [cells for _, cells in head[:PLAIN_ROWS]]
    skipped = head[0][0] - 1
    if len(set(map(len, rows))) > 1 or not separator.isascii() or (b"\\" in content and b'\\"' in content):
        return None
    columns = {str(at): list(cells) for at, cells in enumerate(zip(*rows, strict=True))}
    mark, numbers = _number_types(columns, separator, options)
    text = dict.fromkeys(columns, "string")
    # Line ends after the last row are cut off, without a copy of the whole file.
    tail = content[-99:]
    line_ends = len(tail) - len(tail.rstrip(b"\r\n"))
    body = pa.py_buffer(content)[: len(content) - line_ends]
    missing = [*MISSING, *options.missing_words]
    layout = arrow.ReadOptions(use_threads=False, skip_rows=skipped, column_names=list(columns), block_size=2**22)
    # If a later cell does not convert, every column is read again as text.
    attempts = [text | numbers, text] if numbers else [text]
    for types in attempts:
        conversion = arrow.ConvertOptions(column_types=types, decimal_point=mark, null_values=missing)
        with suppress(pa.ArrowInvalid):
            table = arrow.read_csv(body, layout, arrow.ParseOptions(delimiter=separator), conversion)
            top = table[: len(rows)].to_pydict()
            pairs = (zip(top[name], columns[name], strict=False) for name in types if types[name] == "string")
            is_same = all(theirs.lstrip() == ours.lstrip() for theirs, ours in chain(*pairs))
            is_whole = len(table) == content.count(b"\n", 0, len(body)) + 1 - skipped
            if is_same and is_whole:
                return table.replace_schema_metadata({"mark": mark})
            return None
    return None


def _number_types(columns: dict[str, list[str]], separator: str, options: ReadOptions) -> tuple[str, dict[str, str]]:
    """The decimal mark, and Arrow's type for each column whose first cells are numbers.

    Arrow converts the columns that leave no doubt about the mark. The others stay text, to be judged cell by cell.
    """
    forms = {name: {parse_cell(cell)[0] for cell in cells} - {Form.MISSING} for name, cells in columns.items()}
    seen = set().union(*forms.values())
    mark = options.decimal_mark or ("," if Form.COMMA in seen else ".")
    if options.keep_text:
        return mark, {}
    is_sure = options.decimal_mark or (separator == "," and not seen & {Form.COMMA, Form.COMMA_OR_GROUP})
    types = {}
    for name, found in forms.items():
        if not found or not found <= {Form.PLAIN, SURE[mark], OR_GROUP[mark]}:
            continue
        if is_sure or SURE[mark] in found:
            types[name] = "double"
        elif OR_GROUP[mark] in found:
            types[name] = "string"
        else:
            types[name] = "int64"
    return mark, types


def _read_arff(lines: Iterable[str], skipped: int, options: ReadOptions) -> Grid:
    """Weka's format declares its columns, and quotes with apostrophes."""
    numbered = ((at, line.strip()) for at, line in enumerate(lines, skipped + 1) if line.lstrip()[:1] not in "%")
    heading = takewhile(lambda row: not row[1].lower().startswith("@data"), numbered)
    declared = (re.match(r"""@attribute\s+(?:'(.*?)'|"(.*?)"|([^\s{]+))""", line, re.I) for _, line in heading)
    names = ["".join(filter(None, found.groups())) for found in declared if found]

    def rows() -> Iterator[Row]:
        for at, line in numbered:
            if line.startswith("{"):
                raise ValueError("This is a sparse ARFF file. Save it as a dense one, or as CSV.")
            fields = re.findall(r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)"|([^,\s]+)""", line)
            yield at, list(map("".join, fields))

    options = replace(options, skip_rows=0, decimal=".", thousands=None)
    if not options.transpose:
        options.header = True
    return read_rows(chain([(0, names)], rows()), options, ",")


def _refuse_markup(start: str) -> None:
    if re.match(r'\s*(\{\s*"|\[\s*[\[{]|<(!doctype|html|\?xml|table))', start, re.I):
        raise ValueError("This is JSON, HTML or XML, not a table. Save it as CSV, or pass a DataFrame.")
    if start.startswith("version https://git-lfs"):
        raise ValueError("This is a Git LFS pointer, not the data. Run `git lfs pull`.")


def _split(lines: Iterable[str], separator: str, skipped: int = 0) -> Iterator[Row]:
    """Each row's line number and cells. A quoted cell may span lines."""
    # The reader consumes one iterator, while its twin numbers the lines and shows how each begins.
    lines, copies = tee(_doubled_quotes(line, separator) if '\\"' in line else line for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    numbered = enumerate(copies, skipped + 1)
    for number, line in numbered:
        if separator in (" ", _ONE_COLUMN):
            cells = _words(next(lines), separator)
        else:
            before = reader.line_num
            cells = None
            with suppress(csv.Error):
                cells = next(reader)
            further = list(islice(numbered, reader.line_num - before - 1))
            if cells is None or (further and _holds_rows(cells, separator)):
                raise _OpenQuoteError(f"A quotation mark in row {number} is never closed. Remove it or close it.")
        if cells and line.startswith('"'):
            cells = [Quoted(cells[0]), *cells[1:]]
        yield number, cells or []


def _words(line: str, separator: str) -> list[str]:
    if separator == " " and '"' not in line and line.isascii():
        if "#" in line:
            # A comment after the last number.
            line = re.sub(r"(?<=\d)\s+#\s.*", "", line)
        return line.split()
    fields = re.findall(r'(?:"[^"]*"|[^ \t\r\n])+' if separator == " " else r"\S.*\S|\S", line)
    return [_unquoted(field) for field in fields]


def _unquoted(field: str) -> str:
    """Quotes count only around a whole field, so that "1",171.1 is no number."""
    if re.fullmatch(r'"([^"]|"")*"', field):
        return field[1:-1].replace('""', '"')
    return field


def _doubled_quotes(line: str, separator: str) -> str:
    """R's write.table puts a backslash before a quote in a field. In a line that is right as it is, it is a letter."""
    edge = re.escape(separator) + r"\s"
    valid = re.compile(rf'(?:(?<![^{edge}])"(?:[^"]|"")*+"(?![^{edge}])|[^"])*+')
    doubled = line.replace('\\"', '""')
    if valid.fullmatch(doubled) and not valid.fullmatch(line):
        return doubled
    return line


class _OpenQuoteError(ValueError):
    pass


def _holds_rows(cells: list[str], separator: str) -> bool:
    """Whether a cell of several lines has swallowed rows of data, as it does after a stray quotation mark."""
    # In prose a space follows a comma.
    lines = (line for cell in cells for line in cell.splitlines()[1:] if separator in line)
    fields = (field for line in lines for field in line.split(separator))
    return any(is_number(parse_cell(field)[0]) and (field[0] != " " or "." in field) for field in fields)


def _separator(head: list[str], options: ReadOptions) -> str:
    """The first separator that the lines hold, if it makes a plain rectangle. Otherwise the one that fits best."""
    lines = [line for line in head if line.strip()]
    comments = next((at for at, line in enumerate(lines) if _is_content(line)), 0)
    top = lines[comments : comments + PLAIN_ROWS]
    # Lines such as 12,5 or 1 234 are one column or two, so for them a plain rectangle proves nothing.
    could_be_one_column = all(is_number(parse_cell(line)[0]) for line in top[1:])
    candidates = () if could_be_one_column else _SEPARATORS[:-1]
    for separator in candidates:
        rows = _closed_rows(top, separator)
        if 2 * sum(len(cells) > 1 for _, cells in rows) >= len(top):
            if max(len(cells) for _, cells in rows) > MAX_COLUMNS:
                rows = [(line, cells[:_JUDGED_CELLS]) for line, cells in rows]
            if is_plain(rows, options, separator):
                return separator
            break
    # Of the comments above the table only the last counts, as it may be the header.
    lines = [line[: _HEAD_CHARACTERS // 4] for line in lines[max(0, comments - 1) : comments + _HEAD_LINES]]
    fits = {mark: _fit(lines, mark) for mark in _SEPARATORS}
    best = max(_SEPARATORS, key=fits.__getitem__)
    if best in (",", _ONE_COLUMN) and fits[_ONE_COLUMN].frees_numbers and fits[_ONE_COLUMN].apart == 1:
        return _one_column_or_two(lines, options, fits[","].suits_header)
    if best == "," and fits[" "] == fits[","] and fits[","].frees_numbers and not fits[","].suits_header:
        ambiguous = [word for word in lines[-1].split() if "," in word and is_number(parse_cell(word)[0])]
        if ambiguous:
            raise ValueError(
                f"In {quote(ambiguous[0])} the comma could part two fields or be in one number. "
                "Set the option separator=comma or separator=space."
            )
    return best


def _closed_rows(lines: list[str], separator: str) -> list[Row]:
    """The rows before any quotation mark that is never closed."""
    rows: list[Row] = []
    with suppress(_OpenQuoteError):
        rows += _split(lines, separator)
    return rows


class _Fit(NamedTuple):
    """How well a separator splits the first lines, by the weightiest sign first."""

    frees_numbers: bool
    """Whether at least half of the rows have a field that is a number."""
    apart: float
    """The share of rows in which it leaves no number joined to another field."""
    suits_header: bool
    """Whether the last line of words above the numbers has the usual width."""
    even: float
    """The share of rows that have the usual width."""


def _fit(lines: list[str], separator: str) -> _Fit:
    rows = [cells for _, cells in _closed_rows(lines, separator)]
    numbers = [[is_number(parse_cell(cell)[0]) for cell in row[:50]] for row in rows]
    body = [at for at, row in enumerate(rows) if re.search(r"\d", "".join(row)) and not re.match(r"[#%]( |$)", row[0])]
    # Titles come first, so the first third of those rows is passed over.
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
    count = max(len(body), 1)
    return _Fit(
        frees_numbers=2 * sum(any(numbers[at]) for at in body) >= count,
        apart=round(1 - joined / count, 1),
        suits_header=bool(above) and len(above[-1]) == width,
        even=round(widths[width] / count, 1),
    )


def _one_column_or_two(lines: list[str], options: ReadOptions, has_two_names: bool) -> str:
    """Where every line is like 12,5 it may be one number with a decimal comma, or two numbers."""
    numerals = [line.strip() for line in lines if is_number(parse_cell(line)[0])]
    split = [numeral for numeral in numerals if "," in numeral and '"' not in numeral]
    if not numerals:
        return _ONE_COLUMN
    above = list(takewhile(lambda line: line.strip() != numerals[0], lines))
    # R's row names count from 1. Before a comma, a few of them could be chance.
    counts = above and all(re.match(rf"{at}[ ,]", numeral) for at, numeral in enumerate(numerals, 1))
    if (counts and len(numerals) >= (10 if numerals[0][1] == "," else 3)) or numerals[0] == ",0":
        return " " if numerals[0][1] == " " else ","
    if not split:
        return _ONE_COLUMN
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
