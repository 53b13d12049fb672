import math

import pytest
import torch

import scorematch as sm

KINDS = [sm.BoundedEnergy, sm.PositiveEnergy, sm.SphereEnergy, sm.TorusEnergy]


@pytest.mark.parametrize("kind", [sm.BoundedEnergy, sm.PositiveEnergy])
def test_the_datas_units_change_only_a_constant(kind):
    x, units = torch.rand(50, 2).double(), torch.tensor([1e-6, 1e5]).double()
    energy, values = kind(2, (8,)).double(), []
    for rows in (x, x * units):
        energy.initialize(rows)
        values.append(energy(rows) - energy(rows[:1]))
    assert torch.allclose(*values)


def test_the_torus_network_has_no_seam():
    energy, x = sm.TorusEnergy(3, (8,)).double(), torch.randn(50, 3).double()
    energy.initialize(x)
    assert torch.allclose(energy(x), energy(x + math.tau * torch.randint(-2, 3, x.shape).double()))


def test_zeros_and_a_column_of_them_leave_the_positive_network_finite():
    x = torch.rand(50, 3) * (torch.rand(50, 3) > torch.tensor([0, 0.5, 1]))
    energy = sm.PositiveEnergy(3, (8,))
    energy.initialize(sm.Positive().prepare(x)[:, [0, 1, 1]])
    assert energy.offset[1] == x[x[:, 1] > 0, 1].min()
    energy.initialize(x)
    sm.ScoreMatchingLoss(domain=sm.Positive())(energy, x).backward()
    assert all(parameter.grad.isfinite().all() for parameter in energy.parameters())
    with pytest.raises(ValueError, match="no negative values"):
        energy.initialize(x - 1)


@pytest.mark.parametrize("kind", KINDS)
def test_conditions_reach_the_network_as_they_are(kind):
    x, given = torch.rand(50, 2), torch.randn(50, 1) - 5
    energy = kind(2, (8,), given_dim=1)
    energy.initialize(x, x, given=(given, given))
    assert (energy(x, given=given) - energy(x, given=given + math.tau)).abs().min() > 1e-3
    with pytest.raises(ValueError, match="given_dim=1"):
        energy(x)
