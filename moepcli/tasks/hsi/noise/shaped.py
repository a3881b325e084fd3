"""Noise with lighter tails than a Gaussian's, or with skew: bounded, one-sided, or speckle.

Its edges tell far more about the signal than its variance does.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, Self

import numpy as np

from moepcli.arrays import Floats, Integers, Mask
from moepcli.solver.factors.projection import core_deviations, guarded_mixtures
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.scaling import column_quantile
from moepcli.storage import stored
from moepcli.tasks.hsi.noise import two_piece
from moepcli.tasks.hsi.noise.likelihood import Likelihood, Residuals, Weighing, noise_kind
from moepcli.tasks.hsi.noise.two_piece import GRID, REACH, STEP
from moepcli.tasks.hsi.settings import SETTINGS

_GLANCE_PIXELS, FIT_PIXELS = 1500, 12_000
_SKEWNESS, _KURTOSIS = 0.15, 2.8  # from which a closer look is worth its time
_OUTLIER_SHARES = (3e-4, 0.02)
_LEAST_CURVATURE = 0.2  # of the information, so that a flat likelihood still bounds a step
_UNFITTED = 2.0  # the misfit from which a pixel is not yet near enough for the edges to count
_EXTRA_PARAMETERS = 2  # beyond those of a Gaussian with impulses
_MOST_SHAPE = 8.0  # of a mixture, whose powers of a residual must stay finite
_RESOLVED = 10.0  # times the finest noise; below it, residuals are the fit's own rounding
_SOUND = 8.0  # deviations within which a value counts towards its band's mean


@dataclass(frozen=True)
class ShapedNoise(Likelihood):
    """The `shaped` bands follow their row of `members`, as in `two_piece`, with `outliers` as a
    share. The others keep their mixture. `bias` restores each band's mean, in the data's units.
    """

    kind = "two-piece exponential power"

    shaped: Mask = stored("shaped", band_axis=0)
    members: Floats = stored("members", band_axis=0)
    outliers: Floats = stored("outliers", band_axis=0)
    bias: Floats = stored("bias", band_axis=0)

    @classmethod
    def propose(cls, current: Likelihood, residuals: Residuals) -> Self | None:
        """By Eq. (29) in each band, against a Gaussian with impulses that may favour one side."""
        if not (current.learns_scale and current.is_per_band):
            return None
        scores, _ = _standardised(left_out_errors(current, residuals, _GLANCE_PIXELS))
        if np.mean(_departs_from_normal(scores)) < SETTINGS.shaped_bands:
            return None
        start = cls._from(current)
        fitted = start._fitted(left_out_errors(current, residuals, FIT_PIXELS), choose=True)
        return fitted if fitted.shaped.mean() >= SETTINGS.shaped_bands else None

    @classmethod
    def _from(cls, current: Likelihood) -> Self:
        """With no band shaped yet."""
        bands = len(current.growth)
        members, zeros = np.tile(two_piece.GAUSSIAN, (bands, 1)), np.zeros(bands)
        return cls(current.mixtures, current.growth, zeros > 0, members, zeros, zeros)

    def refit(self, mixtures: Mixtures, residuals: Residuals) -> Self:
        return self._fitted(left_out_errors(self, residuals, FIT_PIXELS), choose=False)

    def calibrated(self, measured: Floats, restored: Floats, scores: Floats) -> Self:
        sound = np.abs(scores) < _SOUND
        totals = np.sum(measured - restored, 0, np.float64, where=sound)
        return replace(self, bias=self.shaped * totals / np.maximum(sound.sum(0), 1))

    def times(self, gain: float) -> Self:
        return replace(self, bias=self.bias * gain)

    def debias_in_place(self, restored: Floats) -> None:
        restored += self.bias.astype(restored.dtype)

    def describe(self, signal_deviations: Floats) -> list[dict[str, Any]]:
        shapes, ratios = self.members[:, 0], self.members[:, 2]
        width = "width above the mode over that below"
        return [
            *super().describe(signal_deviations),
            *noise_kind("bounded noise", shapes, "shape", self.shaped & (ratios == 1)),
            *noise_kind("skewed noise", ratios, width, self.shaped & (ratios != 1)),
        ]

    def band_facts(self) -> list[dict[str, Any]]:
        return [
            {"p_below": left, "p_above": right, "width_ratio": ratio} if shaped else {}
            for shaped, (left, right, ratio) in zip(
                self.shaped, self.members[:, :3].tolist(), strict=True
            )
        ]

    @property
    def can_weigh(self) -> bool:
        return True

    @cached_property
    def deviations(self) -> Floats:
        cores = core_deviations(self.mixtures)
        return np.where(self.shaped, self.mixtures.deviations[:, 0], cores).astype(np.float32)

    @cached_property
    def guarded(self) -> Mixtures:
        """With Gaussians for the shaped bands: what a pixel follows until it is nearly fitted."""
        shapes = np.where(self.shaped[:, None], 2.0, self.mixtures.shapes)
        plain = Mixtures.from_deviations(shapes, self.mixtures.weights, self.mixtures.deviations)
        return guarded_mixtures(plain, self.deviations.astype(np.float64))

    def _weigh(
        self, values: Floats, signal: Floats, variances: Floats, leverages: Floats, rarity: Floats
    ) -> Weighing:
        """The score -d log f / de, with its slope as the weight: Newton's method."""
        found = super()._weigh(values, signal, variances, leverages, rarity)
        gains = 1 / (self.deviations * np.sqrt(self.ratios(signal)))
        places = ((values - signal) * gains - np.float32(GRID[0])) * np.float32(1 / STEP)
        near = (places > 0) & (places < len(GRID) - 1) & self.shaped
        near &= ((found.misfit < _UNFITTED) & (rarity < _UNFITTED))[:, None]
        places = np.where(near, places, 0)
        below = places.astype(np.int32)
        places -= below
        below += self._rows
        scores, slopes, weights = (table.take(below) for table in self._tables)
        np.copyto(found.scores, (scores + slopes * places) * gains, where=near)
        np.copyto(found.weights, weights * gains**2, where=near)
        return found

    @cached_property
    def _distinct(self) -> tuple[Floats, Integers]:
        rows = np.column_stack([self.members, self.outliers])
        distinct, index = np.unique(rows, axis=0, return_inverse=True)
        return distinct, index.ravel()

    @cached_property
    def _rows(self) -> Integers:
        return (self._distinct[1] * len(GRID)).astype(np.int32)

    @cached_property
    def _tables(self) -> tuple[Floats, ...]:
        """The score at each place of GRID, its rise to the next, and the weight."""
        members = self._distinct[0]
        density = with_outliers(two_piece.densities(members[:, :-1]), members[:, -1:])
        scores = -np.gradient(np.log(density), STEP, axis=1)
        slopes = np.diff(scores, append=scores[:, -1:])
        information = np.sum(density * scores**2, 1, keepdims=True) * STEP
        weights = np.maximum(slopes / STEP, _LEAST_CURVATURE * information)
        return tuple(table.astype(np.float32) for table in (scores, slopes, weights))

    def _fitted(self, errors: Floats, *, choose: bool) -> Self:
        """Each band's likeliest member. With `choose`, also whether it is shaped at all."""
        scores, deviations = _standardised(errors)
        counts = bin_counts(scores)
        fits = counts @ _log_densities().T
        share, member = np.divmod(fits.argmax(1), len(two_piece.family()))
        shaped, members = self.shaped, two_piece.family()[member]
        if choose:
            cost = _EXTRA_PARAMETERS / 2 * np.log(np.maximum(counts.sum(1), 2))
            gains = fits.max(1) - _impulse_fit(counts)
            shaped = gains > np.maximum(cost, SETTINGS.shaped_gain * counts.sum(1))
            shaped &= deviations > _RESOLVED * SETTINGS.resolution
        return self._with(shaped, members, deviations, np.array(_OUTLIER_SHARES)[share])

    def _with(self, shaped: Mask, members: Floats, deviations: Floats, outliers: Floats) -> Self:
        # The mixture that is reported is the one EP density of the longer side's shape.
        shapes = np.where(members[:, 2] < 1, members[:, 0], members[:, 1])[:, None].clip(
            1, _MOST_SHAPE
        )
        first = np.arange(self.mixtures.weights.shape[1]) == 0
        own = Mixtures.from_deviations(shapes, first * 1.0, deviations[:, None])
        parts = zip(vars(own).values(), vars(self.mixtures).values(), strict=True)
        mixtures = Mixtures(*(np.where(shaped[:, None], new, old) for new, old in parts))
        return replace(self, mixtures=mixtures, shaped=shaped, members=members, outliers=outliers)


