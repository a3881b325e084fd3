"""The entry-wise work of `Likelihood`, on (pixels, bands) float32 arrays.

`bands` has five rows: each band's growth, skew, precision, usual |z|^(1/2) and curvature.
"""

import math

import numpy as np

from moepcli.arrays import Array, Floats
from moepcli.runtime.kernels import kernel
from moepcli.solver.mixture.bins import bin_of
from moepcli.tasks.hsi.settings import SETTINGS

MOST_SQUARE = 1e6
_LEAST_RATIO = SETTINGS.least_ratio
_ANNEALING = SETTINGS.annealing
_LOST = 0.25  # of a band's usual weight: below it, a value has little say
_WINSOR = 2.2  # times the mean of |z|^(1/2)
_UNINFORMATIVE = 2.5  # deviations by which the signal passes a bound that then says nothing more


@kernel
def _ratio(rise: np.float32, curvature: np.float32) -> np.float32:
    rise = max(rise, np.float32(-2))
    return max(np.float32(1) + rise + curvature * rise * rise, np.float32(_LEAST_RATIO))


@kernel
def weigh(
    data: Floats,
    signal: Floats,
    variances: Floats,
    leverages: Floats,
    bands: Floats,
    table: Floats,
    stride: int,
    weights: Floats,
    scores: Floats,
    pixels: Floats,
) -> None:
    """`pixels` brings each one's rarity in its first row, and gets its misfit and lost leverage."""
    width = data.shape[1]
    growth, skew, precisions, usual = bands[0], bands[1], bands[2], bands[3]
    squares, evening = np.empty(width, np.float32), np.empty(width, np.float32)
    places, bits = np.empty(width, np.uint32), squares.view(np.int32)
    roots = np.empty(width, np.float32)
    one, zero, curvature = np.float32(1), np.float32(0), bands[4, 0]
    for i in range(data.shape[0]):
        own, fitted, weight, score = data[i], signal[i], weights[i], scores[i]
        total, count, expected = zero, zero, np.float32(1e-6)
        for j in range(width):
            seen = own[j] == own[j]
            residual = own[j] - fitted[j] if seen else zero
            ratio = _ratio(growth[j] * fitted[j], curvature)
            narrowing = one / (ratio + skew[j] * max(residual, zero))
            square = residual * residual * narrowing
            roots[j] = np.sqrt(np.sqrt(min(square * precisions[j], np.float32(MOST_SQUARE))))
            total += roots[j]
            expected += usual[j] if seen else zero
            count += one if seen else zero
            squares[j] = square + variances[j]
            evening[j], score[j] = (one / ratio if seen else zero), residual
        misfit = (total / expected) ** 4
        # A few gross outliers must not widen the mixtures that are to reject them.
        limit, most = np.float32(_WINSOR) * total / max(count, one), zero
        for j in range(width):
            most += min(roots[j], limit)
        cooling = one / max((most / expected) ** 4 / np.float32(_ANNEALING), pixels[0, i])
        for j in range(width):
            squares[j] *= cooling
        for j in range(width):
            places[j] = j * stride + max(bin_of(bits[j]), 0)
        for j in range(width):
            weight[j] = table[places[j]]
        lost = lost_squares = zero
        for j in range(width):
            is_lost = (weight[j] < np.float32(_LOST) * precisions[j]) | (evening[j] == zero)
            leverage = leverages[j] if is_lost else zero
            lost, lost_squares = lost + leverage, lost_squares + leverage * leverage
            weight[j] *= evening[j]
            score[j] *= weight[j]
        pixels[0, i], pixels[1, i], pixels[2, i] = misfit, lost, lost_squares


@kernel
def standardise(data: Floats, signal: Floats, bands: Floats, scores: Floats) -> None:
    growth, skew, precisions = bands[0], bands[1], bands[2]
    zero, curvature = np.float32(0), bands[4, 0]
    for i in range(data.shape[0]):
        own, fitted, target = data[i], signal[i], scores[i]
        for j in range(data.shape[1]):
            residual = own[j] - fitted[j]
            ratio = _ratio(growth[j] * fitted[j], curvature)
            excess = residual if residual > zero else zero
            target[j] = residual * np.sqrt(precisions[j] / (ratio + skew[j] * excess))


@kernel
def expect_censored(data: Floats, signal: Floats, censoring: Array, deviations: Floats) -> None:
    """The Tobit model's E-step: put each censored value at its expectation.

    E[x | x >= bound] = signal + s phi(t) / (1 - Phi(t)), with t = (bound - signal) / s. It is
    NaN where the signal is well past the bound.
    """
    for i in range(data.shape[0]):
        for j in range(data.shape[1]):
            if censoring[i, j]:
                step = censoring[i, j] * deviations[j]
                t = (data[i, j] - signal[i, j]) / step
                if t < -_UNINFORMATIVE:
                    data[i, j] = np.nan
                elif t < 5:  # further out the expectation is the bound itself
                    ratio = math.sqrt(2 / math.pi) * math.exp(-t * t / 2) / math.erfc(t / 2**0.5)
                    data[i, j] = signal[i, j] + step * ratio
