import math
import pickle
import statistics

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.path import Path
from torch import nn

import scorematch as sm
from scorematch.energies.domains import TorusEnergy
from scorematch.model.building import build, foreign_targets
from scorematch.rules.domains import Box, Domain, OutsideDomain, Polygon, Positive, Region, Simplex, Sphere, Torus

GENERAL = sm.Kernel(lambda x, y: -y.square().sum(1))
L_SHAPE = [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]


def scores(domain, energy, x, kernel=None, trace=None):
    return sm.ScoreMatchingLoss(kernel, trace, "none", domain=domain)(energy, x)


def quadratic(x):
    return x.square().sum(1) / 2


def drawn(name, n=9):
    x = torch.rand(n, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64) + 0.05
    return {"Sphere": x / x.norm(dim=1, keepdim=True), "Simplex": x / x.sum(1, keepdim=True), "Polygon": x[:, :2]}.get(
        name, x
    )


DOMAINS = [
    Positive(1.5, cap=0.7),
    Box([0, -math.inf, -math.inf], [1.1, 2, math.inf], cap=0.4),
    Region(lambda x: 2 - x.norm(dim=1), power=2, cap=1.2),
    Region(lambda x: (4 - x.square().sum(1, keepdim=True) + x.square()).sqrt() - x.abs()),
    Polygon(L_SHAPE),
    Sphere(),
    Torus(),
    Simplex(cap=0.2),
    Simplex("product", cap=0.03),
]


@pytest.mark.parametrize("kernel", [sm.Hyvarinen(), GENERAL])
class TestClosedForms:
    def test_hyvarinens_rule_for_non_negative_data(self, kernel):
        x = drawn("Positive")
        assert torch.allclose(scores(Positive(), quadratic, x, kernel), (x**4 - 6 * x**2).sum(1))

    def test_von_mises_fisher(self, kernel):
        x = drawn("Sphere")
        expected = 9 * (1 - x[:, 0] ** 2) - 2 * 2 * 3 * x[:, 0]
        assert torch.allclose(scores(Sphere(), lambda x: -3 * x[:, 0], x, kernel), expected)

    def test_the_simplex_is_the_weighted_sphere_at_the_square_root(self, kernel):
        """Up to a term free of the model, and with the Jacobian of u = z²."""

        class Octant(Sphere):
            def weights(self, x):
                return x.square().amin(1, keepdim=True)

        u = drawn("Simplex")
        p, q = (lambda u: (u[:, 0] * u[:, 1]).sin() - u[:, 2].log()), quadratic
        on_sphere = [scores(Octant(), lambda z, e=e: e(z**2) - z.log().sum(1), u.sqrt(), kernel) for e in (p, q)]
        here = [scores(Simplex(), e, u, kernel) for e in (p, q)]
        assert torch.allclose(here[0] - here[1], on_sphere[0] - on_sphere[1])

    @pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
    @pytest.mark.parametrize("trace", [sm.ExactTrace(), sm.HutchinsonTrace()])
    def test_exact_zeros_are_limits(self, kernel, trace, dtype):
        b = torch.tensor(0.7, dtype=dtype, requires_grad=True)
        x = torch.tensor([[0, 0.4, 0.6]], dtype=dtype)
        # With s = b/u, w = u and W = 4u², the score tends to 4b² - 8b + 16b.
        found = scores(Simplex(), lambda u: -b * u.log().sum(1), x, kernel, trace)
        assert found.item() == pytest.approx(4 * 0.49 + 8 * 0.7, rel=1e-3)
        assert torch.autograd.grad(found, b)[0].item() == pytest.approx(8 * 0.7 + 8, rel=1e-3)
        found = scores(Positive(), lambda x: -b * x.log().sum(1), x[:, :1], kernel, trace)
        assert found.item() == pytest.approx(0.49 + 2 * 0.7, rel=1e-4)

    def test_rows_on_a_boundary(self, kernel):
        x = torch.tensor([[0.0, 0.5], [0.5, 0.0]], dtype=torch.float64)
        for domain in (Polygon(L_SHAPE), Polygon(L_SHAPE[::-1])):
            assert scores(domain, lambda x: x @ x.new_tensor([1, 3]), x, kernel).tolist() == pytest.approx([-2, -6])


