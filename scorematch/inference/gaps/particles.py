"""Sequential Monte Carlo on slices: weighted points that follow exp(-E) with the known cells held fixed.

The points start as draws of a proposal q, and pass through the densities q^(1 - β) exp(-βE) as β goes from 0 to 1.
Each slice takes steps in β as long as its weights allow, so a good proposal needs only one. After Del Moral, Doucet
and Jasra (2006), "Sequential Monte Carlo samplers", JRSS B 68.

Shapes use R for the slices, P for the points on each, d for the columns and m for the free directions.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from scorematch.derivatives.expansion import Energy
from scorematch.inference.density import given_keyword
from scorematch.inference.gaps.mixtures import SliceMixture, quantiles
from scorematch.inference.gaps.slices import Slices
from scorematch.inference.hamiltonian import acceptance_probability, leapfrog
from scorematch.inference.target import Randomness, Target

# A step in β keeps this share of the points effective. The last one may keep fewer, since no errors pile up after it.
_KEPT_SHARE = 0.5
_LAST_KEPT_SHARE = 0.25
_BISECTIONS = 16
# The search for a step covers this many nats below what is left of β.
_LOG_STEP_RANGE = 30.0
_MAX_STAGES = 60
_MOVES_PER_STAGE = 2
_LEAPFROG_STEPS = 3
# Each move draws its step size from a range of this ratio, so that points in sharp regions move too.
_STEP_RANGE = 4.0


class Particles(NamedTuple):
    """Weighted points on each slice."""

    t: Tensor
    """Their coordinates, of shape (R, P, m)."""
    log_weights: Tensor
    """Of shape (R, P), up to a constant for each slice. They are all -∞ if no point had any density."""
    is_settled: Tensor
    """For each slice, whether β reached 1 within the allowed number of stages."""

    def resampled(self, count: int, random: Randomness) -> Tensor:
        """The indices (R, count) of equally weighted points. Systematic resampling repeats as few as it can."""
        slices = len(self.t)
        shuffled = random.uniform(slices, count).argsort(1)
        return quantiles(self.log_weights, (shuffled + random.uniform(slices, 1)) / count)


@dataclass(frozen=True)
class Bridge:
    """The two ends of the path on each slice: the proposal q, and the energy E of rows (B, d) at their conditions."""

    proposal: SliceMixture
    energy: Energy
    slices: Slices
    given: Tensor | None

    def __getitem__(self, rows: Tensor) -> "Bridge":
        given = None if self.given is None else self.given[rows]
        return Bridge(self.proposal[rows], self.energy, self.slices[rows], given)

    def energies(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """-log q and E at the points, each of shape (R, P)."""
        energies = self._target(t).energy(self.slices.points(t).flatten(0, 1))
        return -self.proposal.log_prob(t), energies.view(t.shape[:2])

    def score(self, t: Tensor, beta: Tensor) -> Tensor:
        """The gradient of log q^(1 - β) exp(-βE), in the shape of t. ``beta`` has shape (R, 1)."""
        points = self.slices.points(t)
        gradients = self._target(t).gradient(points.flatten(0, 1)).view_as(points) @ self.slices.bases
        return torch.lerp(self.proposal.score(t), -gradients, beta[..., None])

    def _target(self, t: Tensor) -> Target:
        given = None if self.given is None else self.given.repeat_interleave(t.shape[1], 0)
        return Target(self.energy, self.slices.origins, **given_keyword(given))


def weighted_particles(bridge: Bridge, count: int, random: Randomness) -> Particles:
    """``count`` weighted points on each slice."""
    t = bridge.proposal.sample(count, random)
    start, end = bridge.energies(t)
    result = Particles(t.clone(), start - end, torch.ones(len(t), dtype=torch.bool, device=t.device))
    rows = torch.arange(len(t), device=t.device)
    remaining = t.new_ones(len(t), 1)
    for stage in range(_MAX_STAGES + 1):
        log_ratios = start - end
        result.t[rows] = t
        result.log_weights[rows] = remaining * log_ratios
        goes_on = _effective_share(remaining * log_ratios) < _LAST_KEPT_SHARE
        if not goes_on.any() or stage == _MAX_STAGES:
            result.is_settled[rows[goes_on]] = False
            break
        bridge = bridge[goes_on]
        rows, t, start, end, remaining = (values[goes_on] for values in (rows, t, start, end, remaining))
        step = _longest_step(start - end, remaining)
        remaining = remaining - step
        kept = Particles(t, step * (start - end), goes_on).resampled(count, random)
        t = t.take_along_dim(kept[..., None], 1)
        t, start, end = _move(bridge, t, start.gather(1, kept), end.gather(1, kept), 1 - remaining, random)
    return result


def _effective_share(log_weights: Tensor) -> Tensor:
    """The effective number of points (R,), as a share of those that have any density. It is NaN if none has."""
    return 1 / log_weights.softmax(1).square().sum(1) / log_weights.isfinite().sum(1)


def _longest_step(log_ratios: Tensor, remaining: Tensor) -> Tensor:
    """The step in β (R, 1) that keeps the wanted share of the points, by bisection on its logarithm."""
    high = remaining.log()
    low = high - _LOG_STEP_RANGE
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_allowed = _effective_share(middle.exp() * log_ratios)[:, None] >= _KEPT_SHARE
        low = torch.where(is_allowed, middle, low)
        high = torch.where(is_allowed, high, middle)
    return low.exp()


def _move(
    bridge: Bridge, t: Tensor, start: Tensor, end: Tensor, beta: Tensor, random: Randomness
) -> tuple[Tensor, Tensor, Tensor]:
    """Hamiltonian moves, which part the copies that resampling made. The points and both their energies are updated."""
    slices, count, dim = t.shape
    score = bridge.score(t, beta)
    factors = _local_scales(t, score)
    moved, moved_score = t, score

    def force_at(z: Tensor) -> Tensor:
        """The move is in the coordinates z of t + z @ factors, with all points in one batch."""
        nonlocal moved, moved_score
        moved = t + z.view_as(t) @ factors
        moved_score = bridge.score(moved, beta)
        return (moved_score @ factors.mT).flatten(0, 1)

    for _ in range(_MOVES_PER_STAGE):
        momentum = random.normal(slices * count, dim)
        step = 1.5 * dim**-0.25 * _STEP_RANGE ** -random.uniform(slices * count, 1)
        force = (score @ factors.mT).flatten(0, 1)
        _, _, kinetic = leapfrog(torch.zeros_like(momentum), momentum, force, force_at, step, _LEAPFROG_STEPS)
        new_start, new_end = bridge.energies(moved)
        gain = (1 - beta) * (new_start - start) + beta * (new_end - end) + kinetic.view(slices, count)
        accepted = random.uniform(slices, count) < acceptance_probability(gain)
        t = torch.where(accepted[..., None], moved, t)
        score = torch.where(accepted[..., None], moved_score, score)
        start = torch.where(accepted, new_start, start)
        end = torch.where(accepted, new_end, end)
    return t, start, end


def _local_scales(t: Tensor, score: Tensor) -> Tensor:
    """For each slice, a root (m, m) of the covariance within one mode.

    The scores' covariance is the mean curvature, which the distance between modes does not affect. The points' own
    spread is a bound for flat densities.
    """
    lengths = score.norm(dim=2, keepdim=True)
    score = score * (lengths.quantile(0.9, dim=1, keepdim=True) / lengths).clamp(max=1).nan_to_num()
    curvature = score.mT @ score / t.shape[1]
    floor = (t.var(1) * math.sqrt(t.shape[1])).clamp(min=torch.finfo(torch.float32).tiny).reciprocal()
    root = torch.linalg.cholesky_ex(curvature + (floor + 1e-9 * curvature.diagonal(dim1=1, dim2=2)).diag_embed()).L
    identity = torch.eye(t.shape[2]).to(t)
    return torch.linalg.solve_triangular(root, identity, upper=False)
