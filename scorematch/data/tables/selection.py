"""Which columns and rows of a grid can be modelled. Every scan goes in chunks."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from scorematch.data.tables.grid import Grid
from scorematch.data.tables.names import as_option, listing, plural

_INDEX_LABEL = re.compile(r"|unnamed: \d+|index|level_0|id|#|no\.|nr\.?|row[ _.]?(names?|number|id|no)?", re.I)
_DATE_LABEL = re.compile(r"(?:^|[^a-z])(?:date|datetime|datum|fecha|timestamp)(?:$|[^a-z])", re.I)
# Dates as a spreadsheet's day numbers, as 20240131, and as Unix seconds and milliseconds.
_DATE_RANGES = ((20_000, 80_000), (19_000_101, 21_001_231), (5e8, 4e9), (5e11, 4e12))
_KINDS = ("text", "date", "empty", "nearly empty", "constant", "row-number")
_MIN_ROW_NUMBERS = 3


@dataclass
class Survey:
    """Facts about each of some columns, over the cells that are not missing."""

    present: np.ndarray
    low: np.ndarray
    high: np.ndarray
    whole: np.ndarray
    counts_up: np.ndarray
    rises: np.ndarray


def _chunks(grid: Grid, columns: list[int], missing: list[float]) -> Iterator[tuple[int, np.ndarray]]:
    if grid.array.dtype.kind == "f":
        # A float32 file holds -999.9 as the nearest float32.
        with np.errstate(over="ignore"):
            missing = np.array(missing).astype(grid.array.dtype).tolist()
    for start, chunk in grid.chunks(columns):
        if missing:
            chunk[np.isin(chunk, missing)] = np.nan
        yield start, chunk


def _survey(grid: Grid, columns: list[int], missing: list[float]) -> Survey:
    width = len(columns)
    low, high, last = np.full((3, width), np.nan)
    found = Survey(np.zeros(width, int), low, high, *np.ones((3, width), bool))
    for _, chunk in _chunks(grid, columns, missing):
        present = ~np.isnan(chunk)
        found.present += present.sum(0)
        found.low = np.fmin(found.low, np.fmin.reduce(chunk))
        found.high = np.fmax(found.high, np.fmax.reduce(chunk))
        for at in np.flatnonzero(found.whole):
            values = chunk[present[:, at], at]
            found.whole[at] = np.isfinite(values).all() and (values == values.round()).all()
            if found.whole[at] and len(values):
                steps = np.diff(values, prepend=values[0] - 1 if np.isnan(last[at]) else last[at])
                found.counts_up[at] &= (steps == 1).all()
                found.rises[at] &= (steps > 0).all()
                last[at] = values[-1]
    return found


def unusable_columns(grid: Grid, columns: list[int], missing: list[float]) -> dict[int, str]:
    """The columns that carry no measurement, each with its kind."""
    kinds = {column: grid.kinds[column] for column in columns if column in grid.kinds}
    numeric = [column for column in columns if column not in kinds and column not in grid.faults]
    survey = _survey(grid, numeric, missing)
    for at, column in enumerate(numeric):
        label = grid.labels[column] if grid.labels else None
        if not survey.present[at]:
            kinds[column] = "empty"
        elif _DATE_LABEL.search(label or "") and any(
            first <= survey.low[at] and survey.high[at] <= last for first, last in _DATE_RANGES
        ):
            kinds[column] = "date"
        elif survey.low[at] == survey.high[at] and len(grid.array) > 1:
            kinds[column] = "constant"
        elif survey.whole[at] and survey.present[at] >= _MIN_ROW_NUMBERS:
            # A short run of consecutive values may be chance, unless it starts where counting does.
            is_counter = survey.counts_up[at] and (survey.low[at] in (0, 1) or survey.present[at] >= 10)
            # Filtered or shuffled rows keep their old numbers, under a blank or telling label.
            is_index = label is not None and bool(_INDEX_LABEL.fullmatch(label)) and (label or column == 0)
            if is_counter or (is_index and (survey.rises[at] or _all_differ(grid, column))):
                kinds[column] = "row-number"
    return kinds


def _all_differ(grid: Grid, column: int) -> bool:
    values = np.concatenate([chunk[:, 0] for _, chunk in grid.chunks([column])])
    return len(np.unique(values, equal_nan=False)) == len(values)


def describe_columns(grid: Grid, kinds: dict[int, str]) -> list[str]:
    groups = {kind: [grid.names[at] for at in sorted(kinds) if kinds[at] == kind] for kind in _KINDS}
    return [
        f"Left out {plural(len(names), f'{kind} column')}: {listing(names)}." for kind, names in groups.items() if names
    ]


@dataclass
class CompleteRows:
    rows: np.ndarray | None
    """Positions of the rows with no missing value, or None if that is all of them."""
    constant: list[int]
    """The columns that are constant on those rows."""
    notes: list[str]


def complete_rows(grid: Grid, columns: list[int], missing: list[float], lacking: dict[int, np.ndarray]) -> CompleteRows:
    """Find the rows that have a value in all these columns, and that no mask in ``lacking`` marks.

    An infinite value is an error.
    """
    total = len(grid.array)
    keep, gaps = np.ones(total, bool), np.zeros(len(columns), int)
    for mask in lacking.values():
        keep &= ~mask
    low, high = np.full(len(columns), np.inf), np.full(len(columns), -np.inf)
    for start, chunk in _chunks(grid, columns, missing):
        if np.isinf(chunk).any():
            row, at = np.argwhere(np.isinf(chunk))[0]
            raise ValueError(
                f"Column {grid.names[columns[at]]!r} has an infinite value in {grid.place(start + row)}. "
                "Correct it, or leave such rows out with the option missing=[inf,-inf]."
            )
        absent = np.isnan(chunk)
        gaps += absent.sum(0)
        complete = keep[start : start + len(chunk)]
        complete &= ~absent.any(1)
        kept = chunk if complete.all() else chunk[complete]
        low = np.minimum(low, kept.min(0, initial=np.inf))
        high = np.maximum(high, kept.max(0, initial=-np.inf))
    count = int(keep.sum())
    constant = [column for column, same in zip(columns, low == high, strict=True) if same and count > 1]
    if count == total:
        return CompleteRows(None, constant, [])
    columns, gaps = [*columns, *lacking], np.array([*gaps, *(mask.sum() for mask in lacking.values())])
    worst = [at for at in np.argsort(-gaps, kind="stable") if gaps[at]]
    where = listing([f"{grid.names[columns[at]]} ({gaps[at]:,})" for at in worst])
    advice = f" To do without a column, use the option exclude=[{as_option(grid.names[columns[worst[0]]])}]."
    if not count:
        raise ValueError(f"Every row has a missing value, in {where}.{advice}")
    note = f"Left out {total - count:,} of {total:,} rows for missing values in {where}."
    return CompleteRows(np.flatnonzero(keep), constant, [note + (advice if 2 * count < total else "")])
