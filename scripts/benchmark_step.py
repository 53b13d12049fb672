"""The CPU time of a scorematch-train step, as a ratio to a bare loop of loss, backward and optimiser.

A step's time is the difference between a long run and a short one, so it holds loading, logging, weight averaging,
validation and checkpoints, and no start-up. Runs and bare loops alternate, on one thread.
"""

import argparse
import logging
import statistics
import tempfile
import time

import torch

import scorematch as sm

DIM, BATCH = 16, 256


def bare_step(steps: int) -> float:
    energy, loss, x = sm.MLPEnergy(DIM), sm.ScoreMatchingLoss(), torch.randn(BATCH, DIM)
    optimizer = torch.optim.AdamW(energy.parameters(), 1e-5, fused=True)
    for step in range(-20, steps):
        if step == 0:
            started = time.process_time()
        optimizer.zero_grad()
        loss(energy, x).backward()
        optimizer.step()
    return (time.process_time() - started) / steps


def run_time(steps: int) -> float:
    overrides = ["data=gaussian", f"data.dim={DIM}", "model=mlp", f"trainer.max_steps={steps}"]
    overrides += ["callbacks.figures=0", "callbacks.patience=null", "trainer.enable_progress_bar=false"]
    with tempfile.TemporaryDirectory() as folder:
        started = time.process_time()
        sm.fit(overrides=overrides, folder=folder)
        return time.process_time() - started


def run_step(steps: int) -> float:
    return (run_time(steps + 1) - run_time(1)) / steps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    logging.getLogger("scorematch").setLevel(logging.WARNING)
    torch.set_num_threads(1)
    run_time(1)
    pairs = [(bare_step(options.steps), run_step(options.steps)) for _ in range(options.rounds)]
    bare, run = (statistics.median(times) for times in zip(*pairs, strict=True))
    print(f"bare loop {1e3 * bare:.2f} ms, scorematch-train {1e3 * run:.2f} ms, ratio {run / bare:.2f}")
    print("each round:", ", ".join(f"{run / bare:.2f}" for bare, run in pairs))


if __name__ == "__main__":
    main()
