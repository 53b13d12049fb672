"""The rows of an estimate, lined up with their conditions, weights and clusters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scorematch.batch import Batch
from scorematch.estimation.sampling import Sampling
from scorematch.inputs import KeptRows, as_tensor
from scorematch.rules.domains import Domain, OutsideDomain
from scorematch.tables.labels import align_conditions
from scorematch.validators import check_weights
from scorematch.warning import warn

# Much nearer to 0, the curvature of log x overflows in float64. The loss has long reached its limit there.
_NEAREST_TO_ZERO = 1e-75


def check_inside(domain: Domain | None, rows: KeptRows) -> None:
    """Refuse a row outside the domain, by its position in the source."""
    if domain is None:
        return
    try:
        domain.check(rows.values)
    except OutsideDomain as error:
        reason = error.reason + _conversion_advice(domain, rows.values.flatten(1))
        raise OutsideDomain(rows.source_position(error.row), reason) from None


def prepared_for(domain: Domain, x: Tensor) -> Tensor:
    """``domain.prepare(x)``, with values that all but touch a bound at 0 moved to where derivatives are finite."""
    rows = domain.prepare(x).flatten(1)
    low, high = domain.bounding_box(rows)
    rows = torch.where(low == 0, rows.clamp_min(_NEAREST_TO_ZERO), rows)
    return torch.where(high == 0, rows.clamp_max(-_NEAREST_TO_ZERO), rows).view_as(x)


def _conversion_advice(domain: Domain, x: Tensor) -> str:
    """A sentence that names the conversion which would bring the rows into the domain, if there is one."""
    is_surface = domain.normal(x) is not None
    if domain.is_periodic:
        subject, convert = "degrees", "degrees"
    elif domain.has_unit_vectors:
        subject, convert = "vectors of any length", "unit_length"
    elif is_surface and domain.contains(x / x.abs().sum(1, keepdim=True)).any():
        subject, convert = "percentages or counts", "proportions"
    else:
        return ""
    return f' For {subject}, add data.convert={convert} to the command, or convert="{convert}" in Python.'


def line_up(x: Any, rows: KeptRows, companions: Mapping[str, Any]) -> tuple[KeptRows, dict[str, Any]]:
    """The rows that were read from x and their companions by name, such as weights and conditions, in one order.

    A companion may have an entry for each row of the source or for each kept row. A row whose entry is masked, or
    missing in a pandas object, is left out with a warning.
    """
    companions = align_conditions(x, companions)
    if rows.positions is not None:
        companions = _select(companions, rows.source_rows, rows.positions)
    count = len(rows.values)
    gaps = {name: _gaps(value, count) for name, value in companions.items()}
    lacking = [name for name in gaps if gaps[name].any()]
    if not lacking:
        return rows, companions
    kept = np.flatnonzero(~np.any(list(gaps.values()), 0))
    if not len(kept):
        raise ValueError(f"Every row has a masked or missing value in {', '.join(lacking)}.")
    warn(f"Left out {count - len(kept):,} of {count:,} rows for masked or missing values in {', '.join(lacking)}.")
    positions = kept if rows.positions is None else rows.positions[kept]
    return rows._replace(values=rows.values[kept], positions=positions), _select(companions, count, kept)


def _select(companions: Mapping[str, Any], count: int, positions: np.ndarray) -> dict[str, Any]:
    """These entries of each companion that has ``count`` of them."""
    return dict(Batch(torch.empty(count), companions)[positions].conditions)


def _gaps(value: Any, count: int) -> Any:
    """Booleans (count,) for the rows with an entry that NumPy or pandas marks as missing."""
    if isinstance(value, Mapping):
        return np.any([np.zeros(count, bool), *(_gaps(entry, count) for entry in value.values())], 0)
    has_entry_a_row = tuple(getattr(value, "shape", ()))[:1] == (count,)
    if has_entry_a_row and np.ma.isMaskedArray(value):
        return np.ma.getmaskarray(value).reshape(count, -1).any(1)
    # A MultiIndex, which has levels, cannot say what is missing.
    if has_entry_a_row and hasattr(value, "isna") and not hasattr(value, "levels"):
        return np.asarray(value.isna()).reshape(count, -1).any(1)
    return np.zeros(count, bool)


def with_conditions(rows: KeptRows, conditions: Mapping[str, Any]) -> Batch:
    """The rows with their conditions, which are lined up already. Arrays of numbers become tensors."""
    return Batch(rows.values, {name: _condition(name, value) for name, value in conditions.items()})


def _condition(name: str, value: Any) -> Any:
    if not isinstance(value, Tensor):
        if not hasattr(value, "__array__"):
            return value
        # A frame with pandas's nullable numbers gives NumPy an array of objects.
        is_numeric_frame = hasattr(value, "columns") and all(
            getattr(dtype, "kind", "O") in "biuf" for dtype in value.dtypes
        )
        if np.asarray(value).dtype.kind in "biuf" and not np.ma.is_masked(value):
            value = torch.tensor(np.array(value))
        elif is_numeric_frame or np.ma.is_masked(value):
            value = as_tensor(value, name)
        else:
            return value
    if not value.isfinite().all():
        raise ValueError(f"{name} has missing or infinite values. Drop or fill those rows.")
    return value


def weigh(rows: KeptRows, weights: Any, counts: Any, clusters: Any) -> tuple[Tensor, Sampling]:
    """The positions of the rows that carry weight, and how those were sampled. The arguments are lined up already."""
    weights = _row_weights("weights", weights, rows)
    counts = _row_weights("counts", counts, rows)
    if (counts != counts.round()).any():
        raise ValueError("counts must be whole numbers. Give other weights as weights.")
    total = weights @ counts
    if total == 0:
        raise ValueError("The weights leave no row: at least one must be positive.")
    kept = (weights * counts).nonzero()[:, 0]
    if clusters is not None:
        labels, clusters = _cluster_numbers(clusters, rows)[kept].unique(return_inverse=True)
        if len(labels) < 2:
            raise ValueError("All the rows are in one cluster, and standard errors come from how clusters differ.")
    return kept, Sampling(weights[kept] / total, counts[kept], clusters)


def _row_weights(name: str, weights: Any, rows: KeptRows) -> Tensor:
    """One float64 weight for each kept row."""
    if weights is None:
        return torch.ones(len(rows.values), dtype=torch.float64)
    if isinstance(weights, Tensor):
        # NumPy has no bfloat16.
        weights = weights.detach().cpu().to(torch.promote_types(weights.dtype, torch.float64))
    array = np.asarray(weights)
    if rows.positions is None or array.shape[:1] != rows.positions.shape:
        return torch.tensor(check_weights(name, array, rows.source_rows))
    # A row that was left out gets a 0, so that messages count rows as the source does.
    filled = np.zeros((rows.source_rows, *array.shape[1:]), dtype=object)
    filled[rows.positions] = array
    return torch.tensor(check_weights(name, filled, rows.source_rows)[rows.positions])


def _cluster_numbers(clusters: Any, rows: KeptRows) -> Tensor:
    """A number for each kept row, which is the same where the labels are."""
    import pandas as pd

    if isinstance(clusters, str):
        raise TypeError(f"clusters takes a label for each row, not a column's name. Pass frame[{clusters!r}].")
    if isinstance(clusters, Tensor):
        clusters = clusters.tolist()
    # As objects, large whole numbers stay distinct, and so do 1 and "1".
    labels = np.asarray(clusters, dtype=object)
    if labels.shape not in ((len(rows.values),), (len(rows.values), 1)):
        raise ValueError(
            f"clusters has shape {labels.shape}, but the data have {rows.source_rows} rows. Give one label a row."
        )
    numbers, _ = pd.factorize(labels.ravel())
    if numbers.min() < 0:
        row = rows.source_position(int(numbers.argmin()))
        raise ValueError(f"clusters has no label for row {row} (counting from 0). Drop that row, or label it.")
    return torch.tensor(numbers)
