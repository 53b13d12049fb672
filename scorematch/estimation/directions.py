"""Mean directions in the form in which the rows were given: as angles, or as a latitude and a longitude."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from scorematch.estimation.conversions import Conversion, is_longitude_first
from scorematch.estimation.sampling import Sampling, Scatter
from scorematch.inputs import KeptRows
from scorematch.rules.domains import Domain


class Directions(NamedTuple):
    """The form in which directions were given.

    Attributes:
        columns: The names of the columns of angles, or None for a latitude and a longitude.
        turn: A whole turn in their unit.
        starts: Where the turn starts in which each angle, or the longitude, is reported.
    """

    columns: list[str] | None
    turn: float
    starts: Tensor

    @classmethod
    def of(cls, given: KeptRows, convert: Conversion | None, domain: Domain | None) -> "Directions | None":
        """The form of the rows before any conversion, or None if they are not angles."""
        if domain is None:
            return None
        x = given.values.detach().double().flatten(1)
        turn = math.tau if convert is None else 360.0
        starts = torch.where(x.amax(0) > turn / 2 * (1 + 1e-6), 0.0, -0.5).double() * turn
        if convert == "latitude_longitude" and domain.has_unit_vectors:
            return cls(None, turn, starts[0 if is_longitude_first(given.columns) else 1])
        is_on_circle = x.shape[1] == 1 and (domain.has_unit_vectors or domain.is_periodic)
        if (convert == "degrees" and domain.is_periodic) or (convert in (None, "degrees") and is_on_circle):
            return cls(given.columns, turn, starts)
        return None

    def angles(self, vectors: Tensor, prefix: str = "") -> dict[str, Tensor]:
        """The directions of one vector (3,), or of a cosine and a sine for each of d columns, (2d,), by name."""
        per_radian = self.turn / math.tau
        starts = self.starts.to(vectors.device)
        if self.columns is not None:
            cos, sin = vectors.view(2, -1)
            return {f"{prefix}mean_direction": starts + (per_radian * sin.atan2(cos) - starts) % self.turn}
        x, y, z = vectors
        return {
            f"{prefix}mean_latitude": per_radian * z.atan2(x.hypot(y)),
            f"{prefix}mean_longitude": starts + (per_radian * y.atan2(x) - starts) % self.turn,
        }

    def of_sample(self, x: Tensor, domain: Domain, sampling: Sampling) -> tuple[dict[str, Tensor], Tensor]:
        """The direction of the mean of converted rows, for a model that has none of its own, and its errors."""
        vectors = torch.cat([x.cos(), x.sin()], 1) if domain.is_periodic else x
        mean = sampling.weights.to(vectors) @ vectors
        scatter = Scatter(sampling, mean)
        scatter.add(torch.arange(len(vectors)), vectors - mean)
        jacobian = torch.autograd.functional.jacobian(lambda mean: torch.hstack([*self.angles(mean).values()]), mean)
        errors = (scatter.root() @ jacobian.T).norm(dim=0) * sampling.correction(1) ** 0.5
        return self.angles(mean, "sample_"), errors
