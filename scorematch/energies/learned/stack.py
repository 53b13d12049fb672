"""The default model: score-matched energies and an EM ensemble, weighted on held-out rows."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from scorematch.derivatives.checks import check_choice, check_size
from scorematch.energies.learned.contest import Contest
from scorematch.energies.learned.experts import ExpertsEnergy
from scorematch.energies.learned.mixture_net import MixtureNetEnergy
from scorematch.energies.learned.pairwise import PairwiseEnergy
from scorematch.energies.learned.rejection import Rejection
from scorematch.energies.learned.weighing import best_weights
from scorematch.energies.mixtures.ensemble import MixtureEnsembleEnergy
from scorematch.energies.protocols import Conditionable, HeldOut


class StackEnergy(Contest):
    """E(x) = Σ_k w_k E_k(x), with weights w_k ≥ 0 that the run's rule chooses on held-out rows.

    The trainer fits each part alone: the ensemble by EM, and the others by the run's loss. A part that earns no
    weight stops training early, and costs nothing to evaluate.

    Args:
        dim: The number of columns.
        include: The parts, from "ensemble", "pairwise", "experts" and "mixture_net".
        members: As in ``MixtureEnsembleEnergy``.
        max_components: As in ``MixtureEnsembleEnergy``.
        steps: As in ``MixtureEnsembleEnergy``.
        correction: As in ``MixtureEnsembleEnergy``.

    >>> StackEnergy(2, include=["pairwise", "experts"]).names
    ['pairwise', 'experts']
    """

    def __init__(
        self,
        dim: int,
        include: Sequence[str] = ("ensemble", "pairwise", "experts"),
        members: int = 24,
        max_components: int = 128,
        steps: int = 30,
        correction: Sequence[int] = (),
    ) -> None:
        makers: dict[str, Callable[[int], nn.Module]] = {
            "ensemble": lambda dim: MixtureEnsembleEnergy(dim, members, max_components, steps, correction),
            "pairwise": PairwiseEnergy,
            "experts": ExpertsEnergy,
            "mixture_net": MixtureNetEnergy,
        }
        if isinstance(include, str) or not include:
            raise ValueError(f"include must list one part or more, such as [pairwise,experts], not {include!r}.")
        wanted = {check_choice("part", name, tuple(makers)) for name in include}
        super().__init__({name: make(check_size("dim", dim)) for name, make in makers.items() if name in wanted}, 0)
        self.dim = dim

    def part(self, name: str) -> nn.Module:
        """One of the energies, in the state that scored best."""
        return self.entrants[self.names.index(check_choice("part", name, tuple(self.names)))]

    def condition_on(self, count: int) -> None:
        for part in self.entrants:
            if isinstance(part, Conditionable):
                part.condition_on(count)

    def interactions(self) -> Tensor | None:
        """Those of the pairwise part, if it holds most of the weight."""
        fields = [part for part, weight in self._weighted() if isinstance(part, PairwiseEnergy) and weight > 0.5]
        return fields[0].interactions() if fields else None

    def _weigh(self, held_out: HeldOut, candidates: list[int]) -> Tensor:
        # EM gets the weights of far-apart modes right, which no local score can check. So others must beat it.
        anchor = 0 if self._ensemble is not None and 0 in candidates else int(self.best_scores[candidates].argmin())
        weights = torch.zeros_like(self.weights)
        energies = [self.entrants[index] for index in candidates]
        weights[candidates] = best_weights(energies, held_out, self.weights[candidates], anchor).to(weights)
        return weights

    def _fitted_by(self, part: nn.Module) -> str:
        if not isinstance(part, MixtureEnsembleEnergy):
            return super()._fitted_by(part)
        return "EM" if part.correction is None else "EM, with a score-matched correction"

    @property
    def _ensemble(self) -> MixtureEnsembleEnergy | None:
        return self.entrants[0] if isinstance(self.entrants[0], MixtureEnsembleEnergy) else None

    def _sampler(self) -> MixtureEnsembleEnergy | Rejection | None:
        if (ensemble := self._ensemble) is None:
            return None
        alone = not self.weights[1:].any() and math.isclose(self.weights[0], 1)
        return ensemble if alone else Rejection(self, ensemble)

    @property
    def exact_draws(self) -> bool:
        """Whether the ensemble is near enough to the stack to propose its draws."""
        return (sampler := self._sampler()) is not None and sampler.exact_draws

    def sample(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        """``n`` independent draws, by rejection from the ensemble's members."""
        if (sampler := self._sampler()) is None:
            raise ValueError("A stack without the ensemble has nothing to propose exact draws. Use method='hmc'.")
        return sampler.sample(n, generator)

    def importance_normalizer(self, generator: torch.Generator | None = None) -> tuple[float, float] | None:
        return None if (sampler := self._sampler()) is None else sampler.importance_normalizer(generator)
