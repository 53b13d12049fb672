"""Estimates with their uncertainty: intervals, tests and the table."""

import textwrap
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from scorematch.estimation.parameters import Entries, Parameters
from scorematch.estimation.solvers import Solution
from scorematch.estimation.text import table
from scorematch.rules.loss import ScoreMatchingLoss

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Derived(NamedTuple):
    """Functions of θ, and their derivatives in it."""

    entries: Entries
    values: Tensor
    jacobian: Tensor


class WaldTest(NamedTuple):
    statistic: float
    df: int
    p_value: float


class EstimationResult:
    """What ``estimate`` found, in float64. Printing it gives the table.

    Attributes:
        parameters: The estimates, by ``named_parameters()`` and in each parameter's shape.
        standard_errors: Likewise. They are 0 for what was held, and NaN for what is not identified.
        derived: Each of the energy's ``derived()`` quantities and its standard error, by the delta method.
        names: The entries that were estimated, in the order of ``covariance``.
        unidentified: Those of them that the score cannot identify.
        score: The mean score at the estimate.
        rows: The number of rows, or with weights the effective number.
        method: "closed form", "Newton", "L-BFGS and Newton" or "L-BFGS".
        converged: Whether a minimum was reached.
        notes: The warnings that were given.
    """

    def __init__(
        self, parameters: Parameters, solution: Solution, derived: Derived | None, loss: ScoreMatchingLoss, rows: float
    ) -> None:
        self._entries, self._free, self._derived = parameters.entries, parameters.free, derived
        self._values, self._curvature = parameters.whole(solution.theta), solution.curvature
        self._model, self.kernel, self.domain = type(parameters.module).__name__, loss.kernel, loss.domain
        self.score, self.method, self.converged, self.rows = solution.value, solution.method, solution.converged, rows
        self.names = [name for name, free in zip(self._entries.names, self._free.tolist(), strict=True) if free]
        self.notes: list[str] = []
        count = len(self.names)
        # With flat directions, this holds only for the contrasts that are identified.
        self._sandwich = self._values.new_full((), torch.nan).expand(count, count)
        self._identified = torch.ones_like(solution.theta, dtype=torch.bool)
        if solution.curvature is not None and solution.noise is not None:
            inverse = solution.curvature.inverse()
            sandwich = inverse @ solution.noise @ inverse
            self._sandwich, self._identified = (sandwich + sandwich.T) / 2, solution.curvature.identifies()
        self.unidentified = [
            name for name, known in zip(self.names, self._identified.tolist(), strict=True) if not known
        ]
        errors = torch.where(self._identified, self._sandwich.diagonal().clamp_min(0).sqrt(), torch.nan)
        self._errors = torch.zeros_like(self._values).masked_scatter(self._free, errors)
        self.parameters = self._entries.split(self._values.clone())
        self.standard_errors = self._entries.split(self._errors.clone())
        self.derived: dict[str, tuple[Tensor, Tensor]] = {}
        if derived is not None:
            values, spreads = (derived.entries.split(part) for part in (derived.values, self._derived_errors(derived)))
            self.derived = {name: (values[name], spreads[name]) for name in values}

    def _derived_errors(self, derived: Derived) -> Tensor:
        if self._curvature is None:
            return torch.full_like(derived.values, torch.nan)
        variances = (derived.jacobian @ self._sandwich * derived.jacobian).sum(1).clamp_min(0)
        return torch.where(self._curvature.identifies(derived.jacobian), variances.sqrt(), torch.nan)

    @property
    def covariance(self) -> Tensor:
        """The sandwich covariance of the entries in ``names``, with NaN for those that are not identified."""
        if not self.unidentified:
            return self._sandwich
        return torch.where(self._identified[:, None] & self._identified, self._sandwich, torch.nan)

    def intervals(self, level: float = 0.95) -> dict[str, tuple[Tensor, Tensor]]:
        """The lower and upper ends of each parameter's confidence interval."""
        width = _quantile(level)
        errors = self.standard_errors
        return {name: (v - width * errors[name], v + width * errors[name]) for name, v in self.parameters.items()}

    def wald(self, *hypothesis: Any, value: Any = 0.0) -> WaldTest:
        """Test that some entries, or some linear combinations of them, all equal ``value``.

        Args:
            *hypothesis: Names such as "weight", "weight[0,1]", the row "weight[0]" or the column "weight[:,1]",
                by number or as the table labels them. Or one matrix R, with a column for each of ``names``,
                which tests Rθ = value.
            value: One number, or one for each entry or row of R.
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
        covariance = contrasts @ self._sandwich @ contrasts.T
        errors = covariance.diagonal().sqrt()
        correlation = (covariance / errors / errors[:, None]).nan_to_num(0)
        if torch.linalg.matrix_rank(correlation, rtol=1e-12, hermitian=True) < len(contrasts):
            raise ValueError("The hypothesis repeats itself, or has more restrictions than these rows can test.")
        z = (contrasts @ self._values[self._free] - null) / errors
        statistic = z @ torch.linalg.solve(correlation, z)
        return WaldTest(float(statistic), len(z), float(chi_squared_tail(statistic, len(z))))

    def _contrasts(self, hypothesis: tuple[Any, ...]) -> Tensor:
        if (
            len(hypothesis) == 1
            and isinstance(hypothesis[0], list | tuple)
            and all(isinstance(h, str) for h in hypothesis[0])
        ):
            hypothesis = tuple(hypothesis[0])
        if not hypothesis:
            raise ValueError(f"Name what to test, as in wald({self.names[0]!r}).")
        if all(isinstance(part, str) for part in hypothesis):
            places: list[int] = []
            for selector in hypothesis:
                found = [position for position in self._entries.select(selector) if self._free[position]]
                if not found:
                    raise ValueError(f"{selector} was held fixed, so it cannot be tested.")
                places += found
            columns = (self._free.cumsum(0) - 1)[list(dict.fromkeys(places))]
            return torch.nn.functional.one_hot(columns, len(self.names)).double()
        if len(hypothesis) > 1:
            raise TypeError("Give names, or one matrix. The value under the hypothesis goes in value=.")
        matrix = torch.atleast_2d(torch.as_tensor(hypothesis[0], dtype=torch.float64, device=self._values.device))
        if matrix.ndim != 2 or matrix.shape[1] != len(self.names):
            raise ValueError(
                f"R needs a column for each of the {len(self.names)} names, but has shape {tuple(matrix.shape)}."
            )
        return matrix

    def _columns(self, level: float) -> dict[str, list[Any]]:
        names, values, errors = self._entries.names, self._values, self._errors
        statuses = ["estimated" if free else "fixed" for free in self._free.tolist()]
        unknown = set(self.unidentified)
        statuses = [
            "not identified" if name in unknown else status for name, status in zip(names, statuses, strict=True)
        ]
        if (derived := self._derived) is not None:
            names, statuses = names + derived.entries.names, statuses + ["derived"] * len(derived.values)
            values, errors = torch.cat([values, derived.values]), torch.cat([errors, self._derived_errors(derived)])
        errors = torch.where(errors > 0, errors, torch.nan)
        z, width = values / errors, _quantile(level) * errors
        numbers = {"estimate": values, "standard_error": errors, "z": z, "p_value": chi_squared_tail(z.square(), 1)}
        numbers |= {"lower": values - width, "upper": values + width}
        return {"parameter": names, **{key: column.tolist() for key, column in numbers.items()}, "status": statuses}

    def to_frame(self, level: float = 0.95) -> "DataFrame":
        """The table as a DataFrame, with a row for each entry."""
        import pandas as pd

        return pd.DataFrame(self._columns(level))

    def summary(self, level: float = 0.95, most: int | None = 200) -> str:
        """The table as text, cut after ``most`` rows."""
        facts = {
            "Model": self._model,
            "Rows": f"{self.rows:.0f}",
            "Domain": "R^d" if self.domain is None else textwrap.shorten(repr(self.domain), 36, placeholder=" ..."),
            "Parameters": str(len(self.names)),
            "Rule": repr(self.kernel),
            "Mean score": f"{self.score:.6g}",
            "Method": self.method + ("" if self.converged else ", not converged"),
            "Covariance": "none" if self._curvature is None else "sandwich",
        }
        rows = []
        for name, value, error, z, p, lower, upper, status in zip(*self._columns(level).values(), strict=True):
            rest = [f"{error:.4g}", f"{z:.3f}", f"{p:.3f}", f"{lower:.4g}", f"{upper:.4g}"]
            missing = "none" if status in ("estimated", "derived") else status
            label = f"({name})" if status == "derived" else name
            rows.append([label, f"{value:.5g}", *(rest if error == error else [missing, "", "", "", ""])])
        header = ["", "coef", "std err", "z", "P>|z|", f"[{(1 - level) / 2:.3g}", f"{(1 + level) / 2:.4g}]"]
        notes = ["Rows in brackets are derived from the parameters."] if self.derived else []
        return table("Score matching estimates", facts, header, rows, notes + self.notes, most)

    def figure(self, level: float = 0.95, most: int = 60) -> "Figure":
        """The estimates with their intervals, as a matplotlib figure. Of more than ``most``, those farthest from 0."""
        from matplotlib.figure import Figure

        every = self.to_frame(level).query("status in ('estimated', 'derived')")
        shown = every.loc[every.z.abs().fillna(0).nlargest(most).index.sort_values()]
        # Parameters differ in their units, so each has an axis of its own.
        groups = (
            [rows for _, rows in shown.groupby(shown.parameter.str.partition("[").iloc[:, 0], sort=False)]
            if len(shown)
            else []
        )
        heights = [len(rows) + 0.5 for rows in groups] or [1]
        figure = Figure(figsize=(7, 0.6 + 0.22 * sum(heights) + 0.35 * len(heights)), layout="constrained")
        for axes, rows in zip(
            figure.subplots(len(heights), squeeze=False, height_ratios=heights)[:, 0], groups, strict=False
        ):
            places = range(len(rows))
            axes.axvline(0, color="0.7", linewidth=0.8)
            axes.hlines(places, rows.lower, rows.upper, color="#2166ac")
            axes.plot(rows.estimate, places, "o", color="#2166ac", markersize=4)
            axes.set_yticks(places, rows.parameter, parse_math=False)
            axes.set_ylim(len(rows) - 0.3, -0.7)
        part = f" (the {len(shown)} of {len(every)} with the largest |z|)" if len(shown) < len(every) else ""
        state = f"with {100 * level:g}% intervals" if self.converged else "that did not converge"
        figure.suptitle(f"{self._model}: estimates {state}{part}", size=11)
        return figure

    def __repr__(self) -> str:
        return self.summary()


def chi_squared_tail(statistic: Tensor, df: int) -> Tensor:
    return torch.special.gammaincc(torch.full_like(statistic, df / 2), statistic / 2)


def _quantile(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2)