def left_out_errors(likelihood: Likelihood, residuals: Residuals, most: int) -> Floats:
    """Some pixels' residuals from a fit that had not seen the value itself, at the mean signal."""
    rows = slice(None, None, len(residuals.signal) // most | 1)
    data, signal = residuals.data[rows], np.ascontiguousarray(residuals.signal[rows])
    values = np.ascontiguousarray(likelihood.completed(data, signal))
    variances, zeros = residuals.variances, np.zeros_like(residuals.variances)
    found = likelihood._weigh(values, signal, variances, zeros, residuals.rarity[rows])
    errors = values - signal + residuals.signal_variances * found.scores
    errors /= np.sqrt(likelihood.ratios(signal) * residuals.levels[rows, None])
    return np.where(np.isnan(data.uncensored), np.nan, errors)


def _standardised(errors: Floats) -> tuple[Floats, Floats]:
    """About their mean and over their deviation, far outliers aside; and that deviation."""
    sizes = column_quantile(np.abs(errors), 0.68, 1.0) + 1e-12
    tame = np.where(np.abs(errors) < _SOUND * sizes, errors, np.nan)
    counts = np.maximum(np.count_nonzero(tame == tame, 0), 1)
    means = np.nansum(tame, 0) / counts
    deviations = np.maximum(
        np.sqrt(np.nansum((tame - means) ** 2, 0) / counts), SETTINGS.resolution
    )
    return (errors - means) / deviations, deviations


def _departs_from_normal(scores: Floats) -> Mask:
    inside = np.abs(scores) < 4
    scores, counts = np.where(inside, scores, 0), np.maximum(inside.sum(0), 1)
    squares = scores**2
    second, third, fourth = (
        np.einsum("ij,ij->j", squares, x) / counts for x in (inside * 1.0, scores, squares)
    )
    skewed = np.abs(third) > (_SKEWNESS + 2 * np.sqrt(6 / counts)) * second**1.5
    return np.asarray(skewed | (fourth < (_KURTOSIS - np.sqrt(24 / counts)) * second**2))


def bin_counts(scores: Floats) -> Floats:
    """(bands, GRID)."""
    pixel, band = np.nonzero(np.abs(scores) < REACH - STEP)
    places = band * len(GRID) + ((scores[pixel, band] + REACH) / STEP).astype(int)
    return np.bincount(places, minlength=scores.shape[1] * len(GRID)).reshape(-1, len(GRID)) * 1.0


def with_outliers(density: Floats, share: Floats | float) -> Floats:
    return np.asarray((1 - share) * density + share / (2 * REACH))


@cache
def _log_densities() -> Floats:
    """Of every member, at each share of outliers in turn."""
    clean = two_piece.densities(two_piece.family())
    return np.log(np.vstack([with_outliers(clean, share) for share in _OUTLIER_SHARES]))


def _impulse_fit(counts: Floats) -> Floats:
    """The log-likelihood of a Gaussian and a wider, rarer one with a mean of its own, by EM."""
    totals = np.maximum(counts.sum(1, keepdims=True), 1)
    side = np.sign(counts @ GRID**3)[:, None]
    means, variances = np.array([0 * side, side]), np.array([0.6 + 0 * side, 3 + 0 * side])
    weights = np.array([0.85 + 0 * side, 0.15 + 0 * side])
    for _ in range(25):
        exponents = np.maximum(-((GRID - means) ** 2) / (2 * variances), -50)
        parts = weights * np.exp(exponents) / np.sqrt(2 * np.pi * variances)
        density = with_outliers(parts.sum(0), _OUTLIER_SHARES[0])
        shares = parts / density * counts + 1e-12
        sums = shares.sum(2, keepdims=True)
        means = (shares @ GRID)[..., None] / sums
        variances = np.sum(shares * (GRID - means) ** 2, 2, keepdims=True) / sums + STEP**2
        variances[1] = np.maximum(variances[1], 2 * variances[0])
        rare = np.minimum(sums[1] / totals, 0.4)
        weights = np.array([1 - rare, rare])
    return np.asarray(np.sum(counts * np.log(density), 1))
