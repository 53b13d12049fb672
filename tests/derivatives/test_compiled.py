"""``compile=True``. The backend "aot_eager" traces and splits the graphs as the default does, and needs no C++."""

import pickle
import platform
import statistics
import subprocess
import sys
import warnings

import pytest
import torch
from torch import nn
from torch._dynamo.backends.debugging import aot_eager

import scorematch as sm
from scorematch.derivatives import compiled
from scorematch.derivatives.layerwise import functions

GRAPHS, STORED = [], []


@torch._dynamo.register_backend
def counting(graph, example_inputs):
    GRAPHS.append(graph)
    return aot_eager(graph, example_inputs)


@pytest.fixture(autouse=True)
def _no_fallback():
    GRAPHS.clear()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The loss runs without compiling")
        yield


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second, self.gain = nn.Linear(3, 4), nn.Linear(4, 4), 1.0

    def forward(self, x, given):
        hidden = self.first(x * given)
        return (hidden + self.gain * self.second(nn.functional.layer_norm(hidden, [4])).tanh()).sin().sum(1)


def mlp(dim=3, outputs=1):
    return nn.Sequential(nn.Linear(dim, 4), nn.Tanh(), nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, outputs, False))


def assert_as_eager(build, energy, x, backend="counting", **conditions):
    """With the same random numbers, and with weights on the rows that nothing could foresee."""
    results = []
    for option in (False, backend):
        torch.manual_seed(1)
        losses = build(compile=option, reduction="none")(energy, x, **conditions)
        leaves = [tensor for tensor in (x, *energy.parameters()) if tensor.requires_grad]
        results.append(
            [losses, *torch.autograd.grad(losses @ torch.randn_like(losses), leaves, materialize_grads=True)]
        )
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-5)


def test_the_loss_of_a_known_energy():
    weight, x = torch.tensor(0.5, requires_grad=True), torch.tensor([[1.0, 2.0]])
    value = sm.ScoreMatchingLoss(compile="counting")(lambda x: weight * x.pow(4).sum(1), x)
    value.backward()
    # It is 16 w² Σx⁶ - 24 w Σx².
    assert (value.item(), weight.grad.item(), len(GRAPHS)) == (200, 920, 1)


def test_one_graph_serves_until_the_energy_changes():
    energy, x = Residual(), torch.randn(5, 3)
    for _ in range(2):
        nn.init.normal_(energy.first.weight)
        # The condition is the batch itself, which must not be differentiated by.
        assert_as_eager(sm.ScoreMatchingLoss, energy, x, given=x)
    assert len(GRAPHS) == 1
    energy.gain = 3.0
    assert_as_eager(sm.ScoreMatchingLoss, energy, x, given=x)
    assert len(GRAPHS) == 2


def robust(**options):
    return sm.ScoreMatchingLoss(sm.LogCosh(0.3), sm.HutchinsonTrace(2), **options)


def at_every_level(kernel):
    return lambda compile, reduction: sm.DiffusionLoss(sm.ScoreMatchingLoss(kernel, compile=compile), 0, reduction)


class Levelled(nn.Linear):
    sigmas = torch.tensor([2.0, 0.5])

    def forward(self, x, sigma=None):
        return super().forward((x.T * sigma).T).sin().sum(1)


def local():
    return nn.Sequential(nn.Unflatten(1, (1, 9)), nn.Conv1d(1, 2, 3), nn.Tanh(), nn.Flatten(), nn.Linear(14, 1))


CASES = {
    "probes and a composite": (robust, lambda: sm.AffineEnergy(sm.MLPEnergy(9, [4]), torch.ones(9), torch.rand(9) + 1)),
    "fewer directions than columns": (sm.ScoreMatchingLoss, lambda: mlp(9)),
    "shared directions": (sm.ScoreMatchingLoss, local),
    "denoising": (at_every_level(None), lambda: Levelled(9, 2)),
    "scaled rows": (at_every_level(sm.LogCosh()), lambda: Levelled(9, 2)),
}


