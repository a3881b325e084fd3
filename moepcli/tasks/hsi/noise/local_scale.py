"""Noise whose level varies over the scene, and single pixels that are far noisier than the rest.

A rare material misses the fit in most bands too, but smoothly. Noise is ragged.
"""

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.tasks.hsi.settings import SETTINGS

_LEVEL_BANDS = 32
_LEVEL_SMOOTHINGS = 12  # a deviation of three pixels: a small object that fits badly is not loud
_LEVELS = (0.3, 5.0)  # times the median, so that no corner of the scene rules the fit
MISFITS = (0.2, 5.0)  # beyond them, one odd pixel would set its neighbours' level


def noise_levels(scores: Floats, *, neighbours: bool) -> Floats:
    """Each pixel's noise variance over the mean, from rows x cols x bands z-scores."""
    levels = _smooth_levels(scores) if neighbours else np.ones(scores.shape[:2], np.float32)
    return levels * _own_levels(scores, levels)


def local_misfit(misfit: Floats, seen: Mask, *, centre: bool = True) -> Floats:
    """The mean misfit in 3 x 3 pixels, with or without the middle one."""
    both = np.dstack([np.clip(misfit, *MISFITS) * seen, seen])
    sums = box_sums(both) - both * (not centre)
    return np.asarray((sums[..., 0] + 0.01) / (sums[..., 1] + 0.01))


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


def _smooth_levels(scores: Floats) -> Floats:
    """Each pixel's variance of z-scores over the mean, from a wide window. All 1 if it is even."""
    roots = np.sqrt(np.minimum(np.abs(_some_bands(scores)), 8))
    seen = roots == roots
    sums = np.dstack([np.where(seen, roots, 0).sum(2), seen.sum(2, np.float32)])
    for _ in range(_LEVEL_SMOOTHINGS):
        sums = box_sums(sums)
    levels, known = (sums[..., 0] / np.maximum(sums[..., 1], 1)) ** 4, seen.any(2)
    if not known.any() or not levels[known].mean():
        return np.ones(levels.shape, np.float32)
    levels = np.clip(levels / np.median(levels[known]).clip(1e-9), *_LEVELS)
    levels /= levels[known].mean()
    uneven = levels[known].std() > SETTINGS.weighted_unevenness
    return np.asarray(levels) if uneven else np.ones_like(levels)


def _own_levels(scores: Floats, levels: Floats) -> Floats:
    """The further factor for single noisy pixels, against the median pixel."""
    misfit = mean_root(_some_bands(scores)) ** 4 / levels
    factors = np.ones_like(levels)
    if misfit.any():
        misfit /= np.median(misfit[misfit > 0])
        odd = misfit > SETTINGS.noisy_pixel
        factors[odd] = pixel_levels(scores[odd], misfit[odd])
    return factors


def _some_bands(scores: Floats) -> Floats:
    return scores[..., :: -(-scores.shape[2] // _LEVEL_BANDS)]


def box_sums(values: Floats) -> Floats:
    """The sums over 3 x 3 pixels of a rows x cols x channels array."""
    padded = np.pad(values, ((1, 1), (1, 1), (0, 0)))
    down = padded[:-2] + padded[1:-1] + padded[2:]
    return down[:, :-2] + down[:, 1:-1] + down[:, 2:]
