"""Estimating an energy's parameters, with standard errors."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from scorematch.derivatives import paths
from scorematch.energies.protocols import HasDerivedQuantities, Labelled
from scorematch.estimation.conversions import Conversion, convert_rows
from scorematch.estimation.objective import objective_of
from scorematch.estimation.parameters import Entries, Parameters
from scorematch.estimation.result import Derived, EstimationResult
from scorematch.estimation.rows import check_inside, row_weights, weigh, with_conditions
from scorematch.estimation.solvers import MAX_PARAMETERS, Solution, minimise
from scorematch.families import Family
from scorematch.hooks import accepts, implements
from scorematch.inputs import KeptRows, as_kept_rows
from scorematch.rules.domains import Domain, require_domain
from scorematch.rules.kernels import Hyvarinen, Kernel, LogCosh
from scorematch.rules.loss import ScoreMatchingLoss
from scorematch.rules.scale import median_score_norm
from scorematch.threads import shares_cores
from scorematch.validators import check_choice
from scorematch.warning import warn

# Sandwich errors are too small with fewer rows than this for each parameter. docs/estimation.md has the measurements.
_ROWS_PER_PARAMETER = 10
# With fewer rows than this where a robust kernel is curved, single rows make local minima of their own.
_MIN_UNSATURATED = 50
# Log-cosh's automatic scale, in median sizes of the score. Below about 1, the loss says little of how concentrated
# the density is.
_SCALE_MULTIPLE = 2.0


@shares_cores
def estimate(
    energy: nn.Module,
    x: Any,
    domain: Domain | None = None,
    kernel: Kernel | Literal["hyvarinen", "logcosh"] | None = None,
    weights: Any = None,
    *,
    counts: Any = None,
    fixed: Mapping[str, Any] | None = None,
    convert: Conversion | None = None,
    **conditions: Any,
) -> EstimationResult:
    """Set an energy's trainable parameters to minimise the mean loss on x, and give their standard errors.

    If the energy is linear in its parameters and the kernel is quadratic, the minimum has a closed form. Otherwise
    L-BFGS and Newton's method find the local minimum nearest to the parameters' present values. The covariance is
    the sandwich H⁻¹ V H⁻¹ / n, with H the mean Hessian of a row's loss and V the mean square of its gradient.
    It assumes that the rows are independent, but not that the model is right.

    Args:
        energy: Any module from rows (B, ...) to (B,), such as one of ``sm.families``. It is changed in place,
            unless an error is raised.
        x: The rows: an array or a tensor of shape (n,), (n, d) or (n, ...), a DataFrame or a path. A table's rows
            with missing values are left out, with a warning.
        domain: Where the rows lie, after any conversion. The default is R^d, or a family's own domain.
        kernel: The kernel of the loss. The default is ``Hyvarinen()``, whose name is "hyvarinen". The name "logcosh"
            gives the robust ``LogCosh`` at a scale that suits the data: twice the median of |∇log p| over the
            rows, under a first estimate with Hyvärinen's kernel.
        weights: Sampling or importance weights, of shape (n,). Their scale does not matter.
        counts: How many times each row was observed, of shape (n,).
        fixed: Values at which to hold parameters or entries of them, such as ``{"bias": 0, "weight[0,1]": 1}``.
            Parameters with ``requires_grad=False`` are held too.
        convert: Converts rows (n, d) before the fit. "degrees" gives radians, "latitude_longitude" turns two columns
            of degrees into points (x, y, z) on the sphere, "unit_length" divides each row by its length,
            "proportions" divides it by its sum, and "log" takes logarithms. If the energy itself has an argument
            called ``convert``, the value goes to it as a condition instead.
        **conditions: Keyword arguments for the energy. An array whose first axis has length n holds one entry for
            each row, and is sliced with the rows.

    Returns:
        The estimates with their standard errors, intervals and tests. Printing the result gives the table.

    Raises:
        ValueError: If a row is outside the domain, or too few rows leave the loss with no minimum.

    Example:
        >>> class Quadratic(nn.Linear):
        ...     def forward(self, x):
        ...         return super().forward(x**2 / 2)
        >>> fit = estimate(Quadratic(1, 1, bias=False), torch.tensor([-1.0, 1.0, -3.0, 3.0]).repeat(25))
        >>> round(fit.parameters["weight"].item(), 6), round(fit.standard_errors["weight"].item(), 6)
        (0.2, 0.016)
    """
    if not isinstance(energy, nn.Module):
        raise TypeError(f"estimate needs a torch.nn.Module first and the rows second, not a {type(energy).__name__}.")
    if convert is not None and accepts(energy, "convert", by_name=True):
        conditions["convert"] = convert
        convert = None
    rows = convert_rows(as_kept_rows(x, flat=convert is not None), convert)
    estimator = _Estimator(energy, rows, domain, weights, counts, fixed, conditions)
    if isinstance(kernel, str):
        check_choice("kernel", kernel, ("hyvarinen", "logcosh"))
        kernel = LogCosh(estimator.logcosh_scale()) if kernel == "logcosh" else Hyvarinen()
    result = estimator.fit(kernel)
    for note in result.notes:
        warn(note)
    return result


def automatic_logcosh_scale(
    energy: nn.Module,
    x: Any,
    domain: Domain | None = None,
    *,
    weights: Any = None,
    counts: Any = None,
    fixed: Mapping[str, Any] | None = None,
    convert: Conversion | None = None,
) -> float:
    """The scale that ``estimate`` gives ``kernel="logcosh"`` with these arguments. The energy is left as it was."""
    rows = convert_rows(as_kept_rows(x), convert)
    return _Estimator(energy, rows, domain, weights, counts, fixed, {}).logcosh_scale()


class _Estimator:
    """An energy with its checked rows, ready to be fitted with any kernel. The arguments are those of ``estimate``."""

    def __init__(
        self,
        energy: nn.Module,
        rows: KeptRows,
        domain: Domain | None,
        weights: Any,
        counts: Any,
        fixed: Mapping[str, Any] | None,
        conditions: Mapping[str, Any],
    ) -> None:
        if not isinstance(energy, nn.Module):
            raise TypeError(f"The energy must be a torch.nn.Module, not a {type(energy).__name__}.")
        if domain is None and isinstance(energy, Family):
            domain = energy.default_domain()
        check_inside(require_domain(domain), rows)
        self.energy = energy
        self.domain = domain
        self.labels = _labels(energy, rows.columns)
        self.parameters = Parameters(energy, self.labels, fixed)
        weights = row_weights("weights", weights, rows)
        counts = row_weights("counts", counts, rows)
        self.all_rows = with_conditions(rows, conditions)
        self.weighted_rows, self.variance_weights = weigh(self.all_rows, weights, counts)

    def logcosh_scale(self) -> float:
        """A scale for log-cosh, from the score under Hyvärinen's estimate. The energy is left as it was."""
        loss = ScoreMatchingLoss(reduction="none", domain=self.domain)
        with objective_of(self.parameters, loss, self.weighted_rows, self.variance_weights) as objective:
            self.parameters.assign(minimise(objective).theta)
            rows = objective.prepare(self.all_rows)
            score = paths.score(self.energy, rows.x, **rows.conditions).detach()
        return _SCALE_MULTIPLE * median_score_norm(score.flatten(1), rows.x.flatten(1), self.domain)

    def fit(self, kernel: Kernel | None) -> EstimationResult:
        """Give the energy its estimates. What the user should be warned of is in the result's ``notes``."""
        parameters = self.parameters
        loss = ScoreMatchingLoss(kernel, reduction="none", domain=self.domain)
        with objective_of(parameters, loss, self.weighted_rows, self.variance_weights) as objective:
            solution = minimise(objective)
            unsaturated = objective.unsaturated(solution.theta)
            parameters.assign(solution.theta)
            derived = self._derived()
        # Until here the module computed with float64 copies of its parameters.
        parameters.assign(solution.theta)
        effective_rows = 1 / float(self.variance_weights.sum())
        result = EstimationResult(parameters, solution, derived, loss, effective_rows)
        result.notes = _notes(result, parameters, solution, unsaturated)
        return result

    def _derived(self) -> Derived | None:
        """The energy's ``derived()`` quantities with their derivatives in θ, for the delta method."""
        if not implements(self.energy, HasDerivedQuantities):
            return None
        quantities = self.energy.derived()
        # A method of this name that returns anything else was not meant as the hook.
        if not isinstance(quantities, Mapping) or not quantities:
            return None
        values = torch.cat([quantity.flatten() for quantity in quantities.values()])
        jacobian = torch.stack([self._gradient(value) for value in values])
        return Derived(Entries(quantities, self.labels), values.detach().double(), jacobian)

    def _gradient(self, value: Tensor) -> Tensor:
        if not value.requires_grad:
            return torch.zeros_like(self.parameters.start)
        leaves = list(self.parameters.trainable.values())
        return self.parameters.gather(torch.autograd.grad(value, leaves, retain_graph=True, allow_unused=True))


