"""Derivatives of an MLP, layer by layer and with no nested autograd.

With pre-activations z_l, Jacobians J_l = ∂z_l/∂x and adjoints g_l = ∂E/∂σ(z_l),

    ∇²E = Σ_l J_lᵀ diag(c_l) J_l,    c_l = g_l ⊙ σ''(z_l).
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cached_property, lru_cache
from typing import Any

import torch
from torch import Tensor

from scorematch.derivatives.algebra import sizes
from scorematch.derivatives.autograd import ordinary
from scorematch.derivatives.expansion import Expansion
from scorematch.derivatives.layerwise.laplacian import Laplacian, is_chain
from scorematch.derivatives.layerwise.manual import Slots, combine
from scorematch.derivatives.layerwise.network import Network, Step, activation_inputs
from scorematch.derivatives.layerwise.sweep import Sweep
from scorematch.derivatives.layerwise.tangents import Tangents

_backend: ContextVar[str | None] = ContextVar("backend", default=None)
_row_weights: ContextVar[Tensor | float | None] = ContextVar("row_weights", default=None)


@contextmanager
def _setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def compiled_with(backend: str | None) -> AbstractContextManager[None]:
    """Send networks that are expanded in this block through ``torch.compile``, however deep they sit."""
    return _setting(_backend, backend)


def averaging() -> AbstractContextManager[None]:
    """Announce that the scores computed in this block will be averaged or summed, and back-propagated.

    Exact traces then do their backward pass early, which is faster. The results are right regardless.
    """
    return _setting(_row_weights, 1.0)


def weighted_by(weights: Tensor) -> AbstractContextManager[None]:
    """Announce that each row's trace in this block enters its score with one of these (B,) weights."""
    return _setting(_row_weights, None if _row_weights.get() is None else weights.detach())


class _Plan:
    """All that follows from a network's structure alone."""

    def __init__(self, steps: tuple[Step, ...], low: torch.dtype | None) -> None:
        affine = {0}
        for i, step in enumerate(steps):
            if step.kind != "activation" and affine.issuperset(step.sources):
                affine.add(i)
        self.sweep = Sweep(steps, low)
        self.laplacian = Laplacian(steps) if low is None and is_chain(steps) else None
        self.by_row = Tangents(steps, frozenset({0}), low)
        self.shared = Tangents(steps, frozenset(affine), low)
        # Below the first activations, all rows have the same tangents.
        self.affine = sorted(affine & activation_inputs(steps) - {0})
        self.entries = affine & {source for i in self.shared.carried for source in steps[i].sources}
        activations = [i for i, step in enumerate(steps) if step.kind == "activation"]
        self.first = [i for i in activations if steps[i].sources[0] in affine]
        self.deep = [i for i in activations if i not in self.first]


_plan = lru_cache(maxsize=64)(_Plan)


