"""Checking the recorded path against PyTorch's own derivatives, so that a misread call cannot give a wrong loss.

The recorder computes many calls by formulas of its own. When it meets a new graph, the energy is therefore run again
as it is, and the gradient and one second derivative are compared. If they differ, autograd takes that graph over.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from scorematch.derivatives.autograd import ForwardPass, Rules, pull_back
from scorematch.derivatives.devices import has_values, holds, may_check
from scorematch.derivatives.expansion import Energy, NotCovered
from scorematch.derivatives.isolation import isolated
from scorematch.derivatives.layerwise.engine import LayerwiseExpansion
from scorematch.derivatives.modes import map_tensors, recording
from scorematch.warning import warn

# The later checks see what weights that start at zero hide from the first.
_CHECKED_CALLS = (1, 32, 1024)
# A difference counts only if it is this many times larger than what rounding x does.
_NOISE_MARGIN = 30
# Rows that may lie at a norm's centre are moved by this share of their size.
_OFF_CENTRE = 0.01

_is_on: ContextVar[bool] = ContextVar("cross_check", default=True)


@contextmanager
def unchecked() -> Iterator[None]:
    """Take the recorded path in this block whether or not it is right, for a caller that tests it."""
    token = _is_on.set(False)
    try:
        yield
    finally:
        _is_on.reset(token)


@dataclass
class _History:
    calls: int = 0
    rules: Rules = Rules.ALL
    """The most rules with which the graph's derivatives are right."""


@lru_cache(maxsize=1024)
def _history_of(signature: int) -> _History:
    return _History()


def checked_pass(
    energy: Energy, x: Tensor, conditions: dict[str, Any], order: int = 2, field: bool = False
) -> ForwardPass:
    """A recorded forward pass or, with a warning, one for autograd if the record would give wrong derivatives."""
    run = partial(ForwardPass, energy, conditions=conditions, order=order, field=field)
    forward = run(x)
    if not (_is_on.get() and has_values(x)):
        return forward
    assert forward.recorder is not None
    history = _history_of(hash((forward.recorder.signature(), order, field, x.shape[1:], x.device)))
    history.calls += 1
    is_due = history.calls in _CHECKED_CALLS and may_check(x, first_call=history.calls == 1)
    if is_due and history.rules is Rules.ALL:
        precision = max(torch.finfo(dtype).eps for dtype in forward.recorder.dtypes)
        # Where a norm is 0, PyTorch's derivatives are the wrong ones (layerwise/roots.py).
        rows = _moved(x.detach(), _OFF_CENTRE) if forward.recorder.roots else x.detach()
        history.rules = _right_rules(partial(_measure, energy, run, order), rows, precision)
    if history.rules is Rules.ALL:
        return forward
    warn(
        "The fast path's derivatives of this energy differ from autograd's, so autograd is used, which is slower. "
        "If the energy calls a rule from register_rule, check that rule. Otherwise please report the energy as a bug."
    )
    return run(x, rules=history.rules)


class _Derivatives(NamedTuple):
    gradient: Tensor
    """∇E, of shape (B, d)."""
    curvature: Tensor | None
    """vᵀ∇²E v for one direction v of length 1, of shape (B,). It is None where there is no second derivative."""
    values: Tensor
    """The function's own output."""


_Measure = Callable[[Rules, Tensor], _Derivatives]


def _right_rules(measure: _Measure, x: Tensor, precision: float) -> Rules:
    """The most rules with which the derivatives at x are PyTorch's own. ``precision`` is the relative rounding."""
    try:
        reference = _reference(measure, x)
    except Exception:
        # The energy cannot be run again, or not without the rules, so there is nothing to compare with.
        return Rules.ALL
    for rules in (Rules.ALL, Rules.NEEDED):
        try:
            if _agrees(measure, rules, reference, x, precision):
                return rules
        except (RuntimeError, IndexError):
            # A misread call may also give tangents of the wrong shape.
            continue
    return Rules.NONE


