"""Matching what a user passes to a fitted model with the columns and conditions that it was fitted to."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from scorematch.data.condition_columns import is_one_row
from scorematch.data.conditions import Conditions
from scorematch.data.degrees import LatitudeLongitude
from scorematch.inputs import as_tensor, is_table
from scorematch.rules.domains import Sphere
from scorematch.tables.labels import align_rows

if TYPE_CHECKING:
    from scorematch.tables.gaps import OpenTable


@dataclass(frozen=True)
class Cells:
    """Rows that may have gaps, and the way back to the form that they came in.

    Attributes:
        values: Float64, of shape (n, d + k): the energy's columns, and then those that follow from them.
        given: The conditions of the rows that have them.
        has_conditions: Which rows those are.
        places: The position of each of the d + k columns in the source, or None if the source lacks it.
        source: What the user passed.
        table: The source as it was read, if it is a table or a file.
    """

    values: Tensor
    given: Any
    has_conditions: Tensor
    places: list[int | None]
    source: Any
    table: "OpenTable | None"

    def like_source(self, filled: Tensor, has_draws: bool) -> Any:
        """The source with its gaps taken from ``filled``, of shape (draws or 1, n, d + k)."""
        if self.table is not None:
            import pandas as pd

            frames = [self.table.as_frame(values.cpu().numpy(), self.source) for values in filled]
            if not has_draws:
                return frames[0]
            return pd.concat(frames, keys=range(len(frames)), names=["draw"])

        source = as_tensor(self.source).detach()
        result = source.reshape(len(source), math.prod(source.shape[1:])).repeat(len(filled), 1, 1)
        present = [position for position, place in enumerate(self.places) if place is not None]
        result[..., [place for place in self.places if place is not None]] = filled[..., present].to(result)
        result = result.view(len(filled), *source.shape)
        if not has_draws:
            result = result[0]
        if isinstance(self.source, Tensor):
            return result
        if isinstance(self.source, np.ndarray) and self.source.dtype.kind == "f":
            return result.numpy().astype(self.source.dtype)
        return result.numpy()


@dataclass(frozen=True)
class InputReader:
    """Reads tables, arrays and tensors as a model's rows.

    Attributes:
        all_columns: The names of the model's columns in order, with any that follow from the others.
        source_columns: The names of all columns of the training data, with those that were left out.
        dependent: The names of the columns that follow from the others or are constant.
        named: Whether the training data named its columns.
        conditions: The names and categories of the conditions, or None.
        shape: The shape of one row.
        device: Where to put rows that do not come as a tensor.
        degrees: The conversion of a latitude and a longitude to the model's unit vectors, or None.
    """

    all_columns: list[str]
    source_columns: list[str]
    dependent: list[str]
    named: bool
    conditions: Conditions | None
    shape: tuple[int, ...]
    device: torch.device
    degrees: LatitudeLongitude | None

    @cached_property
    def columns(self) -> list[str]:
        """The names of the columns that the energy takes."""
        return [name for name in self.all_columns if name not in self.dependent]

    @property
    def cell_names(self) -> list[str]:
        """The order of a row's cells."""
        return [*self.columns, *self.dependent]

    def rows(self, x: Any) -> Tensor:
        """The model's columns of x, in shape (n, *shape)."""
        if is_table(x):
            x, _ = self._read_table(x, [])
        if not isinstance(x, Tensor):
            x = as_tensor(x).to(self.device)
        x = as_tensor(x)
        if layout := self._wider_layout(x):
            x = x[:, [layout.index(name) for name in self.columns]]
        if self.degrees and x.ndim == 2 and x.shape[1] == 2:
            return self.degrees.to_sphere(x)
        if x.ndim == 1 and self.shape == (1,):
            x = x[:, None]
        flat_shape = (math.prod(self.shape),)
        if x.ndim < 2 or tuple(x.shape[1:]) not in (self.shape, flat_shape):
            expected = ", ".join(map(str, self.shape))
            raise ValueError(f"The model takes rows of shape (n, {expected}), not {tuple(x.shape)}.")
        return x.reshape(len(x), *self.shape)

    def split(self, x: Any, given: Any) -> tuple[Any, Any]:
        """x as numbers, and the conditions. If ``given`` is None, they are looked for among the columns of x."""
        given = self.aligned(x, given)
        wanted = []
        if self.conditions and given is None:
            wanted = self.conditions.names
        if is_table(x):
            x, carried = self._read_table(x, wanted)
            return x, carried or given
        if wanted and set(wanted) <= set(self.source_columns) - set(self.all_columns):
            x = as_tensor(x)
            if self._is_as_wide_as_source(x):
                given = {name: x[:, self.source_columns.index(name)] for name in wanted}
        return x, given

    def aligned(self, x: Any, given: Any) -> Any:
        """The conditions in the order of the rows of x, where both have a pandas index."""
        if self.conditions is None or is_one_row(given, self.conditions.names):
            return given
        return align_rows(x, given, "given")

    def cells(self, x: Any, given: Any, **options: Any) -> Cells:
        """Every row of x, whatever it lacks, with the columns that follow from the energy's. Options are a file's."""
        if is_table(x):
            return self._cells_of_table(x, self.aligned(x, given), options)
        _, given = self.split(x, given)
        values = as_tensor(x).detach().to(self.device)
        layout = self._wider_layout(values)
        rows = self.rows(values).flatten(1).double()
        places: list[int | None] = [*range(rows.shape[1]), *[None] * len(self.dependent)]
        if layout:
            places = [layout.index(name) if name in layout else None for name in self.cell_names]
        cells = pad(rows, (0, len(self.dependent)), value=math.nan)
        for position, place in enumerate(places[len(places) - len(self.dependent) :], rows.shape[1]):
            if place is not None:
                cells[:, position] = values[:, place]
        return Cells(cells, given, torch.ones_like(cells[:, 0], dtype=torch.bool), places, x, None)

    def _cells_of_table(self, source: Any, given: Any, options: dict[str, Any]) -> Cells:
        from scorematch.tables.gaps import open_table

        carry: list[str] = []
        text: list[str] = []
        if self.conditions and given is None:
            carry = self.conditions.names
            text = self.conditions.categorical
        layout = (self.columns, self.dependent, self.named, self.source_columns)
        table = open_table(source, *layout, carry, text, **options)
        cells = torch.from_numpy(table.values).to(self.device)
        if self.degrees:
            cells = torch.cat([self.degrees.to_sphere(cells[:, :2]), cells[:, 2:]], 1)
        has_conditions = torch.from_numpy(table.has_conditions).to(self.device)
        return Cells(cells, table.conditions or given, has_conditions, table.places, source, table)

    def _read_table(self, source: Any, condition_names: list[str]) -> tuple[Any, dict[str, Any]]:
        """The model's columns as an array, and the named conditions."""
        from scorematch.tables.table import read_matching

        text = []
        if self.conditions and condition_names:
            text = self.conditions.categorical
        try:
            table = read_matching(
                source, self.columns, self.named, source_columns=self.source_columns, carry=condition_names, text=text
            )
        except ValueError as error:
            if not condition_names:
                raise
            raise ValueError(f"{error} If the conditions are not among the columns, pass them as given=...") from None
        if table.rows is not None:
            raise ValueError(
                f"{table.source_rows - len(table.rows)} rows have missing values, so the results would not line "
                "up with the input. Drop those rows, fill them with model.impute, or use scorematch-evaluate, which "
                "leaves them blank."
            )
        return table.values[:], table.carried

    def _wider_layout(self, x: Tensor) -> list[str] | None:
        """The names of the columns of x, if it has more than the energy takes."""
        if self._is_as_wide_as_source(x):
            return self.source_columns
        if x.ndim == 2 and x.shape[1] == len(self.all_columns) != len(self.columns):
            return self.all_columns
        return None

    def _is_as_wide_as_source(self, x: Tensor) -> bool:
        """Whether x has all columns of the training data, of which the model uses only some."""
        if self.degrees and x.ndim == 2 and x.shape[1] == 3 and Sphere().contains(x).all():
            return False
        return x.ndim == 2 and x.shape[1] == len(self.source_columns) != len(self.columns)
