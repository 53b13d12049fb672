"""A weighted sum of energies, with an optional floor. docs/stack.md has the derivation."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from scorematch.derivatives import paths
from scorematch.derivatives.algebra import SumExpansion
from scorematch.derivatives.expansion import Energy, Expansion

# The corner at the floor is rounded over about half a nat, since the loss needs two derivatives.
# Saved models depend on this.
_FLOOR_SHARPNESS = 2.0


class Floor(NamedTuple):
    """A lower bound on a sum of energies, relative to one of them."""

    anchor: int
    """The position of that energy in the sum."""
    level: float
    """The least that the sum minus the anchor may be, in nats."""


class WeightedSum:
    """E = Σ_k w_k E_k. With a floor, E = E_anchor + smooth_max(Σ_k w_k E_k - E_anchor, level).

    An energy whose weight is 0 is not evaluated, unless it is the floor's anchor.
    """

    def __init__(self, energies: Sequence[Energy], weights: Sequence[float], floor: Floor | None = None) -> None:
        self._energies = energies
        self._floor = floor
        # The coefficient of each energy in the sum or, with a floor, in the sum's excess over the anchor.
        self._coefficients: dict[int, float] = {}
        for index, weight in enumerate(weights):
            if floor is not None and index == floor.anchor:
                self._coefficients[index] = weight - 1
            elif weight != 0:
                self._coefficients[index] = weight

    def __call__(self, x: Tensor) -> Tensor:
        return self.evaluate(x, known={})

    def evaluate(self, x: Tensor, known: dict[int, Tensor]) -> Tensor:
        """E(x), of shape (B,). ``known`` has the values at x of any energies that are evaluated already."""
        values = self._values(x, known)
        total = self._combined(values)
        if self._floor is None:
            return total
        return values[self._floor.anchor] + smooth_max(total, self._floor.level)

    def expand(self, x: Tensor) -> Expansion:
        expansions = {index: paths.expand(self._energies[index], x) for index in self._coefficients}
        total = SumExpansion(list(expansions.values()), list(self._coefficients.values()))
        if self._floor is None:
            return total
        heights = self._combined(self._values(x, known={})) - self._floor.level
        return SumExpansion([expansions[self._floor.anchor], _SmoothMaxExpansion(total, heights)])

    def _values(self, x: Tensor, known: dict[int, Tensor]) -> dict[int, Tensor]:
        return known | {index: self._energies[index](x) for index in self._coefficients if index not in known}

    def _combined(self, values: dict[int, Tensor]) -> Tensor:
        terms = [coefficient * values[index] for index, coefficient in self._coefficients.items()]
        return torch.stack(terms).sum(0)


def smooth_max(excess: Tensor, level: float | Tensor) -> Tensor:
    """max(excess, level), with its corner rounded. It is never below either."""
    return level + functional.softplus(excess - level, _FLOOR_SHARPNESS)


class _SmoothMaxExpansion(Expansion):
    """The chain rule for g(F), with g = ``smooth_max``: ∇g = g' ∇F and ∇²g = g' ∇²F + g'' ∇F ∇Fᵀ."""

    def __init__(self, inner: Expansion, heights: Tensor) -> None:
        """``inner`` expands F, and ``heights`` is F minus the floor's level, of shape (B,)."""
        self._inner = inner
        self._first_derivative = (_FLOOR_SHARPNESS * heights).sigmoid()
        self._second_derivative = _FLOOR_SHARPNESS * self._first_derivative * (1 - self._first_derivative)
        self.gradient = self._first_derivative[:, None] * inner.gradient

    def trace(self, basis: Tensor | None = None) -> Tensor:
        slopes = self._inner.gradient
        if basis is not None:
            slopes = slopes @ basis.T
        return self._first_derivative * self._inner.trace(basis) + self._second_derivative * slopes.square().sum(1)

    def form(self, u: Tensor, v: Tensor | None = None) -> Tensor:
        along_u = (u * self._inner.gradient).sum(2)
        along_v = ((u if v is None else v) * self._inner.gradient).sum(2)
        return self._first_derivative * self._inner.form(u, v) + self._second_derivative * along_u * along_v
