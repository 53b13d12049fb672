"""How the rows were sampled, and from that the covariance of a weighted mean of them."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Sampling:
    """The shares of n rows in a mean, and which of them depend on each other.

    Attributes:
        shares: The share of the total weight that one observation of each row has, of shape (n,).
        counts: How many times each row was observed, of shape (n,).
        clusters: Each row's cluster as a number from 0 to G - 1, or None if the rows are independent.
    """

    shares: Tensor
    counts: Tensor
    clusters: Tensor | None = None

    @property
    def weights(self) -> Tensor:
        """Each row's weight in a mean. They sum to 1."""
        return self.shares * self.counts

    @property
    def effective_rows(self) -> float:
        """The number of equally weighted rows that would give a mean the same variance."""
        return 1 / float(self.counts @ self.shares.square())

    @property
    def cluster_count(self) -> int | None:
        """G, or None if the rows are independent."""
        if self.clusters is None:
            return None
        return int(self.clusters.max()) + 1

    @property
    def effective_clusters(self) -> float:
        """The same as ``effective_rows`` for the clusters. It is below G if they differ in size."""
        assert self.clusters is not None, "Independent rows have no clusters to count."
        return 1 / float(torch.bincount(self.clusters, self.weights).square().sum())

    def correction(self, parameters: int) -> float:
        """The factor by which Stata and statsmodels raise a clustered covariance: G/(G - 1) · (n - 1)/(n - P)."""
        clusters = self.cluster_count
        if clusters is None:
            return 1.0
        rows = float(self.counts.sum())
        return clusters / (clusters - 1) * (rows - 1) / max(rows - parameters, 1)


class Scatter:
    """The covariance RᵀR of a weighted mean of vectors (P,) whose expectation is 0, gathered from batches of rows.

    It is held as R, because forming RᵀR would lose twice as many digits to columns that lie far from 0.
    """

    def __init__(self, sampling: Sampling, like: Tensor) -> None:
        self._sampling = sampling
        self._blocks = [like.new_zeros(sampling.cluster_count or 0, len(like))]

    def add(self, positions: Tensor, vectors: Tensor) -> None:
        """Take in the vectors (B, P) of the rows at these positions."""
        sampling = self._sampling
        shares = sampling.shares[positions, None].to(vectors)
        counts = sampling.counts[positions, None].to(vectors)
        if sampling.clusters is not None:
            self._blocks[0].index_add_(0, sampling.clusters[positions].to(vectors.device), counts * shares * vectors)
            return
        self._blocks.append(counts.sqrt() * shares * vectors)
        if sum(map(len, self._blocks)) > 3 * vectors.shape[1]:
            self._blocks = [self.root()]

    def root(self) -> Tensor:
        """R, of shape (k, P) with k ≤ P."""
        stacked = torch.cat(self._blocks)
        if len(stacked) <= stacked.shape[1]:
            return stacked
        return torch.linalg.qr(stacked, mode="r").R
