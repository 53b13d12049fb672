"""Second derivatives along directions, from one forward pass of their tangents in blocks."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from scorematch.derivatives.devices import block_size, holds, is_host, retain_freed_memory
from scorematch.derivatives.layerwise.functions import by_one_graph, needs_one_graph
from scorematch.derivatives.layerwise.operations import Factors, Step
from scorematch.derivatives.layerwise.sparsity import BatchAxis
from scorematch.derivatives.modes import no_autocast, saving_as_usual

BLOCK_FLOATS = 2**20
"""On the CPU, the size of one block of tangents, chosen so that a few stay in the cache."""

KEPT_FLOATS = 2**25
"""On the CPU, beyond this many, tangents are computed again in the backward pass and not kept for it."""


class Tangents:
    """Carries tangents through some steps of a graph, and adds up each row's terms g·f''[t, t].

    Args:
        steps: All the steps of the graph.
        order: The positions of the steps to run.
        onward: Those that must pass a tangent on.
        rows: Those that add a term, each with the axis along which it keeps the rows.
        summed: Whether the result is summed over the K directions, to (1, B). Otherwise it is (K, B).

    Attributes:
        entries: The steps that feed this pass from outside it, whose tangents the caller supplies.
        floats: The size of all the steps' tangents along one direction.
    """

    keeps = False
    """Whether ``run`` can keep its tangents for a later backward pass. Otherwise autograd does."""

    def __init__(
        self,
        steps: Sequence[Step],
        order: Sequence[int],
        onward: Collection[int],
        rows: Mapping[int, BatchAxis],
        summed: bool,
    ) -> None:
        self.steps, self.order, self.rows, self.summed = steps, order, rows, summed
        self.operations = {i: steps[i].operation.specialize(summed, i in onward, i in rows) for i in order}
        self.entries = sorted({source for i in order for source in steps[i].sources} - set(order))
        last_use = {source: i for i in order for source in steps[i].sources}
        self._spent = {i: [source for source, last in last_use.items() if last == i] for i in order}
        sizes = [math.prod(steps[i].shape) for i in order]
        self._widest = max(sizes, default=1)
        self.floats = sum(sizes)

    def __call__(
        self, entries: Sequence[Tensor], factors: Sequence[Factors], expected_cotangent: Tensor | None
    ) -> Tensor:
        """Run the pass, in the cheapest way that still lets it be back-propagated.

        Args:
            entries: The tangents (K, ...) of each step in ``self.entries``.
            factors: Those of each step in ``self.order``.
            expected_cotangent: The weights (B,) with which the result is expected to be back-propagated, up to a
                factor. Each block is then back-propagated at once, while it is in cache. Wrong weights cost only time.
        """
        if torch.compiler.is_compiling():
            # The compiler fuses the operations, and chooses what to keep for the backward pass.
            return self.block(_rotated(entries, self.rotation(entries)), factors)
        retain_freed_memory()
        inputs = [*entries, *(factor for each in factors for factor in each)]
        if not (torch.is_grad_enabled() and any(_needs_gradient(value) for value in inputs)):
            with torch.no_grad():
                return self.run(_rotated(entries, self.rotation(entries)), factors, None, None, None)[0]
        count = entries[0].shape[0]
        rotates = self._rotates(entries)
        device = entries[0].device
        if not self.summed or count <= self._per_block(device):
            # An early backward pass needs one weight a row, and gains nothing if there is only one block.
            expected_cotangent = None
        keep = expected_cotangent is None and count <= block_size(device, KEPT_FLOATS // self.floats, self.floats)
        if keep and not self.keeps and not rotates:
            return self.in_blocks(entries, factors)
        return _BlockByBlock.apply(
            self, [len(each) for each in factors], expected_cotangent, keep and self.keeps, *inputs
        )

    def run(
        self, entries: Sequence[Tensor], factors: Sequence[Factors], needed: Any, weights: Any, kept: list[Any] | None
    ) -> tuple[Any, list[Any]]:
        """The result and its gradients, computed one block at a time. The caller has switched autograd off.

        Args:
            entries: As for a call.
            factors: As for a call.
            needed: For each entry and then each factor, whether its gradient is wanted.
            weights: The cotangent of the result. If it is None, no gradients are computed.
            kept: For a subclass that ``keeps``. An empty list is filled with the tangents, and a full one spares
                computing them again.

        Returns:
            The result, and the gradients of Σ weights · result in the order of ``needed``.
        """
        if weights is None:
            return self.in_blocks(entries, factors), []
        wanted = iter(needed[len(entries) :])
        factors = [[_leaf(value, next(wanted)) for value in own] for own in factors]
        results: list[Tensor] = []
        leaves: list[list[Tensor]] = []
        for block in self.blocks(entries):
            leaves.append([_leaf(entry, need) for entry, need in zip(block, needed, strict=False)])
            start = 0 if self.summed else sum(map(len, results))
            with torch.enable_grad(), saving_as_usual():
                result = self.block(leaves[-1], factors)
            if result.requires_grad:
                result.backward(weights[start : start + len(result)])
            results.append(result.detach())
        parts = [[leaf.grad for leaf in each if leaf.grad is not None] for each in zip(*leaves, strict=True)]
        d_factors = [value.grad if _needs_gradient(value) else None for own in factors for value in own]
        total = self.joined(results)
        d_entries = [torch.cat(part) if part else None for part in parts]
        return total, [*d_entries, *d_factors]

    def block(self, entries: Sequence[Tensor], factors: Sequence[Factors]) -> Tensor:
        """Σ_f ⟨g, f''[t, t]⟩ for one block of directions. This loop is the identity itself."""
        tangents = dict(zip(self.entries, entries, strict=True))
        terms = []
        for i, own in zip(self.order, factors, strict=True):
            operation = self.operations[i]
            sources = self.steps[i].sources
            inputs = [tangents[source] for source in sources]
            if not operation.broadcasts:
                inputs = [_whole(t, self.steps[source]) for t, source in zip(inputs, sources, strict=True)]
            tangents[i], term = operation.carry(own, *inputs)
            if term is not None and i in self.rows:
                term = self.rows[i].sum(term)
                terms.append(term.sum(0, keepdim=True) if self.summed and len(term) > 1 else term)
            for source in self._spent[i]:
                # Letting go at once hands the next tensor memory that is still in cache.
                del tangents[source]
        return sum(terms[1:], terms[0])

    def blocks(self, entries: Sequence[Tensor]) -> Iterator[Sequence[Tensor]]:
        """The entries, split along the directions."""
        count = math.ceil(entries[0].shape[0] / self._per_block(entries[0].device))
        if count == 1:
            return iter([entries])
        return zip(*(entry.chunk(count) for entry in entries), strict=True)

    def _per_block(self, device: torch.device) -> int:
        return block_size(device, BLOCK_FLOATS // self._widest, self.floats)

    def in_blocks(self, entries: Sequence[Tensor], factors: Sequence[Factors]) -> Tensor:
        return self.joined([self.block(block, factors) for block in self.blocks(entries)])

    def joined(self, results: list[Tensor]) -> Tensor:
        if len(results) == 1:
            return results[0]
        return torch.cat(results).sum(0, keepdim=True) if self.summed else torch.cat(results)

    def _rotates(self, entries: Sequence[Tensor]) -> bool:
        first = entries[0]
        if not is_host(first.device) and len(first) <= self._per_block(first.device):
            # A factorisation is many small steps, which a GPU is slow at.
            return False
        shared = self.summed and all(entry.shape[1:2] == (1,) for entry in entries)
        # Below this margin, the factorisation costs more than it saves.
        return shared and len(first) ** 2 > 1.25 * sum(entry.numel() for entry in entries)

    def rotation(self, entries: Sequence[Tensor]) -> Tensor | None:
        """A matrix Q (h, K) that replaces K directions by h, if the shared entries T (K, h) are that much narrower.

        The summed result depends on T only through TᵀT. The rows of Q are an orthonormal basis of T's columns, so QT
        has the same product. With Q held constant, the first derivatives are also unchanged.
        """
        if not self._rotates(entries):
            return None
        return torch.linalg.qr(torch.cat([entry.detach().flatten(1) for entry in entries], dim=1)).Q.T


def _whole(tangent: Tensor, step: Step) -> Tensor:
    """The tangent with all B rows, even if they share it."""
    if tangent.shape[1:] == step.shape:
        return tangent
    return tangent.expand(len(tangent), *step.shape)


def _needs_gradient(value: Any) -> bool:
    return isinstance(value, Tensor) and value.requires_grad


def _rotated(entries: Sequence[Any], matrix: Tensor | None) -> Sequence[Any]:
    if matrix is None:
        return entries
    return [None if entry is None else (matrix @ entry.flatten(1)).view(-1, *entry.shape[1:]) for entry in entries]


def _split(inputs: Sequence[Any], counts: list[int]) -> tuple[list[Tensor], list[Factors]]:
    """The entries and each step's factors, from one flat list."""
    rest = iter(inputs)
    entries = list(islice(rest, len(inputs) - sum(counts)))
    return entries, [tuple(islice(rest, count)) for count in counts]


