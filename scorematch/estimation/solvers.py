"""Minimising an objective: in closed form where it is quadratic, and by L-BFGS and Newton's method elsewhere."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from scorematch.estimation.curvature import Curvature
from scorematch.estimation.objective import MAX_PARAMETERS, LocalQuadratic, Objective

# Near a minimum a handful of steps suffice. The rest are for the long, curved valleys of badly scaled rows.
_NEWTON_STEPS = 200
_POLISHING_STEPS = 5
_LBFGS_STEPS = 500


class Solution(NamedTuple):
    """Where a solver stopped. The last two fields, which make the sandwich covariance, are set only at a minimum."""

    theta: Tensor
    value: float
    method: str
    converged: bool
    curvature: Curvature | None = None
    scatter: Tensor | None = None


def minimise(objective: Objective) -> Solution:
    """Minimise by the method that suits the energy and the kernel."""
    start = objective.parameters.start
    if objective.count > MAX_PARAMETERS:
        steps = 10 * _LBFGS_STEPS if objective.linear else _LBFGS_STEPS
        theta, converged = _lbfgs(objective, start, steps)
        return Solution(theta, objective.value(theta), "L-BFGS", converged)
    if objective.linear:
        return _minimise_linear(objective, start)
    theta, _ = _lbfgs(objective, start, _LBFGS_STEPS)
    return _newton(objective, theta, "L-BFGS and Newton")


def _minimise_linear(objective: Objective, start: Tensor) -> Solution:
    """Minimise for an energy that is linear in θ. With a quadratic kernel, the objective is then quadratic."""
    gradient, hessian = objective.at_zero()
    solved, curvature = minimise_quadratic(objective, gradient, hessian)
    # What has no effect at all, such as a last bias, keeps its value.
    has_no_effect = (hessian == 0).all(1) | (curvature.scale == 0)
    solved = torch.where(has_no_effect, start, solved)
    if objective.quadratic_kernel:
        if not curvature.bounded(gradient):
            raise ValueError(
                f"The score is unbounded below: {len(objective.rows)} rows do not determine these {objective.count} "
                "parameters. Use more rows or fewer parameters, drop columns that repeat others, and centre those "
                "that lie far from 0. Rows on a sphere or a simplex need that domain."
            )
        local = objective.local(solved, hessian)
        if _is_negligible(objective, local, curvature.step(local.gradient), 0.75):
            return Solution(solved, local.value, "closed form", True, curvature, local.scatter)
    # Where the score is 0, a robust loss is Hyvärinen's, so ``solved`` is a consistent start. But outliers can drag
    # it towards a local minimum that covers them too, so the solution without them is tried as well.
    starts = [solved, start]
    clean = objective.without_outliers()
    if clean is not None:
        clean_gradient, clean_hessian = clean.at_zero()
        clean_solved, _ = minimise_quadratic(clean, clean_gradient, clean_hessian)
        starts.append(torch.where(has_no_effect, start, clean_solved))
    return _newton(objective, min(starts, key=objective.value), "Newton")


def minimise_quadratic(
    objective: Objective, gradient: Tensor, hessian: Tensor, refine: bool = True
) -> tuple[Tensor, Curvature]:
    """The smallest θ that makes ⟨gradient, θ⟩ + ½ θᵀ hessian θ stationary in the directions where it is curved."""
    curvature = Curvature(objective, torch.zeros_like(gradient), hessian, refine)
    return -curvature.solve(gradient), curvature


def _is_negligible(objective: Objective, local: LocalQuadratic, step: Tensor, power: float) -> bool:
    """Whether the step promises to lower the loss by a share of less than eps ** power, for the dtype's eps."""
    return -float(local.gradient @ step) <= objective.eps**power * local.size


