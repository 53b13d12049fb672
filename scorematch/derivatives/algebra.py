"""Expansions of quadratic energies, of sums, and of linear changes of variable."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from scorematch.derivatives.devices import is_host
from scorematch.derivatives.expansion import Expansion
from scorematch.derivatives.modes import autocasts, ordinary

# Beyond this many coordinates, a (d, d) basis takes too much memory.
_MAX_BASIS = 2048


def times(rows: Tensor, matrix: Tensor) -> Tensor:
    """rows @ matrix in the wider dtype, even under autocast. A vector stands for a diagonal matrix."""
    matrix = ordinary(matrix)
    if rows.dtype != matrix.dtype:
        dtype = torch.promote_types(rows.dtype, matrix.dtype)
        rows, matrix = rows.to(dtype), matrix.to(dtype)
    if matrix.ndim == 1:
        return rows * matrix
    if not autocasts(rows.device.type):
        return rows @ matrix
    with torch.autocast(rows.device.type, enabled=False):
        return rows @ matrix


class QuadraticExpansion(Expansion):
    """E = ½ rᵀPr at the centred rows r, for a symmetric (d, d) or diagonal (d,) precision P."""

    def __init__(self, centred: Tensor, precision: Tensor) -> None:
        self._precision = precision
        self.gradient = times(centred, precision)

    def trace(self, basis: Tensor | None = None) -> Tensor:
        rows = len(self.gradient)
        if basis is None:
            return self._precision_diagonal().sum().expand(rows)
        return (times(basis, self._precision) * basis).sum().expand(rows)

    def form(self, u: Tensor, v: Tensor | None = None) -> Tensor:
        return (times(u, self._precision) * (u if v is None else v)).sum(-1)

    def diagonal(self) -> Tensor:
        return self._precision_diagonal().expand_as(self.gradient)

    def _precision_diagonal(self) -> Tensor:
        if self._precision.ndim == 1:
            return self._precision
        return self._precision.diagonal()


class SumExpansion(Expansion):
    """The expansion of Σ_i w_i E_i. The weights default to 1."""

    def __init__(self, terms: Sequence[Expansion], weights: Sequence[float] | Tensor | None = None) -> None:
        self._terms = terms
        self._weights = ordinary(weights) if isinstance(weights, Tensor) else weights

    @cached_property
    def gradient(self) -> Tensor:  # type: ignore[override]
        return self._total(term.gradient for term in self._terms)

    def _total(self, values: Iterable[Tensor]) -> Tensor:
        if self._weights is not None:
            values = (value * weight for value, weight in zip(values, self._weights, strict=True))
        first, *rest = values
        return sum(rest, first)

    def trace(self, basis: Tensor | None = None) -> Tensor:
        return self._total(term.trace(basis) for term in self._terms)

    def form(self, u: Tensor, v: Tensor | None = None) -> Tensor:
        return self._total(term.form(u, v) for term in self._terms)

    def diagonal(self) -> Tensor:
        return self._total(term.diagonal() for term in self._terms)


class ScaledExpansion(Expansion):
    """The expansion of w E, for one constant w a row, of shape (B,)."""

    def __init__(self, inner: Expansion, scales: Tensor) -> None:
        self._inner = inner
        self._scales = scales
        self.gradient = scales[:, None] * inner.gradient

    def trace(self, basis: Tensor | None = None) -> Tensor:
        return self._scales * self._inner.trace(basis)

    def form(self, u: Tensor, v: Tensor | None = None) -> Tensor:
        return self._scales * self._inner.form(u, v)

    def diagonal(self) -> Tensor:
        return self._scales[:, None] * self._inner.diagonal()


class AffineExpansion(Expansion):
    """The expansion of E(Ax + b) from that of E, for a matrix or a diagonal (d,) A."""

    def __init__(self, inner: Expansion, matrix: Tensor, dtype: torch.dtype) -> None:
        self._inner, self._matrix, self._dtype = inner, matrix, dtype
        self.gradient = times(inner.gradient, matrix).to(dtype)

    def _push(self, directions: Tensor) -> Tensor:
        return times(directions, self._matrix.t())

    def trace(self, basis: Tensor | None = None) -> Tensor:
        if basis is not None:
            basis = self._push(basis)
        elif self._matrix.ndim == 1 and (len(self._matrix) > _MAX_BASIS or not is_host(self._matrix.device)):
            # Off the CPU, a local energy could tell that a basis is diagonal only by waiting for its values.
            return self.diagonal().sum(1)
        else:
            basis = self._matrix.diag() if self._matrix.ndim == 1 else self._matrix.T
        # The directions are scaled to size 1, so that extreme units do not overflow a float32 inner energy.
        size = sizes(basis.flatten())
        trace = self._inner.trace((basis / size).to(self._inner.gradient.dtype))
        return (trace * size**2).to(self._dtype)

    def form(self, u: Tensor, v: Tensor | None = None) -> Tensor:
        pushed = [self._push(directions) for directions in (u, v) if directions is not None]
        factors = [sizes(directions) for directions in pushed]
        units = [(p / factor).to(self._inner.gradient.dtype) for p, factor in zip(pushed, factors, strict=True)]
        return (self._inner.form(*units) * (factors[0] * factors[-1])[..., 0]).to(self._dtype)

    def diagonal(self) -> Tensor:
        if self._matrix.ndim == 1:
            return times(self._inner.diagonal(), self._matrix.square()).to(self._dtype)
        return super().diagonal()


def sizes(directions: Tensor) -> Tensor:
    """The largest entry of each direction, or 1 for one of zeros, as a constant of shape (..., 1)."""
    largest = directions.detach().abs().amax(-1, keepdim=True)
    return torch.where(largest > 0, largest, 1)
