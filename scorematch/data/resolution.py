"""Telling when float32 would round away the differences between rows."""

import torch
from torch import Tensor

from scorematch.batch import Batch
from scorematch.data.preprocessing import Preprocessing
from scorematch.rules.spread import robust_scale

# Rounding by this share of a column's spread changes log densities by about as many nats.
_MAX_ROUNDING = 1e-3
_EPSILON = torch.finfo(torch.float32).eps


def needs_float64(rows: Batch, preprocessing: Preprocessing, shape: tuple[int, ...]) -> bool:
    """Whether these flat training rows or their conditions are too finely spread for a float32 energy.

    Standardised columns never are. But rows on a domain stay in their own units, such as timestamps or map coordinates.
    """
    if preprocessing.slopes is not None:
        # The conditions are rounded before their trend is subtracted.
        return bool((_EPSILON * (preprocessing.slopes @ preprocessing.matrix.T).abs() > _MAX_ROUNDING).any())
    if len(shape) != 1 or preprocessing.method != "none":
        return False
    if rows.given is not None and rows.given.is_floating_point() and _is_far_from_zero(rows.given):
        return True
    return _is_far_from_zero(preprocessing.warp(rows.x))


def _is_far_from_zero(columns: Tensor) -> bool:
    rounding = _EPSILON * columns.abs().median(0).values
    return bool((rounding > _MAX_ROUNDING * robust_scale(columns)).any())
