"""What a run did to each band, gathered strip by strip."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from moepcli.arrays import Array, Floats, Mask
from moepcli.runtime.kernels import kernel
from moepcli.tasks.hsi.source import seen_pixels

OUTLIER = 4.0  # deviations


@dataclass
class Tally:
    """Sums over the restored pixels for each fitted band.

    `residuals` holds the count of z-scores and of outliers among them, the centered signal and its
    square in the solver's units, and the sum for `run_energy`. `changes` holds the count of
    measured values and the sum of their changes. `coherent` and `cells` are as in `Mending`.
    """

    residuals: Floats
    changes: Floats
    coherent: Floats
    cells: list[Array] = field(default_factory=list)
    pixels: int = 0
    left_alone: int = 0

    @classmethod
    def empty(cls, bands: int) -> Self:
        return cls(np.zeros((5, bands)), np.zeros((2, bands)), np.zeros(bands))

    def add_residuals(self, scores: Floats, signal: Floats, usable: Mask) -> None:
        sums = np.zeros(self.residuals.shape, np.float32)
        _add_residuals(scores, signal, usable, sums)
        self.residuals += sums

    def add_changes(self, original: Floats, restored: Floats, usable: Mask) -> None:
        sums = np.zeros(self.changes.shape, original.dtype)
        _add_changes(original, restored, usable, sums)
        self.changes += sums
        self.pixels += int(usable.sum())
        if not usable.all():
            self.left_alone += int(seen_pixels(original[~usable]).sum())

    def merge(self, other: Self) -> None:
        self.residuals += other.residuals
        self.changes += other.changes
        self.coherent += other.coherent
        self.cells += other.cells
        self.pixels += other.pixels
        self.left_alone += other.left_alone

    @property
    def missing_share(self) -> Floats:
        """Of the restored pixels, those for which the band had no value."""
        return np.asarray(1 - self.changes[0] / max(self.pixels, 1))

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
    def run_energy(self) -> Floats:
        """The mean square of the outliers that go on in the next band, less that of chance."""
        return np.asarray(self.residuals[4] / np.maximum(self.residuals[0], 1))

    @property
    def signal_moments(self) -> tuple[Floats, Floats]:
        """The centered signal's mean and deviation."""
        mean, square = self.residuals[2:4] / max(self.pixels, 1)
        return mean, np.sqrt(np.maximum(square - mean**2, 0))


@kernel
def _add_residuals(scores: Floats, signal: Floats, usable: Mask, sums: Floats) -> None:
    count, outliers, level, power, runs = sums[0], sums[1], sums[2], sums[3], sums[4]
    for i in range(len(scores)):
        own, fitted = scores[i], signal[i]
        for j in range(len(own) if usable[i] else 0):
            count[j] += np.float32(own[j] == own[j])
            outliers[j] += np.float32(abs(own[j]) > np.float32(OUTLIER))
            level[j] += fitted[j]
            power[j] += fitted[j] * fitted[j]
        later = own[1:]
        for j in range(len(later) if usable[i] else 0):
            square = min(own[j] * own[j], later[j] * later[j])
            signed = square if own[j] * later[j] > 0 else -square
            is_run = (abs(own[j]) > np.float32(OUTLIER)) & (abs(later[j]) > np.float32(OUTLIER))
            runs[j] += signed if is_run else np.float32(0)


@kernel
def _add_changes(original: Floats, restored: Floats, usable: Mask, sums: Floats) -> None:
    count, total = sums[0], sums[1]
    for row in range(len(original)):
        for col in range(original.shape[1]):
            before, after = original[row, col], restored[row, col]
            for j in range(len(before) if usable[row, col] else 0):
                change = after[j] - before[j]
                count[j] += np.float32(change == change)
                total[j] += change if change == change else np.float32(0)
