import math

import pytest
import torch
from scipy import linalg, stats

import scorematch as sm
from scorematch.derivatives.paths import expand
from scorematch.energies.diffusion.levels import concentrated_levels, levels_at, top_heavy_levels
from scorematch.energies.diffusion.spaces import SPACES


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("given_dim", [0, 2])
def test_the_derivatives_are_the_finite_differences(space, given_dim):
    energy = sm.DiffusionEnergy(3, space, hidden=[8, 6], kernels=5, given_dim=given_dim).double().eval()
    for weight in energy.parameters():
        weight.data += 0.05 * torch.randn_like(weight)
    x, u, v = torch.randn(3, 4, 3, dtype=torch.float64)
    conditions = {"sigma": torch.tensor([0.01, 0.3, 1.0, 2.0], dtype=torch.float64)}
    if given_dim:
        conditions["given"] = torch.randn(4, 2, dtype=torch.float64)

    def second(u, v, step=1e-4):
        corners = [a * b * energy(x + step * (a * u + b * v), **conditions) for a in (1, -1) for b in (1, -1)]
        return sum(corners) / (4 * step**2)

    expansion = expand(energy, x, **conditions)
    slopes = (energy(x + 1e-6 * u, **conditions) - energy(x - 1e-6 * u, **conditions)) / 2e-6
    assert torch.allclose((expansion.gradient * u).sum(1), slopes, atol=1e-6)
    assert torch.allclose(expansion.form(u[None], v[None])[0], second(u, v), atol=1e-5)
    assert torch.allclose(expansion.trace(), sum(second(axis, axis) for axis in torch.eye(3).double()), atol=1e-5)
    assert torch.allclose(expansion.trace(v[:2]), second(v[0], v[0]) + second(v[1], v[1]), atol=1e-5)
    assert sm.explain_path(energy, x, **conditions).fast


def test_float32_resolves_a_kernel_a_kilometre_wide_on_the_earth():
    energy = sm.DiffusionEnergy(3, "sphere", kernels=1).eval()
    centre = torch.nn.functional.normalize(torch.tensor([[1.0, 2.0, 2.0]]))
    energy.kernels.anchors.copy_(centre)
    energy.kernels.start_widths.fill_(0.0)
    away = centre + 4e-4 * torch.tensor([0.0, 1.0, -1.0]) / 2**0.5
    sigma = torch.full((1, 1), 2e-4)
    assert (energy.kernels(away, sigma) - energy.kernels(centre, sigma)).item() == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize(("space", "dim"), [("sphere", 2), ("sphere", 3), ("sphere", 10)])
@pytest.mark.parametrize("time", [0.3, 1.5])
def test_rows_diffuse_at_the_rate_of_brownian_motion_and_the_kernels_follow(space, dim, time):
    space = SPACES[space](dim)
    x = torch.eye(dim, dtype=torch.float64)[:1].expand(40_000, -1)
    sigma = torch.full((1, 1), time**0.5 * space.mixing_level, dtype=torch.float64)
    moved = space.diffuse(x, sigma, lambda: torch.randn_like(x))
    assert (space.embed(moved) * space.embed(x)).sum(1).mean() == pytest.approx(math.exp(-time / 2), abs=0.012)
    # Weighted by the kernel, uniform draws have the same first two moments as the diffused rows.
    variance, bend = space.kernel_shape(sigma)
    uniform = space.uniform(lambda: torch.randn(400_000, dim, dtype=torch.float64))
    q = 1 - space.embed(uniform) @ space.embed(x)[0]
    shares = (-(q + bend.item() * q.square()) / variance.item()).softmax(0)
    diffused = 1 - space.embed(moved) @ space.embed(x)[0]
    for power in (1, 2):
        assert shares @ q**power == pytest.approx(diffused.pow(power).mean().item(), rel=0.1)


@pytest.mark.parametrize("dim", [2, 3, 50, 1000])
@pytest.mark.parametrize("time", [0.04, 1.0, 36.0])
def test_the_spheres_moments_solve_their_equation(dim, time):
    n, time = torch.arange(5.0).double(), time / (dim - 1)
    rates = (n * (2 * n + dim - 3) / 2)[1:].diag(-1) - (n * (n + dim - 2) / 2).diag()
    found = SPACES["sphere"](dim)._moments(torch.tensor(time, dtype=torch.float64))
    assert found.tolist() == pytest.approx(linalg.expm(time * rates.numpy())[:, 0], rel=1e-7)


