import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import scorematch as sm
from scorematch.data import TableDataModule
from scorematch.data.batches import resample
from scorematch.training.steps.row_losses import mean_with_error

rng = np.random.default_rng(0)
DOSE = rng.normal(size=600)
TABLE = pd.DataFrame({"y": 1 + 2 * DOSE + rng.normal(size=600), "dose": DOSE, "count": rng.integers(1, 5, 600)})


@pytest.mark.slow
def test_a_users_energy_learns_from_conditions_passed_in_any_way(toy, tmp_path):
    TABLE.to_csv(tmp_path / "rows.csv", index=False)
    y, options = TABLE[["y"]], toy.options
    models = [
        sm.fit(y.to_numpy(), overrides=options, given=DOSE, energy=toy.Regression()),
        sm.fit(TABLE[["y", "dose"]], overrides=options, given="dose", energy=toy.Regression()),
        sm.fit(
            tmp_path / "rows.csv", None, [*options, "data.given=[dose]", "data.columns=[y]"], energy=toy.Regression()
        ),
        sm.fit(y[:500], y[500:], options, given=DOSE[:500], val_given=DOSE[500:], energy=toy.Regression()),
        sm.fit(TABLE[["y", "dose"]][:500], TABLE[500:], options, given=["dose"], energy=toy.Regression()),
    ]
    for model in models:
        assert [model.energy.mean.item(), model.energy.slope.item()] == pytest.approx([1, 2], abs=0.15)
        # With unit noise about a line, the best Gaussian scores -1.
        assert model.metrics["held_out"]["gaussian"]["mean"] == pytest.approx(-1, abs=0.4)


def test_class_labels_reach_an_embedding_and_rows_keep_their_conditions(toy):
    class Means(nn.Module):
        def __init__(self):
            super().__init__()
            self.means = nn.Embedding(2, 1, _weight=torch.zeros(2, 1))

        def forward(self, x, given):
            return (x - self.means(given)).square().sum(1) / 2

    labels = np.arange(400) % 2
    x = rng.normal(4.0 * labels - 1)
    x[::7] = np.nan
    model = sm.fit(x, overrides=[*toy.options, "optimizer.lr=0.5"], given=labels, energy=Means())
    assert model.energy.means.weight[:, 0].tolist() == pytest.approx([-1, 3], abs=0.25)


def test_a_conditional_weighted_run_resumes_exactly_and_only_with_the_same_inputs(quick, broken_and_resumed, tmp_path):
    sites = np.where(DOSE > 0, "north", "south")

    def fit(overrides, folder, weights=TABLE["count"], given=sites):
        return sm.fit(TABLE[["y"]], overrides=overrides, given=given, weights=weights, folder=folder)

    options = [*quick, "trainer.val_check_interval=10"]
    resumed = broken_and_resumed(fit, options, 15)
    assert resumed.metrics["best_step"] == 30
    torch.testing.assert_close(resumed.state_dict(), fit(options, None).state_dict(), atol=0, rtol=0)
    for change in ({"weights": None}, {"given": sites[::-1]}):
        with pytest.raises(ValueError, match="data have changed"):
            fit([f"resume={tmp_path / 'run'}", "trust=true"], None, **change)


def test_equal_rows_with_other_conditions_are_no_copies():
    x = np.repeat(rng.normal(size=(200, 2)), 3, axis=0)
    assert any("Copies" in note for note in TableDataModule(x, given=np.repeat(DOSE[:200], 3)).notes)
    assert not any("Copies" in note or "duplicate" in note for note in TableDataModule(x, given=DOSE).notes)


def test_weights_count_in_training_validation_and_the_errors(toy):
    x = rng.normal(size=(3000, 1))
    # Tilting a standard normal by exp(x) moves its mean to 1.
    w = np.exp(x[:, 0])
    model = sm.fit(x[:2500], x[2500:], toy.options, weights=w[:2500], val_weights=w[2500:], energy=toy.Location())
    mean = model.energy.mean.item()
    assert mean == pytest.approx(np.average(x[:2500, 0], weights=w[:2500]), abs=0.05)
    scores, shares = (x[2500:, 0] - mean) ** 2 - 2, w[2500:] / w[2500:].sum()
    expected = shares @ scores
    error = np.sqrt(np.sum(shares**2 * (scores - expected) ** 2) * 500 / 499)
    assert model.metrics["validation"]["score"] == pytest.approx(expected, rel=1e-4)
    assert model.metrics["held_out"]["model"] == pytest.approx({"mean": expected, "standard_error": error}, rel=1e-4)


def test_a_row_of_weight_zero_is_as_good_as_absent(toy):
    padded = pd.concat([TABLE, TABLE.assign(y=50.0, count=0)[:99]])[["y", "count"]]
    one, other = (
        sm.fit(rows, overrides=[*toy.options, "data.weights=count"], energy=toy.Location()).energy.mean.item()
        for rows in (padded, TABLE[["y", "count"]])
    )
    assert one == other == pytest.approx(np.average(TABLE["y"], weights=TABLE["count"]), abs=0.25)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": np.r_[1, -1, np.ones(598)]}, "row 1 .*-1"),
        ({"weights": np.r_[np.ones(599), np.nan]}, "row 599 .*nan"),
        ({"weights": np.r_[np.inf, np.ones(599)]}, "finite"),
        ({"weights": np.zeros(600)}, "all zero"),
        ({"weights": np.ones(5)}, "one weight a row"),
        ({"weights": ["a"] * 600}, "real numbers"),
        ({"weights": "dose"}, "not negative"),
        ({"given": DOSE[:9]}, "one condition for each row"),
        ({"given": "age"}, "age"),
        ({"given": True}, "must be named"),
        ({"given": DOSE, "val": np.zeros((9, 3))}, "val_given"),
    ],
)
def test_bad_weights_and_conditions_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        sm.fit(TABLE, **arguments)


@pytest.mark.parametrize("blank", [np.nan, np.inf])
def test_a_weight_column_with_a_blank_is_refused(blank):
    with pytest.raises(ValueError, match="row 3"):
        sm.fit(TABLE.assign(count=np.where(np.arange(600) == 3, blank, 1.5)), weights="count")


@given(
    st.lists(st.floats(0, 100), min_size=1, max_size=30).filter(lambda weights: sum(weights) > 0.01), st.integers(0, 9)
)
def test_resampling_gives_each_row_its_expected_count_within_one(weights, seed):
    weights = np.array(weights)
    counts = np.bincount(resample(weights, np.random.default_rng(seed)), minlength=len(weights))
    assert (np.abs(counts - weights / weights.mean()) < 1 + 1e-9).all()
    assert not counts[weights == 0].any()


def test_the_weighted_error_is_the_spread_of_the_weighted_mean():
    values, weights = torch.randn(2000, 200).double(), torch.randn(2000, 200).mul(0.7).exp()
    estimates = [mean_with_error(*pair) for pair in zip(values, weights, strict=True)]
    spread = np.std([estimate["mean"] for estimate in estimates])
    assert np.mean([estimate["standard_error"] for estimate in estimates]) == pytest.approx(spread, rel=0.06)
