"""The audit by itself, against honest results and against results that were spoiled on purpose."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.faults import bell
from benchmarks.scenes import NOISES, SIGMA, add_noise, mixed_scene
from moepcli import denoise_hsi
from moepcli.tasks.hsi.audit.auditor import Auditor
from moepcli.tasks.hsi.audit.finds import features_of
from moepcli.tasks.hsi.audit.windows import DEPTHS, SIDES, WindowSearch
from tests.tasks.hsi.cubes import CLEAN

ROWS, COLS = np.indices(CLEAN.shape[:2])[..., None]
BANDS = np.arange(60)
PLAIN = 7.0  # a significance that chance does not reach


def audited(measured, restored):
    """The plain finds, the bands that fail, and the result once it is mended."""
    auditor = Auditor.learn(measured, restored)
    mending, mended = auditor.mending(measured, restored, slice(0, len(measured))), restored.copy()
    mended.ravel()[mending.places] += mending.amounts
    return features_of(mending.cells, PLAIN), auditor.bands.fallen, mended


ERASED = {
    "a patch": 3 * (np.hypot(ROWS - 20, COLS - 30) < 4) * (BANDS == 17),
    "a faint source": 1.8 * np.exp(-((ROWS - 40) ** 2 + (COLS - 9) ** 2) / 8) * bell(60, 30, 2),
    "a line of one spectrum": -9 * ((ROWS == 7) & (COLS == 7)) * bell(60, 44, 1.5),
    "a line of a few spectra": 9 * ((ROWS % 20 == 7) & (COLS == 7)) * bell(60, 44, 1.5),
    "an oblique road": 6 * (np.abs(COLS - 0.6 * ROWS - 5) < 0.5) * (BANDS == 8),
    "a road down a column": 6 * (COLS == 30) * (BANDS // 4 == 3),
}


@pytest.mark.parametrize("unit", [1, 1e-7])
@pytest.mark.parametrize("name", ERASED)
def test_what_was_erased_is_found_and_given_back_with_its_flux(rng, name, unit):
    erased = SIGMA * ERASED[name]
    measured, good = rng.normal(CLEAN + erased, SIGMA), rng.normal(CLEAN, SIGMA / 5)
    finds, fallen, mended = audited(unit * measured, unit * good)
    assert abs(erased[finds[0]["row"], finds[0]["col"], finds[0]["band"]]) > abs(erased).max() / 8
    assert np.sum((mended / unit - good) * erased) > 0.7 * np.sum(erased**2)
    assert not fallen.any()


def test_half_a_band_that_was_refilled_fails(rng):
    sea = (COLS < 26) & (BANDS == 5)
    measured = rng.normal(np.where(sea, 0.02, CLEAN), SIGMA / 4)
    assert np.flatnonzero(audited(measured, CLEAN.astype(float))[1]).tolist() == [5]


def test_a_band_that_moved_fails(rng):
    moved = CLEAN + 2 * SIGMA * (BANDS == 9)
    assert np.flatnonzero(audited(rng.normal(CLEAN, SIGMA), moved)[1]).tolist() == [9]


def test_honest_results_pass():
    passed = []
    for seed in range(5):
        clean = mixed_scene(40, 44, 12 + 9 * seed, seed)
        for kind in (kind for kind in NOISES if "stripes" not in kind and kind != "mixture"):
            good = np.random.default_rng(seed + 9).normal(clean, SIGMA / 5).astype(np.float32)
            if kind != "dead lines":  # a run declares those, as it does stripes
                finds, fallen, _ = audited(add_noise(clean, kind, seed), good)
                passed.append(not finds and not fallen.any())
    assert np.mean(passed) >= 0.95


def test_the_kernels_windows_are_plain_box_sums(rng):
    scores = rng.normal(size=(14, 12, 9)).astype(np.float32)
    marks = np.rint(4 * scores.clip(-2.5, 2.5))
    for index, side in enumerate(SIDES):
        reaches = np.full((len(SIDES), len(DEPTHS), 9), 1e4)
        reaches[index, 0] = 5 * side
        search = WindowSearch(0 * reaches, 0 * reaches + 1, reaches)
        padded = np.pad(marks, ((side // 2,) * 2,) * 2 + ((0, 0),))
        sums = np.lib.stride_tricks.sliding_window_view(padded, (side, side), (0, 1)).sum((3, 4))
        assert_allclose(search.cores(scores), np.sum(np.abs(sums) > 5 * side, (0, 1)))


def test_a_run_gives_back_a_faint_source_and_lists_it():
    source = SIGMA * ERASED["a faint source"]
    result = denoise_hsi(add_noise(CLEAN + source, "white"), uncertainty=True)
    assert np.sum((result.restored - CLEAN) * source) > 0.7 * np.sum(source**2)
    first = result.finds[0]
    assert_allclose([first["row"], first["col"], first["band"]], [40, 9, 30], atol=3)
    assert result.summary["audit"]["given_back"] == len(result.finds)
    assert result.uncertainty[40, 9, 30] > 1.3 * np.median(result.uncertainty)
