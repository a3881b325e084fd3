"""The audit: what it learns from a restored sample, and what it gives back in any strip.

It is given the input less the declared effects, NaN on declared dead lines, and the result.
"""

from dataclasses import dataclass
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
    """What goes back to some pixels, which count through the rows that were audited.

    `amounts` and the `errors` that the noise among them brings are (pixels, bands), in the
    data's units. `coherent` counts each band's values in patches, and `cells` are as in `finds`.
    """

    pixels: Integers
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
        cols, bands = measured.shape[1:]
        whole = _joined(
            self.outliers.find(scores, restored, self.noise, rows),
            self._features(scores.values, rows),
        )
        returned = whole
        coherent: Floats = np.zeros(bands)
        if self.windows:
            smoothed, coherent = self.windows.find(scores.values, rows)
            returned = _joined(smoothed, whole)
        pixels = returned.pixels
        own = restored[rows].reshape(-1, bands)[pixels]
        units = self.noise.deviations(own)
        is_whole = returned.scores == scores.values[rows].reshape(-1, bands)[pixels]
        # A smoothed score is its neighbours' too, which do not share one noisy pixel's scale.
        local = scores.local_scale[rows].ravel()[pixels, None]
        units *= np.where(is_whole, local, np.minimum(local, _SHARED_SCALE))
        if variance_ratios is not None:
            units *= np.sqrt(variance_ratios[rows].reshape(-1, bands)[pixels])
        amounts = returned.scores * units
        errors = (amounts != 0) * np.where(is_whole, 1, np.float32(_SMOOTHED_NOISE)) * units
        places = (top + pixels // cols, pixels % cols)
        cells = cells_of(places, returned.scores, amounts, returned.significance)
        return Mending(pixels, amounts, errors, coherent, cells)

    def _features(self, scores: Floats, rows: slice) -> Returned:
        pixels, kept = self.features.find(scores[rows].reshape(-1, scores.shape[2]))
        if self.rays:
            places = pixels + rows.start * scores.shape[1]
            self.rays.strike_out(scores, places, kept, neighbours=self.windows is not None)
        return Returned(pixels, kept, np.linalg.norm(kept, axis=1)[:, None] * (kept != 0))


def evened(measured: Floats, restored: Floats, variance_ratios: Floats | None) -> Floats:
    """The input as it would be if its known variances, over their bands' usual ones, were 1."""
    if variance_ratios is None:
        return measured
    return np.asarray(restored + (measured - restored) / np.sqrt(variance_ratios))


def _joined(first: Returned, second: Returned) -> Returned:
    """Where both give something back, the first counts, unless it falls far short of the second."""
    pixels = np.union1d(first.pixels, second.pixels)
    scores, significance = np.zeros((2, len(pixels), first.scores.shape[1]), np.float32)
    own = np.searchsorted(pixels, first.pixels)
    scores[own], significance[own] = first.scores, first.significance
    own = np.searchsorted(pixels, second.pixels)
    held = scores[own]
    enough = (np.abs(held) > 1) & (np.abs(second.scores - held) < 2.5)
    scores[own] = np.where(enough | (second.scores == 0), held, second.scores)
    significance[own] = np.maximum(significance[own], second.significance)
    return Returned(pixels, scores, significance)
