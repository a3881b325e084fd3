"""Values that were not measured: dead detectors, salt and pepper, and undeclared fill."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.runtime.kernels import kernel
from moepcli.storage import stored
from moepcli.tasks.hsi.screen.repeats import RepeatedValue
from moepcli.tasks.hsi.settings import SETTINGS

_BLOCK_REACH = 3
STUCK_REACH = 3 * _BLOCK_REACH
"""How many rows beyond its own the judgement of a stuck value depends on."""

_BANDS_FOR_BLANKS = 5  # with fewer, a grey pixel is too likely
_BRIGHT = 0.5  # deviations of the signal
_FILL_LEVELS = 3  # distinct values in a spectrum of fill


@dataclass(frozen=True)
class StuckValues:
    """`values` and their `tolerances` are (candidates, bands), NaN where unused.

    Fill takes a whole pixel: `blanks` are single values, and `blank_spectra` have a few levels.
    """

    values: Floats = stored("values", band_axis=1)
    tolerances: Floats = stored("tolerances", band_axis=1)
    blanks: Floats = stored("blanks")
    blank_spectra: Floats = stored("blank_spectra", band_axis=1)

    @classmethod
    def none(cls, bands: int) -> Self:
        empty = np.empty((0, bands))
        return cls(empty, empty, np.empty(0), empty)

    @classmethod
    def of_fill(cls, pixels: Floats) -> Self:
        """0, -9999, and whatever else the featureless pixels of a sample mostly hold."""
        fill = cls.none(pixels.shape[1])
        if pixels.shape[1] < _BANDS_FOR_BLANKS:
            return fill
        glimpse = pixels[:, :: max(pixels.shape[1] // 12, 1)]
        levels = 1 + np.count_nonzero(np.diff(np.sort(glimpse, 1), axis=1), 1)
        featureless = pixels[levels <= min(_FILL_LEVELS, pixels.shape[1] // 4)]
        if len(featureless) > 0.98 * len(pixels):  # then they are what the cube is made of
            featureless = featureless[(featureless == featureless[:, :1]).all(1)]
        spectra, counts = np.unique(featureless, axis=0, return_counts=True)
        least = max(SETTINGS.least_repeats, counts.sum() / SETTINGS.most_stuck_values)
        common = spectra[counts >= least].astype(np.float64)
        flat = (common == common[:, :1]).all(1)
        blanks = np.union1d(common[flat, 0], [0.0, -9999.0])
        return replace(fill, blanks=blanks, blank_spectra=common[~flat])

    def with_repeats(self, repeats: list[RepeatedValue]) -> Self:
        bands = self.values.shape[1]
        used, table = np.zeros(bands, int), np.full((2, len(repeats), bands), np.nan)
        for repeat in repeats:
            half = (repeat.high - repeat.low) / 2
            table[:, used[repeat.band], repeat.band] = repeat.low + half, half
            used[repeat.band] += 1
        values, tolerances = table[:, : used.max()].copy()
        return replace(self, values=values, tolerances=tolerances)

    def blank_pixels(self, pixels: Floats) -> Mask:
        found = np.isin(pixels[:, 0], self.blanks.astype(pixels.dtype))
        found[found] = (pixels[found] == pixels[found, :1]).all(1)
        for spectrum in self.blank_spectra.astype(pixels.dtype):
            found |= (pixels == spectrum).all(1)
        return found

    def hide(self, cube: Floats, scaled: Floats, top: int | None = None) -> None:
        """Set `scaled` to NaN wherever the rows x cols x bands `cube` is stuck.

        Given the scene's row of its `top`, the cube has no rows left out, and solid blocks of one
        value stay: they are a part of the scene, such as a lake that the sample missed.
        """
        bands = cube.shape[2]
        if self.values.size:
            values, tolerances = self.values.astype(cube.dtype), self.tolerances.astype(cube.dtype)
            _hide(cube, values, tolerances, -1 if top is None else top, scaled)
        if self.blanks.size:
            scaled.reshape(-1, bands)[self.blank_pixels(cube.reshape(-1, bands))] = np.nan


def is_predicted(repeat: RepeatedValue, band: Floats, expected: Floats, deviation: float) -> bool:
    """Whether a fit without the repeat's entries expects them, so that they were measured.

    `band` and `expected` are the sample's values and the fit's; `deviation` is the noise's.
    """
    misses = expected[(band >= repeat.low) & (band <= repeat.high)] - (repeat.low + repeat.high) / 2
    if not misses.size:
        return False
    if (
        repeat.high - repeat.low > SETTINGS.widest_stuck * deviation
        or misses.size > 0.6 * band.size
    ):
        return True
    short = np.abs(misses) if repeat.side == 0 else -repeat.side * misses
    if np.mean(short > SETTINGS.miss * deviation) > SETTINGS.most_misses:
        return False
    # In a noisy band a fault may lie near the signal too, but it strikes dark and bright alike.
    return bool(misses.var() < expected.var() / 4 or short.mean() < 0)


def follows_scene(repeat: RepeatedValue, band: Floats, expected: Floats) -> bool:
    """Whether a band's highest value falls where the fit is bright, as saturation does.

    The fit may be far too low there. A fault strikes dark and bright alike.
    """
    own = expected[band == repeat.low]
    if repeat.side <= 0 or repeat.low != repeat.high or not own.size:
        return False
    lead = _BRIGHT + 3 / np.sqrt(own.size)
    return bool(own.mean() > expected.mean() + lead * expected.std())


@kernel
def _hide(cube: Floats, values: Floats, tolerances: Floats, top: int, scaled: Floats) -> None:
    rows, cols, bands = cube.shape
    reach, slots = _BLOCK_REACH, len(values)
    spared = np.zeros((rows, cols, bands), np.uint8)  # pages that stay untouched cost nothing
    touched = np.zeros((rows, cols), np.uint8)
    corners = np.empty(bands, np.uint8)
    # Blocks are sought about every third pixel, on a grid that is fixed in the scene.
    for row in range(reach + -top % reach, rows - reach if top >= 0 else 0, reach):
        for col in range(reach, cols - reach, reach):
            for slot in range(slots):
                hits = 0
                for j in range(bands):
                    value, slack = values[slot, j], tolerances[slot, j]
                    corners[j] = (
                        (abs(cube[row - reach, col - reach, j] - value) <= slack)
                        & (abs(cube[row - reach, col + reach, j] - value) <= slack)
                        & (abs(cube[row + reach, col - reach, j] - value) <= slack)
                        & (abs(cube[row + reach, col + reach, j] - value) <= slack)
                    )
                    hits |= corners[j]
                for j in range(bands if hits else 0):
                    solid, r = corners[j] > 0, row - reach
                    while solid and r <= row + reach:
                        for c in range(col - reach, col + reach + 1):
                            solid &= abs(cube[r, c, j] - values[slot, j]) <= tolerances[slot, j]
                        r += 1
                    if solid:
                        for r in range(max(row - 2 * reach, 0), min(row + 2 * reach + 1, rows)):
                            for c in range(max(col - 2 * reach, 0), min(col + 2 * reach + 1, cols)):
                                spared[r, c, j] |= 1 << slot
                                touched[r, c] = 1
    for row in range(rows):
        for col in range(cols):
            own, target = cube[row, col], scaled[row, col]
            for slot in range(slots):
                stuck, slack_of = values[slot], tolerances[slot]
                if touched[row, col]:
                    for j in range(bands):
                        hidden = abs(own[j] - stuck[j]) <= slack_of[j]
                        if hidden and not spared[row, col, j] & 1 << slot:
                            target[j] = np.nan
                else:
                    for j in range(bands):
                        target[j] = np.nan if abs(own[j] - stuck[j]) <= slack_of[j] else target[j]
