"""Reading and writing image files whole: at their own depth, with every page and with their transparency."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
import tifffile
from PIL import ExifTags, Image

from scorematch.tables.atomic import atomic_write

TIFF_SUFFIXES = (".tif", ".tiff")

_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PLAIN_COLOURS = (tifffile.PHOTOMETRIC.MINISBLACK, tifffile.PHOTOMETRIC.MINISWHITE, tifffile.PHOTOMETRIC.RGB)
_ALPHAS = (tifffile.EXTRASAMPLE.ASSOCALPHA, tifffile.EXTRASAMPLE.UNASSALPHA)
# For each EXIF orientation: whether to swap rows and columns, and then the steps along each.
_ORIENTATIONS = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}


class Pixels(NamedTuple):
    """An image's values as its file stores them, the right way up.

    Attributes:
        colours: Of shape (pages, H, W, C).
        alpha: The opacity, of shape (pages, H, W, 1), if there is one.
        page_axes: The axes along which the pages lie, such as time and depth. A single image has none.
        tiff: What ``tifffile.imwrite`` needs to store the values as they were.
    """

    colours: np.ndarray
    alpha: np.ndarray | None = None
    page_axes: tuple[int, ...] = ()
    tiff: Mapping[str, Any] = {}

    @property
    def white(self) -> int:
        """The value that stands for white. Integers of 32 bits mostly hold data of 16."""
        if self.colours.dtype.kind == "f":
            return 1
        return 255 if self.colours.itemsize == 1 else 65535

    @property
    def is_premultiplied(self) -> bool:
        """Whether the colours have been multiplied by the opacity."""
        return tifffile.EXTRASAMPLE.ASSOCALPHA in self.tiff.get("extrasamples", ())

    def joined(self) -> np.ndarray:
        """The colours, with the opacity as a last channel."""
        if self.alpha is None:
            return self.colours
        return np.concatenate([self.colours, self.alpha], axis=3)


def read_shape(path: Path) -> tuple[int, int, int, int]:
    """The numbers of pages, rows, columns and colours, from the file's header alone."""
    with _opened(path) as file:
        if isinstance(file, Image.Image):
            return _frame_count(file), file.height, file.width, _colour_count(file)
        page = file.series[0].keyframe
        pages = sum(series.size // _page_size(page) for series in _full_size_series(file))
        return pages, page.imagelength, page.imagewidth, page.samplesperpixel - _has_alpha(page)


def read_pixels(path: Path) -> Pixels:
    """All that the file holds. Any size is read, so check ``read_shape`` first."""
    with _opened(path) as file:
        if isinstance(file, Image.Image):
            return _read_frames(file, path)
        return _read_tiff(file)


def write_pixels(path: Path, pixels: Pixels) -> None:
    """Write a TIFF, or a PNG of one page of 8 or 16 bits, as the path's suffix says."""
    values = pixels.joined()
    with atomic_write(path) as file:
        if path.suffix.lower() not in TIFF_SUFFIXES:
            file.write(imagecodecs.png_encode(np.ascontiguousarray(values[0])))
            return
        options: dict[str, Any] = {"photometric": "rgb" if pixels.colours.shape[3] == 3 else "minisblack"}
        if pixels.alpha is not None:
            options["extrasamples"] = ["unassalpha"]
        if values.shape[3] > 1:
            options["planarconfig"] = "contig"
        options.update(pixels.tiff)
        if values.shape[3] == 1:
            values = values[..., 0]
        elif options["planarconfig"] == tifffile.PLANARCONFIG.SEPARATE:
            values = np.moveaxis(values, 3, 1)
        tifffile.imwrite(file, values.reshape(pixels.page_axes + values.shape[1:]), **options)


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image | tifffile.TiffFile]:
    """The file in tifffile if it is a TIFF of plain numbers, and otherwise in Pillow, which converts colours."""
    # Callers have limits of their own, with messages that say what to do.
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        with path.open("rb") as stream:
            is_tiff = stream.read(4) in _TIFF_SIGNATURES
        if is_tiff:
            with tifffile.TiffFile(path) as tiff:
                page = tiff.series[0].keyframe
                if page.photometric in _PLAIN_COLOURS and page.bitspersample >= 8:
                    yield tiff
                    return
        # Given a path, Pillow maps the file, and garbles a TIFF that lies on its side.
        with path.open("rb") as stream, Image.open(stream) as image:
            yield image
    except Image.UnidentifiedImageError:
        raise ValueError(f"{path} cannot be read as an image: its format is not known.") from None
    # Each decoder has its own errors for a damaged file.
    except Exception as error:
        raise ValueError(f"{path} cannot be read as an image ({error}).") from error
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def _pixels(values: np.ndarray, has_alpha: bool, orientation: int) -> Pixels:
    swapped, down, across = _ORIENTATIONS.get(orientation, (False, 1, 1))
    if swapped:
        values = values.swapaxes(1, 2)
    values = values[:, ::down, ::across]
    page_axes = (len(values),) if len(values) > 1 else ()
    if has_alpha:
        return Pixels(values[..., :-1], values[..., -1:], page_axes)
    return Pixels(values, None, page_axes)


