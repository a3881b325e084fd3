import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.scenes import add_noise, mixed_scene
from moepcli import InputError, denoise_hsi

DAMAGE = {
    "none": lambda cube, rng: cube,
    "noise": lambda cube, rng: add_noise(cube, "mixture"),
    "only noise": lambda cube, rng: rng.normal(size=cube.shape),
    "coarse": lambda cube, rng: np.rint(3 * cube).astype(np.int8),
    "binary": lambda cube, rng: cube > 0.5,
    "one band repeated": lambda cube, rng: cube[..., :1] + 0 * cube,
    "mostly missing": lambda cube, rng: np.where(rng.random(cube.shape) < 0.8, np.nan, cube),
    "mostly zero": lambda cube, rng: cube * (rng.random(cube.shape) < 0.05),
    "wild": lambda cube, rng: np.where(rng.random(cube.shape) < 0.02, np.float32(1e30), cube),
}


@pytest.mark.filterwarnings("error")
@settings(max_examples=90)
@given(st.integers(1, 30), st.integers(1, 30), st.integers(2, 50), st.sampled_from(list(DAMAGE)))
def test_a_cube_is_restored_without_nan_or_refused(rows, cols, bands, damage):
    cube = DAMAGE[damage](mixed_scene(rows, cols, bands), np.random.default_rng(rows))
    try:
        result = denoise_hsi(cube)
    except InputError as refusal:
        assert any(word in str(refusal) for word in ("too few", "must vary", "nothing"))
        return
    assert np.isfinite(result.restored[np.isfinite(cube)]).all()
    json.dumps(result.summary, allow_nan=False)
