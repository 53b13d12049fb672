import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch import nn

import scorematch as sm
from scorematch.training.reports.plotting.density import density_figure

QUIET = ["trainer.enable_progress_bar=false"]
SHIFTS = {"east": -3.0, "north": 0.0, "west": 4.0}


def trial(n, seed):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"dose": random.uniform(10, 20, n), "site": random.choice(list(SHIFTS), n)})
    truth = stats.norm(100 + 0.5 * frame.dose + frame.site.map(SHIFTS), 2.0)
    frame["y"] = truth.rvs(random_state=random)
    return frame, truth


@pytest.fixture(scope="module")
def model():
    overrides = [*QUIET, "model=mlp", "model.hidden=[16,16]", "trainer.max_steps=200", "data.given=[dose,site]"]
    return sm.fit(trial(3000, 0)[0], overrides=[*overrides, "optimizer.lr=0.02"])


@pytest.mark.slow
def test_scores_densities_and_samples_follow_the_conditions(model):
    test, truth = trial(400, 1)
    true_score = (truth.mean() - test.y.to_numpy()) / 4
    assert np.mean((model.score(test)[:, 0].numpy() - true_score) ** 2) < 0.05 * np.mean(true_score**2)
    assert np.abs(model.log_prob(test).numpy() - truth.logpdf(test.y)).mean() < 0.12
    drawn, grid = model.sample(400, given=test, warmup=30, chains=32), torch.linspace(60, 160, 500).double()
    each = {name: test[name].to_numpy().repeat(500) for name in ("dose", "site")}
    shares = (-model(grid.repeat(400), given=each)).view(400, 500).softmax(1).detach()
    assert stats.kstest((shares * (grid < drawn)).sum(1), "uniform").pvalue > 0.01


def test_every_condition_integrates_to_one(model):
    grid = torch.linspace(70, 150, 801, dtype=torch.float64)
    for doses in ([12.0], np.linspace(10, 20, 20)):
        given = {"dose": np.repeat(doses, len(grid)), "site": "west"}
        densities = model.log_prob(grid.repeat(len(doses)), given=given).exp().view(len(doses), -1)
        np.testing.assert_allclose(torch.trapezoid(densities, grid), 1, atol=1e-3)
    given = {"dose": 12, "site": "west"}
    torch.testing.assert_close(model.log_prob(grid, given), -model(grid, given) - model.log_normalizer(given).value)


def test_conditions_are_stored_and_matched_by_name(model, tmp_path):
    test, _ = trial(30, 2)
    model.save(tmp_path / "model.pt")
    loaded = sm.load(tmp_path / "model.pt")
    assert torch.equal(loaded.log_prob(test.y, given=test[["site", "dose"]]), model.log_prob(test))
    with pytest.raises(ValueError, match="unseen category 'south'"):
        loaded(test.assign(site="south"))
    with pytest.raises(ValueError, match=r"conditional on dose, site\. Pass given="):
        loaded.sample(3)
    with pytest.raises(ValueError, match="given has 30 rows"):
        loaded.sample(3, given=test)


def test_compare_measures_what_the_conditions_are_worth(model):
    test, _ = trial(600, 3)
    alone = sm.fit(trial(500, 0)[0][["y"]], overrides=[*QUIET, "model=gaussian", "trainer.max_steps=0"])
    ranking = sm.compare({"given": model, "alone": alone}, test)
    assert ranking.best == "given" and ranking["given"].value == pytest.approx(-1 / 4, abs=0.05)
    with pytest.raises(ValueError, match="without conditions"):
        alone(test.y, given=test.dose)


def test_the_figure_moves_with_each_condition(model):
    test, _ = trial(200, 4)
    band, _, sites = density_figure(model, torch.tensor(test[["y"]].to_numpy()), test).axes
    median = next(line for line in band.lines if line.get_label() == "median").get_ydata()
    assert median[-1] - median[0] == pytest.approx(5, abs=1.2)
    peaks = [line.get_xdata()[line.get_ydata().argmax()] - 107.5 for line in sites.lines]
    assert peaks == pytest.approx(list(SHIFTS.values()), abs=0.8)


def test_a_users_module_embeds_class_labels(tmp_path):
    class Classes(nn.Module):
        def __init__(self):
            super().__init__()
            self.means = nn.Embedding(3, 3)

        def forward(self, x, given):
            return (x - self.means(given)).square().sum(1) / 2

    labels = torch.arange(900) % 3
    overrides = [*QUIET, "trainer.max_steps=100", "optimizer.lr=0.5", "preprocessing.method=none"]
    x = 2 * labels[:, None] + torch.randn(900, 3)
    sm.fit(x, given=labels, energy=Classes(), overrides=overrides).save(tmp_path / "model.pt")
    model = sm.load(tmp_path / "model.pt", energy=Classes())
    mean = model.energy.means.weight[2].detach()
    np.testing.assert_allclose(mean, 4, atol=0.3)
    np.testing.assert_allclose(model.sample(300, given=2, warmup=20, chains=32).mean(0), mean, atol=0.2)
    found = model.log_normalizers([0, 1, 0])
    np.testing.assert_allclose(found.values, 1.5 * math.log(2 * math.pi), atol=0.03)


@pytest.mark.slow
def test_a_conditional_density_on_the_circle():
    c = np.random.default_rng(0).uniform(-1, 1, 1500)
    angles = stats.vonmises(3, loc=np.pi + c).rvs(random_state=0)
    overrides = [
        *QUIET,
        "domain=torus",
        "model=torus",
        "model.hidden=[16]",
        "trainer.max_steps=150",
        "optimizer.lr=0.03",
    ]
    model = sm.fit(angles, given=c, overrides=overrides)
    expected = stats.vonmises(3, loc=np.pi + c[:100]).logpdf(angles[:100])
    assert np.abs(model.log_prob(angles[:100], given=c[:100]).numpy() - expected).mean() < 0.2
    drawn = model.sample(200, given=c[:200], warmup=20, chains=32)[:, 0].numpy()
    assert np.cos(drawn - np.pi - c[:200]).mean() == pytest.approx(0.81, abs=0.08)


def test_a_condition_that_sampling_cannot_use_is_refused():
    class Shifted(torch.nn.Module):
        def forward(self, x, given=0.0):
            return (x - given).square().sum(1) / 2

    model = sm.FittedModel.wrap(Shifted(), sm.data.TableDataModule(torch.randn(100, 1)))
    with pytest.raises(ValueError, match="kept no conditions"):
        model.sample(5, given=torch.full((5, 1), 9.0))
