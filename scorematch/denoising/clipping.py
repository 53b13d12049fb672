"""Gaussian noise that was clipped at black or white."""

import torch
from torch import Tensor
from torch.nn import functional

# Rounding alone ties a few pixels at the ends of the range.
_PILED = 1e-3
# Where half of the pixels are clipped, each round of the first guess halves its bias.
_GUESS_ROUNDS = 8


class Clipping:
    """The pixels that pile up at the ends of the image's range, where the noise was cut off.

    Hyvärinen's loss on a pile has no lower bound. So those pixels are drawn again from the part of their
    normal distribution that was lost, as in stochastic EM. The image (N, C, H, W) is in units of σ.

    Attributes:
        side: For each pixel, -1 if it was clipped from below, 1 if from above, and otherwise 0.
        low: The value at which pixels were clipped from below, or -inf if none were.
        high: The same from above, or inf.
        share: The share of the pixels that were clipped.
    """

    def __init__(self, image: Tensor) -> None:
        below = _pile_at(image, image.amin())
        above = _pile_at(image, image.amax())
        self.image = image
        self.side = above.double() - below.double()
        self.low = -torch.inf
        if below.any():
            self.low = float(image.amin())
        self.high = torch.inf
        if above.any():
            self.high = float(image.amax())
        self.share = float((below | above).double().mean())

    def redrawn(self, mean: Tensor) -> Tensor:
        """The image, with each clipped pixel drawn from N(mean, 1) beyond its bound."""
        # A uniform share of the tail's probability goes through the normal quantile function.
        tail = torch.special.ndtr(self.side * (mean - self.image))
        beyond = tail * torch.rand_like(self.side)
        drawn = mean - self.side * torch.special.ndtri(beyond.clamp_min(1e-300))
        return torch.where(self.side == 0, self.image, drawn).to(mean.dtype)

    def first_guess(self) -> Tensor:
        """As ``redrawn``, around the means of 3 × 3 pixels, for use before any energy is trained."""
        image = self.image
        if self.share:
            for _ in range(_GUESS_ROUNDS):
                local_means = functional.avg_pool2d(image, 3, stride=1, padding=1, count_include_pad=False)
                image = self.redrawn(local_means)
        return image


def _pile_at(image: Tensor, value: Tensor) -> Tensor:
    """Which pixels have this value. None are marked if they are too few to be a pile."""
    has_value = image == value
    is_pile = has_value.sum() > max(2, _PILED * image.numel())
    return has_value & is_pile
