"""Any file or in-memory table as numbers, with an account of what was left out."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from scorematch.tables.columns import complete_rows, describe_columns, is_whole, unusable_columns
from scorematch.tables.formats import read_file
from scorematch.tables.grid import Grid, RowView, as_text
from scorematch.tables.in_memory import read_object
from scorematch.tables.names import as_option, distinct_names, listing, locate, plural, require
from scorematch.tables.read_options import ReadOptions

# Words such as None and - may be categories, so fewer words mean "missing" there than among numbers.
_NO_CATEGORY = {"", "NA", "nan", "NaN", "N/A", "#N/A", "<NA>", "NaT", "?", "null", "NULL"}


@dataclass
class Table:
    """The rows and columns of a source that can be modelled.

    Attributes:
        values: Shape (rows, columns), float64. A large .npy file stays a read-only memory map of its own
            dtype, or a lazy view of one that is indexed by rows.
        columns: The names. Without a header they are x0, x1, ..., by position in the source.
        named: Whether the names came from the source.
        notes: Sentences on what was left out or assumed.
        rows: Positions of the kept rows among the source's data rows, or None if all were kept.
        source_rows: The number of data rows in the source.
        shape: The shape of one row before it was flattened, such as (columns,) or (channels, height, width).
        source_columns: The names of all the source's columns, with those that were left out.
        carried: The columns that ``carry`` named, with one entry for each row of ``values``. Numbers are int64 or
            float64; text, dates and categories are arrays of ``str`` objects.
        ids: Where they were asked for, the columns that identify rows, as text, for every row of the source.
        constants: The value of each column that was left out as constant.
        optional: Where they were asked for, further columns of the kept rows. NaN marks a gap or an absent column.

    Example:
        >>> table = read_table({"site": ["a", "b", "c"], "depth": [1.5, None, 4.0]}, carry=["site"])
        >>> table.values.shape, table.columns, table.source_columns
        ((2, 1), ['depth'], ['site', 'depth'])
        >>> table.rows.tolist(), table.carried["site"].tolist()
        ([0, 2], ['a', 'c'])
    """

    values: Any = field(repr=False)
    columns: list[str]
    named: bool
    notes: list[str]
    rows: np.ndarray | None = field(repr=False)
    source_rows: int
    shape: tuple[int, ...]
    source_columns: list[str] = field(default_factory=list, repr=False)
    carried: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    ids: dict[str, list[str]] = field(default_factory=dict, repr=False)
    constants: dict[str, float] = field(default_factory=dict, repr=False)
    optional: np.ndarray | None = field(default=None, repr=False)


def read_table(
    source: Any,
    columns: Iterable[str] | None = None,
    *,
    exclude: Iterable[str] | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    skip_rows: int | None = None,
    sheet: str | int | None = None,
    key: str | None = None,
    missing: Any = None,
    transpose: bool = False,
    carry: Iterable[str] | None = None,
    text: Iterable[str] | None = None,
    keep_gaps: bool = False,
) -> Table:
    """Read a table. Its layout is detected, and where that is ambiguous the error names the option to set.

    Text, date, empty, constant and row-number columns, and rows with missing values, are left out and listed
    in ``notes``.

    Args:
        source: A path (delimited text, workbook, Parquet, .npy, .npz or .pt), DataFrame, Series, array,
            tensor, nested list, dict of columns or torch Dataset.
        columns: The columns to keep, in this order, matched in any letter case. None of them is left out.
        exclude: Columns to leave out.
        separator: What parts the fields: one character, or "comma", "semicolon", "tab", "pipe" or "space".
        decimal: The decimal mark: "point" or "comma".
        thousands: What groups the digits: "comma", "point", "space" or "apostrophe".
        encoding: A text file's encoding, such as "cp1251".
        header: Whether the table's first row holds the names.
        skip_rows: The number of lines above the table.
        sheet: A worksheet's name, or its position from 0.
        key: The array to take from an .npz file or a dict.
        missing: Further words or numbers that mean "missing", such as -999.
        transpose: Whether the source has one variable a row. The labels in its first column, or a DataFrame's index,
            become the columns' names, and ``header`` says whether there are any.
        carry: Columns, such as conditions and weights, to return in ``carried`` rather than in ``values``.
            A row that lacks one of them is left out.
        text: Those of the carried columns to keep as text even if they hold numbers.
        keep_gaps: Whether to keep the rows that lack some of their values, with NaN in those cells.

    Returns:
        A ``Table``, whose ``values`` have shape (rows, columns) and whose ``notes`` say what was left out or assumed.

    Raises:
        FileNotFoundError: If there is no such file.
        TypeError: If the source is of no kind that holds a table.
        ValueError: If the layout is ambiguous, the file is damaged, a column of numbers has a stray word or an
            infinite value, a named column is absent, or no row or column is left.

    Example:
        >>> table = read_table({"site": ["a", "b", "c"], "depth": [1.5, None, 4.0]})
        >>> table.columns, table.values.tolist()
        (['depth'], [[1.5], [4.0]])
        >>> table.notes
        ['Left out 1 text column: site.', 'Left out 1 of 3 rows for missing values in depth (1).']
    """
    wanted = _names(columns)
    unwanted = _names(exclude)
    carry = _names(carry)
    layout = (separator, decimal, thousands, encoding, header, skip_rows, sheet, key, missing, transpose)
    options = ReadOptions(*layout, keep_text=bool(carry), keep_gaps=keep_gaps)
    with reading(source, options) as grid:
        if wanted:
            excluded = set(require(unwanted, grid.names))
            candidates = require(wanted, grid.names)
        else:
            excluded = set(require(unwanted + carry, grid.names))
            candidates = list(range(len(grid.names)))
        kept = [at for at in candidates if at not in excluded]
        if not kept:
            raise ValueError(f"Taking out {listing(unwanted + carry)} leaves no column.")
        # Columns that were asked for by name, and the pixels of images, are never left out.
        kinds = None
        if not wanted and grid.array.ndim <= 2:
            kinds = unusable_columns(grid, kept)
        return _table(grid, kept, carried_cells(grid, carry, text, options), keep_gaps, kinds)


def read_matching(
    source: Any,
    columns: list[str],
    named: bool,
    *,
    source_columns: list[str] | None = None,
    exclude: Iterable[str] | None = None,
    carry: Iterable[str] | None = None,
    text: Iterable[str] | None = None,
    ids: bool = False,
    optional: list[str] | None = None,
    **options: Any,
) -> Table:
    """Read the columns that a model was fitted to, from a new source, under the model's names.

    Columns are matched by name if both sides have names, and otherwise by position. A source as wide as the
    training table's ``source_columns`` is taken to be laid out like it, and ``exclude`` can remove extra columns
    from any other. With ``ids``, the other columns of text or whole numbers are kept as ``Table.ids``.
    The ``optional`` columns are read if they are there. The other options are those of ``read_table``.
    """
    carry = _names(carry)
    columns = list(columns)
    settings = ReadOptions(**options, keep_text=bool(carry) or ids, keep_blank_end=ids)
    with reading(source, settings) as grid:
        chosen = match_columns(grid, columns, named, list(source_columns or ()), _names(exclude), carry)
        table = _table(grid, chosen, carried_cells(grid, carry, text, settings), settings.keep_gaps)
        if optional is not None:
            values = grid.matrix(optional_columns(grid, chosen, columns, optional, list(source_columns or ())))
            table.optional = values if table.rows is None else values[table.rows]
    return replace(table, columns=columns, ids=_ids(grid, chosen) if ids else {})


def match_columns(
    grid: Grid, columns: list[str], named: bool, training_names: list[str], exclude: list[str], carry: list[str]
) -> list[int]:
    """Where a model's columns are in the grid. A grid that is laid out like the training table takes its names."""
    chosen = _by_label(grid, columns, named)
    if chosen is not None:
        return chosen
    has_training_layout = len(training_names) == len(grid.names) != len(columns)
    if has_training_layout and not exclude:
        chosen = require(columns, training_names)
    else:
        if named and not grid.labels:
            _refuse_made_up_matches(grid, carry, training_names)
        chosen = _by_position(grid, columns, named, exclude + carry)
    if named or grid.labels:
        pairs = [f"{grid.names[at]} as {name}" for at, name in zip(chosen, columns, strict=True)]
        grid.notes.append(f"Matched columns by position: {listing(pairs)}.")
    if has_training_layout and not grid.labels:
        grid.names = training_names
    return chosen


