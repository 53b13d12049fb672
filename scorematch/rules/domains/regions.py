"""Domains of any shape, given by the distance to their boundary."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from scorematch.derivatives.autograd import ordinary
from scorematch.energies.row_blocks import row_blocks
from scorematch.inputs import as_table
from scorematch.rules.domains.base import Domain, check_cap
from scorematch.rules.domains.views import OutlineView, View
from scorematch.validators import check_positive

# Rows times edges in one pass over a polygon, which keeps its tensors to a few megabytes.
_PAIRS_PER_PASS = 2**18


class Region(Domain):
    """The rows where ``distance`` is not negative. A row has the weight min(distance, cap) ** power.

    Args:
        distance: Maps (B, d) to (B,), by torch operations: positive inside, 0 on the boundary and negative
            outside. It need only be continuous. With (B, d) values, each coordinate has a weight of its own.
        power: 1 suits truncated densities. 2 also allows those that are infinite at the boundary.
        cap: The distance beyond which the weight stays level.

    Reference: S. Liu, T. Kanamori and D. J. Williams (2022), "Estimating density models with truncation
    boundaries using score matching".

    Example:
        >>> disc = Region(lambda x: 1 - x.norm(dim=1))
        >>> disc.contains(torch.tensor([[0.5, 0.5], [1.0, 1.0]])).tolist()
        [True, False]
    """

    def __init__(self, distance: Callable[[Tensor], Tensor], power: float = 1.0, cap: float | None = None) -> None:
        if not callable(distance):
            raise TypeError(f"distance must be a function of a (B, d) tensor, not {type(distance).__name__}.")
        self.distance = distance
        self.power = check_positive("power", power)
        self.cap = check_cap(cap)

    def _distances(self, x: Tensor) -> Tensor:
        found = self.distance(x)
        rows = x.shape[0]
        if not isinstance(found, Tensor) or found.shape not in ((rows,), (rows, 1), x.shape):
            shown = type(found).__name__
            if isinstance(found, Tensor):
                shown = f"shape {tuple(found.shape)}"
            raise ValueError(f"distance must return a tensor with one value a row, of shape ({rows},), not {shown}.")
        needs_gradient = x.requires_grad and torch.is_grad_enabled()
        if found.is_floating_point() and (found.requires_grad or not needs_gradient):
            return found.reshape(rows, -1).to(x.dtype)
        raise ValueError(
            "distance is cut off from x, and the rule needs its gradient. Write it in torch operations, "
            "with no NumPy, detach() or comparison, or use Polygon."
        )

    def contains(self, x: Tensor) -> Tensor:
        # A row on the boundary is computed to be a rounding error to either side of it.
        rounding = 4 * torch.finfo(x.dtype).eps * x.abs().amax(1, keepdim=True)
        return (self._distances(x) >= -rounding).all(1)

    def weights(self, x: Tensor) -> Tensor:
        distances = self._distances(x)
        # This raises a distance that rounding made negative to 0, and keeps its gradient.
        distances = distances - distances.detach().clamp_max(0)
        if self.cap is not None:
            distances = torch.where(distances < self.cap, distances, self.cap)
        return distances**self.power

    def spec(self) -> dict[str, Any] | None:
        if type(self) is not Region:
            return super().spec()
        # A function that can be imported is named. Loading it then needs the user's trust.
        module = getattr(self.distance, "__module__", "")
        name = getattr(self.distance, "__qualname__", "")
        if module == "__main__" or getattr(sys.modules.get(module), name, None) is not self.distance:
            return None
        distance = {"_target_": "pkgutil.resolve_name", "name": f"{module}.{name}"}
        return {"_target_": "scorematch.Region", "distance": distance, "power": self.power, "cap": self.cap}

    def __repr__(self) -> str:
        return f"Region({getattr(self.distance, '__name__', self.distance)}, power={self.power}, cap={self.cap})"


class Polygon(Region):
    """The ``Region`` inside a polygon in the plane, with the Euclidean distance to its nearest edge.

    Args:
        vertices: The corners in order, either way round, as an array or a file of two columns. It need not be convex.
        power: The weight is the distance to this power. 1 suits truncated densities, and 2 also allows those
            that are infinite at the boundary.
        cap: The distance beyond which the weight stays level.

    Example:
        >>> Polygon([[0, 0], [4, 0], [0, 4]]).distance(torch.tensor([[1.0, 0.5], [-2.0, 1.0]])).tolist()
        [0.5, -2.0]
    """

    _arguments = ("vertices", "power", "cap")
    _stored_as = "scorematch.Polygon"

    def __init__(self, vertices: Any, power: float = 1.0, cap: float | None = None) -> None:
        self._corners = _corners(vertices)
        self.vertices = self._corners.tolist()
        super().__init__(self._signed_distance, power, cap)

    def flat_view(self, rows: Tensor, columns: Sequence[str]) -> View:
        return OutlineView(rows.new_tensor(self.vertices), columns)

    def _signed_distance(self, x: Tensor) -> Tensor:
        if x.shape[1] != 2:
            raise ValueError(f"A polygon lies in the plane, so rows need 2 columns, not {x.shape[1]}.")
        starts = ordinary(self._corners).to(x)
        edges = starts.roll(-1, 0) - starts
        with torch.no_grad():
            blocks = row_blocks(x, max(1, _PAIRS_PER_PASS // len(starts)))
            found = [_nearest_edge(block, starts, edges) for block in blocks]
            nearest, sign = (torch.cat(part) for part in zip(*found, strict=True))
        offset = x - starts[nearest]
        edge = edges[nearest]
        # A row is beside its nearest edge if this share is between 0 and 1. Otherwise a corner is nearest.
        share = (offset * edge).sum(1) / edge.square().sum(1)
        from_corner = torch.where((share > 0.5)[:, None], offset - edge, offset)
        to_corner = from_corner.norm(dim=1) * sign
        # Beside an edge the distance is linear, which keeps its gradient right on the edge itself.
        to_line = _cross(edge, offset) / edge.norm(dim=1)
        orientation = _cross(starts, edges).sum().sign()
        to_edge = to_line * torch.where(to_line == 0, orientation, to_line.sign() * sign)
        return torch.where((share >= 0) & (share <= 1), to_edge, to_corner)

    def __repr__(self) -> str:
        return f"Polygon({len(self.vertices)} vertices, power={self.power}, cap={self.cap})"


def _cross(a: Tensor, b: Tensor) -> Tensor:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _nearest_edge(x: Tensor, starts: Tensor, edges: Tensor) -> tuple[Tensor, Tensor]:
    """The index of each row's nearest edge, and the row's sign: 1 inside and -1 outside."""
    offsets = x[:, None] - starts
    shares = ((offsets * edges).sum(-1) / edges.square().sum(-1)).clamp(0, 1)
    nearest = (offsets - shares[..., None] * edges).square().sum(-1).argmin(1)
    # A row is inside if a ray from it to the right crosses an odd number of edges.
    starts_above = offsets[..., 1] < 0
    spans_the_ray = starts_above != starts_above.roll(-1, 1)
    is_to_the_right = (_cross(edges, offsets) > 0) == (edges[:, 1] > 0)
    is_inside = (spans_the_ray & is_to_the_right).sum(1) % 2 == 1
    return nearest, torch.where(is_inside, 1, -1).to(x.dtype)


def _corners(vertices: Any) -> Tensor:
    """The vertices as a tensor, without repeats such as a last one that closes the ring."""
    corners = as_table(vertices, "vertices").detach().cpu().double()
    if corners.shape[1] != 2:
        raise ValueError(f"vertices must be pairs, such as [[0, 0], [1, 0], [0, 1]], not shape {tuple(corners.shape)}.")
    corners = corners[(corners != corners.roll(-1, 0)).any(1)]
    if len(corners) < 3 or _cross(corners - corners[0], corners.roll(-1, 0) - corners[0]).sum() == 0:
        raise ValueError("The vertices enclose no area: give at least three, in their order around the boundary.")
    return corners
