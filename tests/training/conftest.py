import sys
import types

import pytest
from lightning import Callback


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
