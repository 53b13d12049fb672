"""One forward pass of any callable, and its derivatives by nested autograd."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from enum import Enum, auto
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from scorematch.derivatives import checks, graphs, private
from scorematch.derivatives.devices import block_size
from scorematch.derivatives.expansion import Energy, Expansion, identity_rows
from scorematch.derivatives.layerwise import rewrites  # noqa: F401, as it fills the table
from scorematch.derivatives.layerwise.derivative_rules import find_derivative_rule
from scorematch.derivatives.layerwise.recorder import Recorder
from scorematch.derivatives.modes import (
    OrdinaryTensors,
    map_tensors,
    ordinary,
    recording,
    unfused,
    with_ordinary_tensors,
)

__all__ = ["OrdinaryTensors", "ordinary", "pull_back", "recording", "variable", "with_ordinary_tensors"]

CHUNK_FLOATS = 2**20
"""On the CPU, the largest size of one tensor in a backward pass over several directions. It fits the cache."""

PASS_FLOATS = 2**27
"""The largest size of all the tensors of such a pass together, which bounds its memory."""


def variable(tensor: Tensor, connected: bool) -> Tensor:
    """A copy to differentiate by, which stays in the tensor's graph if ``connected``."""
    if connected and tensor.requires_grad and not tensor.is_inference():
        return tensor.clone()
    return tensor.detach().clone().requires_grad_()


def pull_back(output: Tensor, inputs: Sequence[Tensor], cotangent: Tensor, graph: bool) -> list[Tensor]:
    """A vector-Jacobian product for each input, which is zero where the output does not depend on it."""
    if not output.requires_grad:
        return [torch.zeros_like(tensor) for tensor in inputs]
    found = torch.autograd.grad(output, inputs, cotangent, retain_graph=True, create_graph=graph, allow_unused=True)
    return [torch.zeros_like(x) if g is None else g for g, x in zip(found, inputs, strict=True)]


def _modules(function: Any) -> list[nn.Module]:
    owner = getattr(function, "__self__", function)
    return private.submodules(owner) if isinstance(owner, nn.Module) else []


@contextmanager
def differentiable(function: Any, x: Tensor) -> Iterator[None]:
    """A context for calling ``function`` on x, in which PyTorch's layers have right derivatives of every order."""
    with unfused(_modules(function), x), Recorder(find_derivative_rule):
        yield


def _checked(output: Any, x: Tensor, field: bool) -> Tensor:
    return checks.check_field(output, x) if field else checks.check_values(output, len(x))


class Rules(Enum):
    """Which derivative rules a forward pass applies."""

    ALL = auto()
    """The call is recorded for the layer-by-layer path."""
    NEEDED = auto()
    """Only those that replace functions whose own derivatives are wrong or missing."""
    NONE = auto()


class ForwardPass:
    """One call of an energy, on a copy of the batch that can be differentiated by.

    Args:
        energy: The function to call.
        x: The batch (B, ...).
        conditions: Keyword arguments for the function.
        order: The highest derivative of the energy in x that will be asked for.
        field: Whether the function returns scores in place of energies.
        rules: The derivative rules to apply.
    """

    def __init__(
        self,
        energy: Energy,
        x: Tensor,
        conditions: dict[str, Any],
        order: int = 2,
        field: bool = False,
        rules: Rules = Rules.ALL,
    ) -> None:
        self.energy = energy
        self.field = field
        self.rules = rules
        # Whether the results stay in the caller's graph, to be back-propagated.
        self.connected = torch.is_grad_enabled()
        self.recorder: Recorder | None = None
        modules = _modules(energy)
        # Training takes one more derivative, and a field is already a first derivative.
        highest = order
        if self.connected:
            highest += 1
        if field:
            highest -= 1
        if isinstance(energy, nn.Module):
            checks.check_batch_norm(modules)

        def call() -> Tensor:
            if rules is Rules.ALL:
                self.recorder = Recorder(find_derivative_rule, self.x, max(1, highest))
            elif rules is Rules.NEEDED and highest > 1:
                self.recorder = Recorder(find_derivative_rule, None, highest)
            with self.recorder or nullcontext():
                # A copy, for energies that work in place.
                output = _checked(energy(self.x.view(x.shape).clone(), **conditions), x, field)
                return output.to(self.x.dtype) if field else output

        with recording(), unfused(modules, x, attention=rules is Rules.NONE):
            conditions = map_tensors(ordinary, conditions)
            self.x = variable(x.reshape(len(x), -1), self.connected)
            try:
                self.output = with_ordinary_tensors(call)
            except RuntimeError:
                checks.check_first_layer(energy, x)
                raise

    @property
    def for_x_alone(self) -> AbstractContextManager[None]:
        return nullcontext() if self.recorder is None else self.recorder.passes

    def gradients(self, edges: Sequence[Any], graph: bool) -> Sequence[Tensor]:
        """∂E/∂x, and ∂E/∂ each of these edges of the graph."""
        found: Sequence[Any] = [None]
        if self.output.requires_grad:
            with recording(), self.for_x_alone:
                ones = torch.ones_like(self.output)
                try:
                    found = torch.autograd.grad(self.output, [self.x, *edges], ones, True, graph, allow_unused=True)
                except RuntimeError as error:
                    if graph and (names := graphs.custom_functions(self.output)):
                        error.add_note(f"The backward of each custom Function must be differentiable: {names}.")
                    raise
        if found[0] is None:
            checks.refuse_cut_off("energy")
        return found