@pytest.mark.parametrize("domain", DOMAINS, ids=repr)
class TestEach:
    def test_the_divergence_of_the_metric_matches_differences(self, domain):
        x = drawn(type(domain).__name__)
        expected = sum(
            (domain.metric(x + 1e-6 * e).times(e.expand_as(x)) - domain.metric(x - 1e-6 * e).times(e.expand_as(x)))
            for e in torch.eye(x.shape[1]).double()
        )
        assert torch.allclose(domain.metric_divergence(x), expected / 2e-6, atol=1e-6)

    @pytest.mark.parametrize("kernel", [sm.Hyvarinen(), sm.LogCosh(), GENERAL])
    def test_inference_mode_and_float32_give_the_same_scores(self, domain, kernel):
        x = drawn(type(domain).__name__)
        energy = TorusEnergy(x.shape[1], (8,)).double()
        expected = scores(domain, energy, x, kernel).detach()
        with torch.inference_mode():
            found = scores(domain, energy.float(), x.float(), kernel)
        assert found.dtype == torch.float32 and torch.allclose(found.double(), expected, atol=1e-5)

    def test_its_spec_rebuilds_it(self, domain):
        spec = domain.spec()
        if type(domain) is Region:
            assert spec is None
        else:
            assert spec.pop("_target_") == f"scorematch.{type(domain).__name__}"
            x = drawn(type(domain).__name__)
            for copy in (type(domain)(**spec), pickle.loads(pickle.dumps(domain))):
                assert torch.equal(copy.weights(x), domain.weights(x))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(-5, 5), st.floats(-5, 5))
def test_an_energys_values_off_the_surface_do_not_matter(a, b):
    for domain, excess in ((Sphere(), lambda x: x.square().sum(1) - 1), (Simplex(), lambda x: x.sum(1) - 1)):
        x = drawn(type(domain).__name__)

        def changed(x, excess=excess):
            return x[:, 0].sin() + excess(x) * (a + b * x[:, 1])

        expected = scores(domain, lambda x: x[:, 0].sin(), x, sm.LogCosh())
        assert torch.allclose(scores(domain, changed, x, sm.LogCosh()), expected)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(3, 12))
def test_a_polygons_distance_matches_a_search_along_its_edges(seed, count):
    generator = torch.Generator().manual_seed(seed)
    radii, x = torch.rand(count, 1, generator=generator) + 0.2, torch.randn(40, 2, generator=generator).double()
    angles = torch.arange(count) * math.tau / count
    corners = (radii * torch.stack([angles.cos(), angles.sin()], 1)).double()
    boundary = corners.lerp(corners.roll(1, 0), torch.linspace(0, 1, 1000).double()[:, None, None]).flatten(0, 1)
    sign = 2 * torch.tensor(Path(corners.numpy()).contains_points(x.numpy())) - 1
    closed = torch.cat([corners, corners[:1]]).numpy()
    assert torch.allclose(Polygon(closed).distance(x), sign * torch.cdist(x, boundary).amin(1), atol=2e-3)


def test_a_distance_by_cdist_can_be_trained_through():
    points, energy = torch.randn(5, 3), nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1))
    gradients = []
    for distance in (lambda x: torch.cdist(x, points).amin(1), lambda x: (x[:, None] - points).norm(dim=2).amin(1)):
        for kernel in (sm.LogCosh(), GENERAL):
            energy.zero_grad()
            scores(Region(distance), energy, drawn("Region").float(), kernel).mean().backward()
            gradients.append(energy[0].weight.grad.clone())
    assert torch.allclose(torch.stack(gradients[:2]), torch.stack(gradients[2:]), atol=1e-6)


