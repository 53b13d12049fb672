import itertools

import pytest
import torch
from torch import nn

from scorematch.derivatives.layerwise import tangents
from scorematch.derivatives.traces import ExactTrace, HutchinsonTrace
from scorematch.energies.combinators import AffineEnergy
from scorematch.energies.gaussian import GaussianEnergy
from scorematch.energies.mlp import MLPEnergy
from scorematch.rules.kernels import Hyvarinen, Kernel, LogCosh, RadialKernel
from scorematch.rules.loss import ScoreMatchingLoss

KERNELS = [
    Hyvarinen(),
    LogCosh(0.7),
    RadialKernel(lambda t: 1 - (1 + t**2).sqrt()),
    Kernel(lambda x, y: -(1 + ((2 + x.sin()) * y + y.roll(1, 1) * x / 4).square().sum(-1)).sqrt()),
]


def unfollowed(energy):
    """The same energy behind an operation that has no rule."""
    return lambda x: energy(x.unsqueeze(-1).prod(-1))


every_kernel = pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: type(kernel).__name__)
both_paths = pytest.mark.parametrize("wrap", [lambda e: e, unfollowed], ids=["fast", "autograd"])


def curved(dim=3, hidden=(6, 6)):
    """An MLP whose Hessian is far from diagonal."""
    energy = MLPEnergy(dim, hidden).double()
    for parameter in energy.net.parameters():
        nn.init.normal_(parameter, std=0.7)
    return energy


def flat(value, module, **options):
    """A value and its gradient, as one vector."""
    gradients = torch.autograd.grad(value, list(module.parameters()), materialize_grads=True, **options)
    return torch.cat([value.reshape(1), *(gradient.flatten() for gradient in gradients)])


def test_reductions_and_terms():
    x = torch.tensor([[0.0, 0.0], [1.0, 2.0]])
    energy = GaussianEnergy(2)
    assert ScoreMatchingLoss(reduction="none")(energy, x).tolist() == [-4, 1]
    assert ScoreMatchingLoss(reduction="sum")(energy, x) == -3
    assert ScoreMatchingLoss()(energy, x) == -1.5
    terms = ScoreMatchingLoss().terms(energy, x)
    assert (terms.gradient.tolist(), terms.curvature.tolist()) == ([0, 5], [-4, -4])


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": LogCosh},
        {"kernel": "logcosh"},
        {"trace": ExactTrace},
        {"reduction": "max"},
        {"compile": "yes"},
    ],
)
def test_bad_options(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        ScoreMatchingLoss(**options)


@every_kernel
@pytest.mark.parametrize("probes", [None, 1, 3])
def test_paths_agree_in_value_and_gradient(kernel, probes):
    energy, x = curved(), torch.randn(5, 3).double()
    results = []
    for candidate in (energy, unfollowed(energy)):
        trace = HutchinsonTrace(probes, generator=torch.Generator().manual_seed(0)) if probes else ExactTrace()
        results.append(flat(ScoreMatchingLoss(kernel, trace)(candidate, x), energy))
    torch.testing.assert_close(*results, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("kernel", KERNELS[:3], ids=lambda kernel: type(kernel).__name__)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-3), (torch.float64, 1e-10)])
@pytest.mark.parametrize("dim", [3, 11])
def test_a_reduced_loss_back_propagates_each_block_once_and_early(monkeypatch, kernel, dtype, tolerance, dim):
    inner, x = curved(dim, (6, 6, 6)), torch.randn(50, dim, dtype=dtype)
    energy = AffineEnergy(inner, torch.randn(dim), torch.rand(dim)).to(dtype)
    loss = ScoreMatchingLoss(kernel)
    expected = flat(-3 * loss(unfollowed(energy), x), inner)

    monkeypatch.setattr(tangents, "BLOCK_FLOATS", 1)
    value = -3 * loss(energy, x)
    monkeypatch.delattr(tangents.Tangents, "block")
    for _ in range(2):
        found = flat(value, inner, retain_graph=True)
        torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance / 100)


class EverySign(HutchinsonTrace):
    def draw(self, like):
        return like.new_tensor(list(itertools.product([-1, 1], repeat=3)))[:, None].expand(-1, *like.shape)


@every_kernel
@both_paths
def test_the_mean_over_all_rademacher_probes_is_exact(kernel, wrap):
    energy, x = curved(), torch.randn(5, 3).double()
    estimate, exact = (ScoreMatchingLoss(kernel, t)(wrap(energy), x) for t in (EverySign(8), ExactTrace()))
    torch.testing.assert_close(flat(estimate, energy), flat(exact, energy), rtol=1e-10, atol=1e-12)


