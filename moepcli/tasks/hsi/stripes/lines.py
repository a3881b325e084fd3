"""How each column, or each row, of each band departs from the signal expected along it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from moepcli.arrays import Floats
from moepcli.runtime.kernels import kernel
from moepcli.runtime.threads import blocks, parallel_map

COLUMNS, ROWS = 1, 0
"""The axis of a cube that numbers the lines."""

_STEPS = 5
_WIDTH = 4.0  # of the Geman-McClure loss, in deviations


@dataclass(frozen=True)
class LineFits:
    """Robust regressions: data - signal = level + gain * (signal - middle). All (lines, bands).

    `count` is the sum of the weights, `leverage` that of the weighted squares of signal - middle,
    `scatter` the variance left over, and `missing` the share of entries that are NaN.
    """

    level: Floats
    gain: Floats
    middle: Floats
    count: Floats
    leverage: Floats
    scatter: Floats
    missing: Floats

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def fit_lines(data: Floats, signal: Floats, deviations: Floats, axis: int) -> LineFits:
    """Fit every line of float32 rows x cols x bands data, whose noise has these deviations."""
    rows, cols, bands = data.shape
    first, stride, length = (1, cols, rows) if axis == COLUMNS else (cols, 1, cols)
    flat, expected = data.reshape(-1, bands), signal.reshape(-1, bands)
    results = np.empty((data.shape[axis], 7, bands), np.float32)
    variances = np.square(deviations, dtype=np.float32)

    def fill(lines: slice) -> None:
        for line in range(lines.start, lines.stop):
            _fit_line(flat, expected, line * first, stride, length, variances, results[line])

    parallel_map(fill, blocks(len(results), 32))
    return LineFits(*results.transpose(1, 0, 2).astype(np.float64))


@kernel
def _fit_line(
    data: Floats,
    signal: Floats,
    first: int,
    stride: int,
    length: int,
    variances: Floats,
    result: Floats,
) -> None:
    bands = data.shape[1]
    level, gain, middle, scatter = result[0], result[1], result[2], result[5]
    sums, sharpness = np.empty((7, bands), np.float32), np.empty(bands, np.float32)
    one, zero = np.float32(1), np.float32(0)
    for j in range(bands):
        level[j], gain[j], middle[j], scatter[j] = 0, 0, 0, 4  # the data's own spread is about 1
    for step in range(_STEPS):
        for j in range(bands):
            sharpness[j] = 1 / max(_WIDTH**2 * variances[j], (2 + step) * scatter[j])
            for row in range(7):
                sums[row, j] = 0
        for place in range(length):
            i = np.uint64(first + place * stride)
            for j in range(bands):
                x = signal[i, j] - result[2, j]
                e = data[i, j] - signal[i, j] - result[0, j] - result[1, j] * x
                seen, root = e == e, one / (one + e * e * sharpness[j])
                w, e = (root * root if seen else zero), (e if seen else zero)
                sums[0, j] += w
                sums[1, j] += w * x
                sums[2, j] += w * e
                sums[3, j] += w * x * x
                sums[4, j] += w * x * e
                sums[5, j] += w * e * e
                sums[6, j] += one if seen else zero
        for j in range(bands):
            count = sums[0, j] + 1e-30
            mean_x, mean_e = sums[1, j] / count, sums[2, j] / count
            leverage = max(sums[3, j] - count * mean_x**2, 0.0)
            turn = (
                (sums[4, j] - count * mean_x * mean_e) / (leverage + 4 * variances[j]) * (step > 0)
            )
            level[j] += mean_e + gain[j] * mean_x
            middle[j] += mean_x
            gain[j] += turn
            scatter[j] = max((sums[5, j] - turn**2 * leverage) / count - mean_e**2, 0.0)
            result[3, j], result[4, j], result[6, j] = count, leverage, 1 - sums[6, j] / length
