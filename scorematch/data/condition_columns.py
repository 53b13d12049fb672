"""Conditions in any form that a user has them, as named one-dimensional arrays."""

import math
import os
import sys
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from scorematch.tables.labels import align_rows
from scorematch.tables.names import listing, locate, tidy

Columns = dict[str, np.ndarray]
"""Each condition's values by its name: float64, int64, or objects for categories."""

# NumPy's kinds of dtype for durations, dates and complex numbers.
_UNUSABLE_KINDS = "mMc"


class Placeholder(str):
    """A name that the library made up for a condition that had none. A user's own name may be spelled the same."""


def condition_columns(given: Any, names: Iterable[str] = (), text: Iterable[str] = ()) -> Columns:
    """Every row of each condition. Nameless conditions are called c0, c1, and so on.

    Args:
        given: An array, tensor, list, Series, DataFrame, dict or path.
        names: The only columns needed from a table that has them all.
        text: The columns that a file must give as text.

    Returns:
        Columns of one length. A condition that was given as one value is repeated.
    """
    names = list(names)
    source = _raw_columns(given, names, list(text))
    if names and not are_placeholders(source):
        found = locate(names, list(source))
        if None not in found:
            source = {name: values for index, (name, values) in enumerate(source.items()) if index in found}
    columns = {name: _column(name, values) for name, values in source.items()}
    lengths = {len(values) for values in columns.values()}
    if not lengths or 0 in lengths:
        raise ValueError("given is empty. Give one condition for each row.")
    if len(lengths - {1}) > 1:
        sizes = listing([f"{name} has {len(values)}" for name, values in columns.items()])
        raise ValueError(f"The conditions differ in length: {sizes}.")
    return {name: values.repeat(max(lengths) // len(values)) for name, values in columns.items()}


def match_conditions(source: Columns, names: list[str], argument: str = "given") -> Columns:
    """The columns under the model's ``names``: matched by name where both sides have names, and else by position."""
    columns = list(source.values())
    is_same_kind = are_placeholders(names) and set(source) == set(names)
    if is_same_kind or not are_placeholders(source):
        found = locate(names, list(source))
        absent = [name for name, index in zip(names, found, strict=True) if index is None]
        if not absent:
            columns = [columns[index] for index in found if index is not None]
        # Whoever uses one of the made-up names means them as names.
        elif not are_placeholders(names) or len(absent) < len(names):
            raise ValueError(f"{argument} lacks the conditions {listing(absent)}. It has {listing(list(source))}.")
    if len(columns) != len(names):
        raise ValueError(f"The model has the conditions {listing(names)}, but {argument} has {len(columns)} columns.")
    return dict(zip(names, columns, strict=True))


def as_array(values: Any) -> np.ndarray:
    """The values as an array, in which masked cells are None and text is of dtype object."""
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        if values.is_floating_point():
            values = values.double()
        return values.numpy()
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))
    array = np.asarray(values)
    # Beside text, NumPy would turn numbers into text too.
    if array.dtype.kind == "U":
        return np.asarray(values, dtype=object)
    return array


def is_number(value: Any) -> bool:
    """Whether this is a real number. True and False are categories."""
    return isinstance(value, Real) and not isinstance(value, bool)


def are_placeholders(names: Iterable[str]) -> bool:
    """Whether the library made these names up, for columns that had none."""
    return all(isinstance(name, Placeholder) for name in names)


def placeholders(count: int) -> list[str]:
    """The names of so many conditions that have none."""
    return [Placeholder(f"c{position}") for position in range(count)]


def is_one_row(given: Any, names: list[str]) -> bool:
    """Whether this is a Series whose index has the conditions' names, as a row of a table has."""
    if not (hasattr(given, "iloc") and given.ndim == 1):
        return False
    return has_all(names, [str(label) for label in given.index[:1000]])


def has_all(wanted: list[str], names: list[str]) -> bool:
    """Whether each wanted name matches one of ``names``, as loosely as ``locate`` matches."""
    return None not in locate(wanted, names)