@pytest.mark.parametrize("name", CASES)
def test_values_and_gradients_are_the_eager_ones(name):
    build, energy = CASES[name]
    assert_as_eager(build, energy(), torch.randn(5, 9, requires_grad=True))
    assert len(GRAPHS) == 1


def test_a_field_through_the_other_matrix_library(monkeypatch):
    for name in ("_HAS_AVX512", "ONEDNN_MULTIPLICATIONS", "ONEDNN_WIDTH"):
        monkeypatch.setattr(functions, name, 1)
    assert_as_eager(sm.ScoreMatchingLoss, sm.ScoreField(mlp(outputs=3)), torch.randn(5, 3))


def test_buffers_change_once_a_call():
    calls, x = torch.zeros(()), torch.ones(1, 1)
    loss = sm.ScoreMatchingLoss(compile="counting")
    # With c calls so far, the loss at 1 is 4c² - 4c.
    assert [loss(lambda x: calls.add_(1) * x.square().sum(1), x).item() for _ in range(3)] == [0, 8, 24]
    assert pickle.loads(pickle.dumps(loss)).backend == "counting"


def test_the_backward_pass_has_the_dropout_of_the_forward_pass():
    weight, x = torch.tensor(1.0, requires_grad=True), torch.zeros(50, 1)
    value = sm.ScoreMatchingLoss(compile="counting")(lambda x: weight * nn.functional.dropout(x).square().sum(1), x)
    value.backward()
    # At 0 the loss is proportional to the weight.
    assert -16 < value.item() == pytest.approx(weight.grad.item()) != 0


def test_an_infinite_slope_behind_a_clamp_in_a_later_batch():
    def energy(x):
        return x.clamp(min=0).pow(1.5).sum(1)

    loss = sm.ScoreMatchingLoss(compile="counting")
    assert loss(energy, torch.tensor([[1.0, 1.0]])) == 1.5
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The energy uses")
        assert loss(energy, torch.tensor([[1.0, -1.0]])) == 0.75


@pytest.mark.parametrize(
    ("function", "options", "reason"),
    [
        (lambda x: x.cumprod(1).sum(1), {}, "cumprod"),
        (lambda x: x.sin().sum(1) if x.sum() > 0 else x.cos().sum(1), {}, "branching"),
        (lambda x: x.sin().sum(1), {"domain": sm.Torus()}, "only radial kernels"),
        (lambda x: STORED.append(x.cos()) or x.sin().sum(1), {}, "stores"),
        (lambda x: x.repeat(1, 9).sin().sum(1), {}, "in blocks"),
    ],
)
def test_what_cannot_be_compiled_runs_as_usual(monkeypatch, function, options, reason):
    monkeypatch.setattr(compiled, "COMPILED_FLOATS", 100)
    x = torch.rand(5, 3)
    with pytest.warns(UserWarning, match=f"without compiling.*{reason}") as caught:
        value = sm.ScoreMatchingLoss(compile="counting", **options)(function, x)
    assert value == sm.ScoreMatchingLoss(**options)(function, x)
    assert (caught[0].filename, GRAPHS) == (__file__, [])


def test_a_faulty_energy_gets_the_usual_error():
    energy = nn.Sequential(nn.BatchNorm1d(3), mlp())
    with pytest.warns(UserWarning, match="without compiling"), pytest.raises(ValueError, match="in training mode"):
        sm.ScoreMatchingLoss(compile="eager")(energy, torch.randn(5, 3))
    assert energy[0].num_batches_tracked == 0


FAULTS = """
import resource, torch, scorematch as sm
energy, x = sm.MLPEnergy(16, [128] * 3), torch.randn(128, 16)
loss = sm.ScoreMatchingLoss(compile="aot_eager")
for _ in range(21):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    loss(energy, x).backward()
    print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators have other rules")
def test_later_steps_take_no_new_memory_from_the_system():
    # In this process an eager loss may already have taught the allocator to keep its memory.
    printed = subprocess.run([sys.executable, "-c", FAULTS], capture_output=True, text=True, check=True).stdout
    # One tensor of tangents has 256 pages.
    assert statistics.median(map(int, printed.split())) < 128
