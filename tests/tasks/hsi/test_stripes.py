"""The search for stripes, under a plain PCA so that each test is quick and tests it alone."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from benchmarks.scenes import mixed_scene
from moepcli.tasks.hsi.effects.effect import Effects
from moepcli.tasks.hsi.effects.lines.detection import scene_directions
from moepcli.tasks.hsi.effects.patterns.waves import Waves
from moepcli.tasks.hsi.effects.scene import ScaledScene, SignalModel
from moepcli.tasks.hsi.effects.search import StripeSearch
from moepcli.tasks.hsi.effects.shrinkage import independent_part
from moepcli.tasks.hsi.effects.survey import survey
from moepcli.tasks.hsi.source import in_runs

SIGMA = 0.01
CLEAN = mixed_scene(90, 84, 40).astype(float)
ALL = slice(None)
ROW, COL = np.indices(CLEAN.shape[:2])[..., None]


class Destriped:
    """A cube taken through the search and the survey, in units of 0.1 about each band's median."""

    def __init__(self, cube, choice="auto", *, sampled=None, eligible=None, renewals=2):
        center, bands = np.nanmedian(cube, (0, 1)), cube.shape[2]
        scaled, self.pixels_read = ((cube - center) / 0.1).astype(np.float32), 0

        def read(rows, cols):
            self.pixels_read += len(rows) * len(cols)
            return scaled[np.ix_(rows, cols)]

        eligible = np.ones(bands, bool) if eligible is None else eligible
        scene = ScaledScene(cube.shape, read, -center / 0.1, eligible)
        rows, cols = (in_runs(np.arange(size), sampled or size) for size in cube.shape[:2])
        sample, deviations = scaled[np.ix_(rows, cols)], np.full(bands, SIGMA / 0.1)
        search = StripeSearch.start(scene, sample, rows, cols, choice)
        renewed, data, _ = search.renew(
            sample, np.zeros_like(sample), np.zeros((bands, 0)), deviations
        )
        for _ in range(renewals):
            model = pca(data, deviations)
            basis = model.basis[:, : scene_directions(model.basis)]
            signal = model.project(data)[..., : basis.shape[1]] @ basis.T + model.offset
            renewed, data, _ = renewed.renew(sample, signal.astype(np.float32), basis, deviations)
        self.model = model = pca(data, deviations)
        self.found = survey(scene, model, renewed if renewals else search)
        kinds = self.found.kinds(model, np.ones(bands))
        self.kinds = {kind["kind"]: kind for kind in json.loads(json.dumps(kinds, allow_nan=False))}
        self.scaled, result = scaled, scaled.copy()
        self.found.remove(result, ALL, ALL)
        before = model.project(result)
        after = before.copy()
        self.found.remove_from_coefficients(after, ALL, ALL)
        self.cube = (result + (after - before) @ model.basis.T) * 0.1 + center

    def left(self, unstriped):
        """The deviation of what remains of the stripes, apart from their unknowable mean."""
        return np.sqrt(np.nanvar(self.cube - unstriped, (0, 1)).mean())


