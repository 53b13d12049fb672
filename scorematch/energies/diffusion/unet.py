"""The diffusion recipe's energy for images."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from scorematch.energies.diffusion.blocks import (
    LinearMean,
    ModulatedBlock,
    checked_conditions,
    dense_block,
    embedder,
)
from scorematch.energies.diffusion.levels import concentrated_levels
from scorematch.energies.noise_conditional import level_column, positive_sizes
from scorematch.validators import check_count

_EMBEDDING = 64
# The dense blocks see the smallest image through this many channels, and at most this many pixels a side.
_DENSE_CHANNELS = 16
_DENSE_SIDE = 8
# Training draws most levels near this one, at which an image's large shapes are decided. It suits standardised pixels.
_TYPICAL_LEVEL = 1.6
_MIN_VARIANCE = 1e-4
_MAX_COLORS = 4


def _convolutional_block(channels: int) -> ModulatedBlock:
    first = nn.Conv2d(channels, channels, 3, padding=1)
    return ModulatedBlock(first, nn.Conv2d(channels, channels, 1), channels, _EMBEDDING, nn.SiLU())


def _doubling(before: int, after: int) -> nn.Sequential:
    return nn.Sequential(nn.Conv2d(before, 4 * after, 1), nn.PixelShuffle(2))


class _DenseMiddle(nn.Module):
    """Lets distant parts of the smallest image agree with each other."""

    def __init__(self, channels: int, size: tuple[int, int], width: int) -> None:
        super().__init__()
        self.pool = tuple(math.ceil(side / _DENSE_SIDE) for side in size)
        pooled = [math.ceil(side / pool) for side, pool in zip(size, self.pool, strict=True)]
        features = _DENSE_CHANNELS * math.prod(pooled)
        self.gather = nn.Sequential(nn.Conv2d(channels, _DENSE_CHANNELS, 1), nn.Flatten(), nn.Linear(features, width))
        self.blocks = nn.ModuleList(dense_block(width, width, _EMBEDDING, nn.SiLU()) for _ in range(2))
        self.scatter = nn.Sequential(
            nn.Linear(width, features),
            nn.Unflatten(1, (_DENSE_CHANNELS, *pooled)),
            nn.Conv2d(_DENSE_CHANNELS, channels, 1),
        )

    def forward(self, image: Tensor, embedding: Tensor) -> Tensor:
        is_pooled = self.pool != (1, 1)
        hidden = image
        if is_pooled:
            hidden = functional.avg_pool2d(hidden, self.pool, ceil_mode=True)
        hidden = self.gather(hidden)
        for block in self.blocks:
            hidden = block(hidden, embedding)
        hidden = self.scatter(hidden)
        if is_pooled:
            hidden = functional.interpolate(hidden, image.shape[2:])
        return image + hidden


class UNetEnergy(nn.Module):
    """E(x, σ | c) for images: a blurred diagonal Gaussian, plus the sum of a U-Net's output over all pixels.

    E = Σᵢ [(xᵢ - μᵢ)² / (vᵢ + σ²) + log(vᵢ + σ²)] / 2 + Σᵢ Fᵢ((x - μ) / √(1 + σ²), σ, c) / σ

    The mean μ is linear in the conditions. F grows at most linearly, so every level is integrable. Train it with
    ``DiffusionLoss`` on standardised pixels. The U-Net is from Ronneberger, Fischer and Brox (2015), arXiv:1505.04597.

    Args:
        shape: The shape of one image, (C, H, W) or (H, W).
        channels: The number of channels at each size of the image. Each size is half the one before, and the first is
            half the image's own.
        hidden: The width of the dense blocks at the smallest size.
        sigma_min: The lowest noise level, by which the density stays blurred.
        sigma_max: The highest level, at which the images must look like Gaussian noise.
        levels: The length of the descending buffer ``sigmas``. Training draws levels evenly along it.
        given_dim: The number of conditions, passed as ``given``. They scale and shift every block.

    Example:
        >>> energy, images = UNetEnergy((1, 10, 10)), torch.randn(5, 1, 10, 10)
        >>> energy.initialize(images)
        >>> energy(images, sigma=0.5).shape
        torch.Size([5])
    """

    sigmas: Tensor
    variances: Tensor

    def __init__(
        self,
        shape: Sequence[int],
        channels: Sequence[int] = (32, 64),
        hidden: int = 256,
        sigma_min: float = 0.01,
        sigma_max: float = 60.0,
        levels: int = 64,
        given_dim: int = 0,
    ) -> None:
        super().__init__()
        self.shape = positive_sizes("shape", shape)
        if len(self.shape) not in (2, 3):
            raise ValueError(f"UNetEnergy needs images of shape (C, H, W) or (H, W), not {self.shape}.")
        if len(self.shape) == 3 and self.shape[2] <= _MAX_COLORS < self.shape[0]:
            raise ValueError(
                f"Images of shape {self.shape} seem to have their channels last. "
                "Put them first, as by numpy.moveaxis(images, -1, 1)."
            )
        channels = positive_sizes("channels", channels)
        self.given_dim = check_count("given_dim", given_dim, minimum=0)
        # An image of shape (H, W) has one channel.
        self._image = (1, *self.shape)[-3:]
        colors, height, width = self._image
        shrinkage = 2 ** len(channels)
        self._padding = (0, -width % shrinkage, 0, -height % shrinkage)
        smallest = (math.ceil(height / shrinkage), math.ceil(width / shrinkage))

        self.embedder = embedder(1 + given_dim, _EMBEDDING)
        halvings = [nn.Conv2d(before, after, 2, stride=2) for before, after in pairwise(channels)]
        self.halvings = nn.ModuleList([nn.Conv2d(colors, channels[0], 4, stride=2, padding=1), *halvings])
        self.down = nn.ModuleList(_convolutional_block(count) for count in channels)
        self.middle = _DenseMiddle(channels[-1], smallest, check_count("hidden", hidden))
        self.up = nn.ModuleList(_convolutional_block(count) for count in reversed(channels))
        self.doublings = nn.ModuleList(_doubling(before, after) for before, after in pairwise(reversed(channels)))
        self.last = nn.Conv2d(channels[0], 1, 1, bias=False)
        nn.init.zeros_(self.last.weight)

        self.mean = LinearMean(math.prod(self.shape), given_dim)
        self.register_buffer("variances", torch.ones(math.prod(self.shape)))
        self.register_buffer("sigmas", concentrated_levels(sigma_min, sigma_max, levels, _TYPICAL_LEVEL))

    @torch.no_grad()
    def initialize(self, train: Tensor, val: Tensor | None = None, given: tuple[Tensor, Tensor] | None = None) -> None:
        """Set the Gaussian to the pixels' means and variances.

        Args:
            train: The training images, of shape (N, *shape).
            val: Not used.
            given: The conditions of ``train`` and of ``val``, as a pair, if the energy takes any.
        """
        rows = train.flatten(1)
        conditions = checked_conditions(train, None if given is None else given[0], self.given_dim)
        self.mean.solve(rows, conditions)
        self.variances.copy_((rows - self.mean(conditions)).square().mean(0) + _MIN_VARIANCE)

    def forward(self, x: Tensor, sigma: float | Tensor | None = None, given: Tensor | None = None) -> Tensor:
        """The energy of each image.

        Args:
            x: Images, of shape (B, *shape).
            sigma: The noise level: a number, or one for each image, of shape (B,). It defaults to the lowest level.
            given: The conditions, of shape (B, ``given_dim``), if the energy takes any.

        Returns:
            E(x, σ | c), of shape (B,).
        """
        if x.shape[1:] != self.shape:
            raise ValueError(f"Expected a batch of images of shape {self.shape}, not shape {tuple(x.shape)}.")
        given = checked_conditions(x, given, self.given_dim)
        level = level_column(x, sigma, self.sigmas).expand(x.shape[0], 1)
        centred = x.flatten(1) - self.mean(given)
        variances = self.variances + level.square()
        gaussian = (centred.square() / variances + variances.log()).sum(1) / 2

        image = (centred * (1 + level.square()).rsqrt()).view(-1, *self._image)
        embedding = self.embedder(torch.cat([level.log() / 2, given.asinh()], 1))
        # Each output stands for four pixels.
        return gaussian + 4 * self._unet(image, embedding).sum((1, 2, 3)) / level.squeeze(1)

    def _unet(self, image: Tensor, embedding: Tensor) -> Tensor:
        hidden = image
        if any(self._padding):
            hidden = functional.pad(hidden, self._padding)
        skips = []
        for halving, block in zip(self.halvings, self.down, strict=True):
            hidden = block(halving(hidden), embedding)
            skips.append(hidden)
        hidden = self.up[0](self.middle(skips.pop(), embedding), embedding)
        for doubling, block in zip(self.doublings, list(self.up)[1:], strict=True):
            hidden = block(skips.pop() + doubling(hidden), embedding)
        return self.last(hidden)
