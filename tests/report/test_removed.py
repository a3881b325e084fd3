import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from moepcli.report.removed.scores import deviations
from tests.report.previews import cube_preview, noisy_pair


def chosen(original, restored, labels, strip=7):
    preview = cube_preview(original, restored, labels, strip)
    return preview.largest.chosen(deviations(preview.spectra[0] - preview.spectra[1]))


def of_kind(removals, kind):
    return [removal for removal in removals if removal.kind == kind]


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("strip", [1, 7, 32, 70])
def test_each_kind_is_found_and_pictured_however_the_strips_are_cut(strip, unit):
    original, restored, labels = noisy_pair((70, 60, 40), noisy_band=30)
    original[28:36, 40:48, 11:14] -= 0.06  # little more than the noise in any one value
    original[50, 9] += 0.15
    original[5, 20, 3] += 0.6  # smaller than band 30's noise, but large for its own band
    original[:3] = np.nan
    original, restored = unit * original, unit * restored
    removals = chosen(original, restored, labels, strip)
    patch, spectrum, value = (of_kind(removals, k)[0] for k in ("patch", "spectrum", "value"))
    assert (patch.rows, patch.cols, patch.bands) == (range(28, 36), range(40, 48), range(11, 14))
    assert (spectrum.rows[0], spectrum.cols[0]) == (50, 9)
    assert (value.rows[0], value.cols[0], value.band) == (5, 20, 3)
    assert value.significance(np.full(40, 0.05 * unit)) == pytest.approx(12, abs=3)
    pair = np.array([original, restored])
    assert_allclose(patch.spectra, pair[:, 28:36, 40:48].mean((1, 2), float))
    assert_array_equal(patch.pictures, pair[:, 22:42, 34:54, patch.band])
    assert_array_equal(value.pictures, pair[:, :20, 10:30, 3])


def test_a_spike_is_no_patch_and_a_dead_column_does_not_fill_the_list():
    original, restored, labels = noisy_pair((60, 60, 20))
    original[:, 30, 4] = -50
    original[10, 10, 9] += 2
    original[44:48, 4:8, 15] += 0.2
    removals = chosen(original, restored, labels)
    assert [value.band for value in of_kind(removals, "value")] == [4, 9]
    assert of_kind(removals, "patch")[0].band == 15


def test_pure_noise_is_no_more_significant_than_chance():
    original, restored, labels = noisy_pair((60, 60, 50))
    removals = chosen(original, restored, labels)
    assert len(removals) == 6
    assert all(2.5 < removal.significance(np.full(50, 0.05)) < 5.5 for removal in removals)


def test_where_nothing_was_removed_nothing_is_shown():
    _, restored, labels = noisy_pair((20, 20, 5))
    assert chosen(restored, restored, labels) == []


@given(
    shape=st.tuples(st.integers(1, 23), st.integers(1, 23), st.integers(1, 12)),
    strip=st.integers(1, 23),
    spike=st.sampled_from([100, -1e30]),
)
def test_the_largest_value_is_found_in_a_cube_of_any_shape(shape, strip, spike):
    original, restored, labels = noisy_pair((shape[0] + 20, *shape[1:]))
    original[-1, -1, -1], original[0, 0] = spike, np.nan
    value = of_kind(chosen(original, restored, labels, strip), "value")[0]
    assert (value.rows.stop, value.cols.stop, value.band + 1) == original.shape


def test_the_list_does_not_grow_with_the_cube():
    short, long = (
        len(pickle.dumps(cube_preview(*noisy_pair((rows, 30, 10)), 50).largest))
        for rows in (300, 3000)
    )
    assert long < 1.2 * short
