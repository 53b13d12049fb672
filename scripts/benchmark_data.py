"""The tables and densities behind docs/quality.md."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from sklearn import datasets
from torch import Tensor

Splits = tuple[np.ndarray, np.ndarray, np.ndarray]
LogDensity = Callable[[Tensor], Tensor]
Draws = tuple[Tensor, LogDensity]

UCI_FILES = {"red": "winequality-red.csv", "white": "winequality-white.csv", "parkinsons": "parkinsons_updrs.data"}


def uci(folder: Path, name: str) -> Splits:
    """The protocol of Wenliang et al. 2019: dequantise or thin, whiten, add noise of 0.05 once, split 81/9/10."""
    rng = np.random.default_rng(0)
    rows = pd.read_csv(folder / UCI_FILES[name], sep=None, engine="python", encoding="utf-8-sig").to_numpy(float)
    if name == "parkinsons":
        rows = rows[:, 3:]
        similar = np.abs(np.corrcoef(rows.T)) > 0.98
        rows = rows[:, [j for j in range(len(similar)) if not similar[j, j + 1 :].any()]]
    else:
        rows = rows[:, :-1]
        rows = rows + rng.uniform(-1, 1, rows.shape) * [np.median(np.diff(np.unique(column))) for column in rows.T]
    rows = rng.permutation(rows - rows.mean(0))
    variances, axes = np.linalg.eigh(np.cov(rows.T))
    signs = np.sign([axis[np.abs(axis).argmax()] for axis in axes.T])
    rows = rows @ (axes * signs / variances**0.5) + 0.05 * rng.standard_normal(rows.shape)
    return _split(rows.astype(np.float32).astype(float), 0.81, 0.9)


def small_table(name: str, sachs: Path | None) -> Splits:
    """Standardised, given noise of 0.1 once, and split 60/15/25."""
    if name == "sachs":
        rows = np.log(pd.read_csv(sachs).select_dtypes("number").to_numpy())
    elif name == "digits":
        rows = datasets.load_digits().data
        rows = rows[:, np.sort(np.argsort(-rows.std(0))[:48])]
    else:
        rows = {"cancer": datasets.load_breast_cancer, "diabetes": datasets.load_diabetes}[name]().data
    rng = np.random.default_rng(0)
    rows = rng.permutation((rows - rows.mean(0)) / rows.std(0))
    return _split(rows + 0.1 * rng.standard_normal(rows.shape), 0.6, 0.75)


def _split(rows: np.ndarray, first: float, second: float) -> Splits:
    train, val, test = np.split(rows, [int(first * len(rows)), int(second * len(rows))])
    return train, val, test


def true_score(log_p: LogDensity, x: Tensor) -> Tensor:
    return torch.func.grad(lambda rows: log_p(rows).sum())(x)


def _chains(log_p: LogDensity, x: Tensor, step: float, rounds: int) -> Draws:
    """Each row is the end of a Hamiltonian chain of its own."""
    for _ in range(rounds):
        start = torch.randn_like(x)
        size = step * (0.5 + torch.rand(len(x), 1))
        y, momentum, force = x, start, true_score(log_p, x)
        for _ in range(12):
            momentum = momentum + size / 2 * force
            y = y + size * momentum
            force = true_score(log_p, y)
            momentum = momentum + size / 2 * force
        gain = log_p(y) - log_p(x) + (start.square() - momentum.square()).sum(1) / 2
        x = torch.where((torch.rand(len(x)).log() < gain)[:, None], y, x)
    return x, log_p


def _recursion(n: int, dim: int, lags: int, law: Callable[..., tuple[Tensor, Tensor | float]]) -> Draws:
    """The first columns are standard normal. ``law`` gives each other's mean and spread from the ``lags`` before."""
    x = torch.randn(n, dim)
    for i in range(lags, dim):
        mean, spread = law(*x[:, i - lags : i].T)
        x[:, i] = mean + spread * x[:, i]

    def log_p(x: Tensor) -> Tensor:
        mean, spread = law(*(x[:, lag : dim - lags + lag] for lag in range(lags)))
        later = ((x[:, lags:] - mean) / spread).square() / 2 + torch.as_tensor(spread).log()
        return -x[:, :lags].square().sum(1) / 2 - later.sum(1)

    return x, log_p


