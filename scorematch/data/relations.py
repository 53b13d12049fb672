"""Columns that follow from the others, such as a total, the last of some shares or indicators, or a constant.

Rows with such a column lie on a flat surface and have no density. So the model leaves it out, and computes it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

COLLINEAR = 1e-8
"""Below this eigenvalue of the correlation matrix, float32 cannot resolve the thin direction."""

# A slope counts if it is so many standard errors from 0, and above what float64 rounds away.
_SIGNIFICANCE = 8.0
_SMALLEST_SLOPE = 1e-9
# A row breaks a relation if it misses it by this many times the training rows' worst miss, and by more than float32
# would round its cells.
_SLACK = 10.0
_ROUNDING = 1e-6
# Of two columns that depend on each other equally, the later one is left out.
_TIE = 1e-6
# A column with bounds is left out only as a last resort, since its computed values might cross them.
_BOUNDED_PENALTY = 1e-3


@dataclass(frozen=True)
class Relations:
    """k columns y = slopes · x + intercepts, which follow from the model's d columns x.

    A row's *cells* are x and then y, in shape (n, d + k).

    Attributes:
        names: The names of y.
        slopes: Of shape (k, d). Those of a constant are 0.
        intercepts: Of shape (k,).
        misses: The most by which a training row missed each relation, of shape (k,).
    """

    names: list[str]
    slopes: Tensor
    intercepts: Tensor
    misses: Tensor

    @classmethod
    def none(cls, dim: int) -> "Relations":
        empty = torch.zeros(0, dtype=torch.float64)
        return cls([], empty.view(0, dim), empty, empty)

    def only(self, is_kept: Tensor, columns: Sequence[str]) -> "Relations":
        """Some of the relations among a table's ``columns``. The others' columns go back among the model's."""
        names = [name for name, kept in zip(self.names, is_kept, strict=True) if kept]
        slopes = self.slopes.new_zeros(len(names), len(columns))
        slopes[:, [name not in self.names for name in columns]] = self.slopes[is_kept]
        slopes = slopes[:, [name not in names for name in columns]]
        return Relations(names, slopes, self.intercepts[is_kept], self.misses[is_kept])

    def with_constants(self, constants: Mapping[str, float]) -> "Relations":
        values = self.intercepts.new_tensor(list(constants.values()))
        return Relations(
            [*self.names, *constants],
            torch.cat([self.slopes, values.new_zeros(len(values), self.slopes.shape[1])]),
            torch.cat([self.intercepts, values]),
            torch.cat([self.misses, torch.zeros_like(values)]),
        )

    @property
    def matrix(self) -> Tensor:
        """A of shape (k, d + k), with A · cells = intercepts."""
        return torch.cat([-self.slopes, torch.eye(len(self.names)).to(self.slopes)], 1)

    def cells(self, x: Tensor) -> Tensor:
        """Rows (..., d) joined with the columns that follow from them."""
        return torch.cat([x, x @ self.slopes.T.to(x) + self.intercepts.to(x)], -1)

    def residuals(self, cells: Tensor) -> Tensor:
        """By how much each row misses each relation, in shape (n, k). It is 0 where y is NaN."""
        dim = self.slopes.shape[1]
        return (cells - self.cells(cells[:, :dim]))[:, dim:].nan_to_num(0.0)

    def tolerances(self, cells: Tensor) -> Tensor:
        """The largest residuals (n, k) that do not break a relation."""
        sizes = cells.nan_to_num(0.0).abs() @ self.matrix.abs().T.to(cells) + self.intercepts.abs().to(cells)
        return _SLACK * self.misses.to(cells) + _ROUNDING * sizes

    def are_broken(self, cells: Tensor) -> Tensor:
        """Which rows break which relations, in shape (n, k)."""
        return self.residuals(cells).abs() > self.tolerances(cells)

    def describe(self, columns: Sequence[str]) -> list[str]:
        """Each relation as an equation. ``columns`` are the names of x."""
        equations = []
        for name, slopes, intercept, miss in zip(self.names, self.slopes, self.intercepts, self.misses, strict=True):
            terms = [f"{slope:.4g} × {column}" for slope, column in zip(slopes, columns, strict=True) if slope]
            if not terms or abs(intercept) > _SLACK * miss + _SMALLEST_SLOPE:
                terms.insert(0, f"{intercept:.4g}")
            equation = f"{name} = {' + '.join(terms)}"
            equations.append(equation.replace("+ -", "- ").replace(" 1 × ", " "))
        return equations


def find_relations(rows: Tensor, columns: Sequence[str], is_bounded: Tensor | None = None) -> Relations:
    """The exact linear relations among the columns of float64 rows (N, d + k), with the fewest columns left out."""
    varies = rows.amax(0) > rows.amin(0)
    spread = torch.where(varies, rows.std(0), 1)
    standard = (rows - rows.mean(0)) / spread * varies
    variances, axes = torch.linalg.eigh(standard.T @ standard / (len(rows) - 1))
    is_dependent = _dependent_columns(axes[:, variances < COLLINEAR], is_bounded)
    if not is_dependent.any() or is_dependent.all():
        return Relations.none(len(columns))

    slopes = torch.stack([_sparse_regression(standard[:, ~is_dependent], y) for y in standard[:, is_dependent].T])
    slopes = slopes * spread[is_dependent, None] / spread[~is_dependent]
    remainders = rows[:, is_dependent] - rows[:, ~is_dependent] @ slopes.T
    intercepts = remainders.median(0).values
    names = [name for name, dependent in zip(columns, is_dependent, strict=True) if dependent]
    # A relation among cells that are all 0 still needs room for the rounding of its slopes.
    floor = _SMALLEST_SLOPE * spread[is_dependent] * varies[is_dependent]
    return Relations(names, slopes, intercepts, (remainders - intercepts).abs().amax(0) + floor)


def cell_order(columns: Sequence[str], relations: Relations) -> list[int]:
    """The positions among a table's ``columns`` of the model's own, and then of those that follow from them."""
    kept = [position for position, name in enumerate(columns) if name not in relations.names]
    return kept + [columns.index(name) for name in relations.names if name in columns]


def _dependent_columns(directions: Tensor, is_bounded: Tensor | None) -> Tensor:
    """For each direction in which the rows do not vary, the column with the largest part in it, such as a total."""
    dim, count = directions.shape
    preference = 1 + _TIE * torch.arange(dim).to(directions)
    if is_bounded is not None:
        preference[is_bounded] *= _BOUNDED_PENALTY
    is_dependent = torch.zeros(dim, dtype=torch.bool)
    for _ in range(count):
        column = (preference * directions.norm(dim=1)).argmax()
        is_dependent[column] = True
        # What is left are the directions that do not involve this column.
        unit = directions[column] / directions[column].norm()
        directions = directions - (directions @ unit)[:, None] * unit
    return is_dependent


def _sparse_regression(x: Tensor, y: Tensor) -> Tensor:
    """The least-squares slopes of centred columns, with exact zeros for those that play no part."""
    inverse = torch.linalg.inv(x.T @ x)
    slopes = inverse @ (x.T @ y)
    errors = ((y - x @ slopes).square().sum() / max(1, len(x) - x.shape[1] - 1) * inverse.diagonal()).sqrt()
    takes_part = slopes.abs() > _SIGNIFICANCE * errors + _SMALLEST_SLOPE
    slopes.zero_()
    if takes_part.any():
        slopes[takes_part] = torch.linalg.lstsq(x[:, takes_part], y[:, None], driver="gels").solution[:, 0]
    return slopes
