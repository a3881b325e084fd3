import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from moepcli.errors import InputError
from moepcli.tasks.hsi.source import ArraySource
from moepcli.tasks.sensor.references import Calibration
from moepcli.tasks.sensor.source import SensorSource, band_variances, detector_map

SHAPE = (40, 30, 12)


class Camera:
    def __init__(self, rng, elements=SHAPE[1:], noise=5):
        self.rng, self.noise = rng, noise
        self.dark, self.gain = rng.normal(300, 20, elements), rng.normal(2500, 200, elements)

    def shoot(self, reflectance, lines=SHAPE[0]):
        level = np.broadcast_to(self.dark + self.gain * reflectance, (lines, *SHAPE[1:]))
        return self.rng.normal(level, self.noise).round().clip(0, 4095)


def calibrated(scan, *references, **settings):
    scan, *references = (
        None if cube is None else ArraySource(cube) for cube in (scan, *references)
    )
    calibration = Calibration(scan, *references, **settings)
    source = SensorSource(scan, calibration)
    return np.concatenate([source.read(0, 17), source.read(17, SHAPE[0])]), calibration


@pytest.mark.parametrize("lines", [1, 20, SHAPE[0]])
def test_a_line_scanners_references_are_averaged(rng, lines):
    camera = Camera(rng)
    values, _ = calibrated(camera.shoot(0.5), camera.shoot(0, lines), camera.shoot(1, lines))
    assert np.std(values - 0.5) < 5 / 2500 * np.sqrt(1 + 0.5 / lines) * 1.05


@pytest.mark.parametrize("elements", [SHAPE, (*SHAPE[:2], 1)])
def test_a_frame_cameras_references_hold_pixel_by_pixel(rng, elements):
    camera = Camera(rng, elements)
    values, calibration = calibrated(camera.shoot(0.5), camera.shoot(0), camera.shoot(1))
    assert np.std(values - 0.5) < 0.003
    assert "pixel by pixel" in calibration.warnings[-1]


@pytest.mark.parametrize(("fall", "words"), [(0.3, "pixel by pixel"), (0.01, "averaged")])
def test_vignetting_marks_a_frame_and_a_tiles_texture_does_not(rng, fall, words):
    camera, light = Camera(rng), 1 - fall * np.linspace(-1, 1, 40)[:, None, None] ** 2
    scan = camera.shoot(light * rng.random((*SHAPE[:2], 1)))
    assert words in calibrated(scan, camera.shoot(0, 9), camera.shoot(light))[1].warnings[0]


def test_dead_and_saturated_elements_are_missing_and_a_spike_is_not_averaged(rng):
    camera = Camera(rng)
    camera.gain[3, 4], camera.gain[9, 1] = 0, 4500
    camera.gain[20:] *= np.linspace(1, 0.03, 10)[:, None]  # the light falls off
    dark, scan = camera.shoot(0, 20), camera.shoot(0.5)
    dark[5, 0, 0], scan[7, 7, 7] = 3000, 4095
    values, calibration = calibrated(scan, dark, camera.shoot(1, 20))
    missing = np.zeros(SHAPE, bool)
    missing[:, 3, 4] = missing[:, 9, 1] = missing[7, 7, 7] = True
    assert_array_equal(np.isnan(values), missing)
    assert abs(values[:, 0, 0].mean() - 0.5) < 0.002
    assert calibration.summary()["saturation"] == 4095


def test_a_white_of_another_exposure_has_its_own_dark(rng):
    camera = Camera(rng, noise=0)
    dark, white = camera.shoot(0, 2), camera.shoot(1, 2)
    values, _ = calibrated(camera.shoot(0.5), dark, white + 90, white_dark=ArraySource(dark + 90))
    assert_allclose(values, 0.5, atol=1e-3)


def test_one_reference_alone_says_what_it_gives(rng):
    camera = Camera(rng, noise=0)
    values, calibration = calibrated(camera.shoot(0.5), camera.shoot(0, 2), None)
    assert_allclose(values[0], camera.gain / 2, atol=1)
    assert "not reflectance" in calibration.warnings[0]


def test_swapped_or_foreign_references_are_refused(rng):
    camera = Camera(rng)
    scan, dark, white = camera.shoot(0.5), camera.shoot(0, 9), camera.shoot(1, 9)
    with pytest.raises(InputError, match="swapped"):
        calibrated(scan, white, dark)
    with pytest.raises(InputError, match="white reference is 9 x 29 x 12"):
        calibrated(scan, dark, white[:, 1:])


def test_variances_follow_the_values_into_reflectance(rng):
    camera = Camera(rng)
    scan = camera.shoot(0.5)
    values, calibration = calibrated(scan, camera.shoot(0, 30), camera.shoot(1, 30))
    source = SensorSource(ArraySource(scan), calibration, band_variances(np.full(12, 25), 12))
    assert np.var((values - 0.5) / np.sqrt(source.variance.read(0, 40))) == pytest.approx(
        1, abs=0.1
    )


def test_a_lookup_table_counts_from_one_and_negates_its_infill():
    samples = np.array([[0, 1, -2, 3]])
    assert detector_map(np.dstack([samples, samples]), (1, 4)).tolist() == [[-1, 0, 1, 2]]
    assert detector_map(samples, (1, 4)).tolist() == [[0, 1, -1, 3]]
    with pytest.raises(InputError, match="whole numbers"):
        detector_map(samples / 2, (1, 4))
