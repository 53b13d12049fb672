"""Cross-validated risk, and the bandwidth that minimises it."""

import math
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from scorematch.derivatives.paths import Energy
from scorematch.energies.kde import KDEEnergy, positive_bandwidth
from scorematch.inputs import as_kept_rows, as_rows, as_table, is_table
from scorematch.risk.comparison import LossFunction, Risk, as_loss_fn, held_out_losses, loss_fn_on
from scorematch.risk.leave_out import LeaveOut, Ties, repeated_rows, resolution
from scorematch.rules.divergence import require_kernel
from scorematch.rules.domains import Domain
from scorematch.rules.kernels import Hyvarinen, Kernel
from scorematch.threads import shares_cores
from scorematch.validators import check_count
from scorematch.warning import warn

# The risk is smooth in log h, so this coarse grid brackets each minimum.
_GRID_RATIO = 1.5
# The search starts at this many standard deviations. The best bandwidth for two rows is 2.
_WIDEST = 6.0
# By how many paired standard errors a narrower local minimum must beat a wider one.
_SIGNIFICANCE = 2.0
# Selection takes time n², which is about a minute here.
_MAX_POINTS = 20_000


@shares_cores
def loo_risk(x: Any, bandwidth: float, kernel: Kernel | None = None) -> Tensor:
    """The leave-one-out risk (1/n) Σ_i S(p₋ᵢ, x_i) of a Gaussian kernel density estimate, a scalar.

    p₋ᵢ is built from every row but x_i. The result is unbiased for the expected loss of an estimate from
    n - 1 rows (Ehm, "Unbiased risk estimation and scoring rules", §2). Memory is linear in n.

    Args:
        x: Rows of shape (n, d), or (n,) for one column. Ties draw a warning.
        bandwidth: The Gaussians' standard deviation h.
        kernel: The kernel of the scoring rule S, ``Hyvarinen()`` by default.

    Returns:
        The mean loss, as a tensor with no axes. Lower is better.

    Example:
        >>> float(loo_risk([0.0, 1.0], bandwidth=1.0))  # δ²/h⁴ - 2/h²
        -1.0
    """
    table = _table(x)
    bandwidth = positive_bandwidth(bandwidth)
    rows = table.double()
    losses = LeaveOut(rows, _kernel(kernel))(bandwidth)
    ties = Ties.find(rows, bandwidth)
    if ties.causes:
        warn(f"{ties} select_bandwidth allows for them.")
    return losses.mean().to(table.dtype)


@shares_cores
def select_bandwidth(x: Any, kernel: Kernel | None = None) -> float:
    """The bandwidth that minimises ``loo_risk``, to about 0.1%.

    The risk grows noisy as h shrinks. So the search stops where rows lose their neighbours, and a narrower
    local minimum must beat a wider one by two paired standard errors.

    Ties pull the risk towards minus infinity, and draw a warning. Then h is at least the step to which any
    column is rounded, duplicates that rounding does not explain are left out together, and constant columns
    are ignored.

    Args:
        x: At least 2 distinct rows, of shape (n, d), or (n,) for one column. The time grows as n².
        kernel: The kernel of the loss, ``Hyvarinen()`` by default.

    Returns:
        The standard deviation h of the Gaussians of a kernel density estimate, in the units of x.

    Example:
        >>> round(select_bandwidth([0.0, 3.0]), 1)
        3.0
    """
    return _select(_table(x).double(), _kernel(kernel))


