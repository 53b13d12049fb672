"""Surfaces that a user defines, against closed forms and SciPy's quadrature."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

import scorematch as sm
from scorematch.inference.density import ChartedDensity
from scorematch.inference.normalizer import estimate_constants
from scorematch.inference.sampling import draw
from scorematch.rules.domains import ParametricChart
from scorematch.training.reports.plotting.density import density_figure

QUICK = ["trainer.max_steps=150", "trainer.warmup_steps=5", "optimizer.lr=0.02", "model.hidden=[16,16]"]


class ChartlessEllipse(sm.Domain):
    def contains(self, x):
        return ((x[:, 0] / 3).square() + x[:, 1].square() - 1).abs() < 1e-3

    def normal(self, x):
        return x / x.new_tensor([9, 1])

    @staticmethod
    def point(u):
        return torch.cat([3 * u.cos(), u.sin()], 1)


class Ellipse(ChartlessEllipse):
    def __init__(self, **changes):
        self.changes = changes

    def chart(self, rows):
        arguments = {"point": self.point, "coordinates": lambda x: torch.atan2(x[:, 1:], x[:, :1] / 3)}
        arguments |= {"low": -math.pi, "high": math.pi, "periodic": True}
        return ParametricChart(rows, **(arguments | self.changes))


class Cylinder(sm.Domain):
    """Of radius 2, from the height 0 upwards. Its angle is in degrees, and its chart runs from 0 to 360."""

    def contains(self, x):
        return ((x[:, :2].norm(dim=1) - 2).abs() < 1e-3) & (x[:, 2] >= 0)

    def weights(self, x):
        return x[:, 2:].clamp(max=1)

    def normal(self, x):
        return x * x.new_tensor([1, 1, 0])

    @staticmethod
    def point(u):
        angle = u[:, 0].deg2rad()
        return torch.stack([2 * angle.cos(), 2 * angle.sin(), u[:, 1]], 1)

    def chart(self, rows):
        def coordinates(x):
            return torch.stack([torch.atan2(x[:, 1], x[:, 0]).rad2deg(), x[:, 2]], 1)

        return ParametricChart(rows, self.point, coordinates, 0, [360, math.inf], [True, False], ["angle", "height"])


class Paraboloid(sm.Domain):
    def contains(self, x):
        return torch.isclose(x[:, -1], x[:, :-1].square().sum(1), rtol=1e-3, atol=1e-3)

    def normal(self, x):
        return torch.cat([2 * x[:, :-1], -torch.ones_like(x[:, -1:])], 1)

    @staticmethod
    def point(u):
        return torch.cat([u, u.square().sum(1, keepdim=True)], 1)

    def chart(self, rows):
        return ParametricChart(rows, self.point, lambda x: x[:, :-1])


def ellipse_weight(angle):
    """exp(-E) times the length element for E = x₀/2, whose mode lies where the chart's ends meet."""
    return np.exp(-1.5 * np.cos(angle)) * np.hypot(3 * np.sin(angle), np.cos(angle))


def paraboloid_weight(height, dim=2):
    """exp(-E) times the area between two heights for E = height, on a paraboloid of ``dim`` dimensions."""
    return (
        np.exp(-height) * np.sqrt(1 + 4 * height) * math.pi ** (dim / 2) / math.gamma(dim / 2) * height ** (dim / 2 - 1)
    )


def integral(weight, low, high, times=lambda _: 1):
    return integrate.quad(lambda t: weight(t) * times(t), low, high)[0]


