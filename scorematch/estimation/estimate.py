"""Estimating an energy's parameters, with standard errors."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from scorematch.derivatives import paths
from scorematch.energies.protocols import HasDerivedQuantities, Labelled
from scorematch.estimation.conversions import Conversion, convert_rows, on_circle
from scorematch.estimation.directions import Directions
from scorematch.estimation.doubts import check_size, doubts, rounding_warning
from scorematch.estimation.objective import objective_of
from scorematch.estimation.parameters import Entries, Parameters
from scorematch.estimation.result import Derived, EstimationResult
from scorematch.estimation.rows import check_inside, line_up, weigh, with_conditions
from scorematch.estimation.sampling import Sampling
from scorematch.estimation.solvers import Solution, minimise
from scorematch.families import Family
from scorematch.hooks import accepts, implements
from scorematch.inputs import as_kept_rows
from scorematch.rules.domains import Domain, require_domain
from scorematch.rules.domains.simplex import suited_to, zeros_warning
from scorematch.rules.kernels import Hyvarinen, Kernel, LogCosh
from scorematch.rules.loss import ScoreMatchingLoss
from scorematch.rules.scale import median_score_norm
from scorematch.threads import shares_cores
from scorematch.validators import check_choice
from scorematch.warning import warn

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
    clusters: Any = None,
    **conditions: Any,
) -> EstimationResult:
    """Set an energy's trainable parameters to minimise the mean loss on x, and give their standard errors.

    If the energy is linear in its parameters and the kernel is quadratic, the minimum has a closed form. Otherwise
    L-BFGS and Newton's method find the local minimum nearest to the parameters' present values. The covariance is
    the sandwich H⁻¹ V H⁻¹ / n, with H the mean Hessian of a row's loss and V the mean square of its gradient.
    It assumes that the rows, or else the ``clusters``, are independent, but not that the model is right.

    Weights, counts, clusters and conditions with a pandas index are matched to the rows of a DataFrame by label.
    A row for which one of them is masked, or missing in a pandas object, is left out with a warning.

    Args:
        energy: Any module from rows (B, ...) to (B,), such as one of ``sm.families``. It is changed in place,
            unless an error is raised.
        x: The rows: an array or a tensor of shape (n,), (n, d) or (n, ...), a DataFrame or a path. A table's rows
            with missing values are left out, with a warning.
        domain: Where the rows lie, after any conversion. The default is R^d, or a family's own domain. A
            family on the simplex gets the weight "square" if a row has several zeros or tiny parts.
        kernel: The kernel of the loss. The default is ``Hyvarinen()``, whose name is "hyvarinen". The name "logcosh"
            gives the robust ``LogCosh`` at a scale that suits the data: twice the median of |∇log p| over the
            rows, under a first estimate with Hyvärinen's kernel.
        weights: Sampling or importance weights, of shape (n,). Their scale does not matter.
        counts: How many times each row was observed, of shape (n,).
        fixed: Values at which to hold parameters or entries of them, such as ``{"bias": 0, "weight[0,1]": 1}``.
            Parameters with ``requires_grad=False`` are held too.
        convert: Converts rows (n, d) before the fit. "degrees" gives radians, "latitude_longitude" turns two columns
            of degrees into points (x, y, z) on the sphere, "unit_length" divides each row by its length,
            "proportions" divides it by its sum, and "log" takes logarithms. Directions that are given as angles
            get a mean direction in the same unit, among the derived quantities.
        clusters: A label for each row, such as its subject or site, of shape (n,). Rows with the same label may
            depend on each other. Standard errors are then cluster-robust, with the small-sample factor of Stata and
            statsmodels, and intervals and tests use Student's t with one degree of freedom fewer than the clusters.
        **conditions: Keyword arguments for the energy. An array whose first axis has length n holds one entry for
            each row, and is sliced with the rows. If the energy itself has an argument called ``convert`` or
            ``clusters``, that value goes to it as a condition.

    Returns:
        The estimates with their standard errors, intervals and tests. Printing the result gives the table.

    Raises:
        ValueError: If a row is outside the domain, too few rows leave the loss with no minimum, or the parameters
            are too many for the memory.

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
    if clusters is not None and accepts(energy, "clusters", by_name=True):
        conditions["clusters"] = clusters
        clusters = None
    estimator = _Estimator(energy, x, domain, weights, counts, fixed, convert, clusters, conditions)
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
    return _Estimator(energy, x, domain, weights, counts, fixed, convert, None, {}).logcosh_scale()


