"""Comparing an energy's second derivatives, and the gradient of its loss, with finite differences."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from scorematch.derivatives.crosscheck import unchecked
from scorematch.derivatives.expansion import Energy, axes
from scorematch.derivatives.modes import ordinary, recording
from scorematch.derivatives.paths import expand

# Beyond this many coordinates, taking them one by one is too slow for a check.
_MAX_AXES = 256


@unchecked()
def derivative_violation(
    energy: Energy, x: Tensor, conditions: dict[str, Any], weights: Sequence[Tensor], generator: torch.Generator
) -> str | None:
    """What is wrong with the derivatives at the rows x, if anything. The ``weights`` are moved and put back."""

    def noise_like(tensor: Tensor, size: Tensor | float) -> Tensor:
        return torch.randn(tensor.shape, generator=generator, device="cpu").to(tensor) * size

    spread = x.std(0, correction=0)
    spread = torch.where(spread > 0, spread, 1)
    step_size = spread / x[0].numel() ** 0.5
    probe = noise_like(x, step_size)
    shift = noise_like(x, step_size)
    v = probe.reshape(len(x), -1)

    def slopes(step: float) -> Tensor:
        return (expand(energy, x + step * probe, **conditions).gradient * v).sum(1)

    def loss(rows: Tensor) -> Tensor:
        """Hyvärinen's score with one fixed probe, in units of the data's spread."""
        expansion = expand(energy, rows, **conditions)
        return (expansion.gradient * ordinary(v)).sum(1).square().sum() - 2 * expansion.form(ordinary(v)[None]).sum()

    expansion = expand(energy, x, **conditions)
    error = _error(expansion.form(v[None])[0], slopes, x.dtype)
    if error is None and v.shape[1] <= _MAX_AXES:
        diagonal = torch.cat([expansion.form(chunk) for chunk in axes(expansion.gradient)])
        trace_error = float((expansion.trace() - diagonal.sum(0)).norm() / diagonal.abs().sum(0).norm())
        if trace_error > 1e-3:
            error = trace_error
    if error is not None:
        return (
            f"The energy's second derivatives are off by {error:.2%}, so the loss may be wrong. Check any expand "
            "method, registered rule or custom autograd Function in it."
        )

    with recording():
        rows = x.detach().clone().requires_grad_()
        try:
            value = loss(rows)
            if not value.requires_grad:
                return None
            d_rows, *d_weights = torch.autograd.grad(value, [rows, *weights], materialize_grads=True)
        except (RuntimeError, ValueError) as refusal:
            return f"The loss has no gradient that can be trusted. {refusal}"
    moves = []
    for weight in weights:
        size = weight.square().mean().sqrt().clamp(min=0.01)
        moves.append(noise_like(weight, size / weight.numel() ** 0.25))
    starts = [weight.clone() for weight in weights]

    def at_weights(step: float) -> Tensor:
        for weight, start, move in zip(weights, starts, moves, strict=True):
            weight.copy_(start + step * move)
        return loss(x)

    errors = {"x": _error((d_rows * shift).sum(), lambda step: loss(x + step * shift), x.dtype)}
    if weights:
        along = torch.stack([(gradient * move).sum() for gradient, move in zip(d_weights, moves, strict=True)]).sum()
        errors = {"the weights": _error(along, at_weights, x.dtype), **errors}
        at_weights(0)
    for name, error in errors.items():
        if error is not None:
            return (
                f"The gradient of the loss in {name} differs by {error:.2%} from finite differences, so training "
                "would go astray. Look for a detach, a custom autograd Function or a fused operation."
            )
    return None


def _error(slope: Tensor, function: Callable[[float], Tensor], dtype: torch.dtype) -> float | None:
    """The relative error of ``slope`` as the function's derivative at 0, or None if differences cannot show one."""
    eps = torch.finfo(dtype).eps
    step = eps ** (1 / 3)
    long_step = 2.7 * step
    ahead = function(step)
    near = (ahead - function(-step)) / (2 * step)
    far = (function(long_step) - function(-long_step)) / (2 * long_step)
    rounding = eps * ahead.norm() / step
    error = (slope - near).norm()
    # Where the function is rough or noisy, the two steps disagree as well.
    tolerance = 30 * ((far - near).norm() + rounding) + 60 * eps**0.5 * near.norm()
    if error > tolerance:
        return float(error / torch.maximum(near.norm(), slope.norm()))
    return None
