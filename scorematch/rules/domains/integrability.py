"""Checks that a density's mass dies out at the ends of its domain, so that it has a normalising constant."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from scorematch.warning import warn

if TYPE_CHECKING:
    from scorematch.rules.domains.base import Domain

# A density like distance^(a - 1) is integrable for a > 0. With a below this, rounding could pass for decay.
_MIN_DECAY = 1e-3
_MAX_LOST_MASS = 0.01
# In multiples of the rows' size. Both are far beyond the data, while a float32 still holds their fourth power.
_NEAR = 1e5
_FAR = 1e7
_OBLIQUE_RAYS = 128


def innermost(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The values nearest to the bounds, in their dtype, at which an energy that holds log x can be differentiated."""
    floats = torch.finfo(low.dtype)

    def gap(bound: Tensor) -> Tensor:
        return (bound.abs() * floats.eps).nan_to_num(posinf=0).clamp_min(floats.tiny**0.8)

    return low + gap(low), high - gap(high)


@dataclass(frozen=True)
class IntegrabilityCheck:
    """Moves a few rows towards the ends of a domain, and raises a ValueError if the density falls too slowly there.

    Attributes:
        domain: The domain, which messages name.
        energy: Maps (B, d) to (B,).
        rows: A few typical rows, of shape (B, d).
        dtype: The precision in which the energy works, which limits how near to a bound a row can be.
        axis_name: What messages call one of the d coordinates.
    """

    domain: "Domain"
    energy: Callable[[Tensor], Tensor]
    rows: Tensor
    dtype: torch.dtype
    axis_name: str = "column"

    def within_box(self, low: Tensor, high: Tensor) -> None:
        """Check each finite bound, and the directions in which there is none. The bounds have shape (d,)."""
        nearest = innermost(low.to(self.dtype), high.to(self.dtype))
        for bounds, nearest_values in zip((low, high), nearest, strict=True):
            for column in bounds.isfinite().nonzero()[:, 0].tolist():
                path = self._approach(column, bounds[column], nearest_values[column])
                self._check_path(path, column, bounds[column])
        if (low.isinf() | high.isinf()).any():
            self._check_rays(open_below=low.isinf(), open_above=high.isinf())

    def within_simplex(self) -> None:
        """Check each part near 0. That covers the other bound, since a part reaches 1 only as the others reach 0."""
        zero = self.rows.new_zeros(())
        nearest, _ = innermost(zero.to(self.dtype), zero.to(self.dtype))
        for column in range(self.rows.shape[1]):
            path = self._approach(column, zero, nearest)
            self._check_path(path / path.sum(2, keepdim=True), column, zero)

    def _approach(self, column: int, bound: Tensor, nearest: Tensor) -> Tensor:
        """The rows as they are, near the bound, and as near to it as floats go, in shape (3, B, d)."""
        path = self.rows.repeat(3, 1, 1)
        path[1, :, column] = (bound + 64 * (nearest - bound)).to(self.dtype)
        path[2, :, column] = nearest
        return path

    def _check_path(self, path: Tensor, column: int, bound: Tensor) -> None:
        log_distances = (path[..., column] - bound).abs().log()
        # The density times a distance is about the mass that lies within a factor e of that distance.
        start, near, end = log_distances - self.energy(path.flatten(0, 1)).view(3, -1)
        decay = ((near - end) / (log_distances[1] - log_distances[2])).nanmedian()
        where = f"as {self.axis_name} {column} goes to {bound:.6g}"
        if decay < _MIN_DECAY or end.isposinf().any():
            raise self._error(where)
        lost_mass = (end - start).nanmedian().exp() / decay
        if lost_mass > _MAX_LOST_MASS:
            message = f"Mass piles up {where}, beyond what {self.dtype} resolves, and some is missed."
            warn(message)

    def _check_rays(self, open_below: Tensor, open_above: Tensor) -> None:
        """A density must fall faster than 1/r along an open axis, and faster than 1/rᵐ between m open axes."""
        rows = self.rows
        upwards = open_above.diag()[open_above].to(rows)
        downwards = -open_below.diag()[open_below].to(rows)
        axes = torch.cat([upwards, downwards])
        # Cubing puts some of the rays near the faces of the orthant.
        oblique = _fixed_noise(rows, _OBLIQUE_RAYS, rows.shape[1]) ** 3
        open_side = open_above.to(rows) - open_below.to(rows)
        oblique = torch.where(open_above & open_below, oblique, oblique.abs() * open_side)
        oblique = oblique / oblique.abs().amax(1, keepdim=True)
        rays = torch.cat([axes, oblique]) * rows.abs().amax(0).clamp_min(1e-30)

        near = self.energy(rows[0] + _NEAR * rays)
        far = self.energy(rows[0] + _FAR * rays)
        open_count = (open_above | open_below).sum()
        needed_power = torch.cat([rows.new_ones(len(axes)), open_count.expand(_OBLIQUE_RAYS)]) + _MIN_DECAY
        too_slow = far - near < needed_power * math.log(_FAR / _NEAR)
        failed = (too_slow | far.isneginf()).nonzero()[:, 0].tolist()
        if not failed:
            return
        if failed[0] >= len(axes):
            raise self._error(f"as several {self.axis_name}s grow together")
        ray = rays[failed[0]]
        column = int(ray.abs().argmax())
        raise self._error(f"as {self.axis_name} {column} goes to {ray[column] * math.inf}")

    def _error(self, where: str) -> ValueError:
        return ValueError(
            f"exp(-E) is not integrable on {self.domain}: its mass does not die out {where}. "
            "Constrain the energy's parameters, or use the domain's own network."
        )


def check_has_outside(domain: "Domain", rows: Tensor) -> None:
    """Refuse a distance with no sign. It trains well, but samples and integrals would run over all of space."""
    rows = rows[:256]
    spread = rows.std(0, correction=0) + 1e-6 * (1 + rows.abs().mean(0))
    steps = spread * _fixed_noise(rows, 8, *rows.shape)
    for length in (0.3, 1, 10, 1e3, _FAR):
        if not domain.contains((rows + length * steps).flatten(0, 1)).all():
            return
    raise ValueError(
        f"No point is outside {domain}, so it cannot be sampled or normalised on. "
        "Make the distance negative outside the region, or use Polygon."
    )


def _fixed_noise(like: Tensor, *shape: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), device="cpu").to(like)