@pytest.mark.parametrize("sigma", [0.01, 0.5, 1.5, 1.8, 1.9, 2.5, 4.0, 30.0])
def test_a_kernel_on_the_torus_is_the_wrapped_normal(sigma):
    kernels = sm.DiffusionEnergy(2, "torus", kernels=1).double().eval().kernels
    kernels.start_widths.fill_(0.4)
    x = 20 * torch.rand(50, 2, dtype=torch.float64)
    images = (x - kernels.anchors)[..., None] + math.tau * torch.arange(-60, 60, dtype=torch.float64)
    truth = torch.tensor(stats.norm.logpdf(images, scale=math.hypot(0.4, sigma))).logsumexp(2).sum(1)
    found = -kernels(x, torch.full((50, 1), sigma, dtype=torch.float64)) - math.log(math.tau)
    assert torch.allclose(found, truth, atol=2e-3)


def test_the_kernels_have_one_constant_at_every_level_of_the_sphere():
    kernels = sm.DiffusionEnergy(3, "sphere", kernels=1).eval().kernels
    kernels.start_widths.fill_(0.05)
    x = SPACES["sphere"](3).uniform(lambda: torch.randn(200_000, 3))
    for sigma in (0.2, 0.7, 1.5, 3.0):
        mass = 4 * math.pi * (-kernels(x, torch.full((len(x), 1), sigma))).exp().mean()
        assert mass.item() == pytest.approx(math.tau, rel=0.25)


def test_levels_descend_between_their_ends_and_are_interpolated_geometrically():
    for sigmas in (concentrated_levels(0.01, 50, 9, 0.2), top_heavy_levels(0.01, 50, 9)):
        assert (sigmas.diff() < 0).all() and sigmas[[0, -1]].tolist() == pytest.approx([50, 0.01], rel=1e-4)
    found = levels_at(torch.tensor([100.0, 4.0, 1.0]), torch.tensor([0, 0.25, 0.75, 1]))
    assert found.tolist() == pytest.approx([1, 2, 20, 100], rel=1e-5)


def test_the_levels_follow_the_spread_that_the_conditions_leave():
    energy = sm.DiffusionEnergy(1, given_dim=1)
    c = torch.randn(20_000, 1)
    x = 100 * c + 0.1 * torch.randn_like(c)
    energy.initialize(x, x, (c, c))
    assert energy.sigmas[[0, -1]].tolist() == pytest.approx([30 * 100, 0.005 * 0.1], rel=0.05)


def test_few_rows_get_few_kernels_which_load_into_a_new_energy():
    x = torch.rand(20, 2)
    energy, fresh = sm.DiffusionEnergy(2, "torus").eval(), sm.DiffusionEnergy(2, "torus").eval()
    energy.initialize(x)
    fresh.load_state_dict(energy.state_dict())
    assert len(fresh.kernels.anchors) == 10 and torch.equal(fresh(x), energy(x))


@pytest.mark.parametrize("shape", [(5, 7), (3, 8, 8), (1, 70, 37)])
def test_a_unet_starts_as_the_blurred_gaussian_and_then_links_far_pixels(shape):
    energy = sm.UNetEnergy(shape, channels=[4, 4], hidden=8).double()
    x = torch.randn(2, *shape, dtype=torch.float64)
    gaussian = -stats.norm.logpdf(x, scale=1.25**0.5).reshape(2, -1).sum(1) - x[0].numel() * math.log(math.tau) / 2
    assert energy(x, sigma=0.5).detach().numpy() == pytest.approx(gaussian)
    torch.nn.init.normal_(energy.last.weight)
    moved = x.clone()
    moved[..., 0, 0] += 1
    assert (expand(energy, moved, sigma=0.5).gradient != expand(energy, x, sigma=0.5).gradient)[:, -1].all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sm.DiffusionEnergy(2, "ball"), "space"),
        (lambda: sm.DiffusionEnergy(2, sigma_min=50), "sigma_min < sigma_max"),
        (lambda: sm.DiffusionEnergy(2, given_dim=1)(torch.zeros(3, 2)), "given_dim=1"),
        (lambda: sm.DiffusionEnergy(2)(torch.zeros(3, 2), sigma=0.0), "one positive number"),
        (lambda: sm.UNetEnergy((32, 32, 3)), "channels last"),
        (lambda: sm.UNetEnergy((9,)), "needs images"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