def optional_columns(
    grid: Grid, chosen: list[int], columns: list[str], optional: list[str], training_names: list[str]
) -> list[int | None]:
    """Where further columns of the training table are, by the names under which the model's own were ``chosen``."""
    layouts = [grid.names]
    if len(training_names) == len(grid.names):
        layouts.append(training_names)
    for names in layouts:
        if locate(columns, names) == chosen:
            return [None if at in grid.kinds else at for at in locate(optional, names)]
    return [None] * len(optional)


def read_columns(
    source: Any, names: Iterable[str] | None = None, text: Iterable[str] | None = None, **options: Any
) -> dict[str, np.ndarray]:
    """Some or all columns of a source, with every row, in the form of ``Table.carried``.

    A missing number is NaN, and missing text is None.

    Example:
        >>> read_columns({"site": ["a", None], "dose": [1, 2]})
        {'site': array(['a', None], dtype=object), 'dose': array([1, 2])}
    """
    settings = ReadOptions(**options, keep_text=True)
    with reading(source, settings) as grid:
        return taken(grid, carried_cells(grid, _names(names) or grid.names, text, settings), None)


def carried_cells(grid: Grid, names: list[str], text: Any, options: ReadOptions) -> dict[str, np.ndarray]:
    """The named columns with every row: text with None for a gap, or numbers with NaN."""
    categories = {*locate(_names(text), grid.names), *grid.categories}
    carried = {}
    absent = {*_NO_CATEGORY, *options.missing_words}
    for name, column in zip(names, require(names, grid.names), strict=True):
        if column in categories or grid.kinds.get(column) in ("text", "date"):
            labels = (re.sub(r"^(-?\d+)\.0$", r"\1", cell.strip()) for cell in grid.text(column))
            carried[name] = np.array([None if label in absent else label for label in labels], dtype=object)
        else:
            grid.require_finite(column)
            carried[name] = grid.numbers(column)
    return carried


