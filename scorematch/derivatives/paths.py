"""Choosing how to differentiate an energy. ``expand`` takes the first of these paths that applies.

1. The energy's own closed form (closed_forms.py).
2. Layer by layer, if every operation has a derivative rule (layerwise/) and autograd agrees (crosscheck.py).
3. Nested autograd, which works for any energy (autograd.py).
"""

from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from scorematch.derivatives import checks, closed_forms, private
from scorematch.derivatives.autograd import AutogradExpansion, ForwardPass, Rules, TransformedExpansion
from scorematch.derivatives.crosscheck import checked_pass
from scorematch.derivatives.expansion import Energy as Energy
from scorematch.derivatives.expansion import Expansion, NotCovered
from scorematch.derivatives.isolation import isolated
from scorematch.derivatives.layerwise.chain import read_chain
from scorematch.derivatives.layerwise.engine import LayerwiseExpansion
from scorematch.derivatives.modes import ordinary, recording, uncompiled, with_ordinary_tensors
from scorematch.threads import follow_load

# The highest derivative that the caller wants. It is no argument, as it must pass through a composite's ``expand``.
_order: ContextVar[int] = ContextVar("order", default=2)


class ScoreField(nn.Module):
    """A network that returns the score s(x) itself, in the shape of x, to stand where a loss takes an energy.

    The Jacobian of s takes the place of H, and need not be symmetric. Such a field is in general the gradient of
    no energy, so it has no values: ``score(field, x)`` gives s.

    Args:
        net: Any callable from a batch to its scores. Conditions go to it as keyword arguments.

    Example:
        >>> field = ScoreField(lambda x: -x)
        >>> score(field, torch.tensor([[1.0, 2.0]])).tolist()
        [[-1.0, -2.0]]
        >>> hessian_diagonal(field, torch.zeros(1, 2)).tolist()
        [[1.0, 1.0]]
    """

    def __init__(self, net: Callable[..., Tensor]) -> None:
        super().__init__()
        if not callable(net) or isinstance(net, type):
            raise TypeError(f"net must be a module or a function from a batch to its scores, not {net!r}.")
        self.net = net

    def forward(self, x: Tensor, **conditions: Any) -> NoReturn:
        """Refuse the call, since a field has no energy.

        Args:
            x: A batch (B, ...).
            **conditions: Its conditions.

        Returns:
            It never returns. ``field.net(x)`` gives the scores.

        Raises:
            TypeError: Always.
        """
        raise TypeError(
            "A ScoreField has scores but no energy. Use score(field, x) or field.net(x) for the scores, and an "
            "energy for what needs its values, such as log_prob or a Metropolis step."
        )

    def projection(self, x: Tensor, **conditions: Any) -> Tensor:
        """A fixed weighted sum of each row's scores.

        It stands in for the energy in checks that need one value a row, such as that of the period on a torus.

        Args:
            x: A batch (B, ...).
            **conditions: Keyword arguments for the network.

        Returns:
            The sums, of shape (B,).

        Example:
            >>> ScoreField(lambda x: -x).projection(torch.tensor([[2.0, 0.0]])).tolist()
            [-2.0]
        """
        scores = checks.check_field(self.net(x, **conditions), x)
        return scores @ torch.linspace(1, 2, scores.shape[1], dtype=scores.dtype, device=x.device).sqrt()


@uncompiled
def expand(energy: Energy, x: Tensor, /, **conditions: Any) -> Expansion:
    """The first and second derivatives of an energy at a batch, by the fastest path that is right for it.

    It works under ``no_grad`` and ``inference_mode``, and the results are differentiable otherwise.

    Args:
        energy: Any callable from a batch (B, ...) to (B,) or (B, 1), or a ``ScoreField``.
        x: A floating-point batch (B, ...).
        **conditions: Keyword arguments for the energy.

    Returns:
        An ``Expansion``, in which each row is flattened to d coordinates. It has the gradient, and computes traces
        and other second derivatives when they are asked for.

    Raises:
        TypeError: If the energy is not callable, or x is not a floating-point tensor.
        ValueError: If the energy does not return one value a row, mixes the rows, or does not depend on x.

    Example:
        >>> expansion = expand(lambda x: x.pow(4).sum(1), torch.tensor([[1.0, 2.0]]))
        >>> expansion.gradient.tolist(), expansion.trace().tolist()
        ([[4.0, 32.0]], [60.0])
    """
    if not callable(energy):
        raise TypeError(
            f"The energy must be callable, not {type(energy).__name__}. "
            "The energy comes before x, and a distribution needs DistributionEnergy around it."
        )
    if isinstance(energy, type):
        raise TypeError(f"The energy must be an instance, not the class: write {energy.__name__}(...).")
    checks.check_batch(x)
    # Nearly every long loop of the library comes through here.
    follow_load()
    x = ordinary(x)
    try:
        return _closed_form(energy, x, conditions)
    except NotCovered:
        pass
    function, field = function_of(energy)
    if private.transformed():
        return TransformedExpansion(function, x, conditions, field)
    if _order.get() == 1:
        return _GradientOnly(energy, x, conditions)
    if not conditions and (chain := read_chain(energy, x)) is not None:
        return LayerwiseExpansion.of_chain(chain, x)
    forward = checked_pass(function, x, conditions, field=field)
    if forward.recorder is not None and forward.recorder.roots:
        with recording(), forward.for_x_alone:
            forward.recorder.roots.warn_if_curvature_is_lost(forward.output, forward.x)
    try:
        return LayerwiseExpansion.of_record(forward)
    except NotCovered:
        return AutogradExpansion(function, x, conditions, forward)


