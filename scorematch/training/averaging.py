"""An exponential moving average of the weights."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn


def snapshot(module: nn.Module) -> dict[str, Any]:
    state = module.state_dict()
    return {name: value.clone() if isinstance(value, Tensor) else value for name, value in state.items()}


def changed_buffers(module: nn.Module, before: dict[str, Any]) -> dict[str, Any]:
    """The state, other than parameters, that differs from an earlier snapshot."""
    parameters = dict(module.named_parameters(remove_duplicate=False))

    def same(old: Any, new: Any) -> bool:
        return isinstance(old, Tensor) and isinstance(new, Tensor) and torch.equal(old, new)

    now = snapshot(module)
    return {name: now[name] for name in now if name not in parameters and not same(before.get(name), now[name])}


class WeightAverage:
    """Keeps tensors and not a copy of the module, which weight norm and others would not allow."""

    def __init__(self, energy: nn.Module, decay: float) -> None:
        self.energy, self.decay = energy, decay
        self.values: list[Tensor] = []
        self._weights = [p for p in energy.parameters() if p.requires_grad]

    @torch.no_grad()
    def update(self, step: int) -> None:
        if not self.values:
            self.values = [weight.clone() for weight in self._weights]
        if self.values[0].device != self._weights[0].device:
            self.values = [value.to(self._weights[0].device) for value in self.values]
        # A short memory at first lets the average forget the starting weights.
        torch._foreach_lerp_(self.values, list(self._weights), 1 - min(self.decay, step / (step + 9)))

    @contextmanager
    def swapped_in(self) -> Iterator[dict[str, Any]]:
        """Put the energy in evaluation mode with the averaged weights. Yields the state that it then goes back to."""
        live, modes = snapshot(self.energy), {module: module.training for module in self.energy.modules()}
        with torch.no_grad():
            for weight, value in zip(self._weights, self.values, strict=False):
                weight.copy_(value)
        self.energy.eval()
        try:
            yield live
        finally:
            self.energy.load_state_dict(live)
            for module, training in modes.items():
                module.training = training
