"""Theorem 1 at every noise level."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from scorematch.batch import Batch
from scorematch.derivatives.checks import check_batch, check_reduction, reduce
from scorematch.derivatives.compiled import compiled_score
from scorematch.derivatives.layerwise.engine import weighted_by
from scorematch.derivatives.modes import uncompiled
from scorematch.derivatives.paths import Energy, score
from scorematch.derivatives.traces import ExactTrace
from scorematch.energies.diffusion.levels import levels_at
from scorematch.energies.diffusion.spaces import SPACES, Space
from scorematch.energies.protocols import NoiseConditional, is_noise_conditional
from scorematch.rules.denoising import DenoisingLoss
from scorematch.rules.domains import Domain, Sphere, Torus
from scorematch.rules.domains.base import prepare_for_loss
from scorematch.rules.loss import ScoreMatchingLoss
from scorematch.rules.traits import LossTraits
from scorematch.validators import check_positive

# A subclass may cover only a part of the sphere or the torus, out of which rows would diffuse.
_SPACE_NAMES: dict[type, str] = {type(None): "euclidean", Sphere: "sphere", Torus: "torus"}
# The standard deviation of the step in log σ to the second level, for rows of one dimension. It shrinks with the
# square root of the dimension, as levels become easier to tell apart.
_LEVEL_STEP = 2.0
# In R^d, a weight above this one cost likelihood, and did not make the energy's modes more accurate.
_COMPARISON_WEIGHT = 0.6
_COMPACT_COMPARISON_WEIGHT = 4.0
# A comparison takes four values of the energy, so only one row in this many gets one.
_ROWS_PER_COMPARISON = 4
# The sphere's random walk only approximates diffusion, so the bound on the curvature gets this much room.
_CURVATURE_SLACK = 2.0


def has_diffusion(domain: Domain | None) -> bool:
    """Whether rows can diffuse in this domain. None stands for R^d."""
    return type(domain) in _SPACE_NAMES


def space_name(domain: Domain | None) -> str:
    """The key of the domain's space in ``SPACES``."""
    if not has_diffusion(domain):
        raise ValueError(
            f"Rows diffuse in R^d, on the sphere and on the torus, but not in {type(domain).__name__}. Leave out the "
            "domain, and declare bounds as preprocessing.logit={name:[low,high]} or preprocessing.log=[name]."
        )
    return _SPACE_NAMES[type(domain)]


def space_of(domain: Domain | None, dim: int) -> Space:
    """The space of rows with ``dim`` values in this domain."""
    return SPACES[space_name(domain)](dim)


def require_noise_conditional(energy: object) -> NoiseConditional:
    """The energy, once it is known to have noise levels."""
    if not is_noise_conditional(energy):
        raise ValueError(
            f"Training at every noise level needs an energy with levels, and {type(energy).__name__} has none. Use "
            "model=diffusion, or give your module a descending buffer sigmas and a method forward(x, sigma=None), in "
            "which sigma has one level a row and None stands for the lowest."
        )
    return energy


