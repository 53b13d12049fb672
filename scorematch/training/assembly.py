"""From settings to a job that is ready for its first step, with every check that can be made before it."""

import functools
import inspect
import time
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from scorematch.data.builtin import Truth
from scorematch.data.datamodule import TableDataModule
from scorematch.derivatives.paths import explain_path
from scorematch.model.building import build, build_energy, complete_energy_spec, resolve
from scorematch.model.fitted import FittedModel, input_dtype
from scorematch.rules.conditions import check_energy, check_kernel
from scorematch.training.job import Job
from scorematch.training.objective import Objective, build_objective, typical_score
from scorematch.training.reports.run_log import log
from scorematch.training.settings import Settings

_CHECKED_ROWS = 64
# 1/|∇log p| is the size of the density's finest features. Noise of this share of it widens them by about 2%.
_NOISE_SHARE = 0.2


def assemble(settings: Settings, data: TableDataModule, truth: Truth | None, energy: nn.Module | None) -> Job:
    """Pins the energy's arguments in ``settings.model``."""
    started = time.perf_counter()
    spec = None
    if energy is None:
        spec = settings.model = complete_energy_spec(settings.model, data.shape)
        energy = build_energy(spec)
    elif not isinstance(energy, nn.Module):
        raise TypeError(f"energy must be a torch.nn.Module, not a {type(energy).__name__}.")
    if settings.trainer.precision == "64-true":
        energy.double()
    # A bad optimiser key must not wait for a slow data-dependent start.
    make_optimizer = functools.partial(_optimizer, settings.optimizer)
    make_optimizer([nn.Parameter(torch.zeros(1, 1))])

    train, val = (data.to_model(rows).to(input_dtype(energy)) for rows in (data.train_sample, data.val_rows))
    typical = functools.cache(lambda: typical_score(train))
    objective = build_objective(settings.loss, settings.trace, energy, train[0].numel(), typical)
    if settings.data.noise != "auto":
        data.noise = settings.data.noise
    elif objective.kernel is not None:
        data.noise = _NOISE_SHARE / typical()
    _describe(data, energy, objective)
    if initialize := getattr(energy, "initialize", None):
        initialize(train, val)
    _check(energy, objective, train[:_CHECKED_ROWS])
    return Job(settings, data, truth, FittedModel.wrap(energy, data, spec), objective, make_optimizer, started)


def _optimizer(spec: dict[str, Any], weights: list[nn.Parameter]) -> torch.optim.Optimizer:
    target = resolve(spec.get("_target_"), "optimizer._target_")
    if not (inspect.isclass(target) and issubclass(target, torch.optim.Optimizer)):
        raise TypeError(f"optimizer._target_={spec['_target_']} is not a torch optimiser. Try optimizer=adam.")
    if not isinstance(spec.get("lr", 1.0), int | float) or not 0 < spec.get("lr", 1.0) < float("inf"):
        raise ValueError(f"Bad value {spec['lr']!r} for optimizer.lr: it should be a number greater than 0.")
    return build(spec, "optimizer", weights)


def _check(energy: nn.Module, objective: Objective, x: Tensor) -> None:
    """Try the loss once, and look for violations of the paper's conditions."""
    try:
        with torch.no_grad():
            energy.eval()(x)
    except RuntimeError as error:
        raise ValueError(
            f"{type(energy).__name__} fails on a batch of shape {tuple(x.shape)}: {str(error).splitlines()[0]}. "
            "Choose a model that suits the data's shape."
        ) from error
    with torch.no_grad():
        objective.validation(energy.train(), x)
    reports = [check_energy(energy.eval(), x)]
    if objective.kernel is not None:
        reports.append(check_kernel(objective.kernel, x[0].numel()))
    violations = [violation for report in reports for violation in report.violations]
    for violation in violations:
        warnings.warn(violation, stacklevel=4)
    log.info(
        f"A numerical check of the paper's conditions found {len(violations) or 'no'} "
        f"violation{'' if len(violations) == 1 else 's'}. It can find violations, not prove their absence."
    )
    for note in (note for report in reports for note in report.notes):
        log.info(note)
    if objective.kernel is not None:
        log.info(f"Derivatives: {explain_path(energy)}")


def _describe(data: TableDataModule, energy: nn.Module, objective: Objective) -> None:
    log.info(
        f"Fitting {type(energy).__name__} by the {objective.name} to {data.shuffle.count} training rows of "
        f"{' × '.join(map(str, data.shape))} values, with {len(data.val_rows)} for validation and "
        f"{len(data.test_rows)} for testing."
    )
    for note in data.notes:
        log.info(note)
    if data.noise:
        log.info(f"Each batch gets fresh noise of size {data.noise:.2g} in {data.preprocessing.coordinates}.")
