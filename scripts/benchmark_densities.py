"""Relative Fisher divergence E|s - s*|² / E|s*|² of sm.fit on 2,000 fresh rows of densities with a known score.

python scripts/benchmark_densities.py sines ica --models stack ensemble
"""

import argparse
import logging
import resource
import time

import torch
from benchmark_data import DENSITIES, true_score

import scorematch as sm


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("densities", nargs="*", default=list(DENSITIES), help=", ".join(DENSITIES))
    parser.add_argument("--models", nargs="+", default=["stack", "ensemble"])
    options = parser.parse_args()
    logging.getLogger("scorematch").setLevel(logging.WARNING)

    print("| Density | Model | Divergence | Weights | Seconds | CPU seconds | Peak MB so far |\n" + "| --- " * 7 + "|")
    for name in options.densities:
        make, count = DENSITIES[name]
        torch.manual_seed(0)
        x, log_p = make(count + 2000)
        truth = true_score(log_p, x[count:])
        for choice in options.models:
            wall, cpu = time.perf_counter(), time.process_time()
            model = sm.fit(x[:count], overrides=[f"model={choice}", "trainer.enable_progress_bar=false"])
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
            error = (model.score(x[count:]) - truth).square().sum() / truth.square().sum()
            weights = ", ".join(f"{key} {part['weight']:.2f}" for key, part in model.metrics.get("parts", {}).items())
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
            print(f"| {name} | {choice} | {error:.4f} | {weights} | {wall:.0f} | {cpu:.0f} | {peak} |", flush=True)


if __name__ == "__main__":
    main()
