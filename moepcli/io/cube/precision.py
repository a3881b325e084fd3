"""Whether float32 can resolve what varies in a cube: it cannot, on top of a large offset."""

import numpy as np

from moepcli.io.cube.reader import Cube
from moepcli.io.cube.values import working_dtype

_SAMPLED_PIXELS = 256  # at each of three places
# A restored cube is several times smoother than its input, and rounding must stay below that.
_STEPS_PER_DIFFERENCE = 16


def needs_float64(cube: Cube) -> bool:
    """Whether, in some band, most neighbours differ by only a few of float32's steps."""
    if working_dtype(cube.dtype) == np.float32:
        return False
    rows, cols, bands = cube.shape
    height = -(-_SAMPLED_PIXELS // cols)
    strips = (cube.read(top, top + height) for top in (rows // 4, rows // 2, 3 * rows // 4))
    pixels = np.concatenate([strip.reshape(-1, bands)[:_SAMPLED_PIXELS] for strip in strips])
    with np.errstate(over="ignore", invalid="ignore"):
        differences = np.abs(np.diff(pixels, axis=0))
        steps = np.abs(np.spacing(pixels[1:].astype(np.float32)))
    varying = (differences > 0).sum(0)
    coarse = ((differences > 0) & (differences < _STEPS_PER_DIFFERENCE * steps)).sum(0)
    return bool((2 * coarse > np.maximum(varying, len(differences) // 4)).any())
