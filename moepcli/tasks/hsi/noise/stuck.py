"""Values that were not measured: dead detectors, salt and pepper, saturation and undeclared fill.

They show as point masses in a band's histogram, or as pixels with one value in every band.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from moepcli.arrays import Array, Floats, Mask
from moepcli.runtime.kernels import kernel
from moepcli.runtime.threads import parallel_map

_MOST_VALUES = 4
_LEAST_COUNT, _LEAST_SHARE = 6, 5e-4
_NEIGHBOURS = 3
_TIMES_NEIGHBOURS = 4
_BANDS_FOR_BLANKS = 5  # with fewer, a grey pixel is too likely


@dataclass(frozen=True)
class StuckValues:
    """`values` is (candidates, bands), NaN where unused. A blank fills a whole spectrum."""

    values: Floats
    blanks: Floats

    @classmethod
    def none(cls, bands: int) -> Self:
        return cls(np.empty((0, bands)), np.empty(0))

    @classmethod
    def find(cls, pixels: Floats) -> Self:
        """The point masses of a (pixels, bands) sample."""
        blanks = find_blanks(pixels)
        # Copies of a whole spectrum are a flat region of the scene, not a fault in each band.
        marks = _fingerprints(pixels.view(np.uint32))
        distinct = pixels[np.sort(np.unique(marks, return_index=True)[1])]
        values = np.stack(parallel_map(_point_masses, np.ascontiguousarray(distinct.T)), 1)
        return cls(values[~np.isnan(values).all(1)], blanks)

    def hide(self, pixels: Floats, scaled: Floats) -> None:
        """Set `scaled` to NaN wherever `pixels` is stuck."""
        if self.values.size:
            _hide(pixels, self.values.astype(pixels.dtype), scaled)
        if self.blanks.size:
            scaled[blank_pixels(pixels, self.blanks)] = np.nan

    def confirmed(self, pixels: Floats, expected: Floats, deviations: Floats) -> Self:
        """Drop each value that the other bands predict, such as the 0 of dark water.

        `expected` is the restored sample, NaN for a pixel with too few bands left to predict from.
        """
        judged = ~np.isnan(expected[:, 0])
        pixels, expected = pixels[judged], expected[judged]
        values, overall = self.values.copy(), expected.var(0) if judged.any() else 0
        for candidates in values:
            there = pixels == candidates.astype(pixels.dtype)
            misses = np.where(there, expected - np.nan_to_num(candidates), 0)
            count = np.maximum(there.sum(0), 1)
            predicted = np.sum(np.abs(misses) > 2.5 * deviations, 0) < 0.03 * there.sum(0)
            # In a noisy band a fault may lie near the signal too, but it strikes anywhere.
            spread = np.sum(misses**2, 0) / count - (misses.sum(0) / count) ** 2
            candidates[predicted & ((spread < overall / 4) | (count > 0.6 * len(pixels)))] = np.nan
        return replace(self, values=values[~np.isnan(values).all(1)])


def blank_pixels(pixels: Floats, blanks: Floats) -> Mask:
    found = np.isin(pixels[:, 0], blanks.astype(pixels.dtype))
    found[found] = (pixels[found] == pixels[found, :1]).all(1)
    return found


def find_blanks(pixels: Floats) -> Floats:
    """0 and -9999, and whatever else the sample's featureless pixels mostly hold."""
    if pixels.shape[1] < _BANDS_FOR_BLANKS:
        return np.empty(0)
    values, counts = np.unique(pixels[(pixels == pixels[:, :1]).all(1), 0], return_counts=True)
    common = values[counts >= max(_LEAST_COUNT, counts.sum() / _MOST_VALUES)]
    return np.union1d(common.astype(np.float64), [0.0, -9999.0])


def _point_masses(band: Floats) -> Floats:
    """The values that a band holds far more often than the values next to them."""
    ordered = np.sort(band)
    ordered = ordered[: np.searchsorted(ordered, np.nan)]
    found = np.full(_MOST_VALUES, np.nan)
    least = max(_LEAST_COUNT, int(_LEAST_SHARE * len(ordered)))
    if len(ordered) <= least or not (ordered[least - 1 :] == ordered[: 1 - least]).any():
        return found
    starts = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1]])
    counts = np.diff(starts, append=len(ordered))
    if len(counts) <= 4 * _NEIGHBOURS:  # so coarsely quantised that every value is a point mass
        return found
    common = np.flatnonzero(counts >= least)
    steps = np.r_[-_NEIGHBOURS:0, 1 : _NEIGHBOURS + 1]
    around = np.pad(counts, _NEIGHBOURS)[common[:, None] + _NEIGHBOURS + steps].max(1)
    peaks = common[counts[common] > _TIMES_NEIGHBOURS * around + _LEAST_COUNT]
    peaks = peaks[np.argsort(-counts[peaks], kind="stable")[:_MOST_VALUES]]
    found[: len(peaks)] = ordered[starts[peaks]]
    return found


def _fingerprints(words: Array) -> Array:
    multipliers = np.random.default_rng(0).integers(1 << 32, size=words.shape[1], dtype=np.uint32)
    return np.asarray(np.einsum("ij,j->i", words ^ (words >> 15), multipliers | 1))


@kernel
def _hide(pixels: Floats, values: Floats, scaled: Floats) -> None:
    for i in range(pixels.shape[0]):
        row, target = pixels[i], scaled[i]
        for slot in range(values.shape[0]):
            stuck = values[slot]
            for j in range(len(row)):
                target[j] = np.nan if row[j] == stuck[j] else target[j]
