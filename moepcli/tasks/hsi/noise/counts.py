"""Photon counts: values on a lattice of one gain, whose variance is that gain times their mean."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from moepcli.arrays import Floats, Integers
from moepcli.solver.mixture.density import Mixtures
from moepcli.tasks.hsi.settings import SETTINGS

_MOST_ENTRIES = 1 << 20
_LEAST_BLOCKS = 200
_LAG = 2  # pixels along the diagonal, at which neither noise nor stripes are shared
_ONE_SIDED = 0.15  # the mean residual over the mean absolute one
_HOT = 8  # counts above an expectation of nearly none
_WILD = 12.0  # a chi-squared of one degree passes it once in 2,000


@dataclass(frozen=True)
class Counts:
    """value = origin + gain x count in each band. `balance` scales a restored band to its total."""

    origin: float
    gains: Floats
    balance: Floats

    @classmethod
    def find(cls, cube: Floats, ordered: Floats, steps: Floats) -> Self | None:
        """Test a rows x cols x bands sample, given its sorted bands and their quantisation."""
        lowest = float(np.nanmin(ordered[:, 0]))
        sparse = np.mean(ordered[:, ordered.shape[1] // 100] == lowest) > 0.25
        origin = lowest if sparse else 0.0
        if lowest < origin:
            return None
        for gains in _candidate_gains(ordered, steps, origin, sparse):
            rows = max(_MOST_ENTRIES // cube[0].size, 2)
            if _is_poisson(
                (cube[max(len(cube) - rows, 0) // 2 :][:rows].astype(np.float64) - origin) / gains
            ):
                return cls(origin, gains, np.ones(len(gains)))
        return None

    @classmethod
    def from_moments(cls, pixels: Floats) -> Self:
        """For counts that read noise or resampling has moved off their lattice.

        The third cumulant of gain x Poisson is the gain times the variance.
        """
        means = np.nanmean(pixels, 0, np.float64)
        centered = np.nan_to_num(pixels - means)
        centered = np.minimum(centered, np.quantile(centered, 0.998, 0))  # cosmic rays aside
        variances = np.mean(centered**2, 0) + 1e-300
        gain = max(np.median(np.mean(centered**3, 0) / variances), np.median(variances) ** 0.5 / 4)
        origin = min(np.median(means - variances / gain), means.min())
        return cls(float(origin), np.full(pixels.shape[1], gain), np.ones(pixels.shape[1]))

    def for_bands(self, kept: Integers) -> Self:
        return type(self)(self.origin, self.gains[kept], self.balance[kept])

    def means(self, pixels: Floats) -> Floats:
        """Each band's mean count, with hot pixels held to what its brightest few reach."""
        counts = (pixels.astype(np.float64) - self.origin) / self.gains
        seen = np.maximum(np.count_nonzero(~np.isnan(counts), 0), 1)
        counts = np.nan_to_num(counts)
        limit = 4 * np.quantile(counts, 0.995, 0) + 4
        return np.asarray(np.maximum(np.minimum(counts, limit).sum(0), 1) / seen)

    def enforce(self, restored: Floats) -> None:
        """No rate is negative, and each band keeps its total."""
        restored -= restored.dtype.type(self.origin)
        np.maximum(restored, 0, out=restored)
        restored *= self.balance.astype(restored.dtype)
        restored += restored.dtype.type(self.origin)


def _candidate_gains(ordered: Floats, steps: Floats, origin: float, sparse: bool) -> list[Floats]:
    """The lattice's step, shared or each band's own; or the least rise, where gains vary a bit."""
    candidates = []
    if np.mean(steps > 0) > 0.5:
        usual = float(np.median(steps[steps > 0]))
        candidates += [np.full(len(steps), usual), np.where(steps > 0, steps, usual)]
    if sparse:
        rises = np.where(ordered > origin, ordered - origin, np.inf).min(1)
        if np.isfinite(rises).any():
            candidates.append(np.full(len(steps), np.median(rises[np.isfinite(rises)])))
    return candidates


