"""Coordinates of x that one backward pass can differentiate together, because no term of the energy joins them.

Reference: A. R. Curtis, M. J. D. Powell and J. K. Reid (1974), "On the estimation of sparse Jacobian matrices".
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from scorematch.batch import Batch
from scorematch.derivatives.autograd import AutogradExpansion, pull_back
from scorematch.derivatives.expansion import ClosedForm, Energy, Expansion
from scorematch.estimation.parameters import Parameters


class CoordinateGroups(NamedTuple):
    """C groups of the d coordinates. A sum of terms in one coordinate each, such as a Dirichlet, has one group.

    Attributes:
        masks: 1 where a coordinate is in a group, and else 0, of shape (C, d).
        owners: The one coordinate of each group whose score an entry of θ can change, of shape (C, P).
    """

    masks: Tensor
    owners: Tensor


def singletons(dim: int, parameters: Parameters, like: Tensor) -> CoordinateGroups:
    """A group for each coordinate, which is right for any energy."""
    owners = torch.arange(dim, device=like.device)[:, None].expand(-1, len(parameters.start))
    return CoordinateGroups(torch.eye(dim, dtype=like.dtype, device=like.device), owners)


def find_groups(parameters: Parameters, probe: Batch, batches: Iterable[Batch]) -> CoordinateGroups:
    """The groups that some rows suggest if all the batches bear them out, and else singletons. θ must be random."""
    slopes = _Slopes(parameters, probe)
    alone = singletons(probe.x[0].numel(), parameters, probe.x)
    in_x, in_theta = [], []
    for axis in alone.masks:
        curvatures, gradient = slopes.derivatives(axis)
        in_x.append((curvatures != 0).any(0))
        in_theta.append(gradient != 0)
    touches = torch.stack(in_theta).to(probe.x.dtype)
    is_joined = torch.stack(in_x) | (touches @ touches.T > 0)
    masks = torch.nn.functional.one_hot(_colours(is_joined | is_joined.T)).T.to(probe.x)
    # An entry that touches no coordinate of a group gets any one of them.
    owners = torch.stack([(mask[:, None] * (1 + touches)).argmax(0) for mask in masks])
    groups = CoordinateGroups(masks, owners)
    if len(masks) < len(alone.masks) and all(_holds(groups, _Slopes(parameters, batch)) for batch in batches):
        return groups
    return alone


class _Slopes:
    """∇E at some rows, each row with a random factor so that no two cancel in a sum."""

    def __init__(self, parameters: Parameters, batch: Batch) -> None:
        self._parameters = parameters
        self._x = batch.x.clone().requires_grad_()
        energies = parameters.module(self._x.clone(), **batch.conditions)
        factors = 1 + torch.rand(energies.shape, generator=torch.Generator().manual_seed(0), device="cpu")
        (slopes,) = pull_back(energies, [self._x], factors.to(energies), graph=True)
        self._slopes = slopes.flatten(1)

    def derivatives(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        """The derivatives of Σ_rows ⟨∇E, direction⟩ in x, of shape (B, d), and in θ, of shape (P,)."""
        inputs = [self._x, *self._parameters.trainable.values()]
        in_x, *in_theta = pull_back(self._slopes, inputs, direction.expand_as(self._slopes), graph=False)
        return in_x.flatten(1), self._parameters.gather(in_theta)


def _colours(is_joined: Tensor) -> Tensor:
    """For each coordinate in turn, the lowest number that none of those joined to it has."""
    is_joined = is_joined.cpu()
    colours = torch.zeros(len(is_joined), dtype=torch.long, device="cpu")
    for coordinate in range(1, len(is_joined)):
        taken = colours[:coordinate][is_joined[coordinate, :coordinate]]
        colours[coordinate] = torch.bincount(taken, minlength=coordinate + 1).argmin()
    return colours


def _holds(groups: CoordinateGroups, slopes: _Slopes) -> bool:
    """Whether scaling each coordinate of a group scales only its own curvature and its own entries of θ."""
    factors = torch.linspace(1, 2, groups.masks.shape[1]).to(groups.masks)
    tolerance = torch.finfo(factors.dtype).eps ** 0.5
    for mask, owners in zip(*groups, strict=True):
        in_x, in_theta = slopes.derivatives(mask)
        scaled_in_x, scaled_in_theta = slopes.derivatives(mask * factors)
        pairs = [(mask * scaled_in_x, mask * factors * in_x), (scaled_in_theta, factors[owners] * in_theta)]
        if not all(torch.allclose(found, expected, rtol=tolerance, atol=0) for found, expected in pairs):
            return False
    return True


class ByAutograd(ClosedForm):
    """An energy that is differentiated by plain autograd, where the fast path would cost more than it saves.

    With ``groups``, the trace of its Hessian takes one pass for each group.
    """

    def __init__(self, energy: Energy, groups: CoordinateGroups | None = None) -> None:
        self.energy = energy
        self.groups = groups

    def __call__(self, x: Tensor, **conditions: Any) -> Tensor:
        return self.energy(x, **conditions)

    def expand(self, x: Tensor, **conditions: Any) -> Expansion:
        if self.groups is None or len(self.groups.masks) == x[0].numel():
            return AutogradExpansion(self.energy, x, conditions)
        return _GroupedExpansion(self.energy, x, conditions, self.groups.masks)


class _GroupedExpansion(AutogradExpansion):
    def __init__(self, energy: Energy, x: Tensor, conditions: dict[str, Any], masks: Tensor) -> None:
        super().__init__(energy, x, conditions)
        self._masks = masks

    def trace(self, basis: Tensor | None = None) -> Tensor:
        return super().trace(self._masks if basis is None else basis)

    def diagonal(self) -> Tensor:
        return torch.stack([self._products(mask[None, None])[0] * mask for mask in self._masks]).sum(0)
