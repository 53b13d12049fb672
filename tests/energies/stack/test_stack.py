import math

import pytest
import torch
from scipy import stats

import scorematch as sm
from scorematch.energies.protocols import HeldOut
from scorematch.energies.stack.lower_bound import safe_moves
from scorematch.energies.stack.stacking_weights import best_weights
from scorematch.inference import sampling

ROWS = sm.ScoreMatchingLoss(reduction="none")
QUIET = ["trainer.enable_progress_bar=false"]


def chain(n, dim=4):
    """Each column is a wave of the one before, plus noise. The last is independent of the others."""
    x = torch.randn(n, dim)
    for i in range(1, dim - 1):
        x[:, i] = 1.5 * torch.sin(1.5 * x[:, i - 1]) + 0.4 * x[:, i]
    residuals, score = (x[:, 1:-1] - 1.5 * torch.sin(1.5 * x[:, :-2])) / 0.16, -x.clone()
    score[:, 1:-1] = -residuals
    score[:, :-2] += residuals * 2.25 * torch.cos(1.5 * x[:, :-2])
    return x, score


def divergence(model):
    x, score = chain(2000)
    return float((model.score(x) - score).square().sum() / score.square().sum())


def test_pairwise_finds_the_chain_and_its_edges():
    model = sm.fit(
        chain(3000)[0], overrides=["model=pairwise", "model.penalty=[0.2,50]", "trainer.max_steps=300", *QUIET]
    )
    strengths = model.energy.interactions()
    assert divergence(model) < 0.1
    assert model.energy.penalty == 0.2
    assert (strengths.triu() > 0.1 * strengths.max()).nonzero().tolist() == [[0, 1], [1, 2]]
    assert not model.energy.active[1]


def test_interactions_are_the_size_of_the_pair_term():
    x, energy = torch.randn(300, 2), sm.PairwiseEnergy(2, penalty=0.1)
    energy.initialize(x)
    energy.entrants[0].couplings.data.normal_(0, 0.02)
    grid = energy(torch.cartesian_prod(*x.T)).detach().view(300, 300)
    pair = grid - grid.mean(0) - grid.mean(1, keepdim=True) + grid.mean()
    assert float(energy.interactions()[0, 1]) == pytest.approx(float(pair.square().mean().sqrt()), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "limit"),
    [(["model=experts"], 0.2), (["model=mixture_net", "model.members=1", "data.noise=0.05"], 0.4)],
)
def test_networks_learn_the_chain(overrides, limit):
    assert divergence(sm.fit(chain(3000)[0], overrides=[*overrides, "trainer.max_steps=400", *QUIET])) < limit


@pytest.mark.slow
def test_the_default_hands_its_weight_to_what_the_loss_trained(tmp_path):
    small = ["+model.members=2", "+model.max_components=4", "trainer.max_steps=300"]
    model = sm.fit(chain(3000)[0], overrides=[*small, *QUIET])
    parts = model.metrics["parts"]
    assert divergence(model) < 0.1
    assert parts["pairwise"]["weight"] + parts["experts"]["weight"] > 0.7
    assert [part["fitted_by"] for part in parts.values()] == ["EM", "score matching", "score matching"]
    model.save(tmp_path / "model.pt")
    x = chain(5)[0]
    assert torch.equal(sm.load(tmp_path / "model.pt")(x), model(x))


def small_stack(x):
    stack = sm.StackEnergy(x.shape[1], members=1, max_components=1)
    stack.initialize(x)
    return stack


def test_parts_without_weight_stop_and_are_not_evaluated():
    x = torch.randn(4000, 2) @ torch.tensor([[1.0, 0.99], [0.0, 0.1]])
    stack = small_stack(x)
    first, last = (stack.review(HeldOut(x, None, ROWS, progress)) for progress in (0.0, 0.5))
    assert (first.finished, last.finished) == (False, True)
    assert stack.weights.tolist() == [1, 0, 0]
    stack.part("experts").first.data.fill_(math.nan)
    assert torch.equal(stack(x), stack.part("ensemble")(x))


def test_a_part_that_gets_worse_goes_back_to_its_best():
    x = torch.randn(200, 2)
    stack = small_stack(x)
    stack.review(HeldOut(x, None, ROWS, 0.0))
    best = stack.part("experts")(x)
    stack.part("experts").second.data.normal_()
    experts = stack.review(HeldOut(x, None, ROWS, 0.05)).parts["experts"]
    assert experts.score > experts.best_score
    assert torch.equal(stack.part("experts")(x), best)


