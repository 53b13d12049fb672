"""A denoised image, with the estimate of its error."""

import math
from dataclasses import dataclass, field

import numpy as np

from scorematch.energies.local import LocalEnergy


@dataclass
class Denoised:
    """What ``denoise`` returns.

    Attributes:
        image: The posterior mean, as float64 in the shape and units of the input.
        sure: Stein's estimate of the mean squared error of a value, in the square of the input's units. For
            photon counts it is the Poisson analogue, Hudson's.
        standard_error: The standard error of ``sure``. It is about σ²·√(2/n) for n values, because the mean square of
            the noise in this one image is unknown.
        clipped: The share of values that were clipped and drawn again. If there are any, SURE is approximate.
        steps: The number of training steps behind the weights that were kept.
        energy: The energy of (image - its channels' means) / sigma, with channels first. For photon counts, it is that
            of their centred Anscombe transform.
        sigma: The noise's standard deviation, as given or estimated. For photon counts, its root mean square.
        blur: For photon counts, the standard deviation in pixels of a last Gaussian blur, which ``sure`` chose.

    Example:
        >>> from scorematch import denoise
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
    sigma: float = math.nan
    blur: float = 0.0

    def __str__(self) -> str:
        text = f"SURE estimates the mean squared error at {self.sure:.3g} ± {self.standard_error:.2g}."
        if self.clipped:
            text += f" It is approximate, as {self.clipped:.1%} of the values were clipped."
        return text
