"""A user's loss in the commands and in several processes."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import scorematch as sm

LOSSES = """
import torch
from torch import nn


def shifted(energy, x, by=1.0):
    return energy(x + by)


def only_mean(energy, x):
    return energy(x).mean()


class Learning(nn.Module):
    def __init__(self):
        super().__init__()
        self.by, self.unused = nn.Parameter(torch.zeros(())), nn.Parameter(torch.zeros(()))

    def forward(self, energy, x):
        return (energy(x + self.by.detach()) + (self.by - x[:, 0]).square()).mean()


class Location(nn.Module):
    def __init__(self):
        super().__init__()
        self.mean = nn.Parameter(torch.zeros(1))

    def forward(self, x):
        return (x - self.mean).square().sum(1) / 2
"""
SCRIPT = """
import sys
import numpy as np
import scorematch as sm
from my_losses import Learning, Location

options = ["preprocessing.method=none", "optimizer=sgd", "optimizer.momentum=0", "optimizer.lr=0.2"]
options += ["trainer.max_steps=30", "trainer.warmup_steps=0", "callbacks.figures=0", "callbacks.tolerance=99"]
x = np.random.default_rng(0).normal(1, 1, size=(4000, 1))
sm.fit(x, overrides=[*options, f"trainer={sys.argv[1]}"], energy=Location(), loss=Learning(), folder=sys.argv[1])
"""


@pytest.fixture(autouse=True)
def _losses(_workplace):
    Path("my_losses.py").write_text(LOSSES)


def test_the_commands_train_and_evaluate_by_it(command):
    x = np.random.default_rng(0).normal(3, 1, 400)
    pd.DataFrame({"a": x}).to_csv("rows.csv", index=False)
    options = ["data=file", "data.path=rows.csv", "model._target_=my_losses.Location", "preprocessing.method=none"]
    options += ["optimizer.lr=0.3", "trainer.max_steps=150", "callbacks.figures=0", "hydra.run.dir=run"]
    loss = ["loss=custom", "loss._target_=my_losses.shifted", "+loss.by=2"]
    assert not command("train", *options, *loss).status
    assert "by the loss shifted" in Path("run/train.log").read_text("utf-8")
    mean = sm.load("run", trust=True).energy.mean.item()
    assert mean == pytest.approx(5, abs=0.3)

    evaluate = ["run=run", "trust=true", "data.path=rows.csv"]
    assert not command("evaluate", *evaluate, *loss, "output=losses.csv").status
    np.testing.assert_allclose(pd.read_csv("losses.csv")["score"], (x + 2 - mean) ** 2 / 2, atol=1e-4)
    refused = command("evaluate", *evaluate, "loss=custom", "loss._target_=my_losses.only_mean")
    assert (refused.status, "one value a row" in refused.err) == (1, True)
    untrained = command("evaluate", *evaluate, "loss=custom", "loss._target_=my_losses.Learning")
    assert (untrained.status, "has trainable parameters" in untrained.err) == (1, True)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's loopback device")
def test_two_processes_train_the_energy_and_the_loss_as_one_does(monkeypatch):
    Path("script.py").write_text(SCRIPT)
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run([sys.executable, "script.py", "ddp"], env=environment, check=True, timeout=300)
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(sys, "argv", ["script.py", "default"])
    exec(SCRIPT, {})
    two, one = (torch.load(f"{name}/checkpoints/last.ckpt", weights_only=True) for name in ("ddp", "default"))
    assert (one["loss"]["by"].item(), one["energy"]["mean"].item()) == pytest.approx((1, 2), abs=0.25)
    for key in ("loss", "energy", "average"):
        torch.testing.assert_close(two[key], one[key], atol=1e-5, rtol=0)
    assert two["progress"]["best_score"] == pytest.approx(one["progress"]["best_score"], abs=1e-5)
