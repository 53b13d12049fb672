"""The invertible map from the data's own units to the coordinates that an energy is trained in."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from scorematch.energies.warped import Warp
from scorematch.warning import warn

METHODS = ("standard", "robust", "none")

# A normal density's standard deviation, in median absolute deviations.
_MAD_TO_SD = 1.4826
# Robust whitening fits this share of the rows, and chooses them anew this many times.
_CORE_SHARE = 0.75
_CORE_STEPS = 10
# Training finds a dependence on the conditions, unless that moves the rows by so many of their residual deviations.
_TIGHT = 10.0
# Beyond so many, the residuals are rounding errors.
_EXACT = 1e12
# Robust regression weighs the rows anew, until no column's residuals shrink to this share of what they were.
_SHRINKAGE = 0.98
_MAX_REWEIGHINGS = 100


class Preprocessing(nn.Module):
    """z = matrix · (warp(x) - shift) on flat float64 rows. A diagonal matrix is kept as a vector.

    With ``slopes`` (k, d), the trend ``given @ slopes`` of the rows' encoded conditions is subtracted as well.
    """

    shift: Tensor
    matrix: Tensor
    slopes: Tensor | None

    def __init__(
        self, low: Tensor, high: Tensor, shift: Tensor, matrix: Tensor, method: str, slopes: Tensor | None = None
    ) -> None:
        super().__init__()
        self.warp = Warp(low, high)
        self.register_buffer("shift", shift)
        self.register_buffer("matrix", matrix)
        self.register_buffer("slopes", slopes)
        self.method = method

    @classmethod
    def fit(cls, x: Tensor, warp: Warp, method: str, whiten: bool = False, shared: bool = False) -> "Preprocessing":
        """Estimate the affine part from training rows. With ``shared``, as for pixels, all columns get one."""
        shift, matrix = _affine_part(warp(x), method, whiten, shared)
        if not matrix.isfinite().all():
            raise ValueError(
                "The training rows do not vary in every direction, so they have no density. "
                "Leave out constant and duplicated columns with data.exclude=[name]."
            )
        return cls(warp.low, warp.high, shift, matrix, method)

    def detrended(self, x: Tensor, given: Tensor) -> "Preprocessing":
        """The map that whitens the residuals of a regression on the conditions, if that is tight. Otherwise this one.

        Standardised rows that follow their conditions closely lie in a thin sheet, which training would not find.
        """
        if len(x) < 2 * (x.shape[1] + given.shape[1]):
            # So few rows may fit by chance.
            return self
        u = self.warp(x)
        slopes = _regression(u - u.mean(0), given, robust=self.method == "robust")
        trend = given @ slopes
        shift, matrix = _affine_part(u - trend, self.method, whiten=True, shared=False)
        moves = ((trend - trend.mean(0)) @ matrix.T).nan_to_num(_EXACT, _EXACT, -_EXACT)
        tightness = torch.linalg.matrix_norm(moves, 2) / math.sqrt(len(x))
        if tightness >= _EXACT:
            warn("A column follows exactly from the conditions, so it has no density given them. Leave it out.")
        if not _TIGHT < tightness < _EXACT:
            return self
        return Preprocessing(self.warp.low, self.warp.high, shift, matrix, self.method, slopes)

    def forward(self, x: Tensor, given: Tensor | None = None) -> Tensor:
        """Flat rows of shape (B, d), from the data's own units to the model's coordinates."""
        centred = self.warp(x) - self._centre(given)
        if self._is_diagonal:
            return centred * self.matrix
        return centred @ self.matrix.T

    def inverse(self, z: Tensor, given: Tensor | None = None) -> Tensor:
        """Flat rows of shape (B, d), from the model's coordinates to the data's own units."""
        z = z.to(self.shift)
        if self._is_diagonal:
            return self.warp.inverse(z / self.matrix + self._centre(given))
        centred = torch.linalg.solve(self.matrix, z.T).T
        return self.warp.inverse(centred + self._centre(given))

    def _centre(self, given: Tensor | None) -> Tensor:
        if self.slopes is None:
            return self.shift
        if given is None:
            raise ValueError("This preprocessing subtracts a trend in the conditions. Pass them too, encoded.")
        return self.shift + given.to(self.slopes) @ self.slopes

    @property
    def log_det(self) -> Tensor:
        """log |det| of the affine part."""
        if self._is_diagonal:
            return self.matrix.abs().log().sum()
        return self.matrix.slogdet().logabsdet

    @property
    def coordinates(self) -> str:
        """The model's coordinates in words, for labelling losses."""
        if self.method == "none":
            if self.warp.is_identity:
                return "the data's own units"
            return "log or logit coordinates"
        kind = "standardised" if self._is_diagonal else "whitened"
        noun = "coordinates" if self.slopes is None else "residuals"
        if self.method == "robust":
            return f"robustly {kind} {noun}"
        return f"{kind} {noun}"

    @property
    def _is_diagonal(self) -> bool:
        return self.matrix.ndim == 1


