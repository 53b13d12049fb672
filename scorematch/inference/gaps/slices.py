"""The rows that agree with the known cells. They form a flat slice through the space of all rows."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

# The constraints have length 1, so a direction is either free or held far more firmly than this.
_FREE_EIGENVALUE = 1e-10
# Rows are sliced in blocks whose matrices have about this many entries.
_BLOCK_VALUES = 2**21


@dataclass(frozen=True)
class Slices:
    """R slices {origin + basis t} through R^d, each with the coordinates t in R^m.

    Attributes:
        origins: Of shape (R, d).
        bases: Orthonormal columns, of shape (R, d, m).
    """

    origins: Tensor
    bases: Tensor

    def __len__(self) -> int:
        return len(self.origins)

    def __getitem__(self, rows: Tensor | slice) -> "Slices":
        return Slices(self.origins[rows], self.bases[rows])

    @property
    def dim(self) -> int:
        """The number of free directions, m."""
        return self.bases.shape[2]

    def points(self, t: Tensor) -> Tensor:
        """The rows (R, P, d) at the coordinates (R, P, m)."""
        return self.origins[:, None] + t @ self.bases.mT

    def with_fixed(self, columns: Tensor) -> "Slices":
        """The same slices in a larger space, whose last columns are held at these values (R, k)."""
        bases = torch.nn.functional.pad(self.bases, (0, 0, 0, columns.shape[1]))
        return Slices(torch.cat([self.origins, columns], 1), bases)


def slices_through(x: Tensor, centre: Tensor, slopes: Tensor, totals: Tensor) -> Iterator[tuple[Tensor, Slices]]:
    """Slice each row, and group the rows by their number of free directions.

    Args:
        x: Rows (n, d), with NaN in the missing cells.
        centre: A typical row (d,). The origins lie near it, which keeps rounding errors small.
        slopes: With ``totals``, k further constraints slopes · x = totals. Of shape (k, d).
        totals: Of shape (n, k), with NaN where a row has no such constraint.

    Yields:
        The positions of some rows in x, and their slices.
    """
    dim = x.shape[1]
    block_size = max(1, _BLOCK_VALUES // dim**2)
    for rows in torch.arange(len(x), device=x.device).split(block_size):
        is_known = ~x[rows].isnan()
        origins = torch.where(is_known, x[rows], centre)
        # Only the missing cells may move to meet a constraint.
        constraints = slopes * ~is_known[:, None] * ~totals[rows, :, None].isnan()
        shortfalls = (totals[rows] - origins @ slopes.T).nan_to_num()
        lengths = constraints.norm(dim=2).clamp(min=torch.finfo(x.dtype).tiny)
        constraints = constraints / lengths[..., None]
        shortfalls = torch.where(constraints.any(2), shortfalls / lengths, 0)

        firmness, directions = torch.linalg.eigh(constraints.mT @ constraints + is_known.to(x).diag_embed())
        directions = directions * ~is_known[..., None]
        is_free = firmness < _FREE_EIGENVALUE
        # The least move that meets the constraints, or that comes closest if they contradict each other.
        pulls = shortfalls[:, None] @ constraints @ directions
        moves = torch.where(is_free[:, None], 0, pulls / firmness[:, None]) @ directions.mT
        origins = origins + moves[:, 0]

        counts = is_free.sum(1)
        for count in counts.unique().tolist():
            chosen = counts == count
            yield rows[chosen], Slices(origins[chosen], directions[chosen, :, :count])
