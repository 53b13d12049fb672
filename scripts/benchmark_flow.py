"""The diffusion model beside a Zuko spline flow: the wall time to each test likelihood, on the telescope table.

    python scripts/benchmark_flow.py --data FOLDER [--steps 500 1500 4000] [--seed 1]

Both get the same training and validation rows, batches of 256 and a cosine schedule over each number of steps. Both
keep the weights that are best on the validation rows. The flow is trained by likelihood.
"""

import argparse
import copy
import logging
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
import zuko
from benchmark_probabilities import telescope_rows
from torch import Tensor

import scorematch as sm

BATCH = 256
VALIDATION_SHARE = 0.15
STEPS_PER_VALIDATION = 125


class Fit(NamedTuple):
    log_prob: Callable[[Tensor], Tensor]
    loss: Callable[[Tensor], Tensor]


def diffusion(train: Tensor, val: Tensor, steps: int, options: argparse.Namespace) -> Fit:
    """Its time holds all that ``sm.fit`` does, with the choice of the lowest level and the closing report."""
    overrides = ["experiment=diffusion", f"trainer.max_steps={steps}", f"seed={options.seed}"]
    model = sm.fit(train, val, [*overrides, "trainer.enable_progress_bar=false", *options.overrides])
    loss = sm.DiffusionLoss()
    return Fit(model.log_prob, lambda x: loss(model.energy, x))


def spline_flow(train: Tensor, val: Tensor, steps: int, options: argparse.Namespace) -> Fit:
    torch.manual_seed(options.seed)
    flow = zuko.flows.NSF(train.shape[1], transforms=4, hidden_features=(128, 128))
    fit = Fit(lambda x: flow().log_prob(x), lambda x: -flow().log_prob(x).mean())
    optimizer = torch.optim.AdamW(flow.parameters(), options.rate, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    candidates = []
    for step in range(1, steps + 1):
        optimizer.zero_grad()
        fit.loss(train[torch.randint(len(train), (BATCH,))]).backward()
        torch.nn.utils.clip_grad_norm_(flow.parameters(), 5.0)
        optimizer.step()
        schedule.step()
        if step % STEPS_PER_VALIDATION == 0 or step == steps:
            with torch.no_grad():
                candidates.append((float(fit.loss(val)), copy.deepcopy(flow.state_dict())))
    flow.load_state_dict(min(candidates, key=lambda candidate: candidate[0])[1])
    return fit


METHODS = {"diffusion model": diffusion, "spline flow": spline_flow}


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(*arguments), time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="the folder that docs/probabilities.md describes")
    parser.add_argument("--steps", type=int, nargs="+", default=[500, 1500, 4000])
    parser.add_argument("--seed", type=int, default=1, help="it decides the split and the fits")
    parser.add_argument("--rate", type=float, default=1e-2, help="the flow's learning rate")
    parser.add_argument("--overrides", nargs="*", default=[], help="for the diffusion model")
    options = parser.parse_args()
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore")
    rows, test = (torch.tensor(part).float() for part in telescope_rows(options.data, options.seed))
    val, train = rows.tensor_split([round(VALIDATION_SHARE * len(rows))])

    print("| model | steps | seconds to fit | test NLL | ms for a loss and its gradient | seconds for log_prob |")
    for steps in options.steps:
        for name, method in METHODS.items():
            fit, seconds = timed(method, train, val, steps, options)
            with torch.no_grad():
                log_densities, evaluation = timed(fit.log_prob, test)
            step = statistics.median(timed(lambda f: f.loss(train[:BATCH]).backward(), fit)[1] for _ in range(30))
            figures = f"{seconds:.0f} | {-log_densities.mean():.2f} | {1e3 * step:.0f} | {evaluation:.2f}"
            print(f"| {name} | {steps:,} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
