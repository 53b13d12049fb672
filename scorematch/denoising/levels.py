"""The level of an image's noise, and whether that noise is what the denoiser assumes.

Both are read from the cosine transforms of small squares. White noise gives all of a square's coefficients the same
variance, while a picture adds most to the low frequencies. So the low frequencies tell which squares are flat, and
the high ones, whose noise is independent of theirs, give the level (Ponomarenko's method).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from scorematch.warning import warn

_SIDE = 8
# Of a larger image or stack, an evenly spaced sample is read.
_MAX_SQUARES = 20_000
_MAX_PAGES = 16
_MIN_SQUARES = 8
# Leaving out squares with only a few clipped values would favour those with weak noise.
_CLIPPED = 0.25
# A square is flat if its low frequencies have at most this many times the noise's variance.
_FLAT = 1.1
# Two levels differ if their ratio is above this, by several of its standard errors.
_TOLERANCE = 1.1
_STANDARD_ERRORS = 4
# Texture alone raises the level by less than this, unless it hides the noise.
_TEXTURE = 2
# Above this ratio of a middle band's variance to the top band's, noise is taken to be correlated.
_COLOURED = 2
# Above this ratio of the low frequencies' variance to the high ones', texture raises the level by a tenth or more.
_HIDDEN = 2.5
_CHANNEL_CORRELATION = 0.6


class Level(NamedTuple):
    """The noise in the flattest of some squares.

    Attributes:
        sigma: Its standard deviation.
        error: The relative standard error of ``sigma``.
        flat: Whether those squares show noise alone. If not, texture may have raised ``sigma``.
        coefficients: Their transforms, of shape (B, C, 8, 8).
    """

    sigma: float
    error: float
    flat: bool
    coefficients: Tensor

    @property
    def is_coloured(self) -> bool:
        """Whether the middle frequencies are clearly stronger than the top ones, along the rows or the columns."""
        power = self.coefficients.square().mean((0, 1))
        half = _SIDE // 2
        middle = max(power[:half, half:].mean(), power[half:, :half].mean())
        return bool(middle > _COLOURED * power[half:, half:].mean())

    @property
    def is_hidden(self) -> bool:
        """Whether even the flattest squares show far more than white noise."""
        frequency = _frequencies(self.coefficients)
        low = self.coefficients[:, :, (frequency > 0) & (frequency < _SIDE)]
        return bool(low.square().mean() > _HIDDEN * self.sigma**2)


class Squares:
    """The cosine transforms of overlapping squares of the pages (N, C, H, W).

    Args:
        pages: The noisy image.
        clipped: Which of its values were clipped. Squares with many of those are left out.
        counts: Whether to measure each square's noise in units of Poisson's standard deviation at its brightness.
    """

    def __init__(self, pages: Tensor, clipped: Tensor | None = None, counts: bool = False) -> None:
        squares = _squares(pages)
        places = torch.cartesian_prod(*(torch.arange(size, device=pages.device) for size in squares.shape[:3]))
        page, row, column = places.T
        quadrant = 2 * (2 * row // squares.shape[1]) + 2 * column // squares.shape[2]
        squares = squares.flatten(0, 2)
        means = squares.mean((2, 3), keepdim=True)
        if counts:
            usable = (means > 0).flatten(1).all(1) & (squares.amax((2, 3)) > squares.amin((2, 3))).all(1)
        else:
            # A square with a constant row or column reaches into a mask or a margin, which has no noise.
            constant_lines = (squares.amax(2) == squares.amin(2)) | (squares.amax(3) == squares.amin(3))
            usable = ~constant_lines.flatten(1).any(1)
        if not usable.any():
            usable = (squares.amax((2, 3)) > squares.amin((2, 3))).any(1)
        if not usable.any():
            raise ValueError("The image shows no noise.")
        if clipped is not None:
            shares = _squares(clipped).flatten(0, 2).double().mean((1, 2, 3))
            usable &= shares <= max(_CLIPPED, float(shares[usable].quantile(0.2)))
        basis = _cosine_basis().to(squares)
        coefficients = basis @ (squares - means) @ basis.T
        if counts:
            coefficients = coefficients / means.clamp_min(1 / _SIDE**2).sqrt()
        self.coefficients = coefficients[usable]
        self._brightness = means[usable].mean((1, 2, 3))
        self._places = {"from page to page": page[usable], "across the image": quadrant[usable]}

    def level(self) -> Level:
        """The noise of the whole image."""
        return _level(self.coefficients)

    def parts(self) -> Iterator[tuple[str, list[Level]]]:
        """Each way to divide the image, with the noise of those of its parts that are flat enough to tell."""
        darkest, brightest = self._brightness.quantile(self._brightness.new_tensor([0.01, 0.99])).tolist()
        bounds = torch.linspace(darkest, brightest, 6)[1:-1].to(self._brightness)
        divisions = {**self._places, "with brightness": torch.bucketize(self._brightness, bounds)}
        groups = {"from channel to channel": list(self.coefficients.split(1, dim=1))}
        for name, labels in divisions.items():
            groups[name] = [self.coefficients[labels == label] for label in labels.unique()]
        for name, parts in groups.items():
            levels = [_level(part) for part in parts if len(part) >= _MIN_SQUARES]
            yield name, [level for level in levels if level.flat]


def _squares(pages: Tensor) -> Tensor:
    """A view of shape (pages, rows, columns, C, 8, 8)."""
    pages = pages[:: math.ceil(len(pages) / _MAX_PAGES)]
    stride = max(_SIDE // 2, math.ceil(math.sqrt(pages[:, 0].numel() / _MAX_SQUARES)))
    return pages.unfold(2, _SIDE, stride).unfold(3, _SIDE, stride).movedim(1, 3)


def _cosine_basis() -> Tensor:
    """The orthonormal DCT-II, one frequency a row."""
    steps = torch.arange(_SIDE, dtype=torch.float64)
    basis = torch.cos(math.pi * steps[:, None] * (steps + 0.5) / _SIDE)
    return basis / basis.norm(dim=1, keepdim=True)


def _frequencies(coefficients: Tensor) -> Tensor:
    """The sum of each coefficient's two frequencies, of shape (8, 8)."""
    steps = torch.arange(_SIDE, device=coefficients.device)
    return steps[:, None] + steps