def _select(rows: Tensor, kernel: Kernel, given_dim: int = 0) -> float:
    from scipy.optimize import minimize_scalar

    if (rows == rows[0]).all():
        raise ValueError("All rows are the same, so no bandwidth fits them. Give at least 2 distinct rows.")
    finest = resolution(rows)
    ties = Ties.find(rows, finest)
    step = 0.0
    if ties.causes:
        step = float(ties.steps.max())
    losses_at = LeaveOut(rows, kernel, ties, given_dim)

    lowest = max(finest, step)
    spread = float(rows.var(0)[~ties.constant].mean().sqrt())
    widest = _WIDEST * max(lowest, spread)
    intervals = math.ceil(math.log(widest / lowest, _GRID_RATIO))
    grid = [lowest * _GRID_RATIO**power for power in range(intervals + 1)]
    risks = [Risk(losses_at(bandwidth)) for bandwidth in grid]
    best = _trusted_minimum(risks, floor_is_trusted=step >= finest)
    refined = minimize_scalar(
        lambda power: float(losses_at(lowest * _GRID_RATIO**power).mean()),
        bounds=(max(best - 1, 0), min(best + 1, len(grid) - 1)),
        method="bounded",
        options={"xatol": 2e-3},
    )
    bandwidth = grid[best]
    if refined.fun < risks[best].value:
        bandwidth = float(lowest * _GRID_RATIO**refined.x)

    if ties.causes:
        message = f"{ties} The bandwidth {bandwidth:.3g} allows for duplicates, rounding and constant columns."
        if bandwidth < 1.01 * step:
            message += f" It cannot be below the step {step:.3g}, so add noise to coarse columns for a sharper fit."
        warn(message)
    elif bandwidth in (grid[0], grid[-1]):
        warn(
            f"The leave-one-out risk is still falling at the end of the search, {bandwidth:.3g}. Look for "
            "near ties among the rows, or try Hyvarinen() or a larger log-cosh scale."
        )
    return bandwidth


def _trusted_minimum(risks: list[Risk], floor_is_trusted: bool) -> int:
    """The index of the best local minimum, among risks at rising bandwidths.

    A narrower minimum must beat a wider one significantly. One at the narrowest bandwidth replaces a wider one only
    if ``floor_is_trusted``, as it is where rounding sets that bandwidth.
    """
    if not all(math.isfinite(risk.value) for risk in risks):
        raise ValueError("The kernel's score is not finite at some bandwidths. See check_kernel(kernel).")
    padded = [math.inf, *(risk.value for risk in risks), math.inf]
    minima = [i for i in range(len(risks)) if padded[i + 1] <= min(padded[i], padded[i + 2])]
    best = minima.pop()
    for index in reversed(minima):
        gain = risks[best] - risks[index]
        is_trusted = index > 0 or floor_is_trusted
        if is_trusted and gain.value > _SIGNIFICANCE * gain.standard_error:
            best = index
    return best


@shares_cores
def kfold_risk(
    fit: Callable[[Any], Energy],
    x: Any,
    kernel: Kernel | LossFunction | None = None,
    folds: int = 5,
    seed: int = 0,
    domain: Domain | None = None,
) -> Risk:
    """The K-fold risk of any fitting function: each row's loss under a fit to the other folds.

    Two results from the same rows and ``seed`` subtract to a paired difference. Standard errors treat the
    rows' losses as independent, so they leave out the variation between fits.

    Args:
        fit: From training rows to an energy. It gets a tensor if x is a tensor, a DataFrame if x is a table or a
            path, and otherwise an array.
        x: The rows, of shape (n, ...), or (n,) for one column. A table's rows with missing values are left out.
        kernel: A kernel or any loss, as for ``compare``.
        folds: From 2 to the number of rows, which is leave-one-out.
        seed: Decides which rows share a fold.
        domain: Where the rows lie. By default, the domain of the fitted model.

    Returns:
        The risk: the mean loss in ``value``, its ``standard_error``, and each row's loss in ``scores`` (n,).

    Example:
        >>> float(kfold_risk(lambda train: KDEEnergy(train, 1.0), [0.0, 1.0], folds=2))
        -1.0
    """
    x, rows = _usable(x)
    loss_fn = as_loss_fn(kernel)
    if not isinstance(folds, int | Integral) or not 2 <= folds <= len(rows):
        raise ValueError(f"folds must be an integer from 2 to the {len(rows)} rows, not {folds!r}.")
    repeated = repeated_rows(rows)
    if repeated:
        warn(
            f"{repeated} of {len(rows)} rows are duplicates. Across folds they reward a fit that memorises "
            "its rows. Drop copies, or add noise to rounded values."
        )
    generator = torch.Generator().manual_seed(seed)
    fold_of = torch.randperm(len(rows), generator=generator, device="cpu") % folds
    losses = rows.new_empty(len(rows), dtype=torch.float64)
    for fold in range(folds):
        is_held_out = fold_of == fold
        train, held_out = _split(x, rows, is_held_out)
        energy = fit(train)
        on_domain = loss_fn_on(loss_fn, domain, [energy])
        losses[is_held_out] = held_out_losses(on_domain, energy, held_out, f"that fit returned for fold {fold}", {})
    return Risk(losses)


