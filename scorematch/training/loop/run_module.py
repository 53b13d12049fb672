"""What a run does at each step and each validation. Lightning's Trainer runs the loop."""

import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler, ReduceLROnPlateau

from scorematch.data.batches import Epochs
from scorematch.data.seeds import Noise, reseed, seeded
from scorematch.derivatives.devices import holds, is_at_hand
from scorematch.inputs import device_of, evaluating, trainable_parameters
from scorematch.model.fitted import FittedModel
from scorematch.model.storage import load_weights
from scorematch.progress import shown
from scorematch.rules.traits import plain_settings, traits_of
from scorematch.threads import follow_load
from scorematch.training import private
from scorematch.training.early_stopping import DivergenceError, TrainingState, ValidationResult
from scorematch.training.loop.averaging import CallbackAverage
from scorematch.training.loop.callbacks import callback_average
from scorematch.training.loop.distributed import mean_over_processes
from scorematch.training.loop.trainer import restore_trainer_progress, trainer_state
from scorematch.training.reports.recorder import RunRecorder
from scorematch.training.setup.builder import TrainingSetup
from scorematch.training.setup.optimization import build_optimizer_and_scheduler
from scorematch.training.setup.resuming import warn_if_loss_changed
from scorematch.training.steps.averaging import WeightAverage
from scorematch.training.steps.hook_data import batch_from_loader
from scorematch.training.steps.row_losses import TOTAL, held_out_losses, mean_with_error
from scorematch.training.steps.training_step import mean_terms, step_loss, touching_all
from scorematch.training.steps.validation import Validation, snapshot

# In standardised coordinates, a loss of this much a column means features a ten-thousandth of the data's spread.
_RUNAWAY_PER_COLUMN = 1e8


