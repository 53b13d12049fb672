"""Maps from all of R^m onto a domain, which carry its sampling and integration over to those of R^m."""

import math
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from scorematch.inference.target import robust_scale
from scorematch.rules.domains import Box, Domain, Simplex, Sphere, Torus

_POLE_CANDIDATES = 256
_FAINTNESS = 0.1


class Chart(Protocol):
    def to_domain(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The rows x, and log J, such that ∫ f(x) dx = ∫ f(x(z)) J(z) dz."""

    def from_domain(self, x: Tensor) -> Tensor:
        """Finite coordinates z for rows x."""


class Identity:
    """For a set with an interior, whose outside is given no density."""

    def __init__(self, rows: Tensor) -> None:
        self.centre, self.scale = rows.mean(0), robust_scale(rows)

    def to_domain(self, z: Tensor) -> tuple[Tensor, Tensor]:
        # Chains learn the size of a density from its gradients, and a wall has none. So log J, which is 0,
        # gets the gradient of a faint Gaussian. Metropolis moves are exact whatever gradient they follow.
        faint = -_FAINTNESS * ((z - self.centre) / self.scale).square().sum(1) / 2
        return z, faint - faint.detach()

    def from_domain(self, x: Tensor) -> Tensor:
        return x


class Intervals:
    """The logistic function between two bounds, and the exponential from one."""

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.has_low, self.has_high = low.isfinite(), high.isfinite()
        self.low, self.high = torch.where(self.has_low, low, 0), torch.where(self.has_high, high, 0)
        self.both, self.one = self.has_low & self.has_high, self.has_low ^ self.has_high
        self.width = torch.where(self.both, self.high - self.low, 1)

    def to_domain(self, z: Tensor) -> tuple[Tensor, Tensor]:
        between = torch.where(z < 0, self.low + self.width * z.sigmoid(), self.high - self.width * (-z).sigmoid())
        away = torch.where(self.one, z, 0).exp()
        beyond = torch.where(self.has_low, self.low + away, self.high - away)
        x = torch.where(self.both, between, torch.where(self.one, beyond, z))
        log_slopes = torch.where(self.both, self.width.log() + logsigmoid(z) + logsigmoid(-z), z * self.one)
        return x, log_slopes.sum(1)

    def from_domain(self, x: Tensor) -> Tensor:
        above = torch.where(self.has_low, _log_of_positive(x - self.low), 0)
        below = torch.where(self.has_high, _log_of_positive(self.high - x), 0)
        return torch.where(self.both, above - below, torch.where(self.one, above + below, x))


class CutTorus(Intervals):
    """The torus as a box, cut in each angle's widest gap between rows."""

    def __init__(self, rows: Tensor) -> None:
        ordered = (rows % math.tau).sort(0).values
        gaps, widest = ordered.diff(dim=0, append=ordered[:1] + math.tau).max(0)
        cut = ordered.gather(0, widest[None])[0] + gaps / 2
        super().__init__(cut, cut + math.tau)

    def from_domain(self, x: Tensor) -> Tensor:
        return super().from_domain(self.low + (x - self.low) % math.tau)


class LogRatios:
    """The simplex, by the logarithms of its parts over the last."""

    def to_domain(self, z: Tensor) -> tuple[Tensor, Tensor]:
        logs = pad(z, (0, 1)).log_softmax(1)
        return logs.exp(), logs.sum(1)

    def from_domain(self, x: Tensor) -> Tensor:
        logs = _log_of_positive(x)
        return logs[:, :-1] - logs[:, -1:]


class Stereographic:
    """The sphere, projected from a pole that is far from the rows."""

    def __init__(self, rows: Tensor) -> None:
        draws = torch.randn(_POLE_CANDIDATES, rows.shape[1], generator=torch.Generator().manual_seed(0), device="cpu")
        candidates = torch.cat([draws.to(rows), -rows[:1]])
        candidates = candidates / candidates.norm(dim=1, keepdim=True)
        pole = candidates[(rows @ candidates.T).amax(0).argmin()]
        # The first row of the frame is the pole, and the others span the plane.
        self.frame = torch.cat([pole[None], torch.linalg.svd(pole[None]).Vh[1:]])

    def to_domain(self, z: Tensor) -> tuple[Tensor, Tensor]:
        stretch = 2 / (1 + z.square().sum(1, keepdim=True))
        return torch.cat([1 - stretch, stretch * z], 1) @ self.frame, z.shape[1] * stretch[:, 0].log()

    def from_domain(self, x: Tensor) -> Tensor:
        turned = x @ self.frame.T
        return turned[:, 1:] / (1 - turned[:, :1])


class Shell:
    """The sphere as the direction of a vector whose length is log-normal. Chains meet no cut in it."""

    def to_domain(self, z: Tensor) -> tuple[Tensor, Tensor]:
        dim, log_length = z.shape[-1], z.square().sum(-1).log() / 2
        # A standard normal vector's log length has about this variance, so a uniform direction looks Gaussian.
        # Below 8 dimensions it would let chains into the sharp turns near the origin.
        variance = 1 / (2 * max(dim, 8))
        log_slope = -log_length.square() / (2 * variance) - math.log(math.tau * variance) / 2 - dim * log_length
        return z / log_length.exp()[..., None], log_slope

    def from_domain(self, x: Tensor) -> Tensor:
        # Lengths that differ let the chains' first preconditioner see every direction.
        return x * torch.linspace(0.8, 1.25, len(x)).to(x)[:, None]


class Rings(Shell):
    """The torus as one ``Shell`` an angle. Angles come back in the rows' convention: from -π, or from 0."""

    def __init__(self, rows: Tensor) -> None:
        self.start = first_angles(rows)

    def to_domain(self, z: Tensor) -> tuple[Tensor, Tensor]:
        points, log_slopes = super().to_domain(z.unflatten(1, (-1, 2)))
        angles = torch.atan2(points[..., 1], points[..., 0])
        return angles + math.tau * (angles < self.start).to(z.dtype), log_slopes.sum(1)

    def from_domain(self, x: Tensor) -> Tensor:
        return super().from_domain(torch.stack([x.cos(), x.sin()], 2).flatten(1))


def first_angles(rows: Tensor) -> Tensor:
    """Where each column's turn begins: at 0 if no angle is negative and the table has one beyond π, or else at -π."""
    return torch.where((rows >= 0).all(0) & (rows > math.pi + 1e-3).any(), 0, rows.new_tensor(-math.pi))


def chart_of(domain: Domain, rows: Tensor, for_chains: bool) -> Chart:
    """A chart with the fewest dimensions, or ``for_chains`` one with no cut. ``rows`` show where the mass is."""
    if isinstance(domain, Box):
        return Intervals(*domain.limits(rows))
    if isinstance(domain, Simplex):
        return LogRatios()
    if isinstance(domain, Sphere):
        return Shell() if for_chains else Stereographic(rows)
    if isinstance(domain, Torus):
        return Rings(rows) if for_chains else CutTorus(rows)
    if domain.normal(rows) is not None:
        raise ValueError(
            f"There is no way to sample or normalise on the surface {type(domain).__name__}. "
            "If it is part of a sphere or a simplex, make it a subclass of Sphere or Simplex."
        )
    return Identity(rows)


def _log_of_positive(values: Tensor) -> Tensor:
    """The logarithm, with a row on the boundary moved in as far as its column's next row."""
    least = torch.where(values > 0, values, math.inf).amin(0).nan_to_num(posinf=1e-3)
    return values.maximum(least).log()
