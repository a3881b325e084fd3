"""What a run did to each band, gathered strip by strip."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.runtime.kernels import kernel
from moepcli.tasks.hsi.source import seen_pixels

_OUTLIER = 4.0  # deviations
_LAG = 3  # pixels: resampling makes noise alike in nearer neighbours


@dataclass
class Tally:
    """Sums over the restored pixels for each fitted band.

    `residuals` holds the count of z-scores, of outliers among them, their clipped squares and
    lagged products, and the centered signal and its square in the solver's units. `changes` holds
    the count of measured values and the sum of their changes, then the same without the faults.
    `coherent` counts the values in patches that the model had missed.
    """

    residuals: Floats
    changes: Floats
    coherent: Floats
    pixels: int = 0
    left_alone: int = 0

    @classmethod
    def empty(cls, bands: int) -> Self:
        return cls(np.zeros((6, bands)), np.zeros((4, bands)), np.zeros(bands))

    def add_residuals(self, scores: Floats, signal: Floats, usable: Mask) -> None:
        sums = np.zeros(self.residuals.shape, np.float32)
        _add_residuals(scores, signal, usable, sums)
        self.residuals += sums

    def add_changes(self, original: Floats, restored: Floats, scores: Floats, usable: Mask) -> None:
        sums = np.zeros(self.changes.shape, original.dtype)
        _add_changes(original, restored, scores, usable, sums)
        self.changes += sums
        self.pixels += int(usable.sum())
        if not usable.all():
            self.left_alone += int(seen_pixels(original[~usable]).sum())

    def merge(self, other: Self) -> None:
        self.residuals += other.residuals
        self.changes += other.changes
        self.coherent += other.coherent
        self.pixels += other.pixels
        self.left_alone += other.left_alone

    @property
    def refilled_share(self) -> Floats:
        return np.asarray((self.changes[0] - self.residuals[0]) / np.maximum(self.changes[0], 1))

    @property
    def outlier_share(self) -> Floats:
        return np.asarray(self.refilled_share + self.residuals[1] / np.maximum(self.changes[0], 1))

    @property
    def coherent_share(self) -> Floats:
        return np.minimum(self.coherent / max(self.pixels, 1), 1)

    @property
    def mean_change(self) -> Floats:
        """Restored less input, in the data's units."""
        return np.asarray(self.changes[1] / np.maximum(self.changes[0], 1))

    @property
    def sound_change(self) -> Floats:
        """The same over the values that were neither stuck nor outliers."""
        return np.asarray(self.changes[3] / np.maximum(self.changes[2], 1))

    @property
    def structure(self) -> Floats:
        """The correlation of the removed noise with itself a little further along the row."""
        return np.asarray(self.residuals[3] / np.maximum(self.residuals[2], 1e-30))

    @property
    def signal_moments(self) -> tuple[Floats, Floats]:
        """The centered signal's mean and deviation."""
        mean, square = self.residuals[4:] / max(self.pixels, 1)
        return mean, np.sqrt(np.maximum(square - mean**2, 0))


@kernel
def _add_residuals(scores: Floats, signal: Floats, usable: Mask, sums: Floats) -> None:
    cols, bands = scores.shape[1:]
    count, outliers, squares, products = sums[0], sums[1], sums[2], sums[3]
    level, power = sums[4], sums[5]
    recent = np.empty((_LAG + 1, bands), np.float32)
    limit, zero = np.float32(_OUTLIER), np.float32(0)
    for row in range(len(scores)):
        for col in range(cols):
            own, fitted = scores[row, col], signal[row, col]
            tame, before = recent[col % (_LAG + 1)], recent[(col + 1) % (_LAG + 1)]
            for j in range(bands):
                count[j] += np.float32(own[j] == own[j])
                outliers[j] += np.float32(abs(own[j]) > limit)
                tame[j] = own[j] if abs(own[j]) <= limit else zero
            for j in range(bands if col >= _LAG else 0):
                squares[j] += tame[j] * tame[j]
                products[j] += tame[j] * before[j]
            for j in range(bands if usable[row, col] else 0):
                level[j] += fitted[j]
                power[j] += fitted[j] * fitted[j]


@kernel
def _add_changes(
    original: Floats, restored: Floats, scores: Floats, usable: Mask, sums: Floats
) -> None:
    count, total, sound_count, sound_total = sums[0], sums[1], sums[2], sums[3]
    zero = np.float32(0)
    for row in range(len(scores)):
        for col in range(scores.shape[1]):
            before, after, own = original[row, col], restored[row, col], scores[row, col]
            for j in range(len(own) if usable[row, col] else 0):
                change, sound = after[j] - before[j], abs(own[j]) <= np.float32(_OUTLIER)
                count[j] += np.float32(change == change)
                total[j] += change if change == change else zero
                sound_count[j] += np.float32(sound)
                sound_total[j] += change if sound else zero
