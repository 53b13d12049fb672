"""The training loss, and the validation criterion that stays fixed beside it, from a run's settings."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from scorematch.derivatives import paths
from scorematch.derivatives.traces import ExactTrace, HutchinsonTrace
from scorematch.energies.gaussian import GaussianEnergy
from scorematch.energies.mixtures.mixture import MixtureEnergy
from scorematch.model.building import resolve
from scorematch.rules.denoising import DenoisingLoss
from scorematch.rules.kernels import Hyvarinen, Kernel, LogCosh, RadialKernel
from scorematch.rules.log_score import LogScoreMixture
from scorematch.rules.loss import ScoreMatchingLoss
from scorematch.training.held_out import seeded
from scorematch.training.module import Loss
from scorematch.training.settings import LossSettings, TraceSettings

# Up to this dimension an exact trace by autograd is affordable on held-out rows.
_EXACT_DIM = 64
_HELD_OUT_PROBES = 8
SCALE_MULTIPLE = 3.0
_PILOT_ROWS, _PILOT_COMPONENTS = 4000, 6


@dataclass
class Objective:
    """Both losses give one value a row."""

    training: Loss
    validation: Loss
    kernel: Kernel | None
    name: str


def held_out_trace(energy: nn.Module, dim: int) -> ExactTrace | HutchinsonTrace:
    affordable = dim <= _EXACT_DIM or paths.explain_path(energy).fast
    return ExactTrace() if affordable else HutchinsonTrace(_HELD_OUT_PROBES)


def build_objective(
    loss: LossSettings, trace: TraceSettings, energy: nn.Module, dim: int, typical: Callable[[], float]
) -> Objective:
    """``typical`` gives the result of :func:`typical_score`, which only some rules need."""
    if loss.rule == "denoising":
        if loss.log_weight or loss.compile or trace.method != "exact":
            raise ValueError("Denoising takes no trace, log score or compilation. Leave those keys out.")
        levels = "many levels" if loss.sigma is None else f"sigma {loss.sigma:g}"
        denoising = DenoisingLoss(loss.sigma, "none", antithetic=loss.antithetic, coupling=loss.coupling)
        return Objective(denoising, denoising, None, f"denoising score ({levels})")

    # Near the score's typical size, log-cosh lets a flexible model gain by writing off whole modes.
    # A Gaussian has none to write off, and resists outliers better at the paper's scale of 1.
    kernel, name = build_kernel(loss, lambda: 1.0 if isinstance(energy, GaussianEnergy) else SCALE_MULTIPLE * typical())
    estimator = ExactTrace() if trace.method == "exact" else HutchinsonTrace(trace.probes, trace.distribution)
    training = ScoreMatchingLoss(kernel, estimator, "none", compile=loss.compile)
    validation = ScoreMatchingLoss(kernel, held_out_trace(energy, dim), "none")
    if not loss.log_weight:
        return Objective(training, validation, kernel, name)
    mixed = (LogScoreMixture(rule, loss.log_weight, "none") for rule in (training, validation))
    return Objective(next(mixed), next(mixed), kernel, f"{name} mixed with {loss.log_weight:g} of the log score")


def build_kernel(loss: LossSettings, automatic_scale: Callable[[], float]) -> tuple[Kernel, str]:
    if loss.rule == "hyvarinen":
        return Hyvarinen(), "Hyvärinen score"
    if loss.rule == "logcosh":
        scale = automatic_scale() if loss.scale == "auto" else loss.scale
        return LogCosh(scale), f"log-cosh score (scale {scale:.3g})"
    function = resolve(loss.function, "loss.function")
    return (RadialKernel if loss.rule == "radial" else Kernel)(function), f"score of {loss.function}"


def typical_score(train: Tensor) -> float:
    """The median size of ∇log p on the training rows, as a small mixture estimates it."""
    rows = train[:_PILOT_ROWS].flatten(1).float()
    dim = rows.shape[1]
    if dim > _EXACT_DIM or train.ndim > 2:
        return math.sqrt(dim) / float(rows.std())
    with torch.no_grad(), seeded(0):
        pilot = MixtureEnergy(dim, max(1, min(_PILOT_COMPONENTS, len(rows) // (10 * dim))))
        pilot.initialize(rows, rows)
        return float(paths.score(pilot, rows).norm(dim=1).median())
