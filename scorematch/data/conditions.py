"""The conditions c of a model of p(x | c), as the tensor that its energy takes."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scorematch.data.condition_columns import (
    Columns,
    Placeholder,
    are_placeholders,
    as_array,
    condition_columns,
    is_number,
    is_one_row,
    match_conditions,
    placeholders,
)
from scorematch.memory import check_memory
from scorematch.tables.names import as_option, listing, require
from scorematch.warning import warn

# Integers that count from 0 or 1 are classes, up to this many. In a table, longer counts are mostly ages or times.
_MAX_CLASSES = 100
_MAX_CLASSES_IN_TABLE = 12
_MIN_ROWS_PER_CLASS = 5
# Each level is a column of the energy's input, so they have the limit of a table's columns.
_MAX_LEVELS = 10_000
# A run holds the indicators of its sample of training rows and of its held-out rows, which are at most so many.
_ROWS_IN_MEMORY = 70_000
# Measured on a whole fit of the Gaussian model, with its reports.
_PEAK_BYTES_PER_INDICATOR = 28
_FEWER_LEVELS = "Merge rare levels, describe the levels by a few numbers, or leave the condition out."
# New rows from the same source rarely pass the ends of the training range by this share of it.
_RANGE_MARGIN = 0.25


@dataclass(frozen=True)
class Condition:
    """A number, which enters as (value - centre) / scale, or a category with one indicator for each of ``levels``."""

    name: str
    levels: list[str] | None = None
    centre: float = 0.0
    scale: float = 1.0
    low: float = -math.inf
    high: float = math.inf

    @property
    def width(self) -> int:
        """The number of encoded columns."""
        if self.levels is None:
            return 1
        return len(self.levels)

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Values of shape (n,) as float64 of shape (n, width)."""
        _require_present(self.name, values)
        if self.levels is not None:
            is_level = self._codes(values)[:, None] == np.arange(self.width)
            return is_level.astype(np.float64)
        try:
            numbers = values.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(f"The condition {self.name!r} is a number: {error}.") from None
        margin = _RANGE_MARGIN * (self.high - self.low)
        is_far = (numbers < self.low - margin) | (numbers > self.high + margin)
        if is_far.any():
            warn(
                f"The condition {self.name!r} is {numbers[is_far][0]:g}, far outside its training range of "
                f"{self.low:g} to {self.high:g}. The model has seen nothing there."
            )
        return ((numbers - self.centre) / self.scale)[:, None]

    def decode(self, encoded: np.ndarray) -> np.ndarray:
        """The inverse of ``encode``."""
        if self.levels is None:
            return encoded[:, 0] * self.scale + self.centre
        return np.array(self.levels, dtype=object)[encoded.argmax(1)]

    def _codes(self, values: np.ndarray) -> np.ndarray:
        """Each value's index in ``levels``."""
        levels = self.levels or []
        codes = {level: code for code, level in enumerate(levels)}
        labels, label_of_row = _labels(values)
        unseen = [label for label in labels if label not in codes]
        if unseen:
            message = (
                f"The condition {self.name!r} has the unseen category {unseen[0]!r}. The model was fitted to "
                f"{listing(levels)}."
            )
            if all(re.fullmatch(r"-?\d+", level) for level in levels):
                message += " If these are amounts, refit with data.categorical=[]."
            raise ValueError(message)
        code_of_label = np.array([codes[label] for label in labels], dtype=np.int64)
        return code_of_label[label_of_row]


