"""Filled gaps against closed forms and quadrature."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import nn

import scorematch as sm

NAN = math.nan
STORED = Path(__file__).parent / "stored"
COVARIANCE = np.array([[1.0, 0.6, -0.3], [0.6, 2.0, 0.5], [-0.3, 0.5, 1.5]])


def gaussian_conditional(row, covariance=COVARIANCE):
    gaps = np.isnan(row)
    slopes = covariance[gaps][:, ~gaps] @ np.linalg.inv(covariance[~gaps][:, ~gaps])
    return slopes @ row[~gaps], (covariance[gaps] - slopes @ covariance[~gaps])[:, gaps]


def on_a_line(model, row, grid, **conditions):
    """The mean and the distribution function of a row's one missing cell, by quadrature."""
    rows = np.where(np.isnan(row), grid[:, None], row)
    weights = (-model(rows, **conditions)).softmax(0).numpy()
    return weights @ grid, lambda values: np.interp(values, grid, weights.cumsum())


@pytest.fixture(scope="module")
def users_gaussian(wrapped):
    precision = torch.tensor(np.linalg.inv(COVARIANCE)).float()

    def energy(*x):
        return torch.einsum("ib,ij,jb->b", torch.stack(x), precision, torch.stack(x)) / 2

    # The rows are off the energy, so that answers which came from them would be wrong.
    return wrapped(energy, 0.8 * np.random.default_rng(0).standard_normal((500, 3)) + 0.5)


@given(st.lists(st.one_of(st.just(NAN), st.floats(-3, 3)), min_size=3, max_size=3))
def test_any_pattern_of_a_users_gaussian_has_its_closed_form(users_gaussian, row):
    row = np.array(row)
    gaps = np.isnan(row)
    mean, covariance = gaussian_conditional(row)
    filled = users_gaussian.impute(row[None])[0]
    draws = users_gaussian.impute(row[None], draws=3000, generator=torch.Generator().manual_seed(0))[:, 0]
    assert (filled[~gaps] == row[~gaps]).all()
    assert (draws[:, ~gaps] == row[~gaps]).all()
    np.testing.assert_allclose(filled[gaps], mean, atol=0.12)
    centred = draws[:, gaps] - mean
    np.testing.assert_allclose(centred.T @ centred / len(draws), covariance, atol=0.25)


def test_a_fitted_gaussian_is_exact_in_the_datas_own_units(untrained):
    rows = np.random.default_rng(0).multivariate_normal(np.zeros(3), COVARIANCE, 1000) * [1, 1000, 0.001] + [0, 1e6, 5]
    model = sm.fit(rows, overrides=["model=gaussian", *untrained])
    row = np.array([NAN, 1.001e6, NAN])
    filled = model.impute(row[None])
    # A Gaussian's conditional mean is its mode, which no nearby row can beat.
    nudges = np.array([[1, 0, 0], [0, 0, 0.001]]) * 0.05
    np.testing.assert_allclose(model(filled + nudges), model(filled - nudges), atol=1e-4)


def test_two_modes_get_their_weights_from_the_energy_and_not_from_the_rows(wrapped):
    def two_modes(x, y):
        left = -((x - 0.5) ** 2 + ((y + 4) / 0.3) ** 2) / 2 + math.log(0.8 / 0.3)
        right = -((x + 0.5) ** 2 + ((y - 4) / 0.6) ** 2) / 2 + math.log(0.2 / 0.6)
        return -torch.logaddexp(left, right)

    rows = torch.randn(1000, 2) * 0.5 + torch.tensor([[0.0, -4.0], [0.0, 4.0]]).repeat(500, 1)
    model = wrapped(two_modes, rows)
    for x in (-2.0, 0.0, 1.0):
        right = 1 / (1 + 4 * math.exp(x))
        draws = model.impute([[x, NAN]], draws=2000)[:, 0, 1]
        assert (draws > 0).mean() == pytest.approx(right, abs=0.03)
        assert draws[draws < 0].std() == pytest.approx(0.3, rel=0.1)
        assert model.impute([[x, NAN]])[0, 1] == pytest.approx(8 * right - 4, abs=0.2)


@pytest.mark.slow
def test_a_thin_ring_that_the_rows_miss_is_found_by_moves(wrapped):
    model = wrapped(lambda *x: ((torch.stack(x).norm(dim=0) - 3) / 0.02) ** 2 / 2, torch.randn(500, 4) * 2)
    draws = model.impute(torch.tensor([[1.0, NAN, NAN, NAN]]).repeat(100, 1), draws=8).flatten(0, 1)
    assert stats.kstest(draws.norm(dim=1), stats.norm(3, 0.02).cdf).statistic < 0.06
    # Each coordinate of a point on a sphere in three dimensions is uniform.
    assert stats.kstest(draws[:, 1] / 8**0.5, stats.uniform(-1, 2).cdf).statistic < 0.06