ELLIPSE_Z = integral(ellipse_weight, -math.pi, math.pi)
PARABOLOID_Z = integral(paraboloid_weight, 0, math.inf)
# The domain, the energy, a scale for the starts' coordinates, Z, and the mean of each column.
CASES = {
    "ellipse": (
        Ellipse(),
        lambda x: x[:, 0] / 2,
        [6.0],
        ELLIPSE_Z,
        [3 * integral(ellipse_weight, -math.pi, math.pi, np.cos) / ELLIPSE_Z, 0],
    ),
    "cylinder": (
        Cylinder(),
        lambda x: x[:, 2] - x[:, 0],
        [360.0, 2.0],
        2 * math.tau * special.i0(2),
        [2 * special.i1(2) / special.i0(2), 0, 1],
    ),
    "paraboloid": (
        Paraboloid(),
        lambda x: x[:, 2],
        [1.0, 1.0],
        PARABOLOID_Z,
        [0, 0, integral(paraboloid_weight, 0, math.inf, lambda height: height) / PARABOLOID_Z],
    ),
}


def starts_on(domain, scales):
    return domain.point(torch.rand(99, len(scales)) * torch.tensor(scales))


def ellipse_rows(n):
    angles = np.linspace(-math.pi, math.pi, 100_000)
    weights = ellipse_weight(angles)
    drawn = np.random.default_rng(0).choice(angles, (n, 1), p=weights / weights.sum())
    return Ellipse.point(torch.tensor(drawn))


@pytest.mark.parametrize("name", CASES)
def test_the_constant_is_per_unit_of_area(name):
    domain, energy, scales, expected, _ = CASES[name]
    found = estimate_constants(ChartedDensity(energy, starts_on(domain, scales), domain=domain)).only()
    assert found.value == pytest.approx(math.log(expected), abs=2e-4)


def test_annealing_finds_the_constant_in_three_dimensions():
    starts = Paraboloid.point(torch.randn(200, 3))
    density = ChartedDensity(lambda x: x[:, 3], starts, domain=Paraboloid())
    found = estimate_constants(density, particles=512, temperatures=8).only()
    expected = math.log(integral(lambda height: paraboloid_weight(height, 3), 0, math.inf))
    assert found.method == "ais" and abs(found.value - expected) < 4 * found.standard_error < 0.08


@pytest.mark.parametrize("name", CASES)
def test_draws_lie_on_the_surface_and_have_its_means(name):
    domain, energy, scales, _, means = CASES[name]
    density = ChartedDensity(energy, starts_on(domain, scales), domain=domain, for_chains=True)
    drawn = draw(density, 2000, warmup=50)
    assert drawn.report.mixed and domain.contains(drawn.values).all()
    errors = drawn.values.std(0) / math.sqrt(drawn.report.ess)
    assert ((drawn.values.mean(0) - torch.tensor(means)).abs() < 4 * errors).all()


@pytest.mark.slow
def test_a_fit_on_an_ellipse_has_the_true_density_and_draws_it(tmp_path):
    x = ellipse_rows(3000)
    sm.fit(x[:2000], domain=Ellipse(), overrides=QUICK, folder=tmp_path / "run")
    assert (tmp_path / "run" / "figures" / "density.png").exists()
    model = sm.load(tmp_path / "run", domain=Ellipse())
    truth = -x[2000:, 0] / 2 - math.log(ELLIPSE_Z)
    assert abs((truth - model.log_prob(x[2000:])).mean()) < 0.02

    (curve,) = density_figure(model, x).axes[0].lines
    angles, heights = curve.get_data()
    assert np.abs(heights - ellipse_weight(angles) / ELLIPSE_Z).mean() < 0.02

    # The model keeps its chart, which holds a lambda.
    assert torch.equal(pickle.loads(pickle.dumps(model)).log_prob(x[:5]), model.log_prob(x[:5]))


def test_a_chart_that_was_made_in_inference_mode_serves_outside_it():
    domain, energy, scales, _, _ = CASES["paraboloid"]
    with torch.inference_mode():
        density = ChartedDensity(energy, starts_on(domain, scales), domain=domain, for_chains=True)
        inside = draw(density, 10, warmup=20, generator=torch.Generator().manual_seed(0))
    outside = draw(density, 10, warmup=20, generator=torch.Generator().manual_seed(0))
    assert inside.report.mixed and torch.equal(inside.values, outside.values)


