"""A finished run's figures, as metrics and in words."""

import shlex
from typing import Any

import torch
from torch import Tensor

from scorematch.data.builtin import Truth
from scorematch.data.datamodule import TableDataModule
from scorematch.derivatives import paths
from scorematch.derivatives.traces import ExactTrace
from scorematch.energies.combinators import AffineEnergy
from scorematch.energies.gaussian import GaussianEnergy
from scorematch.model.fitted import FittedModel, in_data_units
from scorematch.risk.sure import PosteriorMean, sure
from scorematch.rules.divergence import divergence
from scorematch.rules.kernels import Hyvarinen, Kernel
from scorematch.rules.loss import ScoreMatchingLoss
from scorematch.training.held_out import mean_with_error, plus_minus, row_scores, seeded
from scorematch.training.objective import held_out_trace
from scorematch.training.reports.run_folder import RunFolder

OWN_UNITS = "the data's own units"


def _held_out_rows(data: TableDataModule) -> tuple[str, Tensor]:
    split, rows = ("test", data.test_rows) if len(data.test_rows) else ("validation", data.val_rows)
    return split, rows.reshape(-1, *data.shape)


def _fitted_gaussian(data: TableDataModule) -> torch.nn.Module:
    """The maximum-likelihood Gaussian of the preprocessed training rows, as an energy in the data's units."""
    z = data.preprocessing(data.train_sample)
    covariance = torch.atleast_2d(z.T.cov(correction=0))
    variances, axes = torch.linalg.eigh(covariance)
    # Images may have pixels that never vary.
    whitening = (axes * variances.clamp(min=1e-10 * float(variances[-1])).rsqrt()).T
    standard = GaussianEnergy(z.shape[1]).double()
    return in_data_units(AffineEnergy(standard, z.mean(0), whitening), data.preprocessing)


def held_out_metrics(model: FittedModel, data: TableDataModule) -> dict[str, Any]:
    split, rows = _held_out_rows(data)
    trace = held_out_trace(model.energy, rows[0].numel())
    scores = row_scores(ScoreMatchingLoss(trace=trace, reduction="none"), model, rows)
    baseline = row_scores(ScoreMatchingLoss(reduction="none"), _fitted_gaussian(data), rows.flatten(1))
    return {
        "rule": "Hyvärinen score" + ("" if isinstance(trace, ExactTrace) else " (Hutchinson estimate)"),
        "coordinates": OWN_UNITS,
        "split": split,
        "rows": len(rows),
        "model": mean_with_error(scores),
        "gaussian": mean_with_error(baseline),
        "difference": mean_with_error(scores - baseline),
    }


@torch.no_grad()
def truth_metrics(model: FittedModel, truth: Truth | None, kernel: Kernel | None) -> dict[str, float]:
    """Theorem 2's divergence from the true density, on fresh clean rows in the data's own units."""
    if (
        truth is None
        or truth.noisy is not None
        or model.preprocessing.warp.outside(truth.clean.to(model.starts.device)).any()
    ):
        return {}
    x = truth.clean.to(model.starts.device)
    fisher = divergence(Hyvarinen(), model, truth.density, x).mean()
    own = fisher if kernel is None else divergence(kernel, model, truth.density, x).mean()
    information = paths.score(truth.density, x).square().sum(1).mean()
    return {"divergence": float(own), "relative_fisher_divergence": float(fisher / information)}


@torch.no_grad()
def denoised(model: FittedModel, noisy: Tensor, sigma: float) -> Tensor:
    denoiser = PosteriorMean(model, sigma)
    return torch.cat([denoiser(chunk.reshape(-1, *model.shape)).flatten(1) for chunk in noisy.split(2048)])


@torch.no_grad()
def denoising_metrics(model: FittedModel, data: TableDataModule, truth: Truth | None, sigma: float) -> dict[str, Any]:
    rows = _held_out_rows(data)[1]
    trace = held_out_trace(model.energy, rows[0].numel())
    with seeded(0):
        risks = torch.cat([sure(PosteriorMean(model, sigma), chunk, sigma, trace) for chunk in rows.split(256)])
    metrics = {"sigma": sigma, "identity_risk": rows[0].numel() * sigma**2, "sure": mean_with_error(risks)}
    if truth is not None and truth.noisy is not None:
        metrics["true_risk"] = mean_with_error((denoised(model, truth.noisy, sigma) - truth.clean).square().sum(1))
    return metrics


def describe(metrics: dict[str, Any], folder: RunFolder | None, tensorboard: bool) -> str:
    held_out, validation = metrics["held_out"], metrics["validation"]
    chose = ", which also chose the model" if held_out["split"] == "validation" else ""
    kept = f"step {metrics['best_step']}" if metrics["best_step"] else "the starting model, which was as good"
    lines = [
        f"Trained {metrics['steps']} steps in {metrics['seconds']:.0f} s, and kept {kept}: "
        f"validation {validation['rule']} {validation['score']:.5g} in {validation['coordinates']}.",
        "",
        f"{held_out['rule']} of {held_out['rows']} {held_out['split']} rows{chose}, in {OWN_UNITS} "
        "(mean ± standard error, lower is better):",
        f"  this model       {plus_minus(held_out['model'])}",
        f"  fitted Gaussian  {plus_minus(held_out['gaussian'])}",
        f"  difference       {plus_minus(held_out['difference'])}",
    ]
    if validation["rule"].startswith("log-cosh") and held_out["difference"]["mean"] > 0:
        lines.append("This score counts outliers in full, so a fit that ignores them can lose to the Gaussian.")
    if parts := metrics.get("parts"):
        lines += ["", f"Its parts, with the validation score of each alone, in {validation['coordinates']}:"]
        for name, part in parts.items():
            lines.append(
                f"  {name:<16} score {part['score']:<10.5g} weight {part['weight']:<6.3f} fitted by {part['fitted_by']}"
            )
    if truth := metrics.get("truth"):
        lines.append(
            f"Against the true density, in {OWN_UNITS}: divergence {truth['divergence']:.4g}, "
            f"relative Fisher divergence {truth['relative_fisher_divergence']:.4g}."
        )
    if denoising := metrics.get("denoising"):
        known = f", true risk {plus_minus(denoising['true_risk'])}" if "true_risk" in denoising else ""
        lines.append(
            f"Squared error a row, in {OWN_UNITS}: {denoising['identity_risk']:.4g} without denoising; "
            f"with the posterior mean, SURE {plus_minus(denoising['sure'])}{known}."
        )
    if folder:
        lines += [
            "",
            f"Files are in {folder.path}: {', '.join(sorted(p.name for p in folder.path.glob('[!.]*')))}",
        ]
        if tensorboard:
            lines.append(f"To see the curves and pictures: tensorboard --logdir {shlex.quote(str(folder.path))}")
    return "\n".join(lines)