@dataclass(frozen=True)
class Conditions:
    """Turns numbers and categories, matched by name, into one row of numbers each.

    Example:
        >>> conditions = Conditions.fit({"dose": [1.0, 3.0], "site": ["b", "a"]})
        >>> conditions.encode({"site": "a", "dose": 3.0}).tolist()
        [[1.0, 1.0, 0.0]]
    """

    columns: list[Condition]
    as_labels: bool = False
    """Whether the one condition is a class label that reaches the energy as it is, of shape (B,)."""
    notes: list[str] = field(default_factory=list, compare=False)
    named: bool = True
    """Whether the names are the user's, and were not made up for conditions that had none."""

    @classmethod
    def fit(
        cls, given: Any, categorical: Iterable[str] | None = None, standardize: bool = True, keep_labels: bool = False
    ) -> "Conditions":
        """Learn the categories and scales.

        Args:
            given: Anything that ``condition_columns`` reads.
            categorical: The numeric conditions that are categories. By default, integers that count from 0 or 1.
            standardize: Whether numbers get mean 0 and variance 1.
            keep_labels: Whether a bare vector of class labels stays one, as an ``nn.Embedding`` needs.

        Returns:
            The encoder, whose ``notes`` say how each doubtful condition was taken.
        """
        source = condition_columns(given)
        named = not are_placeholders(source)
        source = {str(name): values for name, values in source.items()}
        is_bare_vector = list(source) == ["c0"]
        category_names = _category_names(source, categorical, is_bare_vector)
        if categorical is None and isinstance(given, dict):
            # Columns that were read before hold a pandas category as objects, even if its levels are numbers.
            category_names |= {str(name) for name, values in given.items() if _is_object_array(values)}
        columns = []
        notes = []
        for name, values in source.items():
            _require_present(name, values)
            if name in category_names:
                column = _category(name, values)
                notes.append(f"The condition {name} has the categories {listing(column.levels or [])}.")
            else:
                column = _number(name, values, standardize)
                if _could_be_classes(values):
                    notes.append(
                        f"The condition {name} is a number. For classes: data.categorical=[{as_option(name)}]."
                    )
            columns.append(column)
        as_labels = keep_labels and is_bare_vector and categorical is None and _are_indices(source["c0"])
        if as_labels:
            levels = _levels("c0", source["c0"])
            columns = [Condition("c0", levels)]
            notes = [f"The energy gets the class labels {listing(levels)}."]
        _check_size(columns, len(next(iter(source.values()))))
        return cls(columns, bool(as_labels), notes, named)

    @property
    def names(self) -> list[str]:
        """The conditions' names, in the order in which they are encoded."""
        return [column.name for column in self.columns]

    @property
    def categorical(self) -> list[str]:
        """The names of the conditions that are categories."""
        return [column.name for column in self.columns if column.levels is not None]

    @property
    def width(self) -> int:
        """The number of encoded columns."""
        return sum(column.width for column in self.columns)

    def read(self, given: Any) -> Columns:
        """These conditions' values in ``given``, as they are."""
        names = self.names
        if not self.named:
            names = [Placeholder(name) for name in names]
        source = condition_columns(self._as_rows(given), names, self.categorical)
        return dict(zip(self.names, match_conditions(source, names).values(), strict=True))

    def encode(self, given: Any) -> Tensor:
        """float64 rows of shape (n, width), or int64 labels of shape (n,). A single condition gives one row."""
        values = self.read(given)
        blocks = [column.encode(values[column.name]) for column in self.columns]
        if self.as_labels:
            # Encoding has refused unseen labels, and decoding gives them back as text.
            labels = self.columns[0].decode(blocks[0])
            return torch.from_numpy(labels.astype(np.int64))
        return torch.from_numpy(np.concatenate(blocks, 1))

    def decode(self, encoded: Tensor) -> Columns:
        """The conditions in their own units, by name."""
        if self.as_labels:
            return {self.names[0]: encoded.cpu().numpy()}
        blocks = encoded.cpu().double().split([column.width for column in self.columns], 1)
        return {column.name: column.decode(block.numpy()) for column, block in zip(self.columns, blocks, strict=True)}

    def state(self) -> dict[str, Any]:
        """Plain values, for ``from_state``. Stored models pin these keys and the fields of ``Condition``."""
        columns = [asdict(column) for column in self.columns]
        return {"columns": columns, "as_labels": self.as_labels, "named": self.named}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Conditions":
        """The inverse of ``state``."""
        columns = [Condition(**column) for column in state["columns"]]
        # Older files do not say whose the names are. Those that an array or a file without a header gets count as none.
        names = [column.name for column in columns]
        look_made_up = names == placeholders(len(names)) or all(re.fullmatch(r"x\d+", name) for name in names)
        return cls(columns, state["as_labels"], named=state.get("named", not look_made_up))

    def _as_rows(self, given: Any) -> Any:
        """A single row of conditions in a form that cannot be taken for a column or a file."""
        if isinstance(given, str) and self._is_value(given):
            return [given]
        if is_one_row(given, self.names):
            return given.to_dict()
        if len(self.columns) > 1 and isinstance(given, list | tuple | np.ndarray | Tensor):
            array = as_array(given)
            if array.ndim == 1:
                return array[None]
            return array
        return given

    def _is_value(self, text: str) -> bool:
        """Whether a string is the value of a lone condition, and not the path of a file."""
        if len(self.columns) == 1 and text in (self.columns[0].levels or ()):
            return True
        return not Path(text).suffix and not Path(text).is_file()


