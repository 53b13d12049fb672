"""Measure the diffusion recipe on published benchmarks, for docs/probabilities.md.

python scripts/benchmark_probabilities.py earthquake flood fire alanine --data FOLDER [--seeds 1 2 3]
python scripts/benchmark_probabilities.py telescope two_moons slcp --data FOLDER [--overrides model=stack]
python scripts/benchmark_probabilities.py far_modes
python scripts/benchmark_probabilities.py mnist --data FOLDER --run RUN [--images docs/images]

The docs list the folder's files and their sources. A seed decides both the split and the fit.
"""

import argparse
import logging
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier
from torch import Tensor, nn

import scorematch as sm
from scorematch.rules.domains.views import unit_vectors

EARTH_FILES = {"earthquake": "quakes_all.csv", "flood": "flood.csv", "fire": "fire.csv"}
Figures = dict[str, float]


def fit(options: argparse.Namespace, seed: int, *data: Any, recipe: str = "", **more: Any) -> tuple[Any, Figures]:
    """A model, and the seconds that it took on the clock and on the processor."""
    overrides = [*recipe.split(), f"seed={seed}", "trainer.enable_progress_bar=false", *options.overrides]
    began = (time.perf_counter(), time.process_time())
    model = sm.fit(*data, overrides=overrides, **more)
    return model, {"seconds": time.perf_counter() - began[0], "CPU seconds": time.process_time() - began[1]}


def in_three(rows: np.ndarray, seed: int) -> list[np.ndarray]:
    """80% for training, 10% for validation and 10% for testing."""
    shuffled = rows[np.random.default_rng(seed).permutation(len(rows))]
    return np.split(shuffled, [int(0.8 * len(rows)), int(0.9 * len(rows))])


@torch.no_grad()
def earth(name: str, seed: int, options: argparse.Namespace) -> Figures:
    """The flow's negative log-likelihood, and that of the energy as normalised on a spiral of equal areas."""
    degrees = sm.data.read_table(options.data / "earth" / EARTH_FILES[name]).values
    train, val, test = in_three(unit_vectors(torch.tensor(degrees)).numpy(), seed)
    with torch.enable_grad():
        model, times = fit(options, seed, train, val, domain=sm.Sphere())
    count = 400_000
    steps = torch.arange(count, dtype=torch.float64)
    latitudes = (1 - (2 * steps + 1) / count).asin().rad2deg()
    grid = unit_vectors(torch.stack([latitudes, steps * 180 * (3 - math.sqrt(5))], 1))
    log_z = torch.cat([-model(block) for block in grid.split(500)]).logsumexp(0) + math.log(4 * math.pi / count)
    figures = {"NLL": -model.log_prob(test).mean(), "NLL of the energy": model(test).mean() + log_z}
    return {**figures, "kernel estimates": kernel_estimates(on_sphere, train, val, test), **times}


def on_sphere(rows: Tensor, centres: Tensor) -> list[Tensor]:
    """The log densities of von Mises-Fisher kernel estimates, of nine widths from 0.0008 to 0.8."""
    gaps = rows @ centres.T - 1
    precisions = torch.logspace(-3.1, -0.1, 9).double() ** -2
    return [(k * gaps).logsumexp(1) + (k / math.tau / len(centres) / -(-2 * k).expm1()).log() for k in precisions]


def on_torus(rows: Tensor, centres: Tensor) -> list[Tensor]:
    """The same for two angles and von Mises kernels, of seven widths from 0.03 to 1."""
    gaps = (rows[:, None] - centres).cos().sum(2) - 2
    precisions = torch.logspace(-1.5, 0, 7).double() ** -2
    masses = len(centres) * (math.tau * torch.special.i0e(precisions)) ** 2
    return [(k * gaps).logsumexp(1) - mass.log() for k, mass in zip(precisions, masses, strict=True)]


def kernel_estimates(estimate: Callable[[Tensor, Tensor], list[Tensor]], *splits: np.ndarray) -> float:
    """The test NLL of a mixture of kernel estimates, whose weights EM fits to the validation rows."""
    train, val, test = map(torch.tensor, splits)
    at_val = torch.stack(estimate(val, train), 1)
    log_weights = torch.zeros_like(at_val[0])
    for _ in range(200):
        log_weights = (at_val + log_weights).softmax(1).mean(0).log()
    return float(-(torch.stack(estimate(test, train), 1) + log_weights).logsumexp(1).mean())


def alanine(name: str, seed: int, options: argparse.Namespace) -> Figures:
    atoms = np.load(options.data / "alanine" / "ala2_coordinates.npy").astype(float)
    angles = np.column_stack([dihedral(atoms[:, :4]), dihedral(atoms[:, 1:])])
    train, val, test = in_three(angles, seed)
    model, times = fit(options, seed, train, val, domain=sm.Torus())
    peer = kernel_estimates(on_torus, train, val, test)
    return {"NLL": -model.log_prob(test).mean(), "kernel estimates": peer, **times}


