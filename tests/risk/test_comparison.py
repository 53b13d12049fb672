import pandas as pd
import pytest
import torch
from scipy.stats import sem
from torch import nn

from scorematch.derivatives.traces import HutchinsonTrace
from scorematch.energies.gaussian import GaussianEnergy
from scorematch.energies.mlp import MLPEnergy
from scorematch.risk.comparison import compare
from scorematch.rules.denoising import DenoisingLoss
from scorematch.rules.domains import Positive
from scorematch.rules.kernels import LogCosh
from scorematch.rules.log_score import LogScoreMixture
from scorematch.rules.loss import ScoreMatchingLoss


def normal(precision, constant=0.0):
    return lambda x: precision * x.square().sum(1) / 2 + constant


def test_scores_and_paired_errors_match_the_closed_form():
    x = torch.randn(1300).double().numpy()
    ranking = compare({"wide": normal(0.8), "true": normal(1, 99), "narrow": normal(2)}, x)
    assert list(ranking) == ["true", "wide", "narrow"]
    assert ranking.best == "true"
    assert ranking["wide"].value == pytest.approx((0.64 * x**2 - 1.6).mean())
    assert ranking["true"].standard_error == pytest.approx(sem(x**2))
    assert (ranking["wide"] - ranking["true"]).standard_error == pytest.approx(sem(0.36 * x**2))
    assert str(ranking).splitlines()[2].split()[::4] == ["wide", f"{sem(0.36 * x**2):.2g}"]


def test_any_rule_with_either_precision():
    x, models = (
        torch.randn(30, 2).double(),
        {"single": GaussianEnergy(2), "double": GaussianEnergy(2).double()},
    )
    for rule, loss in [(LogCosh(), ScoreMatchingLoss(LogCosh())), (LogScoreMixture(),) * 2]:
        for risk in compare(models, x, rule).values():
            assert float(risk) == pytest.approx(loss(models["double"], x).item(), rel=1e-5)
        assert loss.reduction == "mean"


@pytest.mark.parametrize(
    "rule",
    [
        ScoreMatchingLoss(trace=HutchinsonTrace()),
        ScoreMatchingLoss(trace=HutchinsonTrace(generator=torch.Generator())),
        DenoisingLoss(0.5),
    ],
)
def test_random_rules_are_paired_too(rule):
    energy = MLPEnergy(3, (8,))
    ranking = compare({"a": energy, "b": energy}, torch.randn(20, 3).numpy(), rule)
    assert torch.equal(ranking["a"].scores, ranking["b"].scores)


def test_modules_are_scored_in_evaluation_mode_and_restored():
    net, x = nn.Sequential(nn.Linear(2, 8), nn.Dropout(), nn.Tanh(), nn.Linear(8, 1)), torch.randn(20, 2)
    found = compare({"net": net}, x)["net"].value
    assert net[1].training
    assert found == pytest.approx(ScoreMatchingLoss()(net.eval(), x).item(), rel=1e-5)


def test_conditions_follow_their_rows():
    x, centre = torch.randn(2, 700, 1).double()
    ranking = compare({"a": lambda x, centre: (x - centre).square().sum(1) / 2}, x, centre=centre)
    torch.testing.assert_close(ranking["a"].scores, (x - centre)[:, 0] ** 2 - 2)


def test_a_dataframe_is_matched_to_a_models_columns():
    def energy(x):
        return x[:, 0] ** 2 / 2

    energy.columns = ["a", "b"]
    frame = pd.DataFrame({"b": [5.0, 6.0], "a": [0.0, 1.0]})
    assert compare({"model": energy}, frame)["model"].scores.tolist() == [-2, -1]
    with pytest.raises(ValueError, match=r"lacks columns.*b"):
        compare({"model": energy}, frame[["a"]])


def test_bad_input_is_refused():
    x = torch.randn(9, 2)
    with pytest.raises(ValueError, match="'broken' has no finite score"):
        compare({"fine": normal(1), "broken": lambda x: x.sqrt().sum(1)}, x)
    with pytest.raises(TypeError, match="dict"):
        compare([normal(1)], x)
    with pytest.raises(TypeError, match="kernel must be"):
        compare({"a": normal(1)}, x, "logcosh")


def test_a_domain_keeps_the_ranking_proper():
    """On the half-line, the plain rule prefers any slower exponential to the truth."""
    x, models = torch.empty(4000, 1).exponential_(2.0), {"true": lambda x: 2 * x[:, 0], "slow": lambda x: x[:, 0]}
    assert compare(models, x).best == "slow"
    ranking = compare(models, x, domain=Positive())
    assert ranking.best == "true" and ranking["true"].value == pytest.approx(-2, abs=0.15)
