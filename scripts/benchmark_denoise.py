"""PSNR, SURE and CPU time of `denoise` on scikit-image's pictures, beside non-local means.

python scripts/benchmark_denoise.py camera astronaut coins brick --pictures FOLDER
python scripts/benchmark_denoise.py camera --exact --steps 216
python scripts/benchmark_denoise.py cell --crop 250 294 256 --peak 30
python scripts/benchmark_denoise.py camera coins astronaut brick grass cell --levels
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from skimage import data, restoration

from scorematch import ExactTrace
from scorematch.denoising import poisson
from scorematch.denoising.comparison import comparison_figure
from scorematch.denoising.denoiser import as_pages, denoise
from scorematch.denoising.gaussian import estimate_sigma
from scorematch.denoising.levels import Squares, check_gaussian
from scorematch.denoising.result import Denoised
from scorematch.denoising.views import posterior_mean

SIGMA = 0.1


def psnr(image: np.ndarray, clean: np.ndarray, peak: float = 1) -> float:
    return float(10 * np.log10(peak**2 / np.mean((image - clean) ** 2)))


def non_local_means(noisy: np.ndarray, clean: np.ndarray) -> float:
    """The peer at its best: its strength and patch are chosen against the clean image."""
    axis = -1 if noisy.ndim == 3 else None
    return max(
        psnr(restoration.denoise_nl_means(noisy, patch, 6, share * SIGMA, sigma=SIGMA, channel_axis=axis), clean)
        for patch in (5, 7)
        for share in (0.4, 0.6, 0.8)
    )


def non_local_means_of_counts(counts: np.ndarray, clean: np.ndarray, peak: float) -> float:
    """The same for grey counts, between Anscombe's transform and its unbiased inverse, with the best of 30 settings."""
    z = poisson.anscombe(torch.tensor(counts)).numpy()
    smoothed = (
        restoration.denoise_nl_means(z, patch, distance, strength, sigma=1.0)
        for patch in (5, 7)
        for distance in (4, 6, 11)
        for strength in (0.4, 0.6, 0.8, 1.0, 1.2)
    )
    return max(psnr(poisson.unbiased_inverse(torch.tensor(image)).numpy(), clean, peak) for image in smoothed)


def before_the_blur(result: Denoised, counts: np.ndarray) -> np.ndarray:
    """What the learned score alone makes of grey counts."""
    z = poisson.anscombe(torch.tensor(counts))[None, None]
    return poisson.unbiased_inverse(posterior_mean(result.energy, (z - z.mean()).float()) + z.mean())[0, 0].numpy()


def measure_gaussian(clean: np.ndarray, arguments: argparse.Namespace) -> tuple[np.ndarray, Denoised, str]:
    noisy = clean + SIGMA * np.random.default_rng(arguments.seed).normal(size=clean.shape)
    if arguments.png:
        noisy = (255 * noisy.clip(0, 1)).round() / 255
    settings: dict[str, Any] = {"trace": ExactTrace(), "patch": 32} if arguments.exact else {}
    start = time.process_time()
    result = denoise(noisy, None if arguments.estimate else SIGMA, steps=arguments.steps, **settings)
    seconds = time.process_time() - start
    error = np.mean((result.image - clean) ** 2)
    row = (
        f"{seconds:.0f} s | {psnr(result.image, clean):.2f} dB | non-local means {non_local_means(noisy, clean):.2f} "
        f"| SURE / true error {result.sure / error:.2f} ± {result.standard_error / error:.2f}"
    )
    return noisy, result, row


def measure_counts(picture: np.ndarray, arguments: argparse.Namespace) -> tuple[np.ndarray, Denoised, str]:
    peak = arguments.peak
    clean = peak * picture
    counts = np.random.default_rng(arguments.seed).poisson(clean).astype(float)
    start = time.process_time()
    result = denoise(counts, noise="poisson", steps=arguments.steps)
    seconds = time.process_time() - start
    row = (
        f"{seconds:.0f} s | {psnr(result.image, clean, peak):.2f} dB "
        f"| {psnr(before_the_blur(result, counts), clean, peak):.2f} before a blur of {result.blur:g} "
        f"| non-local means {non_local_means_of_counts(counts, clean, peak):.2f} "
        f"| SURE {result.sure:.3g} ± {result.standard_error:.2g} "
        f"| true error {np.mean((result.image - clean) ** 2):.3g}"
    )
    return counts, result, row


def measure_levels(clean: np.ndarray) -> str:
    """The estimate of σ over the true σ, and the number of warnings about ordinary Gaussian noise."""
    cells = []
    for sigma in (0.02, 0.05, 0.1, 0.2):
        pages = as_pages(torch.tensor(np.random.default_rng(0).normal(clean, sigma)), stack=False)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            check_gaussian(Squares(pages / sigma), sigma)
        cells.append(f"σ = {sigma}: {estimate_sigma(pages) / sigma:.3f}, {len(caught)} warnings")
    return " | ".join(cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="+")
    parser.add_argument("--crop", type=int, nargs=3, metavar=("TOP", "LEFT", "SIDE"))
    parser.add_argument("--peak", type=float, help="draw photon counts, with this mean at white")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the noise")
    parser.add_argument("--estimate", action="store_true", help="have sigma estimated")
    parser.add_argument("--levels", action="store_true", help="only estimate sigma, and count false warnings")
    parser.add_argument("--exact", action="store_true", help="train with exact traces, on 32 × 32 patches")
    parser.add_argument("--steps", type=int)
    parser.add_argument("--png", action="store_true", help="clip and round the noisy image to 8 bits")
    parser.add_argument("--pictures", type=Path)
    arguments = parser.parse_args()
    for name in arguments.images:
        clean = getattr(data, name)() / 255
        if arguments.crop:
            top, left, side = arguments.crop
            clean = clean[top : top + side, left : left + side]
        if arguments.levels:
            print(f"| `{name}` | {measure_levels(clean)} |")
            continue
        measure = measure_counts if arguments.peak else measure_gaussian
        noisy, result, row = measure(clean, arguments)
        print(f"| `{name}` | {' × '.join(map(str, clean.shape))} | {result.steps} steps kept | {row} |", flush=True)
        if arguments.pictures:
            comparison_figure(noisy, result.image, result.sigma, result.sure).savefig(
                arguments.pictures / f"{name}.png"
            )


if __name__ == "__main__":
    main()
