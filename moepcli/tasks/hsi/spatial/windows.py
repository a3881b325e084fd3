"""A second look at the patches' estimate, through overlapping windows that are wider than patches.

In each window the estimate loses the grain that the patches left, and gets back any faint, smooth
signal that they took for noise.
"""

import numpy as np

from moepcli.arrays import Floats
from moepcli.runtime.kernels import kernel
from moepcli.tasks.hsi.spatial.settings import SETTINGS
from moepcli.tasks.hsi.spatial.transform import correlation_matrix

SIDE = 8
_STEP = SIDE // 2
_AREA = SIDE**2
# Windows that overlap by half add up to 1 under this taper.
_TAPER = np.sin(np.pi * (np.arange(SIDE) + 0.5) / SIDE).astype(np.float32) ** 2
_ROUNDING = 1e-5  # relative: added to a float32 covariance's diagonal, so that it factorises


def refine(
    images: Floats, estimate: Floats, levels: Floats, top: int, correlation: Floats
) -> Floats:
    """A better estimate of a strip whose first row is row `top` of the scene."""
    refined = estimate.copy()
    first, rank = -_STEP - top % _STEP, min(images.shape[2], SETTINGS.window_images)
    work = np.empty((rank, _AREA), np.float32), np.empty((rank, rank), np.float32)
    _remove_grain(estimate, levels, first, SETTINGS.grain, *work, refined)
    # Noise that neighbours share averages out more slowly.
    inflation = max(correlation_matrix(SIDE, correlation).sum() / _AREA, 1)
    bar = float(SETTINGS.faint_z**2 * inflation)
    _restore_faint(images, estimate, levels, first, bar, np.empty_like(images[0, 0]), refined)
    return refined


@kernel
def _remove_grain(
    estimate: Floats,
    levels: Floats,
    first: int,
    grain: float,
    gaps: Floats,
    factor: Floats,
    refined: Floats,
) -> None:
    """Wiener's filter across images: subtract g (C + g I)^-1 (x - m), with g the grain's variance.

    m and C are the window's own mean and covariance, so an edge between two materials is kept.
    """
    rows, cols, rank = estimate.shape[0], estimate.shape[1], len(gaps)
    for top in range(first, rows, _STEP):
        for left in range(-_STEP, cols, _STEP):
            level = np.float32(0)
            for down in range(SIDE):
                row = min(max(top + down, 0), rows - 1)
                for across in range(SIDE):
                    col = min(max(left + across, 0), cols - 1)
                    level += levels[row, col]
                    for i in range(rank):
                        gaps[i, down * SIDE + across] = estimate[row, col, i]
            ridge = np.float32(grain) * level

            # Centre each image, then factorise the scatter matrix as L L', a row at a time.
            for i in range(rank):
                total = np.float32(0)
                for p in range(_AREA):
                    total += gaps[i, p]
                mean = total / np.float32(_AREA)
                for p in range(_AREA):
                    gaps[i, p] -= mean
                for j in range(i + 1):
                    total = np.float32(0)
                    for p in range(_AREA):
                        total += gaps[i, p] * gaps[j, p]
                    if j == i:
                        total += ridge + np.float32(_ROUNDING) * total
                    for k in range(j):
                        total -= factor[i, k] * factor[j, k]
                    factor[i, j] = np.sqrt(max(total, ridge)) if j == i else total / factor[j, j]
            for i in range(rank):
                for j in range(i):
                    entry = factor[i, j]
                    for p in range(_AREA):
                        gaps[i, p] -= entry * gaps[j, p]
                entry = np.float32(1) / factor[i, i]
                for p in range(_AREA):
                    gaps[i, p] *= entry
            for i in range(rank - 1, -1, -1):
                for j in range(i + 1, rank):
                    entry = factor[j, i]
                    for p in range(_AREA):
                        gaps[i, p] -= entry * gaps[j, p]
                entry = np.float32(1) / factor[i, i]
                for p in range(_AREA):
                    gaps[i, p] *= entry

            for down in range(max(-top, 0), min(SIDE, rows - top)):
                for across in range(max(-left, 0), min(SIDE, cols - left)):
                    weight = ridge * _TAPER[down] * _TAPER[across]
                    for i in range(rank):
                        refined[top + down, left + across, i] -= (
                            weight * gaps[i, down * SIDE + across]
                        )


@kernel
def _restore_faint(
    images: Floats,
    estimate: Floats,
    levels: Floats,
    first: int,
    bar: float,
    sums: Floats,
    refined: Floats,
) -> None:
    """Give back a window's mean residual, times 1 - (bar / z^2)^2 where its z^2 is over `bar`."""
    rows, cols, rank = images.shape
    for top in range(first, rows, _STEP):
        start, stop = max(top, 0), min(top + SIDE, rows)
        for left in range(-_STEP, cols, _STEP):
            begin, end = max(left, 0), min(left + SIDE, cols)
            chance = np.float32(0)
            for i in range(rank):
                sums[i] = 0
            for row in range(start, stop):
                for col in range(begin, end):
                    chance += np.float32(bar) * levels[row, col]
                    for i in range(rank):
                        sums[i] += images[row, col, i] - estimate[row, col, i]
            for i in range(rank):
                if sums[i] ** 2 <= chance:
                    continue
                lost = (
                    sums[i] * (1 - (chance / sums[i] ** 2) ** 2) / ((stop - start) * (end - begin))
                )
                for row in range(start, stop):
                    for col in range(begin, end):
                        refined[row, col, i] += lost * _TAPER[row - top] * _TAPER[col - left]
