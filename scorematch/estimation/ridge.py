"""Score matching in closed form, for energies that are linear in their parameters."""

from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from scorematch.batch import Batch
from scorematch.estimation.objective import objective_of
from scorematch.estimation.parameters import Parameters
from scorematch.estimation.sampling import Sampling
from scorematch.estimation.solvers import minimise_quadratic
from scorematch.rules.loss import ScoreMatchingLoss
from scorematch.validators import check_positive

Module = TypeVar("Module", bound=nn.Module)


def ridge_solve(energy: Module, x: Tensor, /, ridge: float = 1e-3, **conditions: Any) -> Module:
    """Set the trainable parameters θ to minimise the mean Hyvärinen score on ``x`` plus ridge · |θ|².

    For E = E₀ + Σ_j θ_j f_j the minimiser solves (G + ridge · I) θ = b, with G_jk = mean ⟨∇f_j, ∇f_k⟩ and
    b_j = mean(tr ∇²f_j - ⟨∇f_j, ∇E₀⟩). Frozen parameters count as part of E₀ and the f_j, so freezing all
    but a network's last layer makes it linear. For standard errors use ``estimate``, which has no ridge.

    Args:
        energy: A module from rows (B, ...) to (B,) that is linear in its trainable parameters.
        x: The rows, a tensor of shape (n, ...) with at least two axes.
        ridge: The weight of the penalty |θ|². It may be 0.
        **conditions: Keyword arguments for the energy. A tensor whose first axis has length n holds one entry for
            each row.

    Returns:
        The same module, with the solution as its parameters.

    Raises:
        ValueError: If the energy is not linear, or the loss has no minimum. The module is then left unchanged.

    Example:
        >>> class Quadratic(nn.Linear):
        ...     def forward(self, x):
        ...         return super().forward(x**2 / 2)
        >>> ridge_solve(Quadratic(1, 1), torch.tensor([[-2.0], [2.0]]), ridge=0).weight.item()  # 1 / variance
        0.25
    """
    if not isinstance(energy, nn.Module):
        raise TypeError(f"ridge_solve needs a torch.nn.Module, not a {type(energy).__name__}.")
    check_positive("ridge", ridge, zero=True)
    if not isinstance(x, Tensor):
        raise TypeError(f"x must be a tensor, not a {type(x).__name__}. Convert it with torch.as_tensor.")
    if x.ndim < 2 or x.numel() == 0 or not x.isfinite().all():
        raise ValueError("x must be a non-empty batch of finite rows, of shape (N, d).")
    parameters = Parameters(energy)
    counts = torch.ones(len(x), dtype=torch.float64)
    sampling = Sampling(counts / len(x), counts)
    with objective_of(parameters, ScoreMatchingLoss(reduction="none"), Batch(x, conditions), sampling) as objective:
        if not objective.linear:
            names = objective.nonlinear_parameters()
            cause = f"is not linear in {', '.join(names[:4])}" if names else "is not linear in them jointly"
            raise ValueError(
                f"ridge_solve needs an energy that is linear in its trainable parameters, but this one {cause}. "
                "Freeze all but the linear ones with requires_grad_(False), or use estimate."
            )
        gradient, hessian = objective.at_zero()
        hessian.diagonal().add_(2 * ridge)
        theta, curvature = minimise_quadratic(objective, gradient, hessian, refine=ridge == 0)
    if not curvature.bounded(gradient):
        if ridge == 0:
            raise ValueError("The score is unbounded below on these rows. Use a positive ridge, or more rows.")
        # However small a ridge is, it gives a minimum in the directions that look flat.
        theta = torch.linalg.solve(hessian, -gradient)
    parameters.assign(theta)
    return energy
