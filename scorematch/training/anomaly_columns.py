"""What ``scorematch-evaluate`` writes about anomalies."""

import math
from typing import NamedTuple

import numpy as np
import torch

from scorematch.batch import Batch
from scorematch.model.anomalies import IMPOSSIBLE
from scorematch.model.fitted import FittedModel, anomaly_scorer, cell_names, encoded_batch
from scorematch.tables.names import plural
from scorematch.tables.table import Table

# Columns are named for rows with a p-value up to this one. Without p-values, it is a share of the rows.
_STRANGE = 0.1
_REPORTED = 0.05


class AnomalyColumns(NamedTuple):
    """Each has an entry for every row of the source. A row that was not scored has NaN, and no columns."""

    scores: np.ndarray
    p_values: np.ndarray
    strange_columns: list[str]
    summary: list[str]


def anomaly_columns(model: FittedModel, table: Table, batch: Batch) -> AnomalyColumns:
    """The columns for what ``read_rows`` gave."""
    assert table.optional is not None
    assert batch.positions is not None
    cells = encoded_batch(model, torch.cat([batch.x, torch.from_numpy(table.optional)], 1), batch.given)
    scorer = anomaly_scorer(model)
    scores = scorer.scores(cells)
    summary = []
    if broken := int(model.relations.are_broken(cells.x).any(1).sum()):
        summary.append(f"A relation between columns, or a constant column, is broken in {plural(broken, 'row')}.")

    if model.held_out is None:
        p_values = torch.full_like(scores, math.nan)
        is_strange = scores >= np.quantile(scores, 1 - _STRANGE)
        summary.append("The model keeps no held-out rows, so anomaly_p_value is blank. A new fit would keep them.")
    else:
        p_values = scorer.p_values(scores)
        smallest = float(scorer.p_values(scores.new_full((1,), math.inf)))
        is_strange = p_values <= max(_STRANGE, smallest)
        level = max(_REPORTED, smallest)
        summary.append(
            f"Rows with an anomaly p-value of at most {level:.2g}: {int((p_values <= level).sum())}, where normal rows "
            f"would give about {level * len(scores):.0f}. The smallest possible p-value is {smallest:.2g}."
        )

    strange_columns = [""] * table.source_rows
    if len(model.shape) == 1 and model.degrees is None:
        names = cell_names(model)
        is_strange |= scores == IMPOSSIBLE
        for row, places in zip(batch.positions[is_strange], scorer.strange_cells(cells[is_strange]), strict=True):
            strange_columns[row] = "; ".join(names[place] for place in places)
    values = np.full((2, table.source_rows), math.nan)
    values[:, batch.positions] = torch.stack([scores, p_values]).numpy()
    return AnomalyColumns(values[0], values[1], strange_columns, summary)
