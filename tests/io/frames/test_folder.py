import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from moepcli import InputError
from moepcli.io.frames import folder, open_frames
from moepcli.io.pictures.png import write_png
from moepcli.runtime.threads import using_threads


@pytest.fixture
def stack(tmp_path, rng):
    images = rng.integers(0, 65536, (200, 4, 6, 1), np.uint16)
    for index, image in enumerate(images):
        write_png(tmp_path / f"f.{index}.png", image)
    return images


@pytest.mark.parametrize("threads", [1, 3])
def test_frames_stream_in_order_and_again(tmp_path, stack, threads):
    with using_threads(threads), open_frames(tmp_path) as frames:
        for _ in range(2):
            names, images = zip(*frames, strict=True)
            assert names == tuple(f"f.{index}" for index in range(200))
            assert_array_equal(images, stack, strict=True)
        assert_array_equal([image for _, image in frames.read([3, 40])], stack[[3, 40]])


def test_only_a_few_frames_are_decoded_ahead(tmp_path, stack, monkeypatch):
    frames, decoded, read = open_frames(tmp_path), [], folder.read_picture
    monkeypatch.setattr(folder, "read_picture", lambda path: decoded.append(path) or read(path))
    with using_threads(2):
        next(iter(frames))
    assert 0 < len(decoded) <= 48


def test_the_description_lists_what_was_skipped(tmp_path, stack):
    (tmp_path / "notes.txt").touch()
    description = json.loads(json.dumps(open_frames(tmp_path).describe()))
    assert (description["shape"], description["dtype"]) == ([200, 4, 6], "uint16")
    assert description["skipped"] == [{"name": "notes.txt", "reason": "not an image"}]


def test_an_odd_or_broken_frame_is_never_dropped(tmp_path, stack):
    write_png(tmp_path / "f.77.png", stack[0, :2])
    with pytest.raises(InputError, match=r"f\.77\.png is 6 x 2 .* 6 x 4"):
        list(open_frames(tmp_path))
    (tmp_path / "f.77.png").write_text("no picture")
    with pytest.raises(InputError, match=r"f\.77\.png: cannot decode"):
        list(open_frames(tmp_path))


def test_a_single_picture_and_a_missing_path_are_refused(tmp_path, stack):
    with pytest.raises(InputError, match="single image"):
        open_frames(tmp_path / "f.0.png")
    with pytest.raises(InputError, match="no such file"):
        open_frames(tmp_path / "absent.mp4")
