import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage

from moepcli.storage import from_state, to_state
from moepcli.tasks.hsi.neighbours import median_around
from moepcli.tasks.hsi.screen.impulses import SpatialImpulses

NOISE = 0.02


def scene(rng, bands, side=64):
    """Three materials in fields with sharp edges, under a smooth light."""
    fields = ndimage.gaussian_filter(rng.normal(size=(side, side, 4)), (3, 3, 0))
    spectra = rng.uniform(0.2, 0.8, (3, bands))
    truth = spectra[fields[..., :3].argmax(2)] * (1 + fields[..., 3:])
    return (truth + rng.normal(0, NOISE, truth.shape)).astype(np.float32)


def speckled(rng, cube, rate):
    return np.where(rng.random(cube.shape) < rate, rng.random(cube.shape, np.float32), cube)


def learn(cube):
    return SpatialImpulses.learn(cube, np.arange(cube.shape[0]), np.arange(cube.shape[1]))


@pytest.mark.parametrize(("bands", "rate"), [(4, 0.15), (6, 0.01), (12, 0.15)])
def test_impulses_are_found_and_little_else(rng, bands, rate):
    cube = scene(rng, bands)
    noisy = speckled(rng, cube, rate)
    found = learn(noisy).find(noisy)
    assert found[np.abs(noisy - cube) > 10 * NOISE].mean() > 0.93
    assert found[noisy == cube].mean() < 0.015


def test_units_do_not_matter(rng):
    noisy = speckled(rng, scene(rng, 5), 0.05)
    scaled = noisy * np.float32([1e-3, 1, 50, 1e4, 2]) + np.float32([0, -5, 100, 0, 0])
    assert np.mean(learn(noisy).find(noisy) != learn(scaled).find(scaled)) < 1e-3


def test_real_detail_is_no_impulse(rng):
    cube = scene(rng, 6)
    targets = rng.random((64, 64, 1)) < 0.01
    spots = ndimage.gaussian_filter(3.0 * (rng.random(cube.shape) < 0.004), (0.6, 0.6, 0))
    cubes = {
        "clean": cube,
        "point targets": np.where(targets, rng.random(cube.shape), cube),
        "blurred spots in single bands": cube + spots,
        "lines in single bands": cube + 0.5 * (rng.random((64, 6)) < 0.03),
        "single photons": rng.poisson(0.1 * cube.clip(0)),
    }
    assert [name for name, values in cubes.items() if learn(values)] == []


def test_targets_and_sound_bands_are_spared_among_impulses(rng):
    cube = scene(rng, 8)
    noisy = np.dstack([speckled(rng, cube[..., :5], 0.03), cube[..., 5:]])
    noisy[4::8, 4::8] = cube[4::8, 4::8] * 1.8
    found = learn(noisy).find(noisy)
    assert found[..., :5].any((0, 1)).all()
    assert not found[..., 5:].any()
    assert found[4::8, 4::8].mean() < 0.02


def test_gaps_strips_and_fewer_bands(rng):
    cube = scene(rng, 6)
    noisy = speckled(rng, cube, 0.05)
    noisy[rng.random(noisy.shape) < 0.1] = noisy[20:30, :25] = noisy[..., 4] = np.nan
    specks = from_state(SpatialImpulses, to_state(learn(noisy)))
    found, large = specks.find(noisy), np.abs(noisy - cube) > 10 * NOISE
    assert found[large].mean() > 0.9
    assert not found[np.isnan(noisy)].any()
    strip = specks.find(noisy[30 - specks.reach : 40 + specks.reach])
    assert_array_equal(strip[specks.reach : -specks.reach], found[30:40])
    kept = np.array([0, 2, 3, 5])
    fewer, large = noisy[..., kept], large[..., kept]
    narrowed, afresh = (s.find(fewer)[large].mean() for s in (specks.for_bands(kept), learn(fewer)))
    assert narrowed > afresh - 0.03


@pytest.mark.parametrize("shape", [(1, 1, 4), (1, 400, 4), (400, 1, 4), (30, 30, 2)])
def test_odd_cubes_have_no_specks(rng, shape):
    for cube in (rng.normal(size=shape), np.ones(shape), np.full(shape, np.nan)):
        assert learn(cube) is None


def test_the_median_is_that_of_the_neighbours_that_are_there(rng):
    cube = np.where(rng.random((9, 8, 2)) < 0.2, np.nan, rng.normal(size=(9, 8, 2)))
    ring = np.ones((3, 3, 1), bool)
    ring[1, 1] = False
    known = ndimage.generic_filter(cube, np.nanmedian, footprint=ring, mode="constant", cval=np.nan)
    assert_array_equal(median_around(cube), known)


def test_rows_that_are_not_adjacent_are_not_neighbours(rng):
    cube = np.cumsum(rng.normal(0, 0.1, (60, 60, 1)), 0) + rng.normal(0, 0.05, (60, 60, 4))
    cube = np.where(rng.random(cube.shape) < 0.03, 5, cube).astype(np.float32)
    rows, cols = np.r_[0:5, 40:45], np.arange(60)
    impulses = SpatialImpulses.learn(cube, cols, cols)
    apart = np.concatenate([impulses.find(cube[:5]), impulses.find(cube[40:45])])
    assert (impulses.find_at(cube[rows], rows, cols) == apart).all()
