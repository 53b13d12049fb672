"""Every use of Lightning's and Hydra's private state. Check this file when either is upgraded."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.singleton import Singleton
from hydra.core.utils import JobRuntime
from hydra.version import VersionBase

if TYPE_CHECKING:
    from lightning import Callback, Trainer
    from torch import Tensor

_HYDRA_LOCK = threading.Lock()
_HYDRA_SINGLETONS = (GlobalHydra, JobRuntime, VersionBase)


@contextmanager
def isolated_hydra() -> Iterator[None]:
    """Set aside the singletons of a Hydra app that the caller may be running, and put them back afterwards."""
    instances = Singleton._instances
    with _HYDRA_LOCK:
        saved: dict[type, Any] = {kind: instances.pop(kind) for kind in _HYDRA_SINGLETONS if kind in instances}
        try:
            yield
        finally:
            for kind in _HYDRA_SINGLETONS:
                instances.pop(kind, None)
            instances.update(saved)


def set_loop_limits(trainer: "Trainer", max_steps: int, max_epochs: int) -> None:
    """Set the run's length, which Lightning lets only the constructor do."""
    trainer.fit_loop.epoch_loop.max_steps = max_steps
    trainer.fit_loop.max_epochs = max_epochs


def set_loop_counters(trainer: "Trainer", epochs: int, batches: int, steps: int) -> None:
    """Make the Trainer's loops believe that they have completed this many epochs, batches and optimiser steps."""
    epoch_progress = trainer.fit_loop.epoch_progress
    for tracker in (epoch_progress.total, epoch_progress.current):
        tracker.load_state_dict(dict.fromkeys(tracker.state_dict(), epochs))
    loop = trainer.fit_loop.epoch_loop
    loop.batch_progress.total.ready = batches
    loop.automatic_optimization.optim_progress.optimizer.step.total.completed = steps
    loop._batches_that_stepped = steps


def set_end_of_epoch(trainer: "Trainer") -> None:
    """Call the batch in hand the last of its epoch, which the Trainer tells only from a length that never changes."""
    trainer.fit_loop.epoch_loop.batch_progress.is_last_batch = True


def set_validation_due(trainer: "Trainer", is_due: bool) -> None:
    """Say whether to validate after the batch in hand. The Trainer's own interval counts batches, and not steps."""
    trainer.val_check_batch = 1 if is_due else sys.maxsize


def averaged_parameters(callback: Any) -> list["Tensor"]:
    """Those of a ``WeightAveraging`` or a ``StochasticWeightAveraging``, or none before its first update."""
    model = callback._average_model
    count = getattr(model, "n_averaged", getattr(callback, "n_averaged", None))
    return [parameter.detach() for parameter in model.parameters()] if count else []


def average_state(callback: Any) -> dict[str, Any] | None:
    """What a ``WeightAveraging`` leaves out of its ``state_dict``. The other kind leaves out nothing."""
    if hasattr(callback, "n_averaged"):
        return None
    return {"model": callback._average_model.state_dict(), "epoch": callback._latest_update_epoch}


def load_average(callback: Any, state: dict[str, Any] | None) -> None:
    """The inverse of ``average_state``."""
    if state is not None:
        callback._average_model.load_state_dict(state["model"])
        callback._latest_update_epoch = state["epoch"]


def average_only_parameters(callback: Any) -> None:
    """Make a ``WeightAveraging`` copy the buffers, from its next ``setup`` on."""
    callback._use_buffers = False


def is_finding_rate(trainer: "Trainer") -> bool:
    """Whether the steps that are under way are the trial of Lightning's learning-rate finder."""
    return any(type(callback).__name__ == "_LRCallback" for callback in callbacks_of(trainer))


def fit_loaders(trainer: "Trainer") -> tuple[Any, Any]:
    """The training and the validation loader of ``trainer.fit``, each None if there is none.

    Lightning has no public way to them before it makes the optimiser.
    """
    train = trainer.fit_loop._data_source
    val = trainer.fit_loop.epoch_loop.val_loop._data_source
    return _loader(train), _loader(val)


def _loader(source: Any) -> Any:
    return source.dataloader() if source.is_defined() else None


def callbacks_of(trainer: "Trainer") -> list["Callback"]:
    """All of the Trainer's callbacks, which it keeps in an attribute that its class does not declare."""
    return trainer.callbacks  # type: ignore[attr-defined]
