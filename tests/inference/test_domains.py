import math

import pytest
import torch
from scipy import special, stats

from scorematch.inference.density import ChartedDensity
from scorematch.inference.normalizer import estimate_constants
from scorematch.inference.sampling import draw
from scorematch.rules.domains import Box, Domain, Polygon, Positive, Region, Simplex, Sphere, Torus

ALPHA = torch.tensor([0.4, 2.0, 1.0])


def log_normalizer_on(domain, energy, starts, generator=None):
    return estimate_constants(ChartedDensity(energy, starts, domain=domain), generator=generator).only()


def sample_on(domain, energy, n, starts, **options):
    return draw(ChartedDensity(energy, starts, domain=domain, for_chains=True), n, **options)


def rand(*shape):
    return torch.rand(*shape, generator=torch.Generator().manual_seed(0))


def unit(x):
    return x / x.norm(dim=1, keepdim=True)


def shares(x):
    return x / x.sum(1, keepdim=True)


class Hemisphere(Sphere):
    def contains(self, x):
        return super().contains(x) & (x[:, 0] >= 0)


# The domain, the energy, starting rows, log Z and the distribution function of the first column.
CASES = {
    "gamma": (
        Positive(),
        lambda x: (x + x.log() / 2).sum(1),
        rand(99, 2),
        math.log(math.pi),
        stats.gamma(0.5).cdf,
    ),
    "mixed bounds": (
        Box([2, -math.inf], [5, 1]),
        lambda x: (x[:, 0] - 2).log() / 2 - x[:, 1],
        rand(99, 2) + torch.tensor([2, 0]),
        math.log(2 * 3**0.5) + 1,
        lambda x: ((x - 2) / 3) ** 0.5,
    ),
    "dirichlet": (
        Simplex(),
        lambda x: -(x.log() * (ALPHA - 1)).sum(1),
        torch.cat([shares(rand(99, 3)), torch.eye(3)]),
        float(ALPHA.lgamma().sum() - ALPHA.sum().lgamma()),
        stats.beta(0.4, 3).cdf,
    ),
    "fisher": (
        Sphere(),
        lambda x: -2 * x[:, 0],
        unit(rand(99, 3) - 0.4),
        math.log(2 * math.pi * math.sinh(2)),
        lambda x: (math.e ** (2 * x) - math.exp(-2)) / (2 * math.sinh(2)),
    ),
    "von mises": (
        Torus(),
        lambda x: 2 * x.cos().sum(1),
        math.tau * rand(99, 2),
        2 * math.log(math.tau * special.i0(2)),
        stats.vonmises(2, loc=math.pi).cdf,
    ),
    "interval": (
        Region(lambda x: 1 - x[:, 0].abs()),
        lambda x: 0 * x[:, 0],
        rand(99, 1),
        math.log(2),
        stats.uniform(-1, 2).cdf,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_normalizer_matches_its_closed_form(name):
    domain, energy, starts, expected, _ = CASES[name]
    assert log_normalizer_on(domain, energy, starts).value == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("name", CASES)
def test_samples_lie_in_the_domain_and_follow_the_density(name):
    domain, energy, starts, _, cdf = CASES[name]
    drawn = sample_on(domain, energy, 600, starts, warmup=50, generator=torch.Generator().manual_seed(0))
    assert drawn.report.mixed and domain.contains(drawn.values).all()
    assert stats.kstest(drawn.values[:, 0], cdf).statistic < 0.07


def test_the_area_of_a_triangle_and_of_a_hemisphere():
    triangle = log_normalizer_on(Polygon([[0, 0], [4, 0], [0, 3]]), lambda x: 0 * x[:, 0], rand(99, 2))
    assert triangle.value == pytest.approx(math.log(6), abs=2e-3)
    half = log_normalizer_on(Hemisphere(), lambda x: -9 * x[:, 0], unit(rand(99, 3)))
    assert half.value == pytest.approx(math.log(math.tau * math.expm1(9) / 9), abs=2e-3)


@pytest.mark.slow
def test_annealing_on_a_sphere_of_four_dimensions():
    generator = torch.Generator().manual_seed(0)
    found = log_normalizer_on(Sphere(), lambda x: -3 * x[:, 0], unit(rand(99, 5) - 0.4), generator)
    expected = math.log(math.tau**2.5 * special.iv(1.5, 3) / 3**1.5)
    assert found.method == "ais" and found.value == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    ("domain", "starts"),
    [
        (Box([0, -math.inf, -math.inf, -1], [1, 1, math.inf, math.inf]), rand(9, 4)),
        (Simplex(), shares(rand(9, 4))),
        (Sphere(), unit(rand(9, 4))),
        (Torus(), 6 * rand(9, 4)),
    ],
)
@pytest.mark.parametrize("for_chains", [False, True])
def test_a_chart_returns_to_its_rows(domain, starts, for_chains):
    chart = domain.chart(starts.double())
    if for_chains:
        chart = chart.for_chains()
    back = chart.to_domain(chart.from_domain(starts.double()))[0]
    assert torch.allclose((back - starts + 1) % math.tau, torch.ones_like(back), atol=1e-5)


class Plane(Domain):
    def contains(self, x):
        return x.isfinite().all(1)

    def normal(self, x):
        return torch.ones_like(x)


@pytest.mark.parametrize(
    ("domain", "energy", "message"),
    [
        (Positive(), lambda x: (x + x.log()).sum(1), "not integrable.*column 0 goes to 0"),
        (Positive(), lambda x: x[:, :3].sum(1), "not integrable.*column 3 goes to inf"),
        (Positive(), lambda x: x.square().sum(1) - 3 * x[:, 0] * x[:, 1], "not integrable.*grow together"),
        (Box(0, 1), lambda x: 1.5 * (1 - x[:, 1]).log(), "not integrable.*column 1 goes to 1"),
        (Simplex(), lambda x: 1.2 * x[:, 2].log(), "not integrable.*column 2 goes to 0"),
        (Region(lambda x: (1 - x.norm(dim=1)).abs()), lambda x: x.square().sum(1), "negative outside"),
        (Torus(), lambda x: x.square().sum(1), "not periodic"),
        (Plane(), lambda x: x.square().sum(1), "no way to sample or normalise"),
    ],
)
def test_what_has_no_density_is_refused(domain, energy, message):
    starts = shares(rand(99, 4))
    with pytest.raises(ValueError, match=message):
        log_normalizer_on(domain, energy, starts)
    with pytest.raises(ValueError, match=message):
        sample_on(domain, energy, 10, starts)


def test_mass_beyond_the_reach_of_floats_is_reported():
    with pytest.warns(UserWarning, match="piles up as column 0 goes to 1"):
        log_normalizer_on(Box(0, 1), lambda x: 0.9 * (1 - x[:, 0]).log(), rand(99, 1))
