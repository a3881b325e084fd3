"""Clipped values, which only bound the signal: a sensor's saturation, a processor's floor."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from moepcli.arrays import Array, Floats, Mask
from moepcli.storage import stored
from moepcli.tasks.hsi.screen.repeats import RepeatedValue
from moepcli.tasks.hsi.settings import SETTINGS

_EXTRAPOLATION = 50.0  # a regression's errors are not independent, so far points are less sure
_VARIED = 4.0  # times the spike's own spread, each as a share of the whole scene's


@dataclass(frozen=True)
class CensoringLimits:
    """Each band's values up to `floor`, and from `ceiling` on, are clipped. In the data's units.

    A `saturated` band was clipped by the scene's brightness, and not merely by its noise.
    """

    floor: Floats = stored("floor", band_axis=0)
    ceiling: Floats = stored("ceiling", band_axis=0)
    saturated: Mask = stored("saturated", band_axis=0)

    @classmethod
    def none(cls, bands: int) -> Self:
        return cls(np.full(bands, -np.inf), np.full(bands, np.inf), np.zeros(bands, bool))

    @property
    def present(self) -> bool:
        return bool(np.isfinite([self.floor, self.ceiling]).any())

    def with_repeats(self, repeats: list[RepeatedValue], *, saturated: bool) -> Self:
        floor, ceiling, flags = self.floor.copy(), self.ceiling.copy(), self.saturated.copy()
        for repeat in repeats:
            if repeat.side < 0:
                floor[repeat.band] = max(floor[repeat.band], repeat.high)
            elif repeat.side > 0 and (saturated or not flags[repeat.band]):
                ceiling[repeat.band], flags[repeat.band] = (
                    min(ceiling[repeat.band], repeat.low),
                    saturated,
                )
        return type(self)(floor, ceiling, flags)

    def saturating_at(self, level: float | None) -> Self:
        if level is None:
            return self
        everywhere = np.ones_like(self.saturated)
        return replace(self, ceiling=np.full(len(everywhere), level), saturated=everywhere)

    def censoring(self, values: Floats) -> Array | None:
        """int8: +1 where (..., bands) values reach the ceiling, -1 the floor; None if none do."""
        if not self.present:
            return None
        censoring = (values >= self.ceiling.astype(values.dtype)).view(np.int8)
        censoring -= values <= self.floor.astype(values.dtype)
        return censoring if censoring.any() else None

    def enforce(self, original: Floats, restored: Floats) -> None:
        """Keep `restored` off the floor's far side, and leave saturated values as they are."""
        if np.isfinite(self.floor).any():
            lowest = np.fmin(original, self.floor.astype(restored.dtype))
            np.maximum(restored, lowest, out=restored)
        if self.saturated.any():
            ceiling = np.where(self.saturated, self.ceiling, np.inf).astype(original.dtype)
            np.copyto(restored, original, where=original >= ceiling)


def is_cut_off(repeat: RepeatedValue, band: Floats, others: Floats) -> bool:
    """Whether a blurred spike is a clipping level rather than a flat field with its noise.

    It is if its pixels go on varying in the (pixels, count) `others`, and a regression of the band
    on those, fitted outside the spike, predicts values well past it.
    """
    inside = (band >= repeat.low) & (band <= repeat.high)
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
    errors = (
        scatter * np.sqrt(1 + _EXTRAPOLATION * np.abs(leverages)) + (repeat.high - repeat.low) / 2
    )
    excess = repeat.side * (others[inside] @ slopes - (repeat.low + repeat.high) / 2)
    return bool(np.quantile(excess / errors, 0.75) > SETTINGS.cut_off)
