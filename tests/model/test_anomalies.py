"""Anomaly scores, and p-values against their uniform distribution."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.metrics import roc_auc_score

import scorematch as sm

STORED = Path(__file__).parent / "stored"


def standard(*x):
    return torch.stack(x).square().sum(0) / 2


@pytest.fixture(scope="module")
def normal_model(wrapped):
    generator = torch.Generator().manual_seed(0)
    return wrapped(standard, torch.randn(200, 3, generator=generator), val=torch.randn(4000, 3, generator=generator))


def test_the_p_value_of_a_gaussian_is_its_chi_square_tail(normal_model):
    x = torch.randn(300, 3).double() * 1.3
    np.testing.assert_allclose(normal_model.anomaly_p_value(x), stats.chi2(3).sf(x.square().sum(1)), atol=0.025)
    assert normal_model.anomaly_p_value([[50, 0, 0], [0, 0, 0]]).tolist() == [1 / 4001, 1]


@given(st.lists(st.tuples(*[st.floats(allow_nan=True)] * 3), min_size=1, max_size=6))
def test_a_stranger_row_never_has_a_larger_p_value(normal_model, rows):
    scores, p_values = normal_model.anomaly_score(rows), normal_model.anomaly_p_value(rows)
    is_whole = torch.tensor(~np.isnan(rows).any(1))
    assert torch.equal(scores.isfinite(), is_whole)
    assert torch.equal(p_values > 0, is_whole)
    assert (p_values[is_whole][scores[is_whole].argsort()].diff() <= 0).all()


def test_p_values_are_uniform_for_a_model_that_memorises_its_training_rows(untrained, tmp_path):
    rows = torch.randn(3200, 6).exp()
    model = sm.fit(rows[:200], rows[200:1700], overrides=["model=kde", *untrained])
    model.save(tmp_path / "model.pt")
    p_values = sm.load(tmp_path / "model.pt").anomaly_p_value(rows[1700:])
    assert torch.equal(p_values, model.anomaly_p_value(rows[1700:]))
    assert stats.kstest(p_values, "uniform").statistic < 0.06


def test_weights_of_held_out_rows_count(wrapped):
    val = 2 * torch.randn(6000, 1)
    weights = (-3 / 8 * val[:, 0] ** 2).exp()
    model = wrapped(standard, torch.randn(200, 1), weights=torch.ones(200), val=val, val_weights=weights)
    np.testing.assert_allclose(model.anomaly_p_value([[1.0], [2.0]]), 2 * stats.norm.sf([1, 2]), atol=0.015)


def test_a_constant_of_each_condition_does_not_change_the_score(wrapped):
    def energy(x, y, given):
        return ((x - 5 * given[:, 0]) ** 2 + (y / 0.1) ** 2) / 2 + 40 * given[:, 0].sin()

    c = torch.randn(500, 1)
    model = wrapped(energy, torch.cat([5 * c + torch.randn(500, 1), 0.1 * torch.randn(500, 1)], 1), given=c)
    conditions = np.array([[-1.0], [0.3], [2.0]])
    modes = 5 * model.conditions.encode(conditions).numpy()
    scores = model.anomaly_score(np.hstack([modes + 2, np.zeros((3, 1))]), given=conditions)
    np.testing.assert_allclose(scores, 2, atol=0.1)


def test_rows_outside_the_domain_are_the_strangest(wrapped):
    model = wrapped(standard, torch.rand(300, 2), sm.Box(0.0, 1.0))
    scores = model.anomaly_score([[1, 1], [-0.01, 0], [math.inf, 0]])
    assert scores[0] < scores[1] == scores[2] < math.inf


def ring(count):
    angles = math.tau * torch.rand(count)
    return torch.stack([angles.cos(), angles.sin()], 1) + 0.03 * torch.randn(count, 2)


@pytest.mark.slow
def test_the_recipe_finds_rows_just_off_a_ring():
    # With one kernel, only the trained network can know of the ring.
    small = ["model.kernels=1", "model.hidden=[32,32]", "trainer.max_steps=400", "trainer.enable_progress_bar=false"]
    # At the recipe's own rate, so few steps are enough only from some starts.
    small += ["optimizer.lr=0.01"]
    model = sm.fit(ring(2000), overrides=["experiment=anomalies", *small])
    normal = ring(400)
    scores = model.anomaly_score(torch.cat([normal, 0.7 * ring(100)]))
    assert roc_auc_score(np.arange(500) >= 400, scores) > 0.95
    np.testing.assert_allclose(model.anomaly_score(normal[5:8]), scores[5:8], atol=1e-3)
    assert stats.kstest(model.anomaly_p_value(normal), "uniform").statistic < 0.12


@pytest.mark.parametrize("path", sorted(STORED.glob("v[12]/*.pt")), ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_models_of_earlier_releases_give_scores_and_explain_the_p_value(path):
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    model = sm.load(path)
    scores = model.anomaly_score(expected["x"], expected.get("given"))
    assert (scores.abs() < 1e6).all()
    if model.conditions is None and model.preprocessing.warp.is_identity:
        np.testing.assert_allclose(scores.diff(), np.diff(expected["energy"]), rtol=1e-3, atol=1e-3)
    with pytest.raises(ValueError, match=r"keeps none.*Fit it again"):
        model.anomaly_p_value(expected["x"], expected.get("given"))
