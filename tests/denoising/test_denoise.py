import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import scorematch as sm
from scorematch.denoising import views
from scorematch.denoising.clipping import Clipping

SMALL = {"width": 6, "dilations": [1], "patch": 32}


def blocks(side, seed=0):
    """A clean image with sharp edges, and the same with noise of 0.1."""
    rng = np.random.default_rng(seed)
    clean = np.kron(rng.random((side // 12, side // 12)), np.ones((12, 12)))
    return clean, clean + 0.1 * rng.normal(size=clean.shape)


def random_energy(channels=1):
    energy = sm.LocalEnergy(channels, 3, [2]).double()
    torch.nn.init.normal_(energy.head)
    return energy


@pytest.mark.slow
def test_training_removes_noise_and_sure_knows_how_much_is_left():
    clean, noisy = blocks(192)
    result = sm.denoise(noisy, 0.1, steps=200, learning_rate=0.02, **SMALL)
    error = np.mean((result.image - clean) ** 2)
    assert error < 0.15 * 0.1**2
    assert abs(result.sure - error) < 3 * result.standard_error


def test_the_score_reaches_no_further_than_the_field_says():
    energy, x = random_energy(), torch.randn(1, 1, 1, 40, dtype=torch.float64)
    moved = x.clone()
    moved[..., 20] += 1
    change = (sm.PosteriorMean(energy)(moved) - sm.PosteriorMean(energy)(x)).flatten().abs() > 1e-12
    assert change.nonzero()[[0, -1], 0].tolist() == [20 - energy.field + 1, 20 + energy.field - 1]


def test_the_exact_trace_is_coloured_and_matches_differences():
    energy, x = random_energy(), torch.randn(1, 1, 12, 13, dtype=torch.float64)
    steps = 1e-4 * torch.eye(x.numel(), dtype=x.dtype).view(-1, *x.shape[1:])
    with torch.no_grad():
        above, below = energy(x + steps), energy(x - steps)
        expected = ((above - below) / 2e-4).square().sum() - 2 * (above + below - 2 * energy(x)).sum() / 1e-8
    assert sm.ScoreMatchingLoss()(energy, x).item() == pytest.approx(expected.item(), abs=1e-2)
    assert sm.explain_path(energy, x).directions == energy.field**2


@settings(max_examples=5, deadline=None)
@given(st.integers(9, 30), st.integers(9, 30))
def test_tiles_leave_no_seams(height, width):
    energy, y = random_energy(2), torch.randn(2, 2, height, width, dtype=torch.float64)
    whole = sm.PosteriorMean(lambda x: sum(energy(view(x)) for view in views.HELD_OUT) / 4)(y)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(views, "_TILE", 11)
        torch.testing.assert_close(views.posterior_mean(energy, y), whole)


def test_no_held_out_view_is_trained_on():
    x = torch.arange(1.0, 5).view(1, 1, 2, 2)
    seen, unseen = ({tuple(view(x).flatten().tolist()) for view in part} for part in (views.TRAINING, views.HELD_OUT))
    assert (len(seen), len(unseen), seen & unseen) == (12, 4, set())


def test_clipped_pixels_are_drawn_back_into_a_normal():
    clipping = Clipping(torch.randn(1, 1, 100, 100, dtype=torch.float64).clamp(-0.3, 1))
    assert clipping.share == pytest.approx(stats.norm.cdf(-0.3) + stats.norm.sf(1), abs=0.02)
    assert stats.kstest(clipping.redrawn(torch.zeros(()).double()).flatten(), "norm").statistic < 0.02
    assert abs(clipping.first_guess().mean()) < 0.05


def test_units_layouts_and_repeated_channels_do_not_change_the_result():
    noisy, state = blocks(24)[1], torch.get_rng_state()
    options = {"steps": 3, **SMALL}
    grey = sm.denoise(noisy, 0.1, **options)
    with torch.no_grad():
        scaled = sm.denoise(torch.tensor(255 * noisy + 1000)[None], 25.5, **options)
    opaque = sm.denoise(np.dstack([noisy, noisy, noisy, np.ones_like(noisy)]), 0.1, **options)
    np.testing.assert_allclose(scaled.image[0], 255 * grey.image + 1000, atol=0.01)
    assert scaled.sure == pytest.approx(255**2 * grey.sure, rel=1e-3)
    np.testing.assert_array_equal(opaque.image, np.dstack([*[grey.image] * 3, np.ones_like(noisy)]))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("image", "sigma", "message"),
    [
        (blocks(48)[1], 25, "suggests 0.1"),
        (255 * blocks(48)[1], 0.1, "suggests 2"),
        (blocks(24)[1], 0, "sigma"),
        (np.ones((20, 20)), 1, "constant"),
        (np.ones((5, 20, 20)), 1, "up to 4 channels"),
        (np.full((20, 20), np.nan), 1, "missing"),
    ],
)
def test_bad_input_names_its_cause(image, sigma, message):
    with pytest.raises(ValueError, match=message):
        sm.denoise(image, sigma)


def test_too_large_a_sigma_warns():
    with pytest.warns(UserWarning, match="does not fit"):
        sm.denoise(blocks(48)[1], 0.2, steps=1, **SMALL)


def test_sigma_is_estimated_and_the_result_is_that_of_passing_it():
    noisy = blocks(96)[1].clip(0, 1)
    result = sm.denoise(noisy, steps=1, **SMALL)
    assert result.sigma == pytest.approx(0.1, rel=0.05)
    np.testing.assert_array_equal(result.image, sm.denoise(noisy, result.sigma, steps=1, **SMALL).image)


def test_each_page_of_a_stack_is_denoised_and_a_blank_one_is_kept():
    clean, noisy = map(np.array, zip(*(blocks(36, seed) for seed in range(5)), strict=True))
    clean[2] = noisy[2] = 7
    errors = np.mean((sm.denoise(noisy, 0.1, stack=True, steps=10, **SMALL).image - clean) ** 2, (1, 2))
    assert errors[2] == 0 and errors.max() < 0.7 * 0.1**2


def test_an_image_that_cannot_fit_is_refused_before_it_is_copied(memory_limit):
    memory_limit(8e9)
    with pytest.raises(ValueError, match=r"13,000 × 13,000 values.*limit is 8.0 GB"):
        sm.denoise(np.broadcast_to(np.uint8(0), (13_000, 13_000)))


def test_a_sure_far_below_zero_warns():
    with pytest.warns(UserWarning) as caught:
        sm.denoise(np.random.default_rng(0).normal(0, 1, (48, 48)), 2, steps=1, **SMALL)
    assert any("no squared error is negative" in str(warning.message) for warning in caught)
