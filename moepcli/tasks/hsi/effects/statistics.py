"""How each line of each band departs from the signal expected along it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from moepcli.arrays import Floats, Integers
from moepcli.runtime.kernels import kernel
from moepcli.runtime.threads import blocks, parallel_map
from moepcli.solver.scaling import column_quantile
from moepcli.tasks.hsi.effects.settings import SETTINGS

_STEPS = 5
_CLIP = 3.0  # deviations
_WIDTH = 4.0  # of the Geman-McClure loss, in deviations


@dataclass(frozen=True)
class LineFits:
    """Robust regressions: data - signal = level + gain * (signal - middle). All (lines, bands).

    `count` is the sum of the weights, `leverage` that of the weighted squares of signal - middle,
    `scatter` the variance left over, and `seen` the number of entries that are not NaN. `split` is
    half the difference between the levels of the line's two halves. `agreed_gain` is about the
    squared gain, if both halves show it, and else as much as the less convincing half shows.
    `support` is the effective number of pixels behind the leverage.
    """

    level: Floats
    gain: Floats
    middle: Floats
    count: Floats
    leverage: Floats
    scatter: Floats
    seen: Floats
    split: Floats
    agreed_gain: Floats
    support: Floats

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def fit_lines(
    data: Floats, signal: Floats, deviations: Floats, numbers: Integers, count: int
) -> LineFits:
    """Fit lines 0 to count - 1 of a float32 cube, whose noise has these deviations.

    `numbers` gives each pixel's line, and broadcasts against rows x cols. Others are ignored.
    """
    bands = data.shape[-1]
    numbers = np.broadcast_to(numbers, data.shape[:-1]).ravel()
    order = np.argsort(numbers, kind="stable")
    starts = np.searchsorted(numbers[order], np.arange(count + 1))
    flat, expected = (
        np.ascontiguousarray(x, np.float32).reshape(-1, bands) for x in (data, signal)
    )
    results = np.zeros((count, 10, bands), np.float32)
    variances = np.square(deviations, dtype=np.float32)

    def fill(lines: slice) -> None:
        for line in range(lines.start, lines.stop):
            _fit_line(
                flat, expected, order[starts[line] : starts[line + 1]], variances, results[line]
            )

    parallel_map(fill, blocks(count, 32))
    return LineFits(*results.transpose(1, 0, 2).astype(np.float64))


def has_odd_lines(residuals: Floats, deviations: Floats, axes: list[int]) -> list[int]:
    """The axes along which some line of some band is far noisier or quieter than the others.

    This cheap screen finds lone stripes and dead lines. It spoils `residuals`.
    """
    missing, squares = np.isnan(residuals), np.square(residuals, out=residuals)
    gaps = bool(missing.any())
    if gaps:
        np.putmask(squares, missing, 0)
    np.minimum(squares, np.square(_CLIP * deviations, dtype=np.float32), out=squares)
    found = []
    for axis in axes:
        sums = squares.sum(1 - axis)
        counts = np.full(sums.shape, squares.shape[1 - axis])
        counts -= missing.sum(1 - axis, np.int32) if gaps else 0
        long = counts >= SETTINGS.shortest_line
        means = np.where(long, sums / np.maximum(counts, 1), np.nan)
        ratios = means / (column_quantile(means, 0.5, 1.0) + 1e-30)
        noisy = ratios > 1 + np.maximum(
            SETTINGS.plain_stripe**2, SETTINGS.screen_z * np.sqrt(2 / (counts + 1))
        )
        emptied = (counts == 0) & long.any(0) & (long.mean(1, keepdims=True) > 0.5)
        if (noisy | (ratios < SETTINGS.dead_quiet**2) | emptied).any():
            found.append(axis)
    return found


@kernel
def _fit_line(
    data: Floats, signal: Floats, pixels: Integers, variances: Floats, result: Floats
) -> None:
    bands = data.shape[1]
    level, gain, middle, scatter = result[0], result[1], result[2], result[5]
    sums, sharpness = np.empty((13, bands), np.float32), np.empty(bands, np.float32)
    one, zero = np.float32(1), np.float32(0)
    for j in range(bands):
        scatter[j] = 4  # the data's own variance is about 1
    for step in range(_STEPS):
        for j in range(bands):
            sharpness[j] = 1 / max(_WIDTH**2 * variances[j], (2 + step) * scatter[j])
            for row in range(13):
                sums[row, j] = 0
        for place in range(len(pixels)):
            i = np.uint64(pixels[place])
            for row in range(5 if place == len(pixels) // 2 else 0):
                for j in range(bands):
                    sums[7 + row, j] = sums[row, j]  # those of the first half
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
                sums[12, j] += (w * x * x) * (w * x * x)
        for j in range(bands):
            count = sums[0, j] + 1e-30
            mean_x, mean_e = sums[1, j] / count, sums[2, j] / count
            leverage = max(sums[3, j] - count * mean_x**2, 0.0)
            turn = (
                (sums[4, j] - count * mean_x * mean_e) / (leverage + 4 * variances[j]) * (step > 0)
            )
            n, x, e, xx, xe = sums[7, j], sums[8, j], sums[9, j], sums[10, j], sums[11, j]
            result[7, j] = (e - n * mean_e) / np.sqrt(n * abs(count - n) + 1)
            result[9, j] = leverage**2 / (sums[12, j] + 1e-30)
            low, high = np.inf, -np.inf
            for _ in range(2):
                root_leverage = np.sqrt(abs(xx - x * x / (n + 1e-9)) + 2 * variances[j])
                score = (xe - x * e / (n + 1e-9)) / root_leverage + gain[j] * root_leverage
                low, high = min(low, score), max(high, score)
                n, x, e = sums[0, j] - n, sums[1, j] - x, sums[2, j] - e
                xx, xe = sums[3, j] - xx, sums[4, j] - xe
            result[8, j] = 3 * max(low, -high, 0.0) ** 2 / (leverage + 4 * variances[j])
            level[j] += mean_e + gain[j] * mean_x
            middle[j] += mean_x
            gain[j] += turn
            scatter[j] = max((sums[5, j] - turn**2 * leverage) / count - mean_e**2, 0.0)
            result[3, j], result[4, j], result[6, j] = count, leverage, sums[6, j]