def _usable(x: Any) -> tuple[Any, Tensor]:
    """x without the rows that ``sm.fit`` would leave out, as a DataFrame if it is a table, and the same as a tensor."""
    if isinstance(x, Dataset) or not (is_table(x) or np.ma.is_masked(x)):
        return x, as_rows(x).detach()
    import pandas as pd

    kept = as_kept_rows(x)
    if not is_table(x):
        x = kept.values.numpy()
    elif not isinstance(x, pd.DataFrame):
        x = pd.DataFrame(kept.values.numpy(), columns=kept.columns)
    elif kept.positions is not None:
        x = x.iloc[kept.positions]
    return x, kept.values


def _split(x: Any, rows: Tensor, is_held_out: Tensor) -> tuple[Any, Any]:
    """The training rows, in the kind of container that x is, and the held-out rows."""
    if hasattr(x, "columns"):
        return x.iloc[~is_held_out.numpy()], x.iloc[is_held_out.numpy()]
    if isinstance(x, Tensor):
        return rows[~is_held_out], rows[is_held_out]
    return rows[~is_held_out].numpy(), rows[is_held_out]


class CrossValidatedKDE(KDEEnergy):
    """A ``KDEEnergy`` that takes its points, and selects its bandwidth, when it is initialised.

    Until then it is one Gaussian at the origin. ``sm.fit`` initialises it with the training rows.

    Args:
        dim: The number of columns d.
        bandwidth: A bandwidth to use in place of the one that ``select_bandwidth`` would choose.

    Example:
        >>> energy = CrossValidatedKDE(1)
        >>> energy.initialize(torch.tensor([[0.0], [3.0]]))
        >>> round(float(energy.bandwidth), 1)
        3.0
    """

    def __init__(self, dim: int, bandwidth: float | None = None) -> None:
        origin = torch.zeros(1, check_count("dim", dim))
        super().__init__(origin, 1.0 if bandwidth is None else bandwidth)
        self._selects = bandwidth is None
        self._given_dim = 0

    def condition_on(self, count: int) -> None:
        """Have ``initialize`` select the bandwidth that is best for the density given the last columns.

        Args:
            count: How many of the last columns are conditions.

        Example:
            >>> energy = CrossValidatedKDE(2)
            >>> energy.condition_on(1)
            >>> energy.initialize(torch.tensor([[0.0, 0.0], [3.0, 4.0]]))
            >>> round(float(energy.bandwidth), 1)  # the distance in the first column alone
            3.0
        """
        self._given_dim = count

    def initialize(self, train: Tensor, val: Tensor | None = None) -> None:
        """Take the points, and select the bandwidth by their leave-one-out risk with Hyvärinen's kernel.

        Args:
            train: The points, of shape (n, d). Selection takes time n², so of more than 20,000 rows a random
                20,000 are used.
            val: Not used, since leaving one out needs no other rows.
        """
        if len(train) > _MAX_POINTS:
            train = train[torch.randperm(len(train), device=train.device)[:_MAX_POINTS]]
        points = self._rows(as_table(train, "train"))
        self.points = points.detach().to(self.points, copy=True)
        if self._selects:
            bandwidth = _select(_table(self.points).double(), Hyvarinen(), self._given_dim)
            self.bandwidth = self.points.new_tensor(bandwidth)


def _table(x: Any) -> Tensor:
    table = as_kept_rows(x).values.detach()
    if len(table) < 2:
        raise ValueError("Leaving one out needs at least 2 rows.")
    return table


def _kernel(kernel: Kernel | None) -> Kernel:
    return Hyvarinen() if kernel is None else require_kernel(kernel)
