"""What lies between the linear model of light and a photograph: attached shadow and clipping.

A surface that faces away from a light does not turn negative: it keeps a little ambient light.
So pixel i of photograph j shows

    y_ij = clip(max(u_i . v_j, floor_ij)) + e_ij,    floor_ij = gain_j * ambient_i.

Matrices are pixels x photographs, with a row for each channel of each pixel.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.solver.scaling import Scaling, column_quantile
from moepcli.tasks.faces.photos import Grid, Photos
from moepcli.tasks.faces.settings import SETTINGS


@dataclass(frozen=True)
class Limits:
    """The values at which the camera clipped; infinite where it did not."""

    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def find(cls, sample: Floats, photos: Photos) -> Self:
        """The ends of an 8-bit or 16-bit range, or an extreme at which values pile up."""
        levels, counts = np.unique(sample[~np.isnan(sample)], return_counts=True)
        dtype = photos.dtype
        low, high = (
            (0, np.iinfo(dtype).max) if dtype in (np.uint8, np.uint16) else (-math.inf, math.inf)
        )
        if len(levels) < SETTINGS.least_levels:
            return cls()
        least = max(SETTINGS.pile_count, SETTINGS.pile_share * counts.sum())
        piled = counts[[0, -1]] > np.maximum(SETTINGS.pile_ratio * counts[[1, -2]], least)
        is_black = levels[0] == 0
        return cls(
            float(levels[0] if piled[0] or is_black else low - photos.pedestal),
            float(levels[-1] if piled[1] else high - photos.pedestal),
        )

    def reached(self, values: Floats) -> Mask:
        return (values <= self.low) | (values >= self.high)

    def show(self, signal: Floats, floor: Floats) -> Floats:
        """What the camera records of `signal`. A floor of NaN is none."""
        shown = np.fmax(signal, floor)
        return np.asarray(shown.clip(self.low, self.high, out=shown))


@dataclass(frozen=True)
class Sample:
    """The photographs on the grid and their limits, in the solver's units: multiples of `unit`."""

    data: Floats
    limits: Limits
    grid: Grid
    unit: float

    @classmethod
    def of(cls, values: Floats, limits: Limits, grid: Grid, unit: float | None = None) -> Self:
        unit = unit or float(Scaling.estimate(values, per_column=False, centered=False).scale[0])
        ends = in_units(np.array([limits.low, limits.high], values.dtype), unit)
        values = np.where(np.abs(values) / SETTINGS.largest_value > unit, np.nan, values)
        observed = np.any(~np.isnan(values), axis=1, keepdims=True)
        grid = grid if observed.all() else replace(grid, observed=np.asarray(observed))
        return cls(in_units(values, unit), Limits(*ends.tolist()), grid, unit)


def in_units(values: Floats, unit: float) -> Floats:
    largest = SETTINGS.largest_value
    with np.errstate(over="ignore"):
        return np.asarray((values / unit).clip(-largest, largest), np.float32)


@dataclass(frozen=True)
class Prediction:
    """A matrix of photographs beside what the model expects them to show."""

    data: Floats
    signal: Floats
    floor: Floats
    limits: Limits

    @cached_property
    def shown(self) -> Floats:
        return self.limits.show(self.signal, self.floor)

    @cached_property
    def errors(self) -> Floats:
        """|e_ij|."""
        return np.abs(self.data - self.shown)

    @property
    def shadowed(self) -> Mask:
        """Where the floor shows, so that the residual does not depend on the factors."""
        return self.signal < self.floor

    @property
    def censored(self) -> Mask:
        """Where both the value and its prediction are clipped, so that the residual is unknown."""
        return np.asarray(self.limits.reached(self.data) & (self.errors == 0))

    def outliers(self, typical: float) -> Mask:
        return is_outlier(self.errors, self.shown, typical)

    def pixel_losses(self, typical: float) -> Floats:
        """sum_j log(|e_ij| + typical), a heavy-tailed loss over every value: (pixels, 1)."""
        return np.asarray(np.nansum(np.log(self.errors + typical), 1, keepdims=True))

    def loss(self, typical: float) -> float:
        return float(self.pixel_losses(typical).sum(dtype=np.float64))

    def typical_errors(self) -> tuple[float, Floats]:
        """The median error on the lit object, over all photographs and in each."""
        sizes, observed = np.abs(self.shown), ~np.isnan(self.data)
        backdrop = sizes < SETTINGS.backdrop_level * sizes.mean(where=observed)
        unlit = self.shadowed | self.limits.reached(self.data) | backdrop
        errors = _some_pixels(np.where(unlit, np.nan, self.errors), self.data)
        overall = max(float(column_quantile(errors.reshape(-1, 1), 0.5, 0)[0]), SETTINGS.resolution)
        return overall, column_quantile(errors, 0.5, overall)

    def without(self, hidden: Mask, typical: float, rank: int) -> Floats:
        """The data with NaN where `hidden`.

        A pixel left with fewer than `rank` values gets its outliers back: with nothing to pull on
        it, it would stay wrong.
        """
        is_underdetermined = np.sum(~(hidden | np.isnan(self.data)), 1, keepdims=True) < rank
        return np.where(hidden & ~(is_underdetermined & self.outliers(typical)), np.nan, self.data)


