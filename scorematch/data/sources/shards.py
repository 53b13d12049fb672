"""Joining the rows that the processes of a DDP run hold apart, so that every process sees all of them.

What comes after this, from the split to the dividing of each batch, is as for data that every process has whole.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from scorematch.batch import Batch
from scorematch.data.sources.processes import Processes
from scorematch.data.sources.rows import digest_of, given_of, holds_values, weights_of, with_condition_codes
from scorematch.data.sources.table_rows import TableRows
from scorematch.data.splits import row_keys
from scorematch.memory import check_memory
from scorematch.tables.table import Table
from scorematch.validators import check_weights

# At the peak a process holds all the rows as they were sent, as they were unpacked, without repeats, and joined.
_COPIES = 4


def rows_digest(rows: Batch) -> str:
    """A hash of raw rows that does not depend on their order."""
    return digest_of(np.sort(_keys(rows)))


def _keys(rows: Batch) -> np.ndarray:
    values = with_condition_codes(rows)
    return row_keys(values if rows.weights is None else torch.column_stack([values, rows.weights]))


def without_repeats(shards: Sequence[Batch], keys: Sequence[np.ndarray] | None = None) -> list[Batch]:
    """The shards without the rows that an earlier one has, as when a ``DistributedSampler`` pads them to one length.

    Args:
        shards: Each process's rows.
        keys: A hash of each row of each shard, unless they are raw rows.
    """
    keys = keys or [_keys(shard) for shard in shards]
    # Where values tie by chance, or weights may count ties, equal rows are not the same row. Then only a whole shard
    # can be a repeat.
    has_ties = shards[0].weights is not None or any(len(np.unique(own)) < len(own) for own in keys)
    kept = []
    for rank, (shard, own) in enumerate(zip(shards, keys, strict=True)):
        if has_ties:
            is_repeat = any(np.array_equal(np.sort(own), np.sort(other)) for other in keys[:rank])
            repeats = np.full(len(own), is_repeat)
        else:
            repeats = np.isin(own, np.concatenate([own[:0], *keys[:rank]]))
        kept.append(shard[~repeats])
    return kept


def interleaved(shards: Sequence[Batch]) -> Batch:
    """The rows of all the shards, each spread evenly over the result."""
    places = np.concatenate([np.linspace(0, 1, len(shard), endpoint=False) for shard in shards])
    return Batch.cat(shards)[np.argsort(places, kind="stable")]


def require_one_layout(layouts: Sequence[str]) -> None:
    """Refuse shards that cannot be joined. Each process's layout is given in words."""
    for layout in layouts:
        if layout != layouts[0]:
            raise ValueError(
                f"The processes hold different data, which cannot be joined as shards: one has {layouts[0]}, and "
                f"another {layout}. Give all of them the same layout, or choose the columns with data.columns=[a,b]."
            )


def layout_of(rows: Batch, columns: Any) -> str:
    """What must be the same in every shard, in words. ``columns`` is their names, or the shape of a row."""
    words = f"the columns {columns}" if isinstance(columns, list) else f"rows of shape {columns}"
    for name, values in given_of(rows).items():
        words += f", the condition {name} as {'text' if values.dtype == object else 'numbers'}"
    if rows.weights is not None:
        words += ", with weights"
    return words


def joined_stream(processes: Processes, batches: Iterable[Batch], pace: float) -> Iterator[Batch]:
    """One pass over all the processes' streams, which lasts until the last of them ends.

    Args:
        processes: All of them must go through the result in step.
        batches: This process's stream.
        pace: Its length as a share of the longest. It is read that much more slowly, so that the shards stay mixed.
    """
    batches = iter(batches)
    has_ended = False
    for turn in itertools.count():
        own = None
        if not has_ended and math.ceil((turn + 1) * pace) > math.ceil(turn * pace):
            with processes.failing_together():
                own = next(batches, None)
            has_ended = own is None
        answers = processes.gather((own, has_ended))
        if all(has_ended for _, has_ended in answers):
            return
        if shards := [shard for shard, _ in answers if shard is not None]:
            yield interleaved(shards)


def columns_of_whole(processes: Processes, table: Table) -> list[str]:
    """The columns to model. One that is constant within a shard, and so was left out of it, may vary between them."""
    shards = processes.gather((table.columns, table.constants))
    columns = set(table.columns)
    for name, value in table.constants.items():
        if any(name in kept or constants.get(name, value) != value for kept, constants in shards):
            columns.add(name)
    if len(columns) == len(table.columns):
        return table.columns
    return [name for name in table.source_columns if name in columns]


def joined_table(processes: Processes, table: Table | None, given: Any, weights: Any) -> tuple[Table, Any, Any]:
    """All the processes' rows, with the ``given`` and ``weights`` that go with them. A process may have no table."""
    rows = None if table is None else TableRows.of(table, given, weights)
    digest = rows and digest_of(*(digest_of(chunk.x, given_of(chunk), chunk.weights) for chunk in rows.chunks()))
    if not processes.differ(digest):
        assert table is not None
        return table, given, weights

    cells = sum(processes.gather(0 if table is None else math.prod(table.values.shape)))
    remedy = "Pass each shard as a Dataset or a DataLoader, which are read as they are needed."
    check_memory(_COPIES * 8 * cells, "Joining the processes' tables", remedy)
    shards = [shard for shard in processes.gather(rows and _shard(rows, given, weights)) if shard]
    require_one_layout([layout_of(batch, part.columns) for batch, part, _, _ in shards])
    whole = Batch.cat(without_repeats([batch for batch, _, _, _ in shards]))

    _, first, given, weights = shards[0]
    notes = dict.fromkeys(note for _, part, _, _ in shards for note in part.notes)
    note = f"The processes hold different rows, which were joined in the order of their ranks: {len(whole):,} in all."
    table = replace(
        first,
        values=whole.x.numpy(),
        source_rows=len(whole),
        carried=whole.conditions["carried"],
        notes=[*notes, note],
    )
    return table, given or given_of(whole) or None, weights or weights_of(whole)


def _shard(rows: TableRows, given: Any, weights: Any) -> tuple[Batch, Table, Any, str | None]:
    """What a process sends: its rows, the rest of its table, and ``given`` and ``weights`` if they name columns."""
    table = rows.table
    batch = rows.read(np.arange(len(table.values)))
    batch = replace(batch, conditions={**batch.conditions, "carried": table.carried})
    if weights is not None and not isinstance(weights, str):
        # A table scales its weights by their largest, which differs from shard to shard.
        raw = torch.from_numpy(check_weights("weights", weights, table.source_rows))
        batch = replace(batch, weights=raw[batch.positions])
    rest = replace(table, values=None, rows=None, carried={}, ids={})
    return batch, rest, None if holds_values(given) else given, weights if isinstance(weights, str) else None
