"""Keeping rare materials: residuals that run smoothly across bands are signal, not impulses."""

import math

import numpy as np

from moepcli.arrays import Array, Floats
from moepcli.runtime.kernels import kernel
from moepcli.solver.bins import as_bits, bin_of
from moepcli.solver.projection import Projector
from moepcli.solver.sweep import variance_ratios

_PEAK, _FLANK = 3.0, 1.0  # deviations
_EVIDENCE = 12.0  # log of the likelihood ratio, which noise passes less than once in e^12 tries


class FeatureFinder:
    """A run of bands counts when a random walk explains it far better than each band's own noise.

    So the more impulses a band has, the more it takes.
    """

    def __init__(self, projector: Projector) -> None:
        bands = projector.basis.shape[1]
        self._deviations = np.resize(projector.core_deviations, bands).astype(np.float32)
        self._log_density = projector.mixtures.log_density() + np.log(self._deviations)[:, None]
        self._growth = projector.growth

    def move_features(self, residuals: Floats, signal: Floats) -> None:
        """Move what belongs to the scene from (pixels, bands) residuals to the signal."""
        suspects = np.empty(len(residuals), bool)
        _screen(residuals, _PEAK * self._deviations, suspects)
        if not suspects.any():
            return
        widths = np.sqrt(variance_ratios(signal[suspects], self._growth))
        evened = residuals[suspects] / widths
        kept = np.zeros_like(evened)
        _keep(evened / self._deviations, as_bits(np.square(evened)), self._log_density, kept)
        kept *= self._deviations * widths
        signal[suspects] += kept
        residuals[suspects] -= kept


@kernel
def _screen(residuals: Floats, peaks: Floats, suspects: Array) -> None:
    """Flag the pixels in which two of three neighbouring bands pass the peak on the same side."""
    sides = np.empty(len(peaks), np.int32)
    for i in range(len(residuals)):
        row, hits = residuals[i], 0
        for j in range(len(row)):
            sides[j] = (row[j] > peaks[j]) + 2 * (row[j] < -peaks[j])
        second, third = sides[1:], sides[2:]
        for j in range(len(third)):
            hits |= sides[j] & (second[j] | third[j]) | second[j] & third[j]
        suspects[i] = hits > 0


@kernel
def _keep(scores: Floats, bits: Array, log_density: Floats, kept: Floats) -> None:
    bands = np.empty(scores.shape[1], np.int64)
    middles = np.empty(scores.shape[1])
    for i in range(len(scores)):
        row, count = scores[i], 0
        for j in range(len(row)):
            if row[j] == row[j]:
                bands[count] = j
                count += 1
        for n in range(count):
            low, high = bands[max(n - 1, 0)], bands[min(n + 1, count - 1)]
            a = row[low] if n > 0 else 0.0
            b, c = row[bands[n]], row[high] if n < count - 1 else 0.0
            middles[n] = max(min(a, b), min(max(a, b), c))
        start = 0
        while start < count:
            stop, depth = start, 0.0
            while stop < count and middles[stop] * math.copysign(1, middles[start]) > _FLANK:
                depth = max(depth, abs(middles[stop]))
                stop += 1
            if depth > _PEAK and stop - start >= 3:
                run = (row, bands[start:stop], middles[start:stop], depth)
                if _evidence(*run, bits[i], log_density) > _EVIDENCE:
                    _restore(*run, kept[i])
            start = max(stop, start + 1)


@kernel
def _plausible(score: float, middle: float, depth: float) -> bool:
    """False for an impulse that happens to lie within a feature."""
    return abs(score - middle) < 3 + depth


@kernel
def _evidence(
    row: Floats, bands: Array, middles: Floats, depth: float, bits: Array, log_density: Floats
) -> float:
    travel, last = 0.0, 0.0
    for middle in middles:
        travel, last = travel + abs(middle - last), middle
    spread = 1.2 + (travel + abs(last)) / (len(middles) + 1)
    evidence, previous = -math.log(depth * len(middles)) / 2 - 2, 0.0  # for choosing run and spread
    for n in range(len(bands)):
        j = bands[n]
        if _plausible(row[j], middles[n], depth):
            step = abs(row[j] - previous) / spread
            walk = -math.log(2 * spread) - step
            # Impulses may all fall on one side, where they are twice as dense.
            evidence += walk - log_density[j, bin_of(bits[j])] - math.log(2) * (abs(row[j]) > _PEAK)
            previous = row[j]
    return evidence


@kernel
def _restore(row: Floats, bands: Array, middles: Floats, depth: float, kept: Floats) -> None:
    for n in range(len(bands)):
        j = bands[n]
        kept[j] = row[j] if _plausible(row[j], middles[n], depth) else middles[n]
        for gap in range(bands[max(n - 1, 0)] + 1, j):
            kept[gap] = (middles[n - 1] + middles[n]) / 2
