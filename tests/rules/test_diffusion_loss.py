import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch import nn

import scorematch as sm


class AtOneLevel(nn.Module):
    def __init__(self, function, sigma):
        super().__init__()
        self.function = function
        self.register_buffer("sigmas", torch.tensor([sigma, sigma], dtype=torch.float64))

    def forward(self, x, sigma):
        return self.function(x)


def mean_loss(rule, energy, row):
    x = torch.tensor([row], dtype=torch.float64).expand(100_000, -1)
    losses = sm.DiffusionLoss(rule, coupling=0, reduction="none")(energy, x)
    return pytest.approx(losses.mean().item(), abs=4 * losses.std().item() / 100_000**0.5)


def test_hyvarinens_kernel_gives_the_denoising_loss_which_is_theorem_1_plus_the_dimension():
    """For E = a x² / 2 and y ~ N(0, σ²), σ² (s² + 2 s') has the mean σ² (a² σ² - 2a)."""
    energy = AtOneLevel(lambda x: 1.5 * x.square().sum(1), 0.5)
    truth = 0.25 * (9 * 0.25 - 6)
    assert truth + 1 == mean_loss(None, energy, [0.0])
    assert truth == mean_loss(sm.ScoreMatchingLoss(trace=sm.HutchinsonTrace()), energy, [0.0])


def test_log_cosh_gets_sigma_times_the_score():
    """k(σs) = -log cosh σs gives -log cosh t + t tanh t + σ² s' sech² t at t = σs, with s = -3y."""

    def loss(y):
        t = -1.5 * y
        return (-np.log(np.cosh(t)) + t * np.tanh(t) - 0.75 / np.cosh(t) ** 2) * stats.norm.pdf(y, 0.4, 0.5)

    energy = AtOneLevel(lambda x: 1.5 * x.square().sum(1), 0.5)
    assert integrate.quad(loss, -5, 5)[0] == mean_loss(sm.ScoreMatchingLoss(sm.LogCosh()), energy, [0.4])


def test_the_sphere_and_the_torus_have_the_means_that_their_heat_kernels_give():
    # With E = -2z, |s|² + 2 div s = 4 (1 - z²) - 8z. The Legendre polynomial P_l decays as exp(-l (l + 1) σ² / 2).
    energy = AtOneLevel(lambda x: -2 * x[:, 2], 0.5)
    truth = 0.25 * (8 / 3 * (1 - math.exp(-0.75)) - 8 * math.exp(-0.25))
    assert truth == mean_loss(sm.ScoreMatchingLoss(domain=sm.Sphere()), energy, [0.0, 0.0, 1.0])
    # With E = -2 cos x, it is 2 (1 - cos 2x) - 4 cos x, and cos nx decays as exp(-n² σ² / 2).
    energy = AtOneLevel(lambda x: -2 * x[:, 0].cos(), 0.5)
    truth = 0.25 * (2 * (1 - math.exp(-0.5)) - 4 * math.exp(-0.125))
    assert truth == mean_loss(sm.ScoreMatchingLoss(domain=sm.Torus()), energy, [0.0])


def test_a_curvature_that_no_diffused_density_has_earns_no_reward():
    """On the circle at σ = 0.1, E = -a cos x has the curvature term -0.02 a cos x, which is reflected at -4."""

    def loss(y, a):
        curvature = -0.02 * a * np.cos(y)
        return (0.01 * (a * np.sin(y)) ** 2 + max(curvature, -8 - curvature)) * stats.norm.pdf(y, 0, 0.1)

    for a in (100, 1000):
        energy = AtOneLevel(lambda x, a=a: -a * x[:, 0].cos(), 0.1)
        truth = integrate.quad(loss, -1, 1, args=(a,))[0]
        assert truth == mean_loss(sm.ScoreMatchingLoss(domain=sm.Torus()), energy, [0.0])


def test_the_coupling_is_least_where_every_level_has_the_same_constant():
    class Tilted(nn.Module):
        """N(0, 1 + σ²), with a wrong constant of slope × log σ, which no score in x can see."""

        def __init__(self, slope):
            super().__init__()
            self.slope = slope
            self.register_buffer("sigmas", torch.tensor([5.0, 0.2]))

        def forward(self, x, sigma):
            variance = 1 + sigma.square()
            return (x[:, 0].square() / variance + variance.log()) / 2 + self.slope * sigma.log()

    def loss(slope, coupling):
        torch.manual_seed(0)
        return sm.DiffusionLoss(coupling=coupling)(Tilted(slope), torch.randn(200_000, 1)).item()

    assert loss(0.0, 0) == loss(0.3, 0)
    assert loss(0.0, 1) < min(loss(-0.1, 1), loss(0.1, 1))


def test_what_cannot_diffuse_is_refused():
    with pytest.raises(ValueError, match=r"not in Box.*preprocessing.logit"):
        sm.DiffusionLoss(sm.ScoreMatchingLoss(domain=sm.Box(0, 1)))
    with pytest.raises(ValueError, match="MLPEnergy has none"):
        sm.DiffusionLoss()(sm.MLPEnergy(2), torch.zeros(4, 2))
    with pytest.raises(TypeError, match="must be a ScoreMatchingLoss"):
        sm.DiffusionLoss(sm.LogCosh())
