"""Draws for the gaps in training rows, for ``data.incomplete=impute``.

Score matching needs whole rows, so the gaps are filled before it starts, by stochastic EM (Celeux and Diebolt 1985):
fit a mixture to the rows as they are filled now, draw the gaps from it anew, and repeat. Draws keep the rows' spread,
where means would pile up on a thin sheet. A row is always filled by a mixture that was fitted without it, since it
would otherwise hold on to its last draw.
"""

import math

import torch
from torch import Tensor

from scorematch.data.dequantization import dequantize
from scorematch.data.outliers import OutlierLimits
from scorematch.data.relations import Relations, cell_order, find_relations
from scorematch.data.whole_values import round_cells
from scorematch.energies.mixtures import em
from scorematch.energies.warped import Warp
from scorematch.inference.gaps.mixtures import Mixture
from scorematch.inference.gaps.slices import slices_through
from scorematch.inference.target import Randomness
from scorematch.risk.rounding import rounding_steps

MAX_COLUMNS = 200
# The mixtures are fitted to at most this many rows. The last of them fills all the others.
_MAX_ROWS = 5000
_FOLDS = 5
_SIZES = (2, 4, 8, 16, 32, 64, 128)
_MIN_ROWS_PER_COMPONENT = 15
# The number of passes with one component at the start, and with the best number at the end.
_FIRST_SWEEPS = 4
_LAST_SWEEPS = 4
_DEGREES = 8.0
_SHRINKAGE = 5.0
_EM_STEPS = 12
# A column is tried for an exact relation if the others explain all but this share of its variance.
_UNEXPLAINED = 0.25
# A relation among m columns counts if so many more than m distinct rows have them all, and all keep it.
_SPARE_ROWS = 10


def fill_gaps(x: Tensor, given: Tensor, train: Tensor, warp: Warp) -> Tensor:
    """The rows with a draw in each gap. The randomness comes from torch's global generator.

    Args:
        x: Float64 rows (n, d) of every split, with NaN in the gaps.
        given: Their conditions as continuous columns, of shape (n, k). k may be 0.
        train: The positions of the training rows, in random order and repeated by their weights.
        warp: The log and logit transforms, whose bounds the draws must keep.
    """
    is_gap = x.isnan()
    train = train[:_MAX_ROWS]
    # Rounded values are spread over their cells, or components would collapse onto them.
    steps = rounding_steps(x[train])
    known = warp(dequantize(x, steps, warp, torch.default_generator)).masked_fill(is_gap, math.nan)
    known = torch.cat([known, given], 1)
    centre = known[train].nanmedian(0).values
    known = known - centre

    draws = _first_draws(known, train)
    is_wild = OutlierLimits.of(draws[train]).beyond(draws[train]).any(1)
    train = train[~is_wild]
    _run_stochastic_em(known, draws, train)

    filled = torch.where(is_gap, warp.inverse((draws + centre)[:, : x.shape[1]]), x)
    return _like_known_cells(filled, x, train, steps, warp)


def _first_draws(known: Tensor, train: Tensor) -> Tensor:
    """Each gap gets a random value of its column."""
    draws = known.clone()
    for column, source in zip(draws.T, known[train].T, strict=True):
        values = source[~source.isnan()]
        gaps = column.isnan()
        column[gaps] = values[torch.randint(len(values), (int(gaps.sum()),))]
    return draws


def _run_stochastic_em(known: Tensor, draws: Tensor, train: Tensor) -> None:
    """Improve ``draws`` in place, with as many components as predict the known cells of other rows best."""
    distinct, copies = train.unique(return_inverse=True)
    folds = torch.randperm(len(distinct)) % _FOLDS

    def sweep(size: int) -> float:
        log_likelihood = 0.0
        for fold in range(_FOLDS):
            mixture = _fit(draws[train[folds[copies] != fold]], size)
            log_likelihood += _redraw(mixture, known, draws, distinct[folds == fold])
        return log_likelihood

    log_likelihoods = {1: [sweep(1) for _ in range(_FIRST_SWEEPS)][-1]}
    best = 1
    for size in _SIZES:
        if size * _MIN_ROWS_PER_COMPONENT > len(distinct) or size > 4 * best:
            break
        log_likelihoods[size] = sweep(size)
        best = max(log_likelihoods, key=log_likelihoods.__getitem__)
    for _ in range(_LAST_SWEEPS):
        sweep(best)

    is_left = known.isnan().any(1)
    is_left[train] = False
    _redraw(_fit(draws[train], best), known, draws, is_left.nonzero()[:, 0])


