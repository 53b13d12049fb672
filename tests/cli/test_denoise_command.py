import json
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

import scorematch as sm

QUICK = ("steps=3", "width=4", "dilations=[1]")


@pytest.mark.parametrize(("shape", "dtype"), [((24, 30), np.uint8), ((24, 30), np.uint16), ((24, 30, 4), np.uint8)])
def test_a_png_comes_back_as_it_was_stored(command, shape, dtype):
    white = np.iinfo(dtype).max
    noisy = (white * np.random.default_rng(0).normal(0.5, 0.1, shape)).astype(dtype)
    Image.fromarray(noisy).save("é (1).png")
    result = command("denoise", "data.path=é (1).png", "sigma=0.1", *QUICK)
    colours = (..., slice(3)) if len(shape) == 3 else ...
    expected, written = sm.denoise(noisy[colours] / white, 0.1, steps=3, width=4, dilations=[1]), noisy.copy()
    written[colours] = (white * expected.image).round()
    np.testing.assert_array_equal(np.asarray(Image.open("é (1)-denoised.png")), written, strict=True)
    assert json.loads(Path("é (1)-denoised.json").read_text())["sure"] == expected.sure
    assert f"{expected.sure:.3g}" in result.out
    assert Image.open("é (1)-denoised-comparison.png").width == 1000


def test_an_array_keeps_its_units_and_its_layout(command):
    np.save("a.npy", np.random.default_rng(0).normal(500, 20, (3, 20, 24)))
    assert command("denoise", "data.path=a.npy", "sigma=20", "output=out/b.npy", *QUICK).status == 0
    written = np.load("out/b.npy")
    assert (written.shape, written.mean(), written.std() < 15) == ((3, 20, 24), pytest.approx(500, abs=2), True)
    Path("text.png").write_text("a,b")
    for arguments, message in [
        (["data.path=a.npy", "output=a.npy"], "overwrite"),
        (["data.path=a.npy", "output=b.png"], "Name a .npy"),
        (["data.path=text.png"], "cannot be read"),
        (["data.path=absent.png"], "no file"),
    ]:
        assert message in command("denoise", "sigma=20", *arguments).err


def denoised(values, **options):
    return sm.denoise(values, steps=3, width=4, dilations=[1], **options).image


def test_a_png_of_16_bit_colour_keeps_its_depth_and_sigma_is_estimated(command):
    noisy = np.random.default_rng(0).normal(2000, 100, (24, 30, 4)).astype(np.uint16)
    Path("a.png").write_bytes(imagecodecs.png_encode(noisy))
    assert "estimated at sigma=0.0015" in command("denoise", "data.path=a.png", *QUICK).out
    noisy[..., :3] = (65535 * denoised(noisy[..., :3] / 65535)).round()
    np.testing.assert_array_equal(imagecodecs.png_decode(Path("a-denoised.png").read_bytes()), noisy, strict=True)


def test_a_stack_of_floats_comes_back_as_a_tiff_and_no_png_loses_it_silently(command):
    noisy = np.random.default_rng(0).normal(0.2, 0.05, (3, 24, 30)).astype(np.float32)
    noisy[:, 8:16, 8:16] += 3
    tifffile.imwrite("a.tif", noisy, photometric="minisblack")
    assert command("denoise", "data.path=a.tif", "sigma=0.05", *QUICK).status == 0
    np.testing.assert_allclose(tifffile.imread("a-denoised.tif"), denoised(noisy, sigma=0.05, stack=True), rtol=1e-6)
    assert "holds one page" in command("denoise", "data.path=a.tif", "output=b.png").err
    tifffile.imwrite("a.tif", noisy[0])
    with pytest.warns(UserWarning, match="outside its range were clipped"):
        command("denoise", "data.path=a.tif", "sigma=0.05", "output=b.png", *QUICK)


def test_photon_counts_are_read_unscaled_and_written_as_floats(command):
    counts = np.random.default_rng(0).poisson(3, (24, 30)).astype(np.uint16)
    Image.fromarray(counts).save("a.png")
    assert command("denoise", "data.path=a.png", "noise=poisson", *QUICK).status == 0
    np.testing.assert_allclose(tifffile.imread("a-denoised.tif"), denoised(counts, noise="poisson"), rtol=1e-6)


@pytest.mark.filterwarnings("error")
def test_a_huge_image_is_refused_from_its_header(command, memory_limit):
    memory_limit(8e9)
    Path("a.pgm").write_bytes(b"P5 13000 13000 255 ")
    assert "13,000 × 13,000 values needs about" in command("denoise", "data.path=a.pgm").err
