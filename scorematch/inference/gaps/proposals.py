"""The mixtures from which the missing cells are first drawn, before the energy weighs and moves them."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from scorematch.energies.conditional import ConditionalEnergy
from scorematch.energies.gaussian import GaussianEnergy
from scorematch.energies.mixtures.mixture import MixtureEnergy
from scorematch.inference.gaps.mixtures import GAUSSIAN, Mixture, SliceMixture
from scorematch.inference.gaps.slices import Slices
from scorematch.inference.proposal import fit_proposal
from scorematch.inference.target import Randomness

# Of an ensemble's members, so many cover its density about as well as all of them do.
_MAX_MEMBERS = 8
# One more component, with heavy tails and at least as wide as the rows, covers what the others miss.
_DEFENSIVE_SHARE = 0.05
_DEFENSIVE_DEGREES = 3.0
# Keeps that component's covariance invertible, and lets it leave any thin sheet that the rows lie on.
_DEFENSIVE_RIDGE = 0.1


class Proposal:
    """A density that is close to the model's on any slice, and that can be sampled exactly.

    Args:
        rows: Training rows (N, d), joined with their conditions.
        members: Mixtures that the model holds. Without any, one is fitted to the rows.
        is_exact: Whether the only member is the model's density.
    """

    def __init__(self, rows: Tensor, members: list[Mixture], is_exact: bool) -> None:
        self.is_exact = is_exact
        self._is_fitted = not members
        self._members = members or [fitted_to(rows)]
        covariance = torch.atleast_2d(rows.T.cov())
        covariance = covariance + _DEFENSIVE_RIDGE * covariance.diagonal().diag()
        self._wide = Mixture(rows.new_zeros(1), rows.mean(0)[None], covariance.inverse()[None], rows.new_ones(1))

    @property
    def components(self) -> int:
        return 1 + sum(len(member.means) for member in self._members)

    def on(self, slices: Slices) -> SliceMixture:
        members = [member.on(slices) for member in self._members]
        if self.is_exact:
            return members[0]
        if self._is_fitted:
            # The energy may weigh the modes otherwise, and can only correct that for modes that get some draws.
            members = [replace(member, log_weights=member.log_weights / 2) for member in members]
        wide = self._wide.on(slices)
        wide = replace(wide, degrees=wide.degrees.clamp(max=_DEFENSIVE_DEGREES))
        shares = [(1 - _DEFENSIVE_SHARE) / len(members)] * len(members)
        return SliceMixture.pool([*members, wide], [*shares, _DEFENSIVE_SHARE])


def mixtures_in(energy: nn.Module, dim: int) -> tuple[list[Mixture], bool]:
    """The mixtures of ``dim`` columns that a library energy holds, and whether it is exactly one of them."""
    if isinstance(energy, ConditionalEnergy) and isinstance(energy.energy, nn.Module):
        energy = energy.energy
    # A user's module may call its parts on anything.
    if not type(energy).__module__.startswith("scorematch."):
        return [], False
    if isinstance(energy, GaussianEnergy):
        mean = energy.mean.double()
        precision = energy.covariance.double().inverse()
        return [Mixture(mean.new_zeros(1), mean[None], precision[None], mean.new_full((1,), GAUSSIAN))], True
    members = [part for part in energy.modules() if isinstance(part, MixtureEnergy) and part.dim == dim]
    # An ensemble lists its members by kind, so evenly spaced ones have every kind.
    stride = 1 + (len(members) - 1) // _MAX_MEMBERS
    return [_of_energy(member) for member in members[:: max(1, stride)]], isinstance(energy, MixtureEnergy)


def _of_energy(energy: MixtureEnergy) -> Mixture:
    factors = energy.factors.double()
    log_weights = energy.logits.double().log_softmax(0)
    degrees = torch.full_like(log_weights, energy.degrees or GAUSSIAN)
    return Mixture(log_weights, energy.means.double(), factors @ factors.mT, degrees)


def fitted_to(rows: Tensor) -> Mixture:
    """A mixture that covers the rows (N, d)."""
    fitted = fit_proposal(rows[:, None], Randomness(torch.Generator().manual_seed(0), rows))
    precisions = torch.cholesky_inverse(fitted.factors, upper=True)
    return Mixture(fitted.log_weights, fitted.means, precisions, fitted.freedoms)
