import sys
import types

import pytest
import torch
from lightning import Callback
from torch import nn


class Interrupt(Callback):
    """Ctrl-C after a step, once."""

    at = None

    def on_train_batch_start(self, trainer, module, batch, index):
        if trainer.global_step == Interrupt.at:
            Interrupt.at = None
            raise KeyboardInterrupt


@pytest.fixture
def own(monkeypatch):
    """A module named "mine", where a test can put classes for a config to name."""
    module = types.ModuleType("mine")
    monkeypatch.setitem(sys.modules, "mine", module)
    return module


@pytest.fixture
def broken_and_resumed(own, tmp_path):
    """Runs ``fit(overrides, folder)`` until a step, and then resumes it."""
    own.Interrupt = Interrupt

    def run(fit, overrides, step):
        Interrupt.at = step
        with pytest.raises(KeyboardInterrupt):
            fit([*overrides, "callbacks.figures=0", "callbacks.stop._target_=mine.Interrupt"], tmp_path / "run")
        return fit([f"resume={tmp_path / 'run'}", "trust=true"], None)

    return run


class Location(nn.Module):
    """A unit Gaussian whose mean is ``mean``, plus ``slope`` times any condition. Only training moves either."""

    def __init__(self, dim=1):
        super().__init__()
        self.mean, self.slope = nn.Parameter(torch.zeros(dim)), nn.Parameter(torch.zeros(dim))

    def forward(self, x):
        return (x - self.mean).square().sum(1) / 2


class Regression(Location):
    def forward(self, x, given):
        return super().forward(x - self.slope * given.reshape(len(x), 1))


@pytest.fixture
def toy(own):
    """Energies that train in a few steps, and the overrides for that. Rows keep their units."""
    own.Location, own.Regression = Location, Regression
    own.options = [
        *("preprocessing.method=none", "optimizer=sgd", "optimizer.momentum=0", "optimizer.lr=0.2"),
        *("trainer.max_steps=25", "trainer.warmup_steps=0", "trainer.enable_progress_bar=false", "callbacks.figures=0"),
        "callbacks.tolerance=9",
    ]
    return own
