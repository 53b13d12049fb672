"""Rows from known models, drawn without the library, for the estimation scripts."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr, ndtri

Edges = set[tuple[int, int]]


def by_rejection(random: Generator, n: int, propose: Callable[[int], np.ndarray], chance: Callable) -> np.ndarray:
    """Exact draws: each proposal is kept with the probability ``chance(rows)``."""
    kept: list[np.ndarray] = []
    while sum(map(len, kept)) < n:
        rows = propose(4 * n)
        kept.append(rows[random.random(len(rows)) < chance(rows)])
    return np.concatenate(kept)[:n]


def edges_of(precision: np.ndarray) -> Edges:
    return set(zip(*(index.tolist() for index in np.triu(precision, 1).nonzero()), strict=True))


def gaussian_chain(random: Generator, n: int, dim: int, link: float) -> tuple[np.ndarray, Edges]:
    """Neighbours have the partial correlation ``link``."""
    precision = np.eye(dim) - link * (np.eye(dim, k=1) + np.eye(dim, k=-1))
    return random.multivariate_normal(np.zeros(dim), np.linalg.inv(precision), n), edges_of(precision)


def sparse_precision(random: Generator, dim: int, degree: float, negative: float) -> np.ndarray:
    """A random graph with a least eigenvalue of 0.3, in which a share ``negative`` of the entries is below 0."""
    sizes = random.uniform(0.4, 1, (dim, dim)) * np.where(random.random((dim, dim)) < negative, -1, 1)
    upper = np.triu(sizes * (random.random((dim, dim)) < degree / dim), 1)
    return upper + upper.T + (0.3 - np.linalg.eigvalsh(upper + upper.T)[0]) * np.eye(dim)


def gaussian_graph(random: Generator, n: int, dim: int, degree: float = 3) -> tuple[np.ndarray, Edges]:
    precision = sparse_precision(random, dim, degree, 0.5)
    return random.multivariate_normal(np.zeros(dim), np.linalg.inv(precision), n), edges_of(precision)


def orthant_graph(
    random: Generator, n: int, dim: int, degree: float = 2, negative: float = 0.5, shift: float = 0.0
) -> tuple[np.ndarray, Edges]:
    """A Gaussian with η = shift, cut to the orthant. Each row ends a Gibbs chain of its own."""
    precision, x = sparse_precision(random, dim, degree, negative), np.abs(random.standard_normal((dim, n)))
    for j in np.tile(np.arange(dim), 30):
        near = precision[j].nonzero()[0]
        mean, spread = x[j] + (shift - precision[j, near] @ x[near]) / precision[j, j], precision[j, j] ** -0.5
        x[j] = mean - spread * ndtri(random.random(n) * ndtr(mean / spread))
    return x.T.copy(), edges_of(precision)


def torus_chain(random: Generator, n: int, dim: int, coupling: float) -> tuple[np.ndarray, Edges]:
    """Each angle is the one before it plus a von Mises step."""
    steps = random.vonmises(0.3, coupling, (n, dim))
    steps[:, 0] = random.uniform(-np.pi, np.pi, n)
    return steps.cumsum(1) % (2 * np.pi), {(j, j + 1) for j in range(dim - 1)}
