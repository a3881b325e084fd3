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
    "sparse counts": lambda cube, rng: rng.poisson(0.1 * cube.clip(0)).astype(np.uint16),
    "one count": lambda cube, rng: (np.arange(cube.size) % 97 == 0).reshape(cube.shape) * 1,
    "two-valued bands": lambda cube, rng: np.where(
        rng.random(cube.shape[2]) < 0.5, cube > 0.5, cube
    ),
    "clipped": lambda cube, rng: add_noise(cube, "white").clip(0.4, 0.55).astype(np.float16),
    "tiny": lambda cube, rng: add_noise(cube, "white") * np.float32(1e-30),
    "huge": lambda cube, rng: add_noise(cube, "impulses").astype(float) * 1e200,
    "wide integers": lambda cube, rng: (add_noise(cube, "white").astype(float) * 2**60).astype(int),
    "wild": lambda cube, rng: np.where(rng.random(cube.shape) < 0.02, np.float32(1e30), cube),
}


@pytest.mark.filterwarnings("error")
@settings(max_examples=130)
@given(st.integers(1, 30), st.integers(1, 30), st.integers(2, 50), st.sampled_from(list(DAMAGE)))
def test_a_cube_is_restored_without_nan_or_refused(rows, cols, bands, damage):
    cube = DAMAGE[damage](mixed_scene(rows, cols, bands), np.random.default_rng(rows))
    try:
        result = denoise_hsi(cube, uncertainty=bool(rows % 2))
    except InputError as refusal:
        assert any(word in str(refusal) for word in ("too few", "must vary", "nothing"))
        return
    assert np.isfinite(result.restored[np.isfinite(cube)]).all()
    json.dumps(result.summary, allow_nan=False)
