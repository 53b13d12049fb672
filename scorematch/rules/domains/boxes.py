"""Domains that bound each coordinate by itself."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from scorematch.rules.domains.base import Domain, check_cap, stand_in_for_zero
from scorematch.rules.domains.charts import Chart, Intervals
from scorematch.rules.spread import robust_scale
from scorematch.validators import check_positive

# A bound is far if the rows are typically so many of their spreads from it.
_FAR = 1000


class Box(Domain):
    """low ≤ x ≤ high. Coordinate j has the weight min(x_j - low_j, high_j - x_j, cap) ** power.

    Args:
        low: One number for all coordinates, or one each. It may be -inf.
        high: The upper bounds, in the same form. A coordinate with no finite bound has the weight 1.
        power: 2 allows densities that are infinite at the boundary. 1 is more efficient for truncated ones.
        cap: The distance beyond which the weight stays level.

    Reference: S. Yu, M. Drton and A. Shojaie (2022), "Generalized score matching for general domains".

    Example:
        >>> Box(0, [1, 4]).weights(torch.tensor([[0.5, 3.0]])).tolist()
        [[0.25, 1.0]]
    """

    _arguments: tuple[str, ...] = ("low", "high", "power", "cap")
    _stored_as = "scorematch.Box"
    _discounts: list[float] | None = None
    """A factor for each coordinate's distance. Any positive ones give a proper rule."""

    def __init__(self, low: Any, high: Any, power: float = 2.0, cap: float | None = None) -> None:
        lows = _bound("low", low)
        highs = _bound("high", high)
        if lows.ndim and highs.ndim and len(lows) != len(highs):
            raise ValueError(f"low has {len(lows)} entries and high has {len(highs)}: give one for each column.")
        if not (lows < highs).all():
            raise ValueError(f"low must be below high in every column, but low={low!r} and high={high!r}.")
        self.low = lows.tolist()
        self.high = highs.tolist()
        self.power = check_positive("power", power)
        self.cap = check_cap(cap)

    def limits(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Give the bounds as tensors.

        Args:
            x: Rows (..., d) of the width, dtype and device to use.

        Returns:
            ``low`` and ``high``, both of shape (d,).

        Raises:
            ValueError: If the box has bounds for another number of columns.

        Example:
            >>> Box(0, [1, 4]).limits(torch.zeros(5, 2))
            (tensor([0., 0.]), tensor([1., 4.]))
        """
        low = x.new_tensor(self.low)
        high = x.new_tensor(self.high)
        for bound in (low, high):
            if bound.ndim and len(bound) != x.shape[-1]:
                raise ValueError(f"The box has bounds for {len(bound)} columns, but the rows have {x.shape[-1]}.")
        return low.expand(x.shape[-1]), high.expand(x.shape[-1])

    def bounding_box(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return self.limits(rows)

    def chart(self, rows: Tensor) -> Chart:
        low, high = self.limits(rows)
        return Intervals(low, high)

    def contains(self, x: Tensor) -> Tensor:
        low, high = self.limits(x)
        return ((low <= x) & (x <= high)).all(1)

    def weights(self, x: Tensor) -> Tensor:
        return self._distances(x)[0] ** self.power

    def metric_divergence(self, x: Tensor) -> Tensor:
        # The closed form does not hold for a subclass with weights of its own.
        if type(self).weights is not Box.weights:
            return super().metric_divergence(x)
        distances, slopes = self._distances(x)
        return self.power * distances ** (self.power - 1) * slopes

    def _distances(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each coordinate's capped distance to its nearer bound, and the slope of that."""
        low, high = self.limits(x)
        above = x - low
        below = high - x
        is_free = low.isinf() & high.isinf()
        distances = torch.where(is_free, 1, torch.minimum(above, below))
        slopes = torch.where(is_free, 0, (below - above).detach().sign())
        if self.cap is not None:
            is_capped = (distances >= self.cap) & ~is_free
            distances = torch.where(is_capped, self.cap, distances)
            slopes = torch.where(is_capped, 0, slopes)
        if self._discounts is None:
            return distances, slopes
        discounts = x.new_tensor(self._discounts)
        return discounts * distances, discounts * slopes

    def _tidy(self, x: Tensor) -> Tensor:
        def step_inside(bound: Tensor) -> Tensor:
            gap = (bound.abs() * torch.finfo(x.dtype).eps).clamp_min(stand_in_for_zero(x))
            return torch.where(x == bound, gap, 0)

        low, high = self.limits(x)
        return x + step_inside(low) - step_inside(high)

    def _fault(self, row: Tensor) -> str:
        low, high = self.limits(row)
        j = int(((row < low) | (row > high)).nonzero()[0])
        side = f"above {high[j]:.8g}"
        if row[j] < low[j]:
            side = f"below {low[j]:.8g}"
        return f"x[{j}] is {row[j]:.8g}, which is {side}. Drop the row, or use a Box that holds it."


class Positive(Box):
    """x ≥ 0. Coordinate j has the weight min(x_j, cap) ** power. An exact 0 is scored as the limit.

    Args:
        power: 2 makes the rule independent of units, and allows densities that are infinite at 0.
            1, with a cap, is more efficient for truncated Gaussians.
        cap: The value beyond which the weight stays level.

    References: A. Hyvärinen (2007), "Some extensions of score matching"; S. Yu, M. Drton and A. Shojaie (2019),
    "Generalized score matching for non-negative data".

    Example:
        >>> Positive(power=1, cap=3).weights(torch.tensor([[0.5, 7.0]])).tolist()
        [[0.5, 3.0]]
    """

    _arguments = ("power", "cap")
    _stored_as = "scorematch.Positive"
    default_model = "positive"

    def __init__(self, power: float = 2.0, cap: float | None = None) -> None:
        super().__init__(0.0, math.inf, power, cap)

    @property
    def orthant_power(self) -> float:
        return self.power


def with_far_bounds_discounted(box: Domain, rows: Tensor) -> Domain:
    """The same box for training, with the distance to a bound that is far from the rows scaled down to their spread.

    The weight of a timestamp's distance from 0 would otherwise drown out the loss of every other column. Any
    domain that is no box stays as it is.
    """
    if not isinstance(box, Box):
        return box
    shares = robust_scale(rows) / box._distances(rows)[0].median(0).values
    is_far = shares < 1 / _FAR
    if not is_far.any():
        return box
    discounted = copy.copy(box)
    discounted._discounts = torch.where(is_far, shares, 1).tolist()
    return discounted


def is_box(domain: Domain | None) -> bool:
    """Whether the domain is a plain ``Box``. Its rows can diffuse once logits have taken them to R^d."""
    return type(domain) is Box


def _bound(name: str, value: Any) -> Tensor:
    """One number, or a vector of them, as a float64 tensor."""
    try:
        plain = value
        if hasattr(plain, "tolist"):
            plain = plain.tolist()
        if isinstance(plain, int | float):
            return torch.tensor(plain, dtype=torch.float64)
        return torch.tensor(list(plain), dtype=torch.float64).flatten()
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a number, or a list of one for each column, not {value!r}.") from error
