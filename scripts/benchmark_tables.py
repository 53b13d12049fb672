"""Measure filled gaps and anomalies on ADBench's tables, for docs/imputation.md and docs/anomalies.md.

python scripts/benchmark_tables.py gaps incomplete --data FOLDER [--seed 0] [--overrides experiment=diffusion]
python scripts/benchmark_tables.py anomalies --data FOLDER --overrides experiment=anomalies [--tables wine pima]
python scripts/benchmark_tables.py inpainting --data FOLDER --run RUN --images docs/images

docs/probabilities.md lists the folder's files and their sources. The seed decides both the split and the fit.
"""

import argparse
import logging
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import StandardScaler

import scorematch as sm

GAP_TABLES = ["magic.gamma", "vowels", "pendigits", "waveform"]
HIDDEN_SHARE = 0.2
Figures = dict[str, float]


def split(name: str, options: argparse.Namespace) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Up to 3,000 training rows from one half of the normal ones, then the other half, and up to 1,000 anomalies."""
    table = np.load(options.data / "adbench" / f"{name}.npz")
    rows = table["X"].astype(float)
    random = np.random.default_rng(options.seed)
    normal, anomalous = (rows[random.permutation(np.flatnonzero(table["y"] == label))] for label in (0, 1))
    train, test = np.split(normal, [len(normal) // 2])
    return train[:3000], test[:3000], anomalous[:1000]


def timed(call: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return call(*arguments, **keywords), time.perf_counter() - began


def fit(train: np.ndarray, options: argparse.Namespace, *overrides: str) -> tuple[sm.FittedModel, float]:
    quiet = [f"seed={options.seed}", "trainer.enable_progress_bar=false"]
    return timed(sm.fit, train, overrides=[*options.overrides, *overrides, *quiet])


def with_gaps(rows: np.ndarray, seed: int) -> np.ndarray:
    return np.where(np.random.default_rng(seed).random(rows.shape) < HIDDEN_SHARE, np.nan, rows)


def gaps(name: str, options: argparse.Namespace, *, incomplete: bool = False) -> Figures:
    """The error on the hidden cells of 500 test rows, in standard units, beside that of scikit-learn's imputers."""
    train, test, _ = split(name, options)
    scaler = StandardScaler().fit(train)
    test = test[:500]
    shown = with_gaps(test, options.seed)
    is_hidden = np.isnan(shown)
    overrides = []
    if incomplete:
        train = with_gaps(train, options.seed + 1)
        overrides = ["data.incomplete=impute"]

    def error(standardised: np.ndarray) -> float:
        return np.sqrt(np.square(standardised - scaler.transform(test))[is_hidden].mean())

    model, fit_seconds = fit(train, options, *overrides)
    means, seconds = timed(model.impute, shown)
    draws, draw_seconds = timed(model.impute, shown, draws=200, generator=torch.Generator().manual_seed(0))
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    figures = {"error": error(scaler.transform(means)), "coverage": ((low <= test) & (test <= high))[is_hidden].mean()}
    figures |= {"fit seconds": fit_seconds, "seconds": seconds, "seconds for 200 draws": draw_seconds}
    if options.peers:
        peers = {
            "linear": IterativeImputer(random_state=0),
            "trees": IterativeImputer(ExtraTreesRegressor(30, random_state=0), max_iter=5, random_state=0),
            "neighbours": KNNImputer(),
        }
        for label, peer in peers.items():
            figures[label] = error(peer.fit(scaler.transform(train)).transform(scaler.transform(shown)))
    return figures


def anomalies(name: str, options: argparse.Namespace) -> Figures:
    """The AUROC in percent beside the fifth neighbour's, and the shares of normal rows with small p-values."""
    train, normal, anomalous = split(name, options)
    test = np.concatenate([normal, anomalous])
    is_anomaly = np.arange(len(test)) >= len(normal)
    model, fit_seconds = fit(train, options)
    scores, seconds = timed(model.anomaly_score, test)
    p_values = model.anomaly_p_value(normal).numpy()
    scaler = StandardScaler().fit(train)
    distances, _ = NearestNeighbors(n_neighbors=5).fit(scaler.transform(train)).kneighbors(scaler.transform(test))
    return {
        "AUROC": 100 * roc_auc_score(is_anomaly, scores),
        "neighbour": 100 * roc_auc_score(is_anomaly, distances[:, -1]),
        **{f"p <= {level}": (p_values <= level).mean() for level in (0.05, 0.2, 0.5)},
        "seconds": fit_seconds + seconds,
    }


def inpainting(options: argparse.Namespace) -> None:
    """Complete the first test digit of each class, by a finished run of experiment=images."""
    digits = np.load(options.data / "mnist" / "mnist.npz")
    classes, firsts = np.unique(digits["y_test"], return_index=True)
    whole = torch.tensor(digits["x_test"][firsts]).float().view(-1, 1, 28, 28)
    shown = whole.clone()
    shown[::2, :, 14:] = torch.nan
    shown[1::2, :, :, 14:] = torch.nan
    generator = torch.Generator().manual_seed(options.seed)
    drawn, seconds = timed(sm.load(options.run).impute, shown, draws=6, given=classes, generator=generator)
    print(f"{drawn.shape[:2].numel()} completions took {seconds:.0f} s.")

    rows = torch.cat([whole[None], shown[None], drawn])[:, :, 0]
    figure = Figure(figsize=(6.4, 4.6), dpi=100)
    axes = figure.subplots(subplot_kw={"facecolor": "lightsteelblue", "xticks": []})
    axes.imshow(rows.permute(0, 2, 1, 3).reshape(28 * len(rows), -1), cmap="gray_r", vmin=0, vmax=255)
    labels = ["test digit", "shown", *(f"draw {number + 1}" for number in range(len(drawn)))]
    axes.set_yticks(np.arange(len(rows)) * 28 + 14, labels)
    figure.savefig(options.images / "inpainting.png", bbox_inches="tight")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("jobs", nargs="+", choices=["gaps", "incomplete", "anomalies", "inpainting"])
    parser.add_argument("--data", type=Path, required=True, help="the folder of the data sets")
    parser.add_argument("--tables", nargs="+", help="by default, four tables for gaps and all for anomalies")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--overrides", nargs="*", default=[])
    parser.add_argument("--peers", action=argparse.BooleanOptionalAction, default=True, help="run the other imputers")
    parser.add_argument("--run", type=Path, help="for inpainting, the run's folder")
    parser.add_argument("--images", type=Path, default=Path(), help="for inpainting, a folder for the picture")
    options = parser.parse_args()
    logging.getLogger("scorematch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="sklearn")
    # The tables are taken as they are, whatever advice their bounded columns get.
    warnings.filterwarnings("ignore", module="scorematch.training.setup")
    all_tables = sorted(path.stem for path in (options.data / "adbench").glob("*.npz"))
    for job in options.jobs:
        if job == "inpainting":
            inpainting(options)
            continue
        results = {}
        for name in options.tables or (all_tables if job == "anomalies" else GAP_TABLES):
            if job == "anomalies":
                results[name] = anomalies(name, options)
            else:
                results[name] = gaps(name, options, incomplete=job == "incomplete")
            print(f"{job}, {name}:", described(results[name]), flush=True)
        print(f"{job}, mean:", described(pd.DataFrame(results).mean(axis=1).to_dict()))


def described(figures: Figures) -> str:
    return ", ".join(f"{key} {value:.3f}" for key, value in figures.items())


if __name__ == "__main__":
    main()
