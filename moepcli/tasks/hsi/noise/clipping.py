"""Clipped values, which only bound the signal: a sensor's saturation, a processor's floor."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from moepcli.arrays import Array, Floats, Integers, Mask
from moepcli.runtime.kernels import kernel
from moepcli.tasks.hsi.noise.values import PointMass
from moepcli.tasks.hsi.settings import SETTINGS

_EXTRAPOLATION = 50.0  # a regression's errors are not independent, so far points are less sure
_VARIED = 4.0  # times the pile's own spread, each as a share of the whole scene's
_UNINFORMATIVE = 2.5  # deviations by which the signal passes a bound that then says nothing more


@dataclass(frozen=True)
class Bounds:
    """Each band's values up to `floor`, and from `ceiling` on, are clipped. In the data's units.

    A `saturated` band was clipped by the scene's brightness, and not merely by its noise.
    """

    floor: Floats
    ceiling: Floats
    saturated: Mask

    @classmethod
    def none(cls, bands: int) -> Self:
        return cls(np.full(bands, -np.inf), np.full(bands, np.inf), np.zeros(bands, bool))

    @property
    def present(self) -> bool:
        return bool(np.isfinite([self.floor, self.ceiling]).any())

    def with_masses(self, masses: list[PointMass], *, saturated: bool) -> Self:
        floor, ceiling, flags = self.floor.copy(), self.ceiling.copy(), self.saturated.copy()
        for mass in masses:
            if mass.side < 0:
                floor[mass.band] = max(floor[mass.band], mass.high)
            elif mass.side > 0 and (saturated or not flags[mass.band]):
                ceiling[mass.band], flags[mass.band] = min(ceiling[mass.band], mass.low), saturated
        return type(self)(floor, ceiling, flags)

    def saturating_at(self, level: float | None) -> Self:
        if level is None:
            return self
        everywhere = np.ones_like(self.saturated)
        return replace(self, ceiling=np.full(len(everywhere), level), saturated=everywhere)

    def for_bands(self, kept: Integers) -> Self:
        return type(self)(self.floor[kept], self.ceiling[kept], self.saturated[kept])

    def sides(self, values: Floats) -> Array | None:
        """int8: +1 where (..., bands) values reach the ceiling, -1 the floor; None if none do."""
        if not self.present:
            return None
        sides = (values >= self.ceiling.astype(values.dtype)).view(np.int8)
        sides -= values <= self.floor.astype(values.dtype)
        return sides if sides.any() else None

    def enforce(self, original: Floats, restored: Floats) -> None:
        """Keep `restored` off the floor's far side, and leave saturated values as they are."""
        if np.isfinite(self.floor).any():
            lowest = np.fmin(original, self.floor.astype(restored.dtype))
            np.maximum(restored, lowest, out=restored)
        if self.saturated.any():
            ceiling = np.where(self.saturated, self.ceiling, np.inf).astype(original.dtype)
            np.copyto(restored, original, where=original >= ceiling)


def is_cut_off(mass: PointMass, band: Floats, others: Floats) -> bool:
    """Whether a blurred pile is a clipping level rather than a flat field with its noise.

    It is if its pixels go on varying in the (pixels, count) `others`, and a regression of the band
    on those, fitted outside the pile, predicts values well past it.
    """
    inside = (band >= mass.low) & (band <= mass.high)
    outside = ~inside & ~np.isnan(band)
    if outside.sum() < 5 * others.shape[1]:
        return False
    brightness = others.sum(1)
    if np.std(brightness[inside]) * np.nanstd(band) < _VARIED * np.std(band[inside]) * np.std(
        brightness
    ):
        return False
    slopes = np.linalg.lstsq(others[outside], band[outside])[0]
    leverages = np.sum(
        (others[inside] @ np.linalg.pinv(others[outside].T @ others[outside])) * others[inside], 1
    )
    scatter = np.std(band[outside] - others[outside] @ slopes)
    errors = scatter * np.sqrt(1 + _EXTRAPOLATION * np.abs(leverages)) + (mass.high - mass.low) / 2
    excess = mass.side * (others[inside] @ slopes - (mass.low + mass.high) / 2)
    return bool(np.quantile(excess / errors, 0.75) > SETTINGS.cut_off)


def expected_values(data: Floats, signal: Floats, sides: Array, deviations: Floats) -> Floats:
    """(pixels, bands) data with each clipped value at its expectation: the Tobit model's E-step.

    E[x | x >= bound] = signal + s phi(t) / (1 - Phi(t)), with t = (bound - signal) / s. It is
    NaN where the signal is well past the bound.
    """
    expected = data.copy()
    _expect(expected, signal, sides, deviations)
    return expected


@kernel
def _expect(data: Floats, signal: Floats, sides: Array, deviations: Floats) -> None:
    for i in range(data.shape[0]):
        for j in range(data.shape[1]):
            if sides[i, j]:
                step = sides[i, j] * deviations[j]
                t = (data[i, j] - signal[i, j]) / step
                if t < -_UNINFORMATIVE:
                    data[i, j] = np.nan
                elif t < 5:  # further out the expectation is the bound itself
                    ratio = math.sqrt(2 / math.pi) * math.exp(-t * t / 2) / math.erfc(t / 2**0.5)
                    data[i, j] = signal[i, j] + step * ratio
