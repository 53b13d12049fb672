"""Estimating a sparse pairwise graph."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from scorematch.estimation.conversions import Conversion, convert_rows
from scorematch.estimation.doubts import rounding_warning
from scorematch.estimation.graphs import edge_tests
from scorematch.estimation.graphs.lasso import Lasso, NoMinimum, adjacency, norms
from scorematch.estimation.graphs.models import Angles, PairwiseModel, Powers
from scorematch.estimation.graphs.quadratic import Quadratic
from scorematch.estimation.graphs.result import Graph
from scorematch.estimation.rows import check_inside, prepared_for
from scorematch.inputs import as_kept_rows
from scorematch.memory import check_memory
from scorematch.rules.domains import Domain, Positive, require_domain
from scorematch.threads import shares_cores
from scorematch.validators import check_choice, check_count, check_positive
from scorematch.warning import warn

# The exponents a and b of ``Powers``.
_POWERS = {"gaussian": (1.0, 1.0), "exponential": (0.5, 0.5), "gamma": (0.5, 0.0)}
_MIN_ROWS = 10
# Rounding alone can make this share of continuous data exactly 0.
_RARE_ZEROS = 0.01
# A combination of standardised columns with less variance than this is constant but for rounding.
_COLLINEAR = 1e-9
# The level that SoftPositive's weight approaches, in standard deviations. Levels from 1 to 3 found edges equally well
# in simulations, and better than any sharp cap.
_LEVEL = 2.0
# The measured peak, in matrices of the size of K and in copies of the rows' statistics.
_MATRICES = 30
_ROW_COPIES = 28
# The default path stops where noise sets in, which is usually within this many penalties.
_USUAL_PATH = 10
_FAR = 100


class SoftPositive(Positive):
    """The weight (x / (1 + x / 2)) ** power, which levels off smoothly, so that no far row dominates the fit."""

    def weights(self, x: Tensor) -> Tensor:
        return (x / (1 + x / _LEVEL)) ** self.power

    def metric_divergence(self, x: Tensor) -> Tensor:
        return self.power * self.weights(x) / (x * (1 + x / _LEVEL))

    def __repr__(self) -> str:
        return f"Positive, weight (x / (1 + x/{_LEVEL:g}))^{self.power:g}"


@torch.no_grad()
@shares_cores
def estimate_graph(
    x: Any,
    domain: Domain | None = None,
    *,
    family: str | None = None,
    penalty: float | None = None,
    penalties: int | Iterable[float] | None = None,
    fdr: float = 0.2,
    adapt: bool = True,
    linear: bool = True,
    multiplier: float = 1.0,
    tolerance: float = 1e-7,
    convert: Conversion | None = None,
) -> Graph:
    """Find which columns depend on each other given all the rest.

    It minimises half of Hyvärinen's score plus penalty · Σ_{j≠k} |K_jk| along a path of falling penalties: a lasso,
    or on the torus a group lasso. Unless ``penalty`` is given, the path goes on until noise lets edges in, Wald
    tests prune those, and the edges that stay are fitted again with no penalty.

    Args:
        x: The rows: an array or a tensor of shape (n, d), a DataFrame or a path. A table's rows with missing values
            are left out, with a warning.
        domain: None for R^d, ``Positive()`` or ``Torus()``. A ``Box`` or a ``Region`` gives a truncated Gaussian.
        family: On the orthant, "gaussian" (the default), "exponential" or "gamma": interactions of x, or of √x.
        penalty: Return the lasso's solution at this penalty, with no tests.
        penalties: The penalties of the path, as a list or as a count. A count spreads them from the penalty that
            gives the empty graph down to a hundredth of that.
        fdr: The share of false edges that the tests aim to stay under.
        adapt: On R^d and the orthant, fit the columns in units of their standard deviations, and replace the
            default weight of ``Positive()`` by one that suits the family. The results are in the data's units.
        linear: Whether the model has the term in η. Without it, a Gaussian is centred at 0.
        multiplier: Scales the diagonal of the objective's Hessian. Above 1, it keeps small penalties solvable
            with fewer rows than columns.
        tolerance: For the optimality conditions, relative to the largest gradient of the empty graph.
        convert: Converts the rows before the fit, as in ``estimate``: for instance "degrees" for the torus, or "log".
            The domain and the results are those of the converted rows.

    Returns:
        The graph, with its edges, their strengths and the path. Printing it gives the table of edges.

    Raises:
        ValueError: If a column is constant or determined by others, the objective has no minimum at ``penalty``, or
            the columns are too many for the memory.

    Example:
        >>> steps = torch.randn(500, 4, generator=torch.Generator().manual_seed(1))
        >>> estimate_graph(steps.cumsum(1), fdr=0.01).edges
        [(0, 1), (1, 2), (2, 3)]
    """
    family, model = _model(require_domain(domain), family, linear)
    if penalty is not None:
        penalty = check_positive("penalty", penalty, zero=True)
    if not 0 < fdr < 1:
        raise ValueError(f"fdr must be between 0 and 1, such as 0.1, not {fdr!r}.")
    if check_positive("multiplier", multiplier) < 1:
        raise ValueError(f"multiplier must be at least 1, not {multiplier}.")
    kept = convert_rows(as_kept_rows(x), convert)
    rows = kept.values.detach().double()
    names = kept.columns
    if isinstance(penalties, Iterable):
        penalties = list(penalties)
    _check_size(model, rows, penalties, penalty)
    if domain is not None and domain.normal(rows) is not None:
        raise ValueError(
            f"On {type(domain).__name__}, the other columns determine each one, so there is no graph to find. "
            "Use estimate, with a family such as Bingham or PPI."
        )
    check_inside(domain, kept)
    _check_rows(rows, names)
    if blurred := rounding_warning(kept.values, names):
        warn(blurred)
    if _orthant_power(domain) is not None:
        _check_zeros(rows, names, family)
        _warn_of_far_columns(rows, names)
    scales = torch.ones_like(rows[0])
    if adapt:
        scales, domain = _adapted(rows, domain, family)
    # A Gaussian is the same family about any centre, and about the mean it loses no digits. The multiplier's ridge
    # depends on the centre, which then moves only where the columns are adapted and 0 is not a bound.
    centre = torch.zeros_like(scales)
    may_move = multiplier == 1 or (adapt and _orthant_power(domain) is None)
    if family == "gaussian" and linear and may_move:
        centre = rows.mean(0)
    quadratic = _quadratic(model, rows / scales, centre / scales, domain, multiplier, names)
    lasso = Lasso(quadratic, check_positive("tolerance", tolerance))

    def graph_of(level: float, couplings: Tensor) -> Graph:
        found = model.coefficients(couplings, quadratic.own(couplings), quadratic.spreads, scales)
        if found.linear is not None and centre.any():
            found = found._replace(linear=found.linear + found.interactions @ centre)
        return Graph(names, family, domain, len(rows), level, model.strength, found)

    solutions = _follow_path(lasso, _penalties(lasso.largest_penalty, penalties, penalty), penalty)
    if penalty is None:
        return _choose_by_tests(lasso, solutions, graph_of, fdr, whole_path=penalties is not None)
    path = []
    for level, couplings in solutions:
        path.append(graph_of(level, couplings))
    wanted = next(graph for graph in path if graph.penalty == penalty)
    return replace(wanted, path=path)


def _orthant_power(domain: Domain | None) -> float | None:
    if domain is None:
        return None
    return domain.orthant_power


def _adapted(rows: Tensor, domain: Domain | None, family: str) -> tuple[Tensor, Domain | None]:
    """The units in which to fit the columns, and the domain with the weight to use."""
    if domain is None:
        return rows.std(0), None
    # New units would move any bound but 0. A user's subclass has no spec, and may have bounds or weights of its own.
    spec = domain.spec()
    if domain.orthant_power is None or spec is None:
        return torch.ones_like(rows[0]), domain
    has_default_weight = domain.orthant_power == 2 and spec["cap"] is None
    if has_default_weight:
        domain = SoftPositive(2 - min(_POWERS[family]))
    return rows.std(0), domain


def _follow_path(lasso: Lasso, levels: list[float], wanted: float | None) -> Iterator[tuple[float, Tensor]]:
    """Each penalty with its solution, for as long as there is one. The first and the ``wanted`` must have one."""
    for index, level in enumerate(levels):
        try:
            couplings = lasso.follow(level)
        except NoMinimum:
            message = (
                f"The objective has no minimum at the penalty {level:.3g}, as happens with few rows or with columns "
                "that others determine. Use a larger penalty, or a multiplier above 1, such as 1.1."
            )
            if index == 0 or (wanted is not None and level >= wanted):
                raise ValueError(message) from None
            # Without a wanted penalty, _choose_by_tests stands between this function and estimate_graph.
            warn(f"{message} The path ends there.")
            return
        yield level, couplings


def _choose_by_tests(
    lasso: Lasso,
    solutions: Iterator[tuple[float, Tensor]],
    graph_of: Callable[[float, Tensor], Graph],
    fdr: float,
    whole_path: bool,
) -> Graph:
    """Take the candidate edges from where the path reaches noise, prune them by tests, and refit the rest."""
    quadratic = lasso.quadratic
    path = []
    candidates = None
    searching = True
    for level, couplings in solutions:
        path.append(graph_of(level, couplings))
        if searching and edge_tests.testable(quadratic, adjacency(couplings)):
            candidates = (level, couplings)
            searching = not edge_tests.reaches_noise(quadratic, level, couplings)
        else:
            searching = False
        if not searching and not whole_path:
            break
    if candidates is None:
        raise ValueError(
            f"{quadratic.row_count} rows are too few to test the edges at these penalties. Start from a larger one."
        )
    level, couplings = candidates
    pairs, p_values = edge_tests.prune(quadratic, adjacency(couplings), fdr)
    refitted = graph_of(level, _refit(lasso, couplings, pairs))
    return replace(refitted, p_values=p_values.tolist(), fdr=fdr, path=path)


def _model(domain: Domain | None, family: str | None, linear: bool) -> tuple[str, PairwiseModel]:
    if domain is not None and domain.is_periodic:
        if family not in (None, "torus") or not linear:
            raise ValueError("The torus has one model, so leave out family and linear.")
        return "torus", Angles()
    if family is None:
        family = "gaussian"
    check_choice("family", family, tuple(_POWERS))
    power = _orthant_power(domain)
    if family != "gaussian" and power is None:
        raise ValueError(f"The {family} family is for non-negative columns: give the domain Positive().")
    a, b = _POWERS[family]
    if power is not None and a < 1 and power <= 1:
        raise ValueError(
            f"The {family} family needs a weight that vanishes faster at 0: use Positive(power={2 - b:g})."
        )
    return family, Powers(a, b if linear else None, unbounded=domain is None)


def _check_size(
    model: PairwiseModel, rows: Tensor, penalties: int | Iterable[float] | None, wanted: float | None
) -> None:
    """Refuse columns whose matrices do not fit in memory. The path keeps one for each of its penalties."""
    count, dim = rows.shape
    size = model.shared(rows[:1]).values.numel()
    graphs = len(_penalties(1.0, penalties, wanted))
    if penalties is None:
        graphs = min(graphs, _USUAL_PATH)
    check_memory(
        8 * ((_MATRICES + graphs) * size**2 + _ROW_COPIES * count * size),
        f"A graph of {dim:,} columns and {count:,} rows",
        "The need grows as the square of the number of columns, so select fewer.",
    )


def _check_rows(rows: Tensor, names: list[str]) -> None:
    if rows.ndim != 2 or rows.shape[1] < 2 or len(rows) < _MIN_ROWS:
        raise ValueError(f"A graph needs at least {_MIN_ROWS} rows of 2 columns, but x has shape {tuple(rows.shape)}.")
    is_constant = (rows == rows[0]).all(0)
    if is_constant.any():
        raise ValueError(f"The column {names[int(is_constant.nonzero()[0])]} is constant. Leave it out.")
    collinear = [names[column] for column in _collinear_columns(rows)]
    if len(collinear) > 8:
        collinear = [*collinear[:8], "..."]
    if collinear:
        raise ValueError(f"The columns {', '.join(collinear)} determine each other. Leave one of them out.")


def _collinear_columns(rows: Tensor) -> list[int]:
    """One set of columns with a constant linear combination, or none."""
    correlations = rows.T.corrcoef()
    pairs = (correlations.triu(1).abs() > 1 - _COLLINEAR).nonzero()
    if len(pairs):
        return pairs[0].tolist()
    # With no more rows than columns, some combination is always constant, and that says nothing about the columns.
    if len(rows) > rows.shape[1]:
        variances, combinations = torch.linalg.eigh(correlations)
        if variances[0] < _COLLINEAR:
            return (combinations[:, 0].abs() > 1e-3).nonzero()[:, 0].tolist()
    return []


def _check_zeros(rows: Tensor, names: list[str], family: str) -> None:
    """On the orthant an exact 0 has no weight, so a column needs at least two other values."""
    is_binary = ((rows == 0) | (rows == rows.amax(0))).all(0)
    if is_binary.any():
        name = names[int(is_binary.nonzero()[0])]
        raise ValueError(f"The column {name} takes too few distinct values. Leave it out.")
    share = float((rows == 0).double().mean())
    if family == "gamma" and share > _RARE_ZEROS:
        warn(
            f"{share:.0%} of the values are exactly 0, which the gamma family cannot describe, and its misfit shows "
            'as false edges. Use family="exponential" or "gaussian".'
        )


def _warn_of_far_columns(rows: Tensor, names: list[str]) -> None:
    """The orthant's families cannot be centred, and far from 0 their terms in x and in its powers are collinear."""
    is_far = rows.amin(0) > _FAR * rows.std(0)
    if is_far.any():
        warn(
            f"The column {names[int(is_far.nonzero()[0])]} lies over {_FAR} standard deviations from 0, so the "
            "orthant's bound says nothing and edges may be missed. Leave out the domain, or subtract an origin."
        )


