"""The default model: score-matched energies and an EM ensemble, weighted on held-out rows.

docs/stack.md has the derivation and the ablation.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import cast

import torch
from torch import Tensor, nn

from scorematch.derivatives.expansion import Energy, Expansion
from scorematch.energies.mixtures import rejection
from scorematch.energies.mixtures.ensemble import MixtureEnsembleEnergy, PooledDraws
from scorematch.energies.mixtures.rejection import Bound, Proposals, RejectionSampler
from scorematch.energies.protocols import Conditionable, HeldOut
from scorematch.energies.stack.cache import CachedEnergy, StateCache
from scorematch.energies.stack.experts import ExpertsEnergy
from scorematch.energies.stack.lower_bound import Move, safe_moves
from scorematch.energies.stack.mixture_net import MixtureNetEnergy
from scorematch.energies.stack.pairwise import PairwiseEnergy
from scorematch.energies.stack.stacking_weights import best_weights, upper_confidence_bound
from scorematch.energies.stack.weighted_ensemble import WeightedEnsemble, held_out_losses
from scorematch.energies.stack.weighted_sum import Floor, WeightedSum, smooth_max
from scorematch.hooks import implements
from scorematch.validators import check_choice, check_count

_ENSEMBLE = "ensemble"
# The parts that the loss trains, in the order in which a stack holds them.
_TRAINED_PARTS: dict[str, Callable[[int], nn.Module]] = {
    "pairwise": PairwiseEnergy,
    "experts": ExpertsEnergy,
    "mixture_net": MixtureNetEnergy,
}

# The trainer takes the held-out loss in chunks of this size. Using the same chunks finds the parts' values cached.
_CHUNK_ROWS = 512
# Enough rows to choose three weights. Every row costs an evaluation of the ensemble at each validation.
_MAX_WEIGHING_ROWS = 3000
# The sum replaces the ensemble only if its loss is lower by this many standard errors, since each validation is
# another chance to win by luck.
_SIGNIFICANCE = 3
# Few rows miss the tails of the loss, and so understate its error. With N rows, 30 / N more standard errors are asked.
_SMALL_SAMPLE_ROWS = 30
# A sum of weights above 1 sharpens the density, which a few rows that happen to lie close would reward. So the sum
# may exceed 1 by one for each so many held-out rows.
_ROWS_PER_EXTRA_WEIGHT = 1000
# With conditions, each row has a normalising constant of its own. The likelihood is checked on this many rows, with
# this many draws at the condition of each.
_CHECKED_CONDITIONS = 256
_DRAWS_PER_CONDITION = 128


class StackEnergy(WeightedEnsemble):
    """A weighted sum of energies, E(x) = Σ_k w_k E_k(x), whose weights w_k ≥ 0 minimise the held-out loss.

    The trainer fits each part alone: the ensemble by EM, and the others by the run's loss. A part that earns no
    weight stops training early. The sum replaces the ensemble only if its validation loss is lower by more than
    three standard errors.

    The loss cannot see mass where there are no rows. So the sum has a floor, a fixed number of nats below the
    ensemble's energy. And the weights move from the ensemble only as far as makes the held-out rows more likely.
    docs/stack.md has the derivation.

    Non-negative weights that are chosen on held-out rows are from Breiman (1996), "Stacked regressions", Machine
    Learning 24. On what the loss cannot see, read Zhang et al. (2022), "Towards healing the blindness of score
    matching", arXiv:2209.07396.

    Args:
        dim: The number of columns, d.
        include: The parts, from "ensemble", "pairwise", "experts" and "mixture_net".
        members: The number of EM fits that the ensemble averages.
        max_components: The largest mixture that the ensemble tries.
        steps: The most EM steps in one of its fits.
        correction: The widths of the hidden layers of the ensemble's correction. By default it has none.

    Attributes:
        floor: The least that the sum minus the ensemble's energy may be, in nats. It is -∞ if there is no floor.

    Example:
        >>> stack, x = StackEnergy(2, members=1, max_components=1), torch.randn(50, 2)
        >>> stack.initialize(x)
        >>> stack.names, stack.weights.tolist()
        (['ensemble', 'pairwise', 'experts'], [1.0, 0.0, 0.0])
        >>> torch.equal(stack(x), stack.part("ensemble")(x))
        True
        >>> stack.expand(x).gradient.shape, stack.sample(5).shape
        (torch.Size([50, 2]), torch.Size([5, 2]))
        >>> log_normalizer, standard_error = stack.importance_normalizer()
        >>> stack.interactions() is None  # The pairwise part has no weight yet.
        True
    """

    floor: Tensor
    # Programs may ask the default model for exact draws, whichever of its parts win.
    chains_stand_in = True

    def __init__(
        self,
        dim: int,
        include: Sequence[str] = ("ensemble", "pairwise", "experts"),
        members: int = 24,
        max_components: int = 128,
        steps: int = 30,
        correction: Sequence[int] = (),
    ) -> None:
        if isinstance(include, str) or not include:
            raise ValueError(f"include must list one part or more, such as [pairwise,experts], not {include!r}.")
        wanted = {check_choice("part", name, (_ENSEMBLE, *_TRAINED_PARTS)) for name in include}
        parts: dict[str, nn.Module] = {}
        if _ENSEMBLE in wanted:
            parts[_ENSEMBLE] = MixtureEnsembleEnergy(
                check_count("dim", dim), members, max_components, steps, correction
            )
        # EM gets the random starts that it would get alone, so the stack starts as that seed's ensemble.
        with torch.random.fork_rng(devices=[], enabled=_ENSEMBLE in wanted):
            for name, make_part in _TRAINED_PARTS.items():
                if name in wanted:
                    parts[name] = make_part(dim)
        initial = list(parts).index(_ENSEMBLE) if _ENSEMBLE in wanted else 0
        super().__init__(parts, initial)
        self.dim = dim
        self._condition_count = 0
        self._likelihood_draws: StateCache[PooledDraws] = StateCache()
        self._bound: StateCache[Bound] = StateCache()
        self.register_buffer("floor", torch.tensor(-math.inf))

    def part(self, name: str) -> nn.Module:
        """One of the energies in the sum.

        Args:
            name: One of ``names``.

        Returns:
            That energy. After a fit, it is in the state in which its own held-out loss was lowest.

        Raises:
            ValueError: If the stack has no such part.
        """
        check_choice("part", name, tuple(self.names))
        return self.entrants[self.names.index(name)]

    def condition_on(self, count: int) -> None:
        """Treat the last columns as conditions. ``ConditionalEnergy`` calls this.

        Args:
            count: The number of those columns.

        Example:
            >>> StackEnergy(3).condition_on(1)
        """
        self._condition_count = count
        for part in self.entrants:
            if implements(part, Conditionable):
                part.condition_on(count)

    def interactions(self) -> Tensor | None:
        """How strongly each pair of columns interacts, according to the pairwise part.

        Returns:
            That part's ``interactions()``, of shape (d, d), if it holds most of the weight. Otherwise None.
        """
        for part, weight in zip(self.entrants, self.weights, strict=True):
            if isinstance(part, PairwiseEnergy) and weight > self.weights.sum() / 2:
                return part.interactions()
        return None

    def forward(self, x: Tensor) -> Tensor:
        """The energy of each row. Parts without weight are not evaluated.

        Args:
            x: Rows, of shape (B, d).

        Returns:
            E(x), of shape (B,).
        """
        if torch.compiler.is_exporting():
            return self._traced(x)
        return self._weighted_sum()(x)

    def _traced(self, x: Tensor) -> Tensor:
        """``forward`` where the weights and the floor cannot be read, so that every part is evaluated."""
        values = torch.stack([part(x) for part in self.entrants], 1)
        total = torch.where(self.weights != 0, self.weights * values, 0).sum(1)
        if not self._has_ensemble:
            return total
        anchor = values[:, self._ensemble_index]
        floored = anchor + smooth_max(total - anchor, self.floor.nan_to_num(neginf=0.0))
        return torch.where(self.floor.isfinite(), floored, total)

    def expand(self, x: Tensor) -> Expansion:
        """The energy's derivatives, from those of its parts.

        Args:
            x: Rows, of shape (B, d).

        Returns:
            The gradient and the Hessian's traces at those rows.
        """
        return self._weighted_sum().expand(x)

    @property
    def _has_ensemble(self) -> bool:
        return _ENSEMBLE in self.names

    @property
    def _ensemble_index(self) -> int:
        return self.names.index(_ENSEMBLE)

    @property
    def _ensemble(self) -> MixtureEnsembleEnergy:
        return cast(MixtureEnsembleEnergy, self.entrants[self._ensemble_index])

    def _weighted_sum(self) -> WeightedSum:
        floor = None
        if self.floor > -math.inf:
            floor = Floor(self._ensemble_index, float(self.floor))
        return WeightedSum(list(self.entrants), self.weights.tolist(), floor)

    def _fitted_by(self, part: nn.Module) -> str:
        if not isinstance(part, MixtureEnsembleEnergy):
            return super()._fitted_by(part)
        if part.correction is None:
            return "EM"
        return "EM, with a score-matched correction"

    def _choose_weights(self, held_out: HeldOut, candidates: list[int]) -> None:
        held_out = _thinned(held_out)
        if self._has_ensemble:
            candidates = sorted({self._ensemble_index, *candidates})
        energies = [CachedEnergy(self.entrants[index]) for index in candidates]
        start = self.weights[candidates]

        if self._has_ensemble:
            # EM gets the weights of far-apart modes right, which the loss cannot check. So the others must beat it.
            anchor = candidates.index(self._ensemble_index)
            max_total = 1 + len(held_out.x) / _ROWS_PER_EXTRA_WEIGHT
            proposed = best_weights(energies, held_out, start, anchor, max_total).tolist()
            weights, floor = self._guard(energies, anchor, proposed, held_out)
        else:
            # Nothing here could check the likelihood of a sharpened density, so the weights sum to 1.
            anchor = int(self.best_scores[candidates].argmin())
            weights = best_weights(energies, held_out, start, anchor, max_total=1).tolist()
            floor = -math.inf

        self.weights.zero_()
        self.weights[candidates] = self.weights.new_tensor(weights)
        self.floor.fill_(floor)

    def _guard(
        self, energies: Sequence[Energy], anchor: int, proposed: list[float], held_out: HeldOut
    ) -> tuple[list[float], float]:
        """The weights and the floor to use, on the way from the ensemble at ``anchor`` to the proposed weights.

        Of the moves that the likelihood allows and whose loss is clearly below the ensemble's, it takes the best.
        """
        alone = [0.0] * len(energies)
        alone[anchor] = 1.0
        best = (alone, -math.inf)
        if not _others_have_weight(proposed, anchor):
            return best

        direction = [end - start for start, end in zip(alone, proposed, strict=True)]
        moves = self._allowed_moves(WeightedSum(energies, direction), anchor, held_out)
        ensemble_losses = held_out_losses(held_out, WeightedSum(energies, alone))
        significance = _SIGNIFICANCE + _SMALL_SAMPLE_ROWS / len(ensemble_losses)
        best_bound = 0.0
        for move in moves:
            weights = [start + move.fraction * step for start, step in zip(alone, direction, strict=True)]
            losses = held_out_losses(held_out, WeightedSum(energies, weights, Floor(anchor, move.floor)))
            changes = (losses - ensemble_losses).numpy()
            is_significant = upper_confidence_bound(changes, significance) < 0
            bound = upper_confidence_bound(changes)
            if is_significant and bound < best_bound:
                best = (weights, move.floor)
                best_bound = bound
        return best

    def _allowed_moves(self, excess: WeightedSum, anchor: int, held_out: HeldOut) -> list[Move]:
        """The moves that the likelihood allows. ``excess`` is the proposed sum minus the ensemble, at ``anchor``."""
        row_excess = torch.cat([excess(chunk) for chunk in held_out.x.split(_CHUNK_ROWS)])
        if self._condition_count:
            checked = slice(None, None, math.ceil(len(held_out.x) / _CHECKED_CONDITIONS))
            pool = self._draws_at(held_out.x[checked, -self._condition_count :])
            shape = (-1, _DRAWS_PER_CONDITION)
        else:
            checked = slice(None)
            pool = self._draws_at(None)
            shape = (1, -1)
        draw_excess = excess.evaluate(pool.draws, known={anchor: pool.energies}).view(shape)
        log_ratios = (-pool.energies - pool.log_densities).view(shape)
        return list(safe_moves(row_excess, held_out.weights, draw_excess, log_ratios, checked))

    def _draws_at(self, conditions: Tensor | None) -> PooledDraws:
        """Draws from the ensemble's pool. They are slow to make, and the ensemble seldom changes, so they are kept."""
        ensemble = self._ensemble
        if conditions is None:
            draw = partial(ensemble._draw_from_pool, rejection.BATCH_SIZE, _fixed_generator())
            return self._likelihood_draws.get(ensemble, draw)
        last = conditions.repeat_interleave(_DRAWS_PER_CONDITION, 0)
        draw = partial(ensemble._draw_from_pool, len(last), _fixed_generator(), last)
        pool = self._likelihood_draws.get(ensemble, draw)
        if torch.equal(pool.draws[:, -last.shape[1] :], last):
            return pool
        return draw()

    @property
    def _is_ensemble_alone(self) -> bool:
        return not _others_have_weight(self.weights.tolist(), self._ensemble_index)

    def _propose(self, n: int, generator: torch.Generator | None, condition: Tensor | None = None) -> Proposals:
        pool = self._ensemble._draw_from_pool(n, generator, condition)
        energies = self._weighted_sum().evaluate(pool.draws, known={self._ensemble_index: pool.energies})
        return Proposals(pool.draws, -energies - pool.log_densities)

    def _rejection_sampler(self, condition: Tensor | None, pilot_size: int) -> RejectionSampler:
        if not self._has_ensemble:
            raise rejection.RejectionError(
                "A stack without the ensemble has nothing to propose exact draws. Use method='hmc'."
            )
        if self._is_ensemble_alone:
            return self._ensemble._rejection_sampler(condition, pilot_size)
        # The floor gives a known bound too, but one so loose that few proposals would be kept.
        propose = partial(self._propose, condition=condition)
        find_bound = partial(rejection.empirical_bound, propose, pilot_size)
        if condition is None:
            return RejectionSampler(propose, self._bound.get(self, find_bound))
        return RejectionSampler(propose, find_bound())

    @property
    def exact_draws(self) -> bool:
        """Whether the stack has an ensemble, and one that is near enough to it for ``sample``."""
        if not self._has_ensemble:
            return False
        if self._is_ensemble_alone:
            return self._ensemble.exact_draws
        return self._rejection_sampler(None, rejection.PILOT_SIZE).bound.acceptance >= rejection.MIN_ACCEPTANCE

    def sample(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        """Independent draws, by rejection from the ensemble's members.

        Args:
            n: The number of draws.
            generator: The source of randomness. It defaults to torch's global one.

        Returns:
            The draws, of shape (n, d).

        Raises:
            ValueError: If the stack has no ensemble, or next to none of the proposals are kept.
        """
        if self._has_ensemble and self._is_ensemble_alone:
            return self._ensemble.sample(n, generator)
        return self._rejection_sampler(None, rejection.PILOT_SIZE).sample(n, generator).values

    def importance_normalizer(self, generator: torch.Generator | None = None) -> tuple[float, float] | None:
        """Estimate the normalising constant by importance sampling from the ensemble's members.

        Args:
            generator: The source of randomness. It defaults to torch's global one.

        Returns:
            log ∫ exp(-E) and its standard error, or None if there is no ensemble or it is too far from the stack.
        """
        if not self._has_ensemble:
            return None
        if self._is_ensemble_alone:
            return self._ensemble.importance_normalizer(generator)
        if not self.exact_draws:
            return None
        return rejection.log_normalizer(self._propose, rejection.PILOT_SIZE, generator)


def _others_have_weight(weights: list[float], anchor: int) -> bool:
    return any(weight != 0 for index, weight in enumerate(weights) if index != anchor)


def _fixed_generator() -> torch.Generator:
    """For draws that must be the same each time, and must leave the run's own random numbers alone."""
    return torch.Generator().manual_seed(0)


def _thinned(held_out: HeldOut) -> HeldOut:
    """Evenly spaced held-out rows, few enough to choose the weights cheaply."""
    stride = math.ceil(len(held_out.x) / _MAX_WEIGHING_ROWS)
    weights = held_out.weights
    if weights is not None:
        weights = weights[::stride] / weights[::stride].mean()
    return held_out._replace(x=held_out.x[::stride], weights=weights)