class RunModule(LightningModule):
    """The only owner of a run's changing state: the energy, its average, the optimiser and the best model so far.

    Batches, noise and probes follow from the seed and the step, so a checkpoint needs no random state.
    Callbacks see the averaged weights during validation, and ``train/loss`` and ``val/score`` as metrics.

    Args:
        setup: What stays fixed during the run.
        recorder: Writes the logs and the files.
        checkpoint: What ``checkpoint`` gave when the run stopped, or None for a new run.
        started: The value of ``time.perf_counter`` when this process began the run.
    """

    def __init__(
        self, setup: TrainingSetup, recorder: RunRecorder, checkpoint: dict[str, Any] | None, started: float
    ) -> None:
        super().__init__()
        self.run_setup = setup
        self.recorder = recorder
        self.energy = setup.model.energy
        # As a submodule, a loss follows the energy to its device, and DDP shares any parameters that it has.
        self.loss = setup.training_loss
        # These are read before the first step, since a loss may change its attributes as it trains.
        self._loss_settings = plain_settings(self.loss)
        self._settings = setup.settings
        self._schedule = setup.schedule
        self._loss_limit = _runaway_limit(setup.model.starts)
        self._load(checkpoint or {"progress": {}, "energy": None, "average": []})

        self._optimizer: Optimizer | None = None
        self._scheduler: LRScheduler | None = None
        self._epochs: Epochs | None = None
        self._callback_average: CallbackAverage | None = None
        self._stop_requested = False

        # For the log of the steps.
        self._recent_losses: list[Tensor] = []
        self._recent_seconds = 0.0
        self._step_began = 0.0
        self._last_calls: list[dict[str, Tensor]] = []
        self._gradient_norm = torch.zeros(())
        self._learning_rate = 0.0
        self._last_checkpoint_time = started

        # For the validation that is under way.
        self._open_validation = ExitStack()
        self._validation_metrics: dict[str, float] = {}
        self._was_stopping = False

    def forward(self, x: Tensor, **conditions: Any) -> Tensor:
        return self.energy(x, **conditions)

    def best_model(self) -> FittedModel:
        self.energy.load_state_dict(self.training_state.best_state)
        self.energy.zero_grad()
        return self.run_setup.model.cpu().eval()

    def close(self) -> None:
        """Undo a validation that was cut short, and stop the loader's workers."""
        self._open_validation.close()
        if self._epochs is not None:
            self._epochs.close()

    # Checkpoints

    def checkpoint(self) -> dict[str, Any]:
        """All that resuming needs. Stored runs pin these keys."""
        state = {
            **self._stored_optimization,
            "fingerprint": self.run_setup.data.fingerprint,
            "progress": dict(vars(self.training_state)),
            "energy": self.energy.state_dict(),
            "average": self._average.values,
            "loss_name": traits_of(self.loss).name,
            "loss_settings": self._loss_settings,
        }
        if isinstance(self.loss, nn.Module):
            state["loss"] = self.loss.state_dict()
        if self._optimizer is not None and self._scheduler is not None:
            state["optimizer"] = self._optimizer.state_dict()
            # The library's own schedule is a function of the step, and has no state.
            state["scheduler"] = None if isinstance(self._scheduler, LambdaLR) else self._scheduler.state_dict()
            state["trainer"] = trainer_state(self.trainer)
        return state

    def _load(self, checkpoint: dict[str, Any]) -> None:
        self.training_state = TrainingState(**checkpoint["progress"])
        if checkpoint["energy"] is not None:
            load_weights(self.energy, checkpoint["energy"], "the checkpoint")
        self._load_loss(checkpoint)
        # An energy whose size depends on the data may have new parameters now.
        self._average = WeightAverage(self.energy, self._settings.callbacks.average_decay, checkpoint["average"])
        self._stored_optimization = {key: checkpoint.get(key) for key in ("optimizer", "scheduler", "trainer")}
        self._batch_number = self._schedule.batches_in(self.training_state.step)
        self._epoch = self._schedule.epoch_after(self.training_state.step)

    def _load_loss(self, checkpoint: dict[str, Any]) -> None:
        warn_if_loss_changed(checkpoint, traits_of(self.loss).name, self._loss_settings)
        if isinstance(self.loss, nn.Module) and "loss" in checkpoint:
            load_weights(self.loss, checkpoint["loss"], "the checkpoint")

    def _save_checkpoint(self) -> None:
        now = time.perf_counter()
        seconds = self.training_state.seconds + now - self._last_checkpoint_time
        self.training_state = replace(self.training_state, seconds=seconds)
        self._last_checkpoint_time = now
        self.recorder.record_checkpoint(self.checkpoint)

    # Before the first step

    def setup(self, stage: str) -> None:
        # A data-dependent start may differ between processes, even in its shapes.
        if self.trainer.world_size > 1:
            self._load(self.trainer.strategy.broadcast(self.checkpoint()))
        step = self.training_state.step
        restore_trainer_progress(self.trainer, self._schedule, step, self._stored_optimization["trainer"])
        self._callback_average = callback_average(self.trainer)

    def configure_optimizers(self) -> Any:
        weights = trainable_parameters(self)
        self._optimizer, self._scheduler = build_optimizer_and_scheduler(
            self._settings, weights, self._schedule.max_steps, self.training_state.step, self._stored_optimization
        )
        if isinstance(self._scheduler, ReduceLROnPlateau):
            # Lightning would ask it at every step, so on_validation_end does that instead.
            return [self._optimizer], []
        return [self._optimizer], [{"scheduler": self._scheduler, "interval": "step"}]

    def train_dataloader(self) -> Epochs:
        def batches_from(first: int) -> Iterator[Any]:
            return self.run_setup.data.batches(first, self.global_rank, self.trainer.world_size, self.run_setup.noise)

        longest = max(stage.batches for stage in self._schedule.stages)
        self._epochs = Epochs(batches_from, longest, lambda: self._batch_number, end=self._end_of_epoch)
        return self._epochs

    def _end_of_epoch(self) -> int:
        return self._epoch.first_batch + self._epoch.batches

    def on_train_start(self) -> None:
        self._step_began = time.perf_counter()

    # Steps

    def on_train_batch_start(self, batch: Any, batch_index: int) -> None:
        if self.trainer.accumulate_grad_batches != self._epoch.batches_per_step:
            raise ValueError(
                "A callback has changed trainer.accumulate_grad_batches, so the run cannot count its steps. "
                "Use Lightning's GradientAccumulationScheduler, whose schedule is known in advance."
            )
        if self._batch_number + 1 == self._end_of_epoch():
            private.set_end_of_epoch(self.trainer)

    def training_step(self, batch: Any, batch_index: int) -> Tensor:
        follow_load()
        reseed(Noise.STEP.seed(self._settings.seed, self._batch_number, self.global_rank), self.device)
        result = step_loss(self.energy, batch_from_loader(batch, self.energy), self.loss)
        self._last_calls = result.calls
        # All processes must see one number, so that all of them stop together.
        value = mean_over_processes(self.trainer, result.value.detach())
        self._recent_losses.append(value)
        # On a GPU this would wait for the device, so there the check is left to the log and to validation.
        if is_at_hand(value):
            self._read_losses([value])
        if self.trainer.world_size > 1:
            return touching_all(result.value, self.parameters())
        return result.value

    def _read_losses(self, losses: list[Tensor]) -> list[float]:
        """The numbers, unless one shows that the run has diverged."""
        values = torch.stack(losses).flatten().tolist()
        for value in values:
            if not abs(value) < self._loss_limit:
                raise self._divergence(f"The loss ran away to {value:.3g}", self.global_step)
        return values

    def configure_gradient_clipping(
        self, optimizer: Optimizer, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        """Clip by the norm that the log and the check for divergence need anyway."""
        weights = [weight for group in optimizer.param_groups for weight in group["params"]]
        gradients = [weight.grad for weight in weights if weight.grad is not None]
        norm = torch.nn.utils.get_total_norm(gradients)
        self._gradient_norm = norm
        self._learning_rate = float(optimizer.param_groups[0]["lr"])
        # Off the CPU, a gradient that is not finite shows in the next loss.
        if is_at_hand(norm) and not holds(norm.isfinite()):
            # Under 16-mixed the scaler skips such a step, and lowers its scale.
            if self._settings.trainer.precision != "16-mixed":
                raise self._divergence("The gradient is not finite", self.global_step)
        elif gradient_clip_val and gradient_clip_algorithm == "value":
            torch.nn.utils.clip_grad_value_(weights, gradient_clip_val)
        elif gradient_clip_val:
            # torch's own clipping adds 1e-6 to the norm, which would change the steps of a stored run.
            factor = torch.div(gradient_clip_val, norm.double()).clamp(max=1)
            for gradient in gradients:
                gradient.mul_(factor)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_index: int) -> None:
        self._batch_number += 1
        epoch = self._epoch
        steps_in_epoch, accumulated = divmod(self._batch_number - epoch.first_batch, epoch.batches_per_step)
        step = epoch.first_step + steps_in_epoch
        private.set_validation_due(self.trainer, not accumulated and self._schedule.validates_at(step))
        self._stop_requested = self._stop_requested or self.trainer.should_stop
        may_stop_early = self._stop_requested and step >= self._schedule.min_steps
        is_last = step >= self._schedule.max_steps or may_stop_early
        # Lightning validates before it stops, so a stop must wait until the accumulated gradients are applied.
        self.trainer.should_stop = is_last and not accumulated
        if accumulated:
            return
        self._epoch = self._schedule.epoch_after(step)
        if self._callback_average is None:
            self._average.update(step)
        else:
            ends_epoch = self._epoch != epoch or step >= self._schedule.max_steps
            self._callback_average.after_step(self.trainer, outputs, batch, batch_index, ends_epoch)
        self._recent_seconds += time.perf_counter() - self._step_began
        self.trainer.callback_metrics["train/loss"] = self._recent_losses[-1]
        if is_last or step % self._settings.trainer.log_every_n_steps == 0:
            self._log_recent_steps(step)
        self._step_began = time.perf_counter()

    def _log_recent_steps(self, step: int) -> None:
        losses = self._read_losses(self._recent_losses)
        means = mean_terms(self._last_calls)
        values = {name: float(mean_over_processes(self.trainer, mean)) for name, mean in means.items()}
        rows = len(losses) * self.run_setup.data.source.batch_size
        values["loss"] = sum(losses) / len(losses)
        values["gradient_norm"] = float(self._gradient_norm)
        values["learning_rate"] = self._learning_rate
        values["rows_per_second"] = rows / self._recent_seconds
        self.recorder.record_scalars({f"train/{name}": value for name, value in values.items()}, step)
        self._recent_losses = []
        self._recent_seconds = 0.0

    def _divergence(self, symptom: str, step: int) -> DivergenceError:
        folder = self.recorder.folder
        return self.training_state.divergence_error(symptom, step, folder.model if folder else None)

    # Validation

    def validate_starting_model(self) -> None:
        """The starting model is a candidate too. This runs before the Trainer does."""
        with self._validating(0, shared=False):
            pass
        self._save_checkpoint()

    def val_dataloader(self) -> Epochs:
        """All the rows as one batch, so that Lightning calls its callbacks as in any validation."""
        return Epochs(lambda _: iter([self.run_setup.hook_data.held_out.x]), 1, lambda: 0)

    def on_validation_start(self) -> None:
        # The work is done here, since validation_step runs under autocast, whose rounding would blur the choice.
        self._was_stopping = self.trainer.should_stop
        if self._recent_losses:
            self._read_losses(self._recent_losses)
        is_provisional = self._take_callback_average()
        validating = self._validating(self.global_step, self.trainer.world_size > 1, is_provisional)
        self._validation_metrics = self._open_validation.enter_context(validating)
        for name, value in self._validation_metrics.items():
            self.trainer.callback_metrics[name] = torch.tensor(value)

    def _take_callback_average(self) -> bool:
        """Make a callback's average the one that is validated. Returns whether the run is still waiting for it."""
        average = self._callback_average
        if average is None:
            return False
        self._average.values = average.values()
        if average.first_step is not None:
            # The model that stood in for the average makes way for it. The starting model remains a candidate.
            if 0 < self.training_state.best_step < average.first_step:
                self.training_state = replace(self.training_state, lowest_score=math.inf)
            return False
        return not self.trainer.should_stop

    def validation_step(self, batch: Tensor, batch_index: int) -> dict[str, float]:
        return self._validation_metrics

    def on_validation_end(self) -> None:
        self._open_validation.close()
        if isinstance(self._scheduler, ReduceLROnPlateau):
            self._scheduler.step(self._validation_metrics[f"val/{TOTAL}"])
        # A stop that a callback asks for during validation, as EarlyStopping does, ends the run for good.
        # One that came before it, as from max_time, leaves a run that can be resumed.
        if self.trainer.should_stop and not self._was_stopping:
            self.trainer.should_stop = self.global_step >= self._schedule.min_steps
            if self.trainer.should_stop:
                self.training_state = replace(self.training_state, finished=True)
        if self.training_state.finished:
            self.trainer.should_stop = True
        self._save_checkpoint()
        self._step_began = time.perf_counter()

    @contextmanager
    def _validating(self, step: int, shared: bool, is_provisional: bool = False) -> Iterator[dict[str, float]]:
        """Validate the averaged weights and keep them if they are the best. The energy holds them in the block.

        A provisional validation comes before a callback has begun to average. It ends neither the run nor any part.
        """
        setup = self.run_setup
        device = device_of(self.energy)
        setup.model.to(device)
        data = setup.hook_data.like(self.energy)
        seed = Noise.VALIDATION.seed(self._settings.seed, step)
        validation = Validation(self.energy, data, setup.validation_loss, shared)
        with closing(validation), evaluating(self.energy), seeded(seed, device), shown(False):
            review = validation.begin(self._schedule.fraction_done(step), self._average, reviews=not is_provisional)
            losses = held_out_losses(setup.validation_loss, self.energy, data.held_out, shared)
            weights = data.held_out.to(torch.device("cpu"), torch.float64).weights
            metrics = {f"val/{name}": mean_with_error(values, weights)["mean"] for name, values in losses.items()}
            if not math.isfinite(mean := metrics[f"val/{TOTAL}"]):
                raise self._divergence(f"The validation score is {mean}", step)
            result = ValidationResult(step, losses[TOTAL], weights, review)
            self.training_state = self.training_state.after(
                result, lambda: snapshot(self.energy), self._settings, self._schedule
            )
            if is_provisional:
                self.training_state = replace(self.training_state, validations_since_best=0, finished=False)
            self.recorder.record_validation(metrics, review, self.training_state)
            yield metrics


def _runaway_limit(rows: Tensor) -> float:
    """The size of a loss past which a run has diverged. Without preprocessing, the data's scale sets the loss's."""
    spread = rows.flatten(1).std(0).double()
    spread = spread[spread > 0]
    return _RUNAWAY_PER_COLUMN * float((spread**2 + spread**-2).sum())
