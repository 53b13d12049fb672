"""The posterior mean of an image, under an energy that score matching fits to its noisy patches."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, TypeVar

import numpy as np
import torch
from torch import Tensor

from scorematch.data.seeds import seeded
from scorematch.denoising.gaussian import denoise_gaussian, estimate_sigma
from scorematch.denoising.poisson import denoise_poisson
from scorematch.denoising.result import Denoised
from scorematch.denoising.training import Schedule
from scorematch.derivatives.traces import HutchinsonTrace, Trace
from scorematch.inputs import as_tensor
from scorematch.memory import check_memory
from scorematch.threads import shares_cores
from scorematch.validators import check_choice, check_count, check_positive
from scorematch.warning import warn

_MIN_SIDE = 16
_MAX_CHANNELS = 4
# With more passes over the pixels than this, the network starts to learn their noise.
_PASSES = 80
_MAX_STEPS = 8000
# By default an image is this many patches wide. The loss for counts is noisier, and needs larger ones.
_PATCHES_ACROSS = {"gaussian": 8, "poisson": 2}
# The command's measured peak for photon counts. With clipped Gaussian noise it is a tenth less.
_BYTES_PER_VALUE = 145

_Array = TypeVar("_Array", Tensor, np.ndarray)


@shares_cores
def denoise(
    image: Any,
    sigma: float | None = None,
    *,
    noise: Literal["gaussian", "poisson"] = "gaussian",
    gain: float = 1.0,
    offset: float = 0.0,
    stack: bool = False,
    steps: int | None = None,
    patch: int | None = None,
    width: int = 16,
    dilations: Sequence[int] = (1, 2, 3),
    learning_rate: float = 0.006,
    trace: Trace | None = None,
    seed: int = 0,
) -> Denoised:
    """Remove white Gaussian noise or photon noise from one image, with no clean image and no pretrained weights.

    A ``LocalEnergy`` is fitted to the noisy image's patches by Hyvärinen's loss, which is SURE of the
    posterior mean y + σ² ∇log p(y), up to constants. That mean is the result. For photon counts it is taken after
    Anscombe's transform, and is trained to predict photons that were hidden from it.

    Args:
        image: An array or a tensor of shape (H, W), (H, W, C) or (C, H, W), with sides of at least 16 and C ≤ 4.
        sigma: The noise's standard deviation, in the image's units. By default it is estimated. For photon counts it
            is that of the camera's read noise, and by default there is none.
        noise: "gaussian", or "poisson" for an image that is gain · photon counts + offset.
        gain: For photon counts, what one photon adds to a value.
        offset: For photon counts, the mean value in the dark.
        stack: Whether the image has a first axis of pages, such as a film's frames. One energy is fitted to them all.
        steps: Training steps, of one patch each. By default 80 passes over the pixels, up to 8,000 steps.
        patch: A patch's side. By default an eighth of the image's, or half for photon counts, from 32 to 64.
        width: The number of channels in the hidden layers of the ``LocalEnergy``.
        dilations: The dilation of each of its convolutions. Larger ones let it see farther.
        learning_rate: Adam's learning rate. After a short warm-up it falls linearly to 0.
        trace: The trace in training. By default, ``HutchinsonTrace()``. Photon counts need none.
        seed: Decides the result. The caller's random state is left as it was.

    Returns:
        The denoised ``image`` in the shape of the input, with ``sure``, an estimate of its mean squared error.

    Raises:
        ValueError: If the image is constant, has missing values or is too large for the memory, or if ``sigma`` is
            far from the noise that it shows. Noise that is less clearly not of the assumed kind gets a warning.

    Example:
        >>> noisy = np.random.default_rng(0).normal(0.5, 0.1, (32, 32))
        >>> result = denoise(noisy, 0.1, steps=20)
        >>> bool(result.image.std() < 0.05 and result.sure < 0.05**2)
        True
    """
    _check_noise(noise, sigma, gain, offset)
    check_positive("learning_rate", learning_rate)
    check_size(np.shape(image))
    values = as_tensor(image).detach().to(torch.float64, copy=True)
    # This is a view, so what is written to it at the end goes into ``values``.
    pages = as_pages(values, stack)
    if not pages.isfinite().all():
        raise ValueError("The image has missing or infinite values. Fill them in, or crop it.")
    # Blank pages have no noise, and stay as they are.
    varied = (pages.amax((2, 3)) > pages.amin((2, 3))).any(1)
    distinct, sources = _noisy_channels(pages[varied].transpose(0, 1))
    noisy = pages[varied][:, distinct]
    pixels = noisy[:, 0].numel()
    if patch is None:
        patch = min(64, max(32, math.isqrt(noisy[0, 0].numel()) // _PATCHES_ACROSS[noise]))
    patch = check_count("patch", patch)
    if steps is None:
        steps = min(_MAX_STEPS, _PASSES * pixels // patch**2)
    schedule = Schedule(check_count("steps", steps), patch, learning_rate)
    if trace is None:
        trace = HutchinsonTrace()

    with seeded(seed, values.device), torch.inference_mode(False):
        if noise == "poisson":
            result = denoise_poisson(noisy, gain, offset, sigma or 0.0, width, dilations, schedule)
        else:
            if sigma is None:
                # With random numbers of its own, the estimate gives the same result as when it is passed as sigma.
                with seeded(seed, values.device):
                    sigma = estimate_sigma(noisy)
            result = denoise_gaussian(noisy, sigma, width, dilations, schedule, trace)
    if result.sure < -3 * result.standard_error:
        warn(
            f"SURE is {result.sure:.3g} ± {result.standard_error:.2g}, but no squared error is negative. So the noise "
            "is weaker than assumed, uneven or correlated, and SURE says nothing of the error."
        )
    for channel, source in sources.items():
        pages[varied, channel] = torch.from_numpy(result.image[:, source]).to(pages)
    return replace(result, image=values.cpu().numpy())


def check_size(shape: Sequence[int]) -> None:
    """Refuse an image of this shape if denoising it cannot fit in memory."""
    sides = " × ".join(f"{side:,}" for side in shape if side > 1)
    check_memory(
        _BYTES_PER_VALUE * math.prod(shape), f"Denoising {sides} values", "Cut the image up, and denoise each part."
    )


def _check_noise(noise: str, sigma: float | None, gain: float, offset: float) -> None:
    check_choice("noise", noise, tuple(_PATCHES_ACROSS))
    if noise == "gaussian" and (gain != 1 or offset != 0):
        raise ValueError("gain and offset describe photon counts. Add noise=poisson, or leave them out.")
    check_positive("gain", gain)
    if not math.isfinite(offset):
        raise ValueError(f"offset must be finite, not {offset}.")
    has_no_read_noise = noise == "poisson" and sigma == 0
    if sigma is not None and not has_no_read_noise:
        check_positive("sigma", sigma)


def as_pages(image: _Array, stack: bool) -> _Array:
    """A view of the image, or of the stack of images, in the shape (N, C, H, W)."""
    pages = image if stack else image[None]
    if pages.ndim == 3:
        pages = pages[:, None]
    if pages.ndim == 4 and pages.shape[3] <= _MAX_CHANNELS:
        pages = pages.swapaxes(2, 3).swapaxes(1, 2)
    if pages.ndim != 4 or pages.shape[1] > _MAX_CHANNELS or min(pages.shape[2:]) < _MIN_SIDE:
        raise ValueError(
            f"Expected one image of at least {_MIN_SIDE} × {_MIN_SIDE} pixels with up to {_MAX_CHANNELS} channels, "
            f"or with stack=True a first axis of such images, not shape {tuple(image.shape)}."
        )
    return pages


def _noisy_channels(planes: Tensor) -> tuple[list[int], dict[int, int]]:
    """The channels with noise of their own, and for each channel that varies, which of those it equals.

    A grey image may be stored as three equal channels, whose noise must not count as independent.
    """
    distinct: list[int] = []
    sources = {}
    for channel, plane in enumerate(planes):
        if plane.numel() == 0 or (plane.amin((1, 2)) == plane.amax((1, 2))).all():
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