def _quadratic(
    model: PairwiseModel, x: Tensor, centre: Tensor, domain: Domain | None, multiplier: float, names: list[str]
) -> Quadratic:
    if domain is None:
        return Quadratic(model, x - centre, torch.ones_like(x), torch.zeros_like(x), multiplier, names)
    x = prepared_for(domain, x)
    return Quadratic(model, x - centre, domain.metric(x).weights, domain.metric_divergence(x), multiplier, names)


def _penalties(largest: float, penalties: int | Iterable[float] | None, wanted: float | None) -> list[float]:
    """The penalties of the path, in falling order. ``largest`` is the one that gives the empty graph."""
    if penalties is None and wanted is not None:
        return [wanted]
    if penalties is None:
        # Longer steps would overshoot the level of the noise. Sixty reach that level for a hundred million rows.
        levels = [largest * 0.85**k for k in range(60)]
    elif isinstance(penalties, Integral):
        count = check_count("penalties", penalties)
        levels = [largest * 0.01 ** (k / max(count - 1, 1)) for k in range(count)]
    elif isinstance(penalties, Iterable):
        levels = [check_positive("Each penalty", level, zero=True) for level in penalties]
    else:
        raise TypeError(f"penalties must be a count or a list, not {penalties!r}. For one, use penalty.")
    if wanted is not None:
        levels.append(wanted)
    return sorted(set(levels), reverse=True)


def _refit(lasso: Lasso, couplings: Tensor, pairs: Tensor) -> Tensor:
    """The unpenalised fit on some edges."""
    joined = torch.zeros_like(norms(couplings), dtype=torch.bool)
    first, second = pairs.T
    joined[0, first, 0, second] = True
    joined[0, second, 0, first] = True
    # An infinite penalty holds the other edges at 0.
    penalties = torch.where(joined, 0, torch.inf).to(couplings)
    try:
        return lasso.solve(penalties, couplings * joined)
    except NoMinimum:
        raise ValueError("Some columns determine another, so the strengths are infinite. Leave that one out.") from None
