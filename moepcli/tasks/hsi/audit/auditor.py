"""The audit: what it learns from a restored sample, and what it gives back in any strip.

It is given the input less the declared effects, NaN on declared dead lines, and the result.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from moepcli.arrays import Array, Floats, Integers
from moepcli.tasks.hsi.audit import repeats, windows
from moepcli.tasks.hsi.audit.bands import BandChecks
from moepcli.tasks.hsi.audit.features import FeatureFinder
from moepcli.tasks.hsi.audit.finds import cells_of
from moepcli.tasks.hsi.audit.outliers import OutlierCensus
from moepcli.tasks.hsi.audit.rays import Rays
from moepcli.tasks.hsi.audit.repeats import Repeats
from moepcli.tasks.hsi.audit.scores import RemovedNoise
from moepcli.tasks.hsi.audit.windows import Returned, WindowSearch

REACH = windows.REACH + repeats.REACH
"""How many rows beyond its own the audit of a pixel looks at: its windows, and dead lines."""

_SHARED_SCALE = 1.5
_SMOOTHED_NOISE = 0.4  # the share of the noise's deviation that a smoothed value keeps


@dataclass(frozen=True)
class Mending:
    """What goes back to some values, whose `places` count through the rows that were audited.

    `amounts`, and the `errors` that the noise among them brings, are in the data's units.
    `coherent` counts each band's values in patches, and `cells` are as in `finds`.
    """

    places: Integers
    amounts: Floats
    errors: Floats
    coherent: Floats
    cells: Array


@dataclass(frozen=True)
class Auditor:
    """`windows` is None where pixels have no neighbours."""

    noise: RemovedNoise
    stuck: Repeats
    windows: WindowSearch | None
    outliers: OutlierCensus
    features: FeatureFinder
    rays: Rays | None
    bands: BandChecks

    @classmethod
    def learn(
        cls,
        measured: Floats,
        restored: Floats,
        *,
        neighbours: bool = True,
        rays: Rays | None = None,
    ) -> Self:
        """From rows x cols x bands samples. `rays` are known from the sensor's other cubes."""
        stuck, noise = Repeats.learn(measured, restored, neighbours=neighbours)
        scores = noise.scores(measured, restored)
        stuck.hide_in_place(scores.values, measured, neighbours=neighbours)
        values, bands = scores.values, measured.shape[2]
        search = WindowSearch.calibrated(values) if neighbours else None
        coherent = search.cores(values) if search else np.zeros(bands)
        outliers = OutlierCensus.of(scores, noise, neighbours=neighbours)
        features = FeatureFinder.calibrated(values.reshape(-1, bands))
        found = features.find(values.reshape(-1, bands))
        rays = Rays.census(values, *found, neighbours=neighbours) or rays
        checks = BandChecks.of(values, noise, coherent, neighbours=neighbours)
        lost = (np.isnan(restored) & ~np.isnan(measured)).any((0, 1))
        checks = replace(checks, overcorrected=checks.overcorrected | lost)
        return cls(noise, stuck, search, outliers, features, rays, checks)

    def mending(
        self,
        measured: Floats,
        restored: Floats,
        rows: slice,
        top: int = 0,
        variance_ratios: Floats | None = None,
    ) -> Mending:
        """Search these rows of a strip. `top` is the scene's number of the first of them."""
        measured = evened(measured, restored, variance_ratios)
        scores = self.noise.scores(measured, restored)
        self.stuck.hide_in_place(scores.values, measured, neighbours=self.windows is not None)
        bands, outliers = measured.shape[2], self.outliers.find(scores, restored, self.noise, rows)
        returned = outliers.joined(self._features(scores.values, rows))
        coherent: Floats = np.zeros(bands)
        if self.windows:
            smoothed, coherent = self.windows.find(scores.values, rows)
            returned = smoothed.joined(returned)
        places, (pixels, band) = returned.places, np.divmod(returned.places, bands)
        is_whole = returned.scores == scores.values[rows].ravel()[places]
        # A smoothed score is its neighbours' too, which do not share one noisy pixel's scale.
        local = scores.local_scale[rows].ravel()[pixels]
        units = self.noise.deviations(restored[rows].ravel()[places], band)
        units *= np.where(is_whole, local, np.minimum(local, _SHARED_SCALE))
        if variance_ratios is not None:
            units *= np.sqrt(variance_ratios[rows].ravel()[places])
        amounts, errors = returned.scores * units, units * np.where(is_whole, 1, _SMOOTHED_NOISE)
        cells = cells_of(returned, amounts, measured[rows].shape, top)
        return Mending(places, amounts, errors, coherent, cells)

    def _features(self, scores: Floats, rows: slice) -> Returned:
        pixels, kept = self.features.find(scores[rows].reshape(-1, scores.shape[2]))
        if self.rays:
            places = pixels + rows.start * scores.shape[1]
            self.rays.strike_out(scores, places, kept, neighbours=self.windows is not None)
        return Returned.of_pixels(pixels, kept, np.linalg.norm(kept, axis=1)[:, None])


def evened(measured: Floats, restored: Floats, variance_ratios: Floats | None) -> Floats:
    """The input as it would be if its known variances, over their bands' usual ones, were 1."""
    if variance_ratios is None:
        return measured
    return np.asarray(restored + (measured - restored) / np.sqrt(variance_ratios))
