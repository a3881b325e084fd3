import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from moepcli.tasks.video.image.filters import (
    blur,
    dilate,
    enlarge,
    gradients,
    median_in_time,
    opened,
    shrink,
)
from moepcli.tasks.video.image.regions import regions_of


@pytest.mark.parametrize("radius", [1, 3, 12])
def test_blur_matches_scipy(rng, radius):
    pictures = rng.random((2, 9, 14))
    expected = ndimage.uniform_filter(pictures, 2 * radius + 1, mode="nearest", axes=(1, 2))
    assert_allclose(blur(pictures, radius), expected, rtol=1e-5)


def test_gradients_match_scipy(rng):
    picture = rng.random((9, 14), np.float32)
    expected = [ndimage.sobel(picture, axis, mode="nearest") / 8 for axis in (1, 0)]
    assert_allclose(gradients(picture), expected, atol=1e-6)


def test_dilate_matches_scipy(rng):
    mask = rng.random((20, 30)) < 0.02
    assert_array_equal(dilate(mask, 2), ndimage.binary_dilation(mask, np.ones((5, 5))))


def test_enlarging_a_shrunk_ramp_does_not_shift_it():
    ramp = np.add.outer(np.arange(13.0), 2 * np.arange(19.0))
    assert_allclose(enlarge(shrink(ramp, 3), 3, ramp.shape)[1:11, 1:17], ramp[1:11, 1:17], 1e-6)


def test_the_median_takes_only_the_chosen_frames(rng):
    frames, chosen = rng.random((9, 2, 20, 5)), np.zeros((9, 20, 5), bool)
    chosen[:3, :10] = chosen[4:, 10:] = True
    expected = np.nanmedian(np.where(chosen[:, None], frames, np.nan), 0)
    assert_array_equal(median_in_time(frames, chosen), expected)


@pytest.mark.parametrize("width", [3, 4, 11])
def test_opening_matches_scipy(rng, width):
    pictures = rng.random((2, 19, 24))
    expected = ndimage.grey_opening(pictures, (1, width, width), mode="nearest")
    assert_array_equal(opened(pictures, width), expected)


@pytest.mark.parametrize("corners", [False, True])
@pytest.mark.parametrize("share", [0, 0.2, 0.45, 0.6, 1])
def test_regions_match_scipy(rng, corners, share):
    mask = rng.random((41, 57)) < share
    expected, count = ndimage.label(mask, ndimage.generate_binary_structure(2, 1 + corners))
    assert regions_of(mask, corners)[1] == count
    assert_array_equal(regions_of(mask, corners)[0], expected)
