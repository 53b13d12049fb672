"""The forward Laplacian against autograd's Hessian of the network's real forward."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import scorematch as sm
from scorematch.derivatives.activations import TABLE
from scorematch.derivatives.layerwise.laplacian import MAX_DIM
from scorematch.derivatives.layerwise.sweep import Sweep
from scorematch.derivatives.paths import expand


def chain(dim, hidden=(5, 5, 5), activation=nn.SiLU, bias=True):
    layers = []
    for before, after in zip((dim, *hidden), hidden, strict=False):
        layers += [nn.Linear(before, after, bias), activation()]
    return nn.Sequential(*layers, nn.Linear(hidden[-1], 1, bias)).double()


def by_autograd(net, x):
    (gradient,) = torch.autograd.grad(net(x).sum(), x, create_graph=True)
    columns = [torch.autograd.grad(g.sum(), x, create_graph=True)[0][:, i] for i, g in enumerate(gradient.T)]
    return sum(columns), gradient


def by_laplacian(net, x):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Sweep, "forward", None)
        expansion = expand(net, x)
        return expansion.trace(), expansion.gradient


def assert_right(net, x, used=(0, 1), twice=False):
    x = x.double().requires_grad_()
    inputs = [x, *(p for p in net.parameters() if p.requires_grad)]
    results = []
    for derive in (by_laplacian, by_autograd):
        values = derive(net, x)
        total = sum(values[i].sin().sum() for i in used)
        gradients = torch.autograd.grad(total, inputs, create_graph=twice, materialize_grads=True)
        if twice:
            gradients = torch.autograd.grad(sum(g.square().sum() for g in gradients), inputs, materialize_grads=True)
        results.append([*values, *gradients])
    torch.testing.assert_close(*results, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("twice", [False, True])
@pytest.mark.parametrize("activation", [entry.module for entry in TABLE.values() if entry.module])
def test_each_activation(activation, twice):
    assert_right(chain(3, activation=activation), 3 * torch.randn(4, 3), twice=twice)


@given(
    dim=st.integers(1, MAX_DIM),
    rows=st.integers(1, 4),
    hidden=st.lists(st.sampled_from([1, 2, 4]), min_size=1, max_size=4),
    bias=st.booleans(),
    used=st.sampled_from([(0,), (1,), (0, 1)]),
)
def test_any_shape_and_either_output(dim, rows, hidden, bias, used):
    assert_right(chain(dim, hidden, bias=bias), torch.randn(rows, dim), used)


@pytest.mark.parametrize("frozen", [0, 2, 6])
def test_tied_and_frozen_layers(frozen):
    net = chain(2)
    net[4].weight = net[2].weight
    net[frozen].requires_grad_(False)
    assert_right(net, torch.randn(4, 2))


def test_a_graph_can_be_back_propagated_twice():
    net = chain(2)
    total = sum(value.sum() for value in by_laplacian(net, torch.randn(4, 2).double()))
    first, second = (torch.autograd.grad(total, net[2].weight, retain_graph=True) for _ in range(2))
    assert torch.equal(*first, *second)


def test_the_default_loss_takes_it_and_agrees_with_autograd(monkeypatch):
    energy, x = sm.MLPEnergy(2, (8, 8)).double(), torch.randn(5, 2).double()
    monkeypatch.setattr(Sweep, "forward", None)
    values = [sm.ScoreMatchingLoss()(each, x) for each in (energy, lambda x: energy(x))]
    torch.testing.assert_close(*([value, *torch.autograd.grad(value, list(energy.parameters()))] for value in values))


def test_forms_can_follow_it():
    net, x, u = chain(2), torch.randn(4, 2).double(), torch.eye(2).double()[:, None].expand(2, 4, 2)
    expansion = expand(net, x)
    torch.testing.assert_close(expansion.trace(), expansion.form(u).sum(0))
