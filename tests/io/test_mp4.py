from fractions import Fraction

import numpy as np
import pytest

from moepcli import MoepError
from moepcli.io.frames import open_frames
from moepcli.io.frames.mp4 import Mp4Writer


@pytest.mark.parametrize("shape", [(32, 48, 3), (33, 47, 3), (31, 48, 1), (32, 47)])
def test_every_frame_comes_back_at_any_size(tmp_path, shape):
    with Mp4Writer(tmp_path / "a.mp4", 12.5) as writer:
        for level in range(20, 220, 20):
            writer.write(np.full(shape, level, np.uint8))
    with open_frames(tmp_path / "a.mp4") as frames:
        levels = [pixels.mean() for _, pixels in frames]
    np.testing.assert_allclose(levels, range(20, 220, 20), atol=3)
    assert frames.frame_shape == (shape[0] + shape[0] % 2, 48, 3)
    assert (frames.rate, frames.warnings) == (12.5, [])


@pytest.mark.parametrize("shape", [(4, 20401), (16385, 5)])
def test_frames_too_large_for_the_codec_are_shrunk(tmp_path, shape):
    with Mp4Writer(tmp_path / "a.mp4") as writer:
        writer.write(np.full(shape, 90, np.uint8))
    ((_, pixels),) = open_frames(tmp_path / "a.mp4")
    assert writer.reduction == 2
    np.testing.assert_allclose(pixels.shape[:2], np.divide(shape, 2), atol=2)
    assert abs(pixels.mean() - 90) < 3


def test_a_file_that_cannot_be_written_is_explained(tmp_path):
    path = tmp_path / "absent" / "a.mp4"
    with pytest.raises(MoepError, match=r"cannot write a\.mp4"), Mp4Writer(path) as writer:
        writer.write(np.zeros((16, 16), np.uint8))


def test_wide_pixels_stay_wide(tmp_path):
    with Mp4Writer(tmp_path / "a.mp4", 25, Fraction(4, 3)) as movie:
        movie.write(np.zeros((16, 16), np.uint8))
    assert open_frames(tmp_path / "a.mp4").pixel_aspect == Fraction(4, 3)