@pytest.mark.parametrize(
    "overrides",
    [
        ["model=stack"],
        ["model=mixture", "model.components=3"],
        ["model=mixture", "model.components=3", "preprocessing.log=[mass]"],
        ["model=kde"],
        ["model=mlp", "preprocessing.log=[mass]", "preprocessing.whiten=true"],
        ["model=mlp", "preprocessing.logit={mass:[0,5]}"],
        ["experiment=diffusion", "model.hidden=[16]"],
    ],
    ids=" ".join,
)
def test_fitted_models_follow_their_own_energy(frame, overrides, untrained):
    model = sm.fit(frame, overrides=[*overrides, *untrained])
    for row, grid in [([NAN, 560], np.linspace(0.01, 4.99, 4000)), ([1.4, NAN], np.linspace(-200, 1200, 4000))]:
        mean, distribution = on_a_line(model, row, grid)
        draws = model.impute([row], draws=1500)[:, 0, np.isnan(row)][:, 0]
        assert stats.kstest(draws, distribution).statistic < 0.05
        assert model.impute([row])[0, np.isnan(row)] == pytest.approx(mean, abs=0.06 * draws.std())


def test_conditions_move_the_filled_cells(wrapped):
    def shifted(x, y, given):
        return (x**2 + ((y - x - 3 * given[:, 0]) / 0.5) ** 2) / 2

    c = torch.randn(600, 1)
    x = torch.randn(600, 1)
    model = wrapped(shifted, torch.cat([x, x + 3 * c + torch.randn(600, 1)], 1), given=c)
    conditions = np.array([[-1.0], [0.0], [1.5]])
    encoded = model.conditions.encode(conditions).numpy()[:, 0]
    filled = model.impute([[0.5, NAN]] * 3, given=conditions)
    np.testing.assert_allclose(filled[:, 1], 0.5 + 3 * encoded, atol=0.04)


def test_a_table_carries_its_conditions_and_a_row_without_one_is_left(frame, untrained):
    frame = frame.assign(site=np.where(np.arange(400) % 2, "north", "south"))
    frame.loc[frame.site == "north", "mass"] += 3
    model = sm.fit(frame, given=["site"], overrides=["model=gaussian", *untrained])
    gaps = pd.DataFrame({"site": ["north", "south", None], "mass": NAN, "Cost ($_$)": 500.0})
    with pytest.warns(UserWarning, match="lack a condition"):
        filled = model.impute(gaps)
    grid = np.linspace(-5, 10, 2000)
    expected = [on_a_line(model, [NAN, 500], grid, given={"site": site})[0] for site in ("north", "south")]
    np.testing.assert_allclose(filled["mass"], [*expected, NAN], atol=0.03)


def test_draws_in_a_box_are_truncated_normals(wrapped):
    def energy(x, y):
        return (x**2 + ((y - x) / 0.5) ** 2) / 2

    model = wrapped(energy, torch.rand(500, 2), sm.Box(0.0, 1.0))
    truth = stats.truncnorm(-0.1 / 0.5, 0.9 / 0.5, 0.1, 0.5)
    assert stats.kstest(model.impute([[0.1, NAN]], draws=2000)[:, 0, 1], truth.cdf).statistic < 0.04
    assert model.impute([[0.1, NAN]])[0, 1] == pytest.approx(truth.mean(), abs=0.015)
    with pytest.raises(ValueError, match=r"no density to the known cells of row 1"):
        model.impute([[0.5, NAN], [1.5, NAN]])


def test_draws_in_a_triangle_fill_its_cross_section(wrapped):
    rows = torch.rand(1000, 2)
    model = wrapped(lambda x, y: 0 * x, rows[rows.sum(1) < 1], sm.Polygon([[0, 0], [1, 0], [0, 1]]))
    assert stats.kstest(model.impute([[0.7, NAN]], draws=2000)[:, 0, 1], stats.uniform(0, 0.3).cdf).statistic < 0.04


def test_angles_are_von_mises_across_the_seam(wrapped):
    model = wrapped(lambda x, y: -3 * (y - x).cos(), (torch.rand(500, 2) - 0.5) * math.tau, sm.Torus())
    offsets = (model.impute([[3.0, NAN]], draws=2000)[:, 0, 1] - 3 + math.pi) % math.tau - math.pi
    assert stats.kstest(offsets, stats.vonmises(3).cdf).statistic < 0.04
    assert model.impute([[3.0, NAN]])[0, 1] == pytest.approx(3.0, abs=0.06)


