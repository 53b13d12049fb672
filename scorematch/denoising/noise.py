"""Whether an image's noise is what SURE assumes, and a mend where it was clipped."""

import warnings

import torch
from torch import Tensor
from torch.nn import functional

# Rounding alone ties a few pixels at the ends of the range.
_PILED = 1e-3
_NORMAL_MAD = 0.6745


class Clipping:
    """The pixels that pile up at the ends of the image's range, where the noise was cut off.

    The Hyvärinen score of a pile has no lower bound. So those pixels are drawn again from the part of their
    normal distribution that was lost, as in stochastic EM. The image (1, C, H, W) is in units of σ.
    """

    def __init__(self, image: Tensor) -> None:
        ends = [image == image.amin(), image == image.amax()]
        below, above = (end & (end.sum() > max(2, _PILED * image.numel())) for end in ends)
        self.image, self.side = image, above.double() - below.double()
        self.low = float(image.amin()) if below.any() else -torch.inf
        self.high = float(image.amax()) if above.any() else torch.inf
        self.share = float((below | above).double().mean())

    def redrawn(self, mean: Tensor) -> Tensor:
        """The image, with each clipped pixel drawn from N(mean, 1) beyond its bound."""
        beyond = torch.special.ndtr(self.side * (mean - self.image)) * torch.rand_like(self.side)
        drawn = mean - self.side * torch.special.ndtri(beyond.clamp_min(1e-300))
        return torch.where(self.side == 0, self.image, drawn).to(mean.dtype)

    def first_guess(self) -> Tensor:
        """As ``redrawn``, around local means. Where half are clipped, each round halves the bias."""
        image = self.image
        for _ in range(8 if self.share else 0):
            image = self.redrawn(functional.avg_pool2d(image, 3, 1, 1, count_include_pad=False))
        return image


def check_level(image: Tensor, sigma: float) -> None:
    """Compare σ with the median size of the finest diagonal detail, in an image in units of σ."""
    corners = functional.pixel_unshuffle(
        image[:, :, : image.shape[2] // 2 * 2, : image.shape[3] // 2 * 2].transpose(0, 1), 2
    )
    detail = (corners[:, 0] - corners[:, 1] - corners[:, 2] + corners[:, 3]).abs() / 2
    level = float(detail.median()) / _NORMAL_MAD
    advice = f"The finest detail suggests {level * sigma:.2g}. sigma is a standard deviation in the image's own units"
    # Texture adds to the estimate, and nothing takes from it but noise that is weaker or not white.
    if not 0.2 < level < 50:
        raise ValueError(f"sigma={sigma:g} cannot be this image's noise. {advice}, which for a PNG run from 0 to 1.")
    if not 0.85 < level < 2:
        warnings.warn(
            f"sigma={sigma:g} does not fit this image. {advice}, of noise that is independent from pixel to pixel. "
            "Otherwise SURE is wrong.",
            stacklevel=3,
        )
