import numpy as np
import pytest
import torch
from scipy import stats

import scorematch as sm
from scorematch.data.preprocessing import Preprocessing
from scorematch.inference.normalizer import log_normalizer

GAUSSIAN = ["model=gaussian", "trainer.max_steps=150", "trainer.enable_progress_bar=false"]


def test_log_prob_score_and_samples_are_in_the_datas_units():
    x = np.random.default_rng(0).lognormal(5, 0.5, (4000, 1))
    model = sm.fit(x, overrides=[*GAUSSIAN, "preprocessing.log=[x0]"])
    points = np.array([90.0, 150.0, 300.0])
    np.testing.assert_allclose(
        model.log_prob(points).detach(), stats.lognorm(0.5, scale=np.exp(5)).logpdf(points), atol=0.08
    )
    np.testing.assert_allclose(
        model.score(points)[:, 0] * torch.tensor(points), -1 - (np.log(points) - 5) / 0.25, atol=0.2
    )
    logs = model.sample(5000).log()
    assert (logs.mean().item(), logs.std().item()) == pytest.approx((5, 0.5), abs=0.04)
    assert model.log_prob([-1.0]).item() == -np.inf
    torch.testing.assert_close(model.log_prob(points), -model(points) - model.log_normalizer().value, atol=1e-5, rtol=0)


def test_an_estimated_density_integrates_to_one_and_follows_the_weights(quick):
    x = 20 * np.random.default_rng(0).beta(4, 6, (500, 1))
    model = sm.fit(x, overrides=[*quick, "preprocessing.logit={x0:[0,20]}"])
    grid = torch.linspace(0, 20, 20001, dtype=torch.float64)
    for _ in range(2):
        assert torch.trapezoid(model.log_prob(grid).exp(), grid).item() == pytest.approx(1, abs=2e-3)
        with torch.no_grad():
            model.energy.log_precision += 1
    assert not model.normalized


def test_values_near_a_billion_keep_their_precision():
    x = 1e9 + np.random.default_rng(0).standard_normal((2000, 2))
    model = sm.fit(x, overrides=GAUSSIAN)
    np.testing.assert_allclose(model.score([[1e9 + 1, 1e9 - 0.5]]), [[-1, 0.5]], atol=0.15)
    assert (model.sample(2000) - 1e9).std().item() == pytest.approx(1, abs=0.1)


def test_a_fitted_model_stays_on_the_fast_path(quick, frame):
    model = sm.fit(frame, overrides=[*quick, "preprocessing.whiten=true", "preprocessing.log=[mass]"])
    assert sm.explain_path(model).fast
    x, loss = torch.tensor(frame.to_numpy()[:9]), sm.ScoreMatchingLoss(sm.LogCosh(), reduction="none")
    with torch.inference_mode():
        fast = loss(model, x)
    torch.testing.assert_close(fast, loss(lambda x: model(x), x), atol=1e-4, rtol=1e-4)


def test_frames_are_matched_by_name_and_bad_rows_are_refused(quick, frame):
    model = sm.fit(frame, overrides=quick)
    assert torch.equal(model(frame.iloc[:, ::-1].rename(columns=str.upper)), model(frame.to_numpy()))
    assert np.array_equal(model(frame.to_numpy()[::-1]).numpy()[::-1].round(4), model(frame).numpy().round(4))
    assert model(torch.ones(3, 2)).dtype == torch.float32
    with pytest.raises(ValueError, match=r"shape \(n, 2\)"):
        model(torch.ones(3, 5))
    frame.iloc[3, 0] = np.nan
    with pytest.raises(ValueError, match="1 rows have missing values"):
        model(frame)


@pytest.mark.slow
def test_the_default_models_constant_agrees_with_annealing():
    x = np.random.default_rng(0).gamma(3.0, size=(400, 3))
    model = sm.fit(x, overrides=["+model.members=4", "+model.max_components=3", "trainer.max_steps=0"])
    own, annealed = model.log_normalizer(), log_normalizer(model.energy, model.starts, particles=512, temperatures=16)
    assert (own.method, annealed.method) == ("importance", "ais")
    assert own.value == pytest.approx(annealed.value - model.preprocessing.log_det.item(), abs=0.05)


def test_a_model_takes_the_very_array_that_it_was_fitted_to(tmp_path):
    x = np.random.default_rng(0).lognormal(size=(200, 2))
    wide = np.ma.masked_array(np.c_[np.arange(200), x[:, 0], np.ones(200), x[:, 1]])
    wide[7, 1] = np.ma.masked
    sm.fit(wide, overrides=[*GAUSSIAN, "trainer.max_steps=0", "preprocessing.log=[x1]"]).save(tmp_path / "model.pt")
    model = sm.load(tmp_path / "model.pt")
    for method in (model, model.score, model.log_prob):
        expected = method(x)
        expected[7] = np.nan
        torch.testing.assert_close(method(wide), expected, equal_nan=True)
    assert sm.compare({"a": model}, wide[8:])["a"].value == sm.compare({"a": model}, x[8:])["a"].value


class Claimed(torch.nn.Module):
    """A standard normal with dropout, whose log_prob is off by a constant or a slope."""

    def __init__(self, offset=0.0, slope=0.0):
        super().__init__()
        self.offset, self.slope, self.dropout = offset, slope, torch.nn.Dropout(0.5)

    def forward(self, x):
        return self.dropout(x).square().sum(1) / 2

    def log_prob(self, x):
        return -self(x) - x.shape[1] * np.log(2 * np.pi) / 2 + self.offset + self.slope * x[:, 0]


@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.parametrize(("fault", "message"), [({"offset": -0.3}, "not normalised"), ({"slope": 0.1}, "differs")])
def test_a_users_log_prob_is_checked_in_evaluation_mode(d, fault, message):
    x, truth = torch.randn(200, d), d * np.log(2 * np.pi) / 2
    with pytest.warns(UserWarning, match=message):
        found = log_normalizer(Claimed(**fault), x, particles=512, temperatures=4)
    assert found.method != "exact" and found.value == pytest.approx(truth, abs=0.05)


def test_sampling_and_normalising_use_evaluation_mode_and_restore_the_mode():
    x, bounds = torch.randn(200, 1), torch.tensor([[-np.inf], [np.inf]]).double()
    steps = Preprocessing(*bounds, torch.zeros(1).double(), torch.ones(1).double(), "none")
    right, wrong = (sm.FittedModel(Claimed(offset), steps, ["x"], True, x) for offset in (0.0, 1.0))
    assert right.normalized and right.log_normalizer().method == "exact"
    with pytest.warns(UserWarning, match="not normalised"):
        assert not wrong.normalized
    np.testing.assert_allclose(wrong.log_prob([0.0, 2.0]), stats.norm.logpdf([0, 2]), atol=1e-4)
    assert stats.kstest(wrong.sample(500, warmup=30)[:, 0], "norm").pvalue > 0.01
    assert wrong.energy.dropout.training
