"""What a run did to each band, gathered strip by strip."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from moepcli.arrays import Array, Floats, Mask
from moepcli.runtime.kernels import kernel
from moepcli.tasks.hsi.source import seen_pixels

OUTLIER = 4.0  # deviations

_RUN_Z = 3.0  # standard errors
_APART = 5  # pixels, whose outliers have nothing to do with each other


@dataclass
class Tally:
    """Sums over the restored pixels for each fitted band.

    `sums` holds the count of measured values and the sum of their changes, the count of z-scores
    and of outliers among them, and the sum and sum of squares for `run_energy`. `signal` holds
    the centered signal and its square, in the solver's units. `coherent` and `cells` are as in
    `Mending`.
    """

    sums: Floats
    signal: Floats
    coherent: Floats
    cells: list[Array] = field(default_factory=list)
    pixels: int = 0
    left_alone: int = 0

    @classmethod
    def empty(cls, bands: int) -> Self:
        return cls(np.zeros((6, bands)), np.zeros((2, bands)), np.zeros(bands))

    def add_signal(self, coefficients: Floats, basis: Floats) -> None:
        """Of (pixels, rank) coefficients and their (rank, bands) basis."""
        products = (coefficients.T @ coefficients).astype(np.float64)
        self.signal += coefficients.sum(0, np.float64) @ basis, np.sum(products @ basis * basis, 0)

    def add(self, original: Floats, restored: Floats, scores: Floats, usable: Mask) -> None:
        sums = np.zeros(self.sums.shape, original.dtype)
        _add(original, restored, scores, usable, sums)
        self.sums += sums
        self.pixels += int(usable.sum())
        if not usable.all():
            self.left_alone += int(seen_pixels(original[~usable]).sum())

    def merge(self, other: Self) -> None:
        self.sums += other.sums
        self.signal += other.signal
        self.coherent += other.coherent
        self.cells += other.cells
        self.pixels += other.pixels
        self.left_alone += other.left_alone

    @property
    def missing_share(self) -> Floats:
        """Of the restored pixels, those for which the band had no value."""
        return np.asarray(1 - self.sums[0] / max(self.pixels, 1))

    @property
    def refilled_share(self) -> Floats:
        return np.asarray((self.sums[0] - self.sums[2]) / np.maximum(self.sums[0], 1))

    @property
    def outlier_share(self) -> Floats:
        return np.asarray(self.refilled_share + self.sums[3] / np.maximum(self.sums[0], 1))

    @property
    def coherent_share(self) -> Floats:
        return np.minimum(self.coherent / max(self.pixels, 1), 1)

    @property
    def mean_change(self) -> Floats:
        """Restored less input, in the data's units."""
        return np.asarray(self.sums[1] / np.maximum(self.sums[0], 1))

    @property
    def run_energy(self) -> Floats:
        """The mean square of the outliers that go on in the next band, less that of chance.

        Chance pairs each with another pixel's next band. It is 0 within its own error.
        """
        energy = self.sums[4] * (self.sums[4] > _RUN_Z * np.sqrt(self.sums[5]))
        return np.asarray(energy / np.maximum(self.sums[2], 1))

    @property
    def signal_moments(self) -> tuple[Floats, Floats]:
        """The centered signal's mean and deviation."""
        mean, square = self.signal / max(self.pixels, 1)
        return mean, np.sqrt(np.maximum(square - mean**2, 0))


@kernel
def _add(original: Floats, restored: Floats, scores: Floats, usable: Mask, sums: Floats) -> None:
    measured, changes, scored, outliers, runs = sums[0], sums[1], sums[2], sums[3], sums[4]
    spreads, limit, zero = sums[5], np.float32(OUTLIER), np.float32(0)
    cols, one = original.shape[1], np.float32(1)
    for row in range(len(original)):
        for col in range(cols):
            before, after, own = original[row, col], restored[row, col], scores[row, col]
            bands = len(own) if usable[row, col] else 0
            for j in range(bands):
                change = after[j] - before[j]
                measured[j] += np.float32(change == change)
                changes[j] += change if change == change else zero
            for j in range(bands):
                scored[j] += np.float32(own[j] == own[j])
                outliers[j] += np.float32(abs(own[j]) > limit)
            far = (row * cols + col + _APART) % (len(original) * cols)
            for sign, other in ((one, own), (-one, scores[far // cols, far % cols])):
                later = other[1:]
                for j in range(bands - 1):
                    square = min(own[j] * own[j], later[j] * later[j])
                    square = square if (own[j] * later[j] > 0) & (square > limit * limit) else zero
                    runs[j] += sign * square
                    spreads[j] += square * square