def _level(coefficients: Tensor) -> Level:
    frequency = _frequencies(coefficients)
    power = coefficients.square().mean(1)
    low = power[:, (frequency > 0) & (frequency < _SIDE)].mean(1)
    high = power[:, frequency >= _SIDE].mean(1)
    # Start from the flattest twentieth, and add all others that are flat at the level that it shows.
    chosen = low.argsort()[: max(_MIN_SQUARES, len(low) // 20)]
    is_flat = low <= _FLAT * high[chosen].mean()
    flat = int(is_flat.sum()) >= len(chosen)
    if flat:
        chosen = is_flat.nonzero()[:, 0]
    # The squares overlap, so about half of their coefficients count as independent.
    independent = len(chosen) * coefficients.shape[1] * int((frequency >= _SIDE).sum()) / 2
    return Level(float(high[chosen].mean().sqrt()), 1 / math.sqrt(2 * independent), flat, coefficients[chosen])


def check_gaussian(squares: Squares, sigma: float) -> None:
    """Warn unless the squares, in units of σ, show white noise of level 1. Refuse a σ that is in other units."""
    level = squares.level()
    advice = (
        f"The finest detail suggests {level.sigma * sigma:.2g}. sigma is a standard deviation in the image's own units"
    )
    if not 0.2 < level.sigma < 50:
        raise ValueError(
            f"sigma={sigma:g} cannot be this image's noise, if that is independent from pixel to pixel. {advice}, "
            "which for a PNG run from 0 to 1."
        )
    fault = _fault(squares, level)
    if fault:
        warn(
            f"The noise is not white and of one level: {fault}. The result suffers, and SURE is wrong. "
            "If these are photon counts, use noise=poisson."
        )
    if _is_off(level):
        warn(f"sigma={sigma:g} does not fit this image, so SURE is wrong. {advice}. Leave it out to have it estimated.")


def check_poisson(squares: Squares, gain: float) -> None:
    """Warn unless the squares of counts show white noise whose variance is their mean."""
    level = squares.level()
    advice = "Give the camera's gain and offset, and its read noise as sigma."
    fault = _fault(squares, level)
    if fault:
        warn(f"The noise is not Poisson's, so SURE is wrong. In units of Poisson's, {fault}. {advice}")
    elif _is_off(level):
        warn(
            f"The noise is not Poisson's, so SURE is wrong. The counts' variance is {level.sigma**2:.2g} times their "
            f"mean, as it would be with gain={gain * level.sigma**2:.2g}. {advice}"
        )


def _differ(ratio: float, error: float) -> bool:
    return ratio > _TOLERANCE * math.exp(_STANDARD_ERRORS * error)


def _is_off(level: Level) -> bool:
    """Whether the level is not 1. Texture can raise it, but only weaker or correlated noise lowers it."""
    if level.sigma < 1:
        return _differ(1 / max(level.sigma, 1e-12), level.error)
    return _differ(level.sigma, level.error) and (level.flat or level.sigma > _TEXTURE)


def _uneven(squares: Squares) -> str | None:
    for name, levels in squares.parts():
        if levels:
            weakest = min(levels, key=lambda level: level.sigma * math.exp(_STANDARD_ERRORS * level.error))
            strongest = max(levels, key=lambda level: level.sigma * math.exp(-_STANDARD_ERRORS * level.error))
            ratio = strongest.sigma / max(weakest.sigma, 1e-12)
            if _differ(ratio / _TOLERANCE, math.hypot(weakest.error, strongest.error)):
                return f"its level changes {name}, by a factor of {ratio:.1f}"
    return None


def _fault(squares: Squares, level: Level) -> str | None:
    """How the noise is not white and even, if it is not."""
    # If the top frequencies are as strong as they should be, what the middle ones have beyond that is texture.
    if _is_off(level) and level.is_coloured:
        return "it is correlated between neighbours, as after resizing or compression"
    high = level.coefficients[:, :, _frequencies(level.coefficients) >= _SIDE]
    correlations = torch.atleast_2d(high.transpose(0, 1).flatten(1).corrcoef())
    if level.flat and correlations.triu(1).abs().max() > _CHANNEL_CORRELATION:
        return "it is correlated between the channels"
    return _uneven(squares)
