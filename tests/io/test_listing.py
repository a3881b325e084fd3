"""Which of a folder's files are its pictures, and in what order."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from PIL import Image

from moepcli import InputError
from moepcli.io.frames import open_frames
from moepcli.io.pictures.order import natural_order

PHOTO = np.arange(48, dtype=np.uint8).reshape(6, 8) * 5


def save(folder, *names, pixels=PHOTO, format=None):
    folder.mkdir(exist_ok=True, parents=True)
    for name in names:
        if name.endswith(".npy"):
            np.save(folder / name, np.asfortranarray(pixels))
        else:
            Image.fromarray(pixels).save(folder / name, format, quality=100)


def stems(folder):
    return [stem for stem, _ in open_frames(folder)]


@given(st.lists(st.integers(-(10**5), 10**5), unique=True, min_size=2), st.sampled_from(".,"))
def test_decimals_are_in_the_order_of_their_values(thousandths, point):
    names = [f"t_{value / 1000:g}".replace(".", point) for value in thousandths]
    assert [thousandths[index] for index in natural_order(names)[0]] == sorted(thousandths)


@pytest.mark.parametrize(
    ("names", "doubt"),
    [
        (["400nm", "400.25nm", "400.5nm", "401nm"], False),
        (["cam1.8", "cam1.9", "cam1.10", "cam1.11", "cam2.0"], False),
        (["2020.1.9", "2020.1.15", "2020.10.1"], False),
        (["cam-1", "cam-2", "cam-10"], False),
        (["1.25", "1.5"], True),
    ],
)
def test_counters_are_told_from_decimals_or_the_doubt_is_said(names, doubt):
    order, warning = natural_order(names[::-1])
    assert (order, bool(warning)) == ([*range(len(names))][::-1], doubt)


@pytest.mark.parametrize("suffix", ["tga", "gif", "jfif", "pcx", "jp2", "npy"])
def test_a_set_of_any_format_is_read_without_its_mask(tmp_path, suffix):
    save(tmp_path, *(f"cat.{index}.{suffix}" for index in range(3)))
    save(tmp_path, "mask.png", "cat.mask.png", pixels=(PHOTO > 99) * np.uint8(255))
    frames = open_frames(tmp_path)
    assert [stem for stem, _ in frames] == ["cat.0", "cat.1", "cat.2"]
    assert_allclose([pixels[..., 0] for _, pixels in frames], [PHOTO] * 3, atol=2)
    assert frames.warnings == ["left out (mask): cat.mask.png, mask.png"]


def test_names_alone_drop_no_photograph(tmp_path):
    save(tmp_path / "worn", "a.png", "b.png", "b_mask.png", "b.normal.png", "lights.npy", "x.npy")
    assert stems(tmp_path / "worn") == ["a", "b", "b.normal", "b_mask"]
    assert "b_mask.png; move away" in open_frames(tmp_path / "worn").warnings[0]
    save(tmp_path / "all", "mask_1.png", "mask_2.png", "rgb_1.png")
    save(tmp_path / "all/depth", "1.png")
    assert len(stems(tmp_path / "all")) == 3


def test_pictures_without_a_suffix_are_known_by_their_content(tmp_path):
    save(tmp_path, "s01.happy", "s01.sad", "s01.wink", "s01.sad.gif", format="GIF")
    assert stems(tmp_path) == ["s01.happy", "s01.sad", "s01.wink"]


def test_a_picture_that_is_not_read_earns_a_warning_unless_it_has_a_twin(tmp_path):
    save(tmp_path, "a.jpg", "b.jpg", "b.tga")
    (tmp_path / "a.CR2").touch()
    assert open_frames(tmp_path).warnings == []
    (tmp_path / "c.HEIC").touch()
    assert "HEIC is not supported" in open_frames(tmp_path).warnings[0]


def test_a_cdnet_folder_stands_for_its_input(tmp_path):
    save(tmp_path / "input", "in000001.jpg", "in000002.jpg")
    save(tmp_path / "groundtruth", "gt000001.png")
    save(tmp_path, "ROI.bmp", "ROI.jpg")
    frames = open_frames(tmp_path)
    assert (frames.count, frames.sources[0]) == (2, tmp_path / "input")
    assert "ROI.bmp is not applied" in frames.warnings[0]


def test_a_folder_of_sets_names_them(tmp_path):
    save(tmp_path / "s1", "a.png")
    assert stems(tmp_path) == ["a"]
    save(tmp_path / "s2", "a.png")
    with pytest.raises(InputError, match=r"its folders \(s1, s2\)"):
        open_frames(tmp_path)


def test_a_grey_gif_among_colour_ones_is_colour(tmp_path):
    save(tmp_path, "a.gif", pixels=np.dstack([PHOTO, PHOTO, 0 * PHOTO]))
    save(tmp_path, "b.gif", pixels=np.dstack([PHOTO] * 3))
    assert [pixels.shape for _, pixels in open_frames(tmp_path)] == [(6, 8, 3)] * 2


def test_a_file_of_an_unknown_format_within_the_series_earns_a_warning(tmp_path):
    save(tmp_path, "img_1.jpg", "img_2.jpg")
    for name in ("img_1.xmp", "img_2.jpg.json", "img_4.txt", "img_1_a.info", "img_3.x3f"):
        (tmp_path / name).touch()
    (warning,) = open_frames(tmp_path).warnings
    assert warning.endswith("in another format): img_3.x3f")


def test_a_picture_outside_the_series_is_read_with_a_warning(tmp_path):
    save(tmp_path, "P00A+005E-10.png", "P00A-020E+10.png", "P00A+000E+00.png")
    assert open_frames(tmp_path).warnings == []
    save(tmp_path, "albedo.png")
    frames = open_frames(tmp_path)
    assert frames.count == 4
    assert "not named like the other pictures: albedo.png" in frames.warnings[0]


def test_quality_layers_may_be_as_many_as_the_pictures(tmp_path):
    save(tmp_path, "b1.png", "b2.png", "b1_qc.png", "b2_qc.png", "qa_pixel.png", "SZA.png")
    assert stems(tmp_path) == ["b1", "b2"]
