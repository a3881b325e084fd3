"""What lies between the linear model of light and a photograph: attached shadow and clipping.

A surface that faces away from a light does not turn negative: it keeps a little ambient light.
So a photograph shows `clip(max(signal, floor))`. Where the floor or a limit is what shows, the
value says nothing about the signal, and EM takes it as missing.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.solver.scaling import Scaling, column_quantile
from moepcli.tasks.faces.photos import Grid

RESOLUTION = 1e-3
"""The finest error worth telling apart, in the solver's units."""

_LARGEST = 1e6  # in the same units: beyond it a value is an outlier whatever its size
_DARK_LEVEL, _USUAL_LEVEL = 0.1, 0.6  # quantiles of one pixel over the photographs
_FAR_ERRORS, _FAR_SHARE = 3.0, 0.25
_OCCLUDER_REACH, _OCCLUDED_SHARE = 0.15, 0.47
_MOST_OCCLUDED = 0.7
_AMBIENT_REACH = 0.1
_AMBIENT_FACTORS = (1, 0.7, 1.4, 0.45, 2, 0.2, 3, 4.5, 0)  # the first wins a tie
_MOST_RATIO, _MOST_GAIN = 0.9, 2.0
_LEAST_LEAD = 0.002  # in the mean log error


@dataclass(frozen=True)
class Limits:
    """The values at which the camera clipped; infinite where it did not."""

    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def find(cls, sample: Floats, dtype: np.dtype[Any]) -> Self:
        """The ends of an 8-bit or 16-bit range, or an extreme at which values pile up."""
        levels, counts = np.unique(sample[~np.isnan(sample)], return_counts=True)
        low, high = (
            (0, np.iinfo(dtype).max) if dtype in (np.uint8, np.uint16) else (-math.inf, math.inf)
        )
        if len(levels) < 16:  # not a photograph: every level is a pile
            return cls()
        piled = counts[[0, -1]] > np.maximum(2 * counts[[1, -2]], max(8, counts.sum() / 1e4))
        is_black = levels[0] == 0
        return cls(
            float(levels[0] if piled[0] or is_black else low),
            float(levels[-1] if piled[1] else high),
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
        return cls(in_units(values, unit), Limits(*ends.tolist()), grid, unit)


def in_units(values: Floats, unit: float) -> Floats:
    with np.errstate(over="ignore"):
        return np.asarray((values / unit).clip(-_LARGEST, _LARGEST), np.float32)


@dataclass(frozen=True)
class Comparison:
    """A matrix of photographs beside what the model expects them to show."""

    data: Floats
    signal: Floats
    floor: Floats
    limits: Limits

    def errors(self) -> tuple[Floats, Floats]:
        """What is expected, and how far each value is from it."""
        shown = self.limits.show(self.signal, self.floor)
        return shown, np.abs(self.data - shown)

    def pixel_losses(self, typical: float) -> Floats:
        """A heavy-tailed measure of each pixel's errors, hidden ones included: (pixels, 1)."""
        return np.asarray(np.nansum(np.log(self.errors()[1] + typical), 1, keepdims=True))

    def loss(self, typical: float) -> float:
        return float(self.pixel_losses(typical).sum(dtype=np.float64))

    def shadowed(self) -> Mask:
        return self.signal < self.floor

    def typical_errors(self) -> tuple[float, Floats]:
        """The median error on the lit object, over all images and in each."""
        shown, errors = self.errors()
        sizes = np.abs(shown)
        errors[self.shadowed() | self.limits.reached(self.data) | (sizes < sizes.mean() / 4)] = (
            np.nan
        )
        errors = errors[:: len(errors) // 1024 | 1]
        overall = max(float(column_quantile(errors.reshape(-1, 1), 0.5, 0)[0]), RESOLUTION)
        return overall, column_quantile(errors, 0.5, overall)

    def judge(self, typical: float) -> tuple[Mask, Mask]:
        """The values that are far from what is expected, and those that cannot steer the signal.

        A clipped value is a bound. It counts only while the signal falls a little short of it.
        """
        shown, errors = self.errors()
        far = is_far(errors, shown, typical)
        return far, self.shadowed() | (self.limits.reached(self.data) & (far | (errors == 0)))


def is_far(errors: Floats, shown: Floats, typical: float) -> Mask:
    """Whether an error is more than the model's own, which grows with the brightness."""
    return np.asarray(errors > _FAR_ERRORS * typical + _FAR_SHARE * np.abs(shown))


def occluded(far: Mask, grid: Grid) -> Mask:
    """Occluders and cast shadows: regions in which most values are far off. Speckle is not."""
    regions = grid.local_mean(far, _OCCLUDER_REACH) > _OCCLUDED_SHARE
    return np.asarray(regions & (regions.mean(0) < _MOST_OCCLUDED))  # or else its light is wrong


def usable(data: Floats, hidden: Mask, far: Mask, rank: int) -> Floats:
    """The data with NaN where hidden. A pixel left with too few values gets its misfits back:
    with nothing to pull on it, it would stay wrong."""
    starved = np.sum(~(hidden | np.isnan(data)), 1, keepdims=True) < rank
    return np.where(hidden & ~(starved & far), np.nan, data)


def ambient_ratios(data: Floats, limits: Limits, grid: Grid) -> Floats:
    """How dark each pixel gets beside its usual value, smoothed over the picture: (pixels, 1).

    Values that are often negative are not amounts of light, and have no floor.
    """
    darkest, brightest = np.nanquantile(data, [_DARK_LEVEL, 1 - _DARK_LEVEL])
    if darkest < -_DARK_LEVEL * brightest:
        return np.full((len(data), 1), np.nan, np.float32)
    measured = np.where(limits.reached(data), np.nan, data).T
    dark, usual = (column_quantile(measured, level, 0) for level in (_DARK_LEVEL, _USUAL_LEVEL))
    ratios = np.divide(dark, usual, out=np.zeros_like(dark), where=usual > 0)
    smooth = grid.local_mean(grid.local_median(ratios, 5), 0)
    return np.asarray(smooth.clip(0, _MOST_RATIO))


def ambient_of(signal: Floats, ratios: Floats) -> Floats:
    """Each pixel's floor at a gain of 1, with the texture that the model gives it: (pixels, 1)."""
    return np.asarray(ratios * np.maximum(signal, 0).mean(1, keepdims=True))


def ambient_gains(data: Floats, ambient: Floats, shadowed: Mask, former: Floats) -> Floats:
    """How bright each photograph's shadows are beside `ambient`; `former` if it has none."""
    with np.errstate(divide="ignore", invalid="ignore"):
        gains = np.where(shadowed & (ambient > 0), data / ambient, np.nan)
    found = column_quantile(gains[:: len(gains) // 2048 | 1], 0.5, np.nan)
    return np.where(np.isnan(found), former, found).clip(0, _MOST_GAIN).astype(np.float32)


def refit_ratios(
    seen: Comparison, ratios: Floats, gains: Floats, typical: float, grid: Grid
) -> Floats:
    """Around each pixel, the ratio that predicts the photographs best.

    They are all NaN, which means no floor, if the signal alone does as well: it has not seen the
    values below the floor, so it predicts them only where there is no shadow.
    """

    def losses(ratio: float) -> Floats:
        floor = ambient_of(seen.signal, np.full(1, ratio, np.float32)) * gains
        return grid.local_mean(replace(seen, floor=floor).pixel_losses(typical), _AMBIENT_REACH)

    if not (ratios > 0).any():
        return ratios
    usual = np.quantile(ratios[ratios > 0], 0.25)
    choices = np.minimum(usual * np.array(_AMBIENT_FACTORS, np.float32), _MOST_RATIO)
    local = np.stack([losses(ratio) for ratio in choices])
    if np.mean(losses(np.nan) - local.min(0)) < _LEAST_LEAD * len(gains):
        return np.full_like(ratios, np.nan)
    return grid.local_mean(choices[local.argmin(0)], _AMBIENT_REACH)
