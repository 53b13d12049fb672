"""What would make a GPU slow. The meta device takes a GPU's way and has no values, so any read of one fails."""

import sys
from collections import Counter

import lightning
import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import scorematch as sm
from scorematch.derivatives import devices
from scorematch.training.early_stopping import DivergenceError

READS = {"_local_scalar_dense", "is_nonzero", "equal", "allclose", "nonzero", "masked_select", "tolist"}
Loss = sm.ScoreMatchingLoss


class Operations(TorchDispatchMode):
    """Counts operations by name. On the CPU, ``tolist`` is a read that is never dispatched."""

    def __init__(self):
        super().__init__()
        self.counts, self._patch = Counter(), pytest.MonkeyPatch()

    def __enter__(self):
        tolist = torch.Tensor.tolist
        self._patch.setattr(torch.Tensor, "tolist", lambda tensor: self.counts.update(["tolist"]) or tolist(tensor))
        return super().__enter__()

    def __exit__(self, *error):
        self._patch.undo()
        return super().__exit__(*error)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.counts[func.overloadpacket.__name__] += 1
        return func(*args, **(kwargs or {}))


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(devices, "_HOST", None)


class Network(nn.Sequential):
    def __init__(self, first=torch.sin, dim=3, width=4):
        super().__init__(nn.Linear(dim, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 1))
        self.first = first

    def forward(self, x):
        return super().forward(self.first(x))


def local():
    net = nn.Sequential(nn.Unflatten(1, (1, 3)), nn.Conv1d(1, 2, 1), nn.Tanh(), nn.Flatten(), nn.Linear(6, 1))
    return sm.AffineEnergy(net, torch.zeros(3), torch.rand(3) + 1)


CASES = {
    "an MLP": (lambda: sm.MLPEnergy(3, (4, 4)), Loss),
    "a clamp": (lambda: Network(lambda x: x.clamp(-9, 9)), Loss),
    "autograd": (lambda: Network(lambda x: x.cumsum(1).logcumsumexp(1)), Loss),
    "local and scaled": (local, Loss),
    "log-cosh and probes": (Network, lambda: Loss(sm.LogCosh(), sm.HutchinsonTrace(2))),
    "a profile": (Network, lambda: Loss(sm.RadialKernel(lambda t: -t.cosh().log()))),
    "a kernel": (Network, lambda: Loss(sm.Kernel(lambda x, y: -(2 + x.sin()).mul(y).square().sum(1)))),
    "a box": (Network, lambda: Loss(domain=sm.Box(0, 1))),
    "diffusion": (lambda: sm.DiffusionEnergy(3, hidden=[4]), sm.DiffusionLoss),
    "the sphere": (lambda: sm.DiffusionEnergy(3, "sphere", [4], kernels=4), lambda: diffusion_on(sm.Sphere())),
    "the torus": (lambda: sm.DiffusionEnergy(3, "torus", [4], kernels=4), lambda: diffusion_on(sm.Torus())),
}


def diffusion_on(domain):
    return sm.DiffusionLoss(Loss(domain=domain))


def step(loss, energy, x):
    torch.manual_seed(1)
    value = loss(energy, x)
    return [value, *torch.autograd.grad(value, list(energy.parameters()), materialize_grads=True)]


@pytest.mark.parametrize("name", CASES)
def test_later_calls_read_no_value_and_give_the_same_numbers(monkeypatch, name):
    energy, loss = (build() for build in CASES[name])
    x = nn.functional.normalize(torch.rand(8, 3), dim=1)
    expected = step(loss, energy, x)
    monkeypatch.setattr(devices, "_HOST", None)
    with Operations() as operations:
        found = step(loss, energy, x)
    assert not READS.intersection(operations.counts)
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", CASES)
def test_the_meta_device(name):
    energy, loss = (build() for build in CASES[name])
    value, *gradients = step(loss, energy.to("meta"), torch.empty(8, 3, device="meta"))
    assert (value.shape, value.is_meta) == ((), True)
    assert [gradient.shape for gradient in gradients] == [weight.shape for weight in energy.parameters()]


