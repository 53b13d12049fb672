"""Columns that take only a few values. A density spreads each value over its cell, and rounding undoes that."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from scorematch.data.relations import Relations

MAX_VALUES = 50
# Each repair moves one cell by one value, and a row seldom needs more than one.
_MAX_REPAIRS = 100
# A column that follows from the others takes up this much more of a correction than they do.
_DEPENDENT_WEIGHT = 1e3


def whole_values(rows: Tensor, columns: Sequence[str]) -> dict[str, list[float]]:
    """The values of each column that holds only a few whole numbers, in ascending order."""
    found = {}
    for name, column in zip(columns, rows.T, strict=True):
        values = column.unique()
        if len(values) <= MAX_VALUES and torch.equal(values, values.round()):
            found[name] = values.tolist()
    return found


def round_cells(cells: Tensor, is_free: Tensor, values: Mapping[int, Tensor], relations: Relations) -> Tensor:
    """Give the free cells values that their columns can take, and keep the relations between the columns.

    Args:
        cells: The model's columns and then those that follow from them, of shape (n, d + k).
        is_free: Which cells may change, in the same shape.
        values: For the position of each column that takes only certain values, those values in ascending order.
        relations: The relations that the result must keep.
    """
    rounded = cells.clone()
    is_stepped = torch.zeros_like(is_free)
    for column, allowed in values.items():
        midpoints = (allowed[1:] + allowed[:-1]) / 2
        nearest = allowed[torch.bucketize(cells[:, column].contiguous(), midpoints)]
        rounded[:, column] = torch.where(is_free[:, column], nearest, cells[:, column])
        is_stepped[:, column] = is_free[:, column]
    is_continuous = is_free & ~is_stepped
    # A row that misses a relation by too little to break it would still blur it.
    rounded = _corrected(rounded, is_continuous, relations)

    # Rounding each cell alone can give two indicators of one set, or parts that miss their total.
    rows = torch.arange(len(cells), device=cells.device)
    for _ in range(_MAX_REPAIRS):
        rows = rows[relations.are_broken(rounded[rows]).any(1)]
        if not len(rows):
            return rounded
        stepped = _cheapest_step(rounded[rows], cells[rows], is_stepped[rows], values, relations)
        has_moved = (stepped != rounded[rows]).any(1)
        rounded[rows] = _corrected(stepped, is_continuous[rows], relations)
        if not has_moved.any():
            break
    # If no allowed values keep a relation, the relation wins.
    rows = rows[relations.are_broken(rounded[rows]).any(1)]
    rounded[rows] = _corrected(rounded[rows], is_free[rows], relations)
    return rounded


def _corrected(cells: Tensor, may_move: Tensor, relations: Relations) -> Tensor:
    """The least change to some of the cells that mends the relations, or comes closest to that."""
    weights = may_move.to(cells)
    weights[:, relations.slopes.shape[1] :] *= _DEPENDENT_WEIGHT
    inverses = torch.linalg.pinv(relations.matrix.to(cells) * weights[:, None], rtol=1e-10)
    return cells - weights * (inverses @ relations.residuals(cells)[..., None])[..., 0]


def _cheapest_step(
    rounded: Tensor, wanted: Tensor, may_step: Tensor, values: Mapping[int, Tensor], relations: Relations
) -> Tensor:
    """Of the moves of one cell to a neighbouring value that lessen a row's residuals, the nearest to ``wanted``."""
    residuals = relations.residuals(rounded)
    threshold = (residuals.abs() - relations.tolerances(rounded)).clamp(min=0).sum(1)
    matrix = relations.matrix.to(rounded)
    best = rounded.clone()
    best_cost = torch.full_like(threshold, torch.inf)
    for column, allowed in values.items():
        if not matrix[:, column].any():
            continue
        position = torch.bucketize(rounded[:, column].contiguous(), allowed)
        for direction in (-1, 1):
            value = allowed[(position + direction).clamp(0, len(allowed) - 1)]
            change = value - rounded[:, column]
            helps = (residuals + change[:, None] * matrix[:, column]).abs().sum(1) < threshold
            cost = (value - wanted[:, column]).abs() / change.abs()
            chosen = helps & may_step[:, column] & (cost < best_cost)
            best_cost[chosen] = cost[chosen]
            best[chosen] = rounded[chosen]
            best[chosen, column] = value[chosen]
    return best
