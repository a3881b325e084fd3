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
    sums = np.empty((7, bands), np.float32)
    terms = np.empty((3, bands), np.float32)
    sharpness = np.empty(bands, np.float32)
    for j in range(bands):
        level[j], gain[j], middle[j], scatter[j] = 0, 0, 0, 4  # the data's own spread is about 1
    for step in range(_STEPS):
        for j in range(bands):
            sharpness[j] = 1 / max(_WIDTH**2 * variances[j], (2 + step) * scatter[j])
            for row in range(7):
                sums[row, j] = 0
        for place in range(length):
            i = first + place * stride
            _weigh(data[i], signal[i], level, gain, middle, sharpness, terms[0], terms[1], terms[2])
            _accumulate(terms[0], terms[1], terms[2], sums)
        for j in range(bands):
            count = sums[0, j] + 1e-30
            x, e = sums[1, j] / count, sums[2, j] / count
            leverage = max(sums[3, j] - count * x * x, 0.0)
            turn = 0.0
            if step > 0:
                turn = (sums[4, j] - count * x * e) / (leverage + 4 * variances[j])
            level[j] += e + gain[j] * x
            middle[j] += x
            gain[j] += turn
            scatter[j] = max(sums[5, j] / count - e * e - turn * turn * leverage / count, 0.0)
            result[3, j], result[4, j], result[6, j] = count, leverage, 1 - sums[6, j] / length


@kernel
def _weigh(
    values: Floats,
    expected: Floats,
    level: Floats,
    gain: Floats,
    middle: Floats,
    sharpness: Floats,
    xs: Floats,
    misses: Floats,
    weights: Floats,
) -> None:
    one, zero = np.float32(1), np.float32(0)
    for j in range(len(values)):
        xs[j] = expected[j] - middle[j]
    for j in range(len(values)):
        misses[j] = values[j] - expected[j] - level[j] - gain[j] * xs[j]
    for j in range(len(values)):
        miss = misses[j]
        root = one / (one + miss * miss * sharpness[j])
        weights[j] = root * root if miss == miss else zero
        misses[j] = miss if miss == miss else zero


@kernel
def _accumulate(xs: Floats, misses: Floats, weights: Floats, sums: Floats) -> None:
    """Add to the sums of w, wx, we, wxx, wxe and wee, and to the count of entries."""
    w, wx, we, wxx, wxe, wee, seen = sums[0], sums[1], sums[2], sums[3], sums[4], sums[5], sums[6]
    for j in range(len(xs)):
        w[j] += weights[j]
        seen[j] += np.float32(weights[j] > 0)
    for j in range(len(xs)):
        wx[j] += weights[j] * xs[j]
        wxx[j] += weights[j] * xs[j] * xs[j]
    for j in range(len(xs)):
        we[j] += weights[j] * misses[j]
        wee[j] += weights[j] * misses[j] * misses[j]
    for j in range(len(xs)):
        wxe[j] += weights[j] * xs[j] * misses[j]