class DiffusionLoss(nn.Module):
    """A scoring rule of Theorem 1, applied to rows that have diffused to a random noise level σ.

    A local loss cannot weigh modes that have no rows between them. Noise joins the modes, so the high levels learn
    their weights. A model that is trained like this gets its ``log_prob`` and ``sample`` from the probability flow.

    Each row draws a level from the energy's range ``sigmas``, and diffuses for the time σ² in the rule's domain.
    The rule's kernel is then applied to σ ∇log p, which has about the same size at every level. For Hyvärinen's
    kernel that is σ² times the usual loss. In R^d, the denoising loss has the same minimiser and needs no trace, so it
    is used instead. On the sphere and the torus, its exact form gives no reward for a sharper peak than a diffused
    density can have, which keeps a network from growing thin walls.

    Args:
        rule: A ``ScoreMatchingLoss`` with any kernel and trace, in R^d or on a ``Sphere`` or a ``Torus``. The default
            is Hyvärinen's rule in R^d.
        coupling: The weight of a second term, which ties the energy's values at neighbouring levels together. It gives
            the energy itself the modes' weights. The flow does not need it. In this term the energy must tell a row's
            level from a nearby one, after Grenioux, OuYang and Hernández-Lobato, arXiv:2601.21025.
        reduction: "mean", "sum" or "none".
        antithetic: Whether the denoising loss uses each noise vector with both signs, which lowers its variance.
        max_weight: Each level counts 1 + σ² times, but at most this many. The default of 1 suits the likelihood. More
            favours the large shapes in images, whose loss is small beside that of the fine detail.

    Example:
        >>> import scorematch as sm
        >>> loss = DiffusionLoss(sm.ScoreMatchingLoss(sm.LogCosh(), domain=sm.Torus()), reduction="none")
        >>> loss(sm.DiffusionEnergy(2, "torus"), torch.rand(8, 2)).shape
        torch.Size([8])
    """

    def __init__(
        self,
        rule: ScoreMatchingLoss | None = None,
        coupling: float = 1.0,
        reduction: str = "mean",
        antithetic: bool = True,
        max_weight: float = 1.0,
    ) -> None:
        super().__init__()
        if rule is None:
            rule = ScoreMatchingLoss()
        if not isinstance(rule, ScoreMatchingLoss):
            raise TypeError(f"rule must be a ScoreMatchingLoss, such as ScoreMatchingLoss(LogCosh()), not {rule!r}.")
        space_name(rule.domain)
        self.rule = rule
        self.coupling = check_positive("coupling", coupling, zero=True)
        self.reduction = check_reduction(reduction)
        self.antithetic = antithetic
        self.max_weight = check_positive("max_weight", max_weight)

    def extra_repr(self) -> str:
        return f"coupling={self.coupling}"

    @property
    def traits(self) -> LossTraits:
        """What the trainer needs to know of this loss."""
        of_rule = self.rule.traits
        return replace(
            of_rule,
            name=f"{of_rule.name} at every noise level",
            adds_noise=True,
            needs_autograd=type(self).forward is not DiffusionLoss.forward,
            terms=None,
            for_validation=None,
        )

    @uncompiled
    def forward(self, energy: Energy, x: Tensor, /, **conditions: Any) -> Tensor:
        """The loss of an energy on a batch, with fresh levels and noise.

        Args:
            energy: A module with the buffer ``sigmas``, which takes ``sigma`` of shape (B,).
            x: The clean rows, of shape (B, ...).
            **conditions: Keyword arguments for the energy, such as ``given``.

        Returns:
            A scalar, or with ``reduction="none"`` shape (B,).
        """
        check_batch(x)
        sigmas = require_noise_conditional(energy).sigmas.to(x)
        if self.rule.domain is not None:
            x = prepare_for_loss(self.rule.domain, x)
        batch = Batch(x, conditions)
        space = space_of(self.rule.domain, x[0].numel())
        sigma = levels_at(sigmas, _uniform(len(x), x))
        level_weights = (1 + sigma.square()).clamp(max=self.max_weight)
        losses = level_weights * self._within_levels(energy, batch, space, sigma)
        if self.coupling:
            compared = torch.randperm(len(x), device=x.device)[::_ROWS_PER_COMPARISON]
            weight = _COMPACT_COMPARISON_WEIGHT if space.is_compact else _COMPARISON_WEIGHT
            weight *= self.coupling * len(x) / len(compared)
            comparisons = weight * _between_levels(energy, batch[compared], space, sigmas)
            losses = losses.index_add(0, compared, comparisons.to(losses))
        return reduce(losses, self.reduction)

    def _within_levels(self, energy: Energy, batch: Batch, space: Space, sigma: Tensor) -> Tensor:
        rule = self.rule
        if rule.domain is None and rule.kernel.quadratic and isinstance(rule.trace, ExactTrace):
            score_of = score if rule.backend is None else partial(compiled_score, rule.backend)
            denoising = DenoisingLoss(antithetic=self.antithetic)
            return denoising._losses_at(energy, batch.x, sigma, {**batch.conditions}, score_of)
        rows = batch.x.reshape(len(batch), -1)
        noisy = space.diffuse(rows, sigma[:, None], lambda: torch.randn_like(rows)).reshape(batch.x.shape)
        # The kernel k(σs) has the first term of the energy σE, and σ times its second.
        with weighted_by(sigma.square()):
            terms = rule._terms(energy, noisy, {**batch.conditions, "sigma": sigma}, reduced=False, scales=sigma)
        curvature = sigma * terms.curvature
        if rule.kernel.quadratic and isinstance(rule.trace, ExactTrace):
            curvature = _without_impossible_rewards(curvature, space)
        return terms.gradient + curvature


def _without_impossible_rewards(curvature: Tensor, space: Space) -> Tensor:
    """Hyvärinen's term 2σ² Δlog p, reflected where it is well below what any diffused density can have.

    Diffusion keeps σ² Δlog p ≥ -n in n dimensions (Li and Yau 1986), so the truth's loss stays as it is. Without this,
    a network can grow thin walls: many rows reward their flanks, and clipping hides the few that hit their crests.
    """
    floor = -2 * _CURVATURE_SLACK * space.degrees
    return curvature + 2 * (floor - curvature).relu()


def _between_levels(energy: Energy, batch: Batch, space: Space, sigmas: Tensor) -> Tensor:
    """The logistic loss for telling which of two levels a row has diffused to. It is least if E = -log p at both."""
    shares = _uniform(len(batch), batch.x)
    # The step is symmetric, also where it is reflected at an end of the range, so neither level is likelier.
    step = _LEVEL_STEP / space.degrees**0.5 / (sigmas.max() / sigmas.min()).log().clamp(min=1)
    other_shares = 1 - ((shares + step * torch.randn_like(shares)) % 2 - 1).abs()
    levels = levels_at(sigmas, torch.cat([shares, other_shares]))

    # Each row goes to both levels by the same noise, which then mostly cancels in the gradient.
    rows = batch.x.reshape(len(batch), -1)
    noisy = space.diffuse(rows.repeat(2, 1), levels[:, None], lambda: torch.randn_like(rows).repeat(2, 1))
    # One call, so that dropout treats both levels alike.
    fourfold = Batch.cat([batch] * 4)
    sigma = torch.cat([levels, levels.roll(len(batch))])
    energies = energy(noisy.repeat(2, 1).reshape(fourfold.x.shape), sigma=sigma, **fourfold.conditions)
    at_own_level, at_other_level = energies.reshape(2, 2, -1)
    return nn.functional.softplus(at_own_level - at_other_level).mean(0)


def _uniform(count: int, like: Tensor) -> Tensor:
    """Uniform draws, one from each of ``count`` equal parts of the range and in random order."""
    offsets = torch.rand(count, dtype=like.dtype, device=like.device)
    return (torch.randperm(count, device=like.device) + offsets) / count
