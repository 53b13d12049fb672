"""Scores of new rows under a fitted model."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from scorematch.data.tables.table import Table
from scorematch.model.fitted import FittedModel
from scorematch.rules.log_score import LogScoreMixture
from scorematch.rules.loss import ScoreMatchingLoss
from scorematch.training.held_out import mean_with_error, plus_minus, row_scores
from scorematch.training.module import Loss
from scorematch.training.objective import SCALE_MULTIPLE, build_kernel
from scorematch.training.reports.summary import OWN_UNITS
from scorematch.training.settings import LossSettings

_CHUNK_ROWS = 4096


@dataclass
class Evaluation:
    columns: list[str]
    values: np.ndarray
    """One line for each row of the source, in order. NaN marks what could not be computed."""
    summary: str


def _rule(model: FittedModel, settings: LossSettings) -> tuple[Loss, str]:
    if settings.rule == "denoising":
        raise ValueError("Denoising scores are random, so they cannot rank rows. Use loss=hyvarinen or loss=logcosh.")

    def scale_from_training_rows() -> float:
        rows = model.preprocessing.inverse(model.starts.flatten(1))
        return SCALE_MULTIPLE * float(model.score(rows).flatten(1).norm(dim=1).median())

    kernel, name = build_kernel(settings, scale_from_training_rows)
    rule = ScoreMatchingLoss(kernel, reduction="none")
    if settings.log_weight:
        return LogScoreMixture(rule, settings.log_weight, "none"), f"{name} mixed with the log score"
    return rule, name


@torch.no_grad()
def evaluate(model: FittedModel, table: Table, loss: LossSettings, log_prob: bool) -> Evaluation:
    rule, rule_name = _rule(model, loss)
    columns = ["row", "energy", "score", *(["log_prob"] if log_prob else [])]
    values = torch.full((table.source_rows, len(columns)), math.nan, dtype=torch.float64)
    values[:, 0] = torch.arange(1, table.source_rows + 1)
    positions = torch.arange(table.source_rows) if table.rows is None else torch.tensor(table.rows)
    outside = 0
    for start in range(0, len(positions), _CHUNK_ROWS):
        x = torch.tensor(table.values[start : start + _CHUNK_ROWS], dtype=torch.float64)
        places, inside = positions[start : start + _CHUNK_ROWS], ~model.preprocessing.warp.outside(x)
        x = x.reshape(-1, *model.shape)
        values[places, 1] = model(x)
        if inside.any():
            values[places[inside], 2] = row_scores(rule, model, x[inside])
        if log_prob:
            values[places, 3] = model.log_prob(x)
        outside += int((~inside).sum())

    scored = values[values[:, 2].isfinite()]
    lines = list(table.notes)
    if outside:
        lines.append(
            f"{outside} rows lie outside a log or logit column's bounds: they have infinite energy and no score."
        )
    if overflowed := len(positions) - outside - len(scored):
        lines.append(f"{overflowed} rows are so far from the training data that their score is not finite.")
    if len(scored):
        lines.append(f"{len(scored)} of {table.source_rows} rows, in {OWN_UNITS} (mean ± standard error):")
        for index, name in enumerate(["energy", rule_name, "log-likelihood"][: len(columns) - 1], start=1):
            lines.append(f"  {name}: {plus_minus(mean_with_error(scored[:, index]))}")
        if log_prob and not model.normalized:
            constant = model.log_normalizer()
            lines.append(
                f"The normalising constant ({constant.method}) adds an error of ± {constant.standard_error:.2g}."
            )
    return Evaluation(columns, values.numpy(), "\n".join(lines))
