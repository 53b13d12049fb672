"""data.incomplete=impute."""

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import scorematch as sm
from scorematch.data import TableDataModule

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def hidden(rows, share):
    return np.where(np.random.default_rng(1).random(rows.shape) < share, np.nan, rows)


def test_a_table_without_one_whole_row_gives_the_right_covariance():
    covariance = 0.7 + 0.3 * np.eye(4)
    rows = np.random.default_rng(0).multivariate_normal(np.zeros(4), covariance, 2400)
    rows[np.arange(2400), np.arange(2400) % 4] = np.nan
    data = TableDataModule(rows, incomplete="impute")
    assert len(data.train) + len(data.val) == 2400
    np.testing.assert_allclose(data.train.x.T.cov(), covariance, atol=0.08)
    with pytest.raises(ValueError, match="incomplete=impute"):
        TableDataModule(rows)


def test_cells_that_are_missing_at_random_bias_no_mean():
    x, noise = np.random.default_rng(0).standard_normal((2, 2000))
    is_missing = np.random.default_rng(1).random(2000) < np.where(x > 0, 0.7, 0.05)
    rows = np.stack([x, np.where(is_missing, np.nan, x + 0.5 * noise)], 1)
    assert TableDataModule(rows).train.x[:, 1].mean() < -0.3
    assert abs(TableDataModule(rows, incomplete="impute").train.x[:, 1].mean()) < 0.08


@pytest.mark.slow
def test_draws_follow_a_curve_and_depend_only_on_the_seed():
    x = np.random.default_rng(0).uniform(-2, 2, 1500)
    rows = hidden(np.stack([x, x**2 + 0.1 * np.random.default_rng(2).standard_normal(1500)], 1), 0.25)
    filled = TableDataModule(rows, incomplete="impute").train.x
    assert ((filled[:, 1] - filled[:, 0] ** 2).abs() > 0.5).double().mean() < 0.03
    assert torch.equal(filled, TableDataModule(rows, incomplete="impute").train.x)


def test_relations_and_whole_values_are_found_despite_gaps(ledger, untrained):
    numbers = ledger.columns[1:]
    ledger[numbers] = hidden(ledger[numbers].to_numpy(float), 0.2)
    model = sm.fit(ledger, overrides=["data.incomplete=impute", "model=gaussian", *untrained])
    assert model.shape == (5,)
    filled = model.impute(ledger, rounded=True)
    np.testing.assert_allclose(filled["rent"] + filled["food"], filled["total"])
    assert filled["grade"].isin([1, 2, 5]).all()


def test_a_draw_that_nearly_keeps_a_relation_is_put_on_it():
    parts = 1e6 + np.random.default_rng(0).standard_normal((500, 2))
    data = TableDataModule(hidden(np.c_[parts, parts.sum(1)], 0.2), incomplete="impute")
    np.testing.assert_allclose(data.relations.slopes, [[1, 1]], rtol=1e-8)


def test_a_total_to_the_cent_is_left_out_with_or_without_gaps():
    parts = np.random.default_rng(0).normal(5000, 300, (3000, 2)).round(2)
    rows = np.c_[parts, parts.sum(1)]
    whole = TableDataModule(rows)
    assert whole.noise_widths.any()
    for data in (whole, TableDataModule(hidden(rows, 0.2), incomplete="impute")):
        np.testing.assert_allclose(data.relations.slopes, [[1, 1]], rtol=1e-8)


def test_conditions_inform_the_draws():
    c = np.arange(1000) % 2
    rows = hidden(10 * c[:, None] + np.random.default_rng(0).standard_normal((1000, 2)), 0.4)
    data = TableDataModule(rows, given=c.astype(str), incomplete="impute")
    is_high = data.conditions.decode(data.train.given).popitem()[1] == "1"
    assert ((data.train.x.numpy() > 5) == is_high[:, None]).mean() > 0.98


def test_what_cannot_be_filled_is_refused():
    rows = hidden(np.random.default_rng(0).random((200, 3)), 0.2)
    with pytest.raises(ValueError, match="does not work on a domain"):
        TableDataModule(rows, incomplete="impute", domain=sm.Box(0.0, 1.0))
    with pytest.raises(ValueError, match="all the rows at once"):
        TableDataModule(DataLoader(torch.tensor(rows), batch_size=10), incomplete="impute")
    with pytest.raises(ValueError, match="drop or impute"):
        TableDataModule(rows, incomplete="fill")
    rows[6:, 0] = np.nan
    with pytest.raises(ValueError, match="too few to fill"):
        TableDataModule(rows, incomplete="impute")
