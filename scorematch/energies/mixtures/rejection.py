"""Independent draws and the normalising constant of an energy, from a proposal that resembles it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from scorematch.energies.mixtures.mixture import log_uniform
from scorematch.memory import check_memory

# The most proposals that are made at once, which bounds the memory.
BATCH_SIZE = 8192
# The mass above the largest of N ratios is about 1 / (N × acceptance). So an empirical bound rests on this many.
PILOT_SIZE = 3 * BATCH_SIZE
# Below this rate, Markov chains are cheaper than rejection.
MIN_ACCEPTANCE = 0.005
# An empirical bound leaves this share of the pilot's mass above it. A few far ratios would otherwise set it.
_PILOT_MISSED_MASS = 0.001
# Below this rate, sampling gives up.
_HOPELESS_ACCEPTANCE = MIN_ACCEPTANCE / 10


def check_draws(n: int, bytes_per_draw: int) -> None:
    """Refuse more draws than the memory can hold."""
    check_memory(int(n) * bytes_per_draw, f"Making {n:,} draws", "Ask for fewer at a time.")


class RejectionError(ValueError):
    """Rejection keeps next to none of its proposals."""


class Proposals(NamedTuple):
    """Draws from a normalised density q, judged by an energy E."""

    draws: Tensor
    """Of shape (N, d)."""
    log_ratios: Tensor
    """log(exp(-E) / q) at each draw, of shape (N,)."""


Propose = Callable[[int, torch.Generator | None], Proposals]
"""``propose(n, generator)`` makes n proposals."""


class Bound(NamedTuple):
    """What the ratios are divided by to give the probabilities of acceptance."""

    log_value: float
    acceptance: float
    """The share of the proposals that it should keep."""
    is_empirical: bool = False
    """Whether a ratio may exceed it."""


class Draws(NamedTuple):
    values: Tensor
    missed_mass: float | None
    """Under an empirical bound, the share of the mass that the proposals showed to lie above it. Otherwise None."""


class RejectionSampler(NamedTuple):
    """Keeps a proposal with probability ratio / bound. The bound is fixed, so the time is in proportion to n."""

    propose: Propose
    bound: Bound

    @torch.no_grad()
    def sample(
        self, n: int, generator: torch.Generator | None = None, on_kept: Callable[[int], object] = lambda count: None
    ) -> Draws:
        """``n`` independent draws (n, d). Raises ``RejectionError`` if next to no proposals are kept."""
        batches = []
        kept = 0
        proposed = 0
        mass = 0.0
        mass_above = 0.0
        while True:
            draws, log_ratios = self.propose(self._batch_size(n - kept, kept, proposed), generator)
            if not proposed and n > BATCH_SIZE:
                # The batches and their concatenation are held together.
                check_draws(n, 2 * draws[0].nbytes)
            is_kept = log_ratios - log_uniform(log_ratios, generator) > self.bound.log_value
            batches.append(draws[is_kept][: n - kept])
            on_kept(len(batches[-1]))
            kept += len(batches[-1])
            proposed += len(draws)
            ratios = (log_ratios.double() - self.bound.log_value).exp()
            mass += float(ratios.sum())
            mass_above += float((ratios - 1).clamp(min=0).sum())
            if kept == n:
                return Draws(torch.cat(batches), mass_above / mass if self.bound.is_empirical else None)
            if proposed >= PILOT_SIZE and kept < proposed * _HOPELESS_ACCEPTANCE:
                raise RejectionError(
                    f"Rejection kept only {kept} of {proposed} proposals. Sample with method='hmc' instead."
                )

    def _batch_size(self, missing: int, kept: int, proposed: int) -> int:
        if proposed and not kept:
            return min(4 * proposed, BATCH_SIZE)
        # A few more than should be needed, so that one batch is usually enough.
        return min(int(1.1 * missing / self.bound.acceptance) + 16, BATCH_SIZE)


@torch.no_grad()
def empirical_bound(propose: Propose, size: int = PILOT_SIZE) -> Bound:
    """A bound for ratios that have no useful known one, from a pilot that is the same each time.

    Draws under it slightly under-represent any region where the ratio is higher.
    """
    log_ratios = _log_ratios(propose, size, torch.Generator().manual_seed(0)).double()
    largest = float(log_ratios.max())
    ratios = (log_ratios - largest).exp().sort(descending=True).values
    # The mass above each ratio, if that were the bound.
    above = ratios.cumsum(0) - ratios * torch.arange(1, size + 1, device=ratios.device)
    bound = ratios[above <= _PILOT_MISSED_MASS * ratios.sum()].min()
    return Bound(largest + math.log(bound), float(ratios.clamp(max=bound).mean() / bound), is_empirical=True)


@torch.no_grad()
def log_normalizer(propose: Propose, n: int, generator: torch.Generator | None) -> tuple[float, float]:
    """log ∫ exp(-E) and its standard error, as the log of the mean ratio over ``n`` proposals. It needs no bound."""
    log_ratios = _log_ratios(propose, n, generator)
    largest = log_ratios.max()
    ratios = (log_ratios - largest).exp()
    mean = ratios.mean()
    return float(largest + mean.log()), float(ratios.std() / mean) / len(ratios) ** 0.5


def _log_ratios(propose: Propose, n: int, generator: torch.Generator | None) -> Tensor:
    # Stored models' constants follow from these sizes: a pilot comes in batches, and any other number at once.
    if n % BATCH_SIZE:
        return propose(n, generator).log_ratios
    return torch.cat([propose(BATCH_SIZE, generator).log_ratios for _ in range(n // BATCH_SIZE)])
