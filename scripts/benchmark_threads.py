"""Wall time with default threads over that with one thread, alone and beside other work.

    python scripts/benchmark_threads.py                          # every job beside every neighbour
    python scripts/benchmark_threads.py estimate --beside core

The settings take turns, and each time is the median of the rounds. "all threads" is what PyTorch does by itself. A
second run has the same setting as the job that is timed.
"""

import argparse
import logging
import multiprocessing
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

import scorematch as sm

ALL = str(torch.get_num_threads())
SETTINGS = {"one thread": {"OMP_NUM_THREADS": "1"}, "default": {}, "all threads": {"OMP_NUM_THREADS": ALL}}
QUIET = "trainer.enable_progress_bar=false"
# Each prints a line when it is ready.
BUSY_CORE = """
print(flush=True)
while True: pass
"""
SECOND_RUN = """
import logging
from scorematch import fit
logging.disable()
print(flush=True)
while True: fit(overrides=["experiment=faithful"])
"""
NEIGHBOURS = {"nothing": "", "core": BUSY_CORE, "run": SECOND_RUN}


def library_jobs(folder: Path) -> dict[str, Callable[[], Any]]:
    torch.manual_seed(0)
    table = torch.randn(2000, 6) + 3 * torch.randint(2, (2000, 1))
    directions = torch.nn.functional.normalize(table[:, :3] - 1, dim=1)
    image = np.kron(torch.rand(12, 12), np.ones((8, 8))) + 0.1 * torch.randn(96, 96).numpy()
    np.savetxt(folder / "table.csv", table, delimiter=",")
    np.savetxt(folder / "gaps.csv", torch.where(torch.rand(200, 6) < 0.2, torch.nan, table[:200]), delimiter=",")
    np.save(folder / "image.npy", image)

    def fit(rows: Any, recipe: str, steps: int, **options: Any) -> sm.FittedModel:
        return sm.fit(rows, overrides=[*recipe.split(), f"trainer.max_steps={steps}", QUIET], **options)

    network = fit(table, "model=mlp", 100)
    diffusion = fit(table, "experiment=diffusion callbacks.figures=0", 30, folder=folder / "run")
    return {
        "fit, a network": partial(fit, None, "experiment=faithful", 100),
        "fit, the default": partial(fit, table[:500], "", 20),
        "fit, on the sphere": partial(fit, directions[:1000], "", 50, domain=sm.Sphere()),
        "sample, by chains": partial(network.sample, 1000),
        "sample, by the flow": partial(diffusion.sample, 2000),
        "log_prob, by the flow": partial(diffusion.log_prob, table[:1000]),
        "estimate": lambda: sm.estimate(sm.families.Gaussian(6), table, kernel="logcosh"),
        "denoise": partial(sm.denoise, image, 0.1, steps=100),
    }


def command_jobs(folder: Path) -> dict[str, Callable[[], Any]]:
    def run(line: str) -> None:
        name, *words = line.split()
        with tempfile.TemporaryDirectory() as output:
            command = [str(Path(sys.executable).with_name(name)), *(word.format(folder) for word in words)]
            subprocess.run(command, cwd=output, capture_output=True, check=True)

    lines = [
        "scorematch-train experiment=faithful trainer.max_steps=100",
        "scorematch-evaluate run={0}/run data.path={0}/table.csv",
        "scorematch-sample run={}/run n=2000 output=samples.csv",
        "scorematch-impute run={0}/run data.path={0}/gaps.csv output=filled.csv",
        "scorematch-estimate data.path={}/table.csv family=gaussian",
        "scorematch-denoise data.path={}/image.npy sigma=0.1 steps=100 output=clean.npy",
    ]
    return {line.split()[0]: partial(run, line) for line in lines}


@contextmanager
def neighbours(code: str) -> Iterator[dict[str, subprocess.Popen[bytes]]]:
    """One paused process for each setting."""
    started = {}
    try:
        for setting, variables in SETTINGS.items() if code else ():
            process = subprocess.Popen(
                [sys.executable, "-c", code],
                env=os.environ | variables,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
            )
            started[setting] = process
            process.stdout.readline()
            process.send_signal(signal.SIGSTOP)
        yield started
    finally:
        for process in started.values():
            process.kill()


@cache
def all_jobs(folder: Path) -> dict[str, Callable[[], Any]]:
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore")
    folder.mkdir()
    return library_jobs(folder) | command_jobs(folder)


def job_names(folder: Path) -> list[str]:
    return list(all_jobs(folder))


def timed(folder: Path, name: str) -> float:
    job = all_jobs(folder)[name]
    torch.manual_seed(0)
    began = time.perf_counter()
    job()
    return time.perf_counter() - began


class Worker:
    """A process that runs jobs with one setting. Threads of one process would not do: they change how OpenMP waits."""

    def __init__(self, setting: str, folder: Path, stack: ExitStack) -> None:
        self._folder = folder / setting.replace(" ", "_")
        self._process = stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn")))
        with patch.dict(os.environ, SETTINGS[setting]):
            self.jobs = self._process.submit(job_names, self._folder).result()

    def seconds(self, job: str, neighbour: subprocess.Popen[bytes] | None) -> float:
        if neighbour:
            neighbour.send_signal(signal.SIGCONT)
        taken = self._process.submit(timed, self._folder, job).result()
        if neighbour:
            neighbour.send_signal(signal.SIGSTOP)
        return taken


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("jobs", nargs="*", help="the beginnings of the jobs' names (default: all)")
    parser.add_argument("--beside", nargs="+", choices=NEIGHBOURS, default=list(NEIGHBOURS))
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=["one thread", "default"])
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        workers = {setting: Worker(setting, Path(folder), stack) for setting in options.settings}
        jobs = [name for name in workers[options.settings[0]].jobs if name.startswith(tuple(options.jobs or [""]))]
        for beside in options.beside:
            print(f"Beside: {beside}. Seconds for {', '.join(options.settings)}, and ratios to the first.")
            with neighbours(NEIGHBOURS[beside]) as running:
                for name in jobs:
                    rounds = [
                        [worker.seconds(name, running.get(setting)) for setting, worker in workers.items()]
                        for _ in range(options.rounds)
                    ]
                    times = [statistics.median(column) for column in zip(*rounds, strict=True)]
                    ratios = [taken / times[0] for taken in times[1:]]
                    print(f"  {name:24}", *(f"{value:7.2f}" for value in times + ratios), flush=True)


if __name__ == "__main__":
    main()
