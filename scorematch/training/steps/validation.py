"""Putting an energy in the state in which it is validated, and back again, for both LightningModules."""

from typing import Any

import torch
from torch import Tensor, nn

from scorematch.batch import Batch
from scorematch.derivatives.expansion import Energy
from scorematch.energies.protocols import HeldOut, Refittable, Review, SupportsValidationHook
from scorematch.hooks import implements
from scorematch.rules.traits import Loss
from scorematch.training.steps.averaging import WeightAverage
from scorematch.training.steps.hook_data import HookData, call_hook
from scorematch.training.steps.row_losses import TOTAL, held_out_losses


class Validation:
    """One validation of an energy. Between ``begin`` and ``close`` the energy holds the state to be validated.

    Args:
        energy: The module that is being trained.
        data: The rows for its hooks, on its device.
        loss: The loss that its ``review`` hook judges by.
        shared: Whether the processes of a DDP run divide the validation rows.
    """

    def __init__(self, energy: nn.Module, data: HookData, loss: Loss, shared: bool = False) -> None:
        self._energy = energy
        self._data = data
        self._loss = loss
        self._shared = shared
        self._training_state: dict[str, Any] | None = None

    @torch.no_grad()
    def begin(self, fraction_done: float, average: WeightAverage | None = None, reviews: bool = True) -> Review:
        """Swap in any averaged weights, and call the energy's ``refit`` hook and, with ``reviews``, its ``review``."""
        if average is not None:
            self._training_state = snapshot(self._energy)
            average.copy_to_energy()
        energy: object = self._energy
        if implements(energy, Refittable):
            self._data.pass_to(energy.refit)
        if reviews and implements(energy, SupportsValidationHook):
            return self._review(energy, fraction_done)
        return Review({})

    def close(self) -> None:
        """Give the energy the weights back that it was training."""
        if self._training_state is not None:
            self._energy.load_state_dict(self._training_state)
            self._training_state = None

    def _review(self, energy: SupportsValidationHook, fraction_done: float) -> Review:
        before = snapshot(self._energy)
        if self._training_state is None:
            self._training_state = before
        batch = self._data.held_out
        held_out = HeldOut(batch.x, batch.weights, self._loss_fn, fraction_done)
        review = call_hook(energy.review, held_out, given=batch.given)
        # A review keeps its decisions in buffers, which must outlast the validation.
        self._training_state = self._training_state | _changed_buffers(self._energy, before)
        return review

    def _loss_fn(self, energy: Energy, x: Tensor, **conditions: Any) -> Tensor:
        batch = Batch(x, {**self._data.held_out.conditions, **conditions})
        return held_out_losses(self._loss, energy, batch, self._shared)[TOTAL].to(x)


def snapshot(module: nn.Module) -> dict[str, Any]:
    """A copy of the module's ``state_dict`` that later steps leave unchanged."""
    state = dict(module.state_dict())
    for name, value in state.items():
        if isinstance(value, Tensor):
            state[name] = value.clone()
    return state


def _changed_buffers(module: nn.Module, before: dict[str, Any]) -> dict[str, Any]:
    """The state, other than parameters, that differs from an earlier snapshot."""
    parameters = dict(module.named_parameters(remove_duplicate=False))
    buffers = {name: value for name, value in snapshot(module).items() if name not in parameters}
    return {name: value for name, value in buffers.items() if not _is_same(before.get(name), value)}


def _is_same(old: Any, new: Any) -> bool:
    return isinstance(old, Tensor) and isinstance(new, Tensor) and torch.equal(old, new)
