"""Second derivatives of a recorded graph, operation by operation and with no nested autograd.

With the adjoint g = ∂E/∂(output) of each curved operation f, and the tangent t of its input along v,

    vᵀ∇²E v = Σ_f ⟨g, f''[t, t]⟩.

The package's docstring derives this, and explains the words.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from scorematch.derivatives.algebra import sizes
from scorematch.derivatives.autograd import ForwardPass, Rules, pull_back
from scorematch.derivatives.checks import check_graph
from scorematch.derivatives.devices import holds, is_at_hand, may_check
from scorematch.derivatives.expansion import Expansion, NotCovered, chunk_size, identity_rows
from scorematch.derivatives.layerwise.chain import Chain
from scorematch.derivatives.layerwise.extending import UsersOperation
from scorematch.derivatives.layerwise.operations import INPUT, Factors, Product, Step
from scorematch.derivatives.layerwise.plan import Plan, plan_for
from scorematch.derivatives.layerwise.tangents import Tangents
from scorematch.derivatives.modes import no_autocast, ordinary, recording

_row_weights: ContextVar[Tensor | float | None] = ContextVar("row_weights", default=None)


@contextmanager
def _announcing(weights: Tensor | float | None) -> Iterator[None]:
    token = _row_weights.set(weights)
    try:
        yield
    finally:
        _row_weights.reset(token)


def averaging(weights: Tensor | None = None) -> AbstractContextManager[None]:
    """Announce that the losses computed in this block will be summed, with any (B,) weights, and back-propagated.

    Exact traces then do their backward pass early, which is faster. The results are right regardless.
    """
    return _announcing(1.0 if weights is None else weights.detach())


def weighted_by(weights: Tensor) -> AbstractContextManager[None]:
    """Announce that each row's trace in this block enters its loss with one of these (B,) weights."""
    outer = _row_weights.get()
    if outer is None or (isinstance(outer, Tensor) and outer.shape != weights.shape):
        return _announcing(None)
    return _announcing(weights.detach() * outer)


def _working(dtypes: set[torch.dtype]) -> torch.dtype:
    """The dtype in which tangents are carried, which is never below float32."""
    return torch.float64 if torch.float64 in dtypes else torch.float32


def _as(dtype: torch.dtype, tensor: Tensor) -> Tensor:
    tensor = ordinary(tensor)
    if tensor.dtype == dtype or not tensor.is_floating_point():
        return tensor
    return tensor.to(dtype)


def _require_finite(plan: Plan, factors: Mapping[int, Factors], x: Tensor) -> None:
    """A tangent that a mask has zeroed would turn NaN at an infinite factor, while autograd applies the mask again."""
    if may_check(x, first_call=plan.was_finite is None):
        curved = [factor for i in plan.curved for factor in factors[i] if isinstance(factor, Tensor)]
        plan.was_finite = holds(torch.stack([factor.detach().sum() for factor in curved]).isfinite())
    if plan.was_finite is False:
        raise NotCovered("a derivative is not finite behind a mask or a clamp")


def _is_along_axes(basis: Tensor) -> bool:
    """Whether each direction is known to be a multiple of a unit vector."""
    return is_at_hand(basis) and holds((basis != 0).sum(1) <= 1)


