"""The simulations of docs/estimation.md: python scripts/estimation_simulations.py STUDY"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from estimation_samplers import by_rejection, gaussian_chain, gaussian_graph, orthant_graph, torus_chain
from numpy.random import Generator
from scipy.special import softmax
from scipy.stats import vonmises_fisher

import scorematch as sm
from scorematch import families

PRECISION, MEAN = np.array([[1.5, 0.5], [0.5, 1.0]]), np.array([0.5, 0.3])
GAUSSIAN = [*PRECISION @ MEAN, *PRECISION[np.triu_indices(2)]]
DIRECTION = np.array([0.6, 0.0, 0.8])


class Case(NamedTuple):
    family: type[families.Family]
    domain: Any
    draw: Callable[[Generator, int], np.ndarray]
    truth: list[float]


def truncated(domain: Any, inside: Callable[[np.ndarray], np.ndarray]) -> Case:
    def draw(random: Generator, n: int) -> np.ndarray:
        return by_rejection(random, n, lambda k: random.multivariate_normal(MEAN, np.linalg.inv(PRECISION), k), inside)

    return Case(families.Gaussian, domain, draw, GAUSSIAN)


def directions(concentration: float) -> Case:
    def draw(random: Generator, n: int) -> np.ndarray:
        return vonmises_fisher(DIRECTION, concentration).rvs(n, random)

    return Case(families.VonMisesFisher, sm.Sphere(), draw, list(concentration * DIRECTION))


def angles(random: Generator, n: int) -> np.ndarray:
    first = random.vonmises(0, 1, n)
    return np.stack([first, first + random.vonmises(0, 1.5, n)], 1)


CASES = {
    "R^d": truncated(None, lambda x: 1),
    "Positive": truncated(sm.Positive(power=1), lambda x: (x > 0).all(1)),
    "Box": truncated(sm.Box(-1, 2), lambda x: ((x > -1) & (x < 2)).all(1)),
    "Region": truncated(sm.Region(lambda x: 2 - x.norm(dim=1)), lambda x: np.hypot(*x.T) < 2),
    "Sphere": directions(3),
    "Torus": Case(families.TorusGraph, sm.Torus(), angles, [1, 0, 0, 0, 1.5, 0, 0, 0]),
    "Simplex": Case(families.Dirichlet, sm.Simplex(), lambda random, n: random.dirichlet([0.7, 2, 4], n), [0.7, 2, 4]),
}


def fitted(case: Case, x: np.ndarray, kernel: Any) -> tuple[np.ndarray, np.ndarray]:
    """The errors of the estimates, and their standard errors."""
    fit = sm.estimate(case.family(x.shape[1]), x, case.domain, kernel)
    values, errors = (torch.cat([v.flatten() for v in part.values()]) for part in (fit.parameters, fit.standard_errors))
    return values.numpy() - case.truth, errors.numpy()


def coverage(repeats: int = 1000, rows: int = 1000, kernels: tuple = (sm.Hyvarinen(), sm.LogCosh(3))) -> None:
    print(f"| Domain | Family | {' | '.join(map(repr, kernels))} |\n|{' --- |' * (2 + len(kernels))}")
    for name, case in CASES.items():
        cells = []
        for kernel in kernels:
            random = np.random.default_rng(0)
            fits = np.array([fitted(case, case.draw(random, rows), kernel) for _ in range(repeats)])
            # A fit that failed has no standard error, and counts as a miss.
            shares = 100 * (np.abs(fits[:, 0]) <= 1.959964 * fits[:, 1]).mean(0)
            failed = np.isnan(fits[:, 1]).any(1).mean()
            cell = f"{shares.mean():.1f} ({shares.min():.1f} to {shares.max():.1f})"
            cells.append(cell + (f", {failed:.1%} failed" if failed else ""))
        print(f"| {name} | {case.family.__name__} | {' | '.join(cells)} |", flush=True)


def outliers(repeats: int = 30, rows: int = 1000) -> None:
    def uniform(random: Generator, n: int) -> np.ndarray:
        x = random.standard_normal((n, 3))
        return x / np.linalg.norm(x, axis=1, keepdims=True)

    sphere, orthant = directions(20), CASES["Positive"]
    settings = {
        "Sphere, none": (sphere, None),
        "Sphere, uniform": (sphere, uniform),
        "Sphere, a cluster at 90°": (sphere, lambda random, n: vonmises_fisher([0, 1, 0], 50).rvs(n, random)),
        "Orthant, none": (orthant, None),
        "Orthant, uniform up to 10": (orthant, lambda random, n: random.uniform(0, 10, (n, 2))),
        "Orthant, a cluster at (6, 6)": (orthant, lambda random, n: random.normal(6, 0.3, (n, 2))),
    }
    print("| Outliers | Hyvärinen | log-cosh, scale 10 | scale 3 | scale 1 |\n| --- | --- | --- | --- | --- |")
    for name, (case, stray) in settings.items():
        random, errors = np.random.default_rng(0), []
        for _ in range(repeats):
            x = case.draw(random, rows)
            if stray is not None:
                x[: rows // 20] = stray(random, rows // 20)
            kernels = (sm.Hyvarinen(), sm.LogCosh(10), sm.LogCosh(3), sm.LogCosh(1))
            errors.append([np.linalg.norm(fitted(case, x, kernel)[0]) for kernel in kernels])
        cells = (f"{error:.0%}" for error in np.median(errors, 0) / np.linalg.norm(case.truth))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def few_rows(repeats: int = 60, dim: int = 8) -> None:
    print("| Rows a parameter | Absent edges flagged at 5% |\n| --- | --- |")
    random, pairs = np.random.default_rng(0), [(i, j) for i in range(dim) for j in range(i + 2, dim)]
    for ratio in (1, 3, 10):
        flagged = []
        for _ in range(repeats):
            fit = sm.estimate(families.TorusGraph(dim), torus_chain(random, ratio * 2 * dim**2, dim, 2)[0])
            flagged += [fit.wald(f"coupling[x{i},x{j}]").p_value < 0.05 for i, j in pairs]
        print(f"| {ratio} | {np.mean(flagged):.1%} |", flush=True)


def covered(fits: list[sm.EstimationResult], truth: float, name: str) -> str:
    """The percentage of a parameter's 95% intervals that hold the truth."""
    lower, upper = (torch.stack(ends) for ends in zip(*(fit.intervals()[name] for fit in fits), strict=True))
    return f"{100 * ((lower <= truth) & (truth <= upper)).double().mean():.1f}"


