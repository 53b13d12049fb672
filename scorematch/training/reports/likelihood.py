"""The held-out log-likelihood of a finished run. It shows wrong weights of modes, which no local loss can see."""

import math
import warnings
from typing import Any

import torch

from scorematch.batch import Batch
from scorematch.data.datamodule import TableDataModule
from scorematch.data.seeds import seeded
from scorematch.energies.protocols import OwnNormalizer
from scorematch.hooks import implements
from scorematch.model.fitted import FittedModel, decoded_conditions, intrinsic_dim
from scorematch.rules.diffusion import has_diffusion
from scorematch.rules.domains.boxes import is_box
from scorematch.rules.traits import traits_of
from scorematch.training.reports.baselines import baseline_log_probs
from scorematch.training.setup.builder import TrainingSetup
from scorematch.training.steps.row_losses import OWN_UNITS, mean_with_error, plus_minus

# The flow is followed for about this many values, and never for fewer rows than the minimum.
_FLOW_VALUES = 2**14
_MIN_FLOW_ROWS = 32
# Each of these rows may have a condition, and so a normalising constant, of its own.
_CONDITIONAL_ROWS = 100
# A model is worse than its baseline if it loses by this many standard errors, and by this many nats as well.
_STANDARD_ERRORS = 2.0
_MIN_LOSS = 0.1
# A loss of this many nats counts whatever its standard error, which the few rows of a missed mode make huge.
_CERTAIN_LOSS = 1.0


def held_out_rows(data: TableDataModule) -> tuple[str, Batch]:
    """The test rows if there are any, and otherwise the validation rows, with the name of the split."""
    if len(data.test):
        return "test", data.test
    return "validation", data.val


def thinned(batch: Batch, count: int) -> Batch:
    """Evenly spaced rows, at most ``count`` and at least two."""
    return batch[:: math.ceil(len(batch) / max(2, count))]


@torch.no_grad()
def likelihood_metrics(setup: TrainingSetup) -> dict[str, Any]:
    """The model's and a baseline's log-likelihood, or under "unchecked" the reason why there is none."""
    model = setup.model
    if not setup.settings.callbacks.check_likelihood:
        return {"unchecked": "callbacks.check_likelihood is off"}
    split, batch = held_out_rows(setup.data)
    if model.diffusion:
        batch = thinned(batch, max(_MIN_FLOW_ROWS, _FLOW_VALUES // batch.x.shape[1]))
    elif model.conditions is not None and not model.normalized:
        batch = thinned(batch, _CONDITIONAL_ROWS)
    # The estimators' own warnings come again when the user calls them, and their errors are in the summary.
    with seeded(0), warnings.catch_warnings(action="ignore"):
        try:
            if not _has_cheap_constant(model):
                return {"unchecked": "the normalising constant is costly in this many dimensions"}
            given = decoded_conditions(model, batch.given)
            found = model.log_prob_with_error(batch.x.reshape(-1, *model.shape), given)
        except ValueError as error:
            return {"unchecked": str(error).rstrip("."), "failed": True}
        baseline = baseline_log_probs(setup.data, batch)

    metrics: dict[str, Any] = {
        "split": split,
        "rows": len(batch),
        "model": mean_with_error(found.values, batch.weights),
    }
    if model.diffusion:
        metrics["estimation_error"] = float(found.standard_errors.norm()) / len(batch)
    else:
        metrics["estimation_error"] = float(found.standard_errors.mean())
    if baseline is not None:
        name, values = baseline
        metrics["baseline"] = {"name": name, **mean_with_error(values, batch.weights)}
        if values.min() == values.max():
            metrics["baseline"]["standard_error"] = None
        metrics["difference"] = mean_with_error(found.values - values, batch.weights)
    steps = setup.data.noise_widths
    if len(model.shape) > 1 and steps.all():
        # A rounded image's probability is the density times the volume of its cell.
        bits = -(found.values + steps.log().sum()) / len(steps) / math.log(2)
        metrics["bits_per_dimension"] = mean_with_error(bits, batch.weights)
    return metrics


def _has_cheap_constant(model: FittedModel) -> bool:
    if model.diffusion or model.normalized:
        return True
    if intrinsic_dim(model) <= 2:
        return True
    energy: object = model.energy
    return model.domain is None and implements(energy, OwnNormalizer) and bool(getattr(energy, "exact_draws", True))


def lines(metrics: dict[str, Any]) -> list[str]:
    """The closing summary's account of ``likelihood_metrics``."""
    if "unchecked" in metrics:
        return [f"The weights of separate modes were not checked: {metrics['unchecked']}."]
    found = [
        f"Log-likelihood of {metrics['rows']} {metrics['split']} rows, in {OWN_UNITS} (nats, higher is better):",
        f"  this model       {plus_minus(metrics['model'])}",
    ]
    if "baseline" in metrics:
        found.append(f"  {metrics['baseline']['name']:<16} {plus_minus(metrics['baseline'])}")
    if metrics["estimation_error"] >= 0.005:
        found.append(f"The model's figure has a further error of estimation, of {metrics['estimation_error']:.2g}.")
    if "bits_per_dimension" in metrics:
        found.append(f"That is {plus_minus(metrics['bits_per_dimension'])} bits per dimension.")
    return found


def warning(metrics: dict[str, Any], setup: TrainingSetup) -> str | None:
    """What to tell the user of a model that has no density, or one that is worse than the baseline's."""
    if metrics.get("failed"):
        return f"The model's log-likelihood could not be computed. {metrics['unchecked']}."
    if "difference" not in metrics:
        return None
    loss = -metrics["difference"]["mean"]
    error = metrics["difference"]["standard_error"] or 0.0
    margin = max(_MIN_LOSS, min(_STANDARD_ERRORS * error, _CERTAIN_LOSS))
    if loss <= margin:
        return None
    return (
        f"This model's probabilities are worse than the {metrics['baseline']['name']}'s, by {loss:.3g} nats a "
        f"held-out row. {_advice(setup)}"
    )


def _advice(setup: TrainingSetup) -> str:
    model = setup.model
    if model.diffusion:
        return (
            "The run may be too short, or the rows too few for a network. Raise trainer.max_steps, or use "
            "model=gaussian or model=stack."
        )
    advice = (
        "The likely cause is that a local loss cannot weigh separate modes, nor see mass where there are no rows. "
        "Use experiment=diffusion, which trains at every noise level."
    )
    if len(model.shape) > 1:
        advice = advice.replace("experiment=diffusion", "experiment=images")
    if not has_diffusion(model.domain) and not is_box(model.domain):
        advice += " It takes no such domain, so declare any bounds by preprocessing.log or preprocessing.logit."
    if traits_of(setup.training_loss).robust:
        advice += " If the held-out rows have outliers that the loss was meant to ignore, this is to be expected."
    return advice
