"""Everything that a run needs before its first step: the energy, the losses, the rows and the schedule."""

import copy
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import nn

from scorematch.batch import Batch
from scorematch.data.builtin import Truth
from scorematch.data.datamodule import TableDataModule
from scorematch.data.resolution import needs_float64
from scorematch.data.unbounded import UnboundedDataModule
from scorematch.energies.conditional import ConditionalEnergy
from scorematch.energies.protocols import Conditionable, HasLogCoshScale, SupportsValidationHook
from scorematch.hooks import implements
from scorematch.inputs import device_of, input_dtype, trainable_parameters
from scorematch.model.building import (
    DETRENDED,
    build,
    build_energy,
    complete_energy_spec,
    library_energies,
    make_conditional,
)
from scorematch.model.fitted import FittedModel
from scorematch.progress import shown
from scorematch.rules.domains import Domain
from scorematch.rules.domains.boxes import with_far_bounds_discounted
from scorematch.rules.loss import ScoreMatchingLoss
from scorematch.rules.traits import Loss, traits_of
from scorematch.training.config.schedule import TrainingSchedule, validation_rows
from scorematch.training.config.settings import LossSettings, Settings
from scorematch.training.run_log import log
from scorematch.training.setup import checks
from scorematch.training.setup.arguments import FitArguments
from scorematch.training.setup.optimization import check_optimization, with_weight_decay
from scorematch.training.steps import diffusion
from scorematch.training.steps.automatic import NOISE_SHARE, SCALE_MULTIPLE, held_out_trace, typical_score
from scorematch.training.steps.configured_loss import build_loss, build_trace, require_loss, set_automatic_scale
from scorematch.training.steps.hook_data import HookData, initialize
from scorematch.warning import warn

_PROBE_ROWS = 64


@dataclass(frozen=True)
class TrainingSetup:
    """What stays fixed during a run.

    Attributes:
        settings: The run's settings, with the energy's arguments filled in.
        data: The source of the training batches.
        truth: The true density, for synthetic data.
        model: The energy that is trained, with its preprocessing.
        training_loss: The loss of each step.
        validation_loss: The loss that chooses the model.
        noise: The standard deviation of the noise on each batch.
        hook_data: The rows for validation and for the energy's hooks.
        schedule: The numbers of steps.
    """

    settings: Settings
    data: TableDataModule
    truth: Truth | None
    model: FittedModel
    training_loss: Loss
    validation_loss: Loss
    noise: float
    hook_data: HookData
    schedule: TrainingSchedule


def build_domain_and_loss(settings: Settings, arguments: FitArguments) -> tuple[Domain | None, Loss]:
    """Those that were passed to ``fit``, or else the config's. They come first, as preprocessing depends on both."""
    domain = arguments.domain
    if domain is None and settings.domain:
        domain = build(settings.domain, "domain")
    loss_domain = diffusion.energy_domain(settings, domain)
    loss = arguments.loss
    if loss is None:
        loss = build_loss(settings.loss, build_trace(settings.trace), loss_domain)
    checks.check_loss_domain(loss, loss_domain)
    return domain, loss


def build_training_setup(
    settings: Settings,
    data: TableDataModule,
    truth: Truth | None,
    energy: nn.Module | None,
    loss: Loss,
    is_rank_zero: bool,
    is_new: bool,
) -> TrainingSetup:
    """Build the energy unless one is given, start it from the data, and try the loss on it.

    Only a run that ``is_new`` chooses its coordinates and its dtype. A resumed one finds them in its settings.
    """
    _check_denoise_sigma(settings, data)
    domain = None if isinstance(data, UnboundedDataModule) else data.domain
    if energy is None:
        data = _detrended(settings, data, is_new)
    if is_new:
        settings = _with_enough_precision(settings, data)
    settings, energy = _build_energy(settings, data, domain, energy)
    if domain is not None and type(loss) is ScoreMatchingLoss and isinstance(settings.loss, LossSettings):
        domain = loss.domain = with_far_bounds_discounted(domain, data.train.x)
    if isinstance(loss, nn.Module):
        loss.to(device_of(energy), input_dtype(energy))
    settings = with_weight_decay(settings, data.source.count, math.prod(data.shape) + _given_dim(data))
    # A bad key must not wait for a slow data-dependent start.
    check_optimization(settings)
    is_diffusion = diffusion.is_wanted(settings.diffusion, energy, loss, domain)
    schedule = TrainingSchedule.of(settings.trainer, data.source.batches_per_pass, is_diffusion)

    max_val_rows = validation_rows(settings.trainer, len(data.val), data.source.batch_size)
    if is_diffusion:
        max_val_rows = min(max_val_rows, diffusion.affordable_rows(data.shape))
    hook_data = HookData.of(data, max_val_rows).to(None, input_dtype(energy))
    # The pilot fit is made only if a key is "auto", and then once.
    typical = functools.cache(functools.partial(typical_score, hook_data.train, domain))
    if is_diffusion:
        set_automatic_scale(loss, settings.loss, lambda: diffusion.log_cosh_scale(domain, data.shape))
        loss = diffusion.training_loss(loss, settings.diffusion, energy)
    else:
        set_automatic_scale(loss, settings.loss, lambda: _log_cosh_scale(energy, typical))
    noise = _batch_noise(settings, data, loss, typical)
    _log_start(data, energy, loss, noise)

    # For the default model, this runs EM.
    hook_data = hook_data.like(energy)
    with shown(is_rank_zero and settings.trainer.enable_progress_bar):
        initialize(energy, hook_data)

    probe = hook_data.train[:_PROBE_ROWS]
    checks.try_energy(energy, probe)
    model = FittedModel.wrap(energy, data, settings.model or None, data.domain, diffusion=is_diffusion)
    if is_diffusion and diffusion.validates_by_likelihood(data.shape):
        validation_loss: Loss = diffusion.NegativeLogLikelihood(model.starts, domain)
    else:
        validation_loss = _validation_loss(loss, energy, probe)
    checks.check_gradient_flows(loss, energy, probe)
    gives_each_row = checks.try_loss(validation_loss, energy, probe)
    if not gives_each_row:
        # A mean cannot be weighted afterwards, so such a loss gets the rows repeated by their weights.
        hook_data = replace(hook_data, held_out=hook_data.val)
    checks.check_assumptions(energy, loss, probe, domain)

    if not trainable_parameters(energy):
        schedule = replace(schedule, max_steps=0)
    return TrainingSetup(settings, data, truth, model, loss, validation_loss, noise, hook_data, schedule)


