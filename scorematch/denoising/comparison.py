"""A picture of what denoising did."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

_DETAIL_SIDE = 128
_SHOWN_SIDE = 2048


def comparison_figure(noisy: np.ndarray, denoised: np.ndarray, sigma: float, sure: float) -> Figure:
    """Before, after and their difference, which should look like noise. Below, the busiest part enlarged."""
    # Matplotlib would need several times the memory of a large image, to show a small part of its pixels.
    top, left = (max(0, size - _SHOWN_SIDE) // 2 for size in noisy.shape[:2])
    middle = np.s_[top : top + _SHOWN_SIDE, left : left + _SHOWN_SIDE]
    noisy = _grey_or_rgb(noisy[middle])
    denoised = _grey_or_rgb(denoised[middle])
    darkest, brightest = np.quantile(denoised, [0.001, 0.999])
    # A nearly flat image still needs room for its noise.
    low = min(darkest, brightest - 4 * sigma)
    high = max(brightest, darkest + 4 * sigma)
    panels = {
        f"Noisy, σ = {sigma:.3g}": (noisy - low) / (high - low),
        f"Denoised, √SURE = {max(sure, 0) ** 0.5:.2g}": (denoised - low) / (high - low),
        "Removed, from -3σ to 3σ": 0.5 + (noisy - denoised) / (6 * sigma),
    }
    height, width = noisy.shape[:2]
    side = min(_DETAIL_SIDE, height // 2, width // 2)
    top, left = _busiest_square(denoised, side)
    aspect = min(max(height / width, 0.3), 1.5)
    figure = Figure((10, 3.3 * (1 + aspect) + 0.3), layout="constrained")
    axes: Any = figure.subplots(2, 3, height_ratios=[aspect, 1], subplot_kw={"xticks": [], "yticks": []})
    for (title, image), (whole, detail) in zip(panels.items(), axes.T, strict=True):
        for panel in (whole, detail):
            panel.imshow(image.clip(0, 1), cmap="gray", vmin=0, vmax=1)
        whole.set_title(title)
        whole.add_patch(Rectangle((left - 0.5, top - 0.5), side, side, fill=False, color="tab:orange"))
        detail.set(xlim=(left - 0.5, left + side - 0.5), ylim=(top + side - 0.5, top - 0.5))
    return figure


def _busiest_square(image: np.ndarray, side: int) -> tuple[int, int]:
    """The top left corner of the square, on a grid of such squares, that changes most from one line to the next."""

    def variation(corner: tuple[int, int]) -> float:
        top, left = corner
        square = image[top : top + side, left : left + side]
        return np.abs(np.diff(square, axis=0)).sum()

    height, width = image.shape[:2]
    corners = [(top, left) for top in range(0, height - side + 1, side) for left in range(0, width - side + 1, side)]
    return max(corners, key=variation)


def _grey_or_rgb(image: np.ndarray) -> np.ndarray:
    """The image (H, W) or (H, W, C) as matplotlib can show it, without a second or a fourth channel."""
    image = np.atleast_3d(np.asarray(image, np.float64))
    if image.shape[2] < 3:
        return image[..., 0]
    return image[..., :3]
