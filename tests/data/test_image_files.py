import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from scorematch.data.image_files import read_pixels, read_shape, write_pixels
from scorematch.data.sources.image_folder import ImageFolder


def values(shape, dtype=np.uint16):
    return np.random.default_rng(0).uniform(0, 60_000 if np.dtype(dtype).itemsize > 1 else 255, shape).astype(dtype)


def deep_png(pixels):
    """A 16-bit PNG, straight from the specification."""
    height, width, channels = pixels.shape
    header = struct.pack(">IIBBBBB", width, height, 16, [0, 4, 2, 6][channels - 1], 0, 0, 0)
    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels)
    chunks = [b"IHDR" + header, b"IDAT" + zlib.compress(rows), b"IEND"]
    framed = (struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


@pytest.mark.parametrize(
    ("name", "shape", "encode"),
    [
        *[("a.png", (5, 6, channels), deep_png) for channels in (1, 2, 3, 4)],
        ("a.png", (2, 5, 6, 3), imagecodecs.apng_encode),
        ("a.jp2", (5, 6, 3), imagecodecs.jpeg2k_encode),
        ("a.ppm", (5, 6, 3), lambda pixels: b"P6 6 5 65535 " + pixels.astype(">u2").tobytes()),
        ("a.pgm", (5, 6, 1), lambda pixels: b"P5 6 5 65535 " + pixels.astype(">u2").tobytes()),
    ],
)
def test_16_bits_are_read_and_written_whole(tmp_path, name, shape, encode):
    stored = values(shape)
    (tmp_path / name).write_bytes(encode(stored))
    pixels = read_pixels(tmp_path / name)
    np.testing.assert_array_equal(pixels.joined().reshape(shape), stored)
    assert (read_shape(tmp_path / name), pixels.white) == (pixels.colours.shape, 65535)
    write_pixels(tmp_path / "b.tif", pixels)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.tif"), stored.squeeze())


@pytest.mark.parametrize(
    ("shape", "dtype", "options", "read"),
    [
        ((5, 6, 3), "u2", {"photometric": "rgb", "compression": "lzw"}, (1, 5, 6, 3)),
        ((2, 3, 5, 6), "f4", {"photometric": "rgb", "planarconfig": "separate"}, (2, 5, 6, 3)),
        ((2, 5, 6, 4), "u2", {"photometric": "rgb", "extrasamples": ["assocalpha"], "byteorder": ">"}, (2, 5, 6, 3)),
        ((5, 6, 2), "u2", {"photometric": "minisblack", "extrasamples": ["unassalpha"]}, (1, 5, 6, 1)),
        ((3, 5, 6), "i2", {"photometric": "minisblack", "metadata": None}, (3, 5, 6, 1)),
        ((1, 5, 6), "f8", {"bigtiff": True}, (1, 5, 6, 1)),
        ((2, 3, 5, 6), "u2", {"imagej": True, "metadata": {"axes": "TZYX"}, "truncate": True}, (6, 5, 6, 1)),
    ],
)
def test_a_tiff_is_written_back_as_it_was(tmp_path, shape, dtype, options, read):
    stored = values(shape, dtype)
    tifffile.imwrite(tmp_path / "a.tif", stored, resolution=(4, 4), **options)
    pixels = read_pixels(tmp_path / "a.tif")
    assert pixels.colours.shape == read_shape(tmp_path / "a.tif") == read
    write_pixels(tmp_path / "b.tif", pixels)
    with tifffile.TiffFile(tmp_path / "a.tif") as before, tifffile.TiffFile(tmp_path / "b.tif") as after:
        np.testing.assert_array_equal(after.asarray(), stored, strict=True)
        assert after.imagej_metadata == before.imagej_metadata
        for name in ("photometric", "extrasamples", "resolution"):
            assert getattr(after.pages[0], name) == getattr(before.pages[0], name)


def test_appended_pages_are_read_but_not_thumbnails_or_pages_of_another_size(tmp_path):
    path, stored = tmp_path / "a.tif", values((2, 5, 6))
    for page in stored:
        tifffile.imwrite(path, page, append=True)
    tifffile.imwrite(path, stored[0, :2], append=True, subfiletype=1)
    np.testing.assert_array_equal(read_pixels(path).colours[..., 0], stored)
    tifffile.imwrite(path, stored[0, :2], append=True)
    with pytest.raises(ValueError, match="pages differ in size"):
        read_shape(path)


@pytest.mark.parametrize("name", ["a.gif", "a.png", "a.webp", "a.tif"])
def test_every_frame_in_a_folder_is_a_picture_of_its_class(tmp_path, name):
    stored = values((3, 5, 6), np.uint8)
    for folder, count in [("one", 1), ("three", 3)]:
        (tmp_path / folder).mkdir()
        first, *others = map(Image.fromarray, stored[:count])
        first.save(tmp_path / folder / name, save_all=True, append_images=others, lossless=True)
    pictures = ImageFolder(tmp_path)
    assert pictures.classes["class"].tolist() == ["one", "three", "three", "three"]
    np.testing.assert_array_equal([picture[0] for picture in pictures], stored[[0, 0, 1, 2]])


@pytest.mark.parametrize(("name", "mode"), [("a.png", "RGB"), ("a.tif", "RGB"), ("a.tif", "CMYK")])
def test_pictures_are_turned_upright_as_pillow_turns_them(tmp_path, name, mode):
    for orientation in range(1, 9):
        image = Image.fromarray(values((5, 6, 3), np.uint8)).convert(mode)
        image.getexif()[274] = orientation
        image.save(tmp_path / name, exif=image.getexif())
        upright = ImageOps.exif_transpose(image).convert("RGB")
        np.testing.assert_array_equal(read_pixels(tmp_path / name).colours[0], upright)


def test_a_folder_keeps_16_bit_colour(tmp_path):
    stored = values((5, 6, 3))
    (tmp_path / "a.png").write_bytes(deep_png(stored))
    np.testing.assert_allclose(ImageFolder(tmp_path)[0].permute(1, 2, 0), stored / 257, rtol=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("side", [13_000, 30_000])
def test_a_folder_refuses_a_huge_picture_from_its_header(tmp_path, side):
    (tmp_path / "a.pgm").write_text(f"P5 {side} {side} 255 ")
    with pytest.raises(ValueError, match=r"limit .* is 150,000,000 pixels"):
        ImageFolder(tmp_path, 32)
    assert Image.MAX_IMAGE_PIXELS is not None
