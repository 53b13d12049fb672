import signal
import sys
import warnings
from importlib import import_module
from types import SimpleNamespace

import pytest

OWN_ENERGY = """
import numpy as np
import torch
from torch import nn


class Net(nn.Module):
    def __init__(self, dim, width=8):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(dim, width), nn.Tanh(), nn.Linear(width, 1))

    def forward(self, x):
        return self.layers(x)[:, 0] + x.square().sum(1) / 2


class Given(Net):
    def forward(self, x, given):
        return super().forward(x - given[:, :1])


class Unseeded(torch.utils.data.Dataset):
    def __len__(self):
        return 600

    def __getitem__(self, at):
        return np.random.default_rng().normal(at % 2, size=2), float(at % 2)


def psi(t):
    return 1 - (1 + t * t).sqrt()


def convex(t):
    return t * t
"""


@pytest.fixture(autouse=True)
def _workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.py").write_text(OWN_ENERGY)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs a command in this process, which saves seconds of imports."""

    def run(name, *arguments):
        handler, status = signal.getsignal(signal.SIGTERM), 0
        with monkeypatch.context() as patch:
            patch.setattr(sys, "argv", [f"scorematch-{name}", *arguments])
            patch.setattr(sys, "path", list(sys.path))
            patch.setenv("HYDRA_FULL_ERROR", "0")
            patch.setattr(warnings, "formatwarning", warnings.formatwarning)
            try:
                import_module(f"scorematch.cli.{name}").main()
            except SystemExit as stop:
                status = stop.code
            finally:
                signal.signal(signal.SIGTERM, handler)
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run
