"""Regularised expectation-maximisation for mixtures of Gaussian or Student-t components.

Shapes use K for the components, N for the rows and d for the columns. Large tensors are changed in place, since
allocating them would take much of the time.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from scorematch.threads import follow_load

# A component that explains fewer rows than this is a spike on the sample, and is dropped.
MIN_ROWS = 5.0
# Added to every variance, as a share of the column's own.
_VARIANCE_FLOOR = 1e-7
# The most products z_i z_j that are stored for a table.
_MAX_PRODUCTS = 2**25
# EM stops once a step changes the log-likelihood of all rows together by less than this many nats.
_TOLERANCE = 0.02
# Each of several starts gets this many steps before the likeliest is chosen.
_TRIAL_STEPS = 4
# Leaving a row out could empty a small component. So at least these shares of its weight and its determinant stay.
_MIN_WEIGHT_LEFT = 0.05
_MIN_DETERMINANT_LEFT = 0.02


class Components(NamedTuple):
    """Weights (K,), means (K, d) and inverse scale matrices (K, d, d) of a mixture."""

    weights: Tensor
    means: Tensor
    precisions: Tensor


class DesignMatrix:
    """A table, prepared for the two products that EM repeats. With z = (x, 1), both are linear in z zᵀ."""

    def __init__(self, x: Tensor) -> None:
        self.x = x
        self._z = torch.cat([x, x.new_ones(len(x), 1)], 1)
        self._width = self._z.shape[1]
        # The entries (i, j) of the upper triangle of z zᵀ.
        self._i, self._j = torch.triu_indices(self._width, self._width, device=x.device)
        self._products: Tensor | None = None

    def _products_for(self, count: int) -> Tensor | None:
        """Those entries for every row, or None if a loop over ``count`` components is faster or they do not fit."""
        has_few_components = count <= self._width // 6
        if has_few_components or len(self._z) * len(self._i) > _MAX_PRODUCTS:
            return None
        if self._products is None:
            self._products = torch.cat([self._z[:, [i]] * self._z[:, i:] for i in range(self._width)], 1)
        return self._products

    def moments(self, weights: Tensor) -> Tensor:
        """Σ_n w_kn z_n z_nᵀ for weights (K, N). Shape (K, d + 1, d + 1)."""
        products = self._products_for(len(weights))
        if products is None:
            return torch.stack([(self._z.T * row_weights) @ self._z for row_weights in weights])
        triangle = weights @ products
        moments = weights.new_empty(len(weights), self._width, self._width)
        moments[:, self._i, self._j] = triangle
        moments[:, self._j, self._i] = triangle
        return moments

    def distances(self, means: Tensor, precisions: Tensor) -> Tensor:
        """Squared Mahalanobis distances. Shape (K, N)."""
        count, dim = means.shape
        identity = torch.eye(dim).to(means).expand(count, -1, -1)
        # This matrix takes z to x - μ, so each distance is a quadratic form in z.
        centring = torch.cat([identity, -means[..., None]], 2)
        forms = centring.mT @ precisions @ centring
        products = self._products_for(count)
        if products is None:
            distances = torch.stack([(self._z @ form * self._z).sum(1) for form in forms])
        else:
            # An entry off the diagonal stands for its mirror image too.
            multiplicity = torch.where(self._i == self._j, 1, 2).to(forms)
            distances = (forms[:, self._i, self._j] * multiplicity) @ products.T
        return distances.clamp_min_(0)


def log_kernel(distances: Tensor, dim: int, degrees: float | None) -> Tensor:
    """The log density of a standard Gaussian or Student-t at the given squared radii."""
    if degrees is None:
        return -0.5 * (distances + dim * math.log(2 * math.pi))
    power = (degrees + dim) / 2
    constant = math.lgamma(power) - math.lgamma(degrees / 2) - dim / 2 * math.log(degrees * math.pi)
    return constant - power * torch.log(distances / degrees + 1)


def seed_components(x: Tensor, count: int) -> Components:
    """Equal, narrow components on rows picked by greedy k-means++, from torch's global generator."""
    variances = column_variances(x)
    pool = x[torch.randperm(len(x))[: 500 + 10 * count]]
    standardised = pool / variances.sqrt()
    picks = [0]
    # Each row's distance to the nearest centre so far.
    nearest = (standardised - standardised[0]).norm(dim=1)
    for _ in range(count - 1):
        # Candidates are drawn by distance. Its square would spend most of the centres on outliers.
        candidates = torch.multinomial(nearest + 1e-12, 3, replacement=True)
        outcomes = torch.cdist(standardised[candidates], standardised).minimum(nearest)
        best = outcomes.sum(1).argmin()
        picks.append(int(candidates[best]))
        nearest = outcomes[best]
    # Each component is a tenth as wide as the typical distance from a row to its centre.
    precision = torch.diag(100 / variances / nearest.square().mean().clamp_min(1e-6))
    return Components(x.new_full((count,), 1 / count), pool[picks], precision.expand(count, -1, -1))


def column_variances(x: Tensor) -> Tensor:
    """The variance of each column, or 1 for a constant one."""
    variances = x.var(0, correction=0)
    return torch.where(variances > 0, variances, 1.0)


