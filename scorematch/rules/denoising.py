"""Denoising score matching, at one noise level or at many."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from scorematch.batch import Batch
from scorematch.derivatives.checks import check_batch, check_reduction, reduce
from scorematch.derivatives.modes import uncompiled
from scorematch.derivatives.paths import Energy, score
from scorematch.energies.diffusion.levels import levels_at
from scorematch.energies.protocols import is_noise_conditional
from scorematch.rules.traits import LossTraits
from scorematch.validators import check_positive


class DenoisingLoss(nn.Module):
    """Denoising score matching: each row's loss is |σ s(x + σz) + z|², with z ~ N(0, I) and s = -∇E.

    The minimiser is the density of x + σz, that is the data blurred by σ (Vincent 2011). No second
    derivative is needed. The value is not on the scale of ``ScoreMatchingLoss``: a zero score gives d.
    ``DiffusionLoss`` covers many levels with any kernel, and also on the sphere and the torus.

    Args:
        sigma: One noise level, for any energy. With None, the energy must be noise-conditional (its
            attribute ``sigmas`` is a tensor, and it takes ``sigma=`` of shape (B,)), and each row draws one
            of its levels.
        reduction: "mean", "sum" or "none".
        generator: The source of the noise. Torch's global one by default.
        antithetic: Average over z and -z. This doubles the cost, and cancels the term 2σ⟨s(x), z⟩ whose
            noise swamps the gradient at small σ.
        coupling: The weight of a second term, (σ ∂E/∂σ + |z|² - d)² / d, which is least when E changes
            with σ as -log p does (Guth, Kadkhodaie and Simoncelli 2025, arXiv:2506.05310). It carries the
            weights of separate modes from the high levels down to the energy of the lowest. σ is then
            also drawn from between the levels, and the energy must be smooth in it.

    Example:
        >>> loss = DenoisingLoss(sigma=0.5, reduction="none")
        >>> loss(lambda x: x.square().sum(1) / 2, torch.randn(8, 3)).shape
        torch.Size([8])
    """

    def __init__(
        self,
        sigma: float | None = None,
        reduction: str = "mean",
        generator: torch.Generator | None = None,
        antithetic: bool = True,
        coupling: float = 0.0,
    ) -> None:
        super().__init__()
        if sigma is not None:
            sigma = check_positive("sigma", sigma)
        reduction = check_reduction(reduction)
        coupling = check_positive("coupling", coupling, zero=True)
        if coupling and sigma is not None:
            raise ValueError("coupling ties many noise levels together: use it with sigma=None.")
        self.sigma = sigma
        self.reduction = reduction
        self.generator = generator
        self.antithetic = antithetic
        self.coupling = coupling

    def extra_repr(self) -> str:
        return f"sigma={self.sigma}, antithetic={self.antithetic}, coupling={self.coupling}"

    @property
    def traits(self) -> LossTraits:
        """What the trainer needs to know of this loss."""
        levels = "many levels" if self.sigma is None else f"sigma {self.sigma:g}"
        return LossTraits(
            name=f"denoising score ({levels})",
            adds_noise=True,
            needs_autograd=type(self).forward is not DenoisingLoss.forward,
            domain=None,
        )

    @uncompiled
    def forward(self, energy: Energy, x: Tensor, /, **conditions: Any) -> Tensor:
        """The loss of an energy on a batch, with fresh noise.

        Args:
            energy: A callable from (B, ...) to (B,) or (B, 1), or a ``ScoreField``.
            x: The clean rows, of shape (B, ...).
            **conditions: Keyword arguments for the energy, such as ``given``.

        Returns:
            A scalar, or with ``reduction="none"`` shape (B,).
        """
        check_batch(x)
        return reduce(self._losses_at(energy, x, self._levels(energy, x), conditions), self.reduction)

    def _losses_at(
        self,
        energy: Energy,
        x: Tensor,
        sigma: Tensor,
        conditions: dict[str, Any],
        score_of: Callable[..., Tensor] = score,
    ) -> Tensor:
        """Each row's loss at its level in ``sigma`` (B,), with fresh noise."""
        losses = partial(self._row_losses, score_of, energy)
        noise = self._draw(torch.randn, x.shape, x)
        if not self.antithetic:
            return losses(x, sigma, noise, conditions)
        if conditions.keys() <= {"given"}:
            twice = Batch.cat([Batch(x, conditions)] * 2)
            both = losses(twice.x, sigma.repeat(2), torch.cat([noise, -noise]), {**twice.conditions})
            return both.view(2, -1).mean(0)
        # A user's other conditions may hold one entry a row in any form, so the batch must keep its size.
        return torch.stack([losses(x, sigma, z, conditions) for z in (noise, -noise)]).mean(0)

    def _draw(self, sampler: Any, shape: tuple[int, ...], like: Tensor) -> Tensor:
        device = like.device if self.generator is None else self.generator.device
        return sampler(shape, generator=self.generator, dtype=like.dtype, device=device).to(like.device)

    def _levels(self, energy: Energy, x: Tensor) -> Tensor:
        if self.sigma is not None:
            return x.new_full((len(x),), self.sigma)
        if not is_noise_conditional(energy):
            raise ValueError(
                "Denoising at many levels needs a noise-conditional energy, such as NoiseConditionalEnergy.\n"
                "For this energy give the loss one level, for example sigma=0.1."
            )
        sigmas = energy.sigmas.to(x)
        uniform = self._draw(torch.rand, (len(x),), x)
        if self.coupling:
            return levels_at(sigmas, uniform)
        return sigmas[(uniform * len(sigmas)).long().clamp(max=len(sigmas) - 1)]

    def _row_losses(
        self,
        score_of: Callable[..., Tensor],
        energy: Energy,
        x: Tensor,
        sigma: Tensor,
        z: Tensor,
        conditions: dict[str, Any],
    ) -> Tensor:
        z = z.reshape(len(x), -1)
        column = sigma[:, None]
        noisy = x.reshape(len(x), -1) + column * z
        if not self.coupling:
            if is_noise_conditional(energy):
                conditions = {**conditions, "sigma": sigma}
            scores = score_of(energy, noisy.reshape(x.shape), **conditions).reshape(z.shape)
            return (column * scores + z).square().sum(1)

        def joint(rows: Tensor) -> Tensor:
            return energy(rows[:, :-1].reshape(x.shape), sigma=rows[:, -1], **conditions)

        # With σ as one more coordinate, a single backward pass gives both derivatives.
        scaled_score = column * score_of(joint, torch.cat([noisy, column], 1))
        dim = z.shape[1]
        across_levels = (z.square().sum(1) - dim - scaled_score[:, -1]).square() / dim
        within_level = (scaled_score[:, :-1] + z).square().sum(1)
        return within_level + self.coupling * across_levels
