import copy

import pytest
import torch
from torch import nn
from torch.nn.functional import elu, softplus

import scorematch as sm
from scorematch.energies.conv import ConvEnergy
from scorematch.energies.gaussian import GaussianEnergy
from scorematch.energies.kde import KDEEnergy
from scorematch.energies.mixtures.mixture import MixtureEnergy
from scorematch.energies.mlp import MLPEnergy
from scorematch.energies.noise_conditional import NoiseConditionalEnergy
from scorematch.rules.assumptions import check_energy, check_kernel
from scorematch.rules.kernels import Hyvarinen, Kernel, LogCosh, RadialKernel

WEIGHTS = torch.tensor([[2.0, 0, 0], [0, 1, 0], [0, 0, 3]])


def square(x):
    return x.square().sum(1)


class Confined(nn.Module):
    def __init__(self, *middle, dim=3):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(dim, 32), *middle, nn.Linear(32, 1))

    def forward(self, x):
        return self.net(x)[:, 0] + square(x) / 2


@pytest.mark.parametrize(
    "kernel",
    [
        Hyvarinen(),
        *(LogCosh(scale) for scale in (1e-3, 1, 30, 1e4)),
        RadialKernel(lambda t: -t.cosh().log()),
        RadialKernel(lambda t: 1 - (1 + t**2).sqrt()),
        RadialKernel(lambda t: -(t**4)),
        Kernel(lambda x, y: -(2 + x[:, 0].sin()) * square(y) + (x * y).sum(1)),
        Kernel(lambda x, y: -square(y @ WEIGHTS)),
        Kernel(lambda x, y: -y.logsumexp(1)),
    ],
)
def test_valid_kernels_pass(kernel):
    assert check_kernel(kernel, 3).violations == []


@pytest.mark.parametrize(
    ("kernel", "words"),
    [
        (RadialKernel(lambda t: t**2), "not concave"),
        (RadialKernel(lambda t: -(t**2).log1p()), "not concave"),
        (RadialKernel(lambda t: -(t**2) + 1e-4 * t**4), "not concave"),
        (Kernel(lambda x, y: y[:, 0] ** 2 - y[:, 1] ** 2), "not concave"),
        (Kernel(lambda x, y: -(1 + x[:, 0]) * square(y)), "not concave"),
        (RadialKernel(lambda t: 2 - t**2), "psi(0) is 2"),
        (RadialKernel(lambda t: -t - t**2), "psi'(0) is -1"),
        (RadialKernel(lambda t: -t.abs()), "psi'(0) is -1"),
        (RadialKernel(lambda t: 1 - t.cosh()), "K2"),
        (Kernel(lambda x, y: -y.abs().sum(1)), "kink"),
        (Kernel(lambda x, y: (x * y).sum(1)), "linear"),
        (Kernel(lambda x, y: y.log().sum(1)), "not finite"),
    ],
)
def test_invalid_kernels_are_caught(kernel, words):
    assert any(words in violation for violation in check_kernel(kernel).violations)


@pytest.mark.parametrize("dim", [1, 3, 30])
@pytest.mark.parametrize(
    "build",
    [
        GaussianEnergy,
        lambda dim: MLPEnergy(dim, (16, 16)),
        lambda dim: MLPEnergy(dim, (16, 16), "softplus", residual=True),
        lambda dim: MixtureEnergy(dim, 3),
        lambda dim: NoiseConditionalEnergy(dim, (16,)),
        lambda dim: KDEEnergy(torch.randn(30, dim), 0.02),
        lambda dim: Confined(nn.Softplus(beta=200), nn.LayerNorm(32), dim=dim),
        lambda dim: lambda x, w=torch.ones(dim, 1): 1e-3 * square(x) - 100 * softplus(x @ w)[:, 0],  # noqa: B008
        lambda dim: lambda x: (x + 2 * softplus(-x)).sum(1),
        lambda dim: lambda x, net=Confined(nn.SiLU(), dim=dim): net(x),  # noqa: B008
        lambda dim: lambda x: x[:, 0] ** 2 + (x[:, -1] - x[:, 0] ** 2) ** 2 + square(x[:, 1:-1]),
    ],
)
def test_valid_energies_pass(build, dim):
    report = check_energy(build(dim), torch.randn(40, dim))
    assert (report.violations, report.notes) == ([], [])