def is_outlier(errors: Floats, shown: Floats, typical: float) -> Mask:
    """Whether an error is more than the model's own, which grows with the brightness."""
    tolerance = SETTINGS.outlier_errors * typical + SETTINGS.outlier_fraction * np.abs(shown)
    return np.asarray(errors > tolerance)


def ambient_ratios(sample: Sample) -> Floats:
    """How dark each pixel gets beside its usual value, smoothed over the picture: (pixels, 1).

    Values that are often negative are not amounts of light, and have no floor.
    """
    data, grid, level = sample.data, sample.grid, SETTINGS.dark_quantile
    darkest, brightest = np.nanquantile(data, [level, 1 - level])
    if darkest < -level * brightest:
        return np.full((len(data), 1), np.nan, np.float32)
    measured = np.where(sample.limits.reached(data), np.nan, data).T
    dark, usual = (column_quantile(measured, q, 0) for q in (level, SETTINGS.usual_quantile))
    ratios = np.divide(dark, usual, out=np.zeros_like(dark), where=usual > 0)
    smooth = grid.local_mean(grid.local_median(ratios, SETTINGS.ambient_median), 0)
    return np.asarray(smooth.clip(0, SETTINGS.most_ratio))


def ambient_of(signal: Floats, ratios: Floats) -> Floats:
    """Each pixel's floor at a gain of 1, with the texture that the model gives it: (pixels, 1)."""
    return np.asarray(ratios * np.maximum(signal, 0).mean(1, keepdims=True))


def ambient_gains(data: Floats, ambient: Floats, shadowed: Mask, former: Floats) -> Floats:
    """How bright each photograph's shadows are beside `ambient`; `former` if it has none."""
    with np.errstate(divide="ignore", invalid="ignore"):
        gains = np.where(shadowed & (ambient > 0), data / ambient, np.nan)
    found = column_quantile(_some_pixels(gains, data), 0.5, np.nan)
    return np.where(np.isnan(found), former, found).clip(0, SETTINGS.most_gain).astype(np.float32)


def ambient_tint(prediction: Prediction, occluded: Mask, channels: int) -> Floats:
    """Each channel's factor on the floor, by which shadows keep their own colour: (pixels, 1)."""
    shape = (-1, channels, prediction.data.shape[1])
    shadows = prediction.shadowed & ~occluded & (prediction.floor > 0)
    in_shadow = shadows.reshape(shape).all(1)
    data, floor = (
        part.reshape(shape).swapaxes(1, 2)[in_shadow]
        for part in (prediction.data, prediction.floor)
    )
    medians = column_quantile(data / floor, 0.5, 1).clip(0) if len(data) else np.ones(channels)
    tint = medians / medians.mean() if medians.any() else np.ones(channels)
    return np.resize(tint, (len(shadows), 1)).astype(np.float32)


def refit_ratios(
    prediction: Prediction, ratios: Floats, gains: Floats, typical: float, grid: Grid
) -> Floats:
    """Around each pixel, the ratio that predicts the photographs best.

    They are all NaN, which means no floor, if the signal alone does as well: it has not seen the
    values below the floor, so it predicts them only where there is no shadow.
    """

    def losses(ratio: float) -> Floats:
        floor = ambient_of(prediction.signal, np.full(1, ratio, np.float32)) * gains
        each = replace(prediction, floor=floor).pixel_losses(typical)
        return grid.local_mean(each, SETTINGS.ambient_side)

    if not (ratios > 0).any():
        return ratios
    quartile = np.quantile(ratios[ratios > 0], 0.25)
    factors = np.array(SETTINGS.ambient_factors, np.float32)
    choices = np.minimum(quartile * factors, SETTINGS.most_ratio)
    local = np.stack([losses(ratio) for ratio in choices])
    if grid.mean(losses(np.nan) - local.min(0))[0] < SETTINGS.least_floor_gain * len(gains):
        return np.full_like(ratios, np.nan)
    return grid.local_mean(choices[local.argmin(0)], SETTINGS.ambient_side)


def _some_pixels(matrix: Floats, data: Floats) -> Floats:
    """A sample of the rows that `data` observes. An odd step keeps to no column of an even grid."""
    unobserved = np.isnan(data).all(1)
    rows = matrix if unobserved.all() else matrix[~unobserved]
    return rows[:: len(rows) // SETTINGS.median_points | 1]