def _axes(dim: int, seed: int) -> Tensor:
    return torch.linalg.qr(torch.randn(dim, dim, generator=torch.Generator().manual_seed(seed))).Q


def _turned(draws: Draws, seed: int) -> Draws:
    axes = _axes(draws[0].shape[1], seed)
    return draws[0] @ axes, lambda x: draws[1](x @ axes.T)


def _blurred(n: int, centres: Tensor, width: float) -> Draws:
    x = centres[torch.randint(len(centres), (n,))] + width * torch.randn(n, centres.shape[1])
    return x, lambda x: ((x[:, None] - centres).square().sum(2) / (-2 * width**2)).logsumexp(1)


def spiral(n: int) -> Draws:
    turns = 3 * math.pi * torch.linspace(0.25, 1, 400).sqrt()
    arm = torch.view_as_real(torch.polar(turns / 4, turns))
    return _blurred(n, torch.cat([arm, -arm]), 0.15)


def sines(n: int, dim: int = 10) -> Draws:
    return _recursion(n, dim, 1, lambda before: (1.5 * (1.5 * before).sin(), 0.4))


def wells(n: int) -> Draws:
    return _chains(lambda x: (0.6 * x * x.roll(1, 1) - (x * x - 1) ** 2).sum(1), torch.randn(n, 16), 0.2, 60)


def ica(n: int) -> Draws:
    sources = torch.distributions.StudentT(4.0)
    return _turned((sources.sample((n, 32)), lambda x: -2.5 * (x * x / 4).log1p().sum(1)), 1)


def phi4(n: int) -> Draws:
    def log_p(x: Tensor) -> Tensor:
        field = x.unflatten(1, (8, 8))
        tension = sum((field - field.roll(1, axis)).square() for axis in (1, 2))
        return (0.3 * field**2 - 0.5 * field**4 - 0.25 * tension).sum((1, 2))

    return _chains(log_p, 0.5 * torch.randn(n, 64), 0.15, 40)


def helix(n: int) -> Draws:
    angles = torch.linspace(0, 4 * math.pi, 300)
    return _blurred(n, torch.stack([angles.cos(), angles.sin(), angles / 4], 1), 0.2)


def volatility(n: int) -> Draws:
    return _recursion(n, 12, 1, lambda before: (0.3 * before, (0.2 + 0.6 * before.square()).sqrt()))


def products(n: int) -> Draws:
    return _recursion(n, 8, 2, lambda first, second: (2 * first.tanh() * second.tanh(), 0.5))


def turned_bananas(n: int) -> Draws:
    return _turned(_recursion(n, 12, 1, lambda before: (2 * (-before.square() / 2).exp() - 1, 0.5)), 2)


def boltzmann(n: int) -> Draws:
    """A Gaussian restricted Boltzmann machine, with its 12 hidden units summed out."""
    filters = 0.45 * torch.randn(12, 16, generator=torch.Generator().manual_seed(3))
    states = torch.cartesian_prod(*[torch.tensor([-1.0, 1.0])] * 12) @ filters
    picks = torch.multinomial((states.square().sum(1) / 2).softmax(0), n, replacement=True)
    return states[picks] + torch.randn(n, 16), lambda x: (x @ filters.T).cosh().log().sum(1) - x.square().sum(1) / 2


def clusters(n: int) -> Draws:
    return _blurred(n, 2 * torch.randn(6, 10, generator=torch.Generator().manual_seed(4)), 0.8)


# Name: (draws, training rows). No setting was chosen on the densities from the helix on.
DENSITIES: dict[str, tuple[Callable[[int], Draws], int]] = {
    **{make.__name__: (make, 10_000) for make in (spiral, sines, wells, ica, phi4)},
    "sines_wide": (partial(sines, dim=100), 10_000),
    "sines_long": (sines, 100_000),
    "sines_million": (sines, 1_000_000),
    **{make.__name__: (make, 10_000) for make in (helix, volatility, products, turned_bananas, boltzmann, clusters)},
}
