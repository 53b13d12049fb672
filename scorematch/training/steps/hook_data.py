"""The rows that a run hands to an energy and to its hooks, and how the hooks are called."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from scorematch.batch import Batch
from scorematch.data.batches import resample_by_weight
from scorematch.data.datamodule import TableDataModule
from scorematch.energies.protocols import Initializable, Refittable, SupportsValidationHook
from scorematch.hooks import accepts, implements, with_given
from scorematch.inputs import device_of, input_dtype


def batch_from_loader(item: Any, energy: nn.Module) -> Batch:
    """What a loader gave, in the energy's dtype: a tensor, a dict with "x", or a sequence that starts with the rows."""
    if isinstance(item, Tensor):
        batch = Batch(item)
    elif isinstance(item, Mapping):
        if "x" not in item:
            keys = ", ".join(map(repr, item))
            raise ValueError(f'A dict batch needs its rows under the key "x", but its keys are {keys}.')
        batch = Batch(item["x"], {name: value for name, value in item.items() if name != "x"})
    elif len(item) > 1 and accepts(energy.forward, "given", by_name=True):
        batch = Batch(item[0], {"given": item[1]})
    else:
        # A label beside each row is no condition, unless the energy asks for one.
        batch = Batch(item[0])
    return batch.to(dtype=input_dtype(energy))


@dataclass(frozen=True)
class HookData:
    """The rows that stay in memory during a run, in the model's coordinates.

    Attributes:
        train: A sample of the training rows. Rows are repeated by their weights, as most hooks take none.
        val: The validation rows, repeated in the same way.
        held_out: The validation rows as they are, with their weights.
    """

    train: Batch
    val: Batch
    held_out: Batch

    @classmethod
    def of(cls, data: TableDataModule, max_val_rows: int | None = None) -> "HookData":
        """The DataModule's rows. With ``max_val_rows``, the validation rows are thinned evenly."""
        held_out = data.val
        if max_val_rows is not None and max_val_rows < len(held_out):
            positions = torch.linspace(0, len(held_out) - 1, max(2, max_val_rows)).long()
            held_out = held_out[positions.numpy()]

        def in_model_coordinates(batch: Batch) -> Batch:
            return Batch(data.to_model(batch.x, batch.given), batch.conditions, batch.weights)

        return cls(
            train=in_model_coordinates(data.train),
            val=in_model_coordinates(resample_by_weight(held_out, data.seed)),
            held_out=in_model_coordinates(held_out),
        )

    def to(self, device: torch.device | None, dtype: torch.dtype) -> "HookData":
        return HookData(self.train.to(device, dtype), self.val.to(device, dtype), self.held_out.to(device, dtype))

    def like(self, energy: nn.Module) -> "HookData":
        """The same rows on the energy's device and in its dtype."""
        return self.to(device_of(energy), input_dtype(energy))

    def pass_to(self, hook: Callable[..., None]) -> None:
        """Call ``hook(train, val)``, with the pair of their conditions as ``given`` if it takes that."""
        given = None if self.train.given is None else (self.train.given, self.val.given)
        call_hook(hook, self.train.x, self.val.x, given=given)


def needs_data(energy: nn.Module) -> bool:
    """Whether the energy has a hook that takes rows."""
    return any(implements(energy, hook) for hook in (Initializable, Refittable, SupportsValidationHook))


def initialize(energy: nn.Module, data: HookData) -> None:
    if implements(energy, Initializable):
        data.pass_to(energy.initialize)


def call_hook(hook: Callable[..., Any], *arguments: Any, given: Any = None) -> Any:
    """Call one of an energy's hooks. If a user's hook fails, say why it was called."""
    try:
        return with_given(hook, given)(*arguments)
    except (TypeError, AttributeError, RuntimeError) as error:
        if not getattr(hook, "__module__", "").startswith("scorematch."):
            error.add_note(
                f"scorematch called {getattr(hook, '__qualname__', hook)} because it has the name and the number of "
                "arguments of a hook in scorematch.energies.protocols. If it is not meant as that hook, rename it."
            )
        raise