class _Estimator:
    """An energy with its checked rows, ready to be fitted with any kernel. The arguments are those of ``estimate``."""

    def __init__(
        self,
        energy: nn.Module,
        x: Any,
        domain: Domain | None,
        weights: Any,
        counts: Any,
        fixed: Mapping[str, Any] | None,
        convert: Conversion | None,
        clusters: Any,
        conditions: Mapping[str, Any],
    ) -> None:
        if not isinstance(energy, nn.Module):
            raise TypeError(f"The energy must be a torch.nn.Module, not a {type(energy).__name__}.")
        given = as_kept_rows(x, flat=convert is not None)
        check_size(energy, given.values, fixes_some=bool(fixed))
        design = {"weights": weights, "counts": counts, "clusters": clusters}
        # As a condition, a tuple is a setting that all rows share. Here it can only be an entry for each.
        design = {name: list(value) if isinstance(value, tuple | range) else value for name, value in design.items()}
        given, lined_up = line_up(x, given, design | dict(conditions))
        rows = convert_rows(given, convert)
        if domain is None and isinstance(energy, Family):
            domain = suited_to(energy.default_domain(), rows.values)
        self.domain = require_domain(domain)
        if self.domain is not None and self.domain.has_unit_vectors:
            rows = on_circle(rows)
        check_inside(self.domain, rows)
        self.energy = energy
        self.columns = rows.columns
        self.directions = Directions.of(given, convert, self.domain)
        self.labels = _labels(energy, rows.columns)
        self.parameters = Parameters(energy, self.labels, fixed)
        clusters = None if clusters is None else lined_up["clusters"]
        kept, self.sampling = weigh(rows, lined_up["weights"], lined_up["counts"], clusters)
        self.all_rows = with_conditions(rows, {name: lined_up[name] for name in conditions})
        self.weighted_rows = self.all_rows[kept]

    def logcosh_scale(self) -> float:
        """A scale for log-cosh, from the score under Hyvärinen's estimate. The energy is left as it was."""
        loss = ScoreMatchingLoss(reduction="none", domain=self.domain)
        with objective_of(self.parameters, loss, self.weighted_rows, self.sampling) as objective:
            self.parameters.assign(minimise(objective).theta)
            rows = objective.prepare(self.all_rows)
            score = paths.score(self.energy, rows.x, **rows.conditions).detach()
        return _SCALE_MULTIPLE * median_score_norm(score.flatten(1), rows.x.flatten(1), self.domain)

    def fit(self, kernel: Kernel | None) -> EstimationResult:
        """Give the energy its estimates. What the user should be warned of is in the result's ``notes``."""
        parameters = self.parameters
        loss = ScoreMatchingLoss(kernel, reduction="none", domain=self.domain)
        sampling = self.sampling
        with objective_of(parameters, loss, self.weighted_rows, sampling) as objective:
            solution = minimise(objective)
            unsaturated = objective.unsaturated(solution.theta)
            parameters.assign(solution.theta)
            root = _covariance_root(solution, sampling)
            derived = self._derived(solution, root, objective.rows.x)
        # Until here the module computed with float64 copies of its parameters.
        parameters.assign(solution.theta)
        result = EstimationResult(
            parameters, solution, derived, loss, sampling.effective_rows, root, sampling.cluster_count
        )
        x = self.weighted_rows.x
        # Curvature takes a direction for flat if it is weaker than the square of this.
        resolution = 10 * objective.eps**0.75 if objective.linear else 10 * objective.eps
        of_rows = [zeros_warning(self.domain, x.flatten(1)), rounding_warning(x, self.columns, resolution)]
        result.notes = [*doubts(parameters, solution, sampling, unsaturated), *filter(None, of_rows)]
        return result

    def _derived(self, solution: Solution, root: Tensor | None, x: Tensor) -> Derived | None:
        """The energy's ``derived()`` quantities, and the mean direction of rows x that were given as angles."""
        quantities = _own_quantities(self.energy)
        labels = dict(self.labels or {})
        directions, domain = self.directions, self.domain
        of_sample: dict[str, Tensor] = {}
        errors = []
        if directions is not None and domain is not None:
            labels |= dict.fromkeys(["mean_direction", "sample_mean_direction"], directions.columns or [])
            vector_shape = (x.shape[1] if domain.has_unit_vectors else 2 * x.shape[1],)
            if "direction" in quantities and quantities["direction"].shape == vector_shape:
                quantities = quantities | directions.angles(quantities["direction"])
            else:
                of_sample, sample_errors = directions.of_sample(x.double(), domain, self.sampling)
                errors.append(sample_errors)
        if quantities:
            errors.insert(0, self._delta_method(_flat(quantities), solution, root))
        if not errors:
            return None
        quantities = quantities | of_sample
        return Derived(Entries(quantities, labels), _flat(quantities).detach().double(), torch.cat(errors))

    def _delta_method(self, values: Tensor, solution: Solution, root: Tensor | None) -> Tensor:
        """The standard errors of functions of θ. They are NaN where there are none."""
        if solution.curvature is None or root is None:
            return torch.full_like(values, torch.nan, dtype=torch.float64)
        jacobian = self.parameters.jacobian(values)
        return torch.where(solution.curvature.identifies(jacobian), (root @ jacobian.T).norm(dim=0), torch.nan)


def _covariance_root(solution: Solution, sampling: Sampling) -> Tensor | None:
    """L, of shape (k, P), such that LᵀL is the sandwich covariance, or None if there is no Hessian.

    If the Hessian has flat directions, the covariance is right only for the contrasts that are identified.
    """
    if solution.curvature is None or solution.scatter is None:
        return None
    return solution.curvature.solve(solution.scatter) * sampling.correction(solution.curvature.rank) ** 0.5


def _own_quantities(energy: nn.Module) -> dict[str, Tensor]:
    """What the energy's ``derived`` hook returns, if it has that hook."""
    if not implements(energy, HasDerivedQuantities):
        return {}
    quantities = energy.derived()
    # A method of this name that returns anything else was not meant as the hook.
    return dict(quantities) if isinstance(quantities, Mapping) else {}


def _flat(quantities: Mapping[str, Tensor]) -> Tensor:
    return torch.cat([quantity.flatten() for quantity in quantities.values()])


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