@pytest.mark.slow
def test_a_conditional_density_on_a_cylinder():
    def energy(x, given):
        return given[:, 0] * x[:, 2]

    rates = torch.linspace(0.5, 2, 300)[:, None]
    arguments = (energy, starts_on(Cylinder(), [360.0, 2.0]), 0.5 + torch.rand(99, 1), Cylinder())
    found = estimate_constants(ChartedDensity(*arguments), rates[::100])
    assert torch.allclose(found.values.float(), (2 * math.tau / rates[::100, 0]).log(), atol=2e-4)
    drawn = draw(ChartedDensity(*arguments, for_chains=True), 300, rates, chains=32, warmup=30)
    assert stats.kstest(drawn.values[:, 2] * rates[:, 0], "expon").pvalue > 0.01


def test_a_surface_is_drawn_in_its_own_coordinates():
    rows = starts_on(Cylinder(), [360.0, 2.0]).double()
    view = Cylinder().flat_view(rows, list("xyz"))
    assert view.labels == ["angle", "height"] and view.spans[0] == (0, 360) and view.spans[1][0] == 0
    assert view.place(rows).min() >= 0
    assert torch.allclose(view.rows_at(view.place(rows)), rows, atol=1e-5)


def test_a_surface_without_a_chart_trains_and_names_the_method_to_write(tmp_path):
    overrides = [*QUICK, "trainer.max_steps=10"]
    model = sm.fit(ellipse_rows(200), domain=ChartlessEllipse(), overrides=overrides, folder=tmp_path / "run")
    for job in (lambda: model.sample(3), model.log_normalizer):
        with pytest.raises(ValueError, match=r"Write the method chart\(self, rows\)"):
            job()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"coordinates": lambda x: x[:, 0]}, r"coordinates\(x\) must return a tensor of shape \(20, m\)"),
        ({"coordinates": lambda x: torch.atan2(x[:, :1], x[:, 1:])}, "must return to x"),
        ({"point": lambda u: u}, r"point\(u\) must return a tensor of shape \(20, 2\)"),
        ({"point": lambda u: Ellipse.point(u.detach())}, "cut off from u"),
        ({"low": [0, 0]}, "give low once"),
        ({"low": 4}, "must be below"),
        ({"high": math.inf}, "needs a finite low and high"),
        ({"low": 0, "periodic": False}, "chart runs from 0"),
        ({"names": ["a", "b"]}, "names needs"),
        ({"low": -math.inf, "high": math.inf, "periodic": False}, "not integrable.*chart coordinate 0 goes to inf"),
    ],
)
def test_a_wrong_chart_is_explained(changes, message):
    with pytest.raises(ValueError, match=message):
        ChartedDensity(lambda x: 0 * x[:, 0], ellipse_rows(20), domain=Ellipse(**changes))


def test_mass_that_does_not_die_out_at_a_charts_bound_is_refused():
    starts = starts_on(Cylinder(), [360.0, 2.0])
    with pytest.raises(ValueError, match="chart coordinate 1 goes to 0"):
        ChartedDensity(lambda x: x[:, 2] + x[:, 2].log(), starts, domain=Cylinder())


def test_a_chart_spares_a_set_with_an_interior_its_walls():
    class Ordered(sm.Domain):
        def contains(self, x):
            return x[:, 0] <= x[:, 1]

        def chart(self, rows):
            gaps = lambda x: x.diff(prepend=torch.zeros_like(x[:, :1]))  # noqa: E731
            return ParametricChart(rows, lambda u: u.cumsum(1), gaps, low=[-math.inf, 0])

    starts = torch.randn(99, 2).sort(1).values
    density = ChartedDensity(lambda x: x.square().sum(1) / 2, starts, domain=Ordered())
    assert estimate_constants(density).only().value == pytest.approx(math.log(math.pi), abs=2e-4)
    assert draw(density, 10, warmup=10).report.method == "hmc"
