"""Pairing rows with their conditions, weights or clusters by the labels of a pandas index."""

from collections.abc import Mapping
from typing import Any

from scorematch.warning import warn


def align_rows(x: Any, companion: Any, name: str) -> Any:
    """The companion in the order of the rows of x, where both have a pandas index of one length.

    - The same labels in another order are matched by label, as pandas does. If they are the numbers 0 to n - 1, there
      is a warning, since a new Series or ``reset_index`` gives those to rows that may never have had them.
    - An index that just counts from 0, beside one with other labels, says nothing. The rows are paired by position.
    - Labels that differ otherwise, or that repeat in another order, are paired by position with a warning.

    Args:
        x: The rows. Of a dict of columns, the first Series has the labels.
        companion: One entry a row: a Series, a DataFrame or a dict of columns. Anything else is returned as it is.
        name: What a warning calls the companion, such as "weights".

    Returns:
        The companion, to be paired with x by position. Its length is not checked.

    Example:
        >>> import pandas as pd
        >>> align_rows(pd.Series({"a": 0.5, "b": 0.7}), pd.Series({"b": 2, "a": 1}), "weights").tolist()
        [1, 2]
    """
    labels = _index(x)
    other = _index(companion)
    if other is not None and isinstance(companion, Mapping):
        # Beside rows without labels, a dict's columns must still agree with each other.
        first = companion if labels is None else x
        return {key: align_rows(first, column, f"{name}[{key!r}]") for key, column in companion.items()}
    if labels is None or other is None or len(labels) != len(other) or len(labels) < 2 or labels.equals(other):
        return companion

    import pandas as pd

    # As plain objects, labels of any two kinds can be compared.
    labels, other = (index.to_flat_index().astype(object) for index in (labels, other))
    numbers = pd.RangeIndex(len(labels))
    are_numbers = labels.isin(numbers).all() and other.isin(numbers).all()
    if labels.is_unique and labels.isin(other).all():
        if are_numbers:
            warn(
                f"The index of {name} has the rows' numbers in another order, so they were matched by label. If the "
                "two are already in the same order, as after reset_index or for a new Series, that is wrong: call "
                ".reset_index(drop=True) on both. To confirm the match by label, call .loc[x.index] on it."
            )
        return companion.iloc[other.get_indexer(labels)]
    if are_numbers or not (labels.equals(numbers) or other.equals(numbers)):
        warn(
            f"The index of {name} is not that of the rows, and its labels differ or repeat, so they were paired by "
            "position. To confirm that, call .reset_index(drop=True) on both. To match by label, give both one index."
        )
    return companion


def align_conditions(x: Any, conditions: Mapping[str, Any]) -> dict[str, Any]:
    """An energy's keyword arguments, each in the order of the rows of x."""
    return {name: align_rows(x, value, name) for name, value in conditions.items()}


def _index(value: Any) -> Any:
    """The pandas index of a Series, a DataFrame or a dict's first Series, or None."""
    if isinstance(value, Mapping):
        return next((column.index for column in value.values() if _has_index(column)), None)
    return value.index if _has_index(value) else None


def _has_index(value: Any) -> bool:
    return hasattr(type(value), "iloc")