@pytest.mark.parametrize(
    ("domain", "good", "bad", "message"),
    [
        (Positive(), [0, 1], [1, -0.5], r"x\[1\] is -0.5, which is below 0"),
        (Positive(), [0, 1], [math.nan, 1], "missing"),
        (Box(0, [1, 2]), [1, 2], [0.5, 2.5], r"x\[1\] is 2.5, which is above 2"),
        (Region(lambda x: 1 - x.norm(dim=1)), [0.6, 0.8], [1, 1], r"at \(1, 1\)"),
        (Polygon(L_SHAPE), [1, 1], [1.5, 1.5], r"at \(1.5, 1.5\)"),
        (Sphere(), [0.707, 0.707], [3, 4], "length is 5"),
        (Simplex(), [0, 1], [40, 60], "sum to 100"),
        (Simplex(), [0.333, 0.666], [1.2, -0.2], r"x\[1\] is negative"),
        (Torus(), [-3, 6], [10, 270], r"x\[1\] is 270, which looks like degrees"),
    ],
)
def test_a_row_outside_is_named(domain, good, bad, message):
    with pytest.raises(OutsideDomain, match=f"Row 2 .*{message}") as caught:
        scores(domain, lambda x: x.cos().sum(1), torch.tensor([good, good, bad, good], dtype=torch.float32))
    assert pickle.loads(pickle.dumps(caught.value)).row == 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Box(1, 0), "below high"),
        (lambda: Box([0, 0], [1, 1, 1]), "one for each column"),
        (lambda: Box("a", 1), "low must be a number"),
        (lambda: Box([0, 0], 1).check(torch.zeros(1, 3)), "bounds for 2 columns"),
        (lambda: Positive(power=0), "power must be"),
        (lambda: Simplex("minsq"), "min or product"),
        (lambda: Polygon([[0, 0], [1, 1], [2, 2]]), "no area"),
        (lambda: Polygon(L_SHAPE).check(torch.zeros(1, 3)), "2 columns"),
        (lambda: Sphere().check(torch.ones(2, 1)), "use Torus"),
        (lambda: scores(Region(lambda x: x[:, 0].detach()), quadratic, torch.ones(2, 2)), "cut off from x"),
        (lambda: scores(Region(lambda x: x.sum()), quadratic, torch.ones(2, 2)), "one value a row"),
        (lambda: sm.divergence(sm.Hyvarinen(), quadratic, quadratic, torch.ones(2, 2), domain=Sphere), "instance"),
    ],
)
def test_bad_arguments_are_explained(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize("rows", [1, 20])
@pytest.mark.parametrize(
    "energy",
    [
        quadratic,
        lambda x: x.cos().sum(1) + 0.01 * x[:, 1],
        lambda x: (x[:, 0] / 2).cos(),
        lambda x: (x[:, 0] - x[:, 2]).square(),
        lambda x: (x % math.tau).square().sum(1),
        lambda x: torch.atan2(x.sin(), x.cos()).sum(1),
    ],
)
def test_an_energy_on_the_torus_must_be_periodic(energy, rows):
    with pytest.raises(ValueError, match="not periodic"):
        scores(Torus(), energy, drawn("Torus", rows).float())


def test_a_kernel_on_the_torus_must_be_periodic():
    with pytest.raises(ValueError, match=r"k\(x, y\) is not periodic"):
        scores(Torus(), lambda x: x.cos().sum(1), drawn("Torus"), sm.Kernel(lambda x, y: -(x * y).square().sum(1)))


def test_a_period_that_training_breaks_is_noticed():
    slope = torch.zeros(3, dtype=torch.float64)

    def energy(x):
        return x.cos().sum(1) + x @ slope

    scores(Torus(), energy, drawn("Torus"))
    slope += 0.1
    with pytest.raises(ValueError, match="not periodic"):
        scores(Torus(), energy, drawn("Torus"))


def test_steep_and_random_periodic_energies_pass_and_leave_the_random_state():
    dropout = nn.Dropout()
    for energy in (lambda x: 1e4 * (20 * x).cos().sum(1), lambda x: dropout(x.sin()).sum(1)):
        state = torch.get_rng_state()
        Torus().check_energy(energy, drawn("Torus").float(), {})
        assert torch.equal(state, torch.get_rng_state())


def test_a_condition_named_domain_still_reaches_the_energies_of_a_divergence():
    def shifted(x, domain):
        return quadratic(x - domain)

    found = sm.divergence(sm.Hyvarinen(), shifted, lambda x, domain: quadratic(x), torch.zeros(1, 1), domain=3.0)
    assert found.item() == 9


def test_a_domain_of_the_users_own_has_no_spec():
    class Own(Domain):
        def contains(self, x):
            return x[:, 0] >= 0

    assert Own().spec() is None


def test_a_regions_spec_names_a_function_that_can_be_imported():
    spec = Region(statistics.fmean, cap=2).spec()
    assert build(spec, "domain").distance is statistics.fmean and build(spec, "domain").cap == 2
    assert list(foreign_targets(spec)) == ["pkgutil.resolve_name"]
