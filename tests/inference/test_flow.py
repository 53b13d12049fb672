import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from torch import nn

import scorematch as sm
from scorematch.inference.flow import Flow
from scorematch.inference.ode import solve


class TwoModes(nn.Module):
    """The exact energy of 0.2 N(-3, 0.1²) + 0.8 N(2, 0.3²) at every level, shifted by any condition."""

    def __init__(self):
        super().__init__()
        self.register_buffer("sigmas", torch.tensor([2000.0, 0.001], dtype=torch.float64))

    def forward(self, x, sigma, given=0.0):
        widths = (x.new_tensor([0.1, 0.3]).square() + sigma[:, None].square()).sqrt()
        terms = x.new_tensor([0.2, 0.8]).log() - ((x - given - x.new_tensor([-3, 2])) / widths).square() / 2
        return -(terms - widths.log()).logsumexp(1)


def two_modes_cdf(x):
    return 0.2 * stats.norm.cdf(x, -3, 0.1) + 0.8 * stats.norm.cdf(x, 2, 0.3)


STARTS = torch.randn(50, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@torch.no_grad()
def test_the_flow_of_exact_scores_has_the_true_density_and_weights():
    flow = Flow(TwoModes(), STARTS, None)
    x = torch.tensor([[-3.1], [-3.0], [-2.8], [1.5], [2.0], [2.9]], dtype=torch.float64)
    truth = np.log(0.2 * stats.norm.pdf(x[:, 0], -3, 0.1) + 0.8 * stats.norm.pdf(x[:, 0], 2, 0.3))
    values, errors = flow.log_prob(x)
    assert values.numpy() == pytest.approx(truth, abs=0.02) and not errors.any()
    assert stats.kstest(flow.sample(5000).values[:, 0], two_modes_cdf).pvalue > 0.01


@torch.no_grad()
def test_each_row_keeps_its_own_condition():
    flow = Flow(TwoModes(), STARTS, None)
    shifts = torch.linspace(-5, 5, 3000, dtype=torch.float64)[:, None]
    assert stats.kstest((flow.sample(3000, shifts).values - shifts)[:, 0], two_modes_cdf).pvalue > 0.01
    peak = math.log(0.8 * stats.norm.pdf(0, 0, 0.3))
    assert flow.log_prob(shifts + 2, shifts).values.numpy() == pytest.approx(peak, abs=0.02)


@torch.no_grad()
def test_a_rows_density_does_not_depend_on_its_batch_and_odd_rows_are_marked():
    flow = Flow(TwoModes(), STARTS, None)
    x = torch.tensor([[2.2], [math.nan], [-3.0], [math.inf], [1e4]], dtype=torch.float64)
    values = flow.log_prob(x).values
    assert values[0] == pytest.approx(float(flow.log_prob(x[:1]).values), abs=1e-9)
    assert values[1].isnan() and values[3] == -math.inf and -1e10 < values[4] < -1e7


def test_the_density_can_be_differentiated():
    x = torch.tensor([[2.3]], dtype=torch.float64, requires_grad=True)
    Flow(TwoModes(), STARTS, None).log_prob(x).values.backward()
    assert x.grad.item() == pytest.approx(-0.3 / 0.3**2, rel=0.02)


def test_a_score_that_is_not_finite_is_refused():
    class Broken(TwoModes):
        def forward(self, x, sigma):
            return super().forward(x, sigma) * (sigma - 1).sqrt()

    with pytest.raises(ValueError, match="could not be followed for 3 of 3 rows"):
        Flow(Broken(), STARTS, None).sample(3)


def quadrature(space):
    """Nodes, their weights, and the domain."""
    if space == "sphere":
        heights, weights = map(torch.from_numpy, special.roots_legendre(30))
        z, turn = torch.cartesian_prod(heights, torch.arange(60).double() * math.tau / 60).T
        radius = (1 - z**2).sqrt()
        nodes = torch.stack([radius * turn.cos(), radius * turn.sin(), z], 1)
        return nodes, weights.repeat_interleave(60) * math.tau / 60, sm.Sphere()
    width = math.tau if space == "torus" else 14
    ticks = width * ((torch.arange(44).double() + 0.5) / 44 - 0.5)
    weights = torch.full((44**2,), (width / 44) ** 2, dtype=torch.float64)
    return torch.cartesian_prod(ticks, ticks), weights, sm.Torus() if space == "torus" else None


@pytest.mark.slow
@pytest.mark.parametrize("space", ["euclidean", "sphere", "torus"])
def test_any_weights_give_a_density_that_integrates_to_one_and_draws_of_that_density(space):
    nodes, weights, domain = quadrature(space)
    energy = sm.DiffusionEnergy(nodes.shape[1], space, hidden=[8], kernels=3, sigma_min=0.05)
    with torch.no_grad():
        energy.kernels.start_widths.fill_(0.7)
        energy.network.last[1].weight.normal_(std=0.1)
    flow = Flow(energy, nodes[nodes.norm(dim=1) < 3].float(), domain)
    with torch.no_grad():
        masses = weights * flow.log_prob(nodes).values.exp()
    assert masses.sum() == pytest.approx(1, abs=0.005)

    def statistics(x):
        return torch.cat([x.sin(), x.cos(), (x[:, :1] + x[:, 1:2]).sin()], 1)

    drawn = statistics(flow.sample(8000).values)
    errors = (drawn.mean(0) - masses @ statistics(nodes)) / (drawn.std(0) / 8000**0.5)
    assert errors.abs().max() < 4
    # A sampler that ignored the energy would fail.
    assert (weights @ statistics(nodes) / weights.sum() - drawn.mean(0)).abs().max() > 0.1


class Correlated(nn.Module):
    """N(0, I + 3uuᵀ) in 300 dimensions, whose Hessian is not diagonal."""

    def __init__(self):
        super().__init__()
        self.register_buffer("sigmas", torch.tensor([300.0, 0.01], dtype=torch.float64))
        self.register_buffer("axis", torch.full((300,), 300**-0.5, dtype=torch.float64))

    def forward(self, x, sigma):
        variance = 1 + sigma.square()
        return (x.square().sum(1) - 3 * (x @ self.axis).square() / (variance + 3)) / variance / 2


def test_many_dimensions_take_probes_and_report_their_error():
    energy = Correlated()
    truth = stats.multivariate_normal(cov=np.eye(300) + 3 * np.outer(energy.axis, energy.axis))
    x = torch.from_numpy(truth.rvs(100, random_state=0))
    flow = Flow(energy, x, None)
    with torch.no_grad():
        values, errors = flow.log_prob(x, probes=8)
    misses = values - torch.from_numpy(truth.logpdf(x))
    assert not flow.is_exact and abs(misses.mean()) < 0.15
    assert misses.std() == pytest.approx(float(errors.square().mean().sqrt()), rel=0.3)


@given(st.floats(-3, 3), st.floats(0.1, 4), st.booleans())
def test_the_solver_follows_rows_of_different_speeds_in_either_direction(start, length, backwards):
    end = start - length if backwards else start + length
    speeds = torch.tensor([0.1, 1.0, 20.0], dtype=torch.float64)

    def rate(time, state, rows):
        return state * (speeds[rows] * time).cos()[:, None]

    solved = solve(rate, torch.ones(3, 1, dtype=torch.float64), start, end, lambda time, state: 1e-8 * state, 1.0)
    truth = (((speeds * end).sin() - (speeds * start).sin()) / speeds).exp()
    assert torch.allclose(solved.state[:, 0], truth, rtol=1e-5)


def test_the_solver_gives_up_on_a_row_in_a_crease_and_finishes_the_others():
    stiffness = torch.tensor([[1.0], [1e4]], dtype=torch.float64)
    calls = []

    def rate(time, state, rows):
        calls.append(len(rows))
        return -stiffness[rows] * (state - time[:, None])

    solved = solve(rate, torch.ones(2, 1, dtype=torch.float64), 0, 5, lambda time, state: 1e-6, 1.0)
    assert solved.state[0, 0] == pytest.approx(4 + 2 * math.exp(-5), abs=1e-5)
    assert solved.state[1].isnan().all()
    assert len(calls) < 10_000
