import math

import pytest
import torch

from scorematch.energies.gaussian import GaussianEnergy
from scorematch.energies.kde import KDEEnergy
from scorematch.energies.mixtures.mixture import MixtureEnergy
from scorematch.energies.mlp import MLPEnergy
from scorematch.rules.domains import Positive
from scorematch.rules.kernels import LogCosh
from scorematch.rules.log_score import LogScoreMixture
from scorematch.rules.loss import ScoreMatchingLoss


@pytest.mark.parametrize("weight", [0, 0.3, 1])
@pytest.mark.parametrize("energy", [GaussianEnergy(1), KDEEnergy(torch.zeros(1), 1.0)])
def test_it_is_the_convex_combination(energy, weight):
    x = torch.linspace(-3, 3, 7)
    rule = -x.cosh().log() + x * x.tanh() - x.cosh() ** -2
    expected = (1 - weight) * rule + weight * (x**2 + math.log(2 * math.pi)) / 2
    for reduction, value in {"none": expected, "mean": expected.mean(), "sum": expected.sum()}.items():
        loss = LogScoreMixture(ScoreMatchingLoss(LogCosh()), weight, reduction)
        torch.testing.assert_close(loss(energy, x[:, None]), value)


def test_it_finds_the_weights_of_distant_modes():
    x = torch.cat([torch.randn(50, 1) - 20, torch.randn(150, 1) + 20])
    found = []
    for weight in (0, 0.5):
        energy = MixtureEnergy(1, 2)
        energy.means.data = torch.tensor([[-20.0], [20.0]])
        optimizer = torch.optim.SGD([energy.logits], lr=3)
        for _ in range(30):
            optimizer.zero_grad()
            LogScoreMixture(weight=weight)(energy, x).backward()
            optimizer.step()
        found.append(energy.weights[0].item())
    assert found == pytest.approx([0.5, 0.25], abs=1e-3)


def test_unnormalised_energies_are_refused():
    x, estimated = torch.randn(4, 2), GaussianEnergy(2)
    estimated.normalized = False
    for energy, cause in [
        (MLPEnergy(2), "no log_prob"),
        (torch.sum, "no log_prob"),
        (estimated, "estimates"),
    ]:
        with pytest.raises(TypeError, match=f"normalised model.*{cause}"):
            LogScoreMixture()(energy, x)


def test_bad_arguments_are_refused():
    for weight in (-0.1, 1.1, math.nan, "half"):
        with pytest.raises(ValueError, match="weight"):
            LogScoreMixture(weight=weight)
    with pytest.raises(ValueError, match="reduction"):
        LogScoreMixture(reduction="max")
    with pytest.raises(TypeError, match="ScoreMatchingLoss"):
        LogScoreMixture(LogCosh())


def test_on_a_domain_the_energy_must_be_normalised_there():
    class Exponential:
        def __call__(self, x):
            return 2 * x[:, 0]

        def log_prob(self, x):
            return math.log(2) - 2 * x[:, 0]

    loss, energy, x = LogScoreMixture(ScoreMatchingLoss(domain=Positive())), Exponential(), torch.tensor([[3.0]])
    with pytest.raises(TypeError, match="integrates to 1 there"):
        loss(energy, x)
    energy.domain = Positive()
    assert loss(energy, x).item() == pytest.approx((4 * 9 - 8 * 3 + 6 - math.log(2)) / 2)
