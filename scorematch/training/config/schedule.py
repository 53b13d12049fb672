"""How many steps a run takes, and when it validates."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from scorematch.training.config.settings import TrainerSettings

_STEPS_PER_VALIDATION = 100
# A network memorises a small table within a few dozen steps, so validations are at most this many epochs apart.
_EPOCHS_PER_VALIDATION = 10
# Following the flow for the validation rows costs as much as some dozens of steps.
_STEPS_PER_FLOW_VALIDATION = 500
_EPOCHS_PER_FLOW_VALIDATION = 15


class Epoch(NamedTuple):
    """Where an epoch lies in the run. Each of its optimiser steps accumulates ``batches_per_step`` batches."""

    number: int
    first_step: int
    first_batch: int
    steps: int
    batches_per_step: int

    @property
    def batches(self) -> int:
        return self.steps * self.batches_per_step

    def later(self, epochs: int) -> "Epoch":
        """The epoch so many after this one, if those between are like it."""
        return self._replace(
            number=self.number + epochs,
            first_step=self.first_step + epochs * self.steps,
            first_batch=self.first_batch + epochs * self.batches,
        )


@dataclass(frozen=True)
class TrainingSchedule:
    """A run's lengths, all in optimiser steps.

    Attributes:
        stages: The first epoch, and each one at which the number of batches in a step changes.
    """

    max_steps: int
    min_steps: int
    stages: tuple[Epoch, ...]
    settings: TrainerSettings
    batches_per_pass: int | None
    is_diffusion: bool

    @classmethod
    def of(
        cls, settings: TrainerSettings, batches_per_pass: int | None, is_diffusion: bool = False
    ) -> "TrainingSchedule":
        """The schedule for data with this many batches, or with None for a stream of unknown length."""
        return cls(0, 0, (), settings, batches_per_pass, is_diffusion)._staged({0: settings.accumulate_grad_batches})

    def accumulating(self, factors: dict[int, int]) -> "TrainingSchedule":
        """The schedule if, from each of these epochs on, a step takes this many batches. The first epoch is 0."""
        if self.settings.accumulate_grad_batches != 1:
            raise ValueError("trainer.accumulate_grad_batches and a GradientAccumulationScheduler clash. Keep one.")
        return self._staged(factors)

    def _staged(self, factors: dict[int, int]) -> "TrainingSchedule":
        settings = self.settings
        stages: list[Epoch] = []
        for number, factor in sorted(factors.items()):
            start = stages[-1].later(number - stages[-1].number) if stages else Epoch(0, 0, 0, 0, 0)
            steps = _steps_per_epoch(settings, self.batches_per_pass, factor, has_stages=len(factors) > 1)
            stages.append(start._replace(steps=int(settings.fast_dev_run) or steps, batches_per_step=factor))

        def steps_in(epochs: int) -> int:
            stage = [stage for stage in stages if stage.number <= epochs][-1]
            return stage.later(epochs - stage.number).first_step

        max_steps = steps_in(settings.max_epochs) if settings.max_epochs else settings.max_steps
        min_steps = max(settings.min_steps or 0, steps_in(settings.min_epochs or 0))
        max_steps = int(settings.fast_dev_run) or max_steps
        return replace(self, max_steps=max_steps, min_steps=min_steps, stages=tuple(stages))

    @property
    def steps_per_epoch(self) -> int:
        """At the start of the run."""
        return self.stages[0].steps

    @property
    def val_interval(self) -> int:
        """The steps between validations at the start of the run."""
        return self._val_interval(self.stages[0])

    @property
    def max_epochs(self) -> int:
        """The number of epochs that the run begins."""
        return self.epoch_after(self.max_steps - 1).number + 1 if self.max_steps else 0

    def epoch_after(self, step: int) -> Epoch:
        """The epoch that is due when so many steps are done."""
        stage = self._stage_after(step)
        return stage.later((step - stage.first_step) // stage.steps)

    def batches_in(self, steps: int) -> int:
        """The number of batches that the first steps take."""
        stage = self._stage_after(steps)
        return stage.first_batch + (steps - stage.first_step) * stage.batches_per_step

    def validates_at(self, step: int) -> bool:
        """Whether a regular validation follows this step, counted from 1."""
        if isinstance(self.settings.val_check_interval, int):
            return step % self.val_interval == 0
        if self.settings.val_check_interval == "auto" and self.settings.check_val_every_n_epoch:
            epoch = self.epoch_after(step)
            return epoch.first_step == step and epoch.number % self.settings.check_val_every_n_epoch == 0
        stage = self._stage_after(step - 1)
        return (step - stage.first_step) % self._val_interval(stage) == 0

    def _stage_after(self, step: int) -> Epoch:
        return [stage for stage in self.stages if stage.first_step <= step][-1]

    def _val_interval(self, stage: Epoch) -> int:
        return int(self.settings.fast_dev_run) or _val_interval(self.settings, stage.steps, self.is_diffusion)

    def fraction_done(self, step: int) -> float:
        if self.max_steps == 0:
            return 1.0
        return step / self.max_steps


def _steps_per_epoch(
    settings: TrainerSettings, batches_per_pass: int | None, batches_per_step: int, has_stages: bool
) -> int:
    batches = _limited(batches_per_pass, settings.limit_train_batches)
    if batches is not None:
        return math.ceil(batches / batches_per_step)
    counts_epochs = has_stages or settings.max_epochs or settings.min_epochs or settings.check_val_every_n_epoch
    takes_share_of_epoch = isinstance(settings.val_check_interval, float) or settings.limit_train_batches
    if counts_epochs or takes_share_of_epoch:
        raise ValueError(
            "A stream of unknown length has no epochs. Count in steps, as with trainer.max_steps, or set an "
            "epoch's length with a whole number as trainer.limit_train_batches."
        )
    return max(1, settings.max_steps)


def _limited(batches: int | None, limit: float | None) -> int | None:
    """As in Lightning, a whole number as the limit is a count and a fraction is a share."""
    if isinstance(limit, int):
        return min(limit, batches or limit)
    if limit is None or batches is None:
        return batches
    return max(1, int(limit * batches))


def _val_interval(settings: TrainerSettings, steps_per_epoch: int, is_diffusion: bool) -> int:
    interval = settings.val_check_interval
    if isinstance(interval, float):
        return max(1, int(interval * steps_per_epoch))
    if interval != "auto":
        return interval
    if settings.check_val_every_n_epoch:
        return settings.check_val_every_n_epoch * steps_per_epoch
    if is_diffusion:
        return min(_STEPS_PER_FLOW_VALIDATION, _EPOCHS_PER_FLOW_VALIDATION * steps_per_epoch)
    return min(_STEPS_PER_VALIDATION, _EPOCHS_PER_VALIDATION * steps_per_epoch)


def validation_rows(settings: TrainerSettings, rows: int, batch_size: int) -> int:
    """How many of the validation rows ``trainer.limit_val_batches`` lets a run use."""
    limit = settings.limit_val_batches
    if limit is None:
        return rows
    if isinstance(limit, int):
        return limit * batch_size
    return int(limit * rows)
