"""Multiplicative noise, as under coherent light: its deviation is in proportion to the signal.

This is the quasi-likelihood of a gamma variable. Its score is linear, so the mean is kept.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from moepcli.arrays import Floats
from moepcli.solver.mixture.density import Mixtures
from moepcli.storage import stored
from moepcli.tasks.hsi.noise.likelihood import Likelihood, Residuals, noise_kind
from moepcli.tasks.hsi.settings import SETTINGS

_PIXELS = 4000
_FAR = 8.0  # deviations: beyond them a value is an impulse under any skew
_COARSE = 0.3  # deviations
_MOST_SKEW = 2.0  # that of fully developed speckle


@dataclass(frozen=True)
class Speckle(Likelihood):
    """`skewness` is each band's, and widens its upper tail."""

    kind = "multiplicative"
    learns_scale: ClassVar[bool] = False
    weighs_by_signal: ClassVar[bool] = True
    curvature: ClassVar[float] = 0.25

    skewness: Floats = stored("skewness", band_axis=0)

    @classmethod
    def propose(cls, current: Likelihood, residuals: Residuals) -> Self | None:
        """If a deviation that is linear in the signal fits better than a variance that is."""
        if not (current.is_per_band and np.median(current.growth) > 0):
            return None
        if np.median(residuals.steps / current.deviations) > _COARSE:  # counts, on their lattice
            return None
        errors, signal = _some_pixels(current, residuals)
        (linear, _, _), (proportional, _, _) = (_line(errors, signal, power) for power in (2, 1))
        known = ~np.isnan(errors)
        gains = np.nansum(_losses(errors, linear) - _losses(errors, proportional), 0)
        # Counts gain in some bands by chance, and speckle in nearly all.
        if np.quantile(gains / np.maximum(known.sum(0), 1), 0.2) < SETTINGS.shaped_gain / 4:
            return None
        return cls._fitted(errors, signal)

    def refit(self, mixtures: Mixtures, residuals: Residuals) -> Self:
        return self._fitted(*_some_pixels(self, residuals))

    def describe(self, signal_deviations: Floats) -> list[dict[str, Any]]:
        unit = "deviation over the signal"
        return noise_kind("speckle", self.growth * self.deviations / 2, unit, self.growth > 0)

    @property
    def _tail_growth(self) -> Floats:
        """Bernstein's bound on a gamma variable's tail, at twice its scale for bright values."""
        return np.asarray(self.skewness * self.deviations)

    @classmethod
    def _fitted(cls, errors: Floats, signal: Floats) -> Self:
        deviations, usual, slopes = _line(errors, signal, 1)
        scores = np.nan_to_num(errors / deviations)
        scores *= np.abs(scores) < _FAR
        skewness = np.sum(scores**3, 0) / np.maximum(np.count_nonzero(scores, 0), 1)
        mixtures = Mixtures.from_deviations(np.array(2.0), np.array(1.0), usual[:, None])
        return cls(mixtures, 2 * slopes, np.clip(skewness, 0, _MOST_SKEW))


def _some_pixels(likelihood: Likelihood, residuals: Residuals) -> tuple[Floats, Floats]:
    """Residuals, as large as if the fit had not seen them and NaN if far out; and the signal."""
    rows = slice(None, None, len(residuals.signal) // _PIXELS | 1)
    data, signal = residuals.data[rows], residuals.signal[rows]
    leverages = np.minimum(residuals.signal_variances / likelihood.deviations**2, 0.5)
    errors = (data.uncensored - signal) / np.sqrt(1 - leverages)
    far = np.abs(errors) > 1.5 * _FAR * likelihood.deviations * np.sqrt(likelihood.ratios(signal))
    return np.where(far, np.nan, errors), signal


def _line(errors: Floats, signal: Floats, power: int) -> tuple[Floats, Floats, Floats]:
    """Fit deviation^power = usual^power (1 + slope signal), by reweighted least squares.

    Returns each value's deviation, and each band's usual one and slope.
    """
    known, sizes = ~np.isnan(errors), np.nan_to_num(np.abs(errors) ** power)
    shape, least = np.ones_like(signal), SETTINGS.least_ratio ** (power / 2)
    for _ in range(3):
        weights = known / shape**2
        total = weights.sum(0) + 1e-30
        middle, mean = (np.sum(weights * x, 0) / total for x in (signal, sizes))
        centered = signal - middle
        rise = np.sum(weights * centered * sizes, 0) / (np.sum(weights * centered**2, 0) + 1e-30)
        slopes = np.maximum(rise, 0) / np.maximum(mean - rise * middle, 0.1 * mean + 1e-30)
        shape = np.maximum(1 + slopes * signal, least)
    shape **= 1 / power
    usual = np.sqrt(np.nansum((errors / shape) ** 2, 0) / np.maximum(known.sum(0), 1))
    usual = np.maximum(usual, SETTINGS.resolution)
    return usual * shape, usual.astype(np.float64), slopes.astype(np.float64)


def _losses(errors: Floats, deviations: Floats) -> Floats:
    """Minus a Gaussian's log-likelihood, held so that no single value decides."""
    return np.asarray(np.log(deviations) + np.minimum((errors / deviations) ** 2, _FAR**2) / 2)
