"""The energy, the loss and the log-likelihood of new rows under a fitted model, for ``scorematch-evaluate``."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scorematch.batch import Batch
from scorematch.derivatives.traces import ExactTrace
from scorematch.inputs import trainable_parameters
from scorematch.model.fitted import FittedModel, decoded_conditions, energy_columns, intrinsic_dim
from scorematch.rules.domains import OutsideDomain
from scorematch.rules.scale import median_score_norm
from scorematch.rules.traits import Loss, traits_of
from scorematch.tables.names import distinct_names, listing, plural
from scorematch.tables.table import Table, read_matching
from scorematch.tables.writing import write_csv
from scorematch.training.anomaly_columns import AnomalyColumns
from scorematch.training.config.settings import CustomLossSettings, LossSettings
from scorematch.training.setup.checks import check_loss_domain
from scorematch.training.steps.automatic import SCALE_MULTIPLE
from scorematch.training.steps.configured_loss import build_loss, set_automatic_scale
from scorematch.training.steps.row_losses import (
    OWN_UNITS,
    TOTAL,
    call_loss,
    held_out_losses,
    mean_with_error,
    plus_minus,
)
from scorematch.validators import check_weights

_CHUNK_ROWS = 4096
# Outside the model's support the density is 0, and there is no loss. The keys are the columns of the output.
_OUTSIDE = {"energy": math.inf, "score": math.nan, "log_prob": -math.inf}


@dataclass
class Evaluation:
    columns: list[str]
    values: np.ndarray
    """One line for each row of the source, in order. NaN marks what could not be computed."""
    ids: dict[str, list[str]]
    """The source's id and text columns, under names that differ from ``columns``."""
    summary: str

    def write(self, path: Path, anomalies: AnomalyColumns) -> list[str]:
        """Write a CSV file, and return its header."""
        added = ["anomaly_score", "anomaly_p_value", "strange_columns"]
        *added, strange = distinct_names([*self.columns, *self.ids, *added])[-len(added) :]
        values = np.column_stack([self.values, anomalies.scores, anomalies.p_values])
        text = self.ids | {strange: anomalies.strange_columns}
        write_csv(path, [*self.columns, *added], values, text, text_at=len(self.columns))
        return [*self.columns, *text, *added]


def read_rows(
    model: FittedModel, source: Any, given: list[str] | None, weights: str | None, **options: Any
) -> tuple[Table, Batch]:
    """The source as a table, and its complete rows with their conditions and weights.

    ``given`` names the source's columns of conditions, in the model's order, if their names are not the model's.
    """
    names = model.conditions.names if model.conditions else []
    given = given or names
    if len(given) != len(names):
        known = listing(names) or "none"
        raise ValueError(f"data.given names {plural(len(given), 'column')}, but the model's conditions are: {known}.")
    column_of = dict(zip(names, given, strict=True))
    table = _read_table(model, source, column_of, weights, options)

    x = torch.tensor(table.values[:], dtype=torch.float64)
    if model.degrees:
        x = model.degrees.to_sphere(x)
    positions = np.arange(len(x)) if table.rows is None else np.asarray(table.rows)
    batch = Batch(x, positions=positions)
    if column_of:
        columns = {name: table.carried[column] for name, column in column_of.items()}
        batch = replace(batch, conditions={"given": columns})
    if weights is not None:
        values = check_weights(f"The weights in {weights}", table.carried[weights], len(x))
        batch = replace(batch, weights=torch.from_numpy(values / values.max()))
    return table, batch


def _read_table(
    model: FittedModel, source: Any, column_of: dict[str, str], weights: str | None, options: dict[str, Any]
) -> Table:
    carry = list(column_of.values())
    if weights:
        carry.append(weights)
    categorical = model.conditions.categorical if model.conditions else []
    try:
        return read_matching(
            source,
            energy_columns(model),
            model._named,
            source_columns=model.source_columns,
            carry=carry,
            text=[column for name, column in column_of.items() if name in categorical],
            ids=True,
            optional=model.relations.names,
            **options,
        )
    except ValueError as error:
        if column_of:
            error.add_note(
                f"The model's conditions are {listing(list(column_of))}. data.given=[...] names other columns for them."
            )
        raise


def has_cheap_log_prob(model: FittedModel) -> bool:
    """Whether log p is exact, or needs only a few grids in one or two dimensions."""
    if model.normalized:
        return True
    has_few_constants = not model.conditions or model.conditions.names == model.conditions.categorical
    return intrinsic_dim(model) <= 2 and has_few_constants


