"""Second derivatives of a recorded graph, operation by operation and with no nested autograd.

With the adjoint g = ∂E/∂(output) of each curved operation f, and the tangent t of its input along v,

    vᵀ∇²E v = Σ_f ⟨g, f''[t, t]⟩.
"""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from scorematch.derivatives.algebra import sizes
from scorematch.derivatives.autograd import ForwardPass, pull_back
from scorematch.derivatives.expansion import Expansion, chunk_size
from scorematch.derivatives.layerwise.operations import Factors, Operation, Product
from scorematch.derivatives.layerwise.plan import plan_for
from scorematch.derivatives.layerwise.tangents import Tangents
from scorematch.derivatives.modes import no_autocast, ordinary, recording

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
    """Send the tangents of networks that are expanded in this block through ``torch.compile``."""
    return _setting(_backend, backend)


def averaging(weights: Tensor | None = None) -> AbstractContextManager[None]:
    """Announce that the scores computed in this block will be summed, with any (B,) weights, and back-propagated.

    Exact traces then do their backward pass early, which is faster. The results are right regardless.
    """
    return _setting(_row_weights, 1.0 if weights is None else weights.detach())


def weighted_by(weights: Tensor) -> AbstractContextManager[None]:
    """Announce that each row's trace in this block enters its score with one of these (B,) weights."""
    outer = _row_weights.get()
    if outer is None or (isinstance(outer, Tensor) and outer.shape != weights.shape):
        return _setting(_row_weights, None)
    return _setting(_row_weights, weights.detach() * outer)