def clusters(repeats: int = 500) -> None:
    print("| Clusters | Without `clusters` | With |\n| --- | --- | --- |")
    settings = {f"{count} of 10 rows": [10] * count for count in (100, 20, 5)}
    settings["29 of 10 rows and one of 200"] = [10] * 29 + [200]
    for name, sizes in settings.items():
        random, labels = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
        samples = [random.normal(size=len(sizes))[labels] + random.normal(size=len(labels)) for _ in range(repeats)]
        fits = [[sm.estimate(families.Gaussian(1), x, clusters=given) for x in samples] for given in (None, labels)]
        print(f"| {name} | {' | '.join(covered(part, 0, 'linear') for part in fits)} |", flush=True)


def compositions(repeats: int = 100) -> None:
    def draw(random: Generator, concentration: float, dim: int, rows: int) -> np.ndarray:
        # In logarithms, since NumPy's own sampler rounds small parts to 0.
        shape = (rows, dim)
        logs = np.log(random.gamma(concentration + 1, size=shape)) + np.log(random.random(shape)) / concentration
        return softmax(logs, 1)

    settings: dict[str, tuple[float, Callable]] = {
        "α = 0.05, 2,000 × 20": (0.05, lambda r: draw(r, 0.05, 20, 2000)),
        "The same in float32": (0.05, lambda r: draw(r, 0.05, 20, 2000).astype(np.float32)),
        "α = 0.01, 2,000 × 5": (0.01, lambda r: draw(r, 0.01, 5, 2000)),
        "α = 0.1, 400 × 30, from 5,000 counts a row": (
            0.1,
            lambda r: r.multinomial(5000, draw(r, 0.1, 30, 400)) / 5000,
        ),
        "α = 0.5, 400 × 10, from 50 counts a row": (0.5, lambda r: r.multinomial(50, draw(r, 0.5, 10, 400)) / 50),
    }
    print("| Rows | `square` | `min` |\n| --- | --- | --- |")
    for name, (truth, sample) in settings.items():
        random, cells = np.random.default_rng(1), []
        samples = [sample(random) for _ in range(repeats)]
        for weight in ("square", "min"):
            fits = [sm.estimate(families.Dirichlet(x.shape[1]), x, sm.Simplex(weight)) for x in samples]
            values = torch.stack([fit.parameters["concentration"] for fit in fits])
            cells.append(f"{values.mean():.3f} ± {values.std():.3f}, {covered(fits, truth, 'concentration')}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def graphs(repeats: int = 10) -> None:
    settings: dict[str, tuple[Callable, Any]] = {
        "Gaussian chain, partial correlation 0.3, 500 × 30": (lambda r: gaussian_chain(r, 500, 30, 0.3), None),
        "Gaussian chain, 0.49, 1,000 × 50": (lambda r: gaussian_chain(r, 1000, 50, 0.49), None),
        "Gaussian chain, 0.45, 100 × 150": (lambda r: gaussian_chain(r, 100, 150, 0.45), None),
        "Gaussian, random graph, 300 × 60": (lambda r: gaussian_graph(r, 300, 60), None),
        "Orthant, random graph, 1,000 × 60": (lambda r: orthant_graph(r, 1000, 60), sm.Positive()),
        "Orthant, weak edges, 1,000 × 60": (lambda r: orthant_graph(r, 1000, 60, negative=0), sm.Positive()),
        "Torus chain, coupling 2, 500 × 24": (lambda r: torus_chain(r, 500, 24, 2), sm.Torus()),
        "Torus chain, 0.4, 300 × 24": (lambda r: torus_chain(r, 300, 24, 0.4), sm.Torus()),
    }
    print("| Truth | F1 | False edges | Best F1 on the path |\n| --- | --- | --- | --- |")
    for name, (draw, domain) in settings.items():
        random, results = np.random.default_rng(100), []
        for _ in range(repeats):
            x, true = draw(random)
            graph = sm.estimate_graph(x, domain)
            scores = [2 * len(true & set(g.edges)) / (len(true) + len(g.edges)) for g in (graph, *graph.path)]
            results.append([scores[0], len(set(graph.edges) - true) / max(len(graph.edges), 1), max(scores[1:])])
        print("| {} | {:.2f} | {:.0%} | {:.2f} |".format(name, *np.mean(results, 0)), flush=True)


def main() -> None:
    studies: dict[str, Callable] = {"coverage": coverage, "outliers": outliers, "few-rows": few_rows, "graphs": graphs}
    studies |= {"clusters": clusters, "compositions": compositions}
    studies["coverage-at-scale-1"] = lambda repeats=40: coverage(repeats, kernels=(sm.LogCosh(1),))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--repeats", type=int)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", ".*(too few|did not converge|is curved on only|exactly zero|several parts)")
    studies[arguments.study](*filter(None, [arguments.repeats]))


if __name__ == "__main__":
    main()