def taken(grid: Grid, carried: dict[str, np.ndarray], rows: np.ndarray | None) -> dict[str, np.ndarray]:
    """These rows of each column, as integers where they are whole and the source does not store them as floats."""
    taken = {}
    for (name, cells), column in zip(carried.items(), require(list(carried), grid.names), strict=True):
        if rows is not None:
            cells = cells[rows]
        stored = grid.cells.get(column, grid.array)
        is_stored_as_float = hasattr(stored, "dtype") and stored.dtype.kind == "f"
        # Beyond 2**53, a float64 does not hold every integer.
        if cells.dtype != object and not is_stored_as_float and is_whole(cells) and abs(cells).max() < 2**53:
            cells = cells.astype(np.int64)
        taken[name] = cells
    return taken


def _ids(grid: Grid, used: list[int]) -> dict[str, list[str]]:
    """The unused columns that could identify a row, and a frame's index, as text."""
    unused = sorted(set(range(len(grid.names))) - set(used))
    kept = [
        at for at in unused if at in grid.kinds or at in grid.faults or at < grid.index or is_whole(grid.present(at))
    ]
    names = [grid.names[at] for at in kept]
    texts = [grid.text(at) for at in kept]
    for name, labels in grid.row_labels.items():
        names.append(name if isinstance(name, str) else "index")
        texts.append(as_text(labels))
    return dict(zip(distinct_names(names), texts, strict=True))


def _by_label(grid: Grid, columns: list[str], named: bool) -> list[int] | None:
    """The columns' positions by the source's labels, or None where only their order can tell."""
    if grid.numbered and named and any(name.isdecimal() for name in columns):
        return require(columns, [str(at) for at in range(len(grid.names))])
    if not grid.labels:
        return None
    # A file that the library wrote for an unnamed model has the header x0, x1, ...
    if named or None not in locate(columns, grid.names):
        return require(columns, grid.names)
    # A frame with the labels 0, 1, ... trains as x0, x1, ..., and they stay with its columns when those move.
    numbers = [name.removeprefix("x") for name in columns]
    if set(numbers) <= set(grid.names):
        return require(numbers, grid.names)
    if set(numbers) & set(grid.names):
        raise ValueError(
            f"The model's columns are numbered {listing(numbers)}, but these are labelled {listing(grid.names)}. "
            "Give those columns or, to match by position, an array without labels."
        )
    return None


def _refuse_made_up_matches(grid: Grid, carry: list[str], training_names: list[str]) -> None:
    """A condition that its user called x1 is not therefore the second column of a source without names."""
    for name in set(carry) & set(training_names) & set(grid.names):
        if training_names.index(name) != grid.names.index(name):
            raise ValueError(f"The columns have no names, so nothing shows which is the model's {name!r}. Name them.")


def _by_position(grid: Grid, columns: list[str], named: bool, exclude: list[str]) -> list[int]:
    """The columns' positions in a source whose labels do not tell, if only one reading fits."""
    excluded = set(locate(exclude, grid.names))
    present = [column for column in range(len(grid.names)) if column not in excluded]
    # Generated names record where each column stood in the training file.
    places = []
    if not named:
        places = [int(name[1:]) for name in columns if re.fullmatch(r"x\d+", name)]
    if len(present) == len(columns):
        return places if sorted(places) == present else present
    kinds = unusable_columns(grid, present)
    if len(places) == len(columns) and set(places) <= set(present) - set(grid.kinds):
        # Columns past the last one were left out in training only if they hold no measurement.
        extra = [column for column in present if column > max(places) and column not in kinds]
        if not extra:
            return places
    for dropped in (("text", "date", "empty"), ("text", "date", "empty", "row-number")):
        kept = [column for column in present if kinds.get(column) not in dropped]
        if len(kept) == len(columns):
            grid.notes += describe_columns(grid, {at: kind for at, kind in kinds.items() if kind in dropped})
            return kept
    numeric = [grid.names[column] for column in present if column not in grid.kinds]
    advice = ""
    if len(numeric) > len(columns):
        advice = f" Remove extra ones with the option exclude=[{as_option(numeric[-1])}]."
    raise ValueError(
        f"Expected {plural(len(columns), 'column')} ({listing(columns)}) but found {len(numeric)} with "
        f"numbers, and no names to match them by.{advice}"
    )


