"""Second derivatives along directions, from one forward pass of their tangents."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from scorematch.derivatives.layerwise.manual import Computation, Slots, accumulate, combine
from scorematch.derivatives.layerwise.network import Step, activation_inputs

BLOCK_FLOATS = 2**18
"""The size of one block of tangents, chosen so that a few stay in the processor's cache."""

KEPT_FLOATS = 2**25
"""Beyond this many, tangents are computed again in the backward pass and not kept for it."""


class Tangents(Computation):
    """(*entries, *factors, *curvatures, guess) -> Σ_k Σ_l ⟨c_l, (J_l v_k)²⟩, with one slot a step a group.

    Entries are the tangents to start from: (K, B, width), or (K, 1, width) if all rows share them.
    Tangents are carried through the ``carried`` steps, whose factor is a weight or a slope.
    The sum is over the activations that are given a curvature.

    ``guess``, if not None, is the (B,) cotangent that is expected, up to a factor. Each block is then
    back-propagated at once, while it is in cache, and none is kept. A wrong guess costs only time.
    """

    def __init__(self, steps: tuple[Step, ...], known: frozenset[int], low: torch.dtype | None) -> None:
        super().__init__(low)
        self.steps = steps
        self.carried = tuple(sorted(activation_inputs(steps) - known))
        self.linear = tuple(i for i in self.carried if steps[i].kind == "linear")

    def _groups(self, inputs: Slots) -> tuple[Slots, Slots, Slots]:
        n = len(self.steps)
        return inputs[:n], inputs[n : 2 * n], inputs[2 * n : 3 * n]

    def _carry(self, tangents: list[Any], factors: Slots) -> list[Any]:
        """Fill in the tangents that are missing."""
        for i in self.carried:
            step = self.steps[i]
            if step.kind == "sum":
                tangents[i] = combine(tangents, step.sources, step.factors)
            elif step.kind == "activation":
                tangents[i] = tangents[step.sources[0]] * factors[i]
            elif tangents[i] is None:
                tangents[i] = self.product(tangents[step.sources[0]], factors[i].T)
        return tangents

    def plain(self, *inputs: Any) -> Slots:
        entries, factors, curvatures = self._groups(inputs)
        tangents = self._carry(list(entries), factors)
        terms = [
            (tangents[step.sources[0]].square().sum(0) * curvature).sum(-1)
            for step, curvature in zip(self.steps, curvatures, strict=True)
            if curvature is not None
        ]
        return [torch.stack(terms).sum(0)]

    def compilable(self, *inputs: Any) -> Slots:
        n = len(self.steps)
        rotation = _rotation(inputs[:n])
        return self.plain(*_rotated(inputs[:n], None if rotation is None else rotation.T), *inputs[n:])

    def _blocks(self, entries: Slots, curvatures: Slots) -> Iterator[list[Any]]:
        """The entries, split along the directions. Each block is emptied before the next is made."""
        size = max(1, BLOCK_FLOATS // max(c.numel() for c in curvatures if c is not None))
        count = _directions(entries)
        for k in range(0, count, size):
            block = [entry if entry is None or size >= count else entry[k : k + size] for entry in entries]
            yield block
            block.clear()

    def forward(self, inputs: Slots, keep: bool) -> tuple[Slots, Slots]:
        entries, factors, curvatures = self._groups(inputs)
        rotation = _rotation(entries)
        entries = _rotated(entries, None if rotation is None else rotation.T)
        bent = [i for i, curvature in enumerate(curvatures) if curvature is not None]
        guess, floats = inputs[-1], _directions(entries) * sum(curvatures[i].numel() for i in bent)
        squares: list[Any] = [None] * len(self.steps)
        products: list[Tensor] = []
        early: Slots = []

        def blocks() -> Iterator[list[Any]]:
            for tangents in self._blocks(entries, curvatures):
                self._carry(tangents, factors)
                for i in bent:
                    source = self.steps[i].sources[0]
                    squares[i] = _add_products(squares[i], tangents[source], tangents[source])
                yield tangents

        if keep and guess is not None and floats > 2 * BLOCK_FLOATS:
            needed = [tensor is not None and tensor.requires_grad for tensor in inputs]
            early = self._pull_blocks(blocks(), inputs, guess, needed)
        else:
            guess = None
            for tangents in blocks():
                if keep and floats <= KEPT_FLOATS:
                    products += [tangents[i] for i in self.linear]

        total = None
        for i in bent:
            squares[i] = _sum_directions(squares[i])
            term = (squares[i] * curvatures[i]).sum(-1)
            total = term if total is None else total.add_(term)
        return [total], [rotation, guess, *entries, *squares, *early, *products] if keep else []

    def backward(self, inputs: Slots, kept: Slots, cotangents: Slots, needed: Sequence[bool]) -> Slots:
        n, weights = len(self.steps), cotangents[0]
        _, factors, curvatures = self._groups(inputs)
        rotation, guess, entries, squares = kept[0], kept[1], kept[2 : n + 2], kept[n + 2 : 2 * n + 2]
        rest = kept[2 * n + 2 :]
        products = iter(rest if guess is None else ())

        def blocks() -> Iterator[list[Any]]:
            for tangents in self._blocks(entries, curvatures):
                for i in self.linear:
                    tangents[i] = next(products, None)
                yield self._carry(tangents, factors)

        if guess is not None and (ratio := _ratio(weights, guess)) is not None:
            found = [None if gradient is None else gradient * ratio for gradient in rest]
        else:
            found = self._pull_blocks(blocks(), inputs, weights, needed)
        d_curvatures = [None if square is None else square * weights[:, None] for square in squares]
        return [*_rotated(found[:n], rotation), *found[n:], *d_curvatures, None]

    def _pull_blocks(
        self, blocks: Iterator[list[Any]], inputs: Slots, weights: Tensor, needed: Sequence[bool]
    ) -> list[Any]:
        """The gradients of Σ weights · result in the entries and the factors."""
        n = len(self.steps)
        _, factors, curvatures = self._groups(inputs)
        twice = 2 * weights[:, None]
        pulls = [None if curvature is None else curvature * twice for curvature in curvatures]
        d_factors: list[Any] = [None] * n
        d_entries: dict[int, list[Tensor]] = {i: [] for i in range(n) if needed[i]}
        for tangents in blocks:
            d_tangents = self._pull_block(tangents, factors, pulls, d_factors, needed)
            for i, parts in d_entries.items():
                parts.append(d_tangents[i].sum_to_size(tangents[i].shape))
            del d_tangents
        for i in self.carried:
            if self.steps[i].kind == "activation":
                d_factors[i] = _sum_directions(d_factors[i])
        return [*(torch.cat(d_entries[i]) if needed[i] else None for i in range(n)), *d_factors]

    def _pull_block(
        self, tangents: list[Any], factors: Slots, pulls: Slots, d_factors: list[Any], needed: Sequence[bool]
    ) -> list[Any]:
        """Add one block's share to ``d_factors``, and return the gradients of its entries.

        A pull is the gradient of the result in an activation's incoming tangent, over that tangent.
        """
        n = len(self.steps)
        d_tangents: list[Any] = [None] * n
        for i in range(n - 1, 0, -1):
            step, source, d = self.steps[i], self.steps[i].sources[0], None
            if i in self.carried:
                # Letting go at once hands the next tensor memory that is still in cache.
                d, d_tangents[i], tangents[i] = d_tangents[i], None, None
            if d is None:
                if pulls[i] is not None:
                    accumulate(d_tangents, source, tangents[source] * pulls[i])
            elif step.kind == "activation":
                d_factors[i] = _add_products(d_factors[i], d, tangents[source])
                d.mul_(factors[i])
                accumulate(d_tangents, source, d if pulls[i] is None else d.addcmul_(tangents[source], pulls[i]))
            elif step.kind == "linear":
                if needed[n + i]:
                    d_factors[i] = self.product(d.flatten(0, 1).T, tangents[source].flatten(0, 1), d_factors[i])
                if source in self.carried or needed[source]:
                    accumulate(d_tangents, source, self.product(d, factors[i]))
            else:
                # Copies, because an activation overwrites what it is handed.
                for source, factor in zip(step.sources, step.factors, strict=True):
                    accumulate(d_tangents, source, d * factor)
        return d_tangents


def _ratio(weights: Tensor, guess: Tensor) -> Tensor | None:
    """The number r for which weights = r · guess to rounding, if there is one."""
    largest = guess.abs().argmax()
    ratio = weights[largest] / guess[largest]
    return ratio if torch.allclose(weights, ratio * guess, 8 * torch.finfo(guess.dtype).eps, 0) else None


def _directions(entries: Slots) -> int:
    return next(entry.shape[0] for entry in entries if entry is not None)


def _add_products(total: Tensor | None, left: Tensor, right: Tensor) -> Tensor:
    """Accumulate left · right in one pass. Only the last block can be shorter than the total."""
    if total is None:
        return left * right
    (total if left.shape[0] == total.shape[0] else total[: len(left)]).addcmul_(left, right)
    return total


def _sum_directions(block: Tensor) -> Tensor:
    return block[0] if len(block) == 1 else block.sum(0)


def _rotation(entries: Slots) -> Tensor | None:
    """Orthonormal columns Q that span the shared entries T, where they are far fewer than the directions.

    The result depends on T only through TᵀT, so QᵀT serves in its place, and with Q held constant the
    first derivatives are also unchanged.
    """
    given = [entry for entry in entries if entry is not None]
    if given[0].shape[1] != 1 or len(given[0]) <= 1.25 * sum(entry.shape[2] for entry in given):
        return None
    return torch.linalg.qr(torch.cat([entry[:, 0] for entry in given], dim=1).detach()).Q


def _rotated(entries: Slots, matrix: Tensor | None) -> Slots:
    if matrix is None:
        return entries
    return [None if entry is None else (matrix @ entry[:, 0])[:, None] for entry in entries]
