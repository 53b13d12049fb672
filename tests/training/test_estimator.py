import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import scorematch as sm

QUICK = ("model=gaussian", "trainer.max_steps=2")


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks([sm.ScoreMatchingDensity(QUICK)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_a_search_over_a_pipeline_finds_the_two_modes():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 1)) + rng.choice([-3, 3], (400, 1))
    mixture = ("model=mixture", "model.components=2", "trainer.max_steps=2")
    pipeline = make_pipeline(StandardScaler(), sm.ScoreMatchingDensity())
    search = GridSearchCV(pipeline, {"scorematchingdensity__overrides": [QUICK, mixture]}, cv=2).fit(x)
    truth = np.log((stats.norm.pdf(x, 3) + stats.norm.pdf(x, -3)) / 2 * x.std()).mean()
    assert search.best_index_ == 1
    assert search.score(x) == pytest.approx(truth, abs=0.05)


def test_weights_tilt_the_density():
    x = np.random.default_rng(0).normal(size=(3000, 1))
    weights = np.exp(x[:, 0] / 2)
    density = sm.ScoreMatchingDensity(("model=gaussian", "trainer.max_steps=50")).fit(x, sample_weight=weights)
    np.testing.assert_allclose(density.score_samples([[-0.5], [1.5]]), stats.norm.logpdf(1), atol=0.12)
    assert density.score(x, sample_weight=weights) == pytest.approx(-stats.norm.entropy(), abs=0.08)
    draws = density.sample(4000, random_state=1)
    assert draws.mean() == pytest.approx(0.5, abs=0.1)
    np.testing.assert_array_equal(draws, density.sample(4000, random_state=1))


def test_overrides_can_name_a_frames_columns():
    frame = pd.DataFrame({"mass": np.random.default_rng(0).lognormal(size=1000)})
    density = sm.ScoreMatchingDensity((*QUICK, "preprocessing.log=[mass]"), random_state=1).fit(frame)
    assert density.score(frame) == pytest.approx(stats.lognorm(1).logpdf(frame).mean(), abs=0.02)


def test_too_few_rows_give_a_ridge_gaussian_and_say_so():
    rng = np.random.default_rng(0)
    x, counts = rng.normal(size=(6, 3)) * [1, 10, 100], np.array([1, 2, 1, 3, 1, 1])
    with pytest.warns(UserWarning, match="too few"):
        density = sm.ScoreMatchingDensity().fit(x, sample_weight=counts)
    copies = x.repeat(counts, 0)
    expected = stats.multivariate_normal(copies.mean(0), np.cov(copies.T, bias=True) + np.diag(copies.var(0)) / 2)
    np.testing.assert_allclose(density.score_samples(x), expected.logpdf(x), rtol=1e-6)