class LayerwiseExpansion(Expansion):
    """The expansion of a network at rows x of shape (B, d). Nothing is computed until it is asked for."""

    def __init__(self, network: Network, x: Tensor) -> None:
        self._steps, self._backend = tuple(network.steps), _backend.get()
        self._dtype = torch.promote_types(x.dtype, torch.float32)
        low = None if x.dtype == self._dtype else x.dtype
        if x.dtype != torch.float64 and torch.is_autocast_enabled(x.device.type):
            low = torch.get_autocast_dtype(x.device.type)
        self._plan = _plan(self._steps, low)
        self._x = self._prepared(x)
        self._weights = [self._prepared(weight) for weight in network.weights]
        self._biases = [self._prepared(bias) for bias in network.biases]

    @cached_property
    def _swept(self) -> Slots:
        with _no_autocast(self._x):
            return self._plan.sweep([self._x, *self._weights, *self._biases], self._backend)

    @cached_property
    def gradient(self) -> Tensor:  # type: ignore[override]
        return self._swept[0]

    @cached_property
    def _factors(self) -> Slots:
        slopes = self._swept[1 : len(self._steps) + 1]
        return [slope if weight is None else weight for weight, slope in zip(self._weights, slopes, strict=True)]

    @cached_property
    def _curvatures(self) -> Slots:
        return self._swept[len(self._steps) + 1 :]

    def _prepared(self, tensor: Tensor | None) -> Any:
        if tensor is None:
            return None
        tensor = ordinary(tensor)
        return tensor if tensor.dtype == self._dtype else tensor.to(self._dtype)

    def trace(self, basis: Tensor | None = None) -> Tensor:
        plan, steps, n = self._plan, self._steps, len(self._steps)
        if basis is None and (trace := self._trace_with_gradient()) is not None:
            return trace
        with _no_autocast(self._x):
            tangents = self._affine_tangents(self._prepared(basis))
            terms = [self._curvatures[i] @ tangents[steps[i].sources[0]].square().sum(0) for i in plan.first]
            if plan.deep:
                entries = [tangents[i][:, None] if i in plan.entries else None for i in range(n)]
                factors = [self._factors[i] if i in plan.shared.carried else None for i in range(n)]
                curvatures = [self._curvatures[i] if i in plan.deep else None for i in range(n)]
                terms += plan.shared([*entries, *factors, *curvatures, self._guess()], self._backend)
        return sum(terms[1:], terms[0]) if terms else self._zeros(len(self.gradient))

    def _trace_with_gradient(self) -> Tensor | None:
        """The trace by a forward Laplacian, if that is faster. It is only when the gradient is still to come."""
        laplacian, inputs = self._plan.laplacian, [self._x, *self._weights[1::2], *self._biases[1::2]]
        fresh = not {"gradient", "_swept"} & vars(self).keys()
        if not (laplacian and fresh and self._backend is None and torch.is_grad_enabled() and laplacian.suits(inputs)):
            return None
        with _no_autocast(self._x):
            self.gradient, trace = laplacian(inputs, None)
        return trace

    def _guess(self) -> Tensor | None:
        weights, rows = _row_weights.get(), len(self.gradient)
        if isinstance(weights, Tensor):
            return weights.to(self._dtype) if weights.shape == (rows,) else None
        return None if weights is None else self.gradient.new_ones(rows)

    def _affine_tangents(self, basis: Tensor | None) -> list[Any]:
        """The (K, width) tangents that all rows share."""
        tangents: list[Any] = [basis] + [None] * (len(self._steps) - 1)
        if basis is None and any(0 in step.sources and step.kind != "linear" for step in self._steps):
            tangents[0] = torch.eye(self.gradient.shape[1], dtype=self._dtype, device=self.gradient.device)
        for i in self._plan.affine:
            step = self._steps[i]
            if step.kind == "sum":
                tangents[i] = combine(tangents, step.sources, step.factors)
            elif basis is None and step.sources == (0,):
                tangents[i] = self._factors[i].T.contiguous()
            else:
                tangents[i] = tangents[step.sources[0]] @ self._factors[i].T
        return tangents

    def form(self, u: Tensor, v: Tensor | None = None) -> Tensor:
        if v is not None:
            # Polarisation loses no precision between directions of one size.
            size_u, size_v = sizes(u), sizes(v)
            u, v = u / size_u, v / size_v
            plus, minus = self.form(torch.cat([u + v, u - v])).chunk(2)
            return (plus - minus) * (size_u * size_v / 4)[..., 0]
        count, rows = len(u), len(self.gradient)
        if not self._plan.first:
            return self._zeros(count * rows).view(count, rows)
        carried = self._plan.by_row.carried
        factors: list[Any] = [factor if i in carried else None for i, factor in enumerate(self._factors)]
        curvatures = self._curvatures
        if count > 1:
            # Each direction becomes a row of its own.
            for i in carried:
                if self._steps[i].kind == "activation":
                    factors[i] = factors[i].repeat(count, 1)
            curvatures = [None if c is None else c.repeat(count, 1) for c in curvatures]
        entries = [self._prepared(u).expand(count, rows, -1).reshape(1, count * rows, -1)]
        entries += [None] * (len(self._steps) - 1)
        with _no_autocast(u):
            return self._plan.by_row([*entries, *factors, *curvatures, None], self._backend)[0].view(count, rows)

    def _zeros(self, size: int) -> Tensor:
        return self.gradient.new_zeros(size)


def _no_autocast(like: Tensor) -> AbstractContextManager[Any]:
    device = like.device.type
    return torch.autocast(device, enabled=False) if torch.is_autocast_enabled(device) else nullcontext()