@torch.no_grad()
def evaluate(
    model: FittedModel, source: tuple[Table, Batch], settings: LossSettings | CustomLossSettings, log_prob: bool
) -> Evaluation:
    """Evaluate what ``read_rows`` gave, by the loss that the settings describe."""
    table, batch = source
    loss = _build_loss(model, settings)
    inside = torch.cat([_is_in_support(model, chunk.x) for chunk in batch.split(_CHUNK_ROWS)])
    columns = ["energy", "score", "log_prob"] if log_prob else ["energy", "score"]
    results = torch.tensor([_OUTSIDE[column] for column in columns], dtype=torch.float64).repeat(len(batch), 1)
    for chunk in torch.arange(len(batch)).split(_CHUNK_ROWS):
        kept = chunk[inside[chunk]]
        if len(kept):
            results[kept] = _evaluate_rows(model, loss, batch[kept], log_prob)

    lines = list(table.notes)
    if not inside.all():
        lines.append(_describe_outside(model, batch[~inside]))
    is_finite = results[:, columns.index("score")].isfinite()
    if overflowed := int((inside & ~is_finite).sum()):
        lines.append(f"{overflowed} rows are so far from the training data that their score is not finite.")
    lines += _describe_means(model, loss, batch[is_finite], results[is_finite], table.source_rows)

    # Rows with a missing value keep their line in the output.
    columns = ["row", *columns]
    values = np.full((table.source_rows, len(columns)), math.nan)
    values[:, 0] = np.arange(1, table.source_rows + 1)
    values[batch.positions, 1:] = results.numpy()
    id_names = distinct_names([*columns, *table.ids])[len(columns) :]
    ids = dict(zip(id_names, table.ids.values(), strict=True))
    return Evaluation(columns, values, ids, "\n".join(lines))


def _build_loss(model: FittedModel, settings: LossSettings | CustomLossSettings) -> Loss:
    loss = build_loss(settings, ExactTrace(), model.domain)
    traits = traits_of(loss)
    if traits.adds_noise:
        raise ValueError(f"The {traits.name} is random, so it cannot rank rows. Use loss=hyvarinen or loss=logcosh.")
    if trainable_parameters(loss):
        raise ValueError(
            f"The {traits.name} has trainable parameters, which would be at their starting values here. "
            "Use loss=hyvarinen, or set them in the loss and call requires_grad_(False) on it."
        )
    check_loss_domain(loss, model.domain)
    set_automatic_scale(loss, settings, lambda: SCALE_MULTIPLE * _typical_score(model))
    return loss


def _typical_score(model: FittedModel) -> float:
    """The median size of ∇log p on the training rows that the model keeps."""
    x = model.preprocessing.inverse(model.starts.flatten(1), model.starts_given)
    given = decoded_conditions(model, model.starts_given)
    return median_score_norm(model.score(x, given).flatten(1), x, model.domain)


def _is_in_support(model: FittedModel, x: Tensor) -> Tensor:
    if model.domain is None:
        return ~model.preprocessing.warp.outside(x)
    return model.domain.contains(x)


def _evaluate_rows(model: FittedModel, loss: Loss, batch: Batch, log_prob: bool) -> Tensor:
    """Each row's energy, its loss and, if asked, its log-likelihood, as the columns of a matrix."""
    batch = replace(batch, x=batch.x.reshape(-1, *model.shape))
    if call_loss(loss, model, batch[:2])[TOTAL].ndim == 0:
        raise ValueError(f"The {traits_of(loss).name} gives only a mean. To rank rows, make it return one value a row.")
    columns = [model(batch.x, **batch.conditions), held_out_losses(loss, model, batch)[TOTAL]]
    if log_prob:
        columns.append(model.log_prob(batch.x, **batch.conditions))
    return torch.stack(columns, 1)


def _describe_outside(model: FittedModel, outside: Batch) -> str:
    where = "a log or logit column's bounds"
    example = ""
    if model.domain is not None and outside.positions is not None:
        try:
            model.domain.check(outside.x[:1])
        except OutsideDomain as error:
            where = "the model's domain"
            example = f" Row {outside.positions[0] + 1} of the data {error.reason}"
    return f"{len(outside)} rows lie outside {where}: they have infinite energy and no score.{example}"


def _describe_means(model: FittedModel, loss: Loss, batch: Batch, results: Tensor, source_rows: int) -> list[str]:
    """The mean of each column of ``results``, which has a line for each row of the batch."""
    weights = batch.weights
    if len(batch) == 0 or (weights is not None and not weights.any()):
        return []
    mean = "mean" if weights is None else "weighted mean"
    lines = [f"{len(batch)} of {source_rows} rows, in {OWN_UNITS} ({mean} ± standard error):"]
    names = ["energy", traits_of(loss).name, "log-likelihood"]
    for name, column in zip(names, results.T, strict=False):
        lines.append(f"  {name}: {plus_minus(mean_with_error(column, weights))}")
    has_log_prob = results.shape[1] == len(names)
    if has_log_prob and model.diffusion and not model.normalized:
        lines.append("Each row's log-likelihood is estimated by random probes, whose error is part of that shown.")
    elif has_log_prob and not model.normalized:
        constants = model.log_normalizers(**batch.conditions)
        error = float(constants.standard_errors.mean())
        lines.append(f"The normalising constant ({constants.method}) adds an error of ± {error:.2g}.")
    return lines
