import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from scorematch.energies.mixtures.mixture import MixtureEnergy, log_uniform


def random_mixture(dim, components, degrees):
    energy = MixtureEnergy(dim, components, degrees).double()
    for parameter in energy.parameters():
        parameter.data.normal_(0, 0.5)
    return energy


def scale_matrices(energy):
    return (energy.factors @ energy.factors.mT).inverse().detach()


@pytest.mark.parametrize("degrees", [None, 3.5])
def test_log_prob_matches_scipy(degrees):
    energy, x = random_mixture(3, 4, degrees), torch.randn(7, 3).double()
    parts = [
        stats.multivariate_t(mean, scale, df=degrees or np.inf).logpdf(x)
        for mean, scale in zip(energy.means.detach(), scale_matrices(energy), strict=True)
    ]
    expected = special.logsumexp(parts, b=energy.weights.detach().numpy()[:, None], axis=0)
    np.testing.assert_allclose(energy.log_prob(x).detach(), expected)
    np.testing.assert_allclose(energy(x).detach(), -expected)


@given(st.integers(1, 4), st.integers(1, 4), st.sampled_from([None, 1.0, 8.0]), st.integers(0, 99))
def test_expansion_matches_autograd(dim, components, degrees, seed):
    torch.manual_seed(seed)
    energy, x = random_mixture(dim, components, degrees), 2 * torch.randn(5, dim).double()
    u, v = torch.randn(2, 3, 5, dim).double()
    basis = torch.randn(2, dim).double()
    gradient = torch.func.grad(lambda row: energy(row[None])[0])
    hessian = torch.vmap(torch.func.jacrev(gradient))(x)
    expansion = energy.expand(x)
    torch.testing.assert_close(expansion.gradient, torch.vmap(gradient)(x))
    torch.testing.assert_close(expansion.trace(), torch.einsum("bii->b", hessian))
    torch.testing.assert_close(expansion.trace(basis), torch.einsum("ki,bij,kj->b", basis, hessian, basis))
    torch.testing.assert_close(expansion.form(u, v), torch.einsum("kbi,bij,kbj->kb", u, hessian, v))
    torch.testing.assert_close(expansion.form(u), expansion.form(u, u))


@pytest.mark.parametrize("degrees", [None, 3.0])
def test_samples_follow_the_projected_law(degrees):
    energy, direction = random_mixture(2, 3, degrees).requires_grad_(False), torch.tensor([1, -2.0]).double()
    centres = (energy.means @ direction).numpy()
    widths = (direction @ scale_matrices(energy) @ direction).sqrt().numpy()
    law = stats.t(degrees or np.inf, centres, widths)
    draws = energy.sample(20_000, torch.Generator().manual_seed(1))
    assert stats.kstest(draws @ direction, lambda t: law.cdf(t[:, None]) @ energy.weights.numpy()).pvalue > 0.01
    assert torch.equal(draws, energy.sample(20_000, torch.Generator().manual_seed(1)))


@pytest.mark.parametrize("degrees", [None, 5.0])
def test_em_recovers_a_mixture(degrees):
    truth = random_mixture(2, 2, degrees).requires_grad_(False)
    truth.means += torch.tensor([[100.0, 4], [100, -4]])
    energy = MixtureEnergy(2, 2, degrees).double()
    energy.initialize(truth.sample(4000), truth.sample(200))
    fresh = truth.sample(5000)
    assert (energy(fresh) - truth(fresh)).mean() < 0.01


def test_em_puts_no_spike_on_a_lone_row_and_the_smaller_mixture_reloads():
    x = torch.cat([torch.randn(40, 2), torch.full((1, 2), 30.0)])
    energy = MixtureEnergy(2, 20)
    energy.initialize(x)
    assert len(energy.weights) <= 8
    assert energy(x)[-1] > energy(x)[:-1].max()
    reloaded = MixtureEnergy(2, 20)
    reloaded.load_state_dict(energy.state_dict())
    assert torch.equal(copy.deepcopy(reloaded)(x), energy(x))


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="at least 1"):
        MixtureEnergy(2, 0)
    with pytest.raises(ValueError, match="degrees"):
        MixtureEnergy(2, degrees=0)
    with pytest.raises(ValueError, match=r"\(B, 2\)"):
        MixtureEnergy(2)(torch.zeros(3, 1))
    with pytest.raises(ValueError, match="NaN"):
        MixtureEnergy(2).initialize(torch.full((9, 2), torch.nan))


@pytest.mark.parametrize("degrees", [None, 6.0])
def test_the_marginal_of_the_last_column_matches_quadrature(degrees):
    energy = MixtureEnergy(2, 3, degrees).double()
    for parameter in energy.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    grid = torch.linspace(-200, 200, 8001).double()
    density = energy.log_prob(torch.stack([grid, torch.full_like(grid, 0.7)], 1)).exp().sum() * 0.05
    assert energy.marginal_log_prob(torch.tensor([[0.7]]).double()).exp().item() == pytest.approx(density.item())


def test_a_cpu_generator_serves_weights_on_another_device():
    like, generator = torch.empty(3, device="meta"), torch.Generator()
    assert log_uniform(like, generator).device == like.device
    assert not torch.equal(generator.get_state(), torch.Generator().get_state())
