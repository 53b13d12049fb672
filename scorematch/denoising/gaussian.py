"""Removing Gaussian noise, by Hyvärinen's loss and Tweedie's formula."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from scorematch.denoising.clipping import Clipping
from scorematch.denoising.levels import Squares, check_gaussian
from scorematch.denoising.result import Denoised
from scorematch.denoising.training import Schedule, train
from scorematch.denoising.views import HELD_OUT, Symmetry, posterior_mean, tiles
from scorematch.derivatives.traces import HutchinsonTrace, Trace
from scorematch.energies.local import LocalEnergy
from scorematch.risk.sure import PosteriorMean, sure
from scorematch.rules.loss import ScoreMatchingLoss
from scorematch.warning import warn

# How often clipped pixels are drawn again, around the trained posterior mean or at a new estimate of σ.
_REDRAWS = 3
# At 512 × 512, these probes add an error below 1% to SURE, less than the noise itself does.
_PROBES = 4


def estimate_sigma(pages: Tensor) -> float:
    """The standard deviation of the white noise in the pages (N, C, H, W)."""
    clipped = Clipping(pages).side != 0
    level = Squares(pages, clipped).level()
    sigma = level.sigma
    # In a clean ramp, rounding is all that is left.
    if sigma <= 1e-7 * float(pages.std()):
        raise ValueError("The image shows no noise.")
    if level.is_coloured or level.is_hidden:
        warn(
            "The noise is correlated between neighbours, as after resizing or compression, or else texture hides it. "
            "Either way, the estimate of sigma and SURE are not to be trusted."
        )
    if clipped.any():
        for _ in range(_REDRAWS):
            sigma *= Squares(Clipping(pages / sigma).first_guess(), clipped).level().sigma
    return sigma


def denoise_gaussian(
    pages: Tensor, sigma: float, width: int, dilations: Sequence[int], schedule: Schedule, trace: Trace
) -> Denoised:
    """The posterior mean of the pages (N, C, H, W), as an image of that shape."""
    # From here on, images are in units of σ. The energy sees them centred as well.
    centre = pages.mean((0, 2, 3), keepdim=True) / sigma
    clipping = Clipping(pages / sigma)
    y = (clipping.first_guess() - centre).float()
    check_gaussian(Squares(y, clipping.side != 0), sigma)
    energy = LocalEnergy(pages.shape[1], width, dilations).to(y)
    loss = ScoreMatchingLoss(trace=trace)

    def patch_loss(patch: Tensor, view: Symmetry) -> Tensor:
        return loss(energy, view(patch)) / patch.numel()

    best_step = train(energy, y, schedule, patch_loss, lambda middle: _sure(energy, middle, HELD_OUT[:1], 1))
    if clipping.share:
        for _ in range(_REDRAWS):
            redrawn = clipping.redrawn(posterior_mean(energy, y) + centre)
            y = (redrawn - centre).float()
    risk = _sure(energy, y, HELD_OUT, _PROBES)
    mean = (posterior_mean(energy, y) + centre).clamp(clipping.low, clipping.high)
    return Denoised(
        image=(sigma * mean).cpu().numpy(),
        sure=sigma**2 * risk,
        standard_error=sigma**2 * math.sqrt(2 / y.numel()),
        clipped=clipping.share,
        steps=best_step,
        energy=energy,
        sigma=sigma,
    )


@torch.no_grad()
def _sure(energy: LocalEnergy, y: Tensor, views: list[Symmetry], probes: int) -> float:
    """SURE of one value, in units of σ²."""
    risks = []
    for place, tile_energy in tiles(energy, y, energy.field - 1, views):
        risks.append(float(sure(PosteriorMean(tile_energy), y[place], 1.0, HutchinsonTrace(probes))))
    return sum(risks) / y.numel()