def function_of(energy: Energy) -> tuple[Energy, bool]:
    """The function to call, and whether it returns scores in place of energies."""
    if isinstance(energy, ScoreField):
        return energy.net, True
    return energy, False


def _closed_form(energy: Any, x: Tensor, conditions: dict[str, Any]) -> Expansion:
    """The energy's own expansion. It raises ``NotCovered`` if there is none that can be trusted."""
    cls: type = type(energy)
    author = closed_forms.author(cls)
    if author is None or type(x) not in (Tensor, nn.Parameter):
        raise NotCovered
    closed_forms.require_trusted(energy, author.cls, conditions)
    try:
        expansion = with_ordinary_tensors(lambda: energy.expand(x, **conditions))
    except Exception as error:
        if author.declared:
            raise
        raise NotCovered(f"{cls.__name__}.expand fails with {error!r}") from error
    if not author.declared and not isinstance(expansion, Expansion):
        raise NotCovered(f"{cls.__name__}.expand does not return an Expansion")
    return expansion


def _at_order(order: int, energy: Energy, x: Tensor, conditions: dict[str, Any]) -> Expansion:
    token = _order.set(order)
    try:
        return expand(energy, x, **conditions)
    finally:
        _order.reset(token)


class _GradientOnly(Expansion):
    """The gradient alone, which is cheaper. If second derivatives are asked for, the energy is expanded again."""

    def __init__(self, energy: Energy, x: Tensor, conditions: dict[str, Any]) -> None:
        self._energy, self._x, self._conditions = energy, x, conditions
        function, field = function_of(energy)
        if field:
            self.gradient = -checks.check_field(with_ordinary_tensors(lambda: function(x.clone(), **conditions)), x)
            return
        if not conditions and (chain := read_chain(energy, x)) is not None:
            self.gradient, _ = chain.sweep(x, curved=False)
            return
        # The energy's own forward may expand another energy, and need all of it.
        token = _order.set(2)
        try:
            if torch.is_grad_enabled():
                forward = checked_pass(function, x, conditions, order=1)
            else:
                forward = ForwardPass(function, x, conditions, order=1, rules=Rules.NEEDED)
        finally:
            _order.reset(token)
        (self.gradient,) = forward.gradients([], forward.connected)
        with recording():
            checks.check_graph(energy, forward.output, forward.x, self.gradient)

    @cached_property
    def _whole(self) -> Expansion:
        return _at_order(2, self._energy, self._x, self._conditions)

    def trace(self, basis: Tensor | None = None) -> Tensor:
        return self._whole.trace(basis)

    def form(self, u: Tensor, v: Tensor | None = None) -> Tensor:
        return self._whole.form(u, v)


@uncompiled
def score(energy: Energy, x: Tensor, /, **conditions: Any) -> Tensor:
    """The score s = ∇log p = -∇E of the density p ∝ exp(-E).

    It works under ``no_grad`` and ``inference_mode``, and is differentiable otherwise.

    Args:
        energy: Any callable from a batch (B, ...) to (B,) or (B, 1), or a ``ScoreField``.
        x: A floating-point batch (B, ...).
        **conditions: Keyword arguments for the energy.

    Returns:
        The score at each row, in the shape of x.

    Example:
        >>> score(lambda x: x.square().sum(-1) / 2, torch.tensor([[1.0, -2.0]])).tolist()
        [[-1.0, 2.0]]
    """
    return -_at_order(1, energy, x, conditions).gradient.reshape(x.shape)


@uncompiled
def hessian_diagonal(energy: Energy, x: Tensor, /, **conditions: Any) -> Tensor:
    """The exact diagonal of the energy's Hessian at each row.

    It costs about as much as an exact trace. For a local convolutional energy, the cost for each pixel therefore does
    not grow with the image. It works under ``no_grad`` and ``inference_mode``, and is differentiable otherwise.

    Args:
        energy: Any callable from a batch (B, ...) to (B,) or (B, 1), or a ``ScoreField``.
        x: A floating-point batch (B, ...).
        **conditions: Keyword arguments for the energy.

    Returns:
        ∂²E/∂x_i², in the shape of x. The second derivatives of log p are its negative.

    Example:
        >>> hessian_diagonal(lambda x: x.pow(4).sum(-1), torch.tensor([[1.0, 2.0]])).tolist()
        [[12.0, 48.0]]
    """
    return expand(energy, x, **conditions).diagonal().reshape(x.shape)


