"""The denoising command's files: the noisy image, and the results."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scorematch.data.image_files import TIFF_SUFFIXES, Pixels, read_pixels, read_shape, write_pixels
from scorematch.denoising.comparison import comparison_figure
from scorematch.denoising.denoiser import as_pages, check_size
from scorematch.denoising.result import Denoised
from scorematch.tables.atomic import atomic_write
from scorematch.warning import warn


class Picture(NamedTuple):
    """A noisy image, with what is needed to write it again.

    Attributes:
        pixels: Its values as they were stored.
        unit: The stored value that counts as 1. It is white, but for arrays and photon counts.
        shape: The shape in which a .npy file gets the result.
        channels_first: Whether the channels come before the rows in that shape.
        counts: Whether the values are photon counts.
    """

    pixels: Pixels
    unit: int
    shape: tuple[int, ...]
    channels_first: bool
    counts: bool

    def values(self) -> np.ndarray:
        """The pages (N, H, W, C), in the units of sigma."""
        return self.pixels.colours / np.float64(self.unit)


def read_image(path: Path, stack: bool, counts: bool) -> Picture:
    """An image file, or an array from a .npy file, whose first axis counts pages if ``stack`` is true."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    if path.suffix.lower() == ".npy":
        return _read_array(path, stack, counts)
    check_size(read_shape(path))
    pixels = read_pixels(path)
    _, height, width, channels = pixels.colours.shape
    shape = (*pixels.page_axes, height, width)
    if channels > 1:
        shape += (channels,)
    return Picture(pixels, 1 if counts else pixels.white, shape, False, counts)


def _read_array(path: Path, stack: bool, counts: bool) -> Picture:
    try:
        # Mapping the file reads only its header.
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError):
        array = None
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "biuf":
        raise ValueError(f"{path} is not an array of real numbers, or is cut short. Save it with numpy.save.")
    check_size(array.shape)
    pages = np.moveaxis(as_pages(array, stack), 1, 3)
    channels_first = array.shape[-1] != pages.shape[3]
    if array.dtype not in (np.uint8, np.uint16, np.float32):
        pages = pages.astype(np.float64)
    page_axes = array.shape[:1] if stack else ()
    return Picture(Pixels(np.array(pages), None, page_axes), 1, array.shape, channels_first, counts)


class Outputs(NamedTuple):
    """The files of the denoised image, of its numbers as JSON, and of the picture of before and after."""

    image: Path
    figures: Path
    comparison: Path


def outputs_for(source: Path, picture: Picture, output: str | None) -> Outputs:
    """Where the results go. A path that could not hold them, or would overwrite the input, is refused now."""
    path = Path(output or f"{source.stem}-denoised{_default_suffix(source, picture)}").expanduser()
    if path.suffix.lower() not in (".png", ".npy", *TIFF_SUFFIXES) or path.is_dir():
        raise ValueError(f"output={path} must name a .png, a .tif or a .npy file.")
    pixels = picture.pixels
    if path.suffix.lower() == ".png":
        if len(pixels.colours) > 1:
            raise ValueError(f"A PNG holds one page, and {source} has {len(pixels.colours)}. Name a .tif output.")
        if not 0 <= pixels.colours.mean() <= pixels.white:
            raise ValueError(
                f"A PNG holds values from 0 to {pixels.white}, and these are others. Name a .npy or a .tif output."
            )
    if path.suffix.lower() == ".npy" and pixels.alpha is not None:
        warn(f"{path} gets the colours without their transparency. A .tif output would keep it.")
    outputs = Outputs(path, path.with_suffix(".json"), path.with_name(f"{path.stem}-comparison.png"))
    if any(written.exists() and written.samefile(source) for written in outputs):
        raise ValueError(f"output={path} would overwrite the input. Choose another file.")
    path.parent.mkdir(parents=True, exist_ok=True)
    return outputs


def _default_suffix(source: Path, picture: Picture) -> str:
    if source.suffix.lower() in (".npy", *TIFF_SUFFIXES):
        return source.suffix.lower()
    colours = picture.pixels.colours
    fits_png = len(colours) == 1 and colours.dtype.kind != "f" and 0 <= colours.min() <= colours.max() <= 65535
    return ".png" if fits_png and not picture.counts else ".tif"


def write_results(outputs: Outputs, noisy: Picture, result: Denoised) -> None:
    """Write the three files of ``outputs``. The result's image has the shape (N, H, W, C)."""
    _write_image(outputs.image, noisy, result)
    figures = {name: getattr(result, name) for name in ("sigma", "sure", "standard_error", "clipped", "steps", "blur")}
    with atomic_write(outputs.figures) as file:
        file.write(json.dumps(figures, indent=2).encode())
    page = len(result.image) // 2
    figure = comparison_figure(noisy.values()[page], result.image[page], result.sigma, result.sure)
    with atomic_write(outputs.comparison) as file:
        figure.savefig(file, format="png")


def _write_image(path: Path, noisy: Picture, result: Denoised) -> None:
    if path.suffix.lower() == ".npy":
        pages = np.moveaxis(result.image, 3, 1) if noisy.channels_first else result.image
        with atomic_write(path) as file:
            np.save(file, pages.reshape(noisy.shape))
        return
    stored = noisy.pixels
    dtype, scale = _stored_type(path, noisy)
    colours = result.image * (noisy.unit * scale)
    if dtype.kind != "f":
        colours = _whole(colours, dtype, result.sigma * noisy.unit * scale, path)
    written = stored._replace(colours=colours.astype(dtype))
    if stored.alpha is not None:
        # Floats keep the colours' units, but their opacity always runs from 0 to 1.
        alpha = stored.alpha / stored.white if dtype.kind == "f" else (stored.alpha * float(scale)).round()
        written = written._replace(alpha=alpha.astype(dtype))
    write_pixels(path, written)


def _stored_type(path: Path, noisy: Picture) -> tuple[np.dtype, int]:
    """The type of the output's values, and the factor that takes the input's values to them."""
    dtype = noisy.pixels.colours.dtype
    if path.suffix.lower() == ".png":
        if dtype == np.uint8:
            return dtype, 1
        return np.dtype(np.uint16), 65535 // noisy.pixels.white
    # The mean of a few photons lies between whole numbers.
    if noisy.counts and dtype.kind != "f":
        return np.dtype(np.float32), 1
    return dtype, 1


def _whole(values: np.ndarray, dtype: np.dtype, sigma: float, path: Path) -> np.ndarray:
    """The values, rounded and clipped to the integer type, with a warning if that costs more than a little."""
    limits = np.iinfo(dtype)
    clipped = values.clip(limits.min, limits.max)
    # Noise at black or white leaves the result a little beyond it.
    lost = np.abs(values - clipped) > max(2 * sigma, 1)
    if lost.any():
        warn(
            f"{path} cannot hold all the values, so {lost.sum():,} that are outside its range were clipped. "
            "A .npy output keeps them, and so does a .tif of floats."
        )
    # Rounding adds an error of 0.29, and denoising can bring noise of 3 down to that.
    if sigma < 3:
        warn(f"{path} holds whole numbers, whose rounding adds to the error. A .npy output keeps the fractions.")
    return clipped.round()
