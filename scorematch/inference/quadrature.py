"""The integral of exp(-E) over a line or a plane, by adaptive cubature."""

import math

import torch
from torch import Tensor

from scorematch.inference.target import Target
from scorematch.rules.spread import robust_scale
from scorematch.rules.tails import tails_diverge
from scorematch.warning import warn

# The variable of integration is u, with x = centre + sinh(u) @ factor. That turns power tails into
# exponential ones, and the last edge lies 10¹³ scales from the centre.
_EDGES = (0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 4.5, 7.0, 11.0, 17.0, 25.0, 31.0)
_ORDER = 8
# Relative, and just above the rounding error of a float32 energy.
_TOLERANCE = 1e-4
# These three bound the work on a rough energy, which ends with a warning.
_MAX_POINTS = 1_000_000
_MAX_DEPTH = 40
_MAX_SPLITS = 256
# Fewer starts than this say too little about where the data lie, or how they are correlated.
_MIN_STARTS = 20


class _Integrand:
    """exp(-E) in the variable u, integrated over cells given by their centres and half-widths."""

    def __init__(self, target: Target, starts: Tensor) -> None:
        self.target = target
        self.centre = starts.median(0).values
        self.factor = _whitening(starts)
        # Two rules share their nodes, and the difference of their results estimates the error.
        nodes, fine = _clenshaw_curtis(_ORDER)
        coarse = torch.zeros_like(fine)
        coarse[::2] = _clenshaw_curtis(_ORDER // 2)[1]
        d = starts.shape[1]
        self.nodes = _product(nodes, d).to(starts)
        self.fine_log_weights = _product(fine, d).prod(1).log().to(starts)
        self.coarse_log_weights = _product(coarse, d).prod(1).log().to(starts)
        self.starts = torch.linalg.solve(self.factor, starts - self.centre, left=False).asinh()
        self.log_density_at_starts = self.log_density(self.starts)

    def log_density(self, u: Tensor) -> Tensor:
        jacobian = u.cosh().log().sum(1) + self.factor.diagonal().log().sum()
        return jacobian - self.target.energy(self.centre + u.sinh() @ self.factor)

    def integrate(self, centres: Tensor, radii: Tensor) -> tuple[Tensor, Tensor]:
        """The logarithms of each cell's mass and of its error."""
        points = centres[:, None] + radii[:, None] * self.nodes
        values = self.log_density(points.flatten(0, 1)).view(len(centres), -1)
        if values.isposinf().any():
            raise not_integrable("the energy falls to minus infinity")
        volume = radii.log().sum(1)
        fine = (values + self.fine_log_weights).logsumexp(1)
        coarse = (values + self.coarse_log_weights).logsumexp(1)
        error = fine + (coarse - fine).nan_to_num(0.0, neginf=-math.inf).expm1().abs().log()
        # If a starting row in or beside a cell is far denser than all the cell's nodes, a mode lies between them.
        near = ((self.starts - centres[:, None]).abs() <= 1.5 * radii[:, None]).all(2)
        peak = torch.where(near, self.log_density_at_starts, -math.inf).amax(1)
        error = torch.where(peak > values.amax(1) + 2, error.maximum(peak + math.log(4)), error)
        return volume + fine, volume + error


def log_integral(target: Target, starts: Tensor) -> tuple[float, float]:
    """log ∫exp(-E) and an estimate of its error, given float64 rows of one or two columns."""
    integrand = _Integrand(target, starts)
    d = starts.shape[1]
    edges = starts.new_tensor(sorted({*_EDGES, *(-edge for edge in _EDGES)}))
    centres = _product((edges[1:] + edges[:-1]) / 2, d)
    radii = _product(edges.diff() / 2, d)
    corners = _product(starts.new_tensor([-0.5, 0.5]), d)
    masses, errors = integrand.integrate(centres, radii)
    while len(centres) * len(integrand.nodes) < 0.75 * _MAX_POINTS:
        # Halve the cells that have more than their share of the allowed error, the worst ones first.
        allowed = masses.logsumexp(0) + math.log(_TOLERANCE)
        split = (errors > allowed - math.log(len(errors))) & (radii.amin(1) > 2.0**-_MAX_DEPTH)
        if errors.logsumexp(0) < allowed or not split.any():
            break
        split &= errors >= errors[split].topk(min(_MAX_SPLITS, int(split.sum()))).values[-1]
        new_centres = (centres[split, None] + radii[split, None] * corners).flatten(0, 1)
        new_radii = (radii[split] / 2).repeat_interleave(len(corners), 0)
        new_masses, new_errors = integrand.integrate(new_centres, new_radii)
        centres = torch.cat([centres[~split], new_centres])
        radii = torch.cat([radii[~split], new_radii])
        masses = torch.cat([masses[~split], new_masses])
        errors = torch.cat([errors[~split], new_errors])

    total = masses.logsumexp(0)
    if not total.isfinite():
        raise ValueError("The energy is infinite almost everywhere, so it has no density to normalise.")
    # The rays of the tail test can miss an oblique ridge, whose mass then piles up in the outermost cells.
    if masses[centres.abs().amax(1) > _EDGES[-2]].logsumexp(0) - total > math.log(1e-3):
        raise not_integrable("its mass does not die out far from the data")
    remote = (centres.abs() > integrand.starts.abs().amax(0) + 2).any(1)
    if len(starts) >= _MIN_STARTS and masses[remote].logsumexp(0) - total > math.log(0.5):
        warn(
            "Most of exp(-E) lies far outside the data, so the energy may not be integrable, and the "
            "data's log-likelihood will be poor. Give the energy tails that rise."
        )
    return float(total), float((errors.logsumexp(0) - total).exp())


def require_integrable(target: Target, rows: Tensor) -> None:
    """Raise a ValueError if exp(-E) does not die out along rays from the rows (B, d), in any dimension."""
    centre = rows.median(0).values
    scale = robust_scale(rows)
    if tails_diverge(lambda offsets: target.energy(centre + scale * offsets), rows):
        raise not_integrable("its mass does not die out far from the data")


def not_integrable(reason: str) -> ValueError:
    return ValueError(
        f"exp(-E) is not integrable: {reason}.\nAdd a term that rises in every direction, such as a Gaussian."
    )


def _whitening(starts: Tensor) -> Tensor:
    """An upper-triangular factor that scales the columns, and shears them only if they lie near a line."""
    scale = robust_scale(starts)
    factor = torch.ones_like(scale).diag()
    if len(scale) == 2 and len(starts) >= _MIN_STARTS:
        first, second = ((starts - starts.median(0).values) / scale).T
        plus, minus = robust_scale(torch.stack([first + second, first - second], 1)).square()
        correlation = (plus - minus) / (plus + minus)
        if 0.9 < correlation.abs() < 1 - 1e-12:
            factor[:, 1] = torch.stack([correlation, (1 - correlation**2).sqrt()])
    return factor * scale


def _product(values: Tensor, d: int) -> Tensor:
    return torch.cartesian_prod(*[values] * d).view(-1, d)


def _clenshaw_curtis(order: int) -> tuple[Tensor, Tensor]:
    """Nodes on [-1, 1], and the weights that integrate Chebyshev polynomials up to this order exactly."""
    degrees = torch.arange(order + 1, dtype=torch.float64, device="cpu")
    angles = math.pi * degrees / order
    integrals = torch.where(degrees % 2 == 0, 2 / (1 - degrees**2), 0)
    return angles.cos(), torch.linalg.solve((degrees[:, None] * angles).cos(), integrals)
