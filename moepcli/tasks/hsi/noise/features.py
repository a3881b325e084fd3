"""Keeping rare materials: residuals that run smoothly across bands are signal, not impulses.

A run of bands counts when a bell, or a random walk, explains it far better than each band's own
noise does. So the more impulses a band has, the more it takes. Scores are residuals in deviations.
"""

import math

import numpy as np

from moepcli.arrays import Array, Floats, Integers
from moepcli.runtime.kernels import kernel
from moepcli.tasks.hsi.noise.likelihood import Likelihood
from moepcli.tasks.hsi.settings import SETTINGS

_PEAK, _FLANK = SETTINGS.feature_peak, SETTINGS.feature_flank
_MISMATCH = SETTINGS.feature_mismatch
_LONGEST_BELL = 40
_PLACES_PER_SCORE, _TABLE_SIZE = 4, 512


class FeatureFinder:
    """`run_variance` is that of `BandCorrelation`: noise that bands share runs smoothly too."""

    def __init__(self, likelihood: Likelihood, run_variance: float) -> None:
        mixtures, bands = likelihood.guarded, len(likelihood.growth)
        scores = (np.arange(_TABLE_SIZE) + 0.5) / _PLACES_PER_SCORE
        cores = likelihood.deviations[: len(mixtures.weights)].astype(np.float64)
        table = mixtures.scaled(1 / cores).log_density(scores**2)
        self._log_density = np.resize(table, (bands, _TABLE_SIZE))
        self._width = np.float32(math.sqrt(run_variance))

    def find(self, scores: Floats, local_scale: Floats) -> tuple[Integers, Floats]:
        """The rows of (pixels, bands) z-scores that hold a feature, and its z-scores in each.

        `local_scale` is each pixel's own deviation of them.
        """
        suspects = np.empty(len(scores), bool)
        _screen(scores, np.full(scores.shape[1], _PEAK * self._width, np.float32), suspects)
        pixels = np.flatnonzero(suspects)
        kept = np.zeros((len(pixels), scores.shape[1]), np.float32)
        units = self._width * np.maximum(local_scale[pixels, None], 1, dtype=np.float32)
        _keep(scores[pixels] / units, self._log_density, SETTINGS.feature_evidence, kept)
        found = kept.any(1)
        return pixels[found], kept[found] * units[found]


@kernel
def _screen(residuals: Floats, peaks: Floats, suspects: Array) -> None:
    """Flag the pixels in which two of three neighbouring bands pass the peak on the same side."""
    sides = np.empty(len(peaks), np.int32)
    for i in range(len(residuals)):
        hits = 0
        for j in range(len(peaks)):
            sides[j] = (residuals[i, j] > peaks[j]) + 2 * (residuals[i, j] < -peaks[j])
        for j in range(len(peaks) - 2):
            hits |= sides[j] & (sides[j + 1] | sides[j + 2]) | sides[j + 1] & sides[j + 2]
        suspects[i] = hits > 0


@kernel
def _keep(scores: Floats, log_density: Floats, needed: float, kept: Floats) -> None:
    width = scores.shape[1]
    middles, shape = np.empty(width), np.empty(width)
    for i in range(len(scores)):
        row = scores[i]
        _running_median(row, middles)
        start = 0 * i  # a literal 0 would compile the callees twice
        while start < width:
            stop, depth, side = start, 0.0, math.copysign(1, middles[start])
            while stop < width and middles[stop] * side > _FLANK:
                depth = max(depth, abs(middles[stop]))
                stop += 1
            if depth > _PEAK and stop - start >= 3:
                low, high = max(start - 2, 0), min(stop + 2, width)
                if _walk_evidence(row, middles, start, stop, depth, log_density) > needed:
                    _restore(row, middles, start, stop, depth, kept[i])
                elif stop - start <= _LONGEST_BELL:
                    for stretch in (1.0, 0.7, 1.4):
                        _fit_bell(row, middles, start, stop, stretch, shape)
                        if _bell_evidence(row, shape, low, high, depth, log_density) > needed:
                            _restore(row, shape, low, high, depth / 4, kept[i])
                            break
            start = max(stop, start + 1)


@kernel
def _running_median(row: Floats, middles: Floats) -> None:
    """The median of each known score and its known neighbours; a gap takes its ends' mean."""
    before, own, place = 0.0, 0.0, -1
    for j in range(len(row) + 1):
        after = row[j] if j < len(row) else 0.0
        if after == after:
            if place >= 0:
                middles[place] = max(min(before, own), min(max(before, own), after))
            for gap in range(place + 1, j):
                middles[gap] = (own + after) / 2 if own * after > 0 else 0.0
            before, own, place = own, after, j


@kernel
def _log_noise(log_density: Floats, band: int, score: float) -> float:
    return float(log_density[band, int(min(abs(score) * _PLACES_PER_SCORE, _TABLE_SIZE - 1))])


@kernel
def _walk_evidence(
    row: Floats, middles: Floats, start: int, stop: int, depth: float, log_density: Floats
) -> float:
    travel, last = 0.0, 0.0
    for j in range(start, stop):
        travel, last = travel + abs(middles[j] - last), middles[j]
    spread = 1.2 + (travel + abs(last)) / (stop - start + 1)
    evidence, last = 0.0, 0.0
    for j in range(start, stop):
        if abs(row[j] - middles[j]) < 3 + depth:
            evidence -= math.log(2 * spread) + abs(row[j] - last) / spread
            # Impulses may all fall on one side, where they are twice as dense.
            evidence -= _log_noise(log_density, j, row[j]) + math.log(2) * (abs(row[j]) > _PEAK)
            last = row[j]
    return evidence


@kernel
def _fit_bell(
    row: Floats, middles: Floats, start: int, stop: int, stretch: float, shape: Floats
) -> None:
    """A Gaussian curve with the run's centre and about its width, scaled to fit the scores."""
    mass = first = second = 0.0
    for j in range(start, stop):
        weight = middles[j] ** 2
        mass, first, second = mass + weight, first + weight * j, second + weight * j * j
    centre = first / mass
    variance = 2 * max(second / mass - centre**2, 0.3) * stretch**2
    match = energy = 0.0
    low, high = max(start - 2, 0), min(stop + 2, len(row))
    for j in range(low, high):
        shape[j] = math.exp(-((j - centre) ** 2) / (2 * variance))
        if abs(row[j] - middles[j]) < 3 + abs(middles[j]):
            match, energy = match + shape[j] * row[j], energy + shape[j] ** 2
    for j in range(low, high):
        shape[j] *= match / max(energy, 1e-9)


@kernel
def _bell_evidence(
    row: Floats, shape: Floats, low: int, high: int, depth: float, log_density: Floats
) -> float:
    evidence = 0.0
    for j in range(low, high):
        if row[j] == row[j]:
            spread = math.sqrt(1 + _MISMATCH**2 * depth * abs(shape[j]))
            evidence += _log_noise(log_density, j, (row[j] - shape[j]) / spread) - math.log(spread)
            evidence -= _log_noise(log_density, j, row[j])
    return evidence


@kernel
def _restore(row: Floats, shape: Floats, low: int, high: int, slack: float, kept: Floats) -> None:
    """Keep the scores themselves, but the shape where one is missing or an impulse lies on top."""
    for j in range(low, high):
        kept[j] = row[j] if abs(row[j] - shape[j]) < 3 + slack else shape[j]
