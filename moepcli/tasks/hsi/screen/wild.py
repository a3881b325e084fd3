"""Pixels that are far beyond all others in most bands. Even one would take over a fit."""

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.tasks.hsi.settings import SETTINGS

_BANDS = 15  # that are looked at
_RAREST, _FEWEST = 0.002, 3  # the share and the number of pixels that may be wild in a sample


def wild_limit(scaled: Floats) -> float:
    """The size, in the solver's units, from which a pixel is wild."""
    sizes = np.sort(_sizes(scaled), None)
    ordinary = sizes[max(len(sizes) - 1 - max(int(_RAREST * len(sizes)), _FEWEST), len(sizes) // 2)]
    return SETTINGS.wild * max(float(ordinary), 1.0)


def are_wild(scaled: Floats, limit: float) -> Mask:
    """Of each pixel of a cube with the bands last."""
    some = _some_bands(scaled)
    return np.asarray(2 * np.count_nonzero(np.abs(some) > limit, -1) > some.shape[-1])


def _sizes(scaled: Floats) -> Floats:
    return np.asarray(np.median(np.nan_to_num(np.abs(_some_bands(scaled))), -1))


def _some_bands(scaled: Floats) -> Floats:
    return scaled[..., :: scaled.shape[-1] // _BANDS | 1]
