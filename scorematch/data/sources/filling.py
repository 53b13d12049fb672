"""Tables with gaps as tables without, for ``data.incomplete=impute``."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from scorematch.data.batches import resample
from scorematch.data.conditions import Conditions
from scorematch.data.incomplete import MAX_COLUMNS, fill_gaps
from scorematch.data.preprocessing import bounds_warp, check_inside
from scorematch.data.seeds import Noise, Order, seeded
from scorematch.data.sources.base import SourceArguments
from scorematch.data.sources.rows import given_of, weights_of
from scorematch.data.sources.table_rows import TableRows
from scorematch.energies.conditional import jitter_widths
from scorematch.tables.table import Table

# Fewer values than this say nothing of how a column goes with the others.
_MIN_VALUES = 10


def with_gaps_filled(
    parts: dict[str, TableRows], train: np.ndarray, arguments: SourceArguments
) -> tuple[dict[str, TableRows], list[str]]:
    """The same parts with draws in their gaps, and a note. ``train`` indexes the first part, which alone is learnt."""
    tables = [part.table for part in parts.values()]
    x = torch.cat([torch.tensor(table.values[:], dtype=torch.float64) for table in tables])
    is_gap = x.isnan()
    if not is_gap.any():
        return parts, []
    _check_fillable(tables[0], x[train], arguments)
    options = arguments.options
    warp = bounds_warp(tables[0].columns, options.log or (), options.logit or {})
    check_inside(x, warp, tables[0].columns)

    order = Order.RESAMPLE.generator(arguments.seed)
    weights = weights_of(parts["data"].metadata[train])
    train = order.permutation(train) if weights is None else train[resample(weights, order)]
    with seeded(Noise.GAPS.seed(arguments.seed)):
        given = _continuous_conditions(parts, options.categorical, len(x))
        filled = fill_gaps(x, given, torch.from_numpy(train), warp)

    blocks = filled.split([len(table.values) for table in tables])
    parts = {
        name: replace(part, table=replace(part.table, values=block.numpy()))
        for (name, part), block in zip(parts.items(), blocks, strict=True)
    }
    note = (
        f"Filled {int(is_gap.sum()):,} missing cells in {int(is_gap.any(1).sum()):,} of {len(x):,} rows with draws "
        "from mixtures that EM fitted to the training rows. Held-out rows are filled too, and so are judged in part by "
        "those draws."
    )
    return parts, [note]


def _check_fillable(table: Table, train: Tensor, arguments: SourceArguments) -> None:
    if arguments.domain is not None:
        raise ValueError(
            "data.incomplete=impute does not work on a domain. Leave out the one or the other. Bounds can be declared "
            "as preprocessing.logit={name:[low,high]} or preprocessing.log=[name]."
        )
    if len(table.shape) > 1 or len(table.columns) > MAX_COLUMNS:
        raise ValueError(
            f"data.incomplete=impute is for tables of at most {MAX_COLUMNS} columns, and these rows have shape "
            f"{table.shape}. Train on the whole rows, and fill the others with model.impute."
        )
    for name, column in zip(table.columns, train.T, strict=True):
        values = column[~column.isnan()]
        if len(values) < min(_MIN_VALUES, len(column)):
            raise ValueError(
                f"Column {name!r} has only {len(values)} values among the training rows, too few to fill its gaps "
                f"from. Leave it out with data.exclude=[{name}]."
            )


def _continuous_conditions(parts: dict[str, TableRows], categorical: list[str] | None, count: int) -> Tensor:
    """Every row's conditions as columns that have a density, since they may say much about the missing cells."""
    given = [given_of(part.metadata) for part in parts.values()]
    if not given[0]:
        return torch.zeros(count, 0, dtype=torch.float64)
    joined = {name: np.concatenate([part[name] for part in given]) for name in given[0]}
    encoded = Conditions.fit(joined, categorical, True, False).encode(joined).double()
    return encoded + jitter_widths(encoded) * torch.randn_like(encoded)