def _check_denoise_sigma(settings: Settings, data: TableDataModule) -> None:
    is_plain_table = not data.conditions and data.domain is None and data.source.count is not None
    if settings.denoise_sigma and not is_plain_table:
        raise ValueError(
            "denoise_sigma is for all the rows of a table, with no conditions and no domain. Leave it out."
        )


def _given_dim(data: TableDataModule) -> int:
    return data.conditions.width if data.conditions else 0


def _detrended(settings: Settings, data: TableDataModule, is_new: bool) -> TableDataModule:
    """The data as residuals, if they follow their conditions tightly. A user's own energy always gets the rows."""
    is_table_in_space = len(data.shape) == 1 and data.domain is None and data.preprocessing.method != "none"
    if not data.conditions or data.conditions.as_labels or not is_table_in_space:
        return data
    is_wanted = settings.model.get(DETRENDED, is_new)
    if not is_wanted or settings.model.get("_target_") not in library_energies():
        return data
    # The DataModule may be the user's own.
    data = copy.copy(data)
    data.preprocessing = data.preprocessing.detrended(data.train.x, data.train.given)
    return data


def _with_enough_precision(settings: Settings, data: TableDataModule) -> Settings:
    if not needs_float64(data.train, data.preprocessing, data.shape):
        return settings
    log.info("The energy is trained in float64, as float32 would round away the differences between the rows.")
    trainer = settings.trainer.model_copy(update={"precision": "64-true"})
    return settings.model_copy(update={"trainer": trainer})


def _build_energy(
    settings: Settings, data: TableDataModule, domain: Domain | None, energy: nn.Module | None
) -> tuple[Settings, nn.Module]:
    """The energy to train, and the settings with every argument of a library energy written out."""
    given_dim = _given_dim(data)
    if energy is None:
        spec = complete_energy_spec(settings.model, data.shape, given_dim, domain)
        if data.preprocessing.slopes is not None:
            spec[DETRENDED] = True
        settings = settings.model_copy(update={"model": spec})
        energy = build_energy(spec)
    else:
        energy = make_conditional(energy, data.shape, given_dim)
    if settings.trainer.precision == "64-true":
        energy.double()
    return settings, energy


def _log_cosh_scale(energy: nn.Module, typical: Callable[[], float]) -> float:
    if implements(energy, HasLogCoshScale):
        return energy.logcosh_scale
    return SCALE_MULTIPLE * typical()


def _batch_noise(settings: Settings, data: TableDataModule, loss: Loss, typical: Callable[[], float]) -> float:
    if data.noise or settings.data.noise != "auto":
        return data.noise
    # Noise would move rows out of a domain.
    if traits_of(loss).adds_noise or data.domain is not None:
        return 0.0
    return NOISE_SHARE / typical()


def _validation_loss(loss: Loss, energy: nn.Module, probe: Batch) -> Loss:
    for_validation = traits_of(loss).for_validation
    if for_validation is None:
        return loss
    trace = held_out_trace(energy, probe)
    try:
        return require_loss(for_validation(trace), "What for_validation returns")
    except TypeError as error:
        error.add_note(
            "The trait for_validation is a function from a trace to a loss, "
            "such as lambda trace: sm.ScoreMatchingLoss(trace=trace)."
        )
        raise


def _log_start(data: TableDataModule, energy: nn.Module, loss: Loss, noise: float) -> None:
    inner = energy.energy if isinstance(energy, ConditionalEnergy) else energy
    is_weighted = data.source.head.sample.weights is not None
    rows = "a stream of" if data.source.count is None else str(data.source.count)
    if is_weighted:
        rows += " weighted"
    values = " × ".join(map(str, data.shape)) + " values"
    if data.conditions:
        values += f" given {', '.join(data.conditions.names)}"
    log.info(
        f"Fitting {type(inner).__name__} by the {traits_of(loss).name} to {rows} training rows of {values}, "
        f"with {len(data.val)} for validation and {len(data.test)} for testing."
    )
    for note in data.notes:
        log.info(note)
    if is_weighted and data.val.weights is None:
        log.info("The validation rows have no weights, so each counts once.")
    if data.domain is not None and implements(inner, Conditionable):
        warn(
            f"{type(inner).__name__} fits part of itself by the score on R^d, which is biased on a domain. "
            "Leave out model= to get the domain's own network."
        )
    if noise:
        log.info(f"Each batch gets fresh noise of size {noise:.2g} in {data.preprocessing.coordinates}.")
    if trainable_parameters(loss):
        log.info("The loss has parameters of its own, which are trained with the energy's.")
    if trainable_parameters(loss) and implements(inner, SupportsValidationHook):
        warn(
            f"All the parts of {type(inner).__name__} share the loss's parameters, and its review compares scores from "
            "before and after they change, so its choice may be wrong. Use a single model, such as model=mlp."
        )
