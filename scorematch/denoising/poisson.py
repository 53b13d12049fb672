"""Removing the noise of photon counts.

The estimate is Tweedie's formula between Anscombe's transform and its unbiased inverse. Hyvärinen's loss cannot train
it: on whole numbers that loss has no lower bound, and below a few photons the transform's noise is not of level 1.
So the score is trained by the Poisson analogue of denoising score matching, which holds at any count.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from scorematch.denoising.levels import Squares, check_poisson
from scorematch.denoising.result import Denoised
from scorematch.denoising.training import Schedule, train
from scorematch.denoising.views import HELD_OUT, Symmetry, posterior_mean
from scorematch.energies.local import LocalEnergy
from scorematch.risk.sure import PosteriorMean

# The share of the photons that training hides. With fewer, the gradient is noisier. With more, the image is.
_HIDDEN = 0.25
# The risk estimate takes a photon from one of this many groups of pixels at a time.
_GROUPS = 8
# The standard deviations, in pixels, among which the risk estimate chooses the final blur.
_BLURS = (0.0, 0.4, 0.5, 0.7, 1.0, 1.4, 2.0, 3.0)


def anscombe(counts: Tensor) -> Tensor:
    """2√(y + 3/8), whose variance is near 1 for Poisson counts y with a mean above 3."""
    return 2 * (counts + 3 / 8).clamp_min(0).sqrt()


def unbiased_inverse(z: Tensor) -> Tensor:
    """The Poisson mean at which ``anscombe`` has the expectation z, in Mäkitalo and Foi's closed form."""
    root = math.sqrt(3 / 2)
    z = z.clamp_min(root)
    return (z**2 / 4 + root / 4 / z - 11 / 8 / z**2 + 5 / 8 * root / z**3 - 1 / 8).clamp_min(0)


def thin(counts: Tensor) -> tuple[Tensor, Tensor]:
    """Hide each photon at random. Return those that are left, and an independent estimate of their mean."""
    whole = counts.round().clamp_min(0)
    # Calibrated counts are not whole. Their remainder is shared out, which keeps both parts unbiased.
    hidden = torch.binomial(whole, torch.full_like(whole, _HIDDEN)) + _HIDDEN * (counts - whole)
    return counts - hidden, hidden * (1 - _HIDDEN) / _HIDDEN


def denoise_poisson(
    pages: Tensor,
    gain: float,
    offset: float,
    read_noise: float,
    width: int,
    dilations: Sequence[int],
    schedule: Schedule,
) -> Denoised:
    """The mean of the pages (N, C, H, W), which are gain · counts + offset + read noise, as an image of that shape."""
    # With its variance added to the counts, read noise passes for the noise of that many more photons.
    zero = offset - read_noise**2 / gain
    counts = (pages - zero) / gain
    if counts.mean() <= 0:
        raise ValueError(f"Photon counts cannot be negative, but the image's mean is below offset={offset:g}.")
    check_poisson(Squares(counts, counts=True), gain)
    centre = anscombe(counts).mean((0, 2, 3), keepdim=True)
    thinned_centre = math.sqrt(1 - _HIDDEN) * centre
    energy = LocalEnergy(pages.shape[1], width, dilations).to(pages.device, torch.float32)

    def estimate(y: Tensor, centre: Tensor = centre, views: Sequence[Symmetry] = HELD_OUT) -> Tensor:
        return unbiased_inverse(posterior_mean(energy, (anscombe(y) - centre).float(), views) + centre)

    def patch_loss(patch: Tensor, view: Symmetry) -> Tensor:
        # Counts are turned and mirrored, but only their transform has a negative.
        left, target = thin(view._replace(sign=1)(patch))
        z = view.sign * (anscombe(left) - thinned_centre).float()
        mean = unbiased_inverse(view.sign * PosteriorMean(energy)(z) + thinned_centre)
        # Dividing by the variance gives dark and bright patches gradients of one size.
        return functional.mse_loss(mean, target) / (patch.mean().clamp_min(0) + 0.1)

    def held_out_risk(middle: Tensor) -> float:
        left, target = thin(middle)
        return float(functional.mse_loss(estimate(left, thinned_centre, HELD_OUT[:1]), target))

    best_step = train(energy, counts, schedule, patch_loss, held_out_risk)
    mean = estimate(counts)
    risks = poisson_risks(estimate, counts, mean, _BLURS)
    risk, blur = min(zip(risks, _BLURS, strict=True))
    return Denoised(
        image=(gain * blurred(mean, blur) + zero).cpu().numpy(),
        sure=gain**2 * risk,
        # (y - λ)² - y has the variance 2λ².
        standard_error=gain**2 * math.sqrt(2 * float(mean.square().mean()) / mean.numel()),
        clipped=0.0,
        steps=best_step,
        energy=energy,
        sigma=gain * math.sqrt(float(counts.mean())),
        blur=blur,
    )


def poisson_risks(
    estimate: Callable[[Tensor], Tensor], counts: Tensor, mean: Tensor, blurs: Sequence[float]
) -> list[float]:
    """Estimates of the mean squared error of f = ``estimate``, whose value at the counts is ``mean``, after each blur.

    By Hudson's identity, the mean of (f_i(y) - y_i)² - y_i + 2 y_i (f_i(y) - f_i(y - e_i)) is unbiased. The pixels lose
    their photon a random group at a time. What the rest of its group does to a pixel is what the other groups do to it.
    """
    groups = torch.randint_like(counts, _GROUPS, dtype=torch.uint8)
    risks = [float(((blurred(mean, blur) - counts).square() - counts).mean()) for blur in blurs]
    for group in range(_GROUPS):
        is_member = groups == group
        change = estimate(torch.where(is_member & (counts > 0), counts - 1, counts)) - mean
        weights = torch.where(is_member, -counts, counts / (_GROUPS - 1))
        for index, blur in enumerate(blurs):
            risks[index] += 2 * float((weights * blurred(change, blur)).mean())
    return risks


def blurred(pages: Tensor, blur: float) -> Tensor:
    """The pages (N, C, H, W) under a Gaussian blur with this standard deviation."""
    if blur == 0:
        return pages
    radius = math.ceil(3 * blur)
    weights = (-((torch.arange(-radius, radius + 1, dtype=torch.float64) / blur) ** 2) / 2).softmax(0).tolist()
    pages = functional.pad(pages, [radius] * 4, mode="reflect")
    for axis in (2, 3):
        size = pages.shape[axis] - 2 * radius
        total = torch.zeros_like(pages.narrow(axis, 0, size))
        for start, weight in enumerate(weights):
            total.add_(pages.narrow(axis, start, size), alpha=weight)
        pages = total
    return pages
