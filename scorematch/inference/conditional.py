"""Importance sampling for many conditions at once. They share one proposal, and each gets the budget that it needs."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from scorematch.inference.density import ChartedDensity
from scorematch.inference.importance import MAX_ERROR, log_mean, require_finite
from scorematch.warning import warn


class _Budget(NamedTuple):
    """The work to spend on a condition, and the standard error that then is good enough."""

    particles: int
    temperatures: int
    max_error: float


class _GridSize(NamedTuple):
    nodes_per_axis: int
    half_width: float
    max_conditions: float


# Up to this many conditions each get a full budget, as an energy without conditions does.
FEW_CONDITIONS = 16
# A condition moves on to the next budget while its error is too large. A costlier budget accepts a larger error.
_BUDGETS = (_Budget(512, 1, 0.03), _Budget(2048, 1, 0.05), _Budget(128, 16, 0.1), _Budget(128, 128, math.inf))
_BUDGETS_FOR_FEW = (_Budget(16384, 1, 0.01), _Budget(1024, 16, 0.025), _Budget(1024, 128, math.inf))
# Bounds the memory of the proposal's means, which differ from particle to particle.
_PARTICLES_PER_BLOCK = 2**14
# By dimension. With x = mean + deviation · sinh(u), these ranges of u reach 30 and 6 deviations out. The plane's
# grid costs five times as much as the first budget, which is too much for more than 256 conditions.
_GRIDS = {1: _GridSize(256, 4.1, math.inf), 2: _GridSize(48, 2.5, 256)}


def shared_importance_sampling(density: ChartedDensity, given: Tensor) -> tuple[Tensor, Tensor, str]:
    """Estimate log Z for each of B distinct conditions, by the cheapest budget that is accurate enough for it.

    Returns:
        The estimates (B,), their standard errors (B,), and the name of the costliest method that was used.
    """
    random = density.fixed_randomness(1)
    budgets = _BUDGETS_FOR_FEW if len(given) <= FEW_CONDITIONS else _BUDGETS
    grid = _GRIDS.get(density.rows.shape[1])
    use_grid = grid is not None and len(given) <= grid.max_conditions
    values, errors = density.rows.new_full((2, len(given)), math.inf)
    pending = torch.arange(len(given), device=given.device)
    for budget in budgets:
        for block in pending.split(_PARTICLES_PER_BLOCK // budget.particles):
            repeated = given[block].repeat_interleave(budget.particles, 0)
            target = density.target(repeated)
            features = density.features(repeated)
            weights, draws = density.annealer.run(target, len(repeated), budget.temperatures, random, features)
            weights = weights.view(len(block), -1)
            if use_grid:
                values[block], errors[block] = _on_grids(density, given[block], draws, weights)
            else:
                values[block], errors[block] = log_mean(weights)
        method = _method_name(budget, use_grid)
        # A condition on which the grid failed will not do better on another grid.
        use_grid = False
        is_done = errors[pending] <= budget.max_error
        pending = pending[~is_done]
        if not len(pending):
            break

    require_finite(values)
    degenerate = int((errors > 2 * MAX_ERROR).sum())
    if degenerate:
        warn(
            f"The importance weights of {degenerate} of {len(given)} conditions are degenerate. Their log Z may be too "
            f"low by more than its standard error, of up to {errors.max():.2g}, and log-likelihoods too high."
        )
    return values, errors, method


def _method_name(budget: _Budget, used_grid: bool) -> str:
    if used_grid:
        return "quadrature"
    if budget.temperatures == 1:
        return "importance"
    return "ais"


def _on_grids(density: ChartedDensity, given: Tensor, draws: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """log Z (B,) and its error (B,) by the trapezoid rule, on a grid for each of B conditions.

    A condition's draws and their log-weights (B, particles) place its grid. They also check the result: if it
    disagrees with their own estimate, its error is infinite.
    """
    dim = draws.shape[1]
    draws = draws.view(len(given), -1, dim)
    shares = weights.softmax(1).nan_to_num(1 / weights.shape[1])[..., None]
    mean = (shares * draws).sum(1, keepdim=True)
    covariance = (shares * (draws - mean)).mT @ (draws - mean)
    factor = torch.linalg.cholesky_ex(covariance, upper=True).L

    size = _GRIDS[dim]
    axis = torch.linspace(
        -size.half_width, size.half_width, size.nodes_per_axis, dtype=draws.dtype, device=draws.device
    )
    u = torch.cartesian_prod(*[axis] * dim).view(-1, dim)
    nodes = mean + u.sinh() @ factor
    target = density.target(given.repeat_interleave(len(u), 0))
    energies = target.energy(nodes.flatten(0, 1)).view(len(given), -1)
    log_volumes = factor.diagonal(dim1=1, dim2=2).log().sum(1) + dim * (axis[1] - axis[0]).log()
    log_masses = log_volumes[:, None] + u.cosh().log().sum(1) - energies
    values = log_masses.logsumexp(1)

    # The error is the change on dropping every second node, plus the share of the mass near the grid's edge.
    node_shares = log_masses.softmax(1)
    signs = 1 - 2 * (torch.bucketize(u.contiguous(), axis) % 2).to(u)
    coarsening_error = (node_shares @ torch.cat([signs, signs.prod(1, keepdim=True)], 1)).abs().amax(1)
    is_near_edge = u.abs().amax(1) > axis[-4]
    errors = coarsening_error + node_shares[:, is_near_edge].sum(1)
    sampled, sampling_errors = log_mean(weights)
    agrees = (values - sampled).abs() < 4 * sampling_errors
    return values, torch.where(agrees, errors, math.inf)
