import math
import subprocess
import sys
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import scorematch as sm
from scorematch.energies.kde import KDEEnergy
from scorematch.risk.cross_validation import CrossValidatedKDE, kfold_risk, loo_risk, select_bandwidth
from scorematch.rules.kernels import Hyvarinen, Kernel, LogCosh, RadialKernel
from scorematch.rules.loss import ScoreMatchingLoss

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GENERAL = Kernel(lambda x, y: -(2 + x[:, 0].sin()) * y.square().sum(1))
KERNELS = [Hyvarinen(), LogCosh(2.0), RadialKernel(lambda t: 1 - (1 + t**2).sqrt()), GENERAL]
FAITHFUL = np.loadtxt(str(files("scorematch.data") / "faithful.csv"), delimiter=",", skiprows=1)


@pytest.mark.parametrize("dim", [1, 3, 8])
@pytest.mark.parametrize("kernel", KERNELS)
def test_loo_matches_refitting_without_each_row(kernel, dim):
    x, scores = torch.randn(10, dim).double(), []
    for i in range(10):
        others = x[torch.arange(10) != i]

        def energy(rows, others=others):
            return -(-(rows[:, None] - others).square().sum(2) / (2 * 0.8**2)).logsumexp(1)

        scores.append(ScoreMatchingLoss(kernel)(energy, x[i : i + 1]).item())
    assert float(loo_risk(x, 0.8, kernel)) == pytest.approx(np.mean(scores))


def test_loo_across_blocks_and_far_rows():
    x = torch.randn(500, 1).double()
    x[300::2] += 1e7
    gaps = x.T - x
    weights = (-gaps.square() / 0.5).fill_diagonal_(-math.inf).softmax(1)
    scores = (2 * (weights * gaps**2).sum(1) - (weights * gaps).sum(1) ** 2) / 0.5**4 - 2 / 0.5**2
    assert float(loo_risk(x, 0.5)) == pytest.approx(float(scores.mean()), rel=1e-8)


def test_loo_is_unbiased_for_the_risk_of_one_row_fewer():
    # From one point, the estimate is N(x₁, h²), whose expected score is E|x - x₁|² / h⁴ - 2d / h².
    risks = torch.stack([loo_risk(x, 2.0) for x in torch.randn(400, 2, 3).double()])
    assert float(risks.mean()) == pytest.approx(6 / 16 - 6 / 4, abs=3 * float(risks.std()) / 20)


@pytest.mark.parametrize("kernel", KERNELS)
def test_selection_minimises_the_risk(kernel):
    x = torch.randn(200, 2).double()
    best = select_bandwidth(x, kernel)
    others = [0.99 * best, 1.01 * best, *np.geomspace(0.25, 5, 8)]
    assert loo_risk(x, best, kernel) < min(loo_risk(x, h, kernel) for h in others)


def test_selection_finds_structure_far_below_the_spread():
    x = torch.randn(300).double() + 1e7 * torch.randint(2, (300,))
    assert 0.2 < select_bandwidth(x) < 1


def test_log_cosh_is_not_drawn_into_the_noise_at_small_bandwidths():
    found = [select_bandwidth(torch.randn(200).double(), LogCosh()) for _ in range(9)]
    assert min(found) > 0.05
    assert 0.3 < np.median(found) < 0.8


@given(st.sampled_from([1e-6, 20.0, 1e6]), st.integers(1, 3))
def test_the_bandwidth_scales_with_the_data(factor, dim):
    x = np.random.default_rng(dim).normal(size=(60, dim))
    assert select_bandwidth(factor * (x + 100)) == pytest.approx(factor * select_bandwidth(x), rel=1e-5)


@pytest.mark.parametrize("kernel", KERNELS[:2])
@pytest.mark.parametrize(
    ("x", "low", "high"),
    [
        (FAITHFUL[:, 0], 0.1, 0.3),
        (FAITHFUL[:, 1], 2, 5),
        (FAITHFUL, 0.99, 2),
        (FAITHFUL / FAITHFUL.std(0), 0.12, 0.35),
    ],
)
def test_old_faithful_gets_a_sensible_bandwidth_and_a_warning(x, low, high, kernel):
    with pytest.warns(UserWarning, match="ties.*duplicates.*rounded"):
        assert low < select_bandwidth(x, kernel) < high


