"""Second derivatives along directions, from one forward pass of their tangents in cache-sized blocks."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import cache
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from scorematch.derivatives import private
from scorematch.derivatives.layerwise.operations import Factors, Step
from scorematch.derivatives.layerwise.reach import Rows
from scorematch.derivatives.modes import no_autocast

BLOCK_FLOATS = 2**18
"""The size of one block of tangents, chosen so that a few stay in the processor's cache."""

KEPT_FLOATS = 2**25
"""Beyond this many, tangents are computed again in the backward pass and not kept for it."""


class Tangents:
    """Carries tangents from the ``entries`` through the steps in ``order``, and adds up each row's terms.

    The result is (K, B), or (1, B) if it is ``summed`` over the directions. Only ``onward`` steps pass a tangent on.
    """

    def __init__(
        self,
        steps: Sequence[Step],
        order: Sequence[int],
        onward: Collection[int],
        rows: Mapping[int, Rows],
        summed: bool,
    ) -> None:
        self.steps, self.order, self.rows, self.summed = steps, order, rows, summed
        self.operations = {i: steps[i].operation.suited(summed, i in onward) for i in order}
        self.entries = sorted({source for i in order for source in steps[i].sources} - set(order))
        last_use = {source: i for i in order for source in steps[i].sources}
        self._spent = {i: [source for source, last in last_use.items() if last == i] for i in order}
        sizes = [math.prod(steps[i].shape) for i in order]
        self._widest, self._floats = max(sizes, default=1), sum(sizes)
        self._compiled: dict[str, Any] = {}

    def __call__(
        self, entries: Sequence[Tensor], factors: Sequence[Factors], guess: Tensor | None, backend: str | None
    ) -> Tensor:
        """``guess`` is the (B,) cotangent that is expected, up to a factor.

        With one, each block is back-propagated at once, while it is in cache. A wrong guess costs only time.
        """
        _retain_freed_memory()
        inputs = [*entries, *(factor for each in factors for factor in each)]
        layout = _Layout(self, [len(each) for each in factors])
        if not (torch.is_grad_enabled() and any(_needs_gradient(value) for value in inputs)):
            return self.in_blocks(_rotated(entries, self.rotation(entries)), factors)
        count, rotates = len(entries[0]), self._rotates(entries)
        if backend is not None and not rotates:
            if backend not in self._compiled:
                self._compiled[backend] = torch.compile(self.block, backend=backend)
            return self._compiled[backend](entries, factors)
        if not self.summed or count * self._widest <= 2 * BLOCK_FLOATS:
            guess = None
        if guess is None and not rotates and count * self._floats <= KEPT_FLOATS:
            return self.in_blocks(entries, factors)
        return _BlockByBlock.apply(layout, guess, *inputs)

    def block(self, entries: Sequence[Tensor], factors: Sequence[Factors]) -> Tensor:
        tangents, terms = dict(zip(self.entries, entries, strict=True)), []
        for i, own in zip(self.order, factors, strict=True):
            operation, sources = self.operations[i], self.steps[i].sources
            inputs = [tangents[source] for source in sources]
            if not operation.broadcasts:
                inputs = [_whole(t, self.steps[source]) for t, source in zip(inputs, sources, strict=True)]
            tangents[i], term = operation.carry(own, *inputs)
            if term is not None:
                term = self.rows[i].sum(term)
                terms.append(term.sum(0, keepdim=True) if self.summed and len(term) > 1 else term)
            for source in self._spent[i]:
                # Letting go at once hands the next tensor memory that is still in cache.
                del tangents[source]
        return sum(terms[1:], terms[0])

    def blocks(self, entries: Sequence[Tensor]) -> Iterator[Sequence[Tensor]]:
        count = math.ceil(len(entries[0]) / max(1, BLOCK_FLOATS // self._widest))
        return iter([entries]) if count == 1 else zip(*(entry.chunk(count) for entry in entries), strict=True)

    def in_blocks(self, entries: Sequence[Tensor], factors: Sequence[Factors]) -> Tensor:
        return self.joined([self.block(block, factors) for block in self.blocks(entries)])

    def joined(self, results: list[Tensor]) -> Tensor:
        if len(results) == 1:
            return results[0]
        return torch.cat(results).sum(0, keepdim=True) if self.summed else torch.cat(results)

    def _rotates(self, entries: Sequence[Tensor]) -> bool:
        shared = self.summed and all(entry.shape[1:2] == (1,) for entry in entries)
        # Below this margin, the factorisation costs more than it saves.
        return shared and len(entries[0]) ** 2 > 1.25 * sum(entry.numel() for entry in entries)

    def rotation(self, entries: Sequence[Tensor]) -> Tensor | None:
        """Orthonormal rows Q that span the shared entries T, where they are far fewer than the directions.

        The result depends on T only through TᵀT, so QT serves in its place, and with Q held constant the
        first derivatives are also unchanged.
        """
        if not self._rotates(entries):
            return None
        return torch.linalg.qr(torch.cat([entry.detach().flatten(1) for entry in entries], dim=1)).Q.T


def _whole(tangent: Tensor, step: Step) -> Tensor:
    return tangent if tangent.shape[1:] == step.shape else tangent.expand(len(tangent), *step.shape)


def _needs_gradient(value: Any) -> bool:
    return isinstance(value, Tensor) and value.requires_grad


def _rotated(entries: Sequence[Any], matrix: Tensor | None) -> Sequence[Any]:
    if matrix is None:
        return entries
    return [None if entry is None else (matrix @ entry.flatten(1)).view(-1, *entry.shape[1:]) for entry in entries]


class _Layout:
    """A pass, as a function of one flat list of inputs."""

    def __init__(self, tangents: Tangents, counts: list[int]) -> None:
        self.tangents, self._counts = tangents, counts

    def split(self, inputs: Sequence[Any]) -> tuple[list[Tensor], list[Factors]]:
        rest = iter(inputs)
        return list(islice(rest, len(self.tangents.entries))), [tuple(islice(rest, n)) for n in self._counts]

    def result_and_gradients(
        self, inputs: Sequence[Any], needed: Sequence[bool], weights: Tensor
    ) -> tuple[Tensor, Any]:
        """The result, and the gradients of Σ weights · result, holding one block at a time."""
        tangents, count = self.tangents, len(self.tangents.entries)
        rotation = tangents.rotation(inputs[:count])
        rest = [_leaf(value, need) for value, need in zip(inputs[count:], needed[count:], strict=True)]
        results: list[Tensor] = []
        leaves: list[list[Tensor]] = []
        for block in tangents.blocks(_rotated(inputs[:count], rotation)):
            leaves.append([_leaf(entry, need) for entry, need in zip(block, needed, strict=False)])
            start = 0 if tangents.summed else sum(map(len, results))
            with torch.enable_grad(), _saving_as_usual():
                result = tangents.block(*self.split([*leaves[-1], *rest]))
            if result.requires_grad:
                result.backward(weights[start : start + len(result)])
            results.append(result.detach())
        parts = [[leaf.grad for leaf in each if leaf.grad is not None] for each in zip(*leaves, strict=True)]
        d_entries = _rotated([torch.cat(p) if p else None for p in parts], None if rotation is None else rotation.T)
        return tangents.joined(results), [*d_entries, *(v.grad if _needs_gradient(v) else None for v in rest)]


def _leaf(value: Any, needed: bool) -> Any:
    return value.detach().requires_grad_(needed) if isinstance(value, Tensor) else value


def _saving_as_usual() -> Any:
    """Keep a block's short-lived graph out of a surrounding checkpoint."""
    if private.saving_hooks() is None:
        return nullcontext()
    return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor)


class _BlockByBlock(torch.autograd.Function):
    """A pass that keeps no tangents: they are back-propagated early, or else computed again."""

    @staticmethod
    def forward(ctx: Any, layout: _Layout, guess: Tensor | None, *inputs: Any) -> Tensor:
        early: list[Any] = []
        if guess is None:
            entries, factors = layout.split(inputs)
            result = layout.tangents.in_blocks(_rotated(entries, layout.tangents.rotation(entries)), factors)
        else:
            result, early = layout.result_and_gradients(inputs, ctx.needs_input_grad[2:], guess[None])
        ctx.layout, ctx.numbers = layout, [None if isinstance(value, Tensor) else value for value in inputs]
        ctx.save_for_backward(guess, *(value if isinstance(value, Tensor) else None for value in inputs), *early)
        return result

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Any, ...]:
        (guess, *saved), needed = ctx.saved_tensors, ctx.needs_input_grad[2:]
        inputs = [number if value is None else value for value, number in zip(saved, ctx.numbers, strict=False)]
        with no_autocast(weights):
            if torch.is_grad_enabled() or private.is_batched(weights):
                found = _by_one_graph(ctx.layout, inputs, needed, weights)
            elif guess is not None and (ratio := _ratio(weights[0], guess)) is not None:
                found = [None if gradient is None else gradient * ratio for gradient in saved[len(inputs) :]]
            else:
                found = ctx.layout.result_and_gradients(inputs, needed, weights)[1]
        return None, None, *found


def _by_one_graph(layout: _Layout, inputs: list[Any], needed: Sequence[bool], weights: Tensor) -> list[Any]:
    """Gradients that can be differentiated again, or vmapped."""
    graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # The aliases give partial derivatives where one input was computed from another.
        aliases = [value.view_as(value) if need else value for value, need in zip(inputs, needed, strict=True)]
        result = layout.tangents.in_blocks(*layout.split(aliases))
    if not result.requires_grad:
        return [None] * len(inputs)
    wanted = [value for value, need in zip(aliases, needed, strict=True) if need]
    found = iter(torch.autograd.grad(result, wanted, weights, create_graph=graph, allow_unused=True))
    return [next(found) if need else None for need in needed]


def _ratio(weights: Tensor, guess: Tensor) -> Tensor | None:
    """The number r for which weights = r · guess to rounding, if there is one."""
    largest = guess.abs().argmax()
    ratio = weights[largest] / guess[largest]
    return ratio if torch.allclose(weights, ratio * guess, 8 * torch.finfo(guess.dtype).eps, 0) else None


@cache
def _retain_freed_memory() -> None:
    """Spare the page faults of taking working memory from the system anew at every step.

    glibc keeps free memory up to twice the largest allocation under 32 MB that it has seen freed.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")
