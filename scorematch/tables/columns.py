"""Which columns and rows of a grid can be modelled. Every scan goes in chunks."""

import re

import numpy as np

from scorematch.tables.grid import Grid
from scorematch.tables.names import as_option, is_id, listing, plural

_INDEX_LABEL = re.compile(r"|unnamed: \d+|index|level_0|#|no\.|nr\.?|row[ _.]?(names?|number|id|no)?", re.I)
_DATE_LABEL = re.compile(r"(?:^|[^a-z])(?:date|datetime|datum|fecha|timestamp)(?:$|[^a-z])", re.I)
# Dates as a spreadsheet's day numbers, as 20240131, and as Unix seconds and milliseconds.
_DATE_RANGES = ((20_000, 80_000), (19_000_101, 21_001_231), (5e8, 4e9), (5e11, 4e12))
_KINDS = ("text", "date", "empty", "nearly empty", "constant", "row-number")
# Runs of nines, the ends of 16- and 32-bit integers, and the huge fill values of netCDF and its like.
_CODE = re.compile(r"-?(99+\.?9*|9\.99+|[78]{4,}|[\d.]+e\+[23]\d+)|-9|-3276[78]|32767|65535|-?2.147484e\+09")


def _scan(
    grid: Grid, columns: list[int], complete: np.ndarray | None = None, keep_gaps: bool = False
) -> tuple[np.ndarray, ...]:
    """Each column's number of gaps, its lowest value and its highest.

    ``complete`` is a mask of rows. Rows with a gap are cleared in it, in place, and the ranges are those of the rest.
    With ``keep_gaps``, only rows with nothing but gaps are cleared.
    """
    gaps = np.zeros(len(columns), int)
    low = np.full(len(columns), np.nan)
    high = np.full(len(columns), np.nan)
    for start, chunk in grid.chunks(columns):
        absent = np.isnan(chunk)
        if absent.any():
            gaps += absent.sum(0)
        if complete is not None:
            keep = complete[start : start + len(chunk)]
            keep &= ~(absent.all(1) if keep_gaps else absent.any(1))
            chunk[~keep] = np.nan
        low = np.fmin(low, np.fmin.reduce(chunk))
        high = np.fmax(high, np.fmax.reduce(chunk))
    return gaps, low, high


def unusable_columns(grid: Grid, columns: list[int]) -> dict[int, str]:
    """The columns that carry no measurement, each with its kind."""
    kinds = {column: grid.kinds[column] for column in columns if column in grid.kinds}
    numeric = [column for column in columns if column not in kinds and column not in grid.faults]
    for column, gaps, low, high in zip(numeric, *_scan(grid, numeric), strict=True):
        label = grid.labels[column] if grid.labels else None
        count = len(grid.array) - gaps
        # A short run of consecutive values may be chance, unless it starts where counting does.
        may_count = high == low + count - 1 and count >= (3 if low in (0, 1) else 10)
        # Filtered or shuffled rows keep their old numbers, under a blank or telling label.
        is_labelled = bool(label and (_INDEX_LABEL.fullmatch(label) or is_id(label))) and count >= 3
        if not count:
            kinds[column] = "empty"
        elif _DATE_LABEL.search(label or "") and any(first <= low and high <= last for first, last in _DATE_RANGES):
            kinds[column] = "date"
        elif low == high and len(grid.array) > 1:
            kinds[column] = "constant"
        elif may_count or is_labelled or column < grid.index:
            values = grid.present(column)
            if not is_whole(values):
                continue
            counts_up = may_count and (np.diff(values) == 1).all()
            if counts_up or column < grid.index or (is_labelled and len(np.unique(values)) == count):
                kinds[column] = "row-number"
    return kinds


def is_whole(values: np.ndarray) -> bool:
    return bool(len(values) and np.isfinite(values).all() and (values == values.round()).all())


def describe_columns(grid: Grid, kinds: dict[int, str]) -> list[str]:
    groups = {kind: [grid.names[at] for at in sorted(kinds) if kinds[at] == kind] for kind in _KINDS}
    return [
        f"Left out {plural(len(names), f'{kind} column')}: {listing(names)}." for kind, names in groups.items() if names
    ]


def complete_rows(
    grid: Grid, columns: list[int], lacking: dict[int, np.ndarray], keep_gaps: bool
) -> tuple[np.ndarray | None, list[int], list[str]]:
    """The rows that have a value in all these columns, and that no mask in ``lacking`` marks.

    With ``keep_gaps``, a value in one of the columns is enough.

    Returns:
        Their positions, or None if that is every row; the columns that are constant on them; and notes.
    """
    total = len(grid.array)
    keep = ~np.any([np.zeros(total, bool), *lacking.values()], 0)
    gaps, low, high = _scan(grid, columns, keep, keep_gaps)
    for at in np.flatnonzero(np.isinf(low) | np.isinf(high)):
        grid.require_finite(columns[at])
    count = int(keep.sum())
    notes = []
    if grid.array.ndim == 2:
        notes = [note for ends in zip(columns, low, high, strict=True) for note in _suspect_codes(grid, *ends)]
    constant = [column for column, same in zip(columns, low == high, strict=True) if same and count > 1]
    if count == total:
        return None, constant, notes
    if keep_gaps and count:
        note = f"Left out {total - count:,} of {total:,} rows, which lack a condition, a weight or all their values."
        return np.flatnonzero(keep), constant, [note, *notes]
    absent = dict(zip(columns, gaps, strict=True)) | {column: mask.sum() for column, mask in lacking.items()}
    worst = sorted(filter(absent.get, absent), key=lambda column: -absent[column])
    where = listing([f"{grid.names[column]} ({absent[column]:,})" for column in worst])
    advice = f" To do without a column, use the option exclude=[{as_option(grid.names[worst[0]])}]."
    if gaps.any() and not keep_gaps:
        advice += " To train on such rows too, set data.incomplete=impute."
    if not count:
        raise ValueError(f"Every row has a missing value, in {where}.{advice}")
    note = f"Left out {total - count:,} of {total:,} rows for missing values in {where}."
    if 2 * count < total:
        note += advice
    return np.flatnonzero(keep), constant, [note, *notes]


def _suspect_codes(grid: Grid, column: int, low: float, high: float) -> list[str]:
    """A note where a value such as -9999 is further from the others than they spread, or is the only negative."""
    if not any(_CODE.fullmatch(f"{end:.7g}") for end in (low, high)):
        return []
    values = np.unique(grid.present(column))
    codes = [value for value in {*values[:3], *values[-3:]} if _CODE.fullmatch(f"{value:.7g}")]
    rest = np.setdiff1d(values, codes)
    if len(rest) < 2:
        return []
    spread = np.ptp(rest)
    codes = [
        code
        for code in codes
        if code > rest[-1] + spread or code < min(0, rest[0] - spread) or code < -9 < 0 <= rest[0]
    ]
    if not codes:
        return []
    spelled = [str(grid.array.dtype.type(code)).removesuffix(".0") for code in sorted(codes)]
    return [
        f"In {grid.names[column]}, {' or '.join(spelled)} looks like a code for a missing value, but was read as a "
        f"number. To leave such rows out, use the option missing=[{','.join(spelled)}]."
    ]
