"""The posterior mean of an image, under an energy that score matching fits to its noisy patches."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scorematch.data.seeds import seeded
from scorematch.denoising.noise import Clipping, check_level
from scorematch.denoising.views import HELD_OUT, Symmetry, random_patch, tiles
from scorematch.derivatives.traces import HutchinsonTrace, Trace
from scorematch.energies.local import LocalEnergy
from scorematch.inputs import as_tensor
from scorematch.progress import bar as progress_bar
from scorematch.risk.sure import PosteriorMean, sure
from scorematch.rules.loss import ScoreMatchingLoss
from scorematch.threads import shares_cores
from scorematch.validators import check_count, check_positive

_MIN_SIDE = 16
_MAX_CHANNELS = 4
# With more passes over the pixels than this, the network starts to learn their noise.
_PASSES = 80
_MAX_STEPS = 8000
_WARM_UP_STEPS = 20
# Training checks SURE about this often, on a central square of at most this side.
_CHECKS = 10
_CHECKED_SIDE = 512
# How often clipped pixels are drawn again around the trained posterior mean.
_REDRAWS = 3
# At 512 × 512, these probes add an error below 1% to SURE, less than the noise itself does.
_PROBES = 4


@dataclass
class Denoised:
    """What ``denoise`` returns.

    Attributes:
        image: The posterior mean, as float64 in the shape and units of the input.
        sure: Stein's estimate of the mean squared error of a value.
        standard_error: The standard error of ``sure``. It is about σ²·√(2/n) for n values, because the mean square of
            the noise in this one image is unknown.
        clipped: The share of values that were clipped and drawn again. If there are any, SURE is approximate.
        steps: The number of training steps behind the weights that were kept.
        energy: The energy of (image - its channels' means) / sigma, with channels first.

    Example:
        >>> noisy = np.random.default_rng(0).normal(0.5, 0.1, (16, 16))
        >>> result = denoise(noisy, 0.1, steps=2)
        >>> result.image.shape, result.clipped, round(result.standard_error, 5)
        ((16, 16), 0.0, 0.00088)
    """

    image: np.ndarray = field(repr=False)
    sure: float
    standard_error: float
    clipped: float
    steps: int
    energy: LocalEnergy = field(repr=False)

    def __str__(self) -> str:
        text = f"SURE estimates the mean squared error at {self.sure:.3g} ± {self.standard_error:.2g}."
        if self.clipped:
            text += f" It is approximate, as {self.clipped:.1%} of the values were clipped."
        return text


@shares_cores
def denoise(
    image: Any,
    sigma: float,
    *,
    steps: int | None = None,
    patch: int | None = None,
    width: int = 16,
    dilations: Sequence[int] = (1, 2, 3),
    learning_rate: float = 0.006,
    trace: Trace | None = None,
    seed: int = 0,
) -> Denoised:
    """Remove white Gaussian noise from one image, with no clean image and no pretrained weights.

    A ``LocalEnergy`` is fitted to the noisy image's patches by Hyvärinen's loss, which is SURE of the
    posterior mean y + σ² ∇log p(y), up to constants. That mean is the result.

    Args:
        image: An array or a tensor of shape (H, W), (H, W, C) or (C, H, W), with sides of at least 16 and C ≤ 4.
        sigma: The noise's standard deviation, in the image's units.
        steps: Training steps, of one patch each. By default 80 passes over the pixels, up to 8,000 steps.
        patch: A patch's side. By default an eighth of the image's, from 32 to 64.
        width: The number of channels in the hidden layers of the ``LocalEnergy``.
        dilations: The dilation of each of its convolutions. Larger ones let it see farther.
        learning_rate: Adam's learning rate. After a short warm-up it falls linearly to 0.
        trace: The trace in training. By default, ``HutchinsonTrace()``.
        seed: Decides the result. The caller's random state is left as it was.

    Returns:
        The denoised ``image`` in the shape of the input, with ``sure``, an estimate of its mean squared error.

    Raises:
        ValueError: If the image is constant or has missing values, or ``sigma`` is far from the noise that it shows.

    Example:
        >>> noisy = np.random.default_rng(0).normal(0.5, 0.1, (32, 32))
        >>> result = denoise(noisy, 0.1, steps=20)
        >>> bool(result.image.std() < 0.05 and result.sure < 0.05**2)
        True
    """
    check_positive("sigma", sigma)
    check_positive("learning_rate", learning_rate)
    result = as_tensor(image).detach().to(torch.float64, copy=True)
    # This is a view, so what is written to it at the end goes into ``result``.
    planes = _channels_first(result)
    distinct, sources = _noisy_channels(planes)
    pixels = planes[0].numel()
    if patch is None:
        patch = min(64, max(32, math.isqrt(pixels) // 8))
    patch = check_count("patch", patch)
    if steps is None:
        steps = min(_MAX_STEPS, _PASSES * pixels // patch**2)
    steps = check_count("steps", steps)
    if trace is None:
        trace = HutchinsonTrace()

    # From here on, images are in units of σ. The energy sees them centred as well.
    centre = planes[distinct].mean((1, 2), keepdim=True) / sigma
    clipping = Clipping(planes[distinct][None] / sigma)
    with seeded(seed, result.device), torch.inference_mode(False):
        y = (clipping.first_guess() - centre).float()
        check_level(y, sigma)
        energy = LocalEnergy(len(distinct), width, dilations).to(y)
        best_step = _train(energy, y, steps, patch, learning_rate, trace)
        if clipping.share:
            for _ in range(_REDRAWS):
                redrawn = clipping.redrawn(_posterior_mean(energy, y) + centre)
                y = (redrawn - centre).float()
        risk = _sure(energy, y, HELD_OUT, _PROBES)
        mean = (_posterior_mean(energy, y) + centre).clamp(clipping.low, clipping.high)
    for channel, source in sources.items():
        planes[channel] = sigma * mean[0, source]
    return Denoised(
        image=result.cpu().numpy(),
        sure=sigma**2 * risk,
        standard_error=sigma**2 * math.sqrt(2 / y.numel()),
        clipped=clipping.share,
        steps=best_step,
        energy=energy,
    )


def _channels_first(image: Tensor) -> Tensor:
    """A view of shape (C, H, W)."""
    planes = image
    if planes.ndim == 2:
        planes = planes[None]
    if planes.ndim == 3 and planes.shape[2] <= _MAX_CHANNELS:
        planes = planes.permute(2, 0, 1)
    if planes.ndim != 3 or len(planes) > _MAX_CHANNELS or min(planes.shape[1:]) < _MIN_SIDE:
        raise ValueError(
            f"Expected one image of at least {_MIN_SIDE} × {_MIN_SIDE} pixels with up to {_MAX_CHANNELS} channels, "
            f"not shape {tuple(image.shape)}."
        )
    if not planes.isfinite().all():
        raise ValueError("The image has missing or infinite values. Fill them in, or crop it.")
    return planes


def _noisy_channels(planes: Tensor) -> tuple[list[int], dict[int, int]]:
    """The channels with noise of their own, and for each channel that varies, which of those it equals.

    A grey image may be stored as three equal channels, whose noise must not count as independent.
    """
    distinct: list[int] = []
    sources = {}
    for channel, plane in enumerate(planes):
        if plane.amin() == plane.amax():
            continue
        equal = [index for index, other in enumerate(distinct) if planes[other].equal(plane)]
        if equal:
            sources[channel] = equal[0]
        else:
            sources[channel] = len(distinct)
            distinct.append(channel)
    if not distinct:
        raise ValueError("The image is constant, so it has no noise.")
    return distinct, sources


@torch.enable_grad()
def _train(energy: LocalEnergy, y: Tensor, steps: int, patch: int, learning_rate: float, trace: Trace) -> int:
    """Leave the energy at the weights whose SURE is lowest on a held-out view, and return their step."""
    loss = ScoreMatchingLoss(trace=trace)
    optimizer = torch.optim.Adam(energy.parameters(), learning_rate, betas=(0.9, 0.99))
    top, left = (max(0, size - _CHECKED_SIDE) // 2 for size in y.shape[2:])
    middle = y[:, :, top : top + _CHECKED_SIDE, left : left + _CHECKED_SIDE]
    steps_per_check = max(_WARM_UP_STEPS, steps // _CHECKS)
    best_risk = math.inf
    best_step = 0
    best_state = None
    with progress_bar("Denoising", "step", steps) as bar:
        for step in range(1, steps + 1):
            warm_up = min(1, step / min(_WARM_UP_STEPS, steps / 4))
            decay = 1 - (step - 1) / steps
            optimizer.param_groups[0]["lr"] = learning_rate * warm_up * decay
            optimizer.zero_grad()
            x = random_patch(y, patch)
            (loss(energy, x) / x.numel()).backward()
            optimizer.step()
            bar.update()
            # Counting from the end makes the last step a checked one.
            if (steps - step) % steps_per_check == 0:
                # The probe is the same each time, so that its error drops out of the comparison.
                with seeded(0, y.device):
                    risk = _sure(energy, middle, HELD_OUT[:1], 1)
                if risk < best_risk:
                    best_risk = risk
                    best_step = step
                    best_state = copy.deepcopy(energy.state_dict())
    if best_state is None:
        raise ValueError(f"Training diverged. Lower learning_rate from {learning_rate:g}.")
    energy.load_state_dict(best_state)
    return best_step


@torch.no_grad()
def _posterior_mean(energy: LocalEnergy, y: Tensor) -> Tensor:
    mean = torch.empty_like(y)
    for place, tile_energy in tiles(energy, y, energy.field - 1, HELD_OUT):
        mean[place] = PosteriorMean(tile_energy)(y[place])
    return mean


@torch.no_grad()
def _sure(energy: LocalEnergy, y: Tensor, views: list[Symmetry], probes: int) -> float:
    """SURE of one value, in units of σ²."""
    risks = []
    for place, tile_energy in tiles(energy, y, energy.field - 1, views):
        risks.append(float(sure(PosteriorMean(tile_energy), y[place], 1.0, HutchinsonTrace(probes))))
    return sum(risks) / y.numel()
