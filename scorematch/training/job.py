"""One run's state, and what happens at each validation: select, save, report."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, cast

import torch
from torch import Tensor, nn

from scorematch.data.batches import derive_seed
from scorematch.data.builtin import Truth
from scorematch.data.datamodule import TableDataModule
from scorematch.energies.protocols import HeldOut, Review, Reviewing
from scorematch.model.fitted import FittedModel
from scorematch.model.storage import load_weights
from scorematch.training.averaging import WeightAverage, changed_buffers, snapshot
from scorematch.training.held_out import pooled_parts, seeded
from scorematch.training.objective import Objective
from scorematch.training.reports.dashboard import Dashboard
from scorematch.training.reports.run_folder import RunFolder
from scorematch.training.reports.summary import truth_metrics
from scorematch.training.settings import Settings


class DivergenceError(RuntimeError):
    """The loss became non-finite or ran away. ``model`` is the best one before that, if there was any."""

    model: FittedModel | None = None


@dataclass
class Progress:
    step: int = 0
    best_step: int = 0
    best_score: float = math.inf
    lowest_score: float = math.inf
    first_scores: Tensor | None = None
    best_state: dict[str, Any] = field(default_factory=dict)
    validations_since_best: int = 0
    finished: bool = False
    seconds: float = 0.0
    best_parts: dict[str, dict[str, Any]] = field(default_factory=dict)
    curves: dict[str, list[list[float]]] = field(default_factory=dict)
    """The step and held-out score of each of the energy's parts, at each validation."""