@pytest.mark.parametrize("kernel", [sm.Hyvarinen(), sm.LogCosh(3.0)])
def test_weights_recover_the_truth(kernel):
    x = torch.randn(40_000, 2) / torch.tensor([1.2, 0.6]).sqrt()
    energies = [lambda x: x[:, 0] ** 2 / 2, lambda x: x[:, 1] ** 2 / 2, lambda x: -x[:, 0].cos().mul(3).cos()]
    held_out, weights = HeldOut(x, None, sm.ScoreMatchingLoss(kernel, reduction="none"), 0.0), torch.zeros(3)
    for _ in range(2):
        weights = best_weights(energies, held_out, weights, 0, max_total=3)
    assert weights.tolist() == pytest.approx([1.2, 0.6, 0], abs=0.05)


def test_a_move_that_shifts_mass_between_modes_is_refused():
    sides, level = (torch.arange(1000) % 2).float(), torch.zeros(1000)
    assert list(safe_moves(5 * sides, None, 5 * sides, level)) == []
    # Rows that all lie in the mode which the move favours make it a gain.
    assert next(safe_moves(level, None, 5 * sides, level))[0] == 1


def test_draws_and_constant_match_quadrature():
    stack = small_stack(torch.randn(500, 1))
    stack.part("pairwise").entrants[1].margins.data.normal_(0, 0.01)
    stack.weights.copy_(torch.tensor([0.5, 0.7, 0.0]))
    stack.floor.fill_(-1.0)
    grid = torch.linspace(-10, 10, 4001)
    mass = (-stack(grid[:, None])).detach().exp().cumsum(0) * 0.005
    assert stack.exact_draws
    draws = stack.sample(5000, torch.Generator().manual_seed(0))[:, 0]
    assert stats.kstest((mass / mass[-1])[torch.bucketize(draws, grid)], "uniform").pvalue > 0.01
    assert stack.importance_normalizer()[0] == pytest.approx(math.log(mass[-1]), abs=0.02)


def test_the_blurred_score_weighs_modes_that_lie_apart():
    x = 0.3 * torch.randn(2000, 1) + 6 * (torch.arange(2000) % 5 == 0)[:, None]
    model = sm.fit(
        x, overrides=["model=mixture_net", "model.members=1", "model.components=12", "trainer.max_steps=300", *QUIET]
    )
    grid = torch.linspace(-3, 9, 601)[:, None]
    assert float((-model(grid)).detach().softmax(0)[300:].sum()) == pytest.approx(0.2, abs=0.06)
    # The truth scores -1 / 0.3², and the untrained start is much wider.
    assert float(ROWS(model, x).detach().mean()) < -9.5


def test_exact_draws_that_are_out_of_reach_come_from_chains_with_a_warning():
    stack, starts = sm.StackEnergy(1, include=["pairwise"]), torch.randn(100, 1)
    with pytest.warns(UserWarning, match="Markov chains"):
        drawn = sampling.sample(stack, 500, starts, method="exact")
    assert drawn.report.method == "hmc"
    assert float(drawn.values.std()) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_a_stack_holds_the_ensemble_that_the_same_seed_gives_alone():
    x, small = chain(200)[0], ["+model.members=2", "+model.max_components=3", "trainer.max_steps=0", *QUIET]
    stack, alone = (sm.fit(x, overrides=[f"model={name}", *small]).energy for name in ("stack", "ensemble"))
    assert torch.equal(stack.part("ensemble")(x), alone(x))


def test_the_acceptance_is_measured_once_for_each_state_and_the_members_once_a_draw():
    stack, evaluated = small_stack(torch.randn(500, 1)), []
    stack.weights.copy_(torch.tensor([0.5, 0.5, 0.0]))
    stack.part("ensemble").mixtures[0].register_forward_hook(lambda _, inputs, energy: evaluated.append(len(energy)))
    assert stack.exact_draws and stack.exact_draws
    assert sum(evaluated) == 24_576
    # This makes the stack far narrower than its ensemble, and leaves no mark on the parameter's version.
    stack.part("pairwise").entrants[1].log_precision.data.fill_(3)
    assert not stack.exact_draws


def test_a_part_that_is_stopped_stops_its_own_parts():
    x = torch.randn(200, 2)
    stack = small_stack(x)
    stack.active[stack.names.index("pairwise")] = False
    stack.review(HeldOut(x, None, ROWS, 0.0))
    assert not stack.part("pairwise").active.any()