def _names(names: Any) -> list[str]:
    """Names from a list or a lone name. A command line turns a name such as 2020 into a number."""
    if names is None:
        return []
    if isinstance(names, str | int | float):
        return [str(names)]
    return [str(name) for name in names]


@contextmanager
def reading(source: Any, options: ReadOptions) -> Iterator[Grid]:
    """The source as a grid. An error about a file gains the file's name, and the option as a command spells it."""
    is_file = isinstance(source, str | os.PathLike)
    read = read_file if is_file else read_object
    try:
        grid = read(source, options)
        if not grid.array.size:
            raise ValueError("The table has no rows of data." if grid.names else "The table has no columns.")
        grid.missing = options.missing_numbers
        grid.transposed = options.transpose
        yield grid
    except ValueError as error:
        if not is_file:
            raise
        option = re.search(r"(?:option|[Ss]et) (\w+)=", str(error))
        spelling = f" On the command line, write data.{option[1]}=..." if option else ""
        turned = " (transposed)" if options.transpose else ""
        raise ValueError(f"{os.fspath(source)}{turned}: {error}{spelling}") from error.__cause__


def is_missing(cells: np.ndarray) -> np.ndarray:
    if cells.dtype == object:
        return np.equal(cells, np.array(None))
    return np.isnan(cells)


def _constants(grid: Grid, kinds: dict[int, str]) -> dict[str, float]:
    """The columns that have one value throughout. One that is mostly blank is more likely a mark than a constant."""
    present = {grid.names[at]: grid.present(at) for at, kind in kinds.items() if kind == "constant"}
    return {name: float(values[0]) for name, values in present.items() if 2 * len(values) > len(grid.array)}


def _table(
    grid: Grid, columns: list[int], carried: dict[str, np.ndarray], keep_gaps: bool, kinds: dict[int, str] | None = None
) -> Table:
    """Cut the table from the grid. With ``kinds`` unusable columns are left out, and without they are errors."""
    lacking = {
        column: is_missing(cells)
        for column, cells in zip(require(list(carried), grid.names), carried.values(), strict=True)
    }
    columns = [column for column in columns if column not in (kinds or {})]
    for column, uses in Counter(columns).items():
        name = grid.names[column]
        if uses > 1:
            raise ValueError(f"Column {name!r} is asked for twice.")
        if column in lacking:
            raise ValueError(f"Column {name!r} cannot be both modelled and a condition or a weight.")
        grid.require_numbers(column)
    rows, constant, notes = complete_rows(grid, columns, lacking, keep_gaps)
    constants = _constants(grid, kinds or {})
    if kinds is not None:
        kinds = kinds | dict.fromkeys(constant, "constant")
        columns = [column for column in columns if column not in kinds]
    left_out = describe_columns(grid, kinds or {})
    if not columns:
        raise ValueError(
            f"No column of numbers is left. {' '.join(left_out)} The option columns keeps constant and "
            "row-number columns, and separator says where a text file's columns part."
        )
    remarks = [
        f"{remark} in {listing([grid.names[at] for at in columns if grid.remarks.get(at) == remark])}."
        for remark in sorted({grid.remarks[at] for at in columns if at in grid.remarks})
    ]
    every_column = columns == list(range(len(grid.names)))
    values: Any = RowView(grid.array, rows, None if every_column else columns)
    if not isinstance(grid.array, np.memmap):
        values = np.require(values[:], np.float64, ["C", "W", "O"])
    elif every_column and rows is None and (grid.array.ndim == 2 or grid.array.flags.c_contiguous):
        values = grid.array.reshape(values.shape)
    return Table(
        values,
        [grid.names[column] for column in columns],
        named=grid.labels is not None,
        notes=grid.notes + remarks + left_out + notes,
        rows=rows,
        source_rows=len(grid.array),
        shape=grid.array.shape[1:] if every_column else (len(columns),),
        source_columns=grid.names,
        carried=taken(grid, carried, rows),
        constants=constants,
    )
