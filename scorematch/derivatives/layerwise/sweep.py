"""One pass up and down a network: its gradient, and the slope and curvature at each activation."""

from collections.abc import Sequence
from typing import Any

import torch

from scorematch.derivatives.activations import TABLE
from scorematch.derivatives.layerwise.manual import Computation, Slots, accumulate, combine, scaled
from scorematch.derivatives.layerwise.network import Step, activation_inputs


class Sweep(Computation):
    """(x, *weights, *biases) -> (∇E, *slopes, *curvatures), with one slot a step in each group.

    At an activation with input z and adjoint g = ∂E/∂σ(z), the slope is σ'(z) and the curvature g·σ''(z).
    """

    def __init__(self, steps: tuple[Step, ...], low: torch.dtype | None) -> None:
        super().__init__(low)
        self.steps = steps
        feeding = activation_inputs(steps)
        self.feeds = tuple(index in feeding for index in range(len(steps)))

    def plain(self, *inputs: Any) -> Slots:
        return self.forward(inputs, keep=False)[0]

    def forward(self, inputs: Slots, keep: bool) -> tuple[Slots, Slots]:
        n, x = len(self.steps), inputs[0]
        weights, biases = inputs[1 : n + 1], inputs[n + 1 :]
        values, slopes, seconds, thirds, adjoints, curvatures = _empty(6, n)
        values[0] = x
        for i, step in enumerate(self.steps):
            if step.kind == "activation":
                jet = TABLE[step.name].jet(values[step.sources[0]], **dict(step.options))
                values[i], slopes[i], seconds[i] = next(jet), next(jet), next(jet)
                thirds[i] = next(jet) if keep else None
            elif step.kind == "linear" and self.feeds[i]:
                values[i] = self.product(values[step.sources[0]], weights[i].T, biases[i])
            elif step.kind == "sum" and self.feeds[i]:
                value = combine(values, step.sources, step.factors)
                values[i] = value + step.offset if step.offset else value

        adjoints[-1] = x.new_ones(len(x), 1)
        for i in range(n - 1, 0, -1):
            step = self.steps[i]
            if step.kind == "activation":
                curvatures[i] = adjoints[i] * seconds[i]
            if i == n - 1 and step.kind == "linear" and self.steps[step.sources[0]].kind == "activation":
                # Every row has the same adjoint here, so it needs no memory.
                adjoints[step.sources[0]] = weights[i].expand(len(x), -1)
            else:
                self._pull(i, adjoints, weights, slopes)

        outputs = [adjoints[0], *slopes, *curvatures]
        if not keep:
            return outputs, []
        read = [
            values[s.sources[0]] if s.kind == "linear" and self.feeds[i] else None for i, s in enumerate(self.steps)
        ]
        return outputs, [*read, *slopes, *seconds, *thirds, None, *adjoints[1:]]

    def _pull(self, i: int, adjoints: list[Any], weights: Slots, slopes: Slots) -> None:
        """Back-propagate step i's adjoint to its sources."""
        step, adjoint = self.steps[i], adjoints[i]
        if step.kind == "linear":
            accumulate(adjoints, step.sources[0], self.product(adjoint, weights[i]))
        elif step.kind == "activation":
            source, so_far = step.sources[0], adjoints[step.sources[0]]
            adjoints[source] = adjoint * slopes[i] if so_far is None else torch.addcmul(so_far, adjoint, slopes[i])
        else:
            for source, factor in zip(step.sources, step.factors, strict=True):
                accumulate(adjoints, source, scaled(adjoint, factor))

    def backward(self, inputs: Slots, kept: Slots, cotangents: Slots, needed: Sequence[bool]) -> Slots:
        n = len(self.steps)
        weights = inputs[1 : n + 1]
        read, slopes, seconds, thirds, adjoints = (kept[k * n : (k + 1) * n] for k in range(5))
        d_slopes, d_curvatures = cotangents[1 : n + 1], cotangents[n + 1 :]
        d_adjoints, d_values, d_weights, d_biases = _empty(4, n)

        # The downward pass, reversed.
        d_adjoints[0] = cotangents[0]
        for i, step in enumerate(self.steps):
            if step.kind == "sum":
                d_adjoints[i] = combine(d_adjoints, step.sources, step.factors)
            elif step.kind == "linear" and (below := d_adjoints[step.sources[0]]) is not None:
                if needed[1 + i]:
                    d_weights[i] = self.product(adjoints[i].T, below)
                if i < n - 1:
                    d_adjoints[i] = self.product(below, weights[i].T)
            elif step.kind == "activation":
                below, d_curvature = d_adjoints[step.sources[0]], d_curvatures[i]
                d_adjoints[i] = _add_product(_add_product(None, below, slopes[i]), d_curvature, seconds[i])
                inner = _add_product(_add_product(None, below, seconds[i]), d_curvature, thirds[i])
                d_input = _add_product(None if inner is None else inner.mul_(adjoints[i]), d_slopes[i], seconds[i])
                if d_input is not None:
                    accumulate(d_values, step.sources[0], d_input)

        # The upward pass, reversed.
        for i in range(n - 1, 0, -1):
            step, d_value = self.steps[i], d_values[i]
            if d_value is None:
                continue
            if step.kind == "linear" and needed[1 + i]:
                d_weights[i] = self.product(d_value.T, read[i], d_weights[i])
            if step.kind == "linear" and needed[1 + n + i]:
                d_biases[i] = d_value.sum(0)
            if needed[0] or step.sources != (0,):
                self._pull(i, d_values, weights, slopes)
        return [d_values[0] if needed[0] else None, *d_weights, *d_biases]


def _empty(groups: int, size: int) -> list[list[Any]]:
    return [[None] * size for _ in range(groups)]


def _add_product(total: Any, left: Any, right: Any) -> Any:
    """total + left · right, in place, where None stands for zero."""
    if left is None:
        return total
    return left * right if total is None else total.addcmul_(left, right)
