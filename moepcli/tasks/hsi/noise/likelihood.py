"""The noise of single values: each band's mixture, widened where the signal is bright."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from moepcli.arrays import Floats, Integers
from moepcli.runtime.kernels import kernel
from moepcli.solver.factors.projection import core_deviations, guarded_mixtures
from moepcli.solver.mixture.bins import BIN_COUNT, KNOTS, bin_of
from moepcli.solver.mixture.density import Mixtures
from moepcli.tasks.hsi.settings import SETTINGS

_LEAST_RATIO = SETTINGS.least_ratio
_ANNEALING = SETTINGS.annealing
_LOST = 0.25  # of a band's usual weight: below it, a value has little say
_WINSOR = 2.2  # times the mean of |z|^(1/2)
_MOST_SQUARE = 1e6


@dataclass(frozen=True)
class Weighing:
    """The E-step for a block: (pixels, bands) weights w and scores w e, both 0 where missing.

    For each pixel, `misfit` is its residuals' variance over the expected one, outliers aside, and
    `lost` the sums of h and of h^2 over the leverages h of its outliers and gaps, as (2, pixels).
    """

    weights: Floats
    scores: Floats
    misfit: Floats
    lost: Floats


@dataclass(frozen=True)
class Likelihood:
    """A residual e at centered signal s follows its band's mixture once it is divided by the root
    of 1 + growth s. In the solver's units.

    For counts, `quanta` is one count, and a positive e adds quantum e / 3 to its own variance.
    That is Bernstein's bound on the Poisson tail, under which a single count is never an outlier.
    """

    mixtures: Mixtures
    growth: Floats
    quanta: Floats

    @cached_property
    def deviations(self) -> Floats:
        """Each band's noise at its mean signal, outliers aside."""
        return np.resize(core_deviations(self.mixtures), len(self.growth)).astype(np.float32)

    @cached_property
    def guarded(self) -> Mixtures:
        cores = self.deviations[: len(self.mixtures.weights)].astype(np.float64)
        return guarded_mixtures(self.mixtures, cores)

    @cached_property
    def _table(self) -> Floats:
        return self.guarded.weight_table().astype(np.float32)

    @cached_property
    def _bands(self) -> Floats:
        """What the kernels need of each band: growth, skew, precision and the usual |z|^(1/2)."""
        precisions, sizes = self.deviations**-2.0, np.sqrt(KNOTS[::4])
        masses = np.exp(np.maximum(self.mixtures.log_density(sizes**2), -700)) * sizes
        roots = np.minimum(precisions[:, None] * sizes**2, _MOST_SQUARE) ** 0.25
        usual = (masses * roots).sum(1) / masses.sum(1)
        return np.array([self.growth, self.quanta * precisions / 3, precisions, usual], np.float32)

    def ratios(self, signal: Floats) -> Floats:
        """The noise's variance at this signal over that at the band's mean."""
        return np.asarray(np.maximum(1 + signal * self._bands[0], np.float32(_LEAST_RATIO)))

    def weigh(self, data: Floats, signal: Floats, variances: Floats, leverages: Floats) -> Weighing:
        """w = sum_k gamma_k eta_k p_k |e|^(p_k - 2), at e^2 plus the signal's own `variances`.

        A pixel that misses in most bands is not yet fitted, rather than full of outliers, so its
        mixtures are widened to its misfit.
        """
        weights, scores = np.empty_like(data), np.empty_like(data)
        pixels = np.empty((3, len(data)), np.float32)
        stride = BIN_COUNT if len(self._table) > 1 else 0
        table = self._table.reshape(-1)
        _weigh(
            data, signal, variances, leverages, self._bands, table, stride, weights, scores, pixels
        )
        return Weighing(weights, scores, pixels[0], pixels[1:])

    def standardise(self, data: Floats, signal: Floats) -> None:
        """Turn (pixels, bands) data into z-scores of its residuals, in place."""
        _standardise(data, signal, self._bands)

    def residuals(self, scores: Floats, signal: Floats) -> Floats:
        """The inverse of `standardise`."""
        moved = signal.copy()
        self.move(np.arange(len(scores)), scores, np.zeros_like(scores), moved)
        return moved - signal

    def move(self, pixels: Integers, kept: Floats, scores: Floats, signal: Floats) -> None:
        """Move the `kept` part of these pixels' z-scores to the (pixels, bands) signal."""
        _move(pixels, kept, scores, signal, self._bands)


@kernel
def _weigh(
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
    width = data.shape[1]
    growth, skew, precisions, usual = bands[0], bands[1], bands[2], bands[3]
    squares, evening = np.empty(width, np.float32), np.empty(width, np.float32)
    places, bits = np.empty(width, np.uint32), squares.view(np.int32)
    roots = np.empty(width, np.float32)
    one, zero = np.float32(1), np.float32(0)
    for i in range(data.shape[0]):
        own, fitted, weight, score = data[i], signal[i], weights[i], scores[i]
        total, count, expected = zero, zero, np.float32(1e-6)
        for j in range(width):
            seen = own[j] == own[j]
            residual = own[j] - fitted[j] if seen else zero
            ratio = max(one + growth[j] * fitted[j], np.float32(_LEAST_RATIO))
            narrowing = one / (ratio + skew[j] * max(residual, zero))
            square = residual * residual * narrowing
            roots[j] = np.sqrt(np.sqrt(min(square * precisions[j], np.float32(_MOST_SQUARE))))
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
        cooling = one / max((most / expected) ** 4 / np.float32(_ANNEALING), one)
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
def _standardise(data: Floats, signal: Floats, bands: Floats) -> None:
    growth, skew, precisions = bands[0], bands[1], bands[2]
    one, zero = np.float32(1), np.float32(0)
    for i in range(data.shape[0]):
        own, fitted = data[i], signal[i]
        for j in range(data.shape[1]):
            residual = own[j] - fitted[j]
            ratio = max(one + growth[j] * fitted[j], np.float32(_LEAST_RATIO))
            excess = residual if residual > zero else zero
            own[j] = residual * np.sqrt(precisions[j] / (ratio + skew[j] * excess))


@kernel
def _move(pixels: Integers, kept: Floats, scores: Floats, signal: Floats, bands: Floats) -> None:
    growth, skew, precisions = bands[0], bands[1], bands[2]
    one, zero = np.float32(1), np.float32(0)
    for i in range(len(pixels)):
        own, left, fitted = kept[i], scores[pixels[i]], signal[pixels[i]]
        for j in range(len(own)):
            linear = own[j] / np.sqrt(precisions[j])
            half = np.float32(0.5) * skew[j] * (linear if linear > zero else zero)
            ratio = max(one + growth[j] * fitted[j], np.float32(_LEAST_RATIO))
            fitted[j] += linear * (np.sqrt(ratio + half * half) + half)
            left[j] -= own[j]
