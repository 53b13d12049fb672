"""A fit on each domain, through saving and loading, against a known density."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import scorematch as sm
from scorematch.training.reports.plotting.density import density_figure

QUICK = ["trainer.max_steps=120", "trainer.warmup_steps=5", "optimizer.lr=0.02", "model.hidden=[16,16]"]
RANDOM = {"size": 2000, "random_state": 0}
FISHER, DIRICHLET, GAMMA = (
    stats.vonmises_fisher([0, 0.6, 0.8], 3),
    stats.dirichlet([1, 2, 5]),
    stats.gamma(1, scale=1e3),
)
CUT = stats.truncexpon(3)

CASES = {
    "positive": ([], GAMMA.rvs(**RANDOM), GAMMA.logpdf),
    "box": (["domain.low=0", "domain.high=3"], CUT.rvs(**RANDOM), CUT.logpdf),
    "sphere": ([], FISHER.rvs(**RANDOM), FISHER.logpdf),
    "simplex": ([], DIRICHLET.rvs(**RANDOM), lambda x: DIRICHLET.logpdf(x.T)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_stored_model_has_the_true_density(name, tmp_path):
    keys, x, log_density = CASES[name]
    sm.fit(x[:1500], overrides=[f"domain={name}", *keys, *QUICK]).save(tmp_path / "model.pt")
    model = sm.load(tmp_path / "model.pt")
    assert abs(np.mean(log_density(x[1500:]) - model.log_prob(x[1500:]).numpy())) < 0.03
    with pytest.raises(ValueError, match="Row 0"):
        model.log_prob(-2 * x[:1])
    assert density_figure(model, model.starts).axes


@pytest.mark.slow
def test_a_von_mises_sample_gets_its_density_at_the_seam():
    x = np.random.default_rng(0).vonmises(math.pi, 4, 2000)
    model = sm.fit(x, domain=sm.Torus(), overrides=["model=torus", *QUICK])
    assert model.log_prob([-math.pi, math.pi]).exp().tolist() == pytest.approx([0.769] * 2, abs=0.05)
    drawn = model.sample(400, generator=torch.Generator().manual_seed(0))
    assert drawn.abs().max() <= math.pi and drawn.cos().mean().item() == pytest.approx(-0.864, abs=0.04)
    (line,) = density_figure(model, model.starts, samples=drawn).axes[0].lines
    assert line.get_ydata()[0] == pytest.approx(0.769, abs=0.05)


def test_compositions_with_zeros_get_finite_scores_and_the_user_may_choose_the_model():
    x = DIRICHLET.rvs(300, random_state=0).round(1)[:, [0, 2]]
    x = np.column_stack([x, (1 - x.sum(1)).clip(0)])
    for choice, kind in (([], sm.PositiveEnergy), (["model=mlp"], sm.MLPEnergy)):
        model = sm.fit(x, overrides=[*choice, "domain=simplex", *QUICK, "trainer.max_steps=10"])
        assert type(model.energy) is kind
        assert sm.ScoreMatchingLoss(domain=model.domain)(model, torch.tensor(x)).isfinite()
