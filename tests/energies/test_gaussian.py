import pytest
import torch

from scorematch.energies.gaussian import GaussianEnergy
from scorematch.rules.kernels import LogCosh
from scorematch.rules.loss import ScoreMatchingLoss


@pytest.fixture
def gaussian():
    energy = GaussianEnergy(3).double()
    for parameter in energy.parameters():
        torch.nn.init.normal_(parameter, std=0.5)
    return energy


def test_log_prob_and_score(gaussian):
    x = torch.randn(5, 3).double()
    reference = torch.distributions.MultivariateNormal(gaussian.mean, gaussian.covariance)
    torch.testing.assert_close(gaussian.log_prob(x), reference.log_prob(x))
    precision = reference.precision_matrix
    expected = ((x - gaussian.mean) @ precision).square().sum(-1) - 2 * precision.trace()
    torch.testing.assert_close(ScoreMatchingLoss(reduction="none")(gaussian, x), expected)


def test_samples(gaussian):
    draws = gaussian.sample(50_000, torch.Generator().manual_seed(0))
    assert torch.equal(draws, gaussian.sample(50_000, torch.Generator().manual_seed(0)))
    white = torch.linalg.solve(torch.linalg.cholesky(gaussian.covariance), (draws - gaussian.mean).T)
    assert white.mean(1).abs().max() < 0.02
    assert (white.cov() - torch.eye(3)).abs().max() < 0.03


def test_log_cosh_ignores_outliers_from_the_robust_start():
    x = torch.randn(2000, 5)
    x[:100] += 10
    energy, loss = GaussianEnergy(5), ScoreMatchingLoss(LogCosh())
    energy.initialize(x, x)
    assert energy.mean.abs().max() < 0.2
    assert (energy.covariance - torch.eye(5)).abs().max() < 0.35
    optimizer = torch.optim.Adam(energy.parameters(), 0.02)
    for _ in range(100):
        optimizer.zero_grad()
        loss(energy, x).backward()
        optimizer.step()
    assert energy.mean.abs().max() < 0.15
    assert torch.linalg.eigvalsh(energy.covariance).max() < 1.4


def test_start_on_tied_and_constant_columns():
    energy = GaussianEnergy(2)
    energy.initialize(torch.tensor([[0.0, 7.0]] * 3 + [[4.0, 7.0]]))
    torch.testing.assert_close(energy.covariance, torch.tensor([[4.0, 0.0], [0.0, 1.0]]))


def test_one_column_is_not_broadcast(gaussian):
    with pytest.raises(ValueError, match=r"\(B, 3\)"):
        gaussian(torch.zeros(4, 1).double())


def test_the_loss_stays_on_the_device_of_the_rows():
    energy, x = GaussianEnergy(3).to("meta"), torch.empty(4, 3, device="meta")
    assert ScoreMatchingLoss()(energy, x).device == x.device