def _raw_columns(given: Any, names: list[str], text: list[str]) -> Mapping[str, Any]:
    """The columns as they come, by name. Tables are known by their methods, so pandas stays unloaded."""
    if isinstance(given, str | os.PathLike):
        return _file_columns(given, names, text)
    if hasattr(given, "to_pandas"):
        return _raw_columns(given.to_pandas(), names, text)
    if hasattr(given, "to_frame"):
        if given.name in (None, ""):
            return {placeholders(1)[0]: given}
        given = {given.name: given}
    if isinstance(given, Mapping) or hasattr(given, "columns"):
        labelled = list(align_rows(None, given, "given").items())
        keys = _column_names([label for label, _ in labelled], names)
        return {key: values for key, (_, values) in zip(keys, labelled, strict=True)}
    array = np.atleast_1d(as_array(given))
    flat = array.reshape(len(array), math.prod(array.shape[1:]))
    return dict(zip(placeholders(flat.shape[1]), flat.T, strict=True))


def _file_columns(path: Any, names: list[str], text: list[str]) -> Mapping[str, Any]:
    """The wanted columns of a file that has them all, and otherwise every column."""
    from scorematch.tables.read_options import ReadOptions
    from scorematch.tables.table import carried_cells, reading, taken

    options = ReadOptions(keep_text=True)
    with reading(path, options) as grid:
        # The names x0, x1, ... of a file without a header stand only for the columns of another such file.
        if names and has_all(names, grid.names) and (grid.labels or are_placeholders(names)):
            columns = taken(grid, carried_cells(grid, names, text, options), None)
            return dict(zip(names, columns.values(), strict=True))
        columns = taken(grid, carried_cells(grid, grid.names, (), options), None)
    if grid.labels:
        return _raw_columns(columns, names, text)
    return {Placeholder(name): values for name, values in columns.items()}


def _column_names(labels: list[Any], wanted: list[str]) -> list[str]:
    """Labels as names. The labels 0, 1, ... that pandas makes up are none, unless the model's were such numbers."""
    names = [_column_name(label, wanted) for label in labels]
    if len(set(names)) < len(names):
        raise ValueError(f"The conditions need distinct names, but have {listing(names)}.")
    are_wanted = not are_placeholders(wanted) and not set(names).isdisjoint(wanted)
    if labels == list(range(len(labels))) and not are_wanted:
        return placeholders(len(labels))
    return names


def _column_name(label: Any, wanted: list[str]) -> str:
    """The label 3 is called c3. It is also the label "3", as a CSV file gives it back."""
    if isinstance(label, Placeholder):
        return label
    name = tidy(label)
    is_numbered = isinstance(label, int | np.integer) or (name.isdecimal() and f"c{name}" in wanted)
    if is_numbered and name not in wanted:
        return f"c{label}"
    return name


def _column(name: str, values: Any) -> np.ndarray:
    """One condition in one of the three dtypes of ``Columns``."""
    # Only a categorical pandas Series has .cat. Its values are categories even if they are numbers.
    is_category = hasattr(values, "cat")
    is_usable_series = hasattr(values, "notna") and values.dtype.kind not in _UNUSABLE_KINDS
    if is_usable_series and (is_category or values.isna().any()):
        values = values.astype(object).where(values.notna(), None)
    array = np.atleast_1d(as_array(values))
    if array.ndim != 1 or array.dtype.kind in _UNUSABLE_KINDS + "V":
        raise ValueError(
            f"The condition {name!r} must be one real number or one category a row, not {array.dtype} of shape "
            f"{array.shape}. Turn dates into numbers, and give each column its own name."
        )
    if array.dtype == object and (pandas := sys.modules.get("pandas")):
        # pandas' own NA, which a list may hold too, cannot even be compared.
        array = np.where(pandas.isna(array), np.array(None), array)
    if array.dtype == object and not is_category and all(is_number(value) or value is None for value in array):
        if all(isinstance(value, int | np.integer) for value in array):
            return array.astype(np.int64)
        return array.astype(np.float64)
    if array.dtype.kind == "f":
        return array.astype(np.float64)
    if array.dtype.kind in "iu":
        return array.astype(np.int64)
    if array.dtype.kind == "S":
        array = array.astype(str)
    return array.astype(object)
