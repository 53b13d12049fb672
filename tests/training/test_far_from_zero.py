import math

import numpy as np
import pytest
import torch
from scipy.stats import truncnorm

import scorematch as sm
from scorematch.data import TableDataModule
from scorematch.data.unbounded import UnboundedDataModule
from scorematch.rules.domains.boxes import with_far_bounds_discounted

Z = truncnorm(-1, 2).rvs((300, 2), np.random.default_rng(0))
FAR = np.array([1.7e9, 5.4e6])
SHORT = ["model.hidden=[8]", "trainer.max_steps=5", "trainer.enable_progress_bar=false"]
SHORT += ["callbacks.check_likelihood=false"]


@pytest.mark.parametrize(
    ("domain_at", "keys"),
    [
        (lambda origin: sm.Box(origin - 1, origin + np.array([2, math.inf])), ["loss=logcosh"]),
        (lambda origin: sm.Polygon(origin + np.array([[-1, -1], [6, -1], [-1, 6]])), []),
    ],
)
def test_rows_on_a_domain_get_the_model_that_they_get_near_zero(domain_at, keys, tmp_path):
    near = sm.fit(Z, domain=domain_at(0 * FAR), overrides=SHORT + keys)
    sm.fit(FAR + Z, domain=domain_at(FAR), overrides=SHORT + keys).save(tmp_path / "model.pt")
    far = sm.load(tmp_path)
    assert (near.starts.dtype, far.starts.dtype) == (torch.float32, torch.float64)
    torch.testing.assert_close(far(FAR + Z), near(Z), atol=1e-3, rtol=0)
    if isinstance(far.domain, sm.Box):
        torch.testing.assert_close(far.log_prob(FAR + Z), near.log_prob(Z), atol=2e-3, rtol=0)
    torch.testing.assert_close(far.score(FAR + Z), near.score(Z), atol=1e-3, rtol=0)
    gap = np.array([[0.5, np.nan]])
    np.testing.assert_allclose(far.impute(FAR + gap) - FAR, near.impute(gap), atol=0.02)


def test_a_far_bound_does_not_drown_out_the_other_columns():
    rows = torch.tensor(Z + np.array([1.7e9, 1]))
    box = sm.Box(0, [math.inf, 3])
    discounted = with_far_bounds_discounted(box, rows)
    assert discounted.weights(rows)[:, 0].mean() == pytest.approx(Z[:, 0].var(), rel=0.2)
    assert torch.equal(discounted.weights(rows)[:, 1], box.weights(rows)[:, 1])
    torch.testing.assert_close(
        discounted.metric_divergence(rows), sm.Domain.metric_divergence(discounted, rows), atol=0, rtol=1e-9
    )
    assert abs(sm.fit(rows, domain=box, overrides=SHORT).metrics["validation"]["score"]) < 10


def test_a_row_on_a_far_face_has_a_finite_logit():
    data = UnboundedDataModule(1.7e9 + Z / 100, domain=sm.Box(1.7e9 - 0.01, 1.7e9 + 0.02), dequantize=False)
    face = torch.tensor([[1.7e9 - 0.01, 1.7e9 + 0.02]], dtype=torch.float64)
    assert not data.preprocessing.warp.outside(face).any()


def test_wrapping_a_float32_energy_of_far_rows_warns():
    data = TableDataModule(FAR + Z, domain=sm.Positive())
    with pytest.warns(UserWarning, match=r"energy\.double"):
        sm.FittedModel.wrap(sm.BoundedEnergy(2), data, domain=data.domain)
