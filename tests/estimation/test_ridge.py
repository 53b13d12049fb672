import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from scorematch.energies.deep_kernel import DeepKernelEnergy
from scorematch.estimation import objective
from scorematch.estimation.ridge import ridge_solve
from scorematch.rules.loss import ScoreMatchingLoss


class Formula(nn.Module):
    def __init__(self, formula, size):
        super().__init__()
        self.formula, self.theta = formula, nn.Parameter(torch.ones(size).double())

    def forward(self, x, **conditions):
        return self.formula(self.theta, x, **conditions)


def network():
    return nn.Sequential(nn.Linear(2, 6), nn.Tanh(), nn.Linear(6, 1)).double()


def test_gaussian_family_gives_the_sample_moments():
    x = torch.randn(200, 2).double() @ torch.tensor([[2, 1], [0, 0.5]]).double() + 3
    energy = Formula(lambda t, x: (x @ t[:4].view(2, 2) * x).sum(1) / 2 - x @ t[4:6] + t[6], 7)
    theta = ridge_solve(energy, x, ridge=0).theta.detach()
    precision = x.T.cov(correction=0).inverse()
    torch.testing.assert_close(theta[:4].view(2, 2), precision)
    torch.testing.assert_close(theta[4:6], precision @ x.mean(0))


@given(st.floats(1e-4, 10), st.integers(0, 99))
def test_last_layer_is_stationary_for_the_penalised_score(penalty, seed):
    torch.manual_seed(seed)
    energy, x = network(), torch.randn(30, 2).double()
    energy[0].requires_grad_(False)
    ridge_solve(energy, x, ridge=penalty)
    (ScoreMatchingLoss()(energy, x) + penalty * energy[2].weight.square().sum()).backward()
    assert energy[2].weight.grad.norm() < 1e-8


def test_agrees_with_the_deep_kernels_own_solve():
    energy, x = DeepKernelEnergy(2, points=6).double().requires_grad_(False), torch.randn(50, 2).double()
    energy.initialize(x)
    expected = energy.alpha.clone()
    energy.alpha.zero_().requires_grad_()
    ridge_solve(energy, x, ridge=energy.log_ridge.exp().item())
    torch.testing.assert_close(energy.alpha.detach(), expected)


def test_conditions_follow_their_rows_through_blocks(monkeypatch):
    monkeypatch.setattr(objective, "_BLOCK_FLOATS", 7 * 128)
    x, label = torch.randn(40, 1).double(), torch.arange(40) // 25
    energy = ridge_solve(Formula(lambda t, x, label: t[label] * x[:, 0] ** 2 / 2, 2), x, ridge=0, label=label)
    assert energy.theta.tolist() == pytest.approx([1 / x[label == k].square().mean().item() for k in (0, 1)])


@pytest.mark.parametrize("bend", [torch.exp, torch.abs, torch.square, torch.log, lambda t: t**3])
def test_nonlinear_parameters_are_named_and_left_unchanged(bend):
    energy = Formula(lambda t, x: bend(t) * x[:, 0] ** 2, 1)
    with pytest.raises(ValueError, match="not linear in theta"):
        ridge_solve(energy, torch.randn(9, 1).double())
    assert energy.theta.item() == 1


def test_a_whole_network_is_refused():
    with pytest.raises(ValueError, match=r"not linear in 0\.weight"):
        ridge_solve(network(), torch.randn(9, 2).double())


def test_bad_input_is_refused():
    energy, x = Formula(lambda t, x: t * x[:, 0] ** 2, 1), torch.zeros(3, 1).double()
    with pytest.raises(ValueError, match="unbounded"):
        ridge_solve(energy, x, ridge=0)
    with pytest.raises(ValueError, match="ridge"):
        ridge_solve(energy, x, ridge=-1)
    with pytest.raises(ValueError, match="finite rows"):
        ridge_solve(energy, x / 0)
    with pytest.raises(ValueError, match="no trainable"):
        ridge_solve(energy.requires_grad_(False), x)
    with pytest.raises(TypeError, match="Module"):
        ridge_solve(torch.square, x)
