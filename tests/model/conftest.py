import pytest
import torch
from torch import nn

import scorematch as sm
from scorematch.data import TableDataModule


class Formula(nn.Module):
    """A user's energy, of which the library knows nothing."""

    def __init__(self, formula):
        super().__init__()
        self.formula = formula
        self.unused = nn.Parameter(torch.zeros(()))

    def forward(self, x, **conditions):
        return self.formula(*x.flatten(1).T, **conditions)


@pytest.fixture(scope="session")
def wrapped():
    """Makes a model of a module, or of a function of the columns, with no preprocessing."""

    def wrap(energy, rows, domain=None, diffusion=False, **options):
        if not isinstance(energy, nn.Module):
            energy = Formula(energy)
        data = TableDataModule(rows, method="none", dequantize=False, domain=domain, **options)
        return sm.FittedModel.wrap(energy, data, domain=domain, diffusion=diffusion)

    return wrap
