"""The gradient and the Laplacian of a plain MLP together, in one forward pass.

Each layer carries a stack of its value, its Laplacian and its d tangents, so that a linear layer is a single
product. In few dimensions that makes fewer passes over memory than a sweep followed by tangents.

Reference: R. Li et al. (2024), "A computational framework for neural network-based variational Monte Carlo with
Forward Laplacian".
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from scorematch.derivatives.activations import TABLE, Jet
from scorematch.derivatives.layerwise.manual import Computation, Slots
from scorematch.derivatives.layerwise.network import Step

MAX_DIM = 4
"""Beyond this many tangents, it is faster to take them in blocks."""

MAX_FLOATS = 2**21
"""The same holds once a stack has outgrown the processor's cache."""


def is_chain(steps: tuple[Step, ...]) -> bool:
    """Whether linear layers and activations alternate, from a linear layer to another, with no branches."""
    kinds = [step.kind for step in steps[1:]]
    in_line = all(step.sources == (i,) for i, step in enumerate(steps[1:]))
    return in_line and len(kinds) > 1 and kinds == ["linear", "activation"] * (len(kinds) // 2) + ["linear"]


class Laplacian(Computation):
    """(x, *weights, *biases) -> (∇E, tr ∇²E) of a chain, with one slot a linear layer in each group."""

    def __init__(self, steps: tuple[Step, ...]) -> None:
        super().__init__(low=None)
        self.activations = steps[2::2]

    def suits(self, inputs: Slots) -> bool:
        (rows, dim), width = inputs[0].shape, max(len(weight) for weight in self._groups(inputs)[0])
        return dim <= MAX_DIM and (dim + 2) * rows * width <= MAX_FLOATS

    def _groups(self, inputs: Slots) -> tuple[Slots, Slots]:
        layers = len(self.activations) + 1
        return inputs[1 : layers + 1], inputs[layers + 1 :]

    def _jet(self, layer: int, z: Tensor) -> Jet:
        step = self.activations[layer]
        return TABLE[step.name].jet(z, **dict(step.options))

    def plain(self, *inputs: Any) -> Slots:
        value, (weights, biases) = inputs[0], self._groups(inputs)
        tangents, laplacian = weights[0].T[:, None], value.new_zeros(len(weights[0]))
        for layer, above in enumerate(weights[1:]):
            jet = self._jet(layer, self.product(value, weights[layer].T, biases[layer]))
            value, slope, second = next(jet), next(jet), next(jet)
            laplacian = (slope * laplacian + second * tangents.square().sum(0)) @ above.T
            tangents = (slope * tangents) @ above.T
        return [tangents[..., 0].T, laplacian[:, 0]]

    def forward(self, inputs: Slots, keep: bool) -> tuple[Slots, Slots]:
        if not keep:
            return self.plain(*inputs), []
        x, (weights, biases) = inputs[0], self._groups(inputs)
        z = self.product(x, weights[0].T, biases[0])
        # The Laplacian, then the tangents. Here all rows share them.
        incoming = torch.cat([z.new_zeros(1, z.shape[1]), weights[0].T])[:, None]
        kept: list[Tensor] = []
        for layer in range(len(self.activations)):
            value, slope, second, third = self._jet(layer, z)
            squares = _dot(incoming[1:], incoming[1:])
            stack = z.new_empty(len(incoming) + 1, *z.shape)
            torch.mul(incoming, slope, out=stack[1:])
            stack[1].addcmul_(second, squares)
            kept += [incoming, slope, second, third * squares, stack]
            if layer + 1 < len(self.activations):
                stack[0] = value
                above, bias = self.product(stack, weights[layer + 1].T), biases[layer + 1]
                z, incoming = above[0] if bias is None else above[0].add_(bias), above[1:]
        results = stack[1:] @ weights[-1][0]
        return [results[1:].T.contiguous(), results[0].clone()], kept

    def backward(self, inputs: Slots, kept: Slots, cotangents: Slots, needed: Sequence[bool]) -> Slots:
        x, (weights, _), (want_weights, want_biases) = inputs[0], self._groups(inputs), self._groups(needed)
        d_weights: list[Any] = [None] * len(weights)
        d_biases: list[Any] = [None] * len(weights)
        d_results = x.new_zeros(x.shape[1] + 2, len(x))
        if cotangents[0] is not None:
            d_results[2:] = cotangents[0].T
        if cotangents[1] is not None:
            d_results[1] = cotangents[1]
        d_weights[-1] = d_results[1:].view(1, -1) @ kept[-1][1:].flatten(0, 1)
        d_stack = d_results[..., None] * weights[-1]

        for layer in reversed(range(len(self.activations))):
            incoming, slope, second, third_squares, _ = kept[5 * layer : 5 * layer + 5]
            # Each slice of d_stack turns from the gradient after the activation into the one before it.
            d_z = d_stack[0].mul_(slope).addcmul_(_dot(d_stack[1:], incoming), second)
            d_z.addcmul_(d_stack[1], third_squares)
            d_squares = d_stack[1] * second
            d_stack[1:].mul_(slope)[1:].addcmul_(incoming[1:], d_squares, value=2)
            if want_biases[layer]:
                d_biases[layer] = d_z.sum(0)
            if layer > 0:
                if want_weights[layer]:
                    d_weights[layer] = self.product(d_stack.flatten(0, 1).T, kept[5 * layer - 1].flatten(0, 1))
                d_stack = self.product(d_stack, weights[layer])
        d_weights[0] = self.product(x.T, d_z, d_stack[2:].sum(1)).T
        return [d_z @ weights[0] if needed[0] else None, *d_weights, *d_biases]


def _dot(left: Tensor, right: Tensor) -> Tensor:
    """Σ_k left_k · right_k, with no temporary of their size."""
    (first, other), *rest = zip(left.unbind(), right.unbind(), strict=True)
    total = first * other
    for pair in rest:
        total.addcmul_(*pair)
    return total
