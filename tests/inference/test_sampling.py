import math

import pytest
import torch
from scipy import stats

from scorematch.energies.gaussian import GaussianEnergy
from scorematch.energies.mlp import MLPEnergy
from scorematch.energies.noise_conditional import NoiseConditionalEnergy
from scorematch.inference.sampling import sample

pytestmark = pytest.mark.filterwarnings("error")


def normal(x):
    return x.flatten(1).square().sum(1) / 2


class FarModes:
    """0.2 N(-4, 0.5²) + 0.8 N(4, 0.5²) blurred by σ, and with even weights once the modes have parted."""

    def __init__(self, sigma_max=20.0):
        self.sigmas = torch.logspace(math.log10(sigma_max), -1, 32)

    def __call__(self, x, sigma=None):
        sigma = self.sigmas[-1:] if sigma is None else sigma
        weights = torch.where(sigma[:, None] > 0.6, torch.tensor([0.2, 0.8]), 0.5)
        squares = (x - torch.tensor([-4.0, 4.0])).square() / (0.25 + sigma[:, None] ** 2)
        return -(weights.log() - squares / 2).logsumexp(1)


def in_both_modes(share):
    return 0.5 * torch.randn(200, 1) + torch.where(torch.arange(200) < 200 * share, -4, 4)[:, None]


@pytest.mark.parametrize("method", ["hmc", "mala"])
def test_an_ill_conditioned_gaussian_from_poor_starts(method):
    factor = torch.logspace(-2, 1, 5)[:, None] * torch.linalg.qr(torch.randn(5, 5)).Q
    inverse = factor.inverse()
    samples = sample(lambda x: normal(x @ inverse), 2000, (2 * torch.randn(300, 5) + 1) @ factor, method)
    z = samples.values @ inverse
    assert z.mean(0).abs().max() < 0.1
    assert (z.T.cov() - torch.eye(5)).abs().max() < 0.13
    assert samples.report.ess > 1000
    assert 0.6 < samples.report.acceptance < 0.99


def test_a_skewed_density_with_a_boundary():
    starts = torch.rand(100, 1) + 1
    values = sample(lambda x: x - 2 * x.log(), 2000, starts).values
    assert stats.kstest(values[:, 0], stats.gamma(3).cdf).statistic < 0.04


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.03, 0.5])
def test_separate_modes_warn_and_keep_the_weights_of_the_starts(share):
    with pytest.warns(UserWarning, match="come from the starting rows") as caught:
        samples = sample(FarModes(), 200, in_both_modes(share), "hmc")
    assert caught[0].filename == __file__
    assert (samples.values < 0).float().mean().item() == pytest.approx(share, abs=0.011)
    assert "not mixed" in str(samples.report)


@pytest.mark.slow
def test_chains_move_in_a_mode_a_thousand_times_narrower():
    def energy(x):
        return -torch.logaddexp(-normal(x), -normal((x - 20) / 1e-3))

    starts = torch.cat([torch.randn(90, 2), 20 + 1e-3 * torch.randn(10, 2)]).double()
    with pytest.warns(UserWarning, match="not mixed"):
        values = sample(energy, 100, starts).values
    assert (values[:, 0] > 10).sum() == 10
    assert not (values[:, None] == starts).all(2).any()


def test_annealing_recovers_weights_that_neither_the_starts_nor_the_lowest_level_have():
    samples = sample(FarModes(), 4000, in_both_modes(0.7))
    assert samples.report.method == "annealed"
    assert (samples.values < 0).float().mean().item() == pytest.approx(0.2, abs=0.03)
    assert samples.values[samples.values > 0].std().item() == pytest.approx(math.hypot(0.5, 0.1), rel=0.05)


@pytest.mark.slow
def test_annealing_warns_when_the_highest_level_leaves_the_modes_apart():
    with pytest.warns(UserWarning, match="larger sigma_max"):
        sample(FarModes(sigma_max=0.3), 10, in_both_modes(0.5))


def test_exact_draws_are_preferred():
    samples = sample(GaussianEnergy(2), 7, torch.randn(3, 2))
    assert samples.values.shape == (7, 2)
    assert str(samples.report) == "exact: 7 independent draws"


@pytest.mark.parametrize("shape", [(), (2, 3), (1, 12, 12)])
def test_rows_keep_their_shape_and_precision(shape):
    starts = torch.randn(40, *shape, dtype=torch.float64)
    values = sample(lambda x: normal(x[:, None]), 33, starts).values
    assert (values.shape, values.dtype) == ((33, *shape), torch.float64)
    assert values.std().item() == pytest.approx(1, abs=0.35)


def test_one_start_is_enough():
    assert sample(normal, 500, torch.zeros(1, 2)).values.std().item() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("make", [lambda: MLPEnergy(2, (8,)), lambda: NoiseConditionalEnergy(2, (8,), levels=3)])
def test_a_generator_repeats_the_draws_in_inference_mode_and_leaves_no_trace(make):
    energy, starts = make(), torch.randn(20, 2)
    state = torch.get_rng_state()
    first = sample(energy, 1, starts, generator=torch.Generator().manual_seed(1)).values
    with torch.inference_mode():
        second = sample(energy, 1, starts.clone(), generator=torch.Generator().manual_seed(1)).values
    assert torch.equal(first, second)
    assert torch.equal(state, torch.get_rng_state())
    assert all(parameter.grad is None for parameter in energy.parameters())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "n must be"),
        ({"chains": 1}, "chains must be"),
        ({"warmup": -1}, "warmup must be"),
        ({"method": "nuts"}, "Unknown sampling method"),
        ({"method": "exact"}, "no exact sampler"),
        ({"method": "annealed"}, "noise-conditional"),
        ({"starts": torch.full((3, 2), math.nan)}, "NaN"),
        ({"energy": lambda x: normal(x) * math.nan}, "not finite"),
        ({"energy": lambda x: x}, "must return shape"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises(ValueError, match=message):
        sample(**{"energy": normal, "n": 5, "starts": torch.zeros(3, 2), **options})
