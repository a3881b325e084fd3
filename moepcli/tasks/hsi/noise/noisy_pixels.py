"""Single pixels that are far noisier than the rest, in all bands.

A rare material misses the fit in most bands too, but smoothly. Noise is ragged.
"""

import numpy as np

from moepcli.arrays import Floats
from moepcli.tasks.hsi.settings import SETTINGS


def pixel_levels(scores: Floats, misfit: Floats) -> Floats:
    """The factor on the noise variance of pixels with these (pixels, bands) z-scores.

    It is their `misfit`, as in `Weighing`, if the residual is white along the bands, and else 1.
    Roots of sizes are compared, which a few impulses or lines do not sway.
    """
    sizes, steps = (mean_root(x) for x in (scores, np.diff(scores) * np.float32(0.5**0.5)))
    return np.where(steps**4 > SETTINGS.ragged * sizes**4, misfit, np.float32(1))


def mean_root(values: Floats) -> Floats:
    """The mean of |value|^(1/2) along the last axis, gaps aside."""
    seen = ~np.isnan(values)
    totals = np.where(seen, np.sqrt(np.abs(values)), 0).sum(-1)
    return np.asarray(totals / np.maximum(seen.sum(-1, np.float32), 1))