@every_kernel
@pytest.mark.parametrize("distribution", ["rademacher", "gaussian", "sphere"])
def test_hutchinson_is_unbiased_in_value_and_gradient(kernel, distribution):
    energy, x = curved(), torch.randn(2, 3).double()
    loss = ScoreMatchingLoss(kernel, HutchinsonTrace(2, distribution))
    draws = torch.stack([flat(loss(energy, x.repeat(200, 1)), energy) for _ in range(20)])
    error = draws.mean(0) - flat(ScoreMatchingLoss(kernel)(energy, x), energy)
    assert (error.abs() <= 5 * draws.std(0) / 20**0.5 + 1e-12).all()


@every_kernel
@both_paths
def test_gradients_in_x_and_second_derivatives(kernel, wrap):
    energy, x = curved(2, (3, 3)), torch.randn(2, 2, dtype=torch.float64, requires_grad=True)
    loss = ScoreMatchingLoss(kernel, reduction="none")

    def value(x, *parameters):
        return loss(wrap(energy), x)

    assert torch.autograd.gradcheck(value, (x, *energy.parameters()), fast_mode=True)
    assert torch.autograd.gradgradcheck(value, (x, *energy.parameters()), fast_mode=True)


def test_second_derivatives_with_a_wide_input():
    energy, x, loss = curved(12, (3, 3)), torch.randn(4, 12).double(), ScoreMatchingLoss()
    candidates = (energy, unfollowed(energy))
    norms = [flat(loss(e, x), energy, create_graph=True).square().sum() for e in candidates]
    torch.testing.assert_close(*(flat(norm, energy) for norm in norms))


def test_per_row_gradients_by_vmap_and_repeated_backward():
    energy, x = curved(), torch.randn(4, 3).double()
    scores, weight = ScoreMatchingLoss(reduction="none")(energy, x), energy.net[2].weight
    looped = torch.stack([torch.autograd.grad(row, weight, retain_graph=True)[0] for row in scores])
    batched = torch.autograd.grad(scores, weight, torch.eye(4).double(), is_grads_batched=True)[0]
    torch.testing.assert_close(batched, looped)


def test_function_transforms():
    energy, x = curved(), torch.randn(4, 3, dtype=torch.float64, requires_grad=True)
    loss = ScoreMatchingLoss()
    expected = torch.autograd.grad(loss(energy, x), x)[0]
    torch.testing.assert_close(torch.func.grad(lambda x: loss(energy, x))(x.detach()), expected)


@every_kernel
@both_paths
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("trace", [ExactTrace(), HutchinsonTrace(3)], ids=["exact", "hutchinson"])
def test_same_value_in_every_mode(kernel, wrap, mode, trace):
    energy, x, loss = wrap(curved()), torch.randn(5, 3).double(), ScoreMatchingLoss(kernel, trace)
    torch.manual_seed(1)
    expected = loss(energy, x)
    torch.manual_seed(1)
    with mode():
        found = loss(energy, x.clone())
    assert not found.requires_grad
    torch.testing.assert_close(found, expected)


@every_kernel
def test_the_callers_tensor_is_untouched(kernel):
    x = torch.randn(4, 3)
    before = x.clone()
    for energy in (lambda x: x.mul_(2).square().sum(-1), nn.Sequential(nn.SiLU(True), nn.Linear(3, 1))):
        ScoreMatchingLoss(kernel)(energy, x).backward()
        assert torch.equal(x, before)
        assert not x.requires_grad
        assert x.grad is None


@pytest.mark.parametrize("shape", [(), (3,), (2, 3, 2)])
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_any_shape_with_conditions(shape, mode):
    def energy(x, precision):
        assert x.shape == (4, *shape)
        return precision * x.square().reshape(4, -1).sum(-1) / 2

    with mode():
        x, precision = torch.randn(*shape, 4).movedim(-1, 0), torch.rand(4)
        found = ScoreMatchingLoss(reduction="none")(energy, x, precision=precision)
    rows = x.reshape(4, -1)
    torch.testing.assert_close(found, precision**2 * rows.square().sum(-1) - 2 * precision * rows.shape[1])