class LayerwiseExpansion(Expansion):
    """An energy's expansion by the layer-by-layer identity. Build one with ``of_chain`` or ``of_record``.

    Args:
        plan: The plan of the energy's graph.
        gradient: ∇E, of shape (B, d).
        factors: The factors of each active step, by its position.
        dtypes: Those of the graph's values.
    """

    def __init__(self, plan: Plan, gradient: Tensor, factors: Mapping[int, Factors], dtypes: set[torch.dtype]) -> None:
        self._plan, self.gradient, self._factors = plan, gradient, factors
        self._connected = torch.is_grad_enabled()
        self._dtype = torch.promote_types(gradient.dtype, torch.float32)
        self._working = _working(dtypes)
        # Only the real backward pass knows the scale that keeps float16 from overflowing. And whether its weights are
        # the expected ones must be read from their values.
        self._early = torch.float16 not in dtypes and is_at_hand(gradient)

    @classmethod
    def of_chain(cls, chain: Chain, x: Tensor) -> "LayerwiseExpansion":
        """The expansion of a plain MLP, which needs no recording."""
        steps = (Step(INPUT, (), tuple(x.shape)), *chain.steps(len(x)))
        plan = plan_for(steps, False, x.device)
        gradient, factors = chain.sweep(x, curved=True)
        return cls(plan, gradient, dict(enumerate(factors, 1)), {x.dtype})

    @classmethod
    def of_record(cls, forward: ForwardPass) -> "LayerwiseExpansion":
        """The expansion of a recorded forward pass. It raises ``NotCovered`` if some operation had no rule."""
        if forward.rules is not Rules.ALL:
            raise NotCovered("its recorded derivatives differ from autograd's")
        tape = forward.recorder
        x = forward.x
        assert tape is not None
        count = tape.index(forward.output) + 1
        steps = tape.steps[:count]
        held = tape.held[:count]
        if forward.field:
            # The second derivative of x·s(x), counted at that product alone, is 2 vᵀ(∇s)v.
            steps.append(Step(Product(matrices=False), (0, count - 1), steps[0].shape))
            held.append((None, None))
        plan = plan_for(tuple(steps), forward.field, x.device)
        if any(isinstance(step.operation, UsersOperation) for step in steps):
            # The plan takes a user's operation to keep the rows apart, so that is tested numerically.
            with recording():
                check_graph(forward.energy, forward.output, x)
        if forward.field:
            # An adjoint of -1/2 turns the product's term into -vᵀ(∇s)v, which stands for vᵀ∇²E v.
            gradient = -forward.output
            found = [x.new_full((), -0.5).expand_as(x)]
        else:
            gradient, *found = forward.gradients([tape.edges[i] for i in plan.curved], forward.connected)
        adjoints = dict(zip(plan.curved, found, strict=True))
        dtype = _working(tape.dtypes)

        def prepared(value: Any) -> Any:
            if not isinstance(value, Tensor):
                return value
            return _as(dtype, value if forward.connected else value.detach())

        with recording():
            factors = {
                i: steps[i].operation.factors([prepared(value) for value in held[i]], prepared(adjoints.get(i)))
                for i in plan.active
            }
        if plan.has_masks:
            _require_finite(plan, factors, x)
        if not forward.connected:
            gradient = gradient.detach()
        return cls(plan, gradient, factors, tape.dtypes)

    @property
    def directions(self) -> int:
        """How many directions an exact trace carries through the network for each row."""
        plan = self._plan
        widths = [math.prod(plan.steps[i].shape[1:]) for i in plan.tangents(shared=True, summed=True).entries]
        return min(plan.colours.number, sum(widths))

    @property
    def floats_per_direction(self) -> int:
        """The size of all the tangents along one direction."""
        return self._plan.tangents(shared=False, summed=False).floats

    @property
    def has_masks(self) -> bool:
        """Whether a tangent passes a mask or a clamp."""
        return self._plan.has_masks

    def _prepared(self, tensor: Tensor) -> Tensor:
        return _as(self._working, tensor)

    def _run(self, tangents: Tangents, entries: list[Tensor], expected_cotangent: Tensor | None) -> Tensor:
        return tangents(entries, [self._factors[i] for i in tangents.order], expected_cotangent)

    def _expected_cotangent(self) -> Tensor | None:
        """The weights (B,) with which the rows' traces are expected to be back-propagated, if that was announced."""
        weights = _row_weights.get()
        if weights is None or not self._early:
            return None
        rows = len(self.gradient)
        if not isinstance(weights, Tensor):
            return self.gradient.new_ones(rows, dtype=self._working)
        if weights.shape != (rows,):
            return None
        return self._prepared(weights)

    def trace(self, basis: Tensor | None = None) -> Tensor:
        count = self._plan.colours.number
        dim = self.gradient.shape[1]
        if basis is None and count == dim:
            return self._along(None, summed=True)[0]
        if basis is None:
            return self._along(self._coloured(self.gradient.new_ones(dim)), summed=True)[0]
        basis = self._prepared(basis)
        if count < len(basis) and not basis.requires_grad and _is_along_axes(basis):
            # Multiples of the axes, which may share directions as the axes do.
            basis = self._coloured(basis.norm(dim=0))
        return self._along(basis, summed=True)[0]

    def _coloured(self, lengths: Tensor) -> Tensor:
        """One direction for each colour, with entries of these (d,) lengths."""
        return self._plan.colours.members() * self._prepared(lengths)

    def diagonal(self) -> Tensor:
        count = self._plan.colours.number
        rows, dim = self.gradient.shape
        if count == dim:
            return self._along(None, summed=False).T
        # Within one colour ∇²E is diagonal, and ∇²E v is half the gradient of vᵀ∇²E v.
        total = torch.zeros_like(self.gradient, dtype=self._working)
        graph = self._connected and torch.is_grad_enabled()
        for chunk in self._coloured(self.gradient.new_ones(dim)).split(chunk_size(self.gradient)):
            with recording():
                v = chunk[:, None].repeat(1, rows, 1).requires_grad_()
                form = self.form(v)
                (slope,) = pull_back(form, [v], torch.full_like(form, 0.5), graph)
            total = total + (slope * chunk[:, None]).sum(0)
        return total.to(self._dtype)

    def _along(self, basis: Tensor | None, summed: bool) -> Tensor:
        """vᵀ∇²E v for the rows v of a (K, d) basis, or for the axes: (K, B), or (1, B) if summed."""
        plan = self._plan
        rows, dim = self.gradient.shape
        count = dim if basis is None else len(basis)
        if not plan.curved or not count:
            return self.gradient.new_zeros(1 if summed else count, rows, dtype=self._dtype)
        size = plan.directions_at_once(plan.needs_axes)
        tangents = plan.tangents(shared=True, summed=summed)
        results = []
        with no_autocast(self.gradient):
            for start in range(0, count, size):
                shared = self._shared_tangents(basis, start, min(count, start + size))
                terms = []
                for i in plan.first_curved:
                    if i in tangents.rows:
                        continue
                    # All rows share t, so their terms g·σ''·t² are one product of matrices.
                    squares = shared[plan.steps[i].sources[0]].square().flatten(1)
                    curvature = self._factors[i][1].reshape(rows, -1)
                    terms.append((squares.sum(0, keepdim=True) if summed else squares) @ curvature.T)
                if tangents.order:
                    terms.append(self._run(tangents, [shared[i] for i in tangents.entries], self._expected_cotangent()))
                results.append(sum(terms[1:], terms[0]))
        return tangents.joined(results).to(self._dtype)

    def _shared_tangents(self, basis: Tensor | None, start: int, stop: int) -> dict[int, Tensor]:
        """Each shared step's tangents (K, 1, ...), for the directions from ``start`` to ``stop``."""
        plan = self._plan
        shared = {}
        if basis is not None:
            shared[0] = basis[start:stop, None]
        elif plan.needs_axes:
            dim = self.gradient.shape[1]
            shared[0] = identity_rows(start, stop - start, dim, self._working, self.gradient.device)[:, None]
        for i in plan.shared:
            operation, sources, _ = plan.steps[i]
            factors = self._factors[i]
            if basis is None and i in plan.dense:
                shared[i] = factors[0].T[start:stop, None].contiguous()
            elif sources[0] in shared:
                shared[i] = operation.carry(factors, *(shared[source] for source in sources))[0]
        return shared

    def form(self, u: Tensor, v: Tensor | None = None) -> Tensor:
        if v is not None:
            # 4 uᵀAv = (u + v)ᵀA(u + v) - (u - v)ᵀA(u - v). Scaling u and v to one size avoids cancellation.
            size_u, size_v = sizes(u), sizes(v)
            u, v = u / size_u, v / size_v
            plus, minus = self.form(torch.cat([u + v, u - v])).chunk(2)
            return (plus - minus) * (size_u * size_v / 4)[..., 0]
        if not self._plan.curved:
            return self.gradient.new_zeros(len(u), len(self.gradient), dtype=self._dtype)
        with no_autocast(u):
            entry = self._prepared(u)
            tangents = self._plan.tangents(shared=False, summed=False)
            return self._run(tangents, [entry], None).to(self._dtype)
