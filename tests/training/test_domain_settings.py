"""The trainer's side of domains."""

import numpy as np
import pytest
import torch

import scorematch as sm
from scorematch.data import TableDataModule

rng = np.random.default_rng(0)
UNITS = torch.nn.functional.normalize(torch.from_numpy(rng.normal(size=(600, 3))), dim=1).numpy()


class Exponential(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.ones(()))

    def forward(self, x):
        return self.rate * x.sum(1)


@pytest.mark.parametrize(("overrides", "domain"), [(["domain=positive"], None), ([], sm.Positive())])
def test_the_rule_on_the_domain_trains_rows_in_their_own_units(toy, overrides, domain):
    x = rng.exponential(1 / 2, (3000, 1))
    options = [*toy.options[1:], "optimizer.lr=0.4", *overrides]
    model = sm.fit(x[:2500], x[2500:], options, energy=Exponential(), domain=domain)
    rate = model.energy.rate.item()
    assert rate == pytest.approx(2, abs=0.2)
    expected = np.mean(rate**2 * x[2500:] ** 2 - 4 * rate * x[2500:])
    assert model.metrics["held_out"]["model"]["mean"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_a_domain_of_the_users_own_gets_a_network_and_is_needed_to_resume(tmp_path):
    disc = sm.Region(lambda x: 1 - x.norm(dim=1))
    options = ["trainer.max_steps=0", "trainer.enable_progress_bar=false", "callbacks.figures=0", "loss=logcosh"]
    model = sm.fit(UNITS[:, :2], overrides=options, domain=disc, folder=tmp_path)
    assert isinstance(model.energy, sm.BoundedEnergy)
    with pytest.raises(ValueError, match="domain="):
        sm.fit(UNITS[:, :2], overrides=[f"resume={tmp_path}"])
    assert sm.fit(UNITS[:, :2], overrides=[f"resume={tmp_path}"], domain=disc).domain is disc


def test_an_energy_that_solves_by_the_plain_score_is_warned_of():
    with pytest.warns(match="biased on a domain"):
        options = ["domain=positive", "model=deep_kernel", "model.points=5", "data.noise=0", "trainer.max_steps=0"]
        sm.fit(np.abs(UNITS), overrides=options)


def test_dequantising_never_leaves_a_domain():
    counts = rng.poisson(3, (500, 2))
    batch = next(TableDataModule(counts, domain=sm.Positive()).batches())
    assert batch.min() > 0
    assert len(batch.unique()) == batch.numel()
    rounded = next(TableDataModule(UNITS.round(4), domain=sm.Sphere()).batches())
    assert torch.cdist(rounded, torch.from_numpy(UNITS)).amin(1).max() < 2e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("domain=positive", r"Row 2 \(counting from 0\) is outside the domain Positive"),
        ("domain=sphere data.noise=0.1", "data.noise=0"),
        ("domain=sphere preprocessing.method=standard", "preprocessing.method=auto"),
        ("domain=sphere loss=denoising", "leaves a domain"),
    ],
)
def test_what_leaves_a_domain_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sm.fit(np.r_[np.abs(UNITS[:2]), -np.abs(UNITS)], overrides=options.split())


@pytest.mark.parametrize(
    ("x", "domain"),
    [
        (rng.exponential(size=(2000, 1)), "positive"),
        (rng.uniform(2, 5, (2000, 1)), "box"),
        (rng.vonmises(3, 1, (2000, 1)), "torus"),
        (UNITS, "sphere"),
        (rng.dirichlet([2, 3, 4], 600).round(3), "simplex"),
    ],
)
def test_the_warning_of_a_boundary_names_the_domain(x, domain):
    with pytest.warns(match=f"domain={domain}"):
        TableDataModule(x)
