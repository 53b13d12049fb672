"""Mixtures of Student-t densities on slices. Their conditional densities are such mixtures again.

Shapes use R for the slices, P for the points on each, K for the components, d for the columns and m for the free
directions.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from scorematch.inference.gaps.slices import Slices
from scorematch.inference.target import Randomness

GAUSSIAN = 1e8
"""So many degrees of freedom make a Student-t a Gaussian, to the precision of float32."""


class Mixture(NamedTuple):
    """A mixture on all of R^d, in float64."""

    log_weights: Tensor
    """Of shape (K,)."""
    means: Tensor
    """Of shape (K, d)."""
    precisions: Tensor
    """The inverse scale matrices, of shape (K, d, d)."""
    degrees: Tensor
    """The degrees of freedom, of shape (K,)."""

    def on(self, slices: Slices) -> "SliceMixture":
        """The conditional density on each slice."""
        known = self.means.shape[1] - slices.dim
        offsets = slices.origins[:, None] - self.means
        pulls = torch.einsum("rki,kij->rkj", offsets, self.precisions)
        # A component's squared distance is quadratic in t. Completing the square gives its centre on the slice, and
        # the distance that remains there.
        curvatures = slices.bases.mT[:, None] @ torch.einsum("kij,rjm->rkim", self.precisions, slices.bases)
        factors = torch.linalg.cholesky(curvatures)
        slopes = pulls @ slices.bases
        centres = -torch.cholesky_solve(slopes[..., None], factors)[..., 0]
        distances = ((offsets * pulls).sum(2) + (slopes * centres).sum(2)).clamp(min=0)

        log_heights = self.log_weights + self.precisions.logdet() / 2 - _log_determinant(factors)
        log_weights = log_heights + _log_student(distances, known, self.degrees)
        # Each known cell adds a degree of freedom, and far known cells widen the component.
        degrees = self.degrees + known
        narrowing = (degrees / (self.degrees + distances)).sqrt()
        return SliceMixture(log_weights, centres, factors * narrowing[..., None, None], degrees)


@dataclass(frozen=True)
class SliceMixture:
    """One mixture for each slice, in its coordinates t.

    Attributes:
        log_weights: Of shape (R, K). They sum to the density of the known cells, and not to 1.
        centres: Of shape (R, K, m).
        factors: The lower Cholesky factors of the inverse scale matrices, of shape (R, K, m, m).
        degrees: The degrees of freedom, of shape (K,).
    """

    log_weights: Tensor
    centres: Tensor
    factors: Tensor
    degrees: Tensor

    @classmethod
    def pool(cls, members: Sequence["SliceMixture"], shares: Sequence[float]) -> "SliceMixture":
        """The mixture of these mixtures."""
        pairs = zip(members, shares, strict=True)
        log_weights = [member.log_weights.log_softmax(1) + math.log(share) for member, share in pairs]
        return cls(
            torch.cat(log_weights, 1),
            torch.cat([member.centres for member in members], 1),
            torch.cat([member.factors for member in members], 1),
            torch.cat([member.degrees for member in members]),
        )

    def __getitem__(self, rows: Tensor) -> "SliceMixture":
        return replace(self, log_weights=self.log_weights[rows], centres=self.centres[rows], factors=self.factors[rows])

    def mean(self) -> Tensor:
        """Of shape (R, m)."""
        return (self.log_weights.softmax(1)[..., None] * self.centres).sum(1)

    def sample(self, count: int, random: Randomness) -> Tensor:
        """Independent draws, of shape (R, count, m)."""
        slices, _, dim = self.centres.shape
        labels = quantiles(self.log_weights, random.uniform(slices, count))
        rows = torch.arange(slices, device=labels.device)[:, None]
        half_degrees = self.degrees[labels, None] / 2
        noise = random.normal(slices, count, dim) * (half_degrees / random.gamma(half_degrees)).sqrt()
        offsets = torch.linalg.solve_triangular(self.factors[rows, labels].mT, noise[..., None], upper=True)
        return self.centres[rows, labels] + offsets[..., 0]

    def log_prob(self, t: Tensor) -> Tensor:
        """The log densities (R, P) of points (R, P, m), up to a constant for each slice."""
        return self._log_terms(self._whiten(t).square().sum(3)).logsumexp(2)

    def score(self, t: Tensor) -> Tensor:
        """The gradient of ``log_prob``, in the shape of t."""
        whitened = self._whiten(t)
        distances = whitened.square().sum(3)
        weights = self._log_terms(distances).softmax(2) * (self.degrees + t.shape[2]) / (self.degrees + distances)
        return -torch.einsum("rpkj,rkij->rpi", weights[..., None] * whitened, self.factors)

    def _whiten(self, t: Tensor) -> Tensor:
        whitened = torch.einsum("rpi,rkij->rpkj", t, self.factors)
        return whitened.sub_(torch.einsum("rki,rkij->rkj", self.centres, self.factors)[:, None])

    def _log_terms(self, distances: Tensor) -> Tensor:
        log_heights = self.log_weights + _log_determinant(self.factors)
        return log_heights[:, None] + _log_student(distances, self.centres.shape[2], self.degrees)


def quantiles(log_weights: Tensor, shares: Tensor) -> Tensor:
    """For each row of weights (R, K), the indices (R, P) at these shares (R, P) of its total."""
    edges = log_weights.softmax(1).cumsum(1)
    return torch.searchsorted(edges, shares * edges[:, -1:], right=True).clamp(max=edges.shape[1] - 1)


def _log_determinant(triangular: Tensor) -> Tensor:
    return triangular.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def _log_student(distances: Tensor, dim: int, degrees: Tensor) -> Tensor:
    """The log density of a standard Student-t at the given squared radii."""
    power = (degrees + dim) / 2
    constant = power.lgamma() - (degrees / 2).lgamma() - dim / 2 * (degrees * math.pi).log()
    return constant - power * (distances / degrees).log1p()
