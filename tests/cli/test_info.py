import json

import numpy as np
import pytest

from moepcli.io.frames.mp4 import Mp4Writer
from moepcli.io.pictures.png import write_png
from tests.cli.inputs import moepcli


def info(*args):
    return moepcli("info", *args)


def facts(*args):
    return json.loads(info(*args, "--json").stdout)


def test_a_cube_follows_the_options(tmp_path):
    np.save(tmp_path / "cube.npy", np.ones((5, 6, 7), np.int16))
    found = facts(tmp_path / "cube.npy", "--axes", "brc", "--nodata", -9999)
    expected = {"format": "npy", "shape": [6, 7, 5], "dtype": "int16", "nodata": -9999}
    assert found.items() >= (expected | {"read_as": "cube", "wavelengths": None}).items()


def test_a_colour_stack_is_read_as_images(tmp_path):
    np.save(tmp_path / "stack.npy", np.ones((5, 6, 7, 3), np.uint8))
    found = facts(tmp_path / "stack.npy")
    assert (found["read_as"], found["shape"]) == ("images", [5, 6, 7, 3])


def test_a_folder_of_grey_images_has_both_readings(tmp_path):
    for index in range(3):
        write_png(tmp_path / f"{index}.png", np.zeros((4, 5), np.uint8))
    (tmp_path / "notes.txt").touch()
    text = info(tmp_path).stdout
    assert all(words in text for words in ("4 x 5 x 3", "3 x 4 x 5", "notes.txt (not an image)"))


@pytest.mark.parametrize("name", ["clip.mp4", "no-suffix"])
def test_a_video_is_counted(tmp_path, name):
    with Mp4Writer(tmp_path / "clip.mp4", 25) as writer:
        for level in range(4):
            writer.write(np.full((16, 32), level, np.uint8))
    clip = (tmp_path / "clip.mp4").rename(tmp_path / name)
    assert facts(clip)["shape"][:3] == [4, 16, 32]


@pytest.mark.parametrize(("name", "word"), [("x.mp4", "video"), ("x.npy", "NPY"), ("x", "unknown")])
def test_a_broken_file_is_refused_as_what_it_claims_to_be(tmp_path, name, word):
    (tmp_path / name).write_text("nothing of the kind")
    result = info(tmp_path / name)
    (line,) = result.stderr.splitlines()
    assert result.exit_code == 2
    assert word in line.removeprefix(f"Error: {tmp_path}")
