"""A finished run's figures: the contents of metrics.json."""

from typing import Any

import torch
from torch import Tensor

from scorematch.batch import Batch
from scorematch.data.builtin import Truth
from scorematch.data.datamodule import TableDataModule
from scorematch.data.seeds import seeded
from scorematch.derivatives import paths
from scorematch.derivatives.traces import ExactTrace, Trace
from scorematch.model.fitted import FittedModel, decoded_conditions
from scorematch.model.units import in_data_units
from scorematch.risk.sure import PosteriorMean, sure
from scorematch.rules.diffusion import require_noise_conditional
from scorematch.rules.divergence import divergence
from scorematch.rules.kernels import Hyvarinen
from scorematch.rules.loss import ScoreMatchingLoss
from scorematch.rules.traits import traits_of
from scorematch.training.config.settings import CustomLossSettings
from scorematch.training.early_stopping import TrainingState
from scorematch.training.reports.baselines import GaussianRegression
from scorematch.training.reports.likelihood import held_out_rows, likelihood_metrics, thinned
from scorematch.training.setup.builder import TrainingSetup
from scorematch.training.steps.automatic import held_out_trace
from scorematch.training.steps.row_losses import OWN_UNITS, TOTAL, held_out_losses, mean_with_error

_DENOISED_ROWS_PER_CHUNK = 2048
_SURE_ROWS_PER_CHUNK = 256
_IMAGE_VALUES = 2**16


def run_metrics(setup: TrainingSetup, state: TrainingState) -> dict[str, Any]:
    """The metrics of a run whose model holds the weights that are kept."""
    model = setup.model
    metrics: dict[str, Any] = {
        "steps": state.step,
        "best_step": state.best_step,
        "seconds": state.seconds,
        "validation": {
            "rule": traits_of(setup.validation_loss).name,
            "coordinates": model.preprocessing.coordinates,
            "score": state.best_score,
        },
        "held_out": _held_out_metrics(model, setup.data),
        "likelihood": likelihood_metrics(setup),
    }
    if model.diffusion:
        metrics["lowest_level"] = float(require_noise_conditional(model.energy).sigmas.min())
    if state.best_parts:
        metrics["parts"] = {name: _part_metrics(setup, state, name) for name in state.best_parts}
    if truth := truth_metrics(setup):
        metrics["truth"] = truth
    if setup.settings.denoise_sigma:
        metrics["denoising"] = _denoising_metrics(model, setup.data, setup.truth, setup.settings.denoise_sigma)
    return metrics


def _part_metrics(setup: TrainingSetup, state: TrainingState, name: str) -> dict[str, Any]:
    part = {**state.best_parts[name], "curve": state.curves[name]}
    # An energy cannot tell which loss trains it, and a user's loss need not be score matching.
    if isinstance(setup.settings.loss, CustomLossSettings) and part["fitted_by"] == "score matching":
        part["fitted_by"] = f"the {traits_of(setup.training_loss).name}"
    return part


def _held_out_metrics(model: FittedModel, data: TableDataModule) -> dict[str, Any]:
    """Hyvärinen's score, whatever the run's loss, so that runs can be compared, beside that of a Gaussian."""
    split, batch = held_out_rows(data)
    if model.diffusion and len(data.shape) > 1:
        # A U-Net's second derivatives are slow, and its log-likelihood says more.
        batch = thinned(batch, _IMAGE_VALUES // batch.x.shape[1])
    trace = _affordable_trace(model)
    loss = ScoreMatchingLoss(trace=trace, reduction="none", domain=data.domain)
    given = decoded_conditions(model, batch.given)
    conditions = {} if given is None else {"given": given}
    losses = held_out_losses(loss, model, Batch(batch.x.reshape(-1, *data.shape), conditions))[TOTAL]

    name = loss.traits.name
    if not isinstance(trace, ExactTrace):
        name += " (Hutchinson estimate)"
    metrics: dict[str, Any] = {"rule": name, "coordinates": OWN_UNITS, "split": split, "rows": len(batch)}
    if batch.weights is not None:
        metrics["weighted"] = True
    metrics["model"] = mean_with_error(losses, batch.weights)
    # A Gaussian is no density on most domains.
    if data.domain is None:
        gaussian = in_data_units(GaussianRegression.of(data), data.preprocessing)
        baseline = held_out_losses(ScoreMatchingLoss(reduction="none"), gaussian, batch)[TOTAL]
        metrics["gaussian"] = mean_with_error(baseline, batch.weights)
        metrics["difference"] = mean_with_error(losses - baseline, batch.weights)
    return metrics


def _affordable_trace(model: FittedModel) -> Trace:
    conditions = {} if model.starts_given is None else {"given": model.starts_given}
    return held_out_trace(model.energy, Batch(model.starts, conditions))


@torch.no_grad()
def truth_metrics(setup: TrainingSetup) -> dict[str, float]:
    """For synthetic data, Theorem 2's divergence from the true density, on fresh rows in the data's own units."""
    model = setup.model
    truth = setup.truth
    if truth is None or truth.noisy is not None or model.conditions is not None or model.domain is not None:
        return {}
    x = truth.clean.to(model.starts.device)
    if model.preprocessing.warp.outside(x).any():
        return {}
    fisher = divergence(Hyvarinen(), model, truth.density, x).mean()
    kernel = traits_of(setup.validation_loss).kernel
    of_own_kernel = fisher if kernel is None else divergence(kernel, model, truth.density, x).mean()
    information = paths.score(truth.density, x).square().sum(1).mean()
    return {"divergence": float(of_own_kernel), "relative_fisher_divergence": float(fisher / information)}


@torch.no_grad()
def denoised(model: FittedModel, noisy: Tensor, sigma: float) -> Tensor:
    """The posterior mean of each of the flat rows ``noisy``, as flat rows."""
    denoiser = PosteriorMean(model, sigma)
    chunks = noisy.reshape(-1, *model.shape).split(_DENOISED_ROWS_PER_CHUNK)
    return torch.cat([denoiser(chunk).flatten(1) for chunk in chunks])


@torch.no_grad()
def _denoising_metrics(model: FittedModel, data: TableDataModule, truth: Truth | None, sigma: float) -> dict[str, Any]:
    _, batch = held_out_rows(data)
    rows = batch.x.reshape(-1, *data.shape)
    trace = _affordable_trace(model)
    denoiser = PosteriorMean(model, sigma)
    with seeded(0):
        risks = torch.cat([sure(denoiser, chunk, sigma, trace) for chunk in rows.split(_SURE_ROWS_PER_CHUNK)])
    metrics = {
        "sigma": sigma,
        "identity_risk": rows[0].numel() * sigma**2,
        "sure": mean_with_error(risks, batch.weights),
    }
    if truth is not None and truth.noisy is not None:
        errors = denoised(model, truth.noisy, sigma) - truth.clean
        metrics["true_risk"] = mean_with_error(errors.square().sum(1))
    return metrics