def pca(cube, deviations):
    pixels = cube.reshape(-1, cube.shape[2]).astype(float)
    mean = np.nan_to_num(pixels).sum(0) / np.maximum((~np.isnan(pixels)).sum(0), 1)
    pixels = np.nan_to_num(pixels - mean)[~np.isnan(pixels).all(1)]
    variances, axes = np.linalg.eigh(pixels.T @ pixels / len(pixels))
    basis = (axes * np.sqrt(np.abs(variances)))[:, ::-1][:, : min(8, len(mean) // 2)]
    return SignalModel.linear(basis, mean, deviations)


def noisy(clean, rng):
    return clean + rng.normal(0, SIGMA, clean.shape)


def column_offsets(shape, rng):
    return rng.normal(0, 0.03, shape[1:]) * (np.arange(shape[2]) % 3 == 0)


def turned(cube, degrees, order):
    return ndimage.rotate(cube, degrees, order=order, cval=np.nan)


@pytest.mark.parametrize(("degrees", "order"), [(14, 0), (-63, 0), (3, 0), (-27, 1), (80, 1)])
def test_oblique_stripes_are_found_at_their_angle_and_removed(rng, degrees, order):
    plain = noisy(CLEAN, rng)
    striped = turned(plain + column_offsets(CLEAN.shape, rng), degrees, order)
    plain, result = turned(plain, degrees, order), Destriped(striped)
    assert result.kinds["oblique stripes"]["angle"] == pytest.approx(degrees, abs=0.15)
    assert result.left(plain) < 0.4 * np.nanstd(striped - plain)


def test_a_given_angle_need_only_be_close(rng):
    striped = turned(noisy(CLEAN, rng) + column_offsets(CLEAN.shape, rng), 21, 0)
    assert Destriped(striped, 20.0).kinds["oblique stripes"]["angle"] == pytest.approx(21, abs=0.1)
    assert not Destriped(striped, "off").found.present


@pytest.mark.parametrize("choice", [0.0, 180.0, 0.1, "columns"])
def test_an_angle_along_the_grid_means_columns(rng, choice):
    result = Destriped(noisy(CLEAN, rng) + column_offsets(CLEAN.shape, rng), choice, renewals=0)
    assert result.kinds["column stripes"]["bands"] >= 14


def test_an_oblique_dead_line_is_marked_where_it_lies(rng):
    swath, dead = noisy(CLEAN, rng) + column_offsets(CLEAN.shape, rng), np.zeros(CLEAN.shape)
    swath[:, 30, 7], dead[:, 30, 7] = 0.3, 1
    result, dead = Destriped(turned(swath, 17, 0)), turned(dead, 17, 0)
    marked = result.found.dead_at(ALL, ALL) & ~np.isnan(dead)
    assert marked[dead == 1].mean() > 0.9
    assert marked.sum() < 1.1 * np.nansum(dead)
    assert np.isnan(result.cube[marked]).all()
    assert result.kinds["dead lines"]["count"] == 1


def test_oblique_stripes_and_a_wave_hold_across_a_scene_far_larger_than_the_sample(rng):
    plain = noisy(np.tile(CLEAN[..., ::2], (5, 4, 1)), rng)
    striped, plain = (turned(x, -19, 0) for x in (plain + column_offsets(plain.shape, rng), plain))
    row, col = np.indices(plain.shape[:2])[..., None]
    striped[..., 4:9] += 0.03 * np.sin(0.71 * row + 1.93 * col)
    result = Destriped(striped, sampled=80, renewals=1)
    assert {"oblique stripes", "interference"} <= set(result.kinds)
    assert result.left(plain) < 0.3 * np.nanstd(striped - plain)


@pytest.mark.parametrize("pivot", [0, -0.2])
@pytest.mark.parametrize("axis", [0, 1])
def test_gains_common_to_all_bands_are_removed(rng, axis, pivot):
    gains = np.expand_dims(rng.normal(1, 0.1, (CLEAN.shape[axis], 1)), 1 - axis)
    noise, striped = noisy(0 * CLEAN, rng), (CLEAN - pivot) * gains + pivot
    result = Destriped(striped + noise)
    assert result.kinds["gains common to all bands"]["angle"] == 90 * (1 - axis)
    left = result.left(CLEAN + noise)
    assert left < 0.6 * np.std(striped - CLEAN)  # the scene's own light varies as much
    assert 0.4 * left < 0.1 * np.sqrt(np.mean(result.found.errors(result.model) ** 2)) < 2.5 * left


def test_wide_specks_of_dust_are_found_after_an_offset_was_subtracted(rng):
    dust = sum(np.exp(-(((COL - centre) / 1.3) ** 2)) for centre in (11, 30, 47, 71))
    plain = rng.normal(0.1 * CLEAN, SIGMA)
    dusty = (plain + 0.8) * (1 - 0.15 * dust) - 0.8
    assert Destriped(dusty).left(plain) < 0.4 * np.std(dusty - plain)


@pytest.mark.parametrize(("period", "bands"), [(16, 4), (6, 40), (10, 7)])
def test_banding_is_found_with_its_period(rng, period, bands):
    plain = noisy(CLEAN[..., :: 40 // bands][..., :bands], rng)
    banded = plain + rng.normal(0, 0.02, (period, bands))[ROW[..., 0] % period]
    result = Destriped(banded)
    assert result.kinds["banding"]["period"] == period
    assert result.left(plain) < 0.4 * np.std(banded - plain)


@pytest.mark.parametrize(
    "wave",
    [
        np.sin(0.9 * ROW + 2.1 * COL) * (np.arange(40) // 8 == 2),
        np.sin(1.3 * ROW - 0.6 * COL + 0.4 * np.arange(40)),
        np.sin(0.83 * COL) * (np.arange(40) == 11),
        np.sin(1.1 * ROW + 1.7 * COL) * np.ones(40),
        np.sin(np.where(np.arange(40) < 20, 0.7, 1.0) * ROW + 1.9 * COL) * (np.arange(40) % 20 < 6),
    ],
    ids=["a run of bands", "a phase for each band", "along the columns", "all bands", "two alike"],
)
def test_interference_is_removed(rng, wave):
    plain = noisy(CLEAN, rng)
    result = Destriped(plain + 0.03 * wave)
    assert list(result.kinds) == ["interference"]
    assert result.left(plain) < max(0.1 * np.std(0.03 * wave), 0.1 * SIGMA)


def test_a_faint_wave_is_removed_from_whole_numbers(rng):
    wave = 0.6 * SIGMA * np.sin(0.9 * ROW + 2.1 * COL) * (np.arange(40) % 4 == 0)
    stored = SIGMA * np.rint(noisy(0.1 * CLEAN + wave, rng) / SIGMA)
    assert Destriped(stored).kinds["interference"]["bands"] >= 10


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize(("scene", "sampled"), [(CLEAN, None), (mixed_scene(300, 280, 24), 64)])
def test_interference_whose_phase_jitters_from_line_to_line_is_removed(rng, axis, scene, sampled):
    places = np.indices(scene.shape[:2])
    phases = 1.23 * places[1 - axis] + rng.uniform(0, 7, scene.shape[axis])[places[axis]]
    wave = 0.02 * np.sin(phases)[..., None] * (np.arange(scene.shape[2]) % 5 < 2)
    plain = noisy(scene, rng)
    result = Destriped(plain + wave, sampled=sampled)
    assert result.kinds["interference"]["period"] == pytest.approx(2 * np.pi / 1.23, abs=0.01)
    assert result.left(plain) < 0.15 * wave.std()


@pytest.mark.parametrize("axis", [0, 1])
def test_stripes_that_change_along_their_line_are_followed(rng, axis):
    levels = (
        rng.normal(0, 0.08, (5, 84, 40)) * (rng.random((84, 40)) < 0.3) * (np.arange(40) % 4 == 0)
    )
    plain, drift = noisy(CLEAN, rng), np.repeat(levels, 18, 0)
    plain, drift = (x if axis else x.swapaxes(0, 1).copy() for x in (plain, drift))
    result = Destriped(plain + drift)
    assert result.kinds["drifting stripes"]["angle"] == 90 * (1 - axis)
    assert result.left(plain) < 0.4 * drift.std()


def mixed_with(share):
    return CLEAN + share * (CLEAN[5, 5] - CLEAN[60, 70])


def paved(where):
    return np.where(where, 0.5 + 0.2 * np.cos(np.arange(40) / 9), CLEAN)


ROADS = [3, 12, 19, 31, 37, 48, 58, 63, 71, 79]
SCENES = {
    "nothing": CLEAN,
    "a road down a column": paved(COL == 40),
    "an oblique road": paved(np.abs(COL - 0.4 * ROW - 20) < 1),
    "roads that end": paved(np.isin(COL, ROADS) & (np.abs(ROW - 45 - COL % 5) < 32)),
    "a field edge": mixed_with(COL > 30),
    "a shadow": CLEAN * np.where(np.abs(COL - 50) < 2, 0.6, 1),
    "crop rows in one field": mixed_with((COL % 4 < 2) & (ROW < 50) & (COL > 20)),
    "crop rows everywhere": mixed_with(0.3 * np.sin(np.pi / 2 * COL)),
    "oblique crop rows": mixed_with(0.3 * np.sin(1.2 * COL + 0.5 * ROW)),
    "winding crop rows": mixed_with(0.3 * np.sin(1.2 * COL + 4 * np.sin(ROW / 5))),
    "a swell of a new material": CLEAN + 0.2 * np.sin(ROW / 7) * np.cos(np.arange(40) / 2),
    "dunes": CLEAN + 0.2 * np.sin(ROW / 4 + COL / 3) * np.cos(np.arange(40) / 2),
    "a weave": CLEAN * (1 + 0.1 * np.sin(2 * np.pi / 5 * ROW) + 0.1 * np.sin(1.4 * COL)),
    "a bright streak": CLEAN * (1 + 9 * ((np.abs(ROW - 30) < 1) & (COL > 60))),
}


@pytest.mark.parametrize("name", SCENES)
def test_the_scene_is_no_stripe(rng, name):
    cube = noisy(SCENES[name], rng)
    result = Destriped(cube)
    assert np.abs(result.cube - cube).max() < SIGMA, result.kinds


def test_a_clean_scene_is_hardly_read(rng):
    cube = noisy(mixed_scene(420, 400, 200)[..., ::5], rng)
    result = Destriped(cube, sampled=96)
    assert not result.found.present
    assert result.pixels_read < 0.4 * 420 * 400


def test_a_dead_column_that_the_sample_misses_is_found(rng):
    cube = noisy(np.tile(CLEAN, (1, 5, 1)), rng)
    cube[:, 3, 9] = 0.1
    assert_array_equal(np.argwhere(Destriped(cube, sampled=64).found.dead_lines(1)), [[3, 9]])


def test_bands_that_are_not_eligible_are_left_alone(rng):
    cube = noisy(CLEAN, rng) + column_offsets(CLEAN.shape, rng)
    cube[:, 5, 3] = 0
    result = Destriped(cube, eligible=np.arange(40) > 3)
    after = result.scaled.copy()
    result.found.remove(after, ALL, ALL)
    assert_array_equal(after[..., :4], result.scaled[..., :4])
    assert result.kinds["column stripes"]["bands"] >= 12


def test_undoing_a_part_gives_that_part_of_the_whole(rng):
    cube = turned(noisy(CLEAN, rng) + column_offsets(CLEAN.shape, rng), 30, 0)
    cube[..., :9] += (
        0.03 * np.sin(np.tensordot([2.2, 0.9], np.indices(cube.shape[:2]), 1))[..., None]
    )
    result = Destriped(cube, renewals=0)
    found = pickle.loads(pickle.dumps(result.found))
    assert any(isinstance(effect, Waves) for effect in found.members)
    whole, rows, cols = result.scaled.copy(), slice(20, 33), np.array([4, 50, 51, 90])
    part = whole[rows][:, cols].copy()
    found.remove(whole, ALL, ALL)
    found.remove(part, rows, cols)
    assert_allclose(part, whole[rows][:, cols], atol=1e-5)


def test_no_stripes_describe_themselves():
    none, model = Effects(), SignalModel.linear(np.ones((3, 1)), np.zeros(3), np.ones(3))
    assert not none.present
    assert none.dead_at(ALL, ALL) is None
    assert none.kinds(model, np.ones(3)) == []
    assert not none.errors(model).any()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(30))
def test_any_cube_gives_finite_corrections(seed):
    rng = np.random.default_rng(seed)
    shape = (*rng.choice([1, 7, 13, 30, 61], 2), rng.choice([2, 5, 30]))
    row, col = np.indices(shape[:2])[..., None]
    cube = [
        rng.random(shape) < 0.02,
        (row + col) % 2 + np.zeros(shape),
        np.sin(row + 2 * col) * rng.random(shape[2]),
        rng.random(shape[1:]) + np.zeros(shape),
        rng.standard_cauchy(shape),
        row % 3 * rng.random(shape[2]),
    ][seed % 6].astype(float)
    cube[1:][rng.random(shape[:2])[1:] < rng.choice([0, 0.5, 0.97])] = np.nan
    result = Destriped(cube, ["auto", "auto", 33.0, "rows", "auto"][seed % 5], renewals=1)
    dead = result.found.dead_at(ALL, ALL)
    assert (np.isfinite(result.cube) | np.isnan(cube) | (False if dead is None else dead)).all()


def test_what_neighbouring_lines_share_is_left_to_the_scene_even_at_its_edge(rng):
    stripes, swell = rng.normal(0, 1, (200, 3)), np.zeros((200, 1))
    swell[60:90], swell[-2:] = 8, 12
    found = independent_part(stripes + swell, 3.5)
    assert np.abs(found[65:85].mean()) < 1
    assert np.abs(found[-2:]).max() < 4
    assert np.mean(found[100:190] == stripes[100:190]) > 0.95