@pytest.mark.parametrize("energy", [MixtureEnergy(3, 2, degrees=4.0), lambda x: 1.5 * x.square().div(2).log1p().sum(1)])
def test_integrable_polynomial_tails_are_only_noted(energy):
    report = check_energy(energy, torch.randn(40, 3))
    assert report.violations == []
    assert "misses P3" in report.notes[0]


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Confined(nn.ReLU()), "kink"),
        (lambda: lambda x, net=Confined(nn.ReLU()): net(x), "kink"),  # noqa: B008
        (lambda: lambda x: x.abs().sum(1), "kink"),
        (lambda: lambda x: square(x) + x.detach().sin().sum(1), "autograd"),
        (lambda: lambda x: square(x) + x.floor().sum(1), "energy jumps"),
        (lambda: lambda x: square(x) + elu(x).sum(1), "second derivative"),
        (lambda: Confined(nn.Tanh()).net, "P3"),
        (lambda: Confined(nn.SiLU()).net, "P3"),
        (lambda: lambda x: -square(x), "P3"),
        (lambda: lambda x: square(x[:, :2]), "P3"),
        (lambda: lambda x: square(x).log1p(), "P3"),
        (lambda: lambda x: square(x) - 0.36 * x.sum(1) ** 2, "P3"),
        (lambda: lambda x: x.log().sum(1), "not finite"),
        (lambda: Confined(nn.BatchNorm1d(32), nn.SiLU()), "BatchNorm"),
        (lambda: Confined(nn.SiLU(), nn.Dropout()), "random"),
    ],
)
def test_invalid_energies_are_caught(build, words):
    (violation,) = check_energy(build(), torch.randn(40, 3)).violations
    assert words in violation


def test_images_conditions_and_inference_mode():
    energy = ConvEnergy((1, 6, 6), (2, 2), 8, levels=3)
    with torch.inference_mode():
        assert check_energy(energy, torch.randn(5, 1, 6, 6), sigma=torch.rand(5) + 0.1).violations == []
        assert check_energy(Confined(nn.ReLU()), torch.randn(5, 3)).violations
        assert check_kernel(RadialKernel(lambda t: -t)).violations


def test_checks_change_nothing_and_admit_their_limit():
    energy, x = Confined(nn.BatchNorm1d(32), nn.Dropout()), torch.randn(20, 3)
    weights, state = copy.deepcopy(energy.state_dict()), torch.get_rng_state()
    for report in (check_energy(energy, x), check_kernel(LogCosh())):
        assert "can find violations, not prove their absence" in str(report)
    assert energy.training
    assert torch.equal(state, torch.get_rng_state())
    torch.testing.assert_close(energy.state_dict(), weights, rtol=0, atol=0)


class Cube(torch.autograd.Function):
    """z³, with a slope that is right to second order and has a third derivative of ``third``, not 6."""

    @staticmethod
    def forward(ctx, z, third):
        ctx.save_for_backward(z)
        ctx.third = third
        return z**3

    @staticmethod
    def backward(ctx, g):
        (z,) = ctx.saved_tensors
        return g * (3 * z**2 + (ctx.third - 6) / 2 * (z - z.detach()) ** 2), None


class Cubic(nn.Module):
    def __init__(self, third):
        super().__init__()
        self.third = third

    def forward(self, z):
        return Cube.apply(z.tanh(), self.third)


def test_the_gradient_of_the_loss_is_compared_with_differences():
    x = torch.randn(20, 3)
    assert check_energy(Confined(Cubic(6.0)), x).violations == []
    (violation,) = check_energy(Confined(Cubic(5.99)), x).violations
    assert "gradient of the loss in the weights" in violation
    in_float32 = Confined(Cubic(0.0))
    (violation,) = check_energy(lambda x: square(x) + 30 * in_float32.net(x)[:, 0], x).violations
    assert "gradient of the loss in x" in violation


def test_a_wrong_rule_is_found():
    cube = sm.register_rule(lambda z: z**3, lambda t, z: 3 * z**2 * t, lambda g, t, z: 5 * g * z * t**2)
    (violation,) = check_energy(lambda x: square(x) + cube(x.tanh()).sum(1), torch.randn(20, 3)).violations
    assert "second derivatives are off" in violation


def test_on_a_domain_its_conditions_replace_the_tails():
    angles = torch.rand(20, 2)
    assert check_energy(lambda x: x.cos().sum(1), angles, domain=sm.Torus()).violations == []
    (violation,) = check_energy(square, angles, domain=sm.Torus()).violations
    assert "periodic" in violation


@pytest.mark.slow
@pytest.mark.parametrize("conditional", [False, True])
def test_a_fitted_model_on_a_surface(conditional):
    x = nn.functional.normalize(torch.randn(60, 3) + 1)
    given = {"given": torch.randn(60, 1)} if conditional else {}
    model = sm.fit(x, overrides=["domain=sphere", "trainer.max_steps=2", "trainer.enable_progress_bar=false"], **given)
    assert check_energy(model, x, **given).violations == []
