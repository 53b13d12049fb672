import numpy as np
import pandas as pd
import pytest
import statsmodels.api as statsmodels
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import scorematch as sm


class Regression(nn.Module):
    """Its estimate is that of least squares."""

    def __init__(self):
        super().__init__()
        self.slopes = nn.Parameter(torch.zeros(3))

    def forward(self, y, design):
        return (y[:, 0] - design @ self.slopes).square() / 2


def clustered(seed=0, count=40):
    random = np.random.default_rng(seed)
    labels = random.integers(count, size=400)
    design = np.column_stack([np.ones(400), random.normal(size=count)[labels], random.normal(size=400)])
    y = design @ [1, 0.2, 0] + random.normal(size=count)[labels] + random.normal(size=400)
    return y, design, labels, random.uniform(0.5, 2, 400)


@pytest.mark.parametrize("weighted", [False, True])
def test_clustered_errors_intervals_and_tests_are_those_of_statsmodels(weighted):
    y, design, labels, weights = clustered()
    peer = statsmodels.WLS(y, design, weights if weighted else 1)
    peer = peer.fit(cov_type="cluster", cov_kwds={"groups": labels}, use_t=True)
    names = [f"site {label}" for label in labels]
    fit = sm.estimate(Regression(), y, weights=weights if weighted else None, clusters=names, design=design)
    np.testing.assert_allclose(fit.parameters["slopes"], peer.params)
    np.testing.assert_allclose(fit.covariance, peer.cov_params())
    np.testing.assert_allclose(torch.stack(fit.intervals(0.9)["slopes"], 1), peer.conf_int(0.1))
    np.testing.assert_allclose(fit.to_frame().p_value, peer.pvalues)
    assert fit.wald("slopes[1]", "slopes[2]").p_value == pytest.approx(peer.f_test(np.eye(3)[1:]).pvalue)
    assert (fit.clusters, fit.notes) == (40, [])
    assert "40 clusters" in str(fit)


def test_a_derived_mean_has_the_clustered_error():
    y, _, labels, _ = clustered()
    peer = statsmodels.OLS(y, np.ones(400)).fit(cov_type="cluster", cov_kwds={"groups": labels})
    fit = sm.estimate(sm.families.Gaussian(1), y, clusters=labels)
    # The Gaussian has two parameters in its small-sample factor.
    assert fit.derived["mean"][1].item() == pytest.approx(peer.bse[0] * (399 / 398) ** 0.5)


@pytest.mark.parametrize(
    "form", [tuple, torch.tensor, pd.Categorical, pd.Series, lambda k: k[:, None] / 2, lambda k: k + 2**60]
)
def test_labels_come_in_any_form(form):
    y, design, labels, _ = clustered()
    fits = [sm.estimate(Regression(), y, clusters=given, design=design) for given in (labels, form(labels))]
    assert_close(fits[0].covariance, fits[1].covariance)


@settings(max_examples=3)
@given(st.integers(0, 99))
def test_counts_repeat_rows_within_their_clusters(seed):
    y, _, labels, _ = clustered(seed)
    counts = np.where(labels == 3, 0, np.arange(400) % 3)
    counted = sm.estimate(sm.families.Gaussian(1), y, counts=counts, clusters=labels)
    repeated = sm.estimate(sm.families.Gaussian(1), y.repeat(counts), clusters=labels.repeat(counts))
    assert counted.clusters == repeated.clusters < 40
    assert_close(counted.covariance, repeated.covariance)


def test_few_or_uneven_clusters_are_warned_of_and_limit_the_tests():
    y, design, labels, _ = clustered()
    with pytest.warns(UserWarning, match="weigh as 4 of equal size"):
        sm.estimate(Regression(), y, clusters=np.where(np.arange(400) < 200, -1, labels), design=design)
    with pytest.warns(UserWarning, match="3 clusters are too few"):
        fit = sm.estimate(Regression(), y, clusters=labels % 3, design=design)
    with pytest.raises(ValueError, match="at most 2 restrictions"):
        fit.wald("slopes")


@pytest.mark.parametrize(
    ("labels", "message"),
    [([1] * 400, "one cluster"), ([1, 2], "one label a row"), (["a", None] * 200, "row 1 "), ("site", "column's name")],
)
def test_bad_labels_are_refused(labels, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sm.estimate(sm.families.Gaussian(1), clustered()[0], clusters=labels)


def test_an_energy_with_its_own_argument_clusters_gets_it():
    class Own(Regression):
        def forward(self, y, clusters):
            return super().forward(y, clusters)

    y, design, _, _ = clustered()
    fit = sm.estimate(Own(), y, clusters=design)
    np.testing.assert_allclose(fit.parameters["slopes"], np.linalg.lstsq(design, y)[0])


def masked(values, gaps):
    return np.ma.array(values, mask=(np.ones(values.shape, bool).T & gaps).T)


def nullable(values, gaps):
    frame = pd.DataFrame(values).convert_dtypes()
    frame.loc[gaps] = pd.NA
    return frame.squeeze(axis=1)


@pytest.mark.parametrize("hide", [masked, nullable])
@pytest.mark.parametrize("name", ["weights", "counts", "clusters", "design"])
def test_a_row_with_a_masked_or_missing_companion_is_left_out(name, hide):
    y, design, labels, weights = clustered()
    given = {"weights": weights, "counts": 1 + labels % 2, "clusters": labels, "design": design}
    gaps, gaps_of_y = y > 2, np.arange(400) < 5
    kept = ~gaps & ~gaps_of_y
    expected = sm.estimate(Regression(), y[kept], **{key: value[kept] for key, value in given.items()})
    with pytest.warns(UserWarning, match="Left out") as caught:
        fit = sm.estimate(Regression(), masked(y, gaps_of_y), **given | {name: hide(given[name], gaps)})
    assert f"missing values in {name}" in str(caught[-1].message)
    assert_close((fit.parameters, fit.covariance), (expected.parameters, expected.covariance))


def test_pandas_companions_are_matched_by_label():
    y, design, labels, weights = clustered()
    index = pd.Index([f"row {k}" for k in range(400)])
    expected = sm.estimate(Regression(), y, weights=weights, clusters=labels, design=design)
    fit = sm.estimate(
        Regression(),
        pd.DataFrame({"y": y}, index),
        weights=pd.Series(weights, index).sort_values(),
        clusters=pd.Series(labels, index).sort_values(),
        design=pd.DataFrame(design, index)[::-1],
    )
    assert_close((fit.parameters, fit.covariance), (expected.parameters, expected.covariance))


@pytest.mark.parametrize("hide", [masked, nullable])
def test_a_graph_leaves_out_masked_or_missing_rows(hide):
    x = np.random.default_rng(0).normal(size=(100, 3))
    gaps = x[:, 0] > 1
    with pytest.warns(UserWarning, match="Left out"):
        graph = sm.estimate_graph(hide(x, gaps), penalty=0, tolerance=1e-10)
    np.testing.assert_allclose(graph.interactions, np.linalg.inv(np.cov(x[~gaps].T, ddof=0)), atol=1e-7)
