"""Reading a fitted model's inputs under ``torch.export``, where tensors have no values and no fixed number of rows.

An exported program cannot look at a row and refuse it. So a row that the model would refuse becomes NaN.
"""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from scorematch.data.conditions import Condition, Conditions
from scorematch.data.degrees import LatitudeLongitude
from scorematch.estimation.conversions import is_longitude_first
from scorematch.model.input_reader import InputReader
from scorematch.rules.domains import Domain
from scorematch.rules.domains.base import prepare_or_nan
from scorematch.rules.domains.views import unit_vectors


def refuse_export(what: str) -> None:
    """Say plainly that a method cannot be traced, before torch fails somewhere inside it."""
    if torch.compiler.is_exporting():
        raise NotImplementedError(
            f"{what} cannot be exported, as the steps depend on the values. Export the model itself, which gives the "
            "energy E(x). The log density is -E(x) less model.log_normalizer().value, which you can compute beforehand."
        )


def traced_inputs(reader: InputReader, domain: Domain | None, x: Any, given: Any) -> tuple[Tensor, Tensor | None]:
    """The rows (n, *shape) and their encoded conditions, from tensor operations alone."""
    if not isinstance(x, Tensor):
        raise TypeError(f"An exported model takes its rows as a tensor, not as a {type(x).__name__}.")
    if not x.is_floating_point():
        x = x.double()
    if x.ndim == 1:
        x = x[:, None]
    cells = _named_cells(reader, x)
    if cells:
        x = torch.stack([cells[name] for name in reader.columns], 1)
    if reader.degrees and x.shape[1] == 2:
        x = _on_sphere(reader.degrees, x)
    if tuple(x.shape[1:]) not in (reader.shape, (math.prod(reader.shape),)):
        expected = ", ".join(map(str, reader.shape))
        raise ValueError(f"The model takes rows of shape (n, {expected}), not (n, {', '.join(map(str, x.shape[1:]))}).")
    rows = x.flatten(1)
    if domain is not None:
        rows = prepare_or_nan(domain, rows)

    encoded = None
    if reader.conditions is not None:
        encoded = _encoded(reader.conditions, cells if given is None else given).to(rows.device)
        encoded = encoded.expand(rows.shape[0], *encoded.shape[1:])
    return rows.unflatten(1, reader.shape), encoded


def _named_cells(reader: InputReader, x: Tensor) -> dict[str, Tensor]:
    """The columns of x by name, if it has more than the energy takes."""
    if x.ndim != 2 or x.shape[1] in (len(reader.columns), math.prod(reader.shape)):
        return {}
    for layout in (reader.source_columns, reader.all_columns):
        if x.shape[1] == len(layout):
            return dict(zip(layout, x.unbind(1), strict=True))
    return {}


def _on_sphere(degrees: LatitudeLongitude, x: Tensor) -> Tensor:
    if is_longitude_first(degrees.columns):
        x = x.flip(1)
    is_beyond = (x.abs() > x.new_tensor([90, 360])).any(1, keepdim=True)
    return unit_vectors(x).masked_fill(is_beyond, math.nan)


def _encoded(conditions: Conditions, given: Any) -> Tensor:
    """What ``conditions.encode`` gives. Values that are no tensors become constants of the exported program."""
    names = conditions.names
    if isinstance(given, Tensor):
        if given.ndim > 1 and given.shape[1] != len(names):
            raise ValueError(
                f"The model has the conditions {', '.join(names)}, but given has {given.shape[1]} columns."
            )
        given = dict(zip(names, given.reshape(-1, len(names)).unbind(1), strict=True))
    if not isinstance(given, Mapping):
        return conditions.encode(given)
    if absent := [name for name in names if name not in given]:
        raise ValueError(f"The model is conditional on {', '.join(absent)}. Pass given=...")
    if conditions.as_labels:
        return torch.as_tensor(given[names[0]]).reshape(-1).long()
    blocks = [_encoded_column(column, given[column.name]) for column in conditions.columns]
    # A condition that is the same for all rows may stand beside one that is not.
    count = torch.broadcast_shapes(*(block.shape[:1] for block in blocks))
    return torch.cat([block.expand(*count, -1) for block in blocks], 1)


def _encoded_column(column: Condition, values: Any) -> Tensor:
    if not isinstance(values, Tensor):
        return Conditions([column]).encode({column.name: values})
    values = values.reshape(-1, 1).double()
    if column.levels is None:
        return (values - column.centre) / column.scale
    try:
        levels = [float(level) for level in column.levels]
    except ValueError:
        raise ValueError(
            f"The categories of {column.name!r} are text, which no tensor holds. Export one program for each, with "
            f"given={{{column.name!r}: {column.levels[0]!r}}}, or fit the model to integer codes."
        ) from None
    is_level = values == values.new_tensor(levels)
    return is_level.double().masked_fill(~is_level.any(1, keepdim=True), math.nan)
