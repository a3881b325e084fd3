"""The split-half test. A detector's effect holds along its whole line, and the scene does not.

Each line is measured twice, once in each half. The errors of the two are independent, so the mean
of their product, their `agreement`, estimates the effect's variance without bias.
"""

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.solver.scaling import column_quantile
from moepcli.tasks.hsi.effects.groups import Lines
from moepcli.tasks.hsi.effects.settings import SETTINGS
from moepcli.tasks.hsi.effects.shrinkage import independent_part
from moepcli.tasks.hsi.effects.smoothing import smooth_by_steps

_UNKNOWN = 1e6
_LARGEST_STEP = 3.0  # deviations of the step between two stripes


def agreement(first: Floats, second: Floats) -> Floats:
    """The symmetric sum of products of two (lines, images) measurements: (images, images)."""
    products = first.T @ second
    return np.asarray((products + products.T) / 2)


def first_halves(seen: Mask) -> Mask:
    """The first half of the pixels that were seen in each column."""
    return np.asarray(2 * seen.cumsum(0) <= seen.sum(0))


def half_means(steps: Floats, lines: Lines) -> tuple[Floats, Floats, Floats]:
    """The means over each half of each long line, leaving out zeros, and the halves' length."""
    held = steps.any(2)
    numbers = np.broadcast_to(lines.numbers(np.s_[:], np.s_[:]), held.shape)[held]
    along = np.indices(held.shape)[1 - lines.axis][held]
    middles = np.bincount(numbers, along) / np.maximum(np.bincount(numbers), 1)
    halves = 2 * numbers + (along > middles[numbers])
    counts = np.bincount(halves, minlength=2 * lines.count).reshape(-1, 2)
    long = counts.min(1) >= SETTINGS.shortest_line / 2
    values, ends = steps[held][np.argsort(halves, kind="stable")], counts.cumsum().reshape(-1, 2)
    spans = zip(ends[long].ravel(), counts[long].ravel(), strict=True)
    means = np.reshape(
        [values[end - count : end].mean(0) for end, count in spans], (-1, steps.shape[2])
    )
    return means[::2], means[1::2], counts[long].mean(1)


class SplitSteps:
    """Both halves' steps from line to line, as (steps, rank), and their relative error variances.

    The largest steps, a share `spared` of them, are clipped.
    """

    def __init__(
        self,
        first: Floats,
        second: Floats,
        errors: Floats,
        usable: Mask,
        spared: float = SETTINGS.many_lines,
    ) -> None:
        self.usable, count = usable, np.maximum(usable.sum(0), 1)
        self.mean = (first + second) * usable / 2
        self.errors = errors / (np.sum(errors * usable, 0) / count + 1e-30)
        limit = column_quantile(np.where(usable, np.abs(self.mean), np.nan), 1 - spared, 0.0)
        self.first, self.second = (
            np.clip(x * usable, -2 * limit, 2 * limit) for x in (first, second)
        )
        self.agreed, self.stripe_variance = self.covariance(0), -self.covariance(1)
        self.disagreement = np.sum((self.first - self.second) ** 2, 0) / count / 2
        self.standard_error = self.disagreement / np.sqrt(2 * count) + 1e-12

    def are_white(self) -> Mask:
        return np.asarray(
            (self.stripe_variance > SETTINGS.shared_z * self.standard_error)
            & (self.stripe_variance > SETTINGS.whiteness[0] * self.agreed)
            & (self.stripe_variance < SETTINGS.whiteness[1] * self.agreed)
            & (
                np.abs(self.covariance(2)) < SETTINGS.whiteness[0] * self.agreed
            )  # a fine weave repeats
        )

    def stripes(self) -> Floats:
        """The running sum of the steps, less the random walk that is the scene."""
        variance = np.minimum(self.stripe_variance, self.agreed / 2)
        found = variance > SETTINGS.shared_z / 2 * self.standard_error
        scene = self.errors * (self.disagreement / 2 + self.agreed - 2 * variance)
        # Steps far larger than stripes make them, as across a coast, are the scene's.
        padded = np.pad(self.mean**2, ((1, 1), (0, 0)), "edge")
        nearby = np.maximum(padded[1:-1], (padded[2:] + padded[:-2]) / 2)
        scene = np.maximum(scene, nearby - _LARGEST_STEP**2 * 2 * variance)
        sizes = np.where(self.usable & found, scene / np.where(found, variance, 1), _UNKNOWN)
        profile = np.cumsum(np.pad(self.mean, ((1, 0), (0, 0))), 0)
        walk = smooth_by_steps(
            profile, np.ones_like(profile), np.pad(sizes + 1e-3, ((1, 0), (0, 0)))
        )
        return independent_part((profile - walk) * found, SETTINGS.slow_z[0])

    def covariance(self, lag: int) -> Floats:
        """Between the halves, so that their independent errors drop out."""
        first, second, end = self.first, self.second, len(self.first) - lag
        pairs = np.maximum(np.sum(self.usable[lag:] & self.usable[:end], 0), 1)
        return np.asarray(
            np.sum(first[lag:] * second[:end] + second[lag:] * first[:end], 0) / pairs / 2
        )
