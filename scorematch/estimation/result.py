"""Estimates with their uncertainty: intervals, tests and the table."""

import math
import textwrap
from functools import cached_property
from itertools import compress
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from scorematch.estimation.parameters import Entries, Parameters
from scorematch.estimation.solvers import Solution
from scorematch.estimation.text import table
from scorematch.rules.loss import ScoreMatchingLoss

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Derived(NamedTuple):
    """Quantities that are reported beside the parameters, with their standard errors."""

    entries: Entries
    values: Tensor
    errors: Tensor


class WaldTest(NamedTuple):
    """A χ² statistic with its degrees of freedom and its p-value."""

    statistic: float
    df: int
    p_value: float


class EstimationResult:
    """What ``estimate`` found, in float64. Printing it gives the table.

    Args:
        parameters: The module's parameters. Like the other arguments, it is supplied by ``estimate``.
        solution: Where the solver stopped, with the derivatives there.
        derived: The energy's derived quantities with their standard errors, or None.
        loss: The loss that was minimised.
        rows: The effective number of rows.
        root: L, of shape (k, P), such that LᵀL is the covariance, or None if there is none.
        clusters: The number of clusters, or None.

    Attributes:
        parameters: The estimates, by ``named_parameters()`` and in each parameter's shape.
        standard_errors: Their standard errors, by the same names and in the same shapes. They are 0 for what was
            held, and NaN for what is not identified.
        derived: Each of the energy's ``derived()`` quantities and its standard error, by the delta method.
        names: The P entries that were estimated, in the order of ``covariance``.
        unidentified: Those of them that the loss cannot identify.
        score: The mean loss at the estimate. Lower is better.
        rows: The number of rows, or with weights the effective number.
        clusters: The number of clusters, or None if the rows were taken as independent.
        kernel: The kernel that was used, with its scale if that was automatic.
        domain: The domain that was used, or None for R^d.
        method: "closed form", "Newton", "L-BFGS and Newton" or "L-BFGS".
        converged: Whether a minimum was reached.
        notes: The warnings that were given.

    Example:
        >>> from scorematch import estimate, families
        >>> fit = estimate(families.Gaussian(1), torch.tensor([0.0, 1.0, 3.0, 4.0]).repeat(25))
        >>> fit.names
        ['linear[x0]', 'precision[x0,x0]']
        >>> [round(end.item(), 2) for end in fit.intervals(0.95)["precision"]]
        [0.35, 0.45]
        >>> fit.wald("precision", value=1).p_value < 0.001
        True
        >>> fit.to_frame()[["parameter", "estimate", "status"]]
                  parameter  estimate     status
        0        linear[x0]       0.8  estimated
        1  precision[x0,x0]       0.4  estimated
        2          mean[x0]       2.0    derived
        >>> "closed form" in fit.summary()
        True
        >>> picture = fit.figure()
    """

    def __init__(
        self,
        parameters: Parameters,
        solution: Solution,
        derived: Derived | None,
        loss: ScoreMatchingLoss,
        rows: float,
        root: Tensor | None = None,
        clusters: int | None = None,
    ) -> None:
        self.kernel = loss.kernel
        self.domain = loss.domain
        self.score = solution.value
        self.method = solution.method
        self.converged = solution.converged
        self.rows = rows
        self.clusters = clusters
        self.notes: list[str] = []
        self._model = type(parameters.module).__name__
        self._entries = parameters.entries
        self._free = parameters.free
        self._derived = derived
        self._values = parameters.whole(solution.theta)
        self._curvature = solution.curvature
        self.names = list(compress(self._entries.names, self._free.tolist()))

        self._root = solution.theta.new_full((1, len(self.names)), torch.nan) if root is None else root
        self._identified = torch.ones_like(solution.theta, dtype=torch.bool)
        if self._curvature is not None:
            self._identified = self._curvature.identifies()
        self.unidentified = list(compress(self.names, (~self._identified).tolist()))
        errors = self._root.norm(dim=0)
        errors = torch.where(self._identified, errors, torch.nan)
        self._errors = torch.zeros_like(self._values).masked_scatter(self._free, errors)

        self.parameters = self._entries.split(self._values.clone())
        self.standard_errors = self._entries.split(self._errors.clone())
        self.derived: dict[str, tuple[Tensor, Tensor]] = {}
        if derived is not None:
            derived_values = derived.entries.split(derived.values)
            derived_errors = derived.entries.split(derived.errors)
            self.derived = {name: (derived_values[name], derived_errors[name]) for name in derived_values}

    @cached_property
    def covariance(self) -> Tensor:
        """The sandwich covariance (P, P) of the entries in ``names``, with NaN for those that are not identified."""
        if self._curvature is None:
            return self._root.expand(len(self.names), -1)
        return torch.where(self._identified[:, None] & self._identified, self._root.T @ self._root, torch.nan)

    def _quantile(self, level: float) -> float:
        """The half width of an interval, in standard errors."""
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
        if self.clusters is None:
            return NormalDist().inv_cdf((1 + level) / 2)
        from scipy.special import stdtrit

        return float(stdtrit(self.clusters - 1, (1 + level) / 2))

    def _p_values(self, statistics: Tensor, df: int) -> Tensor:
        """The p-values of Wald statistics for ``df`` restrictions."""
        if self.clusters is None:
            return chi_squared_tail(statistics, df)
        from scipy.special import fdtrc

        return torch.as_tensor(fdtrc(df, self.clusters - 1, statistics.cpu().numpy() / df))

    def intervals(self, level: float = 0.95) -> dict[str, tuple[Tensor, Tensor]]:
        """Each parameter's confidence interval, from the normal distribution, or with clusters from Student's t.

        Args:
            level: The confidence level, between 0 and 1.

        Returns:
            The lower and the upper ends by parameter name, both in the parameter's shape.
        """
        quantile = self._quantile(level)
        intervals = {}
        for name, value in self.parameters.items():
            half_width = quantile * self.standard_errors[name]
            intervals[name] = (value - half_width, value + half_width)
        return intervals

    def wald(self, *hypothesis: Any, value: Any = 0.0) -> WaldTest:
        """Test that some entries, or some linear combinations of them, all equal ``value``.

        Args:
            *hypothesis: Names such as "weight", "weight[0,1]", the row "weight[0]" or the column "weight[:,1]",
                by number or as the table labels them. Or one matrix R (k, P), with a column for each of ``names``,
                which tests Rθ = value.
            value: One number, or one for each entry or row of R.

        Returns:
            The named tuple ``(statistic, df, p_value)`` of Wald's χ² test. With G clusters, the p-value is that of
            statistic / df under the F distribution with df and G - 1 degrees of freedom.

        Raises:
            ValueError: If the estimate has no covariance, or the hypothesis is about what was fixed or is not
                identified.
        """
        if self._curvature is None:
            raise ValueError(f"This estimate has no covariance to test with. {' '.join(self.notes)}")
        contrasts = self._contrasts(hypothesis)
        if not self._curvature.identifies(contrasts).all():
            raise ValueError(
                f"The score does not identify this hypothesis: it rests on {', '.join(self.unidentified[:6])}."
            )
        null = torch.as_tensor(value, dtype=torch.float64, device=contrasts.device).detach().flatten()
        if len(null) not in (1, len(contrasts)):
            raise ValueError(f"value must be one number or {len(contrasts)} of them, not {len(null)}.")
        if self.clusters is not None and len(contrasts) >= self.clusters:
            raise ValueError(
                f"{self.clusters} clusters can test at most {self.clusters - 1} restrictions, not {len(contrasts)}."
            )
        root = self._root @ contrasts.T
        errors = root.norm(dim=0)
        _, spreads, axes = torch.linalg.svd((root / errors).nan_to_num(0), full_matrices=False)
        if len(spreads) < len(contrasts) or spreads[-1] <= 1e-11 * spreads[0]:
            raise ValueError("The hypothesis repeats itself, or has more restrictions than these rows can test.")
        z = (contrasts @ self._values[self._free] - null) / errors
        statistic = (axes @ z / spreads).square().sum()
        return WaldTest(float(statistic), len(z), float(self._p_values(statistic, len(z))))

    def _contrasts(self, hypothesis: tuple[Any, ...]) -> Tensor:
        """The hypothesis as a matrix R of shape (k, P)."""
        if len(hypothesis) == 1 and _are_names(hypothesis[0]):
            hypothesis = tuple(hypothesis[0])
        if not hypothesis:
            raise ValueError(f"Name what to test, as in wald({self.names[0]!r}).")
        if _are_names(hypothesis):
            return self._selection_matrix(hypothesis)
        if len(hypothesis) > 1:
            raise TypeError("Give names, or one matrix. The value under the hypothesis goes in value=.")
        matrix = torch.atleast_2d(torch.as_tensor(hypothesis[0], dtype=torch.float64, device=self._values.device))
        if matrix.ndim != 2 or matrix.shape[1] != len(self.names):
            raise ValueError(
                f"R needs a column for each of the {len(self.names)} names, but has shape {tuple(matrix.shape)}."
            )
        return matrix

    def _selection_matrix(self, selectors: tuple[str, ...]) -> Tensor:
        """One row for each distinct free entry that the selectors name, with a 1 at its place in θ."""
        positions: list[int] = []
        for selector in selectors:
            found = [position for position in self._entries.select(selector) if self._free[position]]
            if not found:
                raise ValueError(f"{selector} was held fixed, so it cannot be tested.")
            positions += found
        distinct = list(dict.fromkeys(positions))
        place_in_theta = self._free.cumsum(0) - 1
        return torch.nn.functional.one_hot(place_in_theta[distinct], len(self.names)).double()

    def _statuses(self) -> list[str]:
        unidentified = set(self.unidentified)
        statuses = []
        for name, free in zip(self._entries.names, self._free.tolist(), strict=True):
            if name in unidentified:
                statuses.append("not identified")
            elif free:
                statuses.append("estimated")
            else:
                statuses.append("fixed")
        return statuses

    def _columns(self, level: float) -> dict[str, list[Any]]:
        names = self._entries.names
        values = self._values
        errors = self._errors
        statuses = self._statuses()
        if self._derived is not None:
            names = names + self._derived.entries.names
            values = torch.cat([values, self._derived.values])
            errors = torch.cat([errors, self._derived.errors])
            statuses += ["derived"] * len(self._derived.values)
        errors = torch.where(errors > 0, errors, torch.nan)
        z = values / errors
        half_widths = self._quantile(level) * errors
        return {
            "parameter": names,
            "estimate": values.tolist(),
            "standard_error": errors.tolist(),
            "z": z.tolist(),
            "p_value": self._p_values(z.square(), 1).tolist(),
            "lower": (values - half_widths).tolist(),
            "upper": (values + half_widths).tolist(),
            "status": statuses,
        }

    def to_frame(self, level: float = 0.95) -> "DataFrame":
        """The table as a DataFrame.

        Args:
            level: The confidence level of the intervals.

        Returns:
            One row for each entry of a parameter or of a derived quantity, with the columns parameter, estimate,
            standard_error, z, p_value, lower, upper and status. The status is "estimated", "fixed",
            "not identified" or "derived".
        """
        import pandas as pd

        return pd.DataFrame(self._columns(level))

    def summary(self, level: float = 0.95, most: int | None = 200) -> str:
        """The table as text.

        Args:
            level: The confidence level of the intervals.
            most: The number of rows after which the table is cut, or None for all.

        Returns:
            The facts of the fit, a line for each entry, and any warnings.
        """
        domain = "R^d"
        if self.domain is not None:
            domain = textwrap.shorten(repr(self.domain), 36, placeholder=" ...")
        method = self.method
        if not self.converged:
            method += ", not converged"
        covariance = "sandwich" if self.clusters is None else f"{self.clusters} clusters"
        if self._curvature is None:
            covariance = "none"
        letter = "z" if self.clusters is None else "t"
        facts = {
            "Model": self._model,
            "Rows": f"{self.rows:.0f}",
            "Domain": domain,
            "Parameters": str(len(self.names)),
            "Rule": repr(self.kernel),
            "Mean score": f"{self.score:.6g}",
            "Method": method,
            "Covariance": covariance,
        }
        rows = [_cells(entry) for entry in zip(*self._columns(level).values(), strict=True)]
        header = ["", "coef", "std err", letter, f"P>|{letter}|", f"[{(1 - level) / 2:.3g}", f"{(1 + level) / 2:.4g}]"]
        notes = self.notes
        if self.derived:
            notes = ["Rows in brackets are derived from the parameters.", *notes]
        return table("Score matching estimates", facts, header, rows, notes, most)

    def figure(self, level: float = 0.95, most: int = 60) -> "Figure":
        """Draw the estimates with their intervals.

        Args:
            level: The confidence level of the intervals.
            most: The largest number of entries to draw. Those with the largest |z| are chosen.

        Returns:
            A matplotlib figure with one panel for each parameter, since their units differ.
        """
        from matplotlib.figure import Figure

        entries = self.to_frame(level).query("status in ('estimated', 'derived')")
        largest = entries.z.abs().fillna(0).nlargest(most)
        shown = entries.loc[largest.index.sort_values()]
        tensor_names = [name.partition("[")[0] for name in shown.parameter]
        groups = [group for _, group in shown.assign(tensor=tensor_names).groupby("tensor", sort=False)]
        heights = [len(group) + 0.5 for group in groups] or [1]
        figure = Figure(figsize=(7, 0.6 + 0.22 * sum(heights) + 0.35 * len(heights)), layout="constrained")
        panels = figure.subplots(len(heights), squeeze=False, height_ratios=heights)[:, 0]
        for axes, group in zip(panels, groups, strict=False):
            _draw_intervals(axes, group)

        title = f"{self._model}: estimates "
        if self.converged:
            title += f"with {100 * level:g}% intervals"
        else:
            title += "that did not converge"
        if len(shown) < len(entries):
            title += f" (the {len(shown)} of {len(entries)} with the largest |z|)"
        figure.suptitle(title, size=11)
        return figure

    def __repr__(self) -> str:
        return self.summary()