def _leaf(value: Any, needed: bool) -> Any:
    return value.detach().requires_grad_(needed) if isinstance(value, Tensor) else value


class _BlockByBlock(torch.autograd.Function):
    """A pass of tangents as one node of autograd's graph. Its gradients come about in one of three ways.

    With an expected cotangent, they are computed in the forward pass and later only scaled. With ``keep``, the tangents
    are saved for the backward pass. Otherwise the backward pass computes them again, which takes the least memory.
    """

    @staticmethod
    def forward(
        ctx: Any, tangents: Tangents, counts: list[int], expected_cotangent: Any, keep: bool, *inputs: Any
    ) -> Tensor:
        entries, factors = _split(inputs, counts)
        kept: list[Any] | None = [] if keep else None
        rotation = tangents.rotation(entries)
        weights = None if expected_cotangent is None else expected_cotangent[None]
        result, early = tangents.run(_rotated(entries, rotation), factors, ctx.needs_input_grad[4:], weights, kept)
        ctx.tangents = tangents
        ctx.counts = counts
        # Only tensors can be saved, so factors that are plain numbers are stored apart.
        ctx.numbers = [None if isinstance(value, Tensor) else value for value in inputs]
        tensors = [value if isinstance(value, Tensor) else None for value in inputs]
        ctx.save_for_backward(expected_cotangent, rotation, *tensors, *(kept or early))
        return result

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Any, ...]:
        expected_cotangent, rotation, *saved = ctx.saved_tensors
        needed = ctx.needs_input_grad[4:]
        tangents = ctx.tangents
        inputs = [number if value is None else value for value, number in zip(saved, ctx.numbers, strict=False)]
        entries, factors = _split(inputs, ctx.counts)
        # The early gradients if a cotangent was expected, and otherwise any tangents that were kept.
        rest = saved[len(inputs) :]
        with no_autocast(weights):
            if needs_one_graph(weights):
                found = by_one_graph(lambda *v: [tangents.in_blocks(*_split(v, ctx.counts))], inputs, needed, [weights])
                return None, None, None, None, *found
            ratio = None if expected_cotangent is None else _ratio(weights[0], expected_cotangent)
            if ratio is not None:
                found = [None if gradient is None else gradient * ratio for gradient in rest]
            else:
                kept = rest if expected_cotangent is None and rest else None
                found = tangents.run(_rotated(entries, rotation), factors, needed, weights, kept)[1]
            d_entries = _rotated(found[: len(entries)], None if rotation is None else rotation.T)
        return None, None, None, None, *d_entries, *found[len(entries) :]


def _ratio(weights: Tensor, expected: Tensor) -> Tensor | None:
    """The number r for which weights = r · expected to rounding, if there is one."""
    largest = expected.abs().argmax(keepdim=True)
    ratio = (weights.take(largest) / expected.take(largest)).squeeze()
    scaled = ratio * expected
    if holds((weights - scaled).abs() <= 8 * torch.finfo(expected.dtype).eps * scaled.abs()):
        return ratio
    return None