def count(dim, rows, recorded):
    energy, x = Network(torch.clone, dim, 128).to("meta"), torch.empty(rows, dim, device="meta")
    if not recorded:
        energy = nn.Sequential(*energy)
    step(Loss(), energy, x)
    with Operations() as operations:
        step(Loss(), energy, x)
    return operations.counts.total()


@pytest.mark.parametrize("recorded", [False, True])
def test_operations_grow_only_beyond_the_memory_budget(monkeypatch, recorded):
    counts = {count(dim, rows, recorded) for dim, rows in [(2, 16), (64, 2048), (784, 512)]}
    assert len(counts) == 1
    monkeypatch.setattr(devices, "MEMORY_FLOATS", 2**24)
    assert count(64, 2048, recorded) > counts.pop()


def test_blocks_of_the_memory_budget_give_the_same_numbers(monkeypatch):
    energy, x = Network(torch.clone, dim=20).double(), torch.randn(5, 20).double()
    expected = step(Loss(), energy, x)
    monkeypatch.setattr(devices, "_HOST", None)
    monkeypatch.setattr(devices, "MEMORY_FLOATS", 130)
    torch.testing.assert_close(step(Loss(), energy, x), expected)


@pytest.mark.usefixtures("as_on_a_gpu")
def test_bad_input_is_an_error_at_first_and_nan_later():
    loss, x = Loss(reduction="none", domain=sm.Positive()), torch.tensor([[1.0, 1, 1], [1, -1, 1]])
    with pytest.raises(ValueError, match="outside the domain"):
        loss(Network(), x)
    assert loss(Network(), x).isnan().tolist() == [False, True]
    energy = sm.DiffusionEnergy(3, hidden=[4])
    assert energy(x, sigma=torch.tensor([1.0, 0.0])).isnan().tolist() == [False, True]
    with pytest.raises(ValueError, match="positive"):
        energy(x, sigma=0.0)


class Watcher(lightning.Callback):
    """From the start of each step to the start of the next, but for the loading of rows, which is on the host."""

    reads = ()

    def on_train_batch_start(self, trainer, module, batch, index):
        if not hasattr(self, "operations"):
            module.on_train_batch_end = self._then_stop(module.on_train_batch_end)
        self.operations = Operations().__enter__()

    def _then_stop(self, hook):
        def call(*arguments):
            hook(*arguments)
            self.operations.__exit__(None, None, None)
            Watcher.reads += (bool(READS.intersection(self.operations.counts)),)

        return call


@pytest.mark.usefixtures("as_on_a_gpu")
@pytest.mark.parametrize("model", ["mlp", "stack"])
def test_a_training_step_reads_only_when_it_logs(monkeypatch, untrained, model):
    monkeypatch.setitem(sys.modules, "watching", sys.modules[__name__])
    monkeypatch.setattr(Watcher, "reads", ())
    steps = ["trainer.max_steps=6", "trainer.log_every_n_steps=3", "callbacks.watch._target_=watching.Watcher"]
    sm.fit(torch.randn(60, 2), overrides=[f"model={model}", *untrained, *steps])
    assert Watcher.reads[1:] == (False, True, False, False, True)


@pytest.mark.usefixtures("as_on_a_gpu")
def test_divergence_is_found_when_a_step_logs(quick):
    with pytest.raises(DivergenceError, match="ran away"):
        sm.fit(overrides=[*quick, "optimizer.lr=1e6", "trainer.warmup_steps=0"])


def test_the_gpu_of_a_mac_is_refused(monkeypatch, quick):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    with pytest.raises(ValueError, match=r"MPS.*float64"):
        sm.fit(overrides=[*quick, "trainer=gpu"])


def test_checks_still_speak_inside_a_function_transform():
    loss = Loss(domain=sm.Positive())
    with pytest.raises(ValueError, match="outside the domain"):
        torch.func.grad(lambda x: loss(Network(), x))(-torch.ones(2, 3))
