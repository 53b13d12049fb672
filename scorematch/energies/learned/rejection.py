"""Draws and a normalising constant for an energy that an EM ensemble resembles."""

import math
from functools import cached_property

import torch
from torch import Tensor

from scorematch.derivatives.expansion import Energy
from scorematch.energies.mixtures.em import Components
from scorematch.energies.mixtures.ensemble import MIN_ACCEPTANCE, PROPOSALS, MixtureEnsembleEnergy
from scorematch.energies.mixtures.mixture import MixtureEnergy, choose, log_uniform

# A share of heavy-tailed proposals bounds the ratio of any energy that has Gaussian tails.
_WIDE_SHARE, _WIDE_DEGREES = 0.2, 2.0
# The mass above the largest of N ratios is about 1 / (N × acceptance), so the bound rests on many.
_LEAST_PROPOSALS = 3 * PROPOSALS


class Rejection:
    """Rejection sampling whose bound is the largest ratio among all of its proposals."""

    def __init__(self, energy: Energy, ensemble: MixtureEnsembleEnergy) -> None:
        self._energy, self._ensemble = energy, ensemble
        pilot = ensemble.pooled_draws(PROPOSALS, torch.Generator().manual_seed(0)).detach().cpu().double()
        with torch.random.fork_rng(devices=[]):
            self._wide = MixtureEnergy(ensemble.dim, 1, _WIDE_DEGREES).double()
        precision = torch.atleast_2d(pilot.T.cov()).inverse()
        self._wide.assign(Components(pilot.new_ones(1), pilot.mean(0)[None], precision[None]))
        self._wide.to(ensemble.weights)

    @torch.no_grad()
    def _propose(self, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """Draws, and log(exp(-E) / q) at each."""
        ensemble = self._ensemble
        shares = ensemble.weights.new_tensor([1 - _WIDE_SHARE, _WIDE_SHARE])
        draws, wide = ensemble.pooled_draws(PROPOSALS, generator), choose(shares, PROPOSALS, generator) == 1
        draws[wide] = self._wide.sample(int(wide.sum()), generator)
        pooled = (ensemble.weights.log() - ensemble.member_energies(draws)).logsumexp(1)
        log_q = (torch.stack([pooled, self._wide.log_prob(draws)], 1) + shares.log()).logsumexp(1)
        return draws, (-self._energy(draws) - log_q).nan_to_num(-math.inf, math.inf, -math.inf)

    def _log_ratios(self, generator: torch.Generator | None) -> Tensor:
        return torch.cat([self._propose(generator)[1] for _ in range(_LEAST_PROPOSALS // PROPOSALS)])

    @cached_property
    def _acceptance(self) -> float:
        log_ratios = self._log_ratios(torch.Generator().manual_seed(0))
        return float((log_ratios - log_ratios.max()).exp().mean())

    @property
    def exact_draws(self) -> bool:
        return self._acceptance >= MIN_ACCEPTANCE

    def sample(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        kept, margins = self._ensemble.weights.new_empty(0, self._ensemble.dim), self._ensemble.weights.new_empty(0)
        bound, proposed = -math.inf, 0
        while len(kept) < n or proposed < _LEAST_PROPOSALS:
            draws, log_ratios = self._propose(generator)
            # Earlier draws are judged again whenever the bound rises.
            bound, proposed = max(bound, float(log_ratios.max())), proposed + PROPOSALS
            kept, margins = (
                torch.cat([kept, draws]),
                torch.cat([margins, log_ratios - log_uniform(log_ratios, generator)]),
            )
            kept, margins = kept[margins > bound], margins[margins > bound]
            if proposed >= _LEAST_PROPOSALS and len(kept) < proposed * MIN_ACCEPTANCE / 100:
                raise ValueError(
                    f"Rejection kept only {len(kept)} of {proposed} proposals. Sample with method='hmc' instead."
                )
        return kept[:n]

    def importance_normalizer(self, generator: torch.Generator | None = None) -> tuple[float, float] | None:
        log_ratios = self._log_ratios(generator)
        ratios = (log_ratios - log_ratios.max()).exp()
        if not ratios.mean() >= MIN_ACCEPTANCE:
            return None
        return float(log_ratios.max() + ratios.mean().log()), float(ratios.std() / ratios.mean()) / len(ratios) ** 0.5