def _reference(measure: _Measure, x: Tensor) -> _Derivatives:
    native = measure(Rules.NONE, x)
    if native.curvature is None:
        return native._replace(curvature=measure(Rules.NEEDED, x).curvature)
    return native


def _agrees(measure: _Measure, rules: Rules, reference: _Derivatives, x: Tensor, precision: float) -> bool:
    found = measure(rules, x)
    errors = _differences(found, reference)
    # A derivative near zero carries the rounding error of the order below it, over the distance that x spans.
    span = _span(x)
    slope = _largest(reference.gradient)
    rounded_slope = precision * _largest(reference.values) / span
    floors = [rounded_slope, (rounded_slope + precision * slope) / span]
    sizes = [slope, _largest(x.new_zeros(()) if reference.curvature is None else reference.curvature)]
    allowed = precision ** (1 / 3) * torch.stack(sizes) + _NOISE_MARGIN * torch.stack(floors)
    if holds(errors <= allowed):
        return True
    # Terms that cancel, a kink at some row and the energy's own random numbers all show when x is rounded anew.
    nudged = _moved(x, 4 * precision)
    try:
        noise = _differences(_reference(measure, nudged), reference) + _differences(measure(rules, nudged), found)
    except ValueError:
        # The rows lay on the edge of what the energy accepts.
        return False
    return holds(errors <= allowed + _NOISE_MARGIN * noise.nan_to_num(posinf=0))


def _differences(found: _Derivatives, reference: _Derivatives) -> Tensor:
    """The largest error in the gradient and that in the curvature, among the finite entries of the reference."""
    errors = []
    for value, expected in ((found.gradient, reference.gradient), (found.curvature, reference.curvature)):
        if value is None or expected is None:
            errors.append(found.gradient.new_zeros((), dtype=torch.float64))
        else:
            error = (value.double() - expected.double()).abs().nan_to_num(nan=torch.inf, posinf=torch.inf)
            errors.append(error.where(expected.isfinite(), 0).max())
    return torch.stack(errors)


def _largest(tensor: Tensor) -> Tensor:
    return tensor.double().nan_to_num(posinf=0, neginf=0).abs().max()


def _span(x: Tensor) -> Tensor:
    largest = _largest(x)
    return largest.where(largest > 0, 1)


def _moved(x: Tensor, share: float) -> Tensor:
    return x + (share * _span(x)).to(x.dtype) * _normal(x.shape, x)


def _normal(shape: torch.Size, like: Tensor) -> Tensor:
    """The same standard normal numbers at every call."""
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), device="cpu").to(like)


def _measure(energy: Energy, run: Callable[..., ForwardPass], order: int, rules: Rules, x: Tensor) -> _Derivatives:
    """The derivatives from a new forward pass, which meets the same random numbers and buffers each time."""
    with isolated(energy, x), torch.no_grad():
        forward = run(x, rules=rules)
        found = (*_differentiate(forward, order), forward.output)
        # Copies, since any writes to these are about to be undone.
        return _Derivatives(*map_tensors(Tensor.clone, found))


def _differentiate(forward: ForwardPass, order: int) -> tuple[Tensor, Tensor | None]:
    """The gradient and the curvature, by the path that ``paths.expand`` would take from this pass."""
    direction = _normal(forward.x.shape[1:], forward.x)
    direction = direction / direction.norm()
    if order > 1:
        with suppress(NotCovered):
            expansion = LayerwiseExpansion.of_record(forward)
            return expansion.gradient, expansion.trace(direction[None])
    with recording():
        gradient = -forward.output if forward.field else forward.gradients([], graph=order > 1)[0]
        if order > 1:
            # Some of PyTorch's functions, such as cdist, have no second derivative.
            with suppress(RuntimeError), forward.for_x_alone:
                (product,) = pull_back(gradient, [forward.x], direction.expand_as(gradient), graph=False)
                return gradient, (product * direction).sum(1)
    return gradient, None