@dataclass(frozen=True, repr=False)
class PathReport:
    """Whether an energy's derivatives are computed without nested autograd, and why."""

    fast: bool
    reason: str
    directions: int | None = None
    """On the fast path, how many directions an exact trace carries for each row. One costs about a Hutchinson probe."""

    def __repr__(self) -> str:
        return f"{'fast' if self.fast else 'autograd'} path: {self.reason}"


def explain_path(energy: Energy, x: Tensor | None = None, /, **conditions: Any) -> PathReport:
    """Say which path the losses take for this energy as it is now, and why.

    A sum or other composite is fast if all of its parts are. Otherwise only the parts named use autograd.
    The energy is run on x, or else on zeros, to see what it does. Its buffers and the random state are put back.

    Args:
        energy: Any callable from a batch (B, ...) to (B,) or (B, 1), or a ``ScoreField``.
        x: A batch (B, ...). Without one, the shape is guessed from the first linear or convolutional layer.
        **conditions: Keyword arguments for the energy.

    Returns:
        A report with ``fast``, whether nested autograd is avoided, and the ``reason`` in words. On the fast path,
        ``directions`` is the number that an exact trace carries for each row. One costs about a Hutchinson probe.

    Example:
        >>> explain_path(nn.Sequential(nn.Linear(2, 8), nn.LayerNorm(8), nn.SiLU(), nn.Linear(8, 1)))
        fast path: Sequential is differentiated layer by layer
        >>> explain_path(lambda x: x.cumprod(1).sum(1), torch.ones(4, 2))
        autograd path: it calls cumprod, which has no rule
    """
    cls: type = type(energy)
    name = getattr(energy, "__name__", cls.__name__)
    author = closed_forms.author(cls)
    note = ""
    try:
        if author is not None:
            closed_forms.require_trusted(energy, author.cls, conditions)
            if not author.declared and x is not None:
                _closed_form(energy, x, conditions)
            report = _explain_parts(energy, x, conditions)
            if not author.declared and x is None:
                doubt = ", if its expand returns an Expansion: give explain_path a batch to find out"
                return replace(report, reason=report.reason + doubt)
            return report
    except NotCovered as refusal:
        note = f"{refusal}, so "
    try:
        directions = _try_recording(energy, x, conditions)
    except NotCovered as refusal:
        if note:
            return PathReport(False, f"{note}its forward is followed, and {refusal}")
        return PathReport(False, str(refusal))
    return PathReport(True, f"{note}{name} is differentiated layer by layer", directions)


def _explain_parts(energy: Energy, x: Tensor | None, conditions: dict[str, Any]) -> PathReport:
    """The report for an energy with a closed form, from those of its parts if it has any."""
    name = type(energy).__name__
    paths = []
    for part in closed_forms.parts(energy):
        # A composite may hand its parts other rows than its own, or no conditions.
        for given in (conditions, {}):
            with suppress(*_WRONG_INPUT_ERRORS):
                paths.append(explain_path(part, x, **given))
                break
        else:
            paths.append(explain_path(part, **conditions))
    if not paths:
        return PathReport(True, f"{name} has closed-form derivatives", 0)
    fast = all(path.fast for path in paths)
    reasons = dict.fromkeys(path.reason for path in paths if path.fast == fast)
    directions = max(path.directions or 0 for path in paths) if fast else None
    return PathReport(fast, f"in {name}, {'; '.join(reasons)}", directions)


_WRONG_INPUT_ERRORS = (RuntimeError, TypeError, ValueError, IndexError, AssertionError)


def _try_recording(energy: Energy, x: Tensor | None, conditions: dict[str, Any]) -> int:
    """The number of directions, from one forward pass."""
    function, field = function_of(energy)
    module = function if isinstance(function, nn.Module) else nn.Module()
    guess = NotCovered(
        f"{type(energy).__name__} does not run on a guessed input: give explain_path a batch and the conditions"
    )
    rows = _guess_rows(module) if x is None else x
    if rows is None:
        raise guess
    checks.check_batch(rows)
    try:
        with isolated(function, rows), torch.no_grad():
            return LayerwiseExpansion.of_record(checked_pass(function, rows, conditions, field=field)).directions
    except _WRONG_INPUT_ERRORS as error:
        if x is not None:
            raise
        raise guess from error


def _guess_rows(module: nn.Module) -> Tensor | None:
    """Zeros that may fit the first layer with weights."""
    for layer in module.modules():
        if isinstance(layer, nn.Linear):
            return next(layer.parameters()).new_zeros(2, layer.in_features)
        if isinstance(layer, nn.Conv1d | nn.Conv2d | nn.Conv3d):
            return next(layer.parameters()).new_zeros(2, layer.in_channels, *(32 for _ in layer.kernel_size))
    return None
