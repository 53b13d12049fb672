"""Sweeps, with Hydra's real plug-ins."""

import json
from pathlib import Path

import pytest
import yaml


@pytest.fixture
def sweep(command, quick):
    keys = [*quick, "callbacks.figures=0", "logger=none", "hydra.sweep.dir=sweep"]
    return lambda *more: command("train", "--multirun", *keys, *more)


def scores():
    """The validation loss of each run that finished, by its number."""
    files = Path("sweep").glob("*/metrics.json")
    return {int(file.parent.name): json.loads(file.read_text())["validation"]["score"] for file in files}


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["basic", "joblib"])
def test_a_sweep_goes_on_past_a_failed_run_and_then_fails(sweep, launcher):
    # With both runs in one batch, only one more process has to start.
    options = ["hydra.launcher.n_jobs=2", "hydra.launcher.batch_size=2"] if launcher == "joblib" else []
    result = sweep(f"hydra/launcher={launcher}", *options, "optimizer.lr=1e4,0.01")
    assert result.status == 1
    assert "Run 0 of the sweep failed" in result.err
    assert "lower optimizer.lr" in result.err
    assert scores().keys() == {1}


@pytest.mark.slow
def test_the_cause_of_a_failure_comes_back_from_submitit(sweep):
    result = sweep("hydra/launcher=submitit_local", "data=file", "data.path=absent.csv")
    assert result.status == 1
    assert "absent.csv" in result.err.splitlines()[-1]


@pytest.mark.slow
def test_optuna_finds_the_run_with_the_lowest_validation_loss(sweep):
    search = ["hydra/sweeper=optuna", "hydra/sweeper/sampler=random", "hydra.sweeper.max_failure_rate=1"]
    # These trials take each of the three rates once.
    search += ["hydra.sweeper.n_trials=3", "hydra.sweeper.sampler.seed=1"]
    result = sweep(*search, "optimizer.lr=choice(0.0001,0.05,10000)")
    assert result.status == 0
    assert "lower optimizer.lr" in result.err
    best = yaml.safe_load(Path("sweep/optimization_results.yaml").read_text())
    assert len(scores()) == 2
    assert (best["best_params"], best["best_value"]) == ({"optimizer.lr": 0.05}, min(scores().values()))


def test_ddp_refuses_a_sweep(command):
    result = command("train", "-m", "trainer=ddp", "seed=0,1")
    assert result.status == 1
    assert "whole sweep again" in result.err
