import imageio.v3 as imageio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from moepcli.io.pictures.png import PngScale, signed_colours, write_png
from moepcli.io.pictures.reader import read_picture


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("shape", [(1, 1, 1), (9, 5, 1), (5, 9, 3)])
def test_other_decoders_read_back_what_was_written(tmp_path, rng, dtype, shape):
    pixels = np.asfortranarray(rng.integers(0, np.iinfo(dtype).max, shape, dtype, endpoint=True))
    write_png(tmp_path / "a.png", pixels)
    assert_array_equal(read_picture(tmp_path / "a.png").pixels, pixels, strict=True)


def test_a_mask_is_black_and_white(tmp_path):
    write_png(tmp_path / "a.png", np.array([[True, False]]))
    with Image.open(tmp_path / "a.png") as image:
        assert (image.mode, np.asarray(image).tolist()) == ("L", [[255, 0]])
    assert imageio.imread(tmp_path / "a.png").tolist() == [[255, 0]]


@pytest.mark.parametrize(
    ("dtype", "high", "bits"), [("u1", 9, 8), ("u2", 9, 16), ("i8", 255, 8), ("i2", 4095, 16)]
)
def test_integers_that_fit_keep_their_values(dtype, high, bits):
    assert PngScale.for_input(np.dtype(dtype), 0, high) == PngScale(bits)


@pytest.mark.parametrize(("low", "high"), [(0, 1), (0.2, 0.7), (-5, 3), (1e-9, 3e-9), (290, 310)])
def test_the_scale_gives_any_range_back(low, high):
    values = np.linspace(low, high, 50)
    scale = PngScale.for_input(values.dtype, low, high)
    assert_allclose(scale.offset + scale.gain * scale.levels(values), values, atol=high * 2e-5)


def test_levels_are_rounded_and_clipped():
    assert PngScale(8).levels(np.array([-3, 1.6, 300, np.nan])).tolist() == [0, 2, 255, 0]


def test_positive_noise_is_yellow_and_negative_blue():
    noise = np.array([[[1, 10, -2], [-50, 0, 0], [0, 0, 0], [np.nan] * 3]], np.float32)
    expected = [[255, 255, 0], [0, 0, 255], [0, 0, 0], [0, 0, 0]]
    assert signed_colours(noise, 10).tolist() == [expected]
