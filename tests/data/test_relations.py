"""Columns that follow from others, and columns of a few whole values."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import scorematch as sm
from scorematch.data import TableDataModule
from scorematch.data.relations import cell_order, find_relations

KINDS = ["flat", "house", "boat"]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def model(ledger, untrained, tmp_path):
    sm.fit(ledger, overrides=["model=mixture", "model.components=3", *untrained]).save(tmp_path / "model.pt")
    return sm.load(tmp_path / "model.pt")


@given(st.integers(0, 1000), st.integers(1, 5), st.integers(0, 3), st.sampled_from([1e-6, 1.0, 1e6]))
def test_planted_relations_are_found_and_hold_on_new_rows(seed, free, dependent, scale):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(200, free, generator=generator).double()
    slopes = torch.randn(free, dependent, generator=generator).double()
    rows = torch.cat([x, x @ slopes + 3], 1)[:, torch.randperm(free + dependent, generator=generator)]
    rows[:, 0] *= scale
    columns = [f"x{at}" for at in range(free + dependent)]
    relations = find_relations(rows[:100], columns)
    cells = rows[100:, cell_order(columns, relations)]
    assert len(relations.names) == dependent
    assert not relations.are_broken(cells).any()
    cells[:, free:] += 0.01 * cells[:, free:].std(0) if dependent else 0
    assert relations.are_broken(cells).all()


def test_shares_in_float32_are_named_in_a_note():
    data = TableDataModule(torch.distributions.Dirichlet(torch.full((3,), 4.0)).sample((300,)))
    assert data.shape == (2,)
    assert any("x0 = 1 - x1 - x2" in note for note in data.notes)


def test_a_column_that_is_only_close_to_a_total_stays(frame):
    near = frame["mass"] + 1e-3 * np.random.default_rng(1).standard_normal(len(frame))
    assert TableDataModule(frame.assign(near=near)).shape == (3,)


def test_samples_get_the_dependent_columns_back(model):
    assert model.columns == ["rent", "food", "total", *KINDS, "grade"]
    drawn = model.sample(2000)
    torch.testing.assert_close(drawn[:, 0] + drawn[:, 1], drawn[:, 2])
    torch.testing.assert_close(drawn[:, 3:6].sum(1), torch.ones(2000).double())
    assert model.log_prob(drawn).isfinite().all()
    assert model.score(drawn).shape == drawn.shape


def test_rounded_samples_have_one_indicator_and_known_grades(model, ledger):
    drawn = model.sample(2000, rounded=True)
    assert set(map(tuple, drawn[:, 3:6].tolist())) == {(1, 0, 0), (0, 1, 0), (0, 0, 1)}
    assert set(drawn[:, 6].tolist()) == {1, 2, 5}
    np.testing.assert_allclose(drawn[:, 3:6].mean(0), ledger[KINDS].mean(), atol=0.07)


def test_a_known_total_constrains_its_missing_parts(ledger, untrained):
    model = sm.fit(ledger[["rent", "food", "total"]], overrides=["model=gaussian", *untrained])
    filled = model.impute([[math.nan, 190, 700], [500, 190, math.nan]])
    np.testing.assert_allclose(filled, [[510, 190, 700], [500, 190, 690]])
    draws = model.impute([[math.nan, math.nan, 800]], draws=4000)[:, 0]
    np.testing.assert_allclose(draws[:, :2].sum(1), 800)
    # rent given total, by the Gaussian formulas with var(rent) = 2500 and var(total) = 1.4² × 2500 + 100.
    assert draws[:, 0].mean() == pytest.approx(500 + 0.7 * 100, abs=2)
    assert draws[:, 0].std() == pytest.approx(math.sqrt(2500 - 0.7 * 3500), rel=0.1)


def test_rounded_imputations_keep_relations_and_constants(model, ledger):
    gaps = ledger[:100].copy()
    numbers = gaps.columns[1:]
    gaps[numbers] = gaps[numbers].mask(np.random.default_rng(0).random((100, 8)) < 0.4)
    filled = model.impute(gaps, draws=3, rounded=True)
    assert filled[KINDS].isin([0, 1]).all(axis=None)
    assert (filled[KINDS].sum(axis=1) == 1).all()
    assert filled["grade"].isin([1, 2, 5]).all()
    assert (filled["year"] == 2020).all()
    np.testing.assert_allclose(filled["rent"] + filled["food"], filled["total"])
    assert filled.loc[1].where(gaps.notna()).equals(gaps)


@pytest.mark.parametrize("column", ["total", "rent", "year", "flat", "boat"])
def test_a_broken_relation_or_constant_is_an_anomaly(model, ledger, column):
    rows = ledger[:50].astype({column: float})
    rows.loc[7, column] += 0.1
    scores = model.anomaly_score(rows)
    assert scores[7] > 1e6 > scores[np.arange(50) != 7].max()
    assert model.anomaly_p_value(rows)[7] == 1 / 91
    assert model.anomaly_score(rows.drop(columns=["total", "year"]))[:7].equal(scores[:7])


def test_an_energy_of_a_given_width_keeps_its_rounded_columns(ledger, untrained):
    model = sm.fit(ledger[KINDS], energy=sm.GaussianEnergy(3), overrides=untrained)
    assert model.shape == (3,)


def test_a_total_cannot_be_denoised(ledger, untrained):
    with pytest.raises(ValueError, match=r"data.exclude=\[total\]"):
        sm.fit(ledger[["rent", "food", "total"]], overrides=["denoise_sigma=1", *untrained])
