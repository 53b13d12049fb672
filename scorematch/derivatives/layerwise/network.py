"""An MLP as a list of steps, which is all that the layer-by-layer path needs to know of it."""

from typing import Any, Literal, NamedTuple

from torch import Tensor


class NotCovered(Exception):
    """The energy is not one that a fast path handles. The message says why."""


class Step(NamedTuple):
    """One (B, width) value, computed from those of earlier steps. The first step is the input."""

    kind: Literal["input", "linear", "activation", "sum"]
    sources: tuple[int, ...] = ()
    name: str = ""
    """An activation's key in the table."""
    options: tuple[tuple[str, Any], ...] = ()
    factors: tuple[float, ...] = ()
    """A sum is offset + Σ factor · source."""
    offset: float = 0.0


class Network:
    """Steps, with the weight and bias of each linear one. The last step is the energy."""

    def __init__(self) -> None:
        self.steps = [Step("input")]
        self.weights: list[Tensor | None] = [None]
        self.biases: list[Tensor | None] = [None]

    def append(self, step: Step, weight: Tensor | None = None, bias: Tensor | None = None) -> int:
        """Add a step and return its index."""
        self.steps.append(step)
        self.weights.append(weight)
        self.biases.append(bias)
        return len(self.steps) - 1

    def up_to(self, output: int) -> "Network":
        """The network of the steps that ``output`` depends on."""
        kept, renumbered = Network(), {0: 0}
        for index in sorted(ancestors(tuple(self.steps), {output}) - {0}):
            step = self.steps[index]
            step = step._replace(sources=tuple(renumbered[source] for source in step.sources))
            renumbered[index] = kept.append(step, self.weights[index], self.biases[index])
        return kept


def ancestors(steps: tuple[Step, ...], indices: set[int]) -> set[int]:
    """These steps and all that they depend on."""
    found = set(indices)
    for index in reversed(range(len(steps))):
        if index in found:
            found.update(steps[index].sources)
    return found


def activation_inputs(steps: tuple[Step, ...]) -> set[int]:
    """The steps that some activation depends on. Only their values and tangents enter a derivative."""
    return ancestors(steps, {step.sources[0] for step in steps if step.kind == "activation"})
