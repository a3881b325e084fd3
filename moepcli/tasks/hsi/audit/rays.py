"""Cosmic rays, told from rare materials by their population.

One ray looks like a narrow emission line. But rays strike single pixels, are always positive, and
fall on unrelated bands, whereas a material recurs at its own bands or covers several pixels.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from moepcli.arrays import Floats, Integers, Mask
from moepcli.storage import stored
from moepcli.tasks.hsi.audit.settings import SETTINGS

_CHANCE = 0.01  # that rays alone make some band look like an emission line
_UNEVEN = 3  # times as many rays may be found in a quiet band as in a usual one
_POSITIVE = 3  # rays must outnumber lone negative features so many times
_SHARED = (
    3.0,
    0.05,
)  # a neighbour has the feature too from this z-score and this share of its peak


@dataclass(frozen=True)
class _Runs:
    """The narrow features of one sign that no neighbouring pixel has."""

    rows: Integers
    starts: Integers
    stops: Integers
    peaks: Integers
    heights: Floats


@dataclass(frozen=True)
class Rays:
    """`share` of the pixels have a ray. At the bands of `emission`, spikes recur and are kept."""

    share: float = stored("share")
    emission: Mask = stored("emission", band_axis=0)

    @classmethod
    def census(
        cls, scores: Floats, pixels: Integers, features: Floats, *, neighbours: bool
    ) -> Self | None:
        """Judge a sample's z-scores, given the features that `FeatureFinder` found in them."""
        bands, spikes = scores.shape[2], _lone_runs(scores, pixels, features, 1, neighbours)
        counts = np.bincount(spikes.peaks, minlength=bands)
        recurring = np.zeros(bands, bool)
        for width in (1, 3):  # noise may move a line's peak by a band
            nearby = np.convolve(counts, np.ones(width), "same")[:bands]
            elsewhere = (counts.sum() - nearby.max()) * width / bands
            least = max(_unlikely_count(elsewhere, _CHANCE / bands), _UNEVEN * elsewhere)
            recurring |= nearby >= least
        emission = np.convolve(recurring, np.ones(3))[1:-1] > 0
        rays = np.count_nonzero(~emission[spikes.peaks])
        # Noise gives small features of either sign, so only dips as large as the rays count.
        least = np.quantile(spikes.heights, 0.75) / 2 if rays else 0
        rays = np.count_nonzero(~emission[spikes.peaks] & (spikes.heights > least))
        dips = np.count_nonzero(
            _lone_runs(scores, pixels, features, -1, neighbours).heights > least
        )
        if rays < max(SETTINGS.fewest_rays, _POSITIVE * int(dips)):
            return None
        return cls(float(rays / scores[..., 0].size), emission)

    def strike_out(
        self, scores: Floats, pixels: Integers, features: Floats, *, neighbours: bool
    ) -> None:
        """Set the rays among the features to 0."""
        runs = _lone_runs(scores, pixels, features, 1, neighbours)
        rays = ~self.emission[runs.peaks]
        for row, start, stop in zip(
            *(p[rays] for p in (runs.rows, runs.starts, runs.stops)), strict=True
        ):
            features[row, max(start - 2, 0) : stop + 2] = 0


def _lone_runs(
    scores: Floats, pixels: Integers, features: Floats, sign: int, neighbours: bool
) -> _Runs:
    """`pixels` count through the rows x cols x bands `scores`, one for each row of `features`."""
    heights = sign * features
    raised = np.pad(heights > SETTINGS.feature_flank, ((0, 0), (1, 1)))
    rows, edges = np.nonzero(raised[:, 1:] != raised[:, :-1])
    rows, starts, stops = rows[::2], edges[::2], edges[1::2]
    window = np.minimum(starts[:, None] + np.arange(SETTINGS.widest_ray), stops[:, None] - 1)
    peaks = starts + heights[rows[:, None], window].argmax(1)
    tops = heights[rows, peaks]
    lone = (stops - starts <= SETTINGS.widest_ray) & (tops > SETTINGS.feature_peak)
    down, across = np.divmod(pixels[rows], scores.shape[1])
    limits, sharing = np.maximum(_SHARED[0], _SHARED[1] * tops), np.zeros(len(rows), int)
    for r, c in np.ndindex(3, 3):
        row, col = down + r - 1, across + c - 1
        inside = (row >= 0) & (row < len(scores)) & (col >= 0) & (col < scores.shape[1])
        sharing += inside & (sign * scores[row * inside, col * inside, peaks] > limits)
    lone &= sharing * neighbours <= 2  # the pixel itself, and one more that a ray may graze
    return _Runs(rows[lone], starts[lone], stops[lone], peaks[lone], tops[lone])


def _unlikely_count(mean: float, chance: float) -> int:
    """The least count that a Poisson variable reaches with less than this chance."""
    count, tail = 0, 1.0
    while tail >= chance and mean > 0:
        tail -= math.exp(count * math.log(mean) - mean - math.lgamma(count + 1))
        count += 1
    return max(count, SETTINGS.fewest_rays)
