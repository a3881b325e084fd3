import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from moepcli.report.sampling import EvenSample
from tests.report.previews import cube_preview, face_preview, noisy_pair, video_preview


@pytest.mark.parametrize("length", [1, 8, 9, 1000])
def test_a_sample_is_bounded_and_evenly_spread(length):
    sample = EvenSample(8)
    for item in range(length):
        if sample.is_due():
            sample.keep(item)
    assert min(length, 4) <= len(sample.items) <= 8
    stride = sample.items[1] if length > 1 else 1
    assert sample.items == list(range(0, length, stride))


def test_the_worst_band_is_found_below_rows_without_data():
    original, restored, labels = noisy_pair((30, 20, 60), noisy_band=41)
    original[:9] = restored[:9] = np.nan
    assert cube_preview(original, restored, labels).worst_bands(3)[0] == 41


@pytest.mark.parametrize("strip", [1, 77, 5000])
def test_pictures_and_profiles_do_not_depend_on_the_strips(strip):
    original, restored, labels = noisy_pair((1500, 350, 2))
    preview = cube_preview(original, restored, labels, strip)
    assert_array_equal(preview.pictures[0], original[400:1100:2, ::2])
    assert_array_equal(preview.labels, labels[400:1100:2, ::2])
    rows, columns = preview.profiles(1)
    assert_allclose(rows[0], original[..., 1].mean(axis=1, dtype=float))
    assert_allclose(columns[1], restored[..., 1].mean(axis=0, dtype=float))
    assert_array_equal(preview.spectra[1], restored.reshape(-1, 2)[preview.pixels])


@pytest.mark.parametrize("unit", [1, 0.001])
def test_false_colour_is_colour_infrared(unit):
    wavelengths = unit * np.arange(400, 1000, 50)
    assert cube_preview(*noisy_pair((9, 9, 12)), wavelengths=wavelengths).colour_bands == [9, 5, 3]


def test_a_clips_preview_does_not_grow_with_its_length():
    short, long = (len(pickle.dumps(video_preview(count))) for count in (120, 1920))
    assert long < 1.1 * short


def test_the_most_spoilt_face_is_shown():
    preview = face_preview(100)
    original, restored, labels = noisy_pair((24, 20, 1))
    preview.add("spoilt", original, restored, labels, 0.99)
    assert "spoilt" in [shot.name for shot in preview.shots()]
