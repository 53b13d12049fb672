"""A misread call must never reach the loss, and looking for one must change nothing."""

import copy
import warnings
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.nn.utils import parametrizations
from torch.utils.checkpoint import checkpoint

import scorematch as sm
from scorematch.derivatives import crosscheck
from scorematch.derivatives.layerwise import derivative_rules
from scorematch.derivatives.layerwise.derivative_rules import derivative_rule
from scorematch.derivatives.layerwise.rewrites import rewrite
from scorematch.derivatives.paths import score

DIFFERS = "differ from autograd"
pytestmark = pytest.mark.filterwarnings(f"error:.*{DIFFERS}")


@pytest.fixture(autouse=True)
def _own_table_and_history(monkeypatch):
    monkeypatch.setattr(derivative_rules, "DERIVATIVE_RULES", dict(derivative_rules.DERIVATIVE_RULES))
    crosscheck._history_of.cache_clear()


def bowl(x, c):
    return (x - c).square().sum(1) / 2


@pytest.mark.parametrize("more", [lambda x: 0, lambda x: 0 * x.cumprod(1).sum(1)], ids=["fast path", "autograd path"])
def test_a_rule_that_misreads_one_dtype_is_caught_after_another_has_passed(more):
    rewrite("sub")(lambda left, right: left + right * -1)
    centre = torch.tensor([[3, 1], [2, 7], [5, 4]], dtype=torch.uint8)
    x, loss = centre + torch.randn(3, 2), sm.ScoreMatchingLoss()
    expected = (x - centre).square().sum(1).mean() - 4

    def energy(x, c):
        return bowl(x, c) + more(x)

    torch.testing.assert_close(loss(energy, x, c=centre.float()), expected)
    for _ in range(3):
        with pytest.warns(UserWarning, match=DIFFERS):
            torch.testing.assert_close(loss(energy, x, c=centre), expected)
    with pytest.warns(UserWarning, match=DIFFERS):
        torch.testing.assert_close(score(energy, x, c=centre), centre - x)


@pytest.mark.parametrize("compile", [False, "eager"])
def test_a_wrong_registered_rule_gives_the_right_loss_and_is_still_reported(compile):
    sm.register_rule(torch.acos, lambda t, z: -t / (1 - z**2).sqrt(), lambda g, t, z: 0 * t, elementwise=True)
    x = torch.rand(6, 2, dtype=torch.float64) * 0.8

    def energy(x):
        return x.acos().sum(1)

    expected = (1 / (1 - x**2) + 2 * x / (1 - x**2) ** 1.5).sum(1).mean()
    with pytest.warns(UserWarning, match=f"{DIFFERS}|without compiling"):
        torch.testing.assert_close(sm.ScoreMatchingLoss(compile=compile)(energy, x), expected)
        assert DIFFERS in sm.explain_path(energy, x).reason
        assert any("second derivatives are off" in violation for violation in sm.check_energy(energy, x).violations)


def test_a_misreading_by_a_rule_that_autograd_also_uses():
    rewrite("cosh", always=True)(lambda z: z.sinh())
    x = torch.randn(4, 2)
    with pytest.warns(UserWarning, match=DIFFERS):
        torch.testing.assert_close(sm.hessian_diagonal(lambda x: x.cosh().sum(1), x), x.cosh())


def test_a_fault_that_zero_weights_hide_at_first_is_caught_later():
    derivative_rule("sin")(lambda tape, func, z: tape.alias(z, func(z)))
    weight, x = torch.zeros(()), torch.randn(4, 2)

    def diagonal():
        return sm.hessian_diagonal(lambda x: (weight * x.sin()).sum(1), x)

    assert not diagonal().any()
    weight += 1
    with pytest.warns(UserWarning, match=DIFFERS):
        found = [diagonal() for _ in range(31)]
    torch.testing.assert_close(found[-1], -x.sin())


class Stateful(nn.Module):
    def __init__(self):
        super().__init__()
        self.first = parametrizations.spectral_norm(nn.Linear(3, 8))
        self.register_buffer("gain", torch.ones(()))
        self.shift = torch.zeros(8)
        self.calls = 0

    def forward(self, x):
        self.calls += 1
        self.gain.mul_(0.9)
        self.shift[:4] += 1
        self.hidden = functional.dropout(self.first(x) * self.gain * self.shift).tanh()
        return self.hidden.sum(1) * self.calls


@pytest.mark.parametrize(
    "wrap", [lambda net: net, lambda net: net.forward, lambda net: partial(lambda x, gain: gain * net(x), gain=2)]
)
def test_the_check_leaves_no_mark(wrap):
    x, original = torch.randn(5, 3), Stateful()
    results = []
    for mode in (crosscheck.unchecked, torch.enable_grad):
        net = copy.deepcopy(original)
        torch.manual_seed(1)
        with mode():
            value = sm.ScoreMatchingLoss()(wrap(net), x) + net.hidden.sum()
        gradients = torch.autograd.grad(value, list(net.parameters()))
        results.append([value, gradients, net.state_dict(), net.shift, net.calls, torch.get_rng_state()])
    torch.testing.assert_close(*results, rtol=0, atol=0)


def test_only_a_few_calls_run_the_energy_again():
    runs = []
    for rows in range(2, 42):
        sm.hessian_diagonal(
            lambda x: runs.append(1) or (x + x.sin()).view(len(x), -1, 1).sum((1, 2)), torch.randn(rows, 2)
        )
    assert len(runs) == 40 + 2 * 2


def test_the_first_call_may_be_inside_a_checkpoint():
    x, weight = torch.randn(4, 2), torch.ones((), requires_grad=True)
    diagonal = partial(sm.hessian_diagonal, lambda x: (weight * x.sin()).sum(1))
    checkpoint(diagonal, x, use_reentrant=False).sum().backward()
    torch.testing.assert_close(weight.grad, -x.sin().sum())


RANDOM = np.random.default_rng(0)
HARD = {
    "its own random numbers": lambda x: (x * float(RANDOM.normal())).sin().sum(1),
    "terms that cancel": lambda x: (3 * x).softmax(1).sum(1) + (x.sin() ** 2 + x.cos() ** 2).sum(1),
    "saturated": lambda x: (x.abs().detach() * 5 + 9 + x).tanh().sum(1),
    "far from zero": lambda x: ((x + 1e4).square().mean(1) - (x + 1e4).mean(1).square()).tanh(),
    "linear but for rounding": lambda x: x.exp().log().sum(1),
    "tiny": lambda x: 1e-30 * x.sin().sum(1),
    "infinite at some rows": lambda x: x.log().sum(1),
}


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("name", HARD)
def test_rounding_and_chance_are_not_taken_for_a_fault(name, dtype):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert sm.explain_path(HARD[name], torch.randn(64, 3).to(dtype)).fast