def _is_poisson(counts: Floats) -> bool:
    """Whether blocks of 2 x 2 x 2 counts have E[d^2 / total] = 1, both dark and bright ones.

    d is their alternating sum, in which a scene's edges and slopes cancel. The law holds at any
    rate, however low.
    """
    contrasts, totals = counts, counts
    for axis in np.flatnonzero(np.array(counts.shape) > 1):
        contrasts, totals = np.moveaxis(contrasts, axis, 0), np.moveaxis(totals, axis, 0)
        contrasts = np.moveaxis(contrasts[1::2] - contrasts[:-1:2], 0, axis)
        totals = np.moveaxis(totals[1::2] + totals[:-1:2], 0, axis)
    usable = totals > 0
    if np.count_nonzero(usable) < _LEAST_BLOCKS:
        return False
    totals = totals[usable]
    with np.errstate(over="ignore"):
        indices = contrasts[usable] ** 2 / totals
    tame, (dark, bright) = indices < _WILD, np.quantile(totals, [0.25, 0.75])
    if dark > SETTINGS.most_counts * counts.size / contrasts.size:
        return False
    low, high = SETTINGS.dispersion
    parts = (tame & (totals <= dark), tame & (totals >= bright))
    return tame.mean() > 0.8 and all(p.any() and low < indices[p].mean() < high for p in parts)


def holds_counts(cube: Floats, signal: Floats) -> bool:
    """Whether a robust fit's residual is positive, and larger where the scene is brighter.

    Then the fit has followed the mode of a skewed noise and dropped the counts. Impulses strike
    regardless of the scene, so they leave the opposite slope. Both are rows x cols x bands.
    """
    rows = max(_MOST_ENTRIES // cube[0].size, 2 * _LAG)
    cube, signal = cube[:rows], signal[:rows]
    if min(cube.shape[:2]) <= _LAG:
        return False
    residuals = np.nan_to_num(cube - signal)
    sizes = np.abs(residuals).mean((0, 1)) + 1e-30
    if np.median(residuals.mean((0, 1)) / sizes) < _ONE_SIDED:
        return False
    # Summed over the bands, with the wildest values drawn in, even sparse counts show the scene.
    limits = np.quantile(np.abs(residuals[::2, ::2]), 0.99, (0, 1))
    left = np.clip(residuals, -limits, limits) @ (1 / sizes)
    whole = left + signal @ (1 / sizes)
    left, whole = left - left.mean(), whole - whole.mean()
    nearby = whole[_LAG:, _LAG:]
    in_left, in_whole = (np.mean(x[:-_LAG, :-_LAG] * nearby) for x in (left, whole))
    error = left.std() * whole.std() / np.sqrt(nearby.size)
    return bool(in_left > max(SETTINGS.skewed_share * in_whole, 3 * error))


def poisson_mixtures(squares: Floats, quanta: Floats) -> Mixtures:
    """One component a band, for (pixels, bands) squared Pearson residuals of counts.

    Its variance is Poisson's, 1, unless the residuals prove a larger one: read noise, or signal
    that the fit has yet to find.
    """
    seen = np.maximum(np.count_nonzero(~np.isnan(squares), 0), 1)
    squares, variances = np.nan_to_num(squares), np.full(len(quanta), np.inf)
    for _ in range(3):
        limits = (2 * _WILD * variances + (_HOT * quanta) ** 2).astype(np.float32)
        variances = np.maximum(np.sum(squares, 0, np.float64, where=squares < limits) / seen, 1)
    errors = np.sqrt((2 + quanta**2) / seen)
    deviations = np.sqrt(np.maximum(variances - 2 * errors, 1))
    return Mixtures.from_deviations(np.array(2.0), np.array(1.0), deviations[:, None])
