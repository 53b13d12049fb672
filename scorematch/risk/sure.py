"""Stein's unbiased risk estimate, and the denoiser that a density implies."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from scorematch.derivatives.autograd import OrdinaryTensors, differentiable, ordinary, pull_back, recording, variable
from scorematch.derivatives.modes import uncompiled
from scorematch.derivatives.paths import Energy, expand, score
from scorematch.derivatives.traces import ExactTrace, Trace, trace_or_exact
from scorematch.energies.protocols import is_noise_conditional
from scorematch.inputs import as_batch, as_rows, at_either_precision, is_table
from scorematch.tables.labels import align_conditions, align_rows


class PosteriorMean(nn.Module):
    """The denoiser T(y) = y + σ² ∇log f(y), where f ∝ exp(-E) is the density of the noisy rows.

    For y = θ + σz with z ~ N(0, I), this is the mean of θ given y, so f can be learned from noisy rows alone
    (Ehm, "Unbiased risk estimation and scoring rules", §1). At σ = 1, its SURE is Hyvärinen's loss plus d.

    Args:
        energy: Any energy or fitted model. A noise-conditional energy is evaluated at the level ``sigma``.
        sigma: The noise's standard deviation: one number, or one for each row, of shape (B,).

    Example:
        >>> PosteriorMean(lambda y: y.square().sum(1) / 4)([[3.0]]).tolist()  # θ ~ N(0, 1)
        [[1.5]]
    """

    def __init__(self, energy: Energy, sigma: float | Tensor = 1.0) -> None:
        super().__init__()
        if not callable(energy):
            raise TypeError(f"energy must be callable, not a {type(energy).__name__}.")
        self.energy = energy
        self.sigma = _noise_level(sigma)

    def forward(self, y: Any, **conditions: Any) -> Tensor:
        """Denoise rows.

        Args:
            y: The noisy rows: an array or a tensor of shape (B,) or (B, ...), or a table.
            **conditions: Keyword arguments for the energy.

        Returns:
            The posterior means, as a tensor in the shape of y. It has gradients only if y is a tensor.
        """
        rows = as_rows(y, "y", self.energy)
        conditions = align_conditions(y, conditions)

        def score_at(x: Tensor) -> Tensor:
            return score(self.energy, x, **self._at_level(x, conditions))

        with torch.set_grad_enabled(torch.is_grad_enabled() and isinstance(y, Tensor)):
            scores = at_either_precision(score_at, rows)
        variance = _each_row(self.sigma, rows).square()
        step = variance[:, None] * scores.flatten(1).to(rows.dtype)
        denoised = rows + step.reshape(rows.shape)
        if _is_vector(y):
            return denoised[:, 0]
        return denoised

    def _at_level(self, y: Tensor, conditions: dict[str, Any]) -> dict[str, Any]:
        if is_noise_conditional(self.energy):
            return {"sigma": _each_row(self.sigma, y), **conditions}
        return conditions

    def _step(self, y: Tensor, trace: Trace, conditions: dict[str, Any]) -> tuple[Tensor, Tensor]:
        """g = T(y) - y and div g, from the energy's own derivatives."""
        expansion = expand(self.energy, y, **self._at_level(y, conditions))
        variance = _each_row(self.sigma, y).square()
        return -variance[:, None] * expansion.gradient, -variance * trace(expansion)


@uncompiled
def sure(
    denoiser: Callable[..., Tensor],
    y: Any,
    sigma: float | Tensor = 1.0,
    trace: Trace | None = None,
    **conditions: Any,
) -> Tensor:
    """Stein's unbiased risk estimate |g|² + 2σ² div g + dσ² with g = T(y) - y, one value a row.

    For y = θ + σz with z ~ N(0, I), its mean is the risk E|T(y) - θ|², summed over a row's d coordinates
    (Stein 1981). It is differentiable in the denoiser's parameters, so it trains one without clean data.

    Args:
        denoiser: T, from a batch to a batch of the same shape. It must be continuous, and differentiable
            by autograd: soft thresholding qualifies, and hard thresholding does not.
        y: The noisy rows, of shape (B, *shape).
        sigma: The noise's standard deviation: one number, or one for each row, of shape (B,).
        trace: ``ExactTrace()``, the default, takes d backward passes. ``HutchinsonTrace()`` takes one.
        **conditions: Keyword arguments for the denoiser.

    Returns:
        Each row's estimate of its squared error, of shape (B,). A single value can be negative.

    Raises:
        ValueError: If autograd cannot follow the denoiser, or an exact trace would be wrong because it mixes rows.

    Example:
        >>> sure(lambda y: y, torch.randn(2, 3), sigma=2.0).tolist()
        [12.0, 12.0]
    """
    trace = trace_or_exact(trace)
    sigma = align_rows(y, sigma, "sigma")
    conditions = align_conditions(y, conditions)
    # A subclass may have changed ``forward``, so only PosteriorMean itself uses the energy's derivatives directly.
    if type(denoiser) is PosteriorMean:
        rows = as_rows(y, "y", denoiser.energy)
        step_and_divergence = partial(denoiser._step, trace=trace, conditions=conditions)
    else:
        rows = as_batch(y, "y")
        step_and_divergence = partial(_autograd_step, denoiser, trace=trace, conditions=conditions)
    variance = _each_row(_noise_level(sigma), rows).square()
    step, divergence = at_either_precision(step_and_divergence, rows)
    dim = step.shape[1]
    return (step.square().sum(1) + variance * (2 * divergence + dim)).to(rows.dtype)