def fit_mixture(
    rows: DesignMatrix, count: int, degrees: float | None, shrinkage: float, steps: int, starts: int = 1
) -> Components:
    """At most ``count`` components by EM, from the likeliest of several starts, which are tried on a subsample."""
    start = seed_components(rows.x, count)
    if starts > 1 and count > 1:
        size, dim = rows.x.shape
        subsample = DesignMatrix(rows.x[torch.randperm(size)[: 100 * count + 20 * dim]])
        seeds = [start] + [seed_components(rows.x, count) for _ in range(starts - 1)]
        trials = [run_em(subsample, seed, degrees, shrinkage, _TRIAL_STEPS) for seed in seeds]
        start, _ = max(trials, key=lambda trial: trial[1])
    fit, _ = run_em(rows, start, degrees, shrinkage, steps)
    return fit


def run_em(
    rows: DesignMatrix, start: Components, degrees: float | None, shrinkage: float, steps: int
) -> tuple[Components, float]:
    """Improve ``start`` by at most ``steps`` rounds of EM on float64 rows. Also gives the mean log-likelihood.

    Two things keep small components from overfitting. Each scale matrix is shrunk, with the weight of ``shrinkage``
    rows, towards the harmonic mean of all of them. And each row is judged by components from which its own
    contribution has been removed, so that a component cannot hold on to a row merely for having fitted it.
    """
    weights, means, precisions = start
    size, dim = rows.x.shape
    floor = torch.diag(_VARIANCE_FLOOR * column_variances(rows.x))
    # From the step before: each row's weight in each component's mean (K, N), each component's number of rows (K,),
    # and the scale matrix towards which all are shrunk.
    row_weights: Tensor | None = None
    counts: Tensor | None = None
    prior: Tensor | None = None
    previous_likelihood = -math.inf
    for _ in range(steps):
        follow_load()
        # The E step.
        distances = rows.distances(means, precisions)
        logits = (weights.log() + 0.5 * precisions.logdet())[:, None]
        if row_weights is not None and counts is not None:
            logits = _leave_each_row_out(distances, row_weights, counts + shrinkage).add_(logits)
        logits = log_kernel(distances, dim, degrees).add_(logits)
        responsibilities, likelihood = _normalise(logits)
        is_supported = _is_supported(responsibilities.sum(1))
        if not is_supported.all():
            distances = distances[is_supported]
            responsibilities, _ = _normalise(logits[is_supported])
        counts = responsibilities.sum(1)
        row_weights = responsibilities
        if degrees is not None:
            # A Student-t gives its far rows less weight.
            row_weights.div_(distances.add_(degrees)).mul_(degrees + dim)

        # The M step.
        moments = rows.moments(row_weights)
        means = moments[:, dim, :dim] / moments[:, dim, dim, None]
        scatters = moments[:, :dim, :dim] - moments[:, :dim, dim, None] * means[:, None]
        if prior is None:
            prior = scatters.sum(0) / size + floor
        weights = counts / size
        scales = (scatters + shrinkage * prior) / (counts + shrinkage)[:, None, None] + floor
        precisions = torch.cholesky_inverse(torch.linalg.cholesky(scales))
        prior = torch.linalg.inv(torch.einsum("k,kij->ij", weights, precisions))

        if abs(likelihood - previous_likelihood) < _TOLERANCE / size:
            break
        previous_likelihood = likelihood
    return Components(weights, means, precisions), likelihood


def _leave_each_row_out(distances: Tensor, row_weights: Tensor, counts: Tensor) -> Tensor:
    """Change each distance, in place, to that from the component as it would be without that row.

    Args:
        distances: Squared Mahalanobis distances, of shape (K, N).
        row_weights: Each row's weight in each component, of shape (K, N). It is overwritten.
        counts: The number by which each component's scatter was divided, of shape (K,).

    Returns:
        What leaving the row out adds to half the log determinant of the precision, of shape (K, N).
    """
    # Without the row, the mean moves away from it, which stretches its offset by this factor.
    weight_left = (row_weights / -row_weights.sum(1, keepdim=True)).add_(1).clamp_min_(_MIN_WEIGHT_LEFT)
    stretch = weight_left.reciprocal_()
    distances *= stretch
    # The scatter loses a term of rank one. The determinant lemma and Sherman-Morrison give the two effects.
    determinant_left = row_weights.mul_(distances).div_(-counts[:, None]).add_(1).clamp_min_(_MIN_DETERMINANT_LEFT)
    distances.mul_(stretch).div_(determinant_left)
    return determinant_left.log_().mul_(-0.5)


def _normalise(logits: Tensor) -> tuple[Tensor, float]:
    """Responsibilities (K, N), and the mean log-likelihood."""
    largest = logits.amax(0)
    # The clamp keeps exp away from subnormal numbers, which are many times slower.
    terms = (logits - largest).clamp_min_(-60).exp_()
    total = terms.sum(0)
    likelihood = float((largest + total.log()).mean())
    return terms.div_(total), likelihood


def _is_supported(counts: Tensor) -> Tensor:
    """Which components explain enough rows to stay. The largest always does."""
    is_supported = counts >= MIN_ROWS
    is_supported[counts.argmax()] = True
    return is_supported
