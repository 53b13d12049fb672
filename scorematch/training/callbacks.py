"""What happens around each optimiser step of a run."""

import math
import sys
import time
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor, distributed
from tqdm.auto import tqdm

from scorematch.data.batches import derive_seed
from scorematch.training.held_out import reseed
from scorematch.training.job import Job
from scorematch.training.module import EnergyModule

# In standardised coordinates this much a column means features a ten-thousandth of the data's spread.
_RUNAWAY = 1e8


class Steps(Callback):
    """Seeds and schedules each step, guards it, averages its result, and validates when due."""

    def __init__(self, job: Job, module: EnergyModule) -> None:
        self.job, self.module, self.settings = job, module, job.settings.trainer
        self._loss, self._norm = 0.0, 0.0
        self._losses: list[float] = []
        self._seconds = self._began = 0.0
        # Without preprocessing, the data's scale sets the score's.
        spread = job.model.starts.flatten(1).std(0).double()
        self._limit = _RUNAWAY * float((spread[spread > 0] ** 2 + spread[spread > 0] ** -2).sum())

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        # A data-dependent start may differ between processes, even in its shapes.
        if trainer.world_size > 1:
            self.job.restore(trainer.strategy.broadcast(self.job.state()))

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._group = trainer.optimizers[0].param_groups[0]
        self._group.setdefault("initial_lr", self._group["lr"])
        self._began = time.perf_counter()

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        step = self.job.progress.step
        reseed(derive_seed(self.job.settings.seed, 4, step, trainer.global_rank), pl_module.device)
        factor = min(1, (step + 1) / (self.settings.warmup_steps + 1))
        if self.settings.schedule == "cosine":
            factor *= (1 + math.cos(math.pi * step / self.job.max_steps)) / 2
        self._group["lr"] = self._group["initial_lr"] * factor

    def on_before_backward(self, trainer: Trainer, pl_module: LightningModule, loss: Tensor) -> None:
        # All processes must see one number, so that all of them stop together.
        self._loss = float(_mean_over_processes(loss.detach(), trainer))

    def on_before_optimizer_step(
        self, trainer: Trainer, pl_module: LightningModule, optimizer: torch.optim.Optimizer
    ) -> None:
        gradients = [p.grad for p in self._group["params"] if p.grad is not None]
        self._norm = float(torch.stack(torch._foreach_norm(gradients)).norm()) if gradients else 0.0
        if not abs(self._loss) < self._limit:
            raise self.job.diverged(f"The loss ran away to {self._loss:.3g}")
        if not math.isfinite(self._norm):
            raise self.job.diverged("The gradient is not finite")
        if (largest := self.settings.gradient_clip_val) and self._norm > largest:
            torch._foreach_mul_(gradients, largest / self._norm)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        job, progress = self.job, self.job.progress
        progress.step += 1
        job.average.update(progress.step)
        self._losses.append(self._loss)
        self._seconds += time.perf_counter() - self._began
        last = progress.step >= job.max_steps
        if last or progress.step % self.settings.log_every_n_steps == 0:
            self._log(trainer)
        if last or progress.step % job.val_interval == 0:
            job.validate(shared=trainer.world_size > 1)
            trainer.should_stop = progress.finished
        self._began = time.perf_counter()

    def _log(self, trainer: Trainer) -> None:
        parts = {name: float(_mean_over_processes(part, trainer)) for name, part in self.module.last_parts().items()}
        values = {
            **parts,
            "loss": sum(self._losses) / len(self._losses),
            "gradient_norm": self._norm,
            "learning_rate": self._group["lr"],
            "rows_per_second": len(self._losses) * self.job.data.shuffle.batch_size / self._seconds,
        }
        self.job.dashboard.scalars({f"train/{name}": value for name, value in values.items()}, self.job.progress.step)
        self._losses, self._seconds = [], 0.0


def _mean_over_processes(value: Tensor, trainer: Trainer) -> Tensor:
    if trainer.world_size == 1:
        return value
    share = value / trainer.world_size
    distributed.all_reduce(share)
    return share


class StepBar(Callback):
    """One bar for the whole run, which starts where a resumed run left off."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self._bar: tqdm | None = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar = tqdm(
            desc="Training",
            total=self.job.max_steps,
            initial=self.job.progress.step,
            unit="step",
            mininterval=0.2 if sys.stderr.isatty() else 10,
            disable=not trainer.is_global_zero,
        )

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(f"best validation score {self.job.progress.best_score:.4g}", refresh=False)
            self._bar.update()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._bar is not None:
            self._bar.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self.on_train_end(trainer, pl_module)