def _category_names(source: Columns, categorical: Iterable[str] | None, is_bare_vector: bool) -> set[str]:
    """The conditions that are text, and those numeric ones that the user names or else that look like classes."""
    names = list(source)
    text = {name for name in names if source[name].dtype == object}
    if categorical is not None:
        chosen = require([str(name) for name in categorical], names)
        return text | {names[index] for index in chosen}
    max_classes = _MAX_CLASSES if is_bare_vector else _MAX_CLASSES_IN_TABLE
    return text | {name for name in names if _are_classes(source[name], max_classes)}


def _number(name: str, values: np.ndarray, standardize: bool) -> Condition:
    low = float(values.min())
    high = float(values.max())
    if not standardize:
        return Condition(name, low=low, high=high)
    return Condition(name, centre=float(values.mean()), scale=float(values.std()) or 1.0, low=low, high=high)


def _is_object_array(values: Any) -> bool:
    return isinstance(values, np.ndarray) and values.dtype == object


def _could_be_classes(values: np.ndarray) -> bool:
    are_whole = (values == values.round()).all()
    return bool(are_whole) and len(np.unique(values)) <= _MAX_CLASSES_IN_TABLE


def _are_indices(values: np.ndarray) -> bool:
    return values.dtype.kind == "i" and values.min() >= 0


def _require_present(name: str, values: np.ndarray) -> None:
    if values.dtype == object:
        # Only NaN differs from itself.
        absent = np.array([value is None or value != value for value in values])
    else:
        absent = ~np.isfinite(values)
    if absent.any():
        raise ValueError(
            f"The condition {name!r} is missing or infinite in {absent.sum()} of {len(values)} rows, first in row "
            f"{absent.argmax()}. Drop or fill those rows."
        )


def _labels(values: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The distinct values as text, where 3 and 3.0 are both "3", and each value's place among them."""
    if values.dtype == object:
        values = np.array([_label(value) for value in values])
    distinct, places = np.unique(values, return_inverse=True)
    return [_label(value) for value in distinct.tolist()], places


def _label(value: Any) -> str:
    if is_number(value) and float(value).is_integer():
        return str(int(value))
    return str(value)


def _are_classes(values: np.ndarray, max_classes: int) -> bool:
    """Whether the values are integers that count from 0 or 1, with several rows for each."""
    if values.dtype.kind != "i" or values.min() not in (0, 1):
        return False
    count = len(np.unique(values))
    has_no_gaps = count == values.max() - values.min() + 1
    return has_no_gaps and count <= min(max_classes, len(values) / _MIN_ROWS_PER_CLASS)


def _levels(name: str, values: np.ndarray) -> list[str]:
    levels, _ = _labels(values)
    if len(levels) > _MAX_LEVELS:
        raise ValueError(
            f"The condition {name!r} has {len(levels):,} categories, and the limit is {_MAX_LEVELS:,}. {_FEWER_LEVELS}"
        )
    return levels


def _category(name: str, values: np.ndarray) -> Condition:
    levels = _levels(name, values)
    if len(levels) > max(_MAX_CLASSES_IN_TABLE, len(values) / 2):
        raise ValueError(
            f"The condition {name!r} has {len(levels)} categories in {len(values)} rows, such as {levels[0]!r}, which "
            "is too few rows for each. Leave it out, or turn it into a number."
        )
    return Condition(name, levels)


def _check_size(columns: list[Condition], rows: int) -> None:
    widest = max(columns, key=lambda column: column.width)
    if widest.levels is None:
        return
    indicators = min(rows, _ROWS_IN_MEMORY) * sum(column.width for column in columns)
    job = f"The condition {widest.name!r}, with {widest.width:,} categories in {rows:,} rows,"
    check_memory(_PEAK_BYTES_PER_INDICATOR * indicators, job, _FEWER_LEVELS)