class LayerwiseExpansion(Expansion):
    """The expansion from a recorded forward pass. It raises ``NotCovered`` if the record is not complete."""

    def __init__(self, forward: ForwardPass) -> None:
        tape, x = forward.recorder, forward.x
        assert tape is not None
        last = tape.index(forward.output)
        if forward.field:
            # The second derivative of x·s(x), counted at that product alone, is 2 vᵀ(∇s)v.
            steps = (*tape.steps[: last + 1], tape.steps[0]._replace(operation=Product(False), sources=(0, last)))
        else:
            steps = tuple(tape.steps[: last + 1])
        self._plan = plan = plan_for(steps, forward.field, x.device)
        self._backend, self._connected = _backend.get(), forward.connected
        self._dtype = torch.promote_types(x.dtype, torch.float32)
        self._working = torch.float64 if torch.float64 in tape.dtypes else torch.float32
        # Only the real backward pass knows the scale that keeps float16 from overflowing.
        self._early = torch.float16 not in tape.dtypes
        self._held = {i: tape.held[i] if i <= last else () for i in plan.active}
        self._factors: dict[tuple[int, Operation, bool], Factors] = {}
        if forward.field:
            gradient, adjoints = -forward.output, [x.new_full((), -0.5)]
        else:
            gradient, *adjoints = forward.gradients([tape.edges[i] for i in plan.curved], forward.connected)
        self._adjoints = dict(zip(plan.curved, adjoints, strict=True))
        self.gradient = gradient if self._connected else gradient.detach()

    @property
    def directions(self) -> int:
        """How many directions an exact trace carries through the network for each row."""
        plan = self._plan
        widths = [math.prod(plan.steps[i].shape[1:]) for i in plan.tangents(True, True).entries]
        return min(plan.colours[1], sum(widths))

    def _prepared(self, value: Any) -> Any:
        if not isinstance(value, Tensor) or value.dtype == self._working or not value.is_floating_point():
            return value
        return value.to(self._working)

    def _kept(self, tensor: Tensor) -> Tensor:
        return ordinary(tensor if self._connected else tensor.detach())

    def _factors_of(self, i: int, operation: Operation, with_terms: bool = True) -> Factors:
        if (i, operation, with_terms) not in self._factors:
            with recording():
                held = [self._prepared(self._kept(v)) if isinstance(v, Tensor) else v for v in self._held[i]]
                adjoint = self._prepared(self._adjoints.get(i)) if with_terms else None
                self._factors[i, operation, with_terms] = operation.factors(held, adjoint)
        return self._factors[i, operation, with_terms]

    def _run(self, tangents: Tangents, entries: list[Tensor], guess: Tensor | None, done: list[int]) -> Tensor:
        factors = [self._factors_of(i, operation, i not in done) for i, operation in tangents.operations.items()]
        return tangents(entries, factors, guess, self._backend)

    def _guess(self) -> Tensor | None:
        weights, rows = _row_weights.get() if self._early else None, len(self.gradient)
        if isinstance(weights, Tensor):
            return self._prepared(ordinary(weights)) if weights.shape == (rows,) else None
        return None if weights is None else self.gradient.new_ones(rows, dtype=self._working)

    def trace(self, basis: Tensor | None = None) -> Tensor:
        count, dim = self._plan.colours[1], self.gradient.shape[1]
        if basis is None and count == dim:
            return self._along(None, summed=True)[0]
        if basis is None:
            return self._along(self._coloured(self.gradient.new_ones(dim)), summed=True)[0]
        basis = self._prepared(ordinary(basis))
        if count < len(basis) and not basis.requires_grad and ((basis != 0).sum(1) <= 1).all():
            # Multiples of the axes, which may share directions as the axes do.
            basis = self._coloured(basis.norm(dim=0))
        return self._along(basis, summed=True)[0]

    def _coloured(self, lengths: Tensor) -> Tensor:
        """One direction for each colour, with entries of these (d,) lengths."""
        colours, count = self._plan.colours
        return (colours == torch.arange(count, device=colours.device)[:, None]) * self._prepared(lengths)

    def diagonal(self) -> Tensor:
        count, (rows, dim) = self._plan.colours[1], self.gradient.shape
        if count == dim:
            return self._along(None, summed=False).T
        # Within one colour ∇²E is diagonal, and ∇²E v is half the gradient of vᵀ∇²E v.
        total, graph = torch.zeros_like(self.gradient, dtype=self._working), self._connected and torch.is_grad_enabled()
        for chunk in self._coloured(self.gradient.new_ones(dim)).split(chunk_size(self.gradient)):
            with recording():
                v = chunk[:, None].repeat(1, rows, 1).requires_grad_()
                form = self.form(v)
                (slope,) = pull_back(form, [v], torch.full_like(form, 0.5), graph)
            total = total + (slope * chunk[:, None]).sum(0)
        return total.to(self._dtype)

    def _along(self, basis: Tensor | None, summed: bool) -> Tensor:
        """vᵀ∇²E v for the rows v of a (K, d) basis, or for the axes: (K, B), or (1, B) if summed."""
        plan, (rows, dim) = self._plan, self.gradient.shape
        count = dim if basis is None else len(basis)
        if not plan.curved or not count:
            return self.gradient.new_zeros(1 if summed else count, rows, dtype=self._dtype)
        size, tangents, results = plan.directions_at_once(plan.needs_axes), plan.tangents(True, summed), []
        with no_autocast(self.gradient):
            for start in range(0, count, size):
                shared, terms = self._shared_tangents(basis, start, min(count, start + size)), []
                for i in plan.first:
                    squares = shared[plan.steps[i].sources[0]].square().flatten(1)
                    curvature = self._factors_of(i, plan.steps[i].operation)[1].reshape(rows, -1)
                    terms.append((squares.sum(0, keepdim=True) if summed else squares) @ curvature.T)
                if tangents.order:
                    terms.append(self._run(tangents, [shared[i] for i in tangents.entries], self._guess(), plan.first))
                results.append(sum(terms[1:], terms[0]))
        return tangents.joined(results).to(self._dtype)

    def _shared_tangents(self, basis: Tensor | None, start: int, stop: int) -> dict[int, Tensor]:
        """The (K, 1, ...) tangents that all rows share."""
        plan, shared = self._plan, {}
        if basis is not None:
            shared[0] = basis[start:stop, None]
        elif plan.needs_axes:
            shared[0] = self.gradient.new_zeros(stop - start, 1, self.gradient.shape[1], dtype=self._working)
            shared[0][:, 0].diagonal(start).fill_(1)
        for i in plan.shared:
            operation, sources, _ = plan.steps[i]
            factors = self._factors_of(i, operation)
            if basis is None and i in plan.dense:
                shared[i] = factors[0].T[start:stop, None].contiguous()
            elif sources[0] in shared:
                shared[i] = operation.carry(factors, *(shared[source] for source in sources))[0]
        return shared

    def form(self, u: Tensor, v: Tensor | None = None) -> Tensor:
        if v is not None:
            # Polarisation loses no precision between directions of one size.
            size_u, size_v = sizes(u), sizes(v)
            u, v = u / size_u, v / size_v
            plus, minus = self.form(torch.cat([u + v, u - v])).chunk(2)
            return (plus - minus) * (size_u * size_v / 4)[..., 0]
        if not self._plan.curved:
            return self.gradient.new_zeros(len(u), len(self.gradient), dtype=self._dtype)
        with no_autocast(u):
            entry = self._prepared(ordinary(u))
            return self._run(self._plan.tangents(False, False), [entry], None, []).to(self._dtype)