def test_ties_do_drive_the_plain_risk_down():
    x = torch.randn(50).double().repeat(2)
    with pytest.warns(UserWarning, match="50 of 100 rows are duplicates"):
        assert float(loo_risk(x, 1e-6)) == pytest.approx(-2e12)


def test_copies_constants_and_rounding_leave_the_bandwidth_alone():
    x = torch.randn(300, 2).double()
    clean = select_bandwidth(x)
    for tied, cause, tolerance in [
        (x.repeat(3, 1), "duplicates", 5e-3),
        (torch.cat([x, torch.ones(300, 1)], 1), "column 2 is constant", 5e-3),
        ((4 * x).round() / 4, "rounded to steps of 0.25", 0.15),
    ]:
        with pytest.warns(UserWarning, match=cause):
            assert select_bandwidth(tied) == pytest.approx(clean, rel=tolerance)
    assert select_bandwidth(x.round(decimals=3)) == pytest.approx(clean, rel=5e-3)


def test_near_ties_and_piles_are_reported():
    x = torch.randn(200, 3).double()
    with pytest.warns(UserWarning, match="near ties"):
        assert select_bandwidth(torch.cat([x, x + 1e-7 * torch.randn_like(x)])) > 0.1
    x[:, 0].clamp_(min=0)
    with pytest.warns(UserWarning, match="column 0 is 0 in"):
        select_bandwidth(x)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_memory_is_linear():
    # One float64 matrix of all pairs would take 512 MB.
    script = """
import re, torch, scorematch as sm
def peak(): return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
torch.set_num_threads(1)
x = torch.randn(8000, 2)
sm.loo_risk(x[:50], 0.3)
before = peak()
sm.loo_risk(x, 0.3)
print(peak() - before)
sm.KDEEnergy(x, 0.3)(x.requires_grad_()).sum().backward()
print(peak() - before)
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    plain, with_gradients = (int(kilobytes) / 1000 for kilobytes in printed.split())
    assert plain < 100
    assert with_gradients < 450


@pytest.mark.parametrize(
    ("x", "words"),
    [([1.0], "2 rows"), ([1.0, 1.0], "same"), ([1.0, math.nan], "NaN"), (np.ones((3, 2, 2)), "Flatten")],
)
def test_bad_rows_are_refused(x, words):
    with pytest.raises(ValueError, match=words):
        select_bandwidth(x)


@pytest.mark.parametrize("convert", [torch.as_tensor, np.asarray, pd.DataFrame])
def test_n_folds_are_leave_one_out(convert):
    x = convert(np.random.default_rng(0).normal(size=(12, 2)))

    def fit(train):
        assert type(train) is type(x)
        return KDEEnergy(train, 0.7)

    assert kfold_risk(fit, x, LogCosh(), folds=12).value == pytest.approx(float(loo_risk(x, 0.7, LogCosh())))


def test_folds_are_seeded_and_hold_their_rows_out():
    x = torch.randn(23, 1).double()

    def fit(train):
        assert len(train) in (18, 19)
        return lambda rows: (rows - train.mean()).square().sum(1) * (1 + 1e9 * torch.isin(rows, train).sum(1))

    first, again, other = (kfold_risk(fit, x, seed=seed) for seed in (0, 0, 1))
    assert (first - again).value == 0 != (first - other).value
    assert first.value < 10
    with pytest.raises(ValueError, match="folds"):
        kfold_risk(fit, x, folds=24)
    with pytest.warns(UserWarning, match="duplicates"):
        kfold_risk(lambda train: KDEEnergy(train, 1), x.repeat(2, 1))


def test_the_trainers_form_selects_and_reloads():
    x = torch.randn(80, 2)
    selected, fixed, loaded = CrossValidatedKDE(2), CrossValidatedKDE(2, 0.25), CrossValidatedKDE(2)
    selected.initialize(x, x[:5])
    fixed.initialize(x, x[:5])
    loaded.load_state_dict(selected.state_dict())
    torch.testing.assert_close(loaded(x), KDEEnergy(x, select_bandwidth(x))(x))
    torch.testing.assert_close(fixed(x), KDEEnergy(x, 0.25)(x))


def test_a_conditional_bandwidth_suits_x_and_not_the_thin_conditions():
    x, labels = torch.randn(400, 1), torch.randint(2, (400, 1)).float()
    energy = sm.ConditionalEnergy(sm.CrossValidatedKDE(2), 1)
    energy.initialize(x, x, given=(labels, labels))
    assert float(energy.energy.bandwidth) > 1.5 * select_bandwidth(energy.energy.points)
