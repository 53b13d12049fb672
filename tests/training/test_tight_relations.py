import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from hypothesis import given as for_all
from hypothesis import strategies
from scipy import stats

import scorematch as sm
from scorematch.data.preprocessing import Preprocessing, bounds_warp
from scorematch.training.evaluation import _typical_score

RANDOM = np.random.default_rng(0)
C = RANDOM.normal(size=(600, 2))
SITES = RANDOM.integers(3, size=600)
NOISE = RANDOM.normal(size=(600, 2))
MEANS = C @ np.array([[2.0, 1.0], [-1.0, 3.0]]) + 5 * SITES[:, None]
GIVEN = pd.DataFrame({"time": 1.7e9 + 1000 * C[:, 0], "dose": C[:, 1], "site": np.array(list("abc"))[SITES]})
SPREADS = np.array([1e-6, 0.5])
Y = MEANS + SPREADS * NOISE
QUIET = ["trainer.enable_progress_bar=false", "callbacks.figures=0"]


def test_the_gaussian_finds_the_residual_spreads_by_every_route(tmp_path):
    weights = (np.arange(600) >= 50).astype(float)
    spoilt = Y + (weights == 0)[:, None]
    keys = ["model=gaussian", "trainer.max_steps=30", *QUIET]
    sm.fit(spoilt, given=GIVEN, weights=weights, overrides=keys).save(tmp_path / "model.pt")
    model = sm.load(tmp_path)

    truth = stats.norm(MEANS, SPREADS).logpdf(Y).sum(1)
    assert np.abs(model.log_prob(Y, GIVEN).numpy() - truth).mean() < 0.2
    assert np.abs(model.score(Y, GIVEN).numpy() * SPREADS + NOISE).mean() < 0.15
    drawn = model.sample(600, given=GIVEN).numpy()
    filled = model.impute(np.full_like(Y, np.nan), draws=1, given=GIVEN)[0]
    for rows in (drawn, filled):
        np.testing.assert_allclose(np.sqrt(np.square(rows - MEANS).mean(0)), SPREADS, rtol=0.15)
    assert model.anomaly_p_value(Y + 10 * SPREADS * [1, 0], GIVEN).max() < 0.02


def test_a_network_gets_residuals_too(untrained):
    model = sm.fit(Y, given=GIVEN, overrides=["model=mlp", "model.hidden=[4]", *untrained])
    assert model.metrics["validation"]["coordinates"] == "whitened residuals"
    filled = model.impute(np.array([[np.nan, Y[0, 1]]]), draws=200, given=GIVEN[:1])[:, 0, 0]
    assert np.abs(filled - MEANS[0, 0]).mean() < 5 * SPREADS[0]


def test_a_run_resumes_in_the_coordinates_that_it_began_in(broken_and_resumed, tmp_path):
    def fit(overrides, folder):
        return sm.fit(Y, given=GIVEN, overrides=overrides, folder=folder)

    keys = ["model=gaussian", "trainer.max_steps=4", "callbacks.check_likelihood=false", QUIET[0]]
    assert broken_and_resumed(fit, keys, 2).preprocessing.slopes is not None
    # Earlier releases wrote no such key.
    file = tmp_path / "run" / "config.yaml"
    config = yaml.safe_load(file.read_text())
    del config["model"]["_detrended_"]
    file.write_text(yaml.safe_dump(config))
    assert fit([f"resume={tmp_path / 'run'}", "trust=true"], None).preprocessing.slopes is None


def detrended(y, method="standard"):
    y, c = torch.tensor(y), torch.tensor(C)
    return Preprocessing.fit(y, bounds_warp(["y"], [], {}), method).detrended(y, c), y, c


@for_all(strategies.floats(-9, -1.5), strategies.floats(-1000, 1000))
def test_the_residuals_are_those_of_least_squares(exponent, origin):
    steps, y, c = detrended(origin + 2 * C[:, :1] + 10**exponent * NOISE[:, :1])
    design = np.c_[C, np.ones(600)]
    residuals = NOISE[:, :1] - design @ np.linalg.lstsq(design, NOISE[:, :1])[0]
    np.testing.assert_allclose(steps(y, c), residuals / residuals.std(ddof=1), atol=0.01)
    torch.testing.assert_close(steps.inverse(steps(y, c), c), y, atol=10**exponent / 100, rtol=0)


def test_robust_preprocessing_sees_a_tight_relation_among_outliers():
    y = 2 * C[:, :1] + 1e-3 * NOISE[:, :1]
    y[:60] += 5
    assert detrended(y)[0].slopes is None
    assert float(1 / detrended(y, "robust")[0].matrix) == pytest.approx(1e-3, rel=0.25)


def test_a_loose_relation_is_left_alone_and_an_exact_one_warns():
    assert detrended(C[:, :1] + 0.5 * NOISE[:, :1])[0].slopes is None
    with pytest.warns(UserWarning, match="follows exactly"):
        detrended(2 * C[:, :1])


def test_evaluating_finds_log_coshs_scale_from_the_residuals(untrained):
    model = sm.fit(Y, given=GIVEN, overrides=["model=gaussian", *untrained])
    assert _typical_score(model) == pytest.approx(model.score(Y, GIVEN).norm(dim=1).median().item(), rel=0.2)