def _fit(rows: Tensor, size: int) -> Mixture:
    fit = em.fit_mixture(em.DesignMatrix(rows), size, _DEGREES, _SHRINKAGE, _EM_STEPS)
    return Mixture(fit.weights.log(), fit.means, fit.precisions, torch.full_like(fit.weights, _DEGREES))


def _redraw(mixture: Mixture, known: Tensor, draws: Tensor, rows: Tensor) -> float:
    """Draw the gaps of these rows anew, and return the log-likelihood of their known cells."""
    dim = known.shape[1]
    random = Randomness(None, known)
    log_likelihood = 0.0
    groups = slices_through(known[rows], known.new_zeros(dim), known.new_zeros(0, dim), known[rows, :0])
    for positions, slices in groups:
        conditional = mixture.on(slices)
        log_likelihood += float(conditional.log_weights.logsumexp(1).sum())
        draws[rows[positions]] = slices.points(conditional.sample(1, random))[:, 0]
    return log_likelihood


def _like_known_cells(filled: Tensor, x: Tensor, train: Tensor, steps: Tensor, warp: Warp) -> Tensor:
    """Put the draws on their columns' grids, within their ranges and on any exact relations, as the known cells are."""
    columns = [str(position) for position in range(x.shape[1])]
    present = [column[~column.isnan()].unique() for column in x.T]
    low, high = torch.stack([values[[0, -1]] for values in present], 1)
    # The mixtures' tails are heavy, and a far draw would pass for an outlier in the data.
    filled = filled.clamp(low, high)

    relations = _relations_despite_gaps(x[train], filled[train], columns)
    order = cell_order(columns, relations)
    grids = {place: present[column] for place, column in enumerate(order) if steps[column]}
    mended = filled.clone()
    mended[:, order] = round_cells(filled[:, order], x[:, order].isnan(), grids, relations)
    return torch.where(warp.outside(mended)[:, None], filled, mended)


def _relations_despite_gaps(x: Tensor, filled: Tensor, columns: list[str]) -> Relations:
    """Few rows may be whole. So the filled rows suggest which columns to try together, and known cells decide."""
    correlations = torch.atleast_2d(torch.corrcoef(filled.T)).nan_to_num()
    precision = torch.linalg.inv(correlations + 1e-6 * torch.eye(len(columns)))
    constraints = []
    for loadings in precision[precision.diagonal() > 1 / _UNEXPLAINED]:
        ranked = loadings.abs().argsort(descending=True)
        whole_rows = (~x[:, ranked].isnan()).cummin(1).values.sum(0)
        tried = ranked[whole_rows >= torch.arange(len(ranked)) + _SPARE_ROWS]
        for constraint in _constraints(x, tried):
            # More rows have the few columns that take part, and can refute a relation that held by chance.
            constraints += _constraints(x, constraint[:-1].nonzero()[:, 0])
    if not constraints:
        return Relations.none(len(columns))
    matrix, totals = torch.stack(constraints).split(len(columns), 1)
    spread = filled.std(0)
    lengths = (matrix * spread).norm(dim=1, keepdim=True)
    inverse = torch.linalg.pinv(matrix * spread / lengths, rtol=1e-3)
    exact = filled - spread * (inverse @ ((matrix @ filled.T - totals) / lengths)).T
    return find_relations(exact, columns)


def _constraints(x: Tensor, columns: Tensor) -> list[Tensor]:
    """Vectors (a, b) with a · x = b in all rows that have these columns. a has an entry for every column of x."""
    rows = x[:, columns]
    rows = rows[~rows.isnan().any(1)]
    if len(columns) < 2 or len(rows) < len(columns) - 1 + _SPARE_ROWS:
        return []
    names = [str(column) for column in columns.tolist()]
    relations = find_relations(rows, names)
    constraints = x.new_zeros(len(relations.names), x.shape[1] + 1)
    constraints[:, columns[cell_order(names, relations)]] = relations.matrix
    constraints[:, -1] = relations.intercepts
    return list(constraints)