def _newton(objective: Objective, theta: Tensor, method: str) -> Solution:
    """Newton's method with a line search. It ends with a few steps that are too small for the loss to judge."""
    local = objective.local(theta)
    if not local.hessian.isfinite().all():
        return Solution(theta, local.value, method, False)
    # A step costs a pass for each parameter, so a large model gets fewer.
    min_steps = 30 if objective.linear else 10
    max_steps = max(_NEWTON_STEPS * 10 // max(objective.count, 10), min_steps)
    polishing_steps = 0
    for _ in range(max_steps):
        curvature = Curvature(objective, theta, local.hessian)
        step = curvature.step(local.gradient)
        moved = None
        if not _is_negligible(objective, local, step, 0.8):
            moved = _backtrack(objective, theta, local.value, step)
        # With an ill-conditioned Hessian, rounding stops the line search early. So a looser test applies here.
        is_near_stationary = moved is None and _is_negligible(objective, local, step, 0.5)
        if is_near_stationary:
            polishing_steps += 1
            if polishing_steps <= _POLISHING_STEPS:
                moved = _polish(objective, theta, local, curvature)
        else:
            polishing_steps = 0
        if is_near_stationary and moved is None:
            if curvature.convex:
                return Solution(theta, local.value, method, True, curvature, local.scatter)
            polishing_steps = 0
            moved = _leave_saddle(objective, theta, local, curvature)
        if moved is None:
            break
        if not polishing_steps and _has_collapsed(objective, moved):
            break
        ahead = objective.local(moved)
        if not ahead.hessian.isfinite().all():
            break
        theta = moved
        local = ahead
    return Solution(theta, local.value, method, False)


def _leave_saddle(objective: Objective, theta: Tensor, local: LocalQuadratic, curvature: Curvature) -> Tensor | None:
    """A better θ along the direction of the most negative curvature."""
    step = curvature.scale * curvature.vectors[:, curvature.values.argmin()] * (local.size or 1) ** 0.5
    return _backtrack(objective, theta, local.value, step)


def _has_collapsed(objective: Objective, theta: Tensor) -> bool:
    """Whether the density is collapsing onto one row. A robust loss then falls without end."""
    return objective.linear and objective.unsaturated(theta) * len(objective.rows) < 2


def _polish(objective: Objective, theta: Tensor, local: LocalQuadratic, curvature: Curvature) -> Tensor | None:
    """θ after a step that is too small for the loss to judge, or None if no such step is left."""
    # Damping by the gradient's size keeps convergence quadratic where the minima form a valley.
    damping = float(curvature.components(local.gradient).norm()) / (local.size or 1) ** 0.5
    step = curvature.step(local.gradient, damping)
    # Such a valley shows in the Hessian only once the gradient is down to rounding.
    power = 1.2 if objective.linear else 1.6
    if _is_negligible(objective, local, step, power):
        return None
    rounding = objective.eps**0.5 * local.size
    if objective.value(theta + step) <= local.value + rounding:
        return theta + step
    return None


def _backtrack(objective: Objective, theta: Tensor, value: float, step: Tensor) -> Tensor | None:
    """θ after the longest of the step's halvings that lowers the loss, or None if none does."""
    for halvings in range(40):
        moved = theta + step / 2**halvings
        if objective.value(moved) < value:
            return moved
    return None


def _lbfgs(objective: Objective, start: Tensor, steps: int) -> tuple[Tensor, bool]:
    """Where SciPy's L-BFGS stops, and whether it converged."""
    from scipy.optimize import minimize

    first_value, gradient = objective.value_and_gradient(start)
    if not (np.isfinite(first_value) and gradient.isfinite().all()):
        raise ValueError("The score is not finite at the energy's starting parameters. Start where it is defined.")
    # SciPy's tolerances are absolute, so a small loss is scaled up.
    unit = min(abs(first_value), 1.0) or 1.0
    # Its line search cannot step back from an infinite value, so a large finite one stands in.
    barrier = (first_value + 1e3 * (abs(first_value) + unit)) / unit

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            value, gradient = objective.value_and_gradient(torch.tensor(point).to(start))
        except (ValueError, torch.linalg.LinAlgError):
            return barrier, np.zeros_like(point)
        if not (np.isfinite(value) and gradient.isfinite().all()):
            return barrier, np.zeros_like(point)
        return value / unit, gradient.cpu().numpy() / unit

    options = {"maxiter": steps, "maxfun": 2 * steps, "maxcor": 30, "ftol": 1e3 * objective.eps, "gtol": 1e-7}
    result = minimize(evaluate, start.cpu().numpy(), jac=True, method="L-BFGS-B", options=options)
    converged = bool(result.success and np.abs(result.jac).max() < 1e-4)
    return torch.tensor(result.x).to(start), converged
