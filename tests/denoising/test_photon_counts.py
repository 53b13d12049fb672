import numpy as np
import pytest
import torch
from scipy import ndimage, stats

import scorematch as sm
from scorematch.denoising import poisson

SMALL = {"noise": "poisson", "width": 6, "dilations": [1], "patch": 32}


def disc(side, dark, bright):
    rows, columns = np.indices((side, side)) - side / 2
    return np.where(np.hypot(rows, columns) < side / 4, bright, dark)


@pytest.mark.parametrize("mean", [0, 0.1, 1, 5, 200])
def test_the_inverse_undoes_the_expected_transform(mean):
    counts = np.arange(500.0)
    expected = poisson.anscombe(torch.tensor(counts)) @ torch.tensor(stats.poisson.pmf(counts, mean))
    assert poisson.unbiased_inverse(expected).item() == pytest.approx(mean, abs=0.02)


def test_thinning_gives_uncorrelated_parts_with_one_mean():
    left, target = poisson.thin(torch.tensor(np.random.default_rng(0).poisson(2, 100_000), dtype=torch.float64))
    assert [left.mean(), left.var(), target.mean()] == pytest.approx([1.5] * 3, abs=0.03)
    assert abs(np.corrcoef(left, target)[0, 1]) < 0.015


def test_the_blur_is_scipys():
    x = torch.randn(1, 1, 16, 20, dtype=torch.float64)
    np.testing.assert_allclose(
        poisson.blurred(x, 2)[0, 0], ndimage.gaussian_filter(x[0, 0], 2, mode="mirror", radius=6)
    )


@pytest.mark.parametrize("bright", [0.5, 50])
def test_the_risk_of_a_nonlinear_estimate_is_its_true_error(bright):
    def estimate(y):
        return poisson.unbiased_inverse(poisson.blurred(poisson.anscombe(y), 0.5))

    clean = torch.tensor(disc(300, bright / 5, bright))[None, None]
    counts = torch.tensor(np.random.default_rng(0).poisson(clean), dtype=torch.float64)
    risks = poisson.poisson_risks(estimate, counts, estimate(counts), [0, 0.4])
    errors = [(poisson.blurred(estimate(counts), blur) - clean).square().mean().item() for blur in (0, 0.4)]
    assert risks == pytest.approx(errors, rel=0.06)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("gain", "offset", "read_noise"), [(1, 0, 0), (4, 100, 6)])
def test_counts_are_denoised_and_sure_is_in_the_images_units(gain, offset, read_noise):
    rng, photons = np.random.default_rng(0), disc(128, 1.0, 8.0)
    noisy = gain * rng.poisson(photons) + rng.normal(offset, read_noise, photons.shape)
    result = sm.denoise(noisy, read_noise, gain=gain, offset=offset, steps=60, learning_rate=0.02, **SMALL)
    residual = result.image - (gain * photons + offset)
    assert np.mean(residual**2) < 0.1 * result.sigma**2
    assert abs(residual.mean()) < 0.1 * gain
    assert abs(result.sure - np.mean(residual**2)) < 3 * result.standard_error


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": "shot"}, "gaussian or poisson"),
        ({"gain": 2}, "Add noise=poisson"),
        ({"noise": "poisson", "gain": 0}, "gain"),
        ({"noise": "poisson", "offset": 50}, "cannot be negative"),
    ],
)
def test_bad_options_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        sm.denoise(np.random.default_rng(0).poisson(5, (20, 20)), **options)
