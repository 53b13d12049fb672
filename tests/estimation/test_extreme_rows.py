"""Rows that are far from 0, next to a boundary, or very wide."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax
from torch import nn
from torch.testing import assert_close

import scorematch as sm
from scorematch.estimation import coordinate_groups, objective
from scorematch.families import Dirichlet, Gaussian


class Linear(nn.Module):
    def __init__(self, features, count):
        super().__init__()
        self.features, self.theta = features, nn.Parameter(torch.zeros(count))

    def forward(self, x, **conditions):
        return self.features(x, **conditions) @ self.theta


def correlated(dim, rows=400):
    return np.random.default_rng(0).normal(size=(rows, dim)).cumsum(1)


def dirichlet(concentration, dim, rows=2000):
    random, shape = np.random.default_rng(0), (rows, dim)
    return softmax(
        np.log(random.gamma(concentration + 1, size=shape)) + np.log(random.random(shape)) / concentration, 1
    )


@settings(max_examples=5)
@given(st.lists(st.tuples(st.integers(0, 10), st.integers(-5, 5)), min_size=1, max_size=3))
def test_a_gaussian_has_the_sample_moments_and_their_errors_at_any_distance(exponents):
    distances, scales = 10.0 ** np.array(exponents).T
    x = (correlated(len(scales)) + distances) * scales
    fit = sm.estimate(Gaussian(len(scales)), x)
    mean, error = (part.numpy() for part in fit.derived["mean"])
    np.testing.assert_allclose(error, x.std(0) / 20, rtol=1e-4)
    assert (abs(mean - x.mean(0)) < 0.01 * error).all()
    precision = np.linalg.inv(np.atleast_2d(np.cov(x.T / scales[:, None], ddof=0)))[0, 0] / scales[0] ** 2
    assert fit.parameters["precision"][0].item() == pytest.approx(precision, rel=1e-4)


@pytest.mark.parametrize("kernel", ["hyvarinen", "logcosh"])
def test_timestamps_in_a_box_give_what_their_offsets_give(kernel):
    x = 100 * correlated(2)
    near, far = (sm.estimate(Gaussian(2), x + at, sm.Box(at - 900, at + 900), kernel) for at in (0, 1.7e9))
    assert_close(far.derived["mean"][0] - 1.7e9, near.derived["mean"][0], atol=1e-4, rtol=0)
    assert_close(far.derived["mean"][1], near.derived["mean"][1], atol=0, rtol=1e-6)
    assert far.wald("precision").statistic == pytest.approx(near.wald("precision").statistic)
    assert far.wald("linear", "precision").statistic == pytest.approx(near.wald("linear", "precision").statistic, 1e-5)
    printed = next(line for line in str(far).splitlines() if "mean[x0]" in line).split()[1]
    assert float(printed) == pytest.approx(far.derived["mean"][0][0].item(), abs=0.1)


def test_far_from_zero_what_is_redundant_is_still_told_from_what_is_not():
    x = 100 * correlated(1) + 1.7e9
    with pytest.warns(UserWarning, match=r"identify theta\[1\], theta\[2\]:"):
        fit = sm.estimate(Linear(lambda x: torch.cat([x * x / 2, x, 3 * x], 1), 3), x)
    expected = ((x - x.mean()) ** 2).std() / x.var() ** 2 / 20
    assert fit.standard_errors["theta"][0].item() == pytest.approx(expected)


@pytest.mark.parametrize("x", [torch.tensor(100 * correlated(1) + 1.7e9).float(), correlated(1) + 1e13])
def test_lost_precision_is_reported(x):
    with pytest.warns(UserWarning) as caught:
        sm.estimate(Gaussian(1), x)
    assert "rounding may have spoilt" in str(caught[-1].message)


def test_a_graph_of_timestamps_has_their_precision_matrix():
    x = 100 * correlated(3)
    precision = np.linalg.inv(np.cov(x.T, ddof=0))
    graph = sm.estimate_graph(x + 1.7e9, penalty=0, tolerance=1e-10)
    np.testing.assert_allclose(graph.interactions, precision, rtol=1e-5)
    np.testing.assert_allclose(graph.linear, precision @ (x.mean(0) + 1.7e9), rtol=1e-4)
    assert_close(*(sm.estimate_graph(x + at, multiplier=1.1).interactions for at in (0, 1.7e9)))
    with pytest.warns(UserWarning, match="x0 lies over 100 standard deviations from 0"):
        sm.estimate_graph(x + 1.7e9, sm.Positive(), multiplier=1.1, penalties=2)


@pytest.mark.filterwarnings("ignore:.*(exactly zero|several parts)")
@pytest.mark.parametrize("domain", [None, sm.Simplex()])
@pytest.mark.parametrize(("truth", "dtype"), [(0.05, torch.float32), (0.01, torch.float64)])
def test_tiny_parts_give_the_true_concentration(truth, dtype, domain):
    fit = sm.estimate(Dirichlet(5), torch.tensor(dirichlet(truth, 5)).to(dtype), domain)
    errors = fit.standard_errors["concentration"]
    assert ((fit.parameters["concentration"] - truth).abs() < 3.5 * errors).all()
    assert (errors < truth / 2).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_loss_keeps_the_ratio_of_the_smallest_parts(dtype):
    x = torch.tensor([[1e-36, 4e-36, 1e-20, 1], [0, 1e-30, 1e-30, 1]], dtype=dtype)
    powers = torch.tensor([-0.9, -0.5, 2, 1], dtype=dtype)
    losses = sm.ScoreMatchingLoss(reduction="none", domain=sm.Simplex())(lambda x: -x.log() @ powers, x)
    # Each part adds 4 β² w/x, and the smallest 8 β too.
    assert losses.tolist() == pytest.approx([4 * (0.81 + 0.25 / 4 - 1.8), 4 * (0.81 - 1.8)], rel=1e-3)


def test_zero_counts_give_the_true_concentration_and_are_named():
    counts = np.random.default_rng(0).multinomial(5000, dirichlet(0.1, 10, 400))
    with pytest.warns(UserWarning, match="exactly zero.*too small to record"):
        fit = sm.estimate(Dirichlet(10), counts, convert="proportions")
    assert fit.parameters["concentration"].mean().item() == pytest.approx(0.1, abs=0.01)
    with pytest.warns(UserWarning, match="exactly zero.*biased.*square"):
        sm.estimate(Dirichlet(10), counts, sm.Simplex(), convert="proportions")
    with pytest.warns(UserWarning, match="exactly zero.*biased.*square"):
        sm.data.TableDataModule(counts / 5000, domain=sm.Simplex())


@pytest.mark.parametrize("cap", [None, 0.3])
def test_the_square_weights_divergence_is_that_of_autograd(cap):
    x, domain = torch.tensor(dirichlet(1, 4, 10)), sm.Simplex("square", cap)
    assert_close(domain.metric_divergence(x), sm.Domain.metric_divergence(domain, x))


def test_a_gamma_of_tiny_shape_has_the_moment_estimate():
    x = np.random.default_rng(0).gamma(0.005, size=2000)
    fit = sm.estimate(Linear(lambda x: torch.cat([x, -x.log()], 1), 2), x, sm.Positive())
    assert fit.parameters["theta"].tolist() == pytest.approx([x.mean() / x.var(), x.mean() ** 2 / x.var() - 1])


def chain(x):
    return torch.cat([x, x[:, 1:] * x[:, :-1], x**3], 1)


def rare_pair(x, rare):
    return torch.cat([x * x, rare * x[:, :1] * x[:, 1:2]], 1)


@pytest.mark.filterwarnings("ignore:.*too few")
@pytest.mark.parametrize(
    ("features", "count", "domain", "kernel", "groups"),
    [
        (torch.log, 8, sm.Simplex(), None, 1),
        (torch.log, 8, sm.Simplex("square"), sm.LogCosh(30), 1),
        (chain, 23, sm.Box(0, 1), None, 2),
        # Only rows that the probe skips join two coordinates.
        (rare_pair, 9, None, None, 8),
    ],
)
def test_shared_passes_give_what_a_pass_for_each_parameter_gives(features, count, domain, kernel, groups, monkeypatch):
    x = dirichlet(3, 8, 128)
    conditions = {"rare": (np.arange(128.0) % 2)[:, None]} if features is rare_pair else {}
    found = []

    def find_groups(*arguments):
        found.append(coordinate_groups.find_groups(*arguments))
        return found[-1]

    monkeypatch.setattr(objective, "find_groups", find_groups)
    fast = sm.estimate(Linear(features, count), x, domain, kernel, **conditions)
    monkeypatch.setattr(objective.Objective, "_groups", None)
    monkeypatch.setattr(objective.Objective, "_goes_by_coordinate", False)
    slow = sm.estimate(Linear(features, count), x, domain, kernel, **conditions)
    assert len(found[0].masks) == groups
    assert fast.score == pytest.approx(slow.score)
    assert_close((fast.parameters, fast.covariance), (slow.parameters, slow.covariance), rtol=1e-5, atol=1e-7)


def test_too_many_columns_are_refused_before_any_work(memory_limit):
    memory_limit(8e9)
    x = np.zeros((10, 20_000))
    with pytest.raises(ValueError, match=r"graph of 20,000 columns.*limit is 8\.0 GB"):
        sm.estimate_graph(x)
    with pytest.raises(ValueError, match=r"Gaussian for 60,000 columns.*limit is 8\.0 GB"):
        Gaussian(60_000)
    with pytest.raises(ValueError, match=r"of 4,500 columns.*limit is 8\.0 GB"):
        sm.estimate(Gaussian(4500), x[:, :4500])
    with pytest.raises(ValueError, match=r"of 500 columns.*limit is the 5,000 values"):
        sm.estimate(Gaussian(500), x[:, :500])
