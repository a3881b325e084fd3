"""The measures behind `make stress`, and its generators."""

import numpy as np
import pytest

from benchmarks import faults, stress
from benchmarks.contents import CONTENTS
from benchmarks.scenes import add_noise, mixed_scene

KINDS = CONTENTS | faults.RANDOM_NOISES | faults.FAULTS


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_changes_a_copy_and_only_roll_leaves_gaps(rng, kind):
    cube = mixed_scene(40, 32, 30).astype(float) - 0.3
    given = cube.copy()
    changed = KINDS[kind](given, rng)
    assert np.array_equal(given, cube)
    assert changed.shape == cube.shape
    assert np.nanmax(np.abs(changed - cube)) > 0.01
    assert np.isfinite(changed).all() == (kind != "bent stripes")


def test_tuned_pca_leaves_out_what_lies_beside_the_footprint():
    noisy = add_noise(clean := mixed_scene(30, 30, 12), "white")
    noisy[:, :5] = np.nan
    assert stress.tuned_pca(clean, noisy) == stress.tuned_pca(clean[:, 5:], noisy[:, 5:])


def test_any_harm_beyond_rounding_counts(rng):
    clean = rng.random((500, 5))
    noise = rng.normal(0, 0.01, clean.shape)
    restored = (clean + noise * [0.5, 1, 1.0001, 2, 1]).astype(np.float32)
    harms = stress.harmed_bands(clean, clean + noise, restored)
    assert [harm.band for harm in harms] == [3, 2]
    assert harms[0][1:] == pytest.approx((0.01, 0.02), rel=0.1)
