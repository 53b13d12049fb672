"""The LightningModule for a Trainer of your own."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.utils.data import DataLoader

from scorematch.batch import Batch
from scorematch.data.datamodule import TableDataModule
from scorematch.data.seeds import Noise, seeded
from scorematch.data.sources.rows import sample_size
from scorematch.inputs import evaluating, input_dtype, trainable_parameters
from scorematch.model.storage import load_weights
from scorematch.rules.loss import ScoreMatchingLoss
from scorematch.rules.traits import Loss
from scorematch.training import private
from scorematch.training.steps.hook_data import HookData, batch_from_loader, initialize, needs_data
from scorematch.training.steps.row_losses import call_loss
from scorematch.training.steps.training_step import mean_terms, step_loss, touching_all
from scorematch.training.steps.validation import Validation
from scorematch.warning import warn

# Without a validation loader, so many training rows stand in for held-out ones.
_STAND_IN_ROWS = 2000


class EnergyModule(LightningModule):
    """Trains an energy under any Lightning Trainer.

    A batch is a tensor of rows, a dict with the rows under "x" and the energy's conditions under their own names,
    or a sequence that starts with the rows. Its second entry is passed as ``given`` if ``forward`` has that argument.
    The Trainer's logger gets ``train/score``, ``val/score`` and ``test/score``, and the loss's terms.

    The energy's hooks get the first rows of the Trainer's loaders. ``refit`` and ``review`` are called when
    training starts, before each validation and when it ends.

    Args:
        energy: The module to train, from (B, ...) to (B,) or (B, 1).
        loss: Any ``loss(energy, x)`` that returns one value a row or their mean. By default ``ScoreMatchingLoss()``.
        optimizer: A function of the energy's parameters and any of the loss's. By default Adam at its default rate.
        initialize: Whether the first ``fit`` calls the energy's ``initialize``. Turn it off for a trained energy.

    Example:
        >>> import lightning
        >>> import scorematch as sm
        >>> module = EnergyModule(sm.MLPEnergy(2, hidden=(8,)))
        >>> trainer = lightning.Trainer(max_steps=3, accelerator="cpu", barebones=True)
        >>> trainer.fit(module, DataLoader(torch.randn(96, 2), batch_size=32))
        >>> module(torch.zeros(5, 2)).shape
        torch.Size([5])
    """

    def __init__(
        self,
        energy: nn.Module,
        loss: Loss | None = None,
        optimizer: Callable[[Iterable[nn.Parameter]], torch.optim.Optimizer] = torch.optim.Adam,
        initialize: bool = True,
    ) -> None:
        super().__init__()
        self.energy = energy
        self.loss = ScoreMatchingLoss() if loss is None else loss
        self._make_optimizer = optimizer
        self._needs_initializing = initialize
        self._hook_data: HookData | None = None
        self._validation: Validation | None = None

    def forward(self, x: Tensor, **conditions: Any) -> Tensor:
        """The energy of each row.

        Args:
            x: The rows, of shape (B, ...).
            **conditions: Keyword arguments for the energy.

        Returns:
            What the energy returns, of shape (B,) or (B, 1).
        """
        return self.energy(x, **conditions)

    def setup(self, stage: str) -> None:
        if stage != "fit" or not needs_data(self.energy):
            return
        strategy = self.trainer.strategy
        self._hook_data = strategy.broadcast(self._read_hook_data())
        if self._hook_data is not None and self._needs_initializing:
            initialize(self.energy, self._hook_data.like(self.energy))
            # A data-dependent start may differ between processes, even in its shapes.
            load_weights(self.energy, strategy.broadcast(self.energy.state_dict()), "the first process")
        self._needs_initializing = False

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._needs_initializing = False

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self._make_optimizer(self._trained_parameters())

    def _trained_parameters(self) -> list[nn.Parameter]:
        # A loss may hold the energy too, and no parameter may be listed twice.
        return list(dict.fromkeys(trainable_parameters(self.energy) + trainable_parameters(self.loss)))

    def training_step(self, batch: Any, batch_index: int) -> Tensor:
        value, calls = step_loss(self.energy, batch_from_loader(batch, self.energy), self.loss)
        if self.logger is not None:
            self.log_dict({f"train/{name}": mean for name, mean in mean_terms(calls).items()})
        if self.trainer.world_size > 1:
            return touching_all(value, self._trained_parameters())
        return value

    def validation_step(self, batch: Any, batch_index: int) -> None:
        self._log_held_out("val", batch_from_loader(batch, self.energy))

    def test_step(self, batch: Any, batch_index: int) -> None:
        self._log_held_out("test", batch_from_loader(batch, self.energy))

    def on_train_start(self) -> None:
        if self.global_step == 0:
            self._begin_validation()
            self.on_validation_end()

    def on_validation_start(self) -> None:
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            self._begin_validation()

    def on_validation_end(self) -> None:
        if self._validation is not None:
            self._validation.close()
            self._validation = None

    def on_train_end(self) -> None:
        # This validation is never closed, so the energy stays as its hooks leave it.
        self._begin_validation(is_last=True)
        self._validation = None

    def _begin_validation(self, is_last: bool = False) -> None:
        if self._hook_data is None:
            return
        data = self._hook_data.to(self.device, input_dtype(self.energy))
        self._validation = Validation(self.energy, data, self.loss)
        seed = Noise.VALIDATION.seed(0, self.global_step)
        with evaluating(self.energy), seeded(seed, self.device):
            review = self._validation.begin(1.0 if is_last else self._fraction_done())
        if review.finished:
            self.trainer.should_stop = True

    def _fraction_done(self) -> float:
        return max(0.0, self.global_step / max(1, self.trainer.estimated_stepping_batches))

    def _log_held_out(self, stage: str, batch: Batch) -> None:
        losses = call_loss(self.loss, self.energy, batch)
        means = {f"{stage}/{name}": values.mean() for name, values in losses.items()}
        self.log_dict(means, batch_size=len(batch), sync_dist=True)

    def _read_hook_data(self) -> HookData | None:
        datamodule = getattr(self.trainer, "datamodule", None)
        if isinstance(datamodule, TableDataModule):
            return HookData.of(datamodule)
        train_loader, val_loader = private.fit_loaders(self.trainer)
        train = self._first_rows(train_loader)
        if train is None:
            warn("The training loader can be read only once, so the energy's hooks get no rows.")
            return None
        val = self._first_rows(val_loader)
        if val is None:
            val = train[:_STAND_IN_ROWS]
        return HookData(train, val, val)

    def _first_rows(self, loader: Any) -> Batch | None:
        """A sample from the start of a loader, or None if there is none or reading it would use it up."""
        if isinstance(loader, list | tuple) and isinstance(loader[0], DataLoader):
            loader = loader[0]
        if loader is None or isinstance(loader, Iterator):
            return None
        batches = []
        count = 0
        for item in loader:
            batch = batch_from_loader(item, self.energy)
            batches.append(batch)
            count += len(batch)
            if count >= sample_size(batch.x.shape[1:]):
                break
        return Batch.cat(batches)