def bounds_warp(columns: Sequence[str], log: Sequence[str], logit: Mapping[str, Sequence[float]]) -> Warp:
    """The warp that takes logs of the columns in ``log``, and logits of those in ``logit`` between its bounds."""
    # A name matches in any letter case, but an exact match wins.
    positions = {name.casefold(): index for index, name in enumerate(columns)}
    positions.update({name: index for index, name in enumerate(columns)})
    low = torch.full((len(columns),), -math.inf, dtype=torch.float64)
    high = torch.full((len(columns),), math.inf, dtype=torch.float64)
    transforms: list[tuple[str, Sequence[float]]] = [(name, (0.0, math.inf)) for name in log]
    transforms += logit.items()
    for name, bounds in transforms:
        index = positions.get(str(name), positions.get(str(name).casefold()))
        if index is None:
            raise ValueError(f"Cannot transform {name!r}: the columns are {', '.join(columns)}.")
        if low[index].isfinite() or high[index].isfinite():
            raise ValueError(f"Column {name!r} is given two transforms. Keep one of log and logit.")
        if not isinstance(bounds, Sequence) or len(bounds) != 2 or not bounds[0] < bounds[1]:
            raise ValueError(f"The logit of {name!r} needs bounds [low,high] with low < high, not {bounds}.")
        low[index], high[index] = bounds
    return Warp(low, high)


def check_inside(x: Tensor, warp: Warp, columns: Sequence[str]) -> None:
    """Refuse flat rows with a value on or beyond a bound, where its log or logit is not finite."""
    outside = (x <= warp.low) | (x >= warp.high)
    if outside.any():
        row, column = outside.nonzero()[0].tolist()
        raise ValueError(
            f"Column {columns[column]!r} holds {x[row, column]:g}, but its transform needs values strictly "
            f"between {warp.low[column]:g} and {warp.high[column]:g}. Give wider bounds with "
            f"preprocessing.logit={{{columns[column]}:[low,high]}}, where high may be inf, or drop the transform."
        )


def _affine_part(u: Tensor, method: str, whiten: bool, shared: bool) -> tuple[Tensor, Tensor]:
    """The shift and the matrix for the warped rows ``u``."""
    dim = u.shape[1]
    if method == "none":
        return u.new_zeros(dim), u.new_ones(dim)
    if whiten and method == "robust":
        return _robust_whitening(u)
    if whiten:
        return _whitening(u)
    if shared:
        u = u.reshape(-1, 1)
    shift, spread = _location_and_spread(u, robust=method == "robust")
    return shift.expand(dim).clone(), spread.reciprocal().expand(dim).clone()


def _regression(u: Tensor, given: Tensor, robust: bool) -> Tensor:
    """The slopes (k, d) of least squares or, if ``robust``, of least squares that is reweighted by Cauchy's weights."""
    design = nn.functional.pad(given - given.mean(0), (0, 1), value=1.0)
    roots = torch.ones_like(u[:, :1])
    previous = torch.full_like(u[0], math.inf)
    for _ in range(_MAX_REWEIGHINGS if robust else 1):
        # Indicators sum to 1, and this driver takes such collinear columns.
        solution = torch.linalg.lstsq(roots * design, roots * u, driver="gelsd").solution
        residuals = u - design @ solution
        spread = _MAD_TO_SD * residuals.abs().median(0).values
        if (spread > _SHRINKAGE * previous).all() or not spread.all():
            break
        previous = spread
        roots = (1 + (residuals / spread).square().mean(1, keepdim=True)).rsqrt()
    return solution[:-1]


def _location_and_spread(u: Tensor, robust: bool) -> tuple[Tensor, Tensor]:
    if not robust:
        return u.mean(0), u.std(0)
    median = u.median(0).values
    spread = _MAD_TO_SD * (u - median).abs().median(0).values
    # The MAD is 0 if more than half of a column's values are equal.
    return median, torch.where(spread > 0, spread, u.std(0))


def _whitening(u: Tensor) -> tuple[Tensor, Tensor]:
    # Going through correlations keeps badly scaled columns accurate.
    correlations = torch.atleast_2d(torch.corrcoef(u.T)).nan_to_num()
    variances, axes = torch.linalg.eigh(correlations)
    inverse_root = (axes * variances.rsqrt()) @ axes.T
    return u.mean(0), inverse_root / u.std(0)


def _robust_whitening(u: Tensor) -> tuple[Tensor, Tensor]:
    """Whiten the most central rows, choose those anew, and repeat. Outliers end up outside them."""
    core_size = max(u.shape[1] + 1, int(_CORE_SHARE * len(u)))
    shift, spread = _location_and_spread(u, robust=True)
    z = (u - shift) / spread
    for _ in range(_CORE_STEPS):
        core = z.norm(dim=1).argsort()[:core_size]
        shift, matrix = _whitening(u[core])
        z = (u - shift) @ matrix.T
    # The central rows are narrower than the whole, so the scale is taken from all rows.
    _, spread = _location_and_spread(z, robust=True)
    return shift, matrix / spread[:, None]
