"""Missing pixels, drawn down the noise levels of a diffusion model.

No mixture is close enough to a density of images for the weights of ``particles`` to mean anything. So the path from
easy to hard is that of the noise levels instead. The known pixels get each level's noise afresh, and each level is
repeated, so that the missing ones come to agree with them. After Lugmayr et al. (2022), "RePaint", arXiv:2201.09865.
"""

from itertools import pairwise

import torch
from torch import Tensor

from scorematch import progress
from scorematch.inference.target import Randomness, Target

_LEVELS = 40
_REPEATS = 6
# Each block of images is drawn to its end before the next begins, which keeps a network's activations in the cache.
BLOCK_VALUES = 2**16


def inpaint(target: Target, sigmas: Tensor, x: Tensor, random: Randomness) -> Tensor:
    """One draw for each flat row of x (n, d), in which NaN marks the missing pixels."""
    is_known = ~x.isnan()
    high, low = sigmas.max().log().item(), sigmas.min().log().item()
    levels = torch.linspace(high, low, _LEVELS).to(x).exp()
    noisy = levels[0] * random.normal(*x.shape)
    with progress.delayed_bar("Inpainting", "level", _LEVELS - 1) as bar:
        for upper, lower in pairwise(levels):
            removed_variance = upper**2 - lower**2
            for repeat in range(_REPEATS):
                if repeat:
                    noisy = noisy + removed_variance.sqrt() * random.normal(*x.shape)
                noisy = torch.where(is_known, x + upper * random.normal(*x.shape), noisy)
                # A step of the reverse diffusion. Its noise keeps the variance right where the density is wide.
                noisy = noisy - removed_variance * target.at(sigma=upper.to(sigmas)).gradient(noisy)
                noisy = noisy + removed_variance.sqrt() * _noise_share(upper, lower) * random.normal(*x.shape)
            bar.update()
    return torch.where(is_known, x, noisy)


def _noise_share(upper: Tensor, lower: Tensor) -> Tensor:
    """The exact share is lower / upper for a density far narrower than the noise, and 1 for one far wider.

    This one is exact for a Gaussian of variance 1, which is that of standardised pixels.
    """
    return ((1 + lower**2) / (1 + upper**2)).sqrt()
