"""A network's forward pass, gradient and trace as one compiled graph, with one more for their backward pass.

The compiler cannot follow the recorder or a call of autograd, so the work has two stages. First it captures the
energy's forward pass alone. That gives a pure function of tensors, and the compiler's own checks at each call that the
function still stands for the energy. Then the fast path runs on that function with stand-ins for the tensors, and the
operations that it issues are compiled.
"""

from collections.abc import Callable, Sequence
from functools import partial
from types import FunctionType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, ref

import torch
from torch import Tensor

from scorematch.derivatives import closed_forms, private
from scorematch.derivatives.crosscheck import checked_pass
from scorematch.derivatives.devices import holds, is_at_hand, retain_freed_memory
from scorematch.derivatives.expansion import Energy, NotCovered
from scorematch.derivatives.layerwise.engine import LayerwiseExpansion
from scorematch.derivatives.paths import ScoreField, function_of, score
from scorematch.derivatives.traces import HutchinsonTrace, Trace
from scorematch.threads import follow_load
from scorematch.warning import warn

COMPILED_FLOATS = 2**27
"""A compiled graph holds the tangents of all directions at once. Beyond this many, blocks are the better way."""


class RadialDerivatives(NamedTuple):
    """All that a radial kernel needs of an energy."""

    gradient: Tensor
    """∇E, of shape (B, d)."""
    trace: Tensor
    """tr ∇²E or its estimate, of shape (B,)."""
    along: Tensor | None = None
    """∇Eᵀ ∇²E ∇E, of shape (B,). It is None unless it was asked for."""

    def scaled(self, scales: Tensor) -> "RadialDerivatives":
        """Those of each row's energy times its scale (B,)."""
        along = None if self.along is None else self.along * scales**3
        return RadialDerivatives(self.gradient * scales[:, None], self.trace * scales, along)


class _Request(NamedTuple):
    """What tells apart the compiled graphs of one forward pass."""

    backend: str
    field: bool
    curved: bool = False
    """Whether a trace is wanted beside the gradient."""
    probes: int = 0
    """0 stands for the exact trace."""
    along: bool = False


def compiled_derivatives(
    backend: str, energy: Energy, x: Tensor, conditions: dict[str, Any], trace: Trace, along: bool
) -> RadialDerivatives | None:
    """The derivatives by a compiled graph, or None if the caller must compute them as usual.

    Args:
        backend: A backend of ``torch.compile``.
        energy: An energy or a ``ScoreField``.
        x: The batch (B, ...).
        conditions: Keyword arguments for the energy.
        trace: An ``ExactTrace`` or a ``HutchinsonTrace``.
        along: Whether the second derivative along the gradient is wanted.
    """
    probing = trace if isinstance(trace, HutchinsonTrace) else None
    request = _Request(backend, isinstance(energy, ScoreField), True, probing.probes if probing else 0, along)
    found = _run(request, energy, x, conditions, probing)
    return None if found is None else RadialDerivatives(*found)


def compiled_score(backend: str, energy: Energy, x: Tensor, /, **conditions: Any) -> Tensor:
    """As ``score``, by a compiled graph if there can be one."""
    found = _run(_Request(backend, isinstance(energy, ScoreField)), energy, x, conditions, None)
    if found is None:
        return score(energy, x, **conditions)
    return -found[0].reshape(x.shape)


def _run(
    request: _Request, energy: Energy, x: Tensor, conditions: dict[str, Any], probing: HutchinsonTrace | None
) -> Sequence[Tensor] | None:
    # Evaluation sees many shapes and is brief, and a closed form has nothing to gain.
    if not torch.is_grad_enabled() or private.transformed() or private.saving_hooks() is not None:
        return None
    cls: type = type(energy)
    if closed_forms.author(cls) is not None and not closed_forms.parts(energy):
        return None
    follow_load()
    retain_freed_memory()
    function, _ = function_of(energy)
    capturer = _capturer_of(function)
    if capturer.has_failed:
        return None
    try:
        graph, inputs, position = capturer.capture(function, x, conditions)
        return graph.derivatives(request, inputs, position, probing)
    except Exception as error:
        # If the energy itself is at fault, the usual path says why.
        capturer.has_failed = True
        # The compiler wraps the error that says why.
        cause = getattr(error, "inner_exception", error.__cause__ or error)
        warn_not_compiled(str(cause).strip().partition("\n")[0])
        return None


def warn_not_compiled(reason: str) -> None:
    warn(f"The loss runs without compiling, and gives the same results. Leave out compile=True. The reason: {reason}")


def _compile(function: Callable[..., Any], backend: Any) -> Callable[..., Any]:
    """The compiler keeps only a few graphs for each piece of code, so each user of the function gets its own copy."""
    copy = FunctionType(function.__code__.replace(), function.__globals__, closure=function.__closure__)
    return torch.compile(copy, backend=backend, fullgraph=True, dynamic=False)