class AutogradExpansion(Expansion):
    """One backward pass for the gradient, and one more for each chunk of directions.

    ``forward`` is the forward pass, if it has already run.
    """

    def __init__(
        self, energy: Energy, x: Tensor, conditions: dict[str, Any], forward: ForwardPass | None = None
    ) -> None:
        forward = forward or ForwardPass(energy, x, conditions, rules=Rules.NEEDED)
        self._x = forward.x
        self._connected = forward.connected
        self._for_x_alone = forward.for_x_alone
        with recording():
            gradient = -forward.output if forward.field else forward.gradients([], graph=True)[0]
            self._kinks, self._unsound = checks.check_graph(
                energy, forward.output, self._x, None if forward.field else gradient
            )
        self._gradient = gradient
        # A checkpoint cannot compute its tensors again under vmap.
        self._can_vmap = private.saving_hooks() is None
        self.gradient = gradient if self._connected else gradient.detach()

    @cached_property
    def _chunk(self) -> int:
        sizes = [self._x.numel(), *graphs.sizes(self._gradient)]
        return block_size(self._x.device, min(CHUNK_FLOATS // max(sizes), PASS_FLOATS // sum(sizes)), sum(sizes))

    def trace(self, basis: Tensor | None = None) -> Tensor:
        rows, dim = self._x.shape
        count = dim if basis is None else len(basis)
        total = self.gradient.new_zeros(rows, dtype=torch.promote_types(self._x.dtype, torch.float32))
        for start in range(0, count, self._chunk):
            if basis is None:
                directions = identity_rows(start, self._chunk, dim, self._x.dtype, self._x.device)
            else:
                directions = basis[start : start + self._chunk]
            total = total + self.form(directions[:, None].expand(-1, rows, -1)).sum(0)
        return total

    def form(self, u: Tensor, v: Tensor | None = None) -> Tensor:
        if self._unsound and self._connected:
            checks.refuse_third_derivatives(self._unsound)
        if self._kinks:
            checks.warn_of_kinks(self._kinks)
            self._kinks = []
        v = u if v is None else v
        dtype = torch.promote_types(self._x.dtype, torch.float32)
        if len(u) == 1 or len(u) <= self._chunk:
            return (self._products(u) * v).sum(-1, dtype=dtype)
        pairs = zip(u.split(self._chunk), v.split(self._chunk), strict=True)
        return torch.cat([(self._products(left) * right).sum(-1, dtype=dtype) for left, right in pairs])

    def _products(self, directions: Tensor) -> Tensor:
        """∇²E v for directions (K, B, d)."""

        def product(direction: Tensor) -> Tensor:
            return pull_back(self._gradient, [self._x], direction, self._connected)[0]

        with recording(), self._for_x_alone:
            directions = ordinary(directions).to(self._x.dtype).expand(-1, *self._x.shape)
            if len(directions) == 1:
                return product(directions.squeeze(0))[None]
            if len(directions) > 2 and self._can_vmap:
                try:
                    with private.quiet_vmap():
                        return torch.vmap(product)(directions)
                except RuntimeError:
                    # Not every backward can be vmapped. A real error comes again in the loop.
                    self._can_vmap = False
            return torch.stack([product(direction) for direction in directions])


class TransformedExpansion(Expansion):
    """The expansion inside ``torch.func`` or forward-mode differentiation, which only their own tools can join."""

    def __init__(self, energy: Energy, x: Tensor, conditions: dict[str, Any], field: bool = False) -> None:
        if isinstance(energy, nn.Module):
            checks.check_batch_norm(_modules(energy))

        def output(rows: Tensor) -> Tensor:
            with differentiable(energy, x):
                result = _checked(energy(rows.view(x.shape).clone(), **conditions), x, field)
            self._kinks, self._unsound = checks.check_graph(energy, result, rows)
            return result

        def gradient(rows: Tensor) -> Tensor:
            if field:
                return -output(rows)
            return torch.func.grad(lambda rows: output(rows).sum())(rows)

        found = torch.func.vjp(gradient, x.reshape(len(x), -1))
        self.gradient, self._product = found[:2]

    def trace(self, basis: Tensor | None = None) -> Tensor:
        if basis is None:
            return self.diagonal().sum(1)
        return self.form(basis[:, None].expand(-1, *self.gradient.shape)).sum(0)

    def form(self, u: Tensor, v: Tensor | None = None) -> Tensor:
        if self._unsound:
            checks.refuse_third_derivatives(self._unsound)
        if self._kinks:
            checks.warn_of_kinks(self._kinks)
            self._kinks = []
        with private.quiet_vmap():
            # Without a graph, PyTorch takes fused kernels that have no forward-mode rule.
            product = torch.vmap(partial(self._product, create_graph=True))
            (products,) = product(u.to(self.gradient.dtype).expand(-1, *self.gradient.shape))
        return (products * (u if v is None else v)).sum(-1)