@dataclass
class Job:
    """``folder`` is None where this process writes nothing."""

    settings: Settings
    data: TableDataModule
    truth: Truth | None
    model: FittedModel
    objective: Objective
    make_optimizer: Callable[[list[nn.Parameter]], torch.optim.Optimizer]
    started: float
    folder: RunFolder | None = None
    progress: Progress = field(default_factory=Progress)
    dashboard: Dashboard = field(default_factory=lambda: Dashboard(None, False, 0))

    def __post_init__(self) -> None:
        self._take_weights()
        trainer = self.settings.trainer
        steps = trainer.max_epochs * self.data.shuffle.steps_per_pass if trainer.max_epochs else trainer.max_steps
        self.max_steps = steps if self.optimizer else 0
        # A network memorises a small table within a few dozen steps.
        automatic = min(100, 10 * self.data.shuffle.steps_per_pass)
        self.val_interval = automatic if trainer.val_check_interval == "auto" else trainer.val_check_interval
        self._train, self._val = (
            self.data.to_model(rows).to(self.model.starts.dtype)
            for rows in (self.data.train_sample, self.data.val_rows)
        )

    def validate(self, shared: bool = False) -> None:
        """Score the averaged weights and keep them if they are the best. With ``shared``, every process joins in."""
        progress, energy = self.progress, self.model.energy
        device = next(iter(energy.parameters()), self.model.starts).device
        self.model.to(device)
        train, val = self._train.to(device), self._val.to(device)
        with self.average.swapped_in() as live, seeded(derive_seed(self.settings.seed, 5, progress.step), device):
            if refit := getattr(energy, "refit", None):
                with torch.no_grad():
                    refit(train, val)
            review = self._review(val, live, shared)
            parts = pooled_parts(self.objective.validation, energy, val, shared)
            scores = {name: float(part.mean()) for name, part in parts.items()}
            if not math.isfinite(scores["score"]):
                raise self.diverged(f"The validation score is {scores['score']}")
            self._select(parts["score"], review)
            self._report(scores)
        self._checkpoint()

    @torch.no_grad()
    def _review(self, val: Tensor, live: dict[str, Any], shared: bool) -> Review:
        energy, step = self.model.energy, self.progress.step
        if not isinstance(energy, Reviewing):
            return Review({})

        def rows(part: Callable[..., Tensor], x: Tensor) -> Tensor:
            return pooled_parts(self.objective.validation, part, x, shared)["score"].to(x)

        before = snapshot(energy)
        review = energy.review(HeldOut(val, None, rows, step / self.max_steps if self.max_steps else 1.0))
        live.update(changed_buffers(energy, before))
        for name, part in review.parts.items():
            self.progress.curves.setdefault(name, []).append([step, float(part.score)])
            self.dashboard.scalars({f"parts/{name}/score": part.score, f"parts/{name}/weight": part.weight}, step)
        return review

    def _select(self, scores: Tensor, review: Review) -> None:
        progress, patience, score = self.progress, self.settings.callbacks.patience, float(scores.mean())
        if progress.first_scores is None:
            progress.first_scores = scores
        progress.validations_since_best += progress.step > self.settings.trainer.warmup_steps
        if score < progress.lowest_score + self.settings.callbacks.tolerance and self._beats_start(scores):
            progress.lowest_score = min(score, progress.lowest_score)
            progress.best_step, progress.best_score, progress.validations_since_best = progress.step, score, 0
            progress.best_state = snapshot(self.model.energy)
            progress.best_parts = {
                name: {"score": float(part.best_score), "weight": float(part.weight), "fitted_by": part.fitted_by}
                for name, part in review.parts.items()
            }
            if self.folder:
                self.model.save(self.folder.model)
        out_of_patience = patience is not None and progress.validations_since_best >= patience
        progress.finished = progress.step >= self.max_steps or out_of_patience or bool(review.finished)

    def _beats_start(self, scores: Tensor) -> bool:
        """Whether a gain over the starting model is more than the luck of the validation rows."""
        needed = self.settings.callbacks.significance
        if not needed or not self.progress.best_state:
            return True
        gains = cast(Tensor, self.progress.first_scores) - scores
        return bool(gains.mean() > needed * gains.std() / math.sqrt(len(gains)))

    def _report(self, scores: dict[str, float]) -> None:
        step = self.progress.step
        if self.dashboard.writer:
            truth = truth_metrics(self.model, self.truth, self.objective.kernel)
            self.dashboard.scalars({f"val/{name}": value for name, value in scores.items()}, step)
            self.dashboard.scalars({f"truth/{name}": value for name, value in truth.items()}, step)
        if count := self.settings.callbacks.figures:
            gap = max(1, self.max_steps // count)
            due = step % gap < self.val_interval and (step > 0 or len(self.model.shape) == 1)
            if due and not self.progress.finished:
                self.dashboard.draw(self.model, self.data.train_sample, step, final=False)

    def diverged(self, symptom: str) -> DivergenceError:
        if self.progress.best_state:
            cause = (
                "Most likely the learning rate is too high (lower optimizer.lr), or tied values and mass on a "
                "boundary leave the score unbounded below (set data.noise=0.05)."
            )
            place = f"in {self.folder.model}" if self.folder else "as this error's .model"
            kept = f" The best model so far, from step {self.progress.best_step}, is kept {place}."
        else:
            cause, kept = "The untrained energy is not finite on the data: check its logs and divisions.", ""
        return DivergenceError(f"{symptom} at step {self.progress.step}. {cause}{kept}")

    def best_model(self) -> FittedModel:
        self.model.energy.load_state_dict(self.progress.best_state)
        self.model.zero_grad()
        return self.model.cpu().eval()

    def _checkpoint(self) -> None:
        now = time.perf_counter()
        self.progress.seconds, self.started = self.progress.seconds + now - self.started, now
        if self.folder:
            self.dashboard.flush()
            self.folder.write_checkpoint(self.state())

    def state(self) -> dict[str, Any]:
        """Batches, noise and the learning rate follow from the step, so this is all that a run needs."""
        return {
            "fingerprint": self.data.fingerprint,
            "progress": dict(vars(self.progress)),
            "energy": self.model.energy.state_dict(),
            "average": self.average.values,
            "optimizer": self.optimizer.state_dict() if self.optimizer else None,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.progress = Progress(**state["progress"])
        load_weights(self.model.energy, state["energy"], "the checkpoint")
        # An energy whose size depends on the data may have new parameters now.
        self._take_weights()
        self.average.values = state["average"]
        if self.optimizer:
            self.optimizer.load_state_dict(state["optimizer"])

    def _take_weights(self) -> None:
        weights = [p for p in self.model.energy.parameters() if p.requires_grad]
        self.optimizer = self.make_optimizer(weights) if weights else None
        self.average = WeightAverage(self.model.energy, self.settings.callbacks.average_decay)
