"""Compositions."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from scorematch.rules.domains.base import Domain, check_cap, rounding_allowance, stand_in_for_zero
from scorematch.rules.domains.charts import Chart, LogRatios
from scorematch.rules.domains.metric import Metric
from scorematch.rules.domains.views import ShareView, TriangleView, View
from scorematch.validators import check_choice

# A part this many times the smallest adds as little to the loss as any larger one.
_LARGEST_RATIO = 1e5


class Simplex(Domain):
    """Rows of non-negative parts that sum to 1. W = 4 w(x) (diag x - xxᵀ), the sphere's metric at √x times w.

    Densities are with respect to the first d - 1 parts, as the Dirichlet's is. Exact zeros are scored as
    limits, also by energies with log x in them. Sums that are 1 up to rounding are rescaled.

    Args:
        weight: w is the smallest part for "min", and the product of the parts for "product". "square" gives
            W = diag h - hhᵀ / Σh with h = x² instead. Each part then has a weight of its own, which suits rows with
            many zeros or tiny parts.
        cap: The value beyond which w, or for "square" each part's weight, stays level.

    Reference: J. L. Scealy and A. T. A. Wood (2023), "Score matching for compositional distributions".
    Their a_c is √cap.

    Example:
        >>> Simplex().weights(torch.tensor([[0.25, 0.75]])).tolist()
        [[0.25, 0.75]]
    """

    _arguments = ("weight", "cap")
    _stored_as = "scorematch.Simplex"
    default_model = "positive"
    _smallest_part = 1e-17
    """The smallest part that an energy gets. The curvature of log x is still finite there in float32."""

    def __init__(self, weight: str = "min", cap: float | None = None) -> None:
        check_choice("weight", weight, ("square", "min", "product"))
        self.weight = weight
        self.cap = check_cap(cap)

    def contains(self, x: Tensor) -> Tensor:
        if x.shape[1] < 2:
            raise ValueError("Simplex takes rows of at least 2 parts. For one proportion, use Box(0, 1).")
        return (x >= 0).all(1) & ((x.sum(1) - 1).abs() <= rounding_allowance(x))

    def weights(self, x: Tensor) -> Tensor:
        if self.weight == "square":
            return self._squares(x)[0]
        return 4 * self._boundary_weight(x)[0] * x

    def normal(self, x: Tensor) -> Tensor:
        return torch.ones_like(x)

    def bounding_box(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return rows.new_zeros(rows.shape[1]), rows.new_ones(rows.shape[1])

    def chart(self, rows: Tensor) -> Chart:
        return LogRatios()

    def flat_view(self, rows: Tensor, columns: Sequence[str]) -> View:
        if rows.shape[1] == 2:
            return ShareView(rows, columns)
        return TriangleView(rows, columns)

    def metric_divergence(self, x: Tensor) -> Tensor:
        # The closed form does not hold for a subclass with weights of its own.
        if type(self).weights is not Simplex.weights:
            return super().metric_divergence(x)
        if self.weight == "square":
            h, slopes = self._squares(x)
            shares = h / h.sum(1, keepdim=True)
            through_shares = (1 - shares) * slopes
            return through_shares - shares * through_shares.sum(1, keepdim=True)
        w, elasticities = self._boundary_weight(x)
        return 4 * w * (1 + elasticities - x * (x.shape[1] + elasticities.sum(1, keepdim=True)))

    def _squares(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The squares of the capped parts, and their slopes."""
        capped = x.clamp_max(self.cap or torch.inf)
        return capped.square(), 2 * x * (x == capped)

    def _boundary_weight(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """w, of shape (B, 1), and ∂log w/∂log x, of shape (B, d). Parts that tie for the smallest split it evenly."""
        if self.weight == "product":
            w = x.prod(1, keepdim=True)
            elasticities = torch.ones_like(x)
        else:
            w = x.amin(1, keepdim=True)
            smallest = (x == w).to(x.dtype)
            elasticities = smallest / smallest.sum(1, keepdim=True)
        if self.cap is None:
            return w, elasticities
        # Rounded data hit the cap exactly. Such a row counts as below it, whichever way its last digit fell.
        below = w <= self.cap * (1 + 64 * torch.finfo(x.dtype).eps)
        return torch.where(below, w, self.cap), elasticities * below

    def _normal_drift(self, x: Tensor, metric: Metric) -> None:
        """The normal is the same everywhere."""

    def _tidy(self, x: Tensor) -> Tensor:
        x = x / x.sum(1, keepdim=True)
        zero = stand_in_for_zero(x)
        if x.dtype == torch.float16:
            return x.clamp_min(zero)
        # A zero must stay far below the other parts of its row.
        has_tiny_part = ((x > 0) & (x < 1e3 * zero)).any(1, keepdim=True)
        x = torch.where((x == 0) & ~has_tiny_part, zero, x)
        # The loss depends on the ratios of the smallest parts, however small they are. So they are raised together.
        smallest = x.amin(1, keepdim=True)
        ratios = torch.where(x == smallest, 1, x / smallest).clamp_max(_LARGEST_RATIO)
        return torch.maximum(x, self._smallest_part * ratios.detach())

    def _fault(self, row: Tensor) -> str:
        if (row < 0).any():
            return f"x[{int(row.argmin())}] is negative, at {row.min():.6g}. Drop the row, or correct it."
        return f"its parts sum to {row.sum():.6g}, not 1. Include every part, and divide each row by its sum."


def for_float64_energy(domain: Domain | None) -> Domain | None:
    """The domain for an energy that computes in float64, to which a simplex can pass far smaller parts unchanged."""
    if not isinstance(domain, Simplex):
        return domain
    deeper = copy.copy(domain)
    deeper._smallest_part = 1e-75
    return deeper


def suited_to(default: Domain | None, x: Tensor) -> Domain | None:
    """A family's default domain, with the weight that suits the rows x if it is the plain simplex."""
    if default is not None and default.spec() == Simplex().spec() and _is_sparse(x):
        return Simplex("square")
    return default


def _is_sparse(x: Tensor) -> bool:
    """Whether a row (B, d) has two parts that are 0, or too small to change its sum."""
    return bool(((x < 1e-15).sum(1) > 1).any())


def zeros_warning(domain: Domain | None, x: Tensor) -> str | None:
    """What the zeros or the tiny parts among compositions (B, d) do to a fit, or None if there is nothing to say."""
    if not isinstance(domain, Simplex):
        return None
    zeros = x == 0
    counted = (
        f"{int(zeros.sum()):,} of the {x.numel():,} parts are exactly zero, which no density on the simplex gives."
    )
    if domain.weight != "square" and _is_sparse(x):
        remedy = 'Use Simplex(weight="square"), which is domain=simplex domain.weight=square in a command.'
        if (zeros.sum(1) > 1).any():
            return (
                f"{counted} The weight {domain.weight!r} depends on how small they truly are, so the fit is biased, "
                f"far beyond its standard errors if they are many. {remedy}"
            )
        return (
            f"Some rows have several parts below 1e-15. With the weight {domain.weight!r}, few such rows bear on the "
            f"fit, so it is imprecise and its standard errors may be too small. {remedy}"
        )
    if zeros.any():
        return (
            f"{counted} They were taken as parts too small to record. That is sound for large counts or fine rounding. "
            "Small counts add scatter, which lowers concentrations, and a part that can truly be absent needs another "
            "model. No standard error allows for either."
        )
    return None