def dihedral(atoms: np.ndarray) -> np.ndarray:
    """The angle about the middle bond of four atoms, for coordinates (n, 4, 3)."""
    before, axis, after = np.diff(atoms, axis=1).transpose(1, 0, 2)
    normal = np.cross(axis, after)
    sine = np.linalg.norm(axis, axis=1) * (before * normal).sum(1)
    return np.arctan2(sine, (np.cross(before, axis) * normal).sum(1))


def telescope_rows(data: Path, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The gamma rows, standardised and with noise of 0.01 added once: those for fitting, and 1,000 for testing."""
    table = np.load(data / "adbench" / "magic.gamma.npz")
    random = np.random.default_rng(seed)
    rows = table["X"][table["y"] == 0]
    rows = rows[random.permutation(len(rows))]
    rows = (rows - rows.mean(0)) / rows.std(0) + 0.01 * random.normal(size=rows.shape)
    return rows[1000:], rows[:1000]


def telescope(name: str, seed: int, options: argparse.Namespace) -> Figures:
    train, test = telescope_rows(options.data, seed)
    model, times = fit(options, seed, train, recipe="experiment=diffusion")
    return {"NLL": -model.log_prob(test).mean(), **times}


def two_moons(random: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    theta = random.uniform(-1, 1, (n, 2))
    turn = np.exp(1j * random.uniform(-np.pi / 2, np.pi / 2, n))
    arc = 0.25 + turn * random.normal(0.1, 0.01, n)
    first, second = theta.T / math.sqrt(2)
    return theta, np.column_stack([arc.real - abs(first + second), arc.imag + second - first])


def slcp(random: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Four draws of a Gaussian in the plane, whose mean, deviations and correlation follow from five parameters."""
    theta = random.uniform(-3, 3, (n, 5))
    deviations = theta[:, 2:4] ** 2
    covariances = deviations[:, :, None] * deviations[:, None]
    covariances[:, [0, 1], [1, 0]] *= np.tanh(theta[:, 4:])
    roots = np.linalg.cholesky(covariances + 1e-6 * np.eye(2))
    draws = theta[:, None, :2] + random.normal(size=(n, 4, 2)) @ roots.mT
    return theta, draws.reshape(n, 8)


def posterior(name: str, seed: int, options: argparse.Namespace) -> Figures:
    """C2ST against sbibm's reference draws at five observations, from 10,000 simulations."""
    simulate = {"two_moons": two_moons, "slcp": slcp}[name]
    theta, x = simulate(np.random.default_rng(seed), 10_000)
    model, times = fit(options, seed, theta, given=x)
    accuracies = {}
    for number in range(1, 6):
        observation = pd.read_csv(options.data / "sbibm" / name / f"observation_{number}.csv").to_numpy()
        reference = pd.read_csv(options.data / "sbibm" / name / f"posterior_{number}.csv.bz2").to_numpy()
        began = time.perf_counter()
        draws = model.sample(options.draws, given=observation, generator=torch.Generator().manual_seed(seed))
        times["seconds to draw"] = time.perf_counter() - began
        accuracies[f"observation {number}"] = c2st(reference[: len(draws)], draws.numpy())
    return {"C2ST": float(np.mean(list(accuracies.values()))), **accuracies, **times}


def c2st(reference: np.ndarray, draws: np.ndarray) -> float:
    """The accuracy of sbibm's classifier on a fifth of the rows, which is one of its five folds."""
    rows = (np.vstack([reference, draws]) - reference.mean(0)) / reference.std(0)
    is_draw = np.arange(len(rows)) >= len(reference)
    train, test, train_labels, test_labels = train_test_split(
        rows.astype("float32"), is_draw, test_size=0.2, random_state=1
    )
    classifier = MLPClassifier([10 * rows.shape[1]] * 2, max_iter=10_000, random_state=1)
    return classifier.fit(train, train_labels).score(test, test_labels)


def far_modes(name: str, seed: int, options: argparse.Namespace) -> Figures:
    """Four modes in 16 dimensions, about 34 widths apart. Each has axes of its own, and is curved in two planes."""
    torch.manual_seed(seed)
    dim = 16
    weights = torch.tensor([0.5, 0.3, 0.15, 0.05], dtype=torch.float64)
    centres = 6 * torch.randn(4, dim, dtype=torch.float64)
    axes = torch.linalg.qr(torch.randn(4, dim, dim, dtype=torch.float64)).Q
    labels = torch.multinomial(weights, 11_000, replacement=True)
    z = torch.randn(len(labels), dim, dtype=torch.float64)
    curved = torch.cat([(z[:, :2] + z[:, 2:4].square() - 1) / 2, z[:, 2:]], 1)
    rows = centres[labels] + (axes[labels] @ curved[..., None]).squeeze(2)
    truth = weights[labels].log() + torch.distributions.Normal(0, 1).log_prob(z).sum(1) + 2 * math.log(2)
    model, times = fit(options, seed, rows[1000:], recipe="experiment=diffusion")
    shares = torch.cdist(model.sample(5000), centres).argmin(1).bincount(minlength=4) / 5000
    divergence = (truth[:1000] - model.log_prob(rows[:1000])).mean()
    return {"KL divergence": divergence, "worst error of a mode's mass": (shares - weights).abs().max(), **times}


def mnist(name: str, seed: int, options: argparse.Namespace) -> Figures:
    """Judge a finished run of experiment=images on the training digits, in a folder with one subfolder a class."""
    torch.manual_seed(seed)
    digits = np.load(options.data / "mnist" / "mnist.npz")
    train, test = (torch.tensor(digits[key]).float().view(-1, 1, 28, 28) for key in ("x_train", "x_test"))
    test_labels = digits["y_test"]
    classifier = digit_classifier(train, torch.tensor(digits["y_train"]).long())
    model = sm.load(options.run)
    wanted = np.arange(10).repeat(50)
    drawn = model.sample(len(wanted), given=wanted).float().clamp(0, 255)
    dequantized = (test[:100] + torch.rand_like(test[:100]) - 0.5).double()
    found = model.log_prob_with_error(dequantized, given=test_labels[:100], probes=2)
    bits = -found.values / 784 / math.log(2)
    if options.images:
        mosaic = drawn.view(10, -1, 28, 28)[:, :20].permute(0, 2, 1, 3).reshape(280, -1)
        figure = Figure(figsize=(8, 4.2), dpi=100, layout="constrained")
        axes = figure.subplots()
        axes.imshow(mosaic, cmap="gray_r")
        axes.set(xticks=[], ylabel="class asked for")
        axes.set_yticks(np.arange(10) * 28 + 14, map(str, range(10)))
        figure.savefig(options.images / "mnist.png")
    return {
        "share of the class asked for": (classifier(drawn) == wanted).mean(),
        "the classifier's test accuracy": (classifier(test) == test_labels).mean(),
        "median distance to the nearest training digit": nearest(drawn, train).median(),
        "the same for test digits": nearest(test[:500], train).median(),
        "least distance": nearest(drawn, train).min(),
        "least for test digits": nearest(test[:500], train).min(),
        "bits per dimension": bits.mean(),
        "its standard error": bits.std() / 10,
    }


def nearest(images: Tensor, others: Tensor) -> Tensor:
    return torch.cdist(images.flatten(1), others.flatten(1)).amin(1) / 255


def digit_classifier(images: Tensor, labels: Tensor) -> Callable[[Tensor], np.ndarray]:
    layers = [nn.Conv2d(1, 16, 5, 2, 2), nn.ReLU(), nn.Conv2d(16, 32, 3, 2, 1), nn.ReLU(), nn.Flatten()]
    network = nn.Sequential(*layers, nn.Linear(32 * 49, 128), nn.ReLU(), nn.Linear(128, 10))
    optimizer = torch.optim.Adam(network.parameters(), 0.002)
    for batch in (torch.randperm(2 * len(images)) % len(images)).split(64):
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(images[batch] / 255), labels[batch]).backward()
        optimizer.step()
    return lambda shown: network(shown / 255).argmax(1).numpy()


def main() -> None:
    jobs = {"alanine": alanine, "telescope": telescope, "far_modes": far_modes, "mnist": mnist}
    jobs |= dict.fromkeys(EARTH_FILES, earth) | dict.fromkeys(["two_moons", "slcp"], posterior)
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("jobs", nargs="+", choices=jobs)
    parser.add_argument("--data", type=Path, help="the folder of the data sets")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--overrides", nargs="*", default=[])
    parser.add_argument("--draws", type=int, default=10_000, help="for each observation of a posterior")
    parser.add_argument("--run", type=Path, help="for mnist, the run's folder")
    parser.add_argument("--images", type=Path, help="for mnist, a folder for the picture")
    options = parser.parse_args()
    logging.getLogger("scorematch").setLevel(logging.WARNING)
    for name in options.jobs:
        for seed in options.seeds:
            figures = jobs[name](name, seed, options)
            print(
                f"{name}, seed {seed}:", ", ".join(f"{key} {value:.3f}" for key, value in figures.items()), flush=True
            )


if __name__ == "__main__":
    main()