def _labels(energy: nn.Module, columns: list[str]) -> Mapping[str, Sequence[str]] | None:
    """What the energy's ``labels`` hook calls the entries of its parameters, if it has that hook."""
    if not implements(energy, Labelled):
        return None
    try:
        labels = energy.labels(columns)
    except Exception as error:
        error.add_note(
            f"estimate calls {type(energy).__name__}.labels with the names of the columns, to label its table. "
            "If the method has another purpose, give it another name."
        )
        raise
    if not isinstance(labels, Mapping):
        return None
    return labels


def _notes(result: EstimationResult, parameters: Parameters, solution: Solution, unsaturated: float) -> list[str]:
    """The reasons to doubt an estimate. ``unsaturated`` is the share of the rows on which the kernel is curved."""
    notes = []
    if not solution.converged:
        notes.append(
            "The estimate did not converge, so it has no standard errors. The score may fall without end, as it does "
            "for a flexible network or a component that collapses onto a row. Freeze parameters, start nearer to "
            "the answer, or train with sm.fit, which stops early."
        )
    unsaturated_rows = result.rows * unsaturated
    if unsaturated < 0.5 and (unsaturated_rows < _MIN_UNSATURATED or not solution.converged):
        notes.append(
            f"The kernel is curved on only about {unsaturated_rows:.0f} of the rows, and the others say "
            "nothing of how concentrated the density is. The estimate may be far off: use a larger scale."
        )
    if solution.converged and solution.curvature is None:
        notes.append(
            f"Standard errors are computed for at most {MAX_PARAMETERS} parameters, and this energy has "
            f"{len(solution.theta)}. Freeze some, or use estimate_graph for a large pairwise model."
        )
    if solution.curvature is None:
        return notes
    if result.unidentified:
        free_positions = parameters.free.nonzero()[:, 0]
        positions = free_positions[~solution.curvature.identifies()].tolist()
        notes.append(
            f"The score does not identify {parameters.entries.listing(positions)}: other values fit as well, so there "
            "is no standard error. Freeze or fix what is redundant, such as a last bias."
        )
    rank = int((~solution.curvature.flat).sum())
    # The effective number of rows is a sum of floats, which may fall just short of a whole number.
    if result.rows < _ROWS_PER_PARAMETER * rank * (1 - 1e-9):
        notes.append(
            f"{result.rows:.0f} rows are too few for {rank} parameters: standard errors tend to be too small, and "
            f"tests to reject too often. Have at least {_ROWS_PER_PARAMETER} rows for each parameter."
        )
    return notes