def _full_size_series(tiff: tifffile.TiffFile) -> list[Any]:
    """The file's runs of pages, without its thumbnails."""
    first, *others = tiff.series
    others = [series for series in others if not series.keyframe.is_reduced]
    if any((series.keyframe.shaped, series.dtype) != (first.keyframe.shaped, first.dtype) for series in others):
        raise ValueError("its pages differ in size or type, so save them as files of their own")
    return [first, *others]


def _page_size(page: Any) -> int:
    return page.imagelength * page.imagewidth * page.samplesperpixel


def _has_alpha(page: Any) -> bool:
    return bool(page.extrasamples) and page.extrasamples[-1] in _ALPHAS


def _read_tiff(tiff: tifffile.TiffFile) -> Pixels:
    runs = _full_size_series(tiff)
    page = runs[0].keyframe
    # A page's samples lie either in planes or side by side, so one of these two axes has length 1.
    planes, _, height, width, samples = page.shaped
    values = np.concatenate([run.asarray().reshape(-1, *page.shaped) for run in runs])
    values = np.moveaxis(values, 1, 4).reshape(-1, height, width, planes * samples)
    if values.dtype.kind == "c":
        raise ValueError("its values are complex")
    pixels = _pixels(values, _has_alpha(page), page.tags.valueof("Orientation", 1))
    if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and values.dtype.kind == "u":
        pixels = pixels._replace(colours=2**page.bitspersample - 1 - pixels.colours)

    options: dict[str, Any] = {"resolution": page.resolution, "resolutionunit": page.resolutionunit}
    if page.samplesperpixel > 1:
        options.update(planarconfig=page.planarconfig, extrasamples=page.extrasamples)
    if page.photometric == tifffile.PHOTOMETRIC.RGB:
        options["photometric"] = "rgb"
    else:
        options["photometric"] = "minisblack"
    page_axes = runs[0].shape[: -len(page.shape)]
    if len(runs) == 1 and math.prod(page_axes) == len(values):
        pixels = pixels._replace(page_axes=page_axes)
        if runs[0].kind == "imagej" and page.samplesperpixel == 1:
            described = (tiff.imagej_metadata or {}).items()
            calibration = {key: value for key, value in described if key in ("unit", "spacing", "finterval")}
            options.update(imagej=True, metadata={"axes": runs[0].axes, **calibration})
    return pixels._replace(tiff=options)


def _frame_count(image: Image.Image) -> int:
    # A camera's JPEG may hold previews and depth maps after the photograph.
    if image.format == "MPO":
        return 1
    return getattr(image, "n_frames", 1)


def _colour_count(image: Image.Image) -> int:
    # Pillow takes a PNG of 16-bit grey and alpha for one of colour.
    is_grey = Image.getmodebase(image.mode) == "L" or any(tile[3] == "LA;16B" for tile in getattr(image, "tile", ()))
    return 1 if is_grey else 3


def _read_frames(image: Image.Image, path: Path) -> Pixels:
    values = _deep_colours(image, path)
    if values is None:
        frames = []
        for index in range(_frame_count(image)):
            image.seek(index)
            frames.append(image.copy())
        if len({frame.size for frame in frames}) > 1:
            raise ValueError("its pages differ in size, so save them as files of their own")
        values = np.stack([np.atleast_3d(np.asarray(frame)) for frame in _in_one_mode(frames)])
    # Pillow turns a TIFF as it loads it, and then drops this tag.
    orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
    return _pixels(values, values.shape[3] in (2, 4), orientation)


def _in_one_mode(frames: list[Image.Image]) -> list[Image.Image]:
    # The modes F and I, with its variants, are grey with more than 8 bits.
    if frames[0].mode.startswith(("F", "I")):
        return frames
    mode = "L" if all(_colour_count(frame) == 1 for frame in frames) else "RGB"
    if any(frame.has_transparency_data for frame in frames):
        mode += "A"
    return [frame.convert(mode) for frame in frames]


def _deep_colours(image: Any, path: Path) -> np.ndarray | None:
    """The values (pages, H, W, C) of a file that Pillow would cut to 8 bits, or else None."""
    if image.format == "PNG" and str(image.tile[0][3]).endswith(";16B"):
        decode = imagecodecs.apng_decode if image.is_animated else imagecodecs.png_decode
        values = decode(path.read_bytes())
    elif image.format == "JPEG2000" and image.mode in ("LA", "RGB", "RGBA"):
        values = imagecodecs.jpeg2k_decode(path.read_bytes())
    elif image.format == "PPM" and image.mode == "RGB" and image.tile[0][0] == "ppm" and image.tile[0][3][1] > 255:
        _, _, start, (_, white) = image.tile[0]
        stored = np.fromfile(path, ">u2", 3 * image.height * image.width, offset=start)
        values = (stored * (65535 / white)).round().astype(np.uint16)
    elif image.format == "TIFF" and image.mode != "P" and max(image.tag_v2.get(ExifTags.Base.BitsPerSample, [1])) > 8:
        raise ValueError("its colours would be cut to 8 bits, so save it as RGB")
    else:
        return None
    return values.reshape(_frame_count(image), image.height, image.width, -1)