@pytest.mark.parametrize("trace", [ExactTrace(), HutchinsonTrace(3)], ids=["exact", "hutchinson"])
def test_energies_that_are_linear_in_x(trace):
    linear, x, loss = nn.Linear(3, 1), torch.randn(4, 3), ScoreMatchingLoss(trace=trace)
    assert loss(lambda x: 2 * x.sum(-1), x) == 12
    for energy in (linear, lambda x: linear(x)):
        torch.testing.assert_close(torch.autograd.grad(loss(energy, x), linear.weight)[0], 2 * linear.weight)


class Sequences(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x):
        output = self.layer(x)
        return (output[0] if isinstance(output, tuple) else output).cos().sum((1, 2))


@pytest.mark.parametrize(
    "make",
    [
        lambda: nn.TransformerEncoderLayer(4, 2, 8, 0.0, "gelu", batch_first=True),
        lambda: nn.LSTM(4, 3, batch_first=True),
    ],
    ids=["attention", "lstm"],
)
def test_sequence_models_against_finite_differences(make):
    energy, x, loss = Sequences(make()).eval(), torch.randn(3, 2, 4), ScoreMatchingLoss(reduction="none")
    loss(energy, x).sum().backward()
    with torch.inference_mode():
        found = loss(energy, x)
    energy, x, step = energy.double(), x.double(), 1e-4
    shifts = step * torch.eye(8).double().view(8, 2, 4)
    up, down = (torch.stack([energy(x + sign * shift) for shift in shifts]) for sign in (1, -1))
    expected = ((up - down) / (2 * step)).square() - 2 * (up + down - 2 * energy(x)) / step**2
    torch.testing.assert_close(found.double(), expected.sum(0), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("kernel", [Hyvarinen(), LogCosh(2.0)], ids=str)
@pytest.mark.parametrize("trace", [ExactTrace(), HutchinsonTrace()], ids=["exact", "hutchinson"])
def test_a_gaussian_is_recovered(kernel, trace):
    mean, covariance = torch.tensor([1.0, -2.0]), torch.tensor([[2.0, 0.9], [0.9, 0.8]])
    x = torch.distributions.MultivariateNormal(mean, covariance).sample((6000,))
    energy, loss = GaussianEnergy(2), ScoreMatchingLoss(kernel, trace)
    energy.initialize(x + 0.5)
    optimizer = torch.optim.Adam(energy.parameters(), 0.1, betas=(0.8, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 120)
    for _ in range(120):
        optimizer.zero_grad()
        loss(energy, x).backward()
        optimizer.step()
        schedule.step()
    torch.testing.assert_close(energy.mean, mean, rtol=0, atol=0.06)
    torch.testing.assert_close(energy.covariance, covariance, rtol=0.08, atol=0)


@every_kernel
@both_paths
@pytest.mark.parametrize("trace", [ExactTrace(), HutchinsonTrace()], ids=["exact", "hutchinson"])
def test_bfloat16_autocast(kernel, wrap, trace):
    energy, x, loss = curved(16, (8, 8)).float(), torch.randn(32, 16), ScoreMatchingLoss(kernel, trace)
    torch.manual_seed(1)
    expected = flat(loss(energy, x), energy)
    torch.manual_seed(1)
    with torch.autocast("cpu", torch.bfloat16):
        value = loss(wrap(energy), x)
    assert value.dtype == torch.float32
    assert 1e-5 < (flat(value, energy) - expected).norm() / expected.norm() < 0.1


@both_paths
def test_traces_are_summed_in_float32_under_autocast(wrap):
    # Each of the 301 terms is exact in bfloat16, but their sum is not.
    net = nn.Sequential(nn.Linear(301, 301, False), nn.Softplus(), nn.Linear(301, 1))
    nn.init.eye_(net[0].weight)
    nn.init.constant_(net[2].weight, 4)
    with torch.autocast("cpu", torch.bfloat16), torch.no_grad():
        assert ScoreMatchingLoss().terms(wrap(net), torch.zeros(1, 301)).curvature == -602


def test_compiled_energies_and_callers():
    net = nn.Sequential(nn.Linear(3, 4), nn.LayerNorm(4), nn.Tanh(), nn.Linear(4, 1))
    x, loss = torch.randn(5, 3), ScoreMatchingLoss()
    expected = flat(loss(net, x), net)
    torch.testing.assert_close(flat(loss(torch.compile(net, backend="aot_eager"), x), net), expected)
    torch.testing.assert_close(flat(torch.compile(lambda: loss(net, x), backend="aot_eager")(), net), expected)