@pytest.mark.parametrize("name", ["v2/sphere", "v2/simplex", "v3/degrees"])
def test_surfaces_are_refused(name):
    model = sm.load(STORED / f"{name}.pt")
    with pytest.raises(ValueError, match="cannot be filled on"):
        model.impute(np.full((1, len(model.columns)), NAN))


@pytest.mark.parametrize("name", ["v1/ensemble", "v1/deep_kernel", "v2/stack", "v2/experts", "v2/positive"])
def test_models_of_earlier_releases_fill_gaps(name):
    model = sm.load(STORED / f"{name}.pt")
    rows = model.preprocessing.inverse(model.starts).numpy()
    row = rows[0].copy()
    row[0] = NAN
    spread = rows[:, 0].std()
    grid = np.linspace(rows[:, 0].min() - 4 * spread, rows[:, 0].max() + 4 * spread, 4000)
    if model.domain is not None or not model.preprocessing.warp.is_identity:
        grid = grid[grid > 0]
    assert stats.kstest(model.impute(row[None], draws=1000)[:, 0, 0], on_a_line(model, row, grid)[1]).statistic < 0.07
    with pytest.raises(ValueError, match="earlier release"):
        model.impute(row[None], rounded=True)


def test_a_dataframe_keeps_its_index_its_types_and_its_other_columns(frame, untrained):
    model = sm.fit(frame, overrides=["model=gaussian", *untrained])
    gaps = frame[:4].astype("float32").assign(note=list("abcd"), day=pd.Timestamp("2020-01-01")).iloc[::-1, ::-1]
    gaps.loc[2, "mass"] = NAN
    before = gaps.copy()
    filled = model.impute(gaps)
    pd.testing.assert_frame_equal(gaps, before)
    pd.testing.assert_frame_equal(filled.drop(2), gaps.drop(2))
    assert filled.loc[2, "mass"] == pytest.approx(model.impute([[NAN, frame.iloc[2, 1]]])[0, 0], rel=1e-4)
    draws = model.impute(gaps, draws=3)
    assert draws.index.names == ["draw", None]
    assert draws.xs(2, level=1)["mass"].nunique() == 3


def test_tensors_and_arrays_keep_their_form(users_gaussian):
    gaps = torch.tensor([[NAN, 1, 2], [0, 1, 2]])
    assert users_gaussian.impute(gaps).dtype == torch.float32
    assert users_gaussian.impute(gaps.numpy(), draws=4).shape == (4, 2, 3)
    assert users_gaussian.impute(gaps[:0]).shape == (0, 3)
    masked = np.ma.masked_equal([[-1.0, 1, 2], [0, 1, 2]], -1)
    np.testing.assert_allclose(users_gaussian.impute(masked), users_gaussian.impute(gaps), atol=1e-5)
    assert gaps[0, 0].isnan()
    with pytest.raises(ValueError, match="draws"):
        users_gaussian.impute(gaps, draws=0)
    with pytest.raises(ValueError, match="infinite"):
        users_gaussian.impute([[NAN, math.inf, 0]])


class NoisyGaussianImages(nn.Module):
    """Images of four pixels with correlation 0.8, at every noise level."""

    def __init__(self):
        super().__init__()
        self.covariance = nn.Parameter(0.2 * torch.eye(4) + 0.8)
        self.register_buffer("sigmas", torch.logspace(1.3, -2, 20))

    def forward(self, x, sigma=0.0):
        covariances = self.covariance + torch.as_tensor(sigma).reshape(-1, 1, 1) ** 2 * torch.eye(4)
        x = x.flatten(1)
        return (x * (covariances.inverse() @ x[..., None])[..., 0]).sum(1) / 2


def test_inpainted_pixels_are_close_to_the_gaussian_conditional(wrapped):
    energy = NoisyGaussianImages()
    model = wrapped(energy, torch.randn(200, 1, 2, 2))
    row = np.array([1.5, 1.0, NAN, NAN])
    mean, covariance = gaussian_conditional(row, energy.covariance.detach().numpy())
    draws = model.impute(row.reshape(1, 1, 2, 2), draws=2000).reshape(-1, 4)
    assert (draws[:, :2] == row[:2]).all()
    np.testing.assert_allclose(draws[:, 2:].mean(0), mean, atol=0.1)
    np.testing.assert_allclose(np.cov(draws[:, 2:].T), covariance, atol=0.06)
