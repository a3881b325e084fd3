"""How far removed values stand out from their bands' removed noise: alone, and summed."""

import math

import numpy as np

from moepcli.arrays import Array, Floats
from moepcli.runtime.kernels import kernel

CELL = 4
"""Patches are squares of one or of four cells, which have this many pixels a side."""
CLIP = 4.0
"""No value counts for more deviations in a sum, or one spike would pass for a patch."""

_WIDTHS = (1, 3, 9)  # of a patch, in bands
_PADDING = max(_WIDTHS) - 1
_MEDIAN_SIZE = 0.6745  # of a standard Gaussian
_CHUNK_ENTRIES = 100_000  # stay in cache
_PEAK_STEPS, _MOST_STEPS = 64, 2e9  # a maximum of integers vectorises, and one of floats does not


def deviations(removed: Floats) -> Floats:
    """A robust one for each band of pixels x bands. A band that shows none gets the others'."""
    sizes = np.abs(removed.T, order="C")
    is_known = (sizes > 0) & (sizes < np.inf)
    counts = is_known.sum(1)
    if not counts.any():
        return np.ones(len(sizes))
    sizes[~is_known] = np.inf
    sizes.sort(1)
    medians = sizes[np.arange(len(sizes)), np.maximum(counts - 1, 0) // 2]
    medians[counts == 0] = np.median(medians[counts > 0])
    return np.asarray(medians / _MEDIAN_SIZE)


def empty_cells(count: int, cols: int, bands: int) -> Array:
    """So many rows of cells. Zeros follow the bands, so that a window may start at any."""
    return np.zeros((count, math.ceil(cols / CELL), bands + _PADDING), np.float32)


def survey(
    original: Floats, restored: Floats, scale: Floats, lead: int
) -> tuple[Array, Array, Array]:
    """Each pixel's largest value and its sum of squares, and each cell's sum in each band.

    The first row of cells began `lead` rows above these.
    """
    rows, cols, bands = original.shape
    peaks, powers = np.empty((2, rows, cols), np.float32)
    cells = empty_cells(math.ceil((lead + rows) / CELL), cols, bands)
    height = max(_CHUNK_ENTRIES // (cols * bands), 1)
    buffer, weights = np.empty((height, cols, bands), np.float32), (1 / scale).astype(np.float32)
    for top in range(0, rows, height):
        part = slice(top, top + height)
        removed = np.subtract(original[part], restored[part], out=buffer[: rows - top])
        _survey_rows(removed, weights, lead + top, peaks[part], powers[part], cells)
    return peaks, powers, cells


@kernel
def _survey_rows(
    removed: Array, weights: Array, lead: int, peaks: Array, powers: Array, cells: Array
) -> None:
    zero, clip = np.float32(0), np.float32(CLIP)
    steps, most = np.float32(_PEAK_STEPS), np.float32(_MOST_STEPS)
    for row in range(removed.shape[0]):
        for col in range(removed.shape[1]):
            values, cell = removed[row, col], cells[(lead + row) // CELL, col // CELL]
            peak, power = np.int32(0), zero
            for band in range(len(weights)):
                score = values[band] * weights[band]
                score = score if score == score else zero
                size = abs(score) * steps
                whole = np.int32(size if size < most else most)
                peak = whole if whole > peak else peak
                score = score if score < clip else clip
                score = score if score > -clip else -clip
                power += score * score
                cell[band] += score
            peaks[row, col], powers[row, col] = peak / _PEAK_STEPS, power


@kernel
def window_peaks(cells: Array, peaks: Array) -> None:
    """For each of a row of cells, the largest sum over 1, 3 or 9 bands, over its deviation."""
    weights = np.float32(_PEAK_STEPS), np.float32(_PEAK_STEPS / 3**0.5), np.float32(_PEAK_STEPS / 3)
    for col in range(len(cells)):
        s, peak = cells[col], np.int32(0)
        for b in range(len(s) - _PADDING):
            three = s[b] + s[b + 1] + s[b + 2]
            nine = three + s[b + 3] + s[b + 4] + s[b + 5] + s[b + 6] + s[b + 7] + s[b + 8]
            size, other = abs(s[b]) * weights[0], abs(three) * weights[1]
            size, other = size if size > other else other, abs(nine) * weights[2]
            whole = np.int32(size if size > other else other)
            peak = whole if whole > peak else peak
        peaks[col] = peak / _PEAK_STEPS


def strongest_window(sums: Floats) -> range:
    """The run of bands that `window_peaks` found in these sums."""
    runs = {
        width: np.abs(np.convolve(sums, np.ones(width), "valid")) / math.sqrt(width)
        for width in _WIDTHS
        if width <= len(sums)
    }
    width = max(runs, key=lambda width: runs[width].max())
    first = int(runs[width].argmax())
    return range(first, first + width)


def value_score(scores: Floats) -> float:
    return float(np.abs(scores).max())


def spectrum_score(scores: Floats) -> float:
    """The sum of squares as a Gaussian deviate, by Wilson and Hilferty's cube root."""
    count = max(int(np.count_nonzero(scores)), 1)
    variance = 2 / (9 * count)
    power = np.square(scores.clip(-CLIP, CLIP)).sum() / count
    return float((np.cbrt(power) - 1 + variance) / math.sqrt(variance))


def patch_score(scores: Floats) -> float:
    return float(abs(scores.clip(-CLIP, CLIP).sum()) / math.sqrt(scores.size))
