"""A folder of pictures, as a Dataset that reads each when it is needed."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor
from torch.utils.data import Dataset

from scorematch.data.image_files import Pixels, read_pixels, read_shape
from scorematch.memory import check_memory

_SUFFIXES = {".bmp", ".gif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}
# Larger pictures are mostly photographs that the user has not meant to model at their full size.
_MAX_PIXELS = 256 * 256
# A picture is decoded again in every pass, which beyond this size takes far longer than training on it.
_MAX_RESIZED_PIXELS = 150_000_000
# A file's values, as stored and as float32.
_BYTES_PER_VALUE = 16


def is_folder(data: Any) -> bool:
    """Whether the data are the path of a folder with pictures in it."""
    if not isinstance(data, str | os.PathLike):
        return False
    folder = Path(data).expanduser()
    return folder.is_dir() and any(_is_picture(path, folder) for path in folder.rglob("*"))


class ImageFolder(Dataset[Tensor]):
    """The pictures in a folder and its subfolders, as tensors (C, H, W) of values from 0 to 255.

    They have one channel if all are grey, and otherwise three. Transparent parts are laid over white. Each page
    of a stack or an animation is a picture, and those are kept in memory.

    Args:
        path: The folder.
        size: The side of the central square to resize each picture to, or None to keep their common size.

    Attributes:
        classes: Under "class", each picture's first subfolder. None if there are not two or more such folders.
    """

    def __init__(self, path: str | os.PathLike[str], size: int | None = None) -> None:
        folder = Path(path).expanduser()
        # A subfolder may be a link, which rglob would not follow.
        found = (Path(parent, name) for parent, _, names in os.walk(folder, followlinks=True) for name in names)
        # Reading the headers now spares a run from failing on a stray file after many steps.
        shapes = {file: _checked_shape(file) for file in sorted(file for file in found if _is_picture(file, folder))}
        self._pages = [(file, page) for file, shape in shapes.items() for page in range(shape[0])]
        self.paths = [file for file, _ in self._pages]
        self.classes = _classes(self.paths, folder)
        self._size = size
        self._channels = max(shape[3] for shape in shapes.values())
        if size is None:
            _require_one_small_size(shapes)
        stacks = {file: shape for file, shape in shapes.items() if shape[0] > 1}
        kept = sum(
            pages * (size or rows) * (size or columns) * depth for pages, rows, columns, depth in stacks.values()
        )
        check_memory(4 * kept, f"Keeping the stacks of {folder}", "Save their pages as files of their own.")
        self._stacks = {file: self._read(file) for file in stacks}

    def __len__(self) -> int:
        return len(self._pages)

    def __getitem__(self, index: int) -> Tensor:
        path, page = self._pages[index]
        pages = self._stacks[path] if path in self._stacks else self._read(path)
        return pages[page].clone().expand(self._channels, -1, -1)

    def _read(self, path: Path) -> Tensor:
        """The file's pictures (pages, C, H, W)."""
        pixels = read_pixels(path)
        pages = np.moveaxis(_over_white(pixels), 3, 1)
        if self._size is not None:
            pages = np.array([[_resized(plane, self._size) for plane in page] for page in pages])
        # Whole values stay whole, as preprocessing treats those differently. Resizing overshoots at edges.
        if pixels.colours.dtype == np.uint8:
            pages = pages.round().clip(0, 255)
        elif pixels.colours.dtype == np.uint16:
            pages = pages.clip(0, 255)
        return torch.from_numpy(np.ascontiguousarray(pages))


def _over_white(pixels: Pixels) -> np.ndarray:
    colours = pixels.colours.astype(np.float32) * (255 / pixels.white)
    if pixels.alpha is None:
        return colours
    opacity = pixels.alpha.astype(np.float32) / pixels.white
    if not pixels.is_premultiplied:
        colours *= opacity
    return colours + 255 * (1 - opacity)


def _resized(plane: np.ndarray, side: int) -> np.ndarray:
    return np.asarray(ImageOps.fit(Image.fromarray(plane), (side, side)))


def _checked_shape(path: Path) -> tuple[int, int, int, int]:
    try:
        pages, height, width, channels = read_shape(path)
    except ValueError as error:
        raise ValueError(f"{error} Move it out of the folder.") from None
    if channels not in (1, 3):
        raise ValueError(f"{path} has {channels} channels, but a picture has 1 or 3. Pass such images as an array.")
    if height * width > _MAX_RESIZED_PIXELS:
        raise ValueError(
            f"{path} is {width:,} × {height:,} pixels, and the limit for a picture in a folder is "
            f"{_MAX_RESIZED_PIXELS:,} pixels. Shrink it, or cut it up."
        )
    needed = _BYTES_PER_VALUE * pages * height * width * channels
    # Finding the limit takes longer than reading a small picture.
    if needed > 1e8:
        check_memory(needed, f"Reading {path}", "Shrink it, or cut it up.")
    return pages, height, width, channels


def _is_picture(path: Path, folder: Path) -> bool:
    is_hidden = any(part.startswith((".", "__MACOSX")) for part in path.relative_to(folder).parts)
    return path.suffix.lower() in _SUFFIXES and not is_hidden


def _classes(paths: list[Path], folder: Path) -> dict[str, np.ndarray] | None:
    places = [path.relative_to(folder).parts for path in paths]
    names = [parts[0] for parts in places if len(parts) > 1]
    if len(set(names)) < 2:
        return None
    if len(names) < len(paths):
        loose = next(parts[0] for parts in places if len(parts) == 1)
        raise ValueError(f"The subfolders of {folder} are classes, but {loose} is in none. Move it into one.")
    return {"class": np.array(names, dtype=object)}


def _require_one_small_size(shapes: dict[Path, tuple[int, int, int, int]]) -> None:
    sizes: dict[tuple[int, int], Path] = {}
    for path, (_, height, width, _) in shapes.items():
        sizes.setdefault((width, height), path)
    described = [f"{path} is {width} × {height} pixels" for (width, height), path in sizes.items()]
    mend = "Add data.image_size=32, or another side to resize them to."
    if len(sizes) > 1:
        raise ValueError(f"The pictures differ in size: {described[0]}, and {described[1]}. {mend}")
    ((width, height),) = sizes
    if width * height > _MAX_PIXELS:
        raise ValueError(
            f"The pictures are too large to train on as they are: {described[0]}, and the limit is 256 × 256. {mend}"
        )
