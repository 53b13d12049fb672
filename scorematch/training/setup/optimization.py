"""The optimiser and its schedule, from a run's settings."""

import inspect
import math
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from scorematch.model.building import build, resolve
from scorematch.training.config.settings import Settings, Spec, TrainerSettings

# The decay is this multiple of the entries of the rows' covariance matrix, over the rows that there are to fix them.
_DECAY_FACTOR = 25.0
# More than this underfits, and biases the weights of separate modes.
_MAX_DECAY = 0.4


def with_weight_decay(settings: Settings, rows: int | None, values_per_row: int) -> Settings:
    """The settings with a number for optimizer.weight_decay=auto."""
    if settings.optimizer.get("weight_decay") != "auto":
        return settings
    decay = 0.0
    # A stream of unknown length repeats no rows. Other optimisers add the decay to the gradient, which it would swamp.
    if rows is not None and settings.optimizer.get("_target_") == "torch.optim.AdamW":
        decay = min(_MAX_DECAY, _DECAY_FACTOR * values_per_row**2 / rows)
    return settings.model_copy(update={"optimizer": {**settings.optimizer, "weight_decay": decay}})


def build_optimizer(settings: Settings, weights: list[nn.Parameter]) -> Optimizer:
    spec = dict(settings.optimizer)
    accepted = _accepted_arguments(spec, "optimizer", Optimizer, "optimizer=adam")
    rate = spec.get("lr", 1.0)
    if not isinstance(rate, int | float) or not 0 < rate < math.inf:
        raise ValueError(f"Bad value {rate!r} for optimizer.lr: it should be a number greater than 0.")
    # A fused optimiser unscales gradients inside its step, which is too late to clip them.
    scaled = settings.trainer.precision == "16-mixed"
    if spec.get("fused") is True and scaled:
        raise ValueError("optimizer.fused=true cannot work with 16-mixed, whose gradients it would leave unclipped.")
    if spec.get("fused") == "auto":
        del spec["fused"]
        if "fused" in accepted and not scaled:
            spec["fused"] = True
    if spec.get("weight_decay") == 0 and "weight_decay" not in accepted:
        del spec["weight_decay"]
    return build(spec, "optimizer", weights)


def build_optimizer_and_scheduler(
    settings: Settings, weights: list[nn.Parameter], max_steps: int, step: int, state: dict[str, Any]
) -> tuple[Optimizer, LRScheduler]:
    """The optimiser and scheduler at ``step``. Loading puts their state on the device that the weights are on."""
    optimizer = build_optimizer(settings, weights)
    # A scheduler changes the rates when it is made, so it is made before the stored ones are loaded.
    scheduler = None
    if _names_a_scheduler(settings):
        scheduler = _build_scheduler(settings.scheduler, optimizer, max_steps)
    if state.get("optimizer"):
        optimizer.load_state_dict(state["optimizer"])
    if scheduler is None:
        return optimizer, _warm_up_and_decay(settings.trainer, optimizer, max_steps, step)
    if state.get("scheduler"):
        scheduler.load_state_dict(state["scheduler"])
    return optimizer, scheduler


def _warm_up_and_decay(settings: TrainerSettings, optimizer: Optimizer, max_steps: int, first_step: int) -> LambdaLR:
    """A linear warm-up, times a cosine or a constant."""

    def factor(step: int) -> float:
        warm_up = min(1, (step + 1) / (settings.warmup_steps + 1))
        if settings.schedule == "constant":
            return warm_up
        decay = (1 + math.cos(math.pi * step / max_steps)) / 2
        return warm_up * decay

    for group in optimizer.param_groups:
        group.setdefault("initial_lr", group["lr"])
    return LambdaLR(optimizer, factor, last_epoch=first_step - 1)


def check_optimization(settings: Settings) -> None:
    """Take one step with a stand-in weight, so that a bad optimiser or scheduler key fails at once."""
    weight = nn.Parameter(torch.zeros(1, 1))
    optimizer = build_optimizer_and_scheduler(settings, [weight], 100, 0, {})[0]
    weight.grad = torch.zeros(1, 1)
    try:
        optimizer.step(lambda: 0.0)
    except RuntimeError as error:
        raise ValueError(f"{type(optimizer).__name__} cannot train an energy: {error}.") from None


def _names_a_scheduler(settings: Settings) -> bool:
    keys = [key for key, value in settings.scheduler.items() if value is not None]
    if keys and "_target_" not in keys:
        raise ValueError(f"scheduler.{keys[0]} needs a scheduler that takes it, such as scheduler=step.")
    return bool(keys)


def _build_scheduler(spec: Spec, optimizer: Optimizer, max_steps: int) -> LRScheduler:
    """One of torch's schedulers. If it asks for the run's length, it gets that."""
    accepted = _accepted_arguments(spec, "scheduler", LRScheduler, "scheduler=step")
    lengths = {key: max_steps for key in ("total_steps", "T_max") if key in accepted}
    return build(lengths | spec, "scheduler", optimizer)


def _accepted_arguments(spec: Spec, key: str, base: type, example: str) -> set[str]:
    """The names of the arguments of the spec's class, which must be a subclass of ``base``."""
    target = resolve(spec.get("_target_"), f"{key}._target_")
    if not (inspect.isclass(target) and issubclass(target, base)):
        raise TypeError(f"{key}._target_={spec['_target_']} is not a torch {base.__name__}. Try {example}.")
    return set(inspect.signature(target).parameters)
