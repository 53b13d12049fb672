"""The LightningModule for a Trainer of your own."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging
from torch import Tensor, nn
from torch.utils.data import DataLoader

from scorematch.batch import Batch
from scorematch.data.datamodule import TableDataModule
from scorematch.data.seeds import Noise, seeded
from scorematch.data.sources.collation import RowsFirst
from scorematch.data.sources.processes import Processes
from scorematch.data.sources.rows import sample_size
from scorematch.data.sources.shards import interleaved, without_repeats
from scorematch.data.splits import row_keys
from scorematch.energies.protocols import SupportsValidationHook
from scorematch.hooks import accepts, implements
from scorematch.inputs import evaluating, input_dtype, trainable_parameters
from scorematch.model.storage import load_weights
from scorematch.rules.loss import ScoreMatchingLoss
from scorematch.rules.traits import Loss
from scorematch.training import private
from scorematch.training.setup.data_loading import require_same_rows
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

    Attributes:
        lr: If it is set, as Lightning's ``Tuner.lr_find`` does, it replaces the learning rate of ``optimizer``.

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
        self.lr: float | None = None
        self._make_optimizer = optimizer
        self._needs_initializing = initialize
        self._hook_data: HookData | None = None
        self._validation: Validation | None = None
        self._is_tuning = False
        self._rate_probe: tuple[Batch, Tensor] | None = None
        self._rows_first: dict[str, RowsFirst] = {}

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
        # The Tuner runs its trials after this hook, and before on_fit_start.
        self._is_tuning = stage == "fit"
        self._rate_probe = None
        datamodule = getattr(self.trainer, "datamodule", None)
        if isinstance(datamodule, TableDataModule):
            require_same_rows(datamodule, self._processes())
        if stage != "fit" or not needs_data(self.energy):
            return
        strategy = self.trainer.strategy
        self._hook_data = strategy.broadcast(self._read_hook_data())
        if self._hook_data is not None and self._needs_initializing:
            initialize(self.energy, self._hook_data.like(self.energy))
            # A data-dependent start may differ between processes, even in its shapes.
            load_weights(self.energy, strategy.broadcast(self.energy.state_dict()), "the first process")
        self._needs_initializing = False
        self._restart_averages()

    def _restart_averages(self) -> None:
        """Averaging callbacks copied this module before ``initialize``, which may have changed its shapes."""
        for callback in private.callbacks_of(self.trainer):
            if isinstance(callback, WeightAveraging) and implements(self.energy, SupportsValidationHook):
                # A review keeps its decisions in buffers, and those have no mean.
                private.average_only_parameters(callback)
            if isinstance(callback, WeightAveraging | StochasticWeightAveraging):
                callback.setup(self.trainer, self, "fit")

    def _processes(self) -> Processes:
        if not torch.distributed.is_available() or not torch.distributed.is_initialized():
            return Processes()
        return Processes(self.global_rank, self.trainer.world_size)

    def on_fit_start(self) -> None:
        self._is_tuning = False

    def __getstate__(self) -> dict[str, Any]:
        # A copy must not take the loaders with it.
        return {**super().__getstate__(), "_rows_first": {}}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._needs_initializing = False

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer = self._make_optimizer(self._trained_parameters())
        if self.lr is not None:
            for group in optimizer.param_groups:
                group["lr"] = self.lr
        return optimizer

    def _trained_parameters(self) -> list[nn.Parameter]:
        # A loss may hold the energy too, and no parameter may be listed twice.
        return list(dict.fromkeys(trainable_parameters(self.energy) + trainable_parameters(self.loss)))

    def training_step(self, batch: Any, batch_index: int) -> Tensor:
        rows = self._batch(batch, self.trainer.train_dataloader, "train")
        value, calls = step_loss(self.energy, rows, self.loss)
        if private.is_finding_rate(self.trainer):
            value = self._loss_for_rate_finder(rows) + (value - value.detach())
        else:
            self._rate_probe = None
        if self.logger is not None:
            self.log_dict({f"train/{name}": mean for name, mean in mean_terms(calls).items()})
        if self.trainer.world_size > 1:
            return touching_all(value, self._trained_parameters())
        return value

    def _loss_for_rate_finder(self, batch: Batch) -> Tensor:
        """The loss in a form that Lightning's finder can read: positive, and free of the batches' noise.

        The finder stops once the loss exceeds four times its lowest value, which a negative loss does at once. And it
        takes slopes between rates that differ by 1e-9, so any noise would outweigh them. So this is the exponential of
        the change in the loss of the trial's first batch.
        """
        if self._rate_probe is not None:
            batch = self._rate_probe[0]
        with torch.no_grad(), evaluating(self.energy), seeded(0, self.device):
            value = step_loss(self.energy, batch, self.loss).value.detach()
        if self._rate_probe is None:
            self._rate_probe = batch, value
        first = self._rate_probe[1]
        return ((value - first) / first.abs().clamp(min=1)).exp()

    def _batch(self, item: Any, loader: Any, stage: str) -> Batch:
        """What this loader gave, with the rows along the first axis."""
        if isinstance(loader, list | tuple) and len(loader) == 1:
            loader = loader[0]
        if stage not in self._rows_first or self._rows_first[stage].loader is not loader:
            self._rows_first[stage] = RowsFirst(loader, accepts(self.energy.forward, "given", by_name=True))
        return batch_from_loader(self._rows_first[stage](item), self.energy)

    def validation_step(self, batch: Any, batch_index: int) -> None:
        self._log_held_out("val", self._batch(batch, self.trainer.val_dataloaders, "val"))

    def test_step(self, batch: Any, batch_index: int) -> None:
        self._log_held_out("test", self._batch(batch, self.trainer.test_dataloaders, "test"))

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
        if self._hook_data is None or self._is_tuning:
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
        train = self._joined(self._first_rows(train_loader))
        if train is None:
            warn("The training loader can be read only once, so the energy's hooks get no rows.")
            return None
        val = self._joined(self._first_rows(val_loader))
        if val is None:
            val = train[:_STAND_IN_ROWS]
        return HookData(train, val, val)

    def _joined(self, rows: Batch | None) -> Batch | None:
        """A sample of all the processes' rows, as each may have a shard."""
        shards = [shard for shard in self._processes().gather(rows) if shard]
        if len(shards) < 2:
            return shards[0] if shards else None
        keys = [row_keys(shard.x.reshape(len(shard), -1).double().cpu()) for shard in shards]
        shards = [shard.to(torch.device("cpu")) for shard in shards]
        return interleaved(without_repeats(shards, keys))[: sample_size(shards[0].x.shape[1:])]

    def _first_rows(self, loader: Any) -> Batch | None:
        """A sample from the start of a loader, or None if there is none or reading it would use it up."""
        if isinstance(loader, list | tuple) and loader and isinstance(loader[0], DataLoader):
            loader = loader[0]
        if loader is None or isinstance(loader, Iterator):
            return None
        batches = []
        count = 0
        for item in loader:
            batch = self._batch(item, loader, "hooks")
            batches.append(batch)
            count += len(batch)
            if count >= sample_size(batch.x.shape[1:]):
                break
        return Batch.cat(batches) if batches else None
