"""Latitudes and longitudes in degrees, as points on the sphere and back again."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from scorematch.estimation.conversions import is_latitude, is_longitude, is_longitude_first
from scorematch.rules.domains import Domain
from scorematch.rules.domains.views import latitudes_and_longitudes, unit_vectors
from scorematch.tables.names import listing
from scorematch.tables.table import Table


@dataclass(frozen=True)
class LatitudeLongitude:
    """Two columns of degrees. Stored models pin these fields.

    Attributes:
        columns: Their names, in the table's order.
        first_longitude: Where the data's longitudes start: -180, or 0 if they run up to 360.
    """

    columns: list[str]
    first_longitude: float = -180.0

    @classmethod
    def of(cls, table: Table, domain: Domain | None, is_asked: bool) -> "LatitudeLongitude | None":
        """The conversion for this table, if it is asked for or a table on the sphere has columns with such names."""
        columns = table.columns
        is_named = any(map(is_latitude, columns)) and any(map(is_longitude, columns))
        is_on_sphere = domain is not None and domain.has_unit_vectors
        if not is_asked and not (is_named and is_on_sphere):
            return None
        if not is_on_sphere:
            raise ValueError("Latitudes and longitudes are points on the sphere. Add domain=sphere.")
        if len(columns) != 2:
            raise ValueError(
                f"A place is a latitude and a longitude, but the columns are {listing(columns)}. "
                "Select those two, as in data.columns=[lat,long]."
            )
        _, longitudes = cls(columns)._latitude_first(torch.tensor(table.values[:])).unbind(1)
        if longitudes.max() > 180:
            return cls(columns, first_longitude=0.0)
        return cls(columns)

    @property
    def note(self) -> str:
        """What the log says of the conversion."""
        latitude, longitude = self.columns
        if is_longitude_first(self.columns):
            latitude, longitude = longitude, latitude
        return f"Took {latitude} as the latitude and {longitude} as the longitude, in degrees."

    def to_sphere(self, degrees: Tensor) -> Tensor:
        """Unit vectors (n, 3) from rows (n, 2) in the table's order."""
        degrees = self._latitude_first(degrees)
        is_beyond = (degrees.abs() > degrees.new_tensor([90, 360])).any(1)
        if is_beyond.any():
            latitude, longitude = degrees[is_beyond][0].tolist()
            raise ValueError(
                f"There is no place at the latitude {latitude:g} and the longitude {longitude:g}. {self.note} "
                "If they are the other way round, name the columns latitude and longitude."
            )
        return unit_vectors(degrees)

    def from_sphere(self, x: Tensor) -> Tensor:
        """Rows (n, 2) in the table's order, from unit vectors (n, 3)."""
        return self._latitude_first(latitudes_and_longitudes(x, self.first_longitude))

    def converted(self, table: Table) -> Table:
        """The table with unit vectors in place of its two columns."""
        values = self.to_sphere(torch.tensor(table.values[:], dtype=torch.float64))
        return replace(table, values=values.numpy(), columns=["x", "y", "z"], shape=(3,))

    def _latitude_first(self, degrees: Tensor) -> Tensor:
        """A swap is its own inverse, so this also gives the table's order back."""
        if is_longitude_first(self.columns):
            return degrees.flip(1)
        return degrees
