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
    assert cube_preview(original, restored, labels).gains().argmax() == 41


@pytest.mark.parametrize("strip", [1, 77, 5000])
def test_pictures_and_profiles_do_not_depend_on_the_strips(strip):
    original, restored, labels = noisy_pair((1500, 350, 2))
    original[700, 5:200] = np.nan
    preview = cube_preview(original, restored, labels, strip)
    assert_array_equal(preview.pictures[0], np.moveaxis(original[400:1100:2, ::2], 2, 0))
    assert_array_equal(preview.labels, np.moveaxis(labels[400:1100:2, ::2], 2, 0))
    rows, columns = preview.profiles(1)
    known = np.where(np.isnan(original), np.nan, [original, restored])[:, 400:1100, :, 1]
    assert_allclose(rows, np.nanmean(known[:, :, ::3], 2, float), rtol=1e-5)
    assert_allclose(columns, np.nanmean(known[:, ::3], 1, float), rtol=1e-5)
    assert_array_equal(preview.spectra[1], restored.reshape(-1, 2)[preview.pixels])


def test_a_large_cube_keeps_its_noisiest_band_and_an_even_spread():
    preview = cube_preview(*noisy_pair((220, 220, 100), noisy_band=41), strip=50)
    assert len(preview.kept_bands) < 60
    shown = preview.bands_to_show([41])
    assert 41 in shown
    assert np.diff([0, *shown, 99]).max() <= 6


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