def _autograd_step(
    denoiser: Callable[..., Tensor], y: Tensor, trace: Trace, conditions: dict[str, Any]
) -> tuple[Tensor, Tensor]:
    """g = T(y) - y and div g, by one backward pass a direction."""
    graph = torch.is_grad_enabled()
    with recording():
        flat = variable(y.reshape(len(y), -1), graph)
        with OrdinaryTensors(), differentiable(denoiser, y):
            denoised = denoiser(flat.view(y.shape).clone(), **conditions)
        if not isinstance(denoised, Tensor) or denoised.shape != y.shape:
            found = tuple(denoised.shape) if isinstance(denoised, Tensor) else type(denoised).__name__
            raise ValueError(f"The denoiser must return a tensor of shape {tuple(y.shape)}, not {found}.")
        denoised = denoised.reshape(flat.shape).to(flat.dtype)
        step = denoised - flat
    divergence = flat.new_zeros(len(y))
    has_jacobian = False
    for chunk in trace.directions(flat):
        with recording():
            products = torch.stack([pull_back(denoised, [flat], v, graph)[0] for v in ordinary(chunk)])
        # The identity is subtracted before the sum, so that a denoiser near it gets little of the probes' noise.
        divergence = divergence + ((products - chunk) * chunk).sum((0, 2))
        has_jacobian = has_jacobian or bool(products.any())
    if not has_jacobian:
        _refuse_hidden_dependence(partial(denoiser, **conditions), y.detach(), denoised, flat)
    elif isinstance(trace, ExactTrace):
        _refuse_interaction(denoised, flat)
    if not graph:
        step = step.detach()
    return step, divergence


def _refuse_hidden_dependence(denoiser: Callable[[Tensor], Tensor], y: Tensor, denoised: Tensor, flat: Tensor) -> None:
    """Refuse a denoiser whose Jacobian is 0 only because autograd's graph was cut.

    A Jacobian of 0 is right for a constant denoiser, and for rows that all lie within a threshold.
    """
    with recording():
        if denoised.requires_grad:
            ones = torch.ones_like(denoised)
            (gradient,) = torch.autograd.grad(denoised, flat, ones, retain_graph=True, allow_unused=True)
            if gradient is not None:
                return
    with torch.no_grad():
        moved = denoiser(1.5 * y + y.abs().mean()).reshape(denoised.shape).to(denoised)
    if not torch.equal(moved, denoised):
        raise ValueError(
            "The denoiser's output changes with y, but autograd cannot follow it, so SURE would be wrong.\n"
            "Write it in differentiable torch operations, without detach, no_grad or NumPy."
        )


def _refuse_interaction(denoised: Tensor, flat: Tensor) -> None:
    """Refuse a denoiser whose even rows depend on the odd ones.

    The exact trace uses each direction for the whole batch at once, which is right only if rows do not interact.
    """
    with recording():
        cotangent = torch.zeros_like(denoised)
        generator = torch.Generator().manual_seed(0)
        cotangent[::2] = torch.randn(denoised.shape[1], generator=generator, device="cpu").to(cotangent)
        (response,) = pull_back(denoised, [flat], cotangent, False)
    if (response[1::2].abs() > 1e-6 * response.abs().max()).any():
        raise ValueError(
            "The denoiser mixes the rows of a batch, as BatchNorm does in training mode, so an exact trace "
            "would be wrong.\nCall .eval(), pass one observation as shape (1, d), or use HutchinsonTrace()."
        )


def _is_vector(y: Any) -> bool:
    if isinstance(y, Tensor):
        return y.ndim == 1
    return not is_table(y) and np.ndim(y) == 1


def _noise_level(sigma: Any) -> Tensor:
    if not isinstance(sigma, Tensor):
        sigma = as_batch([sigma], "sigma")[0]
    if not ((sigma > 0) & sigma.isfinite()).all():
        raise ValueError("sigma is the noise's standard deviation: it must be positive and finite.")
    return sigma


def _each_row(sigma: Tensor, y: Tensor) -> Tensor:
    if sigma.numel() != 1 and not (sigma.numel() == len(y) == len(sigma)):
        raise ValueError(
            f"sigma must be one number, or one for each of the {len(y)} rows, not shape {tuple(sigma.shape)}."
        )
    return sigma.to(y).reshape(-1).expand(len(y))
