import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import scorematch as sm
from scorematch.denoising.gaussian import estimate_sigma
from scorematch.denoising.levels import Squares, check_gaussian, check_poisson

RANDOM = np.random.default_rng(0)
WHITE = RANDOM.normal(size=(64, 64))
DISC = np.where(np.hypot(*np.mgrid[-32:32, -32:32]) < 14, 35.0, 8.0)
COUNTS = RANDOM.poisson(DISC)
BLURRED = ndimage.gaussian_filter(WHITE, 0.7)


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (COUNTS, {"sigma": COUNTS.mean() ** 0.5}, "with brightness"),
        (COUNTS, {}, "with brightness"),
        (WHITE * np.repeat([1, 2], 32), {}, "across the image"),
        (np.stack([WHITE, 2 * WHITE.T]), {"stack": True}, "from page to page"),
        (np.dstack([WHITE, 2 * WHITE.T]), {}, "from channel to channel"),
        (np.dstack([WHITE, WHITE + 1]), {}, "between the channels"),
        (BLURRED, {}, "between neighbours"),
        (BLURRED, {"sigma": BLURRED.std()}, "between neighbours"),
        (ndimage.gaussian_filter1d(WHITE, 1), {}, "between neighbours"),
        (WHITE.T + 30 * ndimage.gaussian_filter(WHITE, 1.5), {}, "texture hides it"),
        (WHITE, {"sigma": 0.7}, "does not fit"),
        (WHITE, {"sigma": 1.4}, "does not fit"),
        (3 * COUNTS, {"noise": "poisson"}, "would be with gain="),
        (COUNTS + 100, {"noise": "poisson"}, "not Poisson's"),
        (DISC + 4 * WHITE, {"noise": "poisson"}, "not Poisson's"),
    ],
)
def test_noise_of_another_kind_gets_a_warning(image, options, message):
    with pytest.warns(UserWarning) as caught:
        sm.denoise(image, steps=1, width=1, dilations=[], **options)
    assert any(message in str(warning.message) for warning in caught)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(16, 100), st.sampled_from([1, 3]), st.sampled_from([0.1, 3, 300]))
def test_the_assumed_noise_on_a_textured_image_gets_no_warning(seed, side, channels, brightness):
    rng = np.random.default_rng(seed)
    texture = ndimage.gaussian_filter(rng.normal(size=(1, channels, side, side)), (0, 0, 1.5, 1.5))
    clean = np.exp(2 * texture) + (np.arange(side) > side / 3)
    noisy = torch.tensor(rng.normal(clean / 0.1))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_gaussian(Squares(noisy), 0.1)
        check_poisson(Squares(torch.tensor(rng.poisson(brightness * clean)).double(), counts=True), 1)
    assert Squares(noisy).level().sigma == pytest.approx(1, abs=0.3)


def test_a_margin_without_noise_does_not_lower_the_estimate():
    framed = np.pad(WHITE, 30)
    assert estimate_sigma(torch.tensor(framed)[None, None]) == pytest.approx(1, abs=0.06)


def test_a_clean_ramp_is_refused():
    with pytest.raises(ValueError, match="no noise"):
        sm.denoise(np.add.outer(np.arange(20), np.arange(20)))
