"""Keeping rare materials: residuals that run smoothly across bands are signal, not impulses.

A run of bands counts when a bell, or a random walk, explains it far better than each band's own
noise does. So the more impulses a band has, the more it takes. Scores are residuals in deviations.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from moepcli.arrays import Array, Floats, Integers, Mask
from moepcli.runtime.kernels import kernel
from moepcli.tasks.hsi.audit.settings import SETTINGS

_PEAK, _FLANK = SETTINGS.feature_peak, SETTINGS.feature_flank
_MISMATCH = SETTINGS.feature_mismatch
_LONGEST_BELL = 40
_PLACES_PER_SCORE, _TABLE_SIZE = 4, 512
_PIXELS = 4000
_TAIL, _GAUSSIAN_TAIL = 3.0, 0.0027  # a score, and the share of a normal noise beyond it
_GUARD_SHARE, _GUARD_WIDTH = 1e-4, 30.0  # the impulses that a band may have although none was seen


@dataclass(frozen=True)
class FeatureFinder:
    """`log_density` is each band's, of its scores. `width` is the deviation of their sum over a run
    of bands, over what independent noise gives: noise that bands share runs smoothly too.
    """

    log_density: Floats
    width: float

    @classmethod
    def calibrated(cls, scores: Floats) -> Self:
        """From (pixels, bands) scores: a Gaussian core, each band's own tail, and a guard."""
        scores = scores[:: len(scores) // _PIXELS | 1]
        excess = np.abs(scores) - _TAIL
        # Features must not count towards the rate of the impulses among which they could hide.
        alone = (excess > 0) & ~in_runs(scores, _TAIL)
        counts, every = (np.count_nonzero(x, 0) for x in (alone, excess > 0))
        scales = (np.sum(np.minimum(excess, 100), 0, where=alone) + 1) / (counts + 1)
        shares = np.maximum(np.minimum(every, 2 * counts) / len(scores) - _GAUSSIAN_TAIL, 0)
        sizes = (np.arange(_TABLE_SIZE, dtype=np.float32) + 0.5) / _PLACES_PER_SCORE
        tails = np.exp(-np.maximum(sizes - _TAIL, 0) / scales[:, None].astype(np.float32))
        tails *= (shares / 2 / scales)[:, None]
        tails += _normal(sizes) + _GUARD_SHARE * _normal(sizes / _GUARD_WIDTH) / _GUARD_WIDTH
        tame = np.nan_to_num(scores) * (excess <= 0)
        shared = [np.vdot(tame[:, lag:], tame[:, :-lag]) for lag in range(1, 4)]
        variance = 1 + 2 * sum(shared) / (np.vdot(tame, tame) + 1e-9)
        return cls(np.log(tails), math.sqrt(max(variance, 1)))

    def find(self, scores: Floats) -> tuple[Integers, Floats]:
        """The rows of (pixels, bands) scores that hold a feature, and its scores in each."""
        suspects, width = np.empty(len(scores), bool), np.float32(self.width)
        _screen(scores, np.full(scores.shape[1], _PEAK * width, np.float32), suspects)
        pixels = np.flatnonzero(suspects)
        kept = np.zeros((len(pixels), scores.shape[1]), np.float32)
        _keep(scores[pixels] / width, self.log_density, SETTINGS.feature_evidence, kept)
        found = kept.any(1)
        return pixels[found], kept[found] * width


def in_runs(scores: Floats, limit: float) -> Mask:
    """Whether the score of a band on either side is beyond the limit too, with the same sign."""
    sides = (scores > limit).view(np.int8) - (scores < -limit)
    joined = np.pad(sides[..., 1:] * sides[..., :-1] > 0, [(0, 0)] * (scores.ndim - 1) + [(1, 1)])
    return np.asarray(joined[..., 1:] | joined[..., :-1])


def _normal(scores: Floats) -> Floats:
    return np.asarray(np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi))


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
    evidence = -math.log(depth / _PEAK)  # Occam's factor of the bell's height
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
