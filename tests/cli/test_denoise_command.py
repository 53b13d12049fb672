import json
from pathlib import Path

import numpy as np
import pytest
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
