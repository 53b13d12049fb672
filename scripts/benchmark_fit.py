"""Test Hyvärinen scores and log-likelihoods of sm.fit and its rivals on real tables.

    python scripts/benchmark_fit.py red white parkinsons --uci FOLDER    # holds the three UCI files
    python scripts/benchmark_fit.py cancer digits diabetes sachs --sachs sachs.csv --methods ensemble default

Every choice is made on the validation rows. The test rows are only scored. Differences are from the first method.
"""

import argparse
import copy
import logging
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from benchmark_data import UCI_FILES, Splits, small_table, uci
from sklearn.mixture import GaussianMixture
from torch import Tensor, nn

import scorematch as sm

Rows = Callable[[Tensor], Tensor]


class Fit(NamedTuple):
    energy: Rows
    log_prob: Rows | None
    dtype: torch.dtype = torch.float32


def scores(fit: Fit, rows: np.ndarray) -> np.ndarray:
    rule = sm.ScoreMatchingLoss(reduction="none")
    with torch.no_grad():
        return torch.cat([rule(fit.energy, x) for x in torch.tensor(rows).to(fit.dtype).split(256)]).double().numpy()


def mixture(splits: Splits, seed: int, sizes: tuple[int, ...]) -> Fit:
    """scikit-learn's, of the size with the best validation score."""
    fits = []
    for size in (size for size in sizes if size <= len(splits[0]) / 5):
        found = GaussianMixture(size, random_state=seed).fit(splits[0])
        weights, means, covariances = map(torch.tensor, (found.weights_, found.means_, found.covariances_))
        parts = torch.distributions.Categorical(weights), torch.distributions.MultivariateNormal(means, covariances)
        density = torch.distributions.MixtureSameFamily(*parts)
        fits.append(Fit(sm.DistributionEnergy(density), density.log_prob, torch.float64))
    return min(fits, key=lambda fit: scores(fit, splits[1]).mean())


def stopped_early(module: nn.Module, loss: Rows, splits: Splits) -> None:
    """Adam on batches of 256, until ten validations in a row bring no gain."""
    train, val = (torch.tensor(rows).float() for rows in splits[:2])
    optimizer, history, best = torch.optim.Adam(module.parameters(), 1e-3), [], None
    while len(history) < 200 and len(history) - np.argmin(history or [0]) <= 10:
        for _ in range(25):
            optimizer.zero_grad()
            loss(train[torch.randint(len(train), (256,))]).backward()
            optimizer.step()
        history.append(float(loss(val).detach()))
        best = copy.deepcopy(module.state_dict()) if history[-1] == min(history) else best
    module.load_state_dict(best)


def flow(splits: Splits, seed: int) -> Fit:
    import zuko

    maf = zuko.flows.MAF(splits[0].shape[1], transforms=5, activation=nn.SiLU)
    stopped_early(maf, lambda x: -maf().log_prob(x).mean(), splits)
    return Fit(lambda x: -maf().log_prob(x), lambda x: maf().log_prob(x))


def ebmkit(splits: Splits, seed: int) -> Fit:
    import ebm

    net = nn.Sequential(
        nn.Linear(splits[0].shape[1], 128), nn.SiLU(), nn.Linear(128, 128), nn.SiLU(), nn.Linear(128, 1)
    )
    loss = ebm.ExactScoreMatching()
    stopped_early(net, lambda x: loss(lambda rows: net(rows)[:, 0], x).loss, splits)
    return Fit(net, None)


def own(splits: Splits, seed: int, overrides: tuple[str, ...] = ()) -> Fit:
    model = sm.fit(splits[0], splits[1], [*overrides, f"seed={seed}", "trainer.enable_progress_bar=false"])
    return Fit(model, model.log_prob, torch.float64)


METHODS: dict[str, Callable[[Splits, int], Fit]] = {
    "gaussian": partial(mixture, sizes=(1,)),
    "sklearn": partial(mixture, sizes=(1, 2, 4, 8, 16, 32, 64)),
    "maf": flow,
    "ebmkit": ebmkit,
    "default": own,
    **{name: partial(own, overrides=(f"experiment={name}",)) for name in ("neural", "tabular")},
    **{name: partial(own, overrides=(f"model={name}",)) for name in ("ensemble", "experts", "mlp", "deep_kernel")},
}


def cell(values: np.ndarray) -> str:
    return f"{values.mean():.4g} ± {values.std(ddof=1) / len(values) ** 0.5:.2g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tables", nargs="+", choices=[*UCI_FILES, "cancer", "digits", "diabetes", "sachs"])
    parser.add_argument("--uci", type=Path)
    parser.add_argument("--sachs", type=Path)
    parser.add_argument(
        "--methods", nargs="+", choices=METHODS, default=["sklearn", "maf", "ebmkit", "neural", "default"]
    )
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if (UCI_FILES.keys() & options.tables and not options.uci) or ("sachs" in options.tables and not options.sachs):
        parser.error("Give --uci FOLDER for the wines and Parkinsons, and --sachs FILE for sachs.")
    logging.getLogger("scorematch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="sklearn")

    print("| Table | Method | Score | Paired difference | Log-likelihood | Paired difference | Seconds | CPU seconds |")
    print("| --- " * 8 + "|")
    for table in options.tables:
        splits = uci(options.uci, table) if table in UCI_FILES else small_table(table, options.sachs)
        first = None
        for method in options.methods:
            torch.manual_seed(options.seed)
            wall, cpu = time.perf_counter(), time.process_time()
            fit = METHODS[method](splits, options.seed)
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
            test = torch.tensor(splits[2]).to(fit.dtype)
            likelihoods = fit.log_prob(test).detach().numpy() if fit.log_prob else np.full(len(test), np.nan)
            found = scores(fit, splits[2]), likelihoods
            first = first or found
            cells = " | ".join(f"{cell(new)} | {cell(new - old)}" for new, old in zip(found, first, strict=True))
            print(f"| {table} | {method} | {cells} | {wall:.0f} | {cpu:.0f} |", flush=True)


if __name__ == "__main__":
    main()