class _Graph:
    """An energy's captured forward pass. Its inputs are the batch, the conditions, the weights and the buffers."""

    def __init__(self, forward: Callable[..., Sequence[Tensor]]) -> None:
        self._forward = forward
        self._compiled: dict[_Request, Callable[..., Any]] = {}
        self._has_masks = False

    def derivatives(
        self, request: _Request, inputs: Sequence[Tensor], position: int, probing: HutchinsonTrace | None
    ) -> Sequence[Tensor] | None:
        """The gradient, and then whatever else is requested. The batch is the input at this position."""
        if request not in self._compiled:
            self._try_out(request, inputs, position)
            self._compiled[request] = self._build(request, position)
        x = inputs[position]
        # Drawn outside the graph, the probes follow their generator as they do without compiling.
        probes = probing.draw(x.reshape(len(x), -1)) if probing else None
        found = self._compiled[request](probes, *inputs)
        if self._has_masks and is_at_hand(found[-1]) and not holds(found[-1].isfinite()):
            # Autograd may do better, if a derivative is infinite only behind a mask.
            return None
        return found

    def _expansion(self, request: _Request, inputs: Sequence[Tensor], position: int) -> LayerwiseExpansion:
        def energy(x: Tensor) -> Tensor:
            return self._forward(*inputs[:position], x, *inputs[position + 1 :])[0]

        return LayerwiseExpansion.of_record(checked_pass(energy, inputs[position], {}, field=request.field))

    def _try_out(self, request: _Request, inputs: Sequence[Tensor], position: int) -> None:
        """Run once on real values, which the plan and its checks need. It leaves no mark on buffers or on the seed."""
        x = inputs[position]
        copies = [value.detach().clone() for value in inputs]
        with torch.random.fork_rng([x.device] if x.is_cuda else []):
            expansion = self._expansion(request, copies, position)
        directions = request.probes or expansion.directions
        if request.curved and directions * expansion.floats_per_direction > COMPILED_FLOATS:
            raise NotCovered("the batch is so large that its directions are better taken in blocks")
        self._has_masks = expansion.has_masks

    def _build(self, request: _Request, position: int) -> Callable[..., Any]:
        @torch.compiler.allow_in_graph
        def derivatives(probes: Tensor | None, *inputs: Tensor) -> tuple[Tensor, ...]:
            expansion = self._expansion(request, inputs, position)
            gradient = expansion.gradient
            if not request.curved:
                return (gradient,)
            trace = expansion.trace() if probes is None else expansion.form(probes).mean(0)
            if request.along:
                return gradient, trace, expansion.form(gradient[None])[0]
            return gradient, trace

        return _compile(lambda *arguments: derivatives(*arguments), request.backend)


def _hand_over(module: torch.fx.GraphModule, example_inputs: Any) -> Callable[..., Any]:
    """A backend whose result is not the energy's value, but the graph that would compute it and its inputs."""
    (outputs,) = module.graph.output_node().args
    if len(outputs) != 1:  # type: ignore[arg-type]
        raise NotCovered("the energy stores or returns more tensors than its result")
    graph = _Graph(module.forward)
    return lambda *inputs: [(graph, inputs)]


class _Capturer:
    """Finds the graph that one energy computes as it is now."""

    def __init__(self) -> None:
        self.has_failed = False
        self._call = _compile(lambda function, x, conditions: function(x, **conditions), _hand_over)

    def capture(self, function: Energy, x: Tensor, conditions: dict[str, Any]) -> tuple[_Graph, list[Tensor], int]:
        """The graph, its inputs, and the position of x among them."""
        # This is no other input, even if x is also a condition. Its need of a gradient rules out fused layers.
        stand_in = x.detach().requires_grad_()
        found = self._call(function, stand_in, conditions)
        if isinstance(found, Tensor):
            raise NotCovered("the compiler is switched off, or found nothing to compile")
        graph, inputs = found
        position = next((index for index, value in enumerate(inputs) if value is stand_in), None)
        if position is None:
            raise NotCovered("the energy does not depend on x")
        return graph, [*inputs[:position], x, *inputs[position + 1 :]], position


_capturers: WeakKeyDictionary[Any, _Capturer] = WeakKeyDictionary()


def _capturer_of(function: Any) -> _Capturer:
    """Methods, lambdas and partials are often made anew at each call, so they are known by what lasts."""
    while isinstance(function, partial):
        function = function.func
    owner = getattr(function, "__self__", getattr(function, "__code__", function))
    try:
        is_known = owner in _capturers
        ref(owner)
    except TypeError:
        # It cannot be hashed or has no weak references, so all of its class share one.
        return _capturer_of(type(owner))
    if not is_known:
        _capturers[owner] = _Capturer()
    return _capturers[owner]
