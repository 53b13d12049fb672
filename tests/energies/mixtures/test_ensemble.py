import copy

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.mixture import GaussianMixture

from scorematch.derivatives import paths
from scorematch.energies.mixtures.em import Components
from scorematch.energies.mixtures.ensemble import MixtureEnsembleEnergy, _shares_of_good_fits
from scorematch.energies.mixtures.mixture import MixtureEnergy
from scorematch.energies.mixtures.stacking import Trial, allocate
from scorematch.inference.sampling import sample
from scorematch.rules.loss import ScoreMatchingLoss


def banana(n):
    x = torch.randn(n, 2).double()
    x[:, 1] = 0.4 * x[:, 1] + 0.6 * x[:, 0] ** 2
    return x


def fit(x, **options):
    energy = MixtureEnsembleEnergy(x.shape[1], **options).to(x.dtype)
    energy.initialize(x)
    return energy


def product_of_gaussians(gap):
    """Members N(0, 1) and N(gap, 1), weighted 1:3. Then p = N(3 gap / 4, 1) and log Z = -3 gap² / 32."""
    energy, members = MixtureEnsembleEnergy(1), [MixtureEnergy(1, 1), MixtureEnergy(1, 1)]
    members[0].means.data.fill_(0)
    members[1].means.data.fill_(gap)
    energy._set_members(members, [0.25, 0.75])
    energy.acceptance.fill_(np.exp(-3 * gap**2 / 32))
    return energy


@pytest.fixture(scope="module")
def fitted():
    torch.manual_seed(0)
    x = banana(500)
    return fit(x, members=12, max_components=8), x


@pytest.mark.slow
def test_beats_every_size_of_scikit_learn_mixture_on_a_curved_table(fitted):
    energy, x = fitted
    fresh, loss = banana(5000), ScoreMatchingLoss()
    for count in (1, 2, 4, 8):
        found = GaussianMixture(count, random_state=0).fit(x)
        rival = MixtureEnergy(2, count).double()
        rival.assign(Components(*map(torch.tensor, (found.weights_, found.means_, found.precisions_))))
        assert loss(energy, fresh) < loss(rival, fresh)


def test_gaussian_rows_give_nearly_the_true_score():
    energy, fresh = fit(torch.randn(1000, 3), members=8, max_components=4), torch.randn(2000, 3)
    assert (paths.score(energy, fresh) + fresh).square().sum(1).mean() < 0.06


def test_expansion_matches_autograd(fitted):
    energy, x = fitted
    loss = ScoreMatchingLoss(reduction="none")
    torch.testing.assert_close(loss(energy, x[:20]), loss(lambda rows: energy(rows), x[:20]))


def test_state_dict_restores_a_fresh_ensemble(fitted):
    energy, x = fitted
    restored = MixtureEnsembleEnergy(2).double()
    restored.load_state_dict(energy.state_dict())
    assert torch.equal(copy.deepcopy(restored)(x), energy(x))
    assert not any(parameter.requires_grad for parameter in restored.mixtures.parameters())
    assert restored.weights.sum().item() == pytest.approx(1)


def test_the_seed_fixes_the_fit():
    x, values = banana(60), []
    for _ in range(2):
        torch.manual_seed(3)
        values.append(fit(x, members=3, max_components=2)(x))
    assert torch.equal(*values)


def test_normaliser_and_draws_match_the_closed_form():
    energy = product_of_gaussians(3.0)
    value, error = energy.log_normalizer()
    assert abs(value + 27 / 32) < 3 * error < 0.03
    law = stats.norm(2.25)
    assert stats.kstest(energy.sample(10_000)[:, 0], law.cdf).pvalue > 0.01


def test_a_trained_correction_keeps_derivatives_normaliser_and_draws_right():
    energy = product_of_gaussians(2.0)
    torch.nn.init.normal_(energy.correction[-2].weight, std=3.0)
    grid = torch.linspace(-8, 10, 4001)
    density = (-energy(grid[:, None])).exp().detach()
    assert energy.correction(grid[:, None]).abs().max() > 0.9
    value, error = energy.log_normalizer()
    assert abs(value - torch.trapezoid(density, grid).log()) < 3 * error < 0.03
    cdf = (density.cumsum(0) / density.sum()).numpy()
    assert stats.kstest(energy.sample(10_000)[:, 0], lambda x: np.interp(x, grid.numpy(), cdf)).pvalue > 0.01
    loss, x = ScoreMatchingLoss(reduction="none"), grid[1500:2500:100, None]
    torch.testing.assert_close(loss(energy, x), loss(lambda rows: energy(rows), x), atol=1e-4, rtol=1e-4)


def test_hopeless_rejection_is_refused():
    energy = product_of_gaussians(10.0)
    assert not energy.exact_draws
    with pytest.raises(ValueError, match="hmc"):
        energy.sample(1)
    assert sample(energy, 32, torch.randn(50, 1) + 7.5).report.method == "hmc"


def test_allocation_finds_the_true_precision_between_two_wrong_ones():
    x = torch.randn(200_000, 1).double()
    zero = x.new_zeros(len(x))
    # Only 3/4 · 0.5 + 1/4 · 2.5 gives the true precision of 1.
    assert allocate([Trial(p * x, zero + p, zero, likelihood=p) for p in (0.5, 2.5)], 8) == [6, 2]


def test_stuck_fits_are_dropped_and_twins_merged():
    first, second, third = torch.randn(3, 1000)
    assert _shares_of_good_fits(torch.stack([first, third + 1, first, second])) == pytest.approx({0: 2 / 3, 3: 1 / 3})


@pytest.mark.parametrize(
    "make",
    [
        lambda: torch.randn(2, 1),
        lambda: torch.randn(6, 10),
        lambda: torch.randn(60, 2) * torch.tensor([1e-6, 1e6]),
        lambda: torch.randn(60, 1) * torch.tensor([1.0, 2.0, 0.0]),
        lambda: torch.randint(2, (60, 2)).float(),
        lambda: torch.cat([torch.randn(60, 2), torch.full((1, 2), 1e6)]),
    ],
    ids=["two rows", "wide", "badly scaled", "collinear and constant", "binary", "outlier"],
)
def test_awkward_tables_give_finite_energies(make):
    x = make()
    energy = fit(x, members=2, max_components=2)
    assert energy(x).isfinite().all()
    assert paths.score(energy, x).isfinite().all()


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="members"):
        MixtureEnsembleEnergy(2, members=0)
    with pytest.raises(ValueError, match=r"\(N, 2\)"):
        MixtureEnsembleEnergy(2).initialize(torch.zeros(5, 3))