def _are_names(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(item, str) for item in value)


def _cells(entry: tuple[Any, ...]) -> list[str]:
    """One line of the printed table."""
    name, value, error, z, p_value, lower, upper, status = entry
    if status == "derived":
        name = f"({name})"
    if math.isnan(error):
        reason = "none" if status in ("estimated", "derived") else status
        return [name, f"{value:.5g}", reason, "", "", "", ""]
    # Far from 0, the usual digits would show the same number for the estimate and both ends.
    digits = min(max(4, int(math.log10(max(abs(z), 1))) + 3), 16)
    ends = [f"{end:.{digits}g}" for end in (lower, upper)]
    return [name, f"{value:.{digits + 1}g}", f"{error:.4g}", f"{z:.3f}", f"{p_value:.3f}", *ends]


def _draw_intervals(axes: "Axes", entries: "DataFrame") -> None:
    places = range(len(entries))
    # An axis that reached 0 from far away would shrink the intervals to points.
    if not (entries.z.abs() > 50).all():
        axes.axvline(0, color="0.7", linewidth=0.8)
    axes.hlines(places, entries.lower, entries.upper, color="#2166ac")
    axes.plot(entries.estimate, places, "o", color="#2166ac", markersize=4)
    axes.set_yticks(places, entries.parameter, parse_math=False)
    axes.set_ylim(len(entries) - 0.3, -0.7)


def chi_squared_tail(statistic: Tensor, df: int) -> Tensor:
    """The probability that a χ² variable with ``df`` degrees of freedom exceeds each statistic."""
    return torch.special.gammaincc(torch.full_like(statistic, df / 2), statistic / 2)
