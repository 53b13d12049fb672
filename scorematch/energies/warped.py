"""Log and logit changes of variables for bounded columns."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from scorematch.derivatives.expansion import Expansion
from scorematch.derivatives.paths import expand

_DIRECTIONS_AT_ONCE = 16


class Warp(nn.Module):
    """u = log(x - low) - log(high - x) in each column of flat rows.

    An infinite bound drops its term, and a column with two infinite bounds stays as it is.
    """

    low: Tensor
    high: Tensor

    def __init__(self, low: Tensor, high: Tensor) -> None:
        super().__init__()
        self.register_buffer("low", low)
        self.register_buffer("high", high)
        self.is_identity = not bool((low.isfinite() | high.isfinite()).any())

    @property
    def _free(self) -> Tensor:
        return self.low.isinf() & self.high.isinf()

    def outside(self, x: Tensor) -> Tensor:
        """Which rows lie where the density is zero."""
        return ((x <= self.low) | (x >= self.high)).any(1)

    def _gaps(self, x: Tensor) -> tuple[Tensor, Tensor]:
        # A gap of 1 stands in for a missing or crossed bound, and keeps gradients free of NaN.
        below = torch.where(self.low.isfinite() & (x > self.low), x - self.low, 1)
        above = torch.where(self.high.isfinite() & (x < self.high), self.high - x, 1)
        return below, above

    def forward(self, x: Tensor) -> Tensor:
        if self.is_identity:
            return x
        below, above = self._gaps(x)
        return torch.where(self._free, x, below.log() - above.log())

    def inverse(self, u: Tensor) -> Tensor:
        """The rows x that ``forward`` takes to u."""
        # The branches that are not taken stay finite, which keeps gradients free of NaN.
        low = self.low.nan_to_num(neginf=0.0)
        high = self.high.nan_to_num(posinf=0.0)
        has_both = self.low.isfinite() & self.high.isfinite()
        exponent = torch.where(self.low.isfinite(), u, -u).masked_fill(self._free | has_both, 0)
        one_sided = torch.where(self.low.isfinite(), low + exponent.exp(), high - exponent.exp())
        bounded = torch.where(has_both, low + (high - low) * u.sigmoid(), one_sided)
        return torch.where(self._free, u, bounded)

    def slopes(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """u', (log u')' and (log u')'' for each entry."""
        below, above = self._gaps(x)
        # An infinite bound adds nothing.
        from_below = self.low.isfinite() / below
        from_above = self.high.isfinite() / above
        slope = torch.where(self._free, 1, from_below + from_above)
        return slope, from_above - from_below, from_below.square() + from_above.square()


class WarpedEnergy(nn.Module):
    """E(u(x)) - Σ log u'(x): the energy of x when u(x) has the energy E. It is infinite outside the bounds."""

    def __init__(self, energy: Callable[..., Tensor], warp: Warp) -> None:
        super().__init__()
        self.energy = energy
        self.warp = warp

    def forward(self, x: Tensor, **conditions: Any) -> Tensor:
        flat = x.flatten(1)
        inner = self.energy(self.warp(flat).reshape(x.shape), **conditions).reshape(x.shape[0])
        slope, _, _ = self.warp.slopes(flat)
        energy = inner - slope.log().sum(1)
        return energy.masked_fill(self.warp.outside(flat), math.inf)

    def parts(self) -> Iterator[Callable[..., Tensor]]:
        yield self.energy

    def expand(self, x: Tensor, **conditions: Any) -> Expansion:
        flat = x.flatten(1)
        outside = self.warp.outside(flat)
        if outside.any():
            raise ValueError(
                f"Row {int(outside.nonzero()[0])} lies outside the bounds of a log or logit column, where the "
                "density is zero and has no score. Leave such rows out."
            )
        inner = expand(self.energy, self.warp(flat).reshape(x.shape), **conditions)
        slope, d_log_slope, d2_log_slope = self.warp.slopes(flat)
        return _WarpedExpansion(inner, slope, d_log_slope, d2_log_slope)


class _WarpedExpansion(Expansion):
    """The Hessian is diag(u') H diag(u') plus a diagonal."""

    def __init__(self, inner: Expansion, slope: Tensor, d_log_slope: Tensor, d2_log_slope: Tensor) -> None:
        self.inner = inner
        self.slope = slope
        self.gradient = slope * inner.gradient - d_log_slope
        self._diagonal = slope * d_log_slope * inner.gradient - d2_log_slope

    def trace(self, basis: Tensor | None = None) -> Tensor:
        rows, dim = self.slope.shape
        if basis is None:
            basis = torch.eye(dim, dtype=self.slope.dtype, device=self.slope.device)
        blocks = basis[:, None].expand(-1, rows, -1).split(_DIRECTIONS_AT_ONCE)
        return torch.stack([self.form(block).sum(0) for block in blocks]).sum(0)

    def form(self, u: Tensor, v: Tensor | None = None) -> Tensor:
        if v is None:
            v = u
            through_inner = self.inner.form(u * self.slope)
        else:
            through_inner = self.inner.form(u * self.slope, v * self.slope)
        return through_inner + (u * self._diagonal * v).sum(-1)
