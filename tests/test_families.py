from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import scorematch as sm
from scorematch import families


def filled(family):
    for parameter in family.parameters():
        parameter.data = torch.arange(1.0, parameter.numel() + 1).double().view_as(parameter)
    return family


def test_each_family_is_its_formula():
    a, b, c = 0.2, 0.3, 0.5
    bingham = a * a + 4 * b * b - 5 * c * c + 2 * (2 * a * b + 3 * a * c + 5 * b * c)
    logs, linear = np.log([a, b, c]), a + 2 * b + 3 * c
    expected = {
        families.Gaussian: linear - (bingham + 11 * c * c) / 2,
        families.VonMisesFisher: linear,
        families.Bingham: bingham,
        families.FisherBingham: bingham + linear,
        families.Dirichlet: logs @ [0, 1, 2],
        families.PPI: a * a + 4 * a * b + 3 * b * b + a + 2 * b + logs @ [1, 2, 3],
    }
    pairs = [(a, b), (a, c), (b, c)]
    waves = [[np.cos(u - v), np.sin(u - v), np.cos(u + v), np.sin(u + v)] for u, v in pairs]
    own = [[np.cos(u), np.sin(u)] for u in (a, b, c)]
    expected[families.TorusGraph] = np.ravel(waves) @ np.arange(1, 13) + np.ravel(own) @ np.arange(1, 7)
    for family, value in expected.items():
        assert filled(family(3))(torch.tensor([[a, b, c]])).item() == pytest.approx(-value, rel=1e-5), family


def test_von_mises_fisher_is_the_known_closed_form():
    x = torch.tensor(stats.vonmises_fisher([0.6, 0, 0.8], 4).rvs(300, 0))
    fit = sm.estimate(families.VonMisesFisher(3), x)
    theta = torch.linalg.solve(torch.eye(3) - x.T @ x / 300, 2 * x.mean(0))
    assert_close(fit.parameters["linear"], theta)
    direction = theta / theta.norm()
    assert_close(fit.derived["concentration"], (theta.norm(), (direction @ fit.covariance @ direction).sqrt()))


def test_the_poles_give_the_estimates_and_errors_of_scorematchingad():
    """The figures are from FB() in the R package scorematchingad 0.1.6, which divides by n - 1."""
    up, around = np.radians(np.loadtxt(Path(__file__).parents[1] / "docs/data/polar.csv", delimiter=",", skiprows=1)).T
    x = np.stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)], 1)
    with pytest.warns(UserWarning, match="too few"):
        fit = sm.estimate(families.FisherBingham(3), x)
    assert fit.parameters["linear"].tolist() == pytest.approx([-0.0880449021, 0.4320669584, -0.5897683318])
    assert fit.parameters["quadratic"][:3].tolist() == pytest.approx([-2.6765785601, 0.6313275543, -0.0146237707])
    errors = fit.standard_errors["linear"] * (50 / 49) ** 0.5
    assert errors.tolist() == pytest.approx([1.0346554968, 0.6439807954, 0.9991921605])


def draws(name, random):
    if name == "box":
        return families.TruncatedGaussian(1), sm.Box(0, 2), stats.truncnorm(-0.5, 1.5, 0.5).rvs(8000, random), [0.5, 1]
    if name == "torus":
        steps = random.vonmises(0, [1, 2], (2000, 2))
        return families.TorusGraph(2), None, steps.cumsum(1), [1, 0, 0, 0, 2, 0, 0, 0]
    if name == "sphere":
        x = stats.vonmises_fisher([0, 0, 1], 2).rvs(2000, random)
        return families.FisherBingham(3), None, x, [0] * 7 + [2]
    # Rounding makes exact zeros.
    x = random.dirichlet([0.3, 2, 4], 2000).round(6)
    return (
        (families.Dirichlet(3), None, x, [0.3, 2, 4])
        if name == "zeros"
        else (families.PPI(3), None, x, [0] * 5 + [-0.7, 1, 3])
    )


@pytest.mark.filterwarnings("ignore:.*exactly zero")
@pytest.mark.parametrize("name", ["box", "torus", "sphere", "zeros", "ppi"])
@pytest.mark.parametrize("kernel", [sm.Hyvarinen(), sm.LogCosh(4)], ids=repr)
def test_the_truth_is_within_the_errors_and_zero_is_not(name, kernel):
    family, domain, x, truth = draws(name, np.random.default_rng(0))
    fit = sm.estimate(family, x, domain, kernel)
    assert fit.wald(*fit.parameters, value=truth).p_value > 0.005
    assert fit.wald(*fit.parameters).p_value < 1e-10


def test_a_torus_edge_is_tested_by_its_names():
    steps = np.random.default_rng(0).vonmises(0, 2, (400, 3))
    fit = sm.estimate(families.TorusGraph(3), dict(zip("abc", steps.cumsum(1).T, strict=True)))
    assert fit.wald("coupling[a,c]") == fit.wald("coupling[1]")
    assert fit.wald("coupling[a,c]").p_value > 0.01 > fit.wald("coupling[b, c]").p_value
    assert (fit.wald("coupling[a,c]").df, fit.wald("coupling[:,cos+]").df) == (4, 3)


def test_a_missing_domain_or_another_size_is_refused():
    with pytest.raises(ValueError, match="needs its domain"):
        sm.estimate(families.TruncatedGaussian(2), torch.rand(50, 2))
    with pytest.raises(ValueError, match=r"Gaussian\(3\) takes rows of 3 columns"):
        sm.estimate(families.Gaussian(3), torch.rand(50, 2))
