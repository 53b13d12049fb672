import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from scorematch.energies.gaussian import GaussianEnergy
from scorematch.energies.mlp import MLPEnergy
from scorematch.inference.normalizer import log_normalizer
from scorematch.inference.proposal import StudentMixture
from scorematch.inference.target import Randomness

pytestmark = pytest.mark.filterwarnings("error")
LOG_ROOT_TAU = math.log(2 * math.pi) / 2
QUICK = {"particles": 1024, "temperatures": 24}


def normal(x):
    return x.flatten(1).square().sum(1) / 2


def two_modes(width, d, share):
    """Modes of mass 1 each, one of them narrow, and starts of which ``share`` lie in that one."""

    def energy(x):
        return d * LOG_ROOT_TAU - torch.logaddexp(-normal(x), -normal((x - 9) / width) - d * math.log(width))

    z = torch.randn(500, d, dtype=torch.float64)
    return energy, torch.where(torch.arange(500)[:, None] < 500 * share, 9 + width * z, z)


@given(st.integers(1, 2), st.floats(-6, 6), st.floats(-1e3, 1e3), st.floats(-1e4, 1e4))
def test_quadrature_at_any_scale_place_and_height(d, log_scale, shift, height):
    torch.manual_seed(0)
    scale = 10**log_scale
    starts = (torch.randn(50, d, dtype=torch.float64) + shift) * scale
    found = log_normalizer(lambda x: normal(x / scale - shift) + height, starts)
    assert found.value == pytest.approx(d * (LOG_ROOT_TAU + math.log(scale)) - height, abs=1e-4)


@pytest.mark.parametrize("d", [1, 2])
def test_quadrature_of_cauchy_tails(d):
    found = log_normalizer(lambda x: x.square().log1p().sum(1), torch.empty(200, d).cauchy_())
    assert found.value == pytest.approx(d * math.log(math.pi), abs=1e-4)


@pytest.mark.parametrize("d", [1, 2])
def test_quadrature_finds_a_needle_from_a_single_row(d):
    assert log_normalizer(*two_modes(1e-4, d, 0.001)).value == pytest.approx(math.log(2), abs=1e-3)


def test_quadrature_of_a_thin_ring():
    starts = torch.nn.functional.normalize(torch.randn(500, 2))
    found = log_normalizer(lambda x: ((x.norm(dim=1) - 1) / 0.005) ** 2 / 2, starts)
    assert found.value == pytest.approx(3 * LOG_ROOT_TAU + math.log(0.005), abs=1e-3)


def test_quadrature_with_a_boundary():
    found = log_normalizer(lambda x: torch.where(x > 0, x, math.inf), torch.empty(50, 1).exponential_())
    assert found.value == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("d", [1, 2, 4])
@pytest.mark.parametrize(
    "energy",
    [
        lambda x: -normal(x),
        lambda x: x.sum(1),
        lambda x: normal(x).tanh(),
        lambda x: normal(x[:, 1:]),
        lambda x: x.square().sum(1).log1p() * x.shape[1] / 2,
    ],
)
def test_an_energy_that_is_not_integrable_is_refused(energy, d):
    with pytest.raises(ValueError, match="not integrable"):
        log_normalizer(energy, torch.randn(100, d))


def test_mass_far_from_the_data_warns():
    with pytest.warns(UserWarning, match="far outside the data") as caught:
        log_normalizer(lambda x: normal(x / 1000), torch.randn(100, 1))
    assert caught[0].filename == __file__


def test_an_exact_constant_is_used():
    found = log_normalizer(GaussianEnergy(5), torch.randn(9, 5))
    assert (found.value, found.method) == (pytest.approx(5 * LOG_ROOT_TAU), "exact")


def test_ais_of_a_correlated_gaussian_in_fifteen_dimensions():
    factor = torch.logspace(-2, 1, 15)[:, None] * torch.linalg.qr(torch.randn(15, 15)).Q
    inverse = factor.inverse()
    found = log_normalizer(lambda x: normal(x @ inverse), torch.randn(500, 15) @ factor, **QUICK)
    assert abs(found.value - 15 * LOG_ROOT_TAU - factor.slogdet()[1]) < 3 * found.standard_error < 0.05


def test_ais_corrects_the_mode_weights_of_the_starts():
    found = log_normalizer(*two_modes(0.01, 4, 0.02), **QUICK)
    assert abs(found.value - math.log(2)) < 4 * found.standard_error < 0.1


@pytest.mark.slow
def test_ais_agrees_with_quadrature_and_its_standard_error_with_its_scatter():
    def banana(x):
        return x[:, 0] ** 2 / 2 + (x[:, 1] - x[:, 0] ** 2 / 2) ** 2

    starts = torch.randn(30, 2)
    truth = log_normalizer(banana, starts).value
    runs = [log_normalizer(banana, starts, method="ais", particles=200, temperatures=8) for _ in range(6)]
    assert 0.4 < math.sqrt(sum(((run.value - truth) / run.standard_error) ** 2 for run in runs) / 6) < 2


def test_degenerate_weights_warn():
    with pytest.warns(UserWarning, match="degenerate") as caught:
        log_normalizer(lambda x: normal(x) + 4 * (9 * x).cos().sum(1), torch.randn(9, 8), None, "ais", 200, 1)
    assert caught[0].filename == __file__


def test_a_generator_repeats_the_estimate_in_inference_mode_and_leaves_no_trace():
    energy, starts = torch.nn.Sequential(torch.nn.Flatten(), MLPEnergy(4, (8,))), torch.randn(20, 2, 2)
    state = torch.get_rng_state()
    first = log_normalizer(energy, starts, torch.Generator().manual_seed(1), "ais", 200, 8)
    with torch.inference_mode():
        assert first == log_normalizer(energy, starts.clone(), torch.Generator().manual_seed(1), "ais", 200, 8)
    assert torch.equal(state, torch.get_rng_state())
    assert all(parameter.grad is None for parameter in energy.parameters())


@pytest.mark.parametrize("freedom", [1, 7])
def test_the_proposal_is_a_student_t(freedom):
    factor, mean = torch.tensor([[2.0, 1.0], [0.0, 0.5]]).double(), torch.ones(2).double()
    mixture = StudentMixture(mean.new_zeros(1), mean[None], factor[None], mean.new_full((1,), freedom))
    x = mixture.sample(5000, Randomness(None, mean))
    expected = stats.multivariate_t(mean, factor.T @ factor, freedom).logpdf(x)
    torch.testing.assert_close(mixture.log_prob(x), torch.as_tensor(expected))
    assert stats.kstest(mixture.distances(x)[:, 0] / 2, stats.f(2, freedom).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "bridge"}, "Unknown method"),
        ({"method": "quadrature"}, "one or two dimensions"),
        ({"method": "exact"}, "no exact log_prob"),
        ({"particles": 1}, "particles must be"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        log_normalizer(normal, torch.randn(5, 3), **options)
