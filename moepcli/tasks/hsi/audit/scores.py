"""What was removed, in units of its own noise, which is learned from the input and the result."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from moepcli.arrays import Floats, Integers, Mask
from moepcli.runtime.kernels import kernel
from moepcli.solver.scaling import column_quantile
from moepcli.tasks.hsi.audit.settings import SETTINGS

_PIXELS, _ENTRIES = (400, 4000), 400_000  # from which the bands' quantiles are taken
_MEDIAN_SIZE, _MEAN_SIZE = 0.6745, 0.7979  # of a standard normal value
_LAG = 3  # pixels, at which resampling leaves little shared noise
_DARK, _BRIGHT = 0.5, 0.85  # quantiles of the result that bound its two groups
_EXTRAPOLATION = 2.0  # times the bright group's level, up to which its growth is trusted
_GROWTH_Z = (6.0, 2.0)  # standard errors: in one band alone, and in the median band
_LEAST_RATIO = 0.25  # of the darkest values' variance to the usual ones'
_LARGEST = 1e6  # a score whose square is still far from overflowing
_SKEW = 0.1  # of the median size, by which a median must be off beyond chance
_WINSOR = 2.5  # times the mean, at which one feature's steps are held
_STEP = 0.4  # of a lattice's step: the least deviation, so that one count is no outlier
_BANDS_FOR_LOCAL_SCALE = 20
_ROUGHNESS_ERROR = 3.0  # about three times a pixel's relative error, times the root of its bands


@dataclass(frozen=True)
class Scores:
    """Rows x cols x bands `values`, NaN where the input is missing.

    For each pixel, `local_scale` is the factor by which its own noise was found larger, and
    `rarity` the mean square of its result's departure from the bands' medians, in their spreads.
    """

    values: Floats
    local_scale: Floats
    rarity: Floats


@dataclass(frozen=True)
class RemovedNoise:
    """Each band's removed values have the variance deviation^2 (1 + growth level), where level is
    the result's (value - middle) / spread, up to the `brightest` level that was measured.

    `typical` is their robust size whatever their cause, and `allowed` the most noise that the
    input's roughness allows. `roughness` is a usual pixel's, along the bands.
    """

    middle: Floats
    spread: Floats
    deviation: Floats
    growth: Floats
    brightest: Floats
    typical: Floats
    allowed: Floats
    step: Floats
    roughness: float = np.inf

    @classmethod
    def learn(cls, measured: Floats, restored: Floats, image: Floats | None) -> Self:
        """From samples with the bands last. `image` is the input where pixels have neighbours."""
        before, after = (some_pixels(cube).astype(np.float64) for cube in (measured, restored))
        after[np.isnan(before)] = np.nan
        sizes, middle = np.abs(before - after), column_quantile(after, 0.5, 0.0)
        sizes[sizes == 0] = np.nan  # what was left as it is, as at saturation, shows no noise
        step = _lattice_steps(before)
        least = np.maximum(_STEP * step, 1e-6 * _spread(before) + 1e-7 * np.abs(middle))
        least = np.where(least > 0, least, 1.0)
        skewed = _are_skewed(before - after + 0 * sizes)
        typical = np.maximum(column_quantile(sizes, 0.5, 0.0) / _MEDIAN_SIZE, least)
        allowed = typical if image is None else np.maximum(_spatial_roughness(image), least)
        spread = np.maximum(_spread(after), typical)
        deviation, growth, brightest = _variance_line(
            (after - middle) / spread, sizes, least, skewed
        )
        deviation = np.minimum(deviation, np.where(skewed, np.inf, SETTINGS.most_removed * allowed))
        return cls(middle, spread, deviation, growth, brightest, typical, allowed, step)

    def with_roughness(self, measured: Floats, restored: Floats) -> Self:
        """From (pixels, bands) samples with all their faults, as they will be scored."""
        if measured.shape[1] < _BANDS_FOR_LOCAL_SCALE:
            return self
        scores = self.scores(measured[None], restored[None]).values
        roots = np.sqrt(np.abs(np.diff(scores[0]))).T
        means = np.nansum(roots, 0) / np.maximum(np.count_nonzero(roots == roots, 0), 1)
        usual = np.median(means[means > 0]) if means.any() else np.inf
        return replace(self, roughness=float(usual))

    def scores(self, measured: Floats, restored: Floats) -> Scores:
        shape, bands = measured.shape[:2], measured.shape[2]
        values, pixels = np.empty(measured.shape, np.float32), np.empty((2, *shape), np.float32)
        _score(
            measured.reshape(-1, bands),
            restored.reshape(-1, bands),
            self._table(measured),
            self.roughness,
            values.reshape(-1, bands),
            pixels.reshape(2, -1),
        )
        return Scores(values, *pixels)

    def deviations(self, restored: Floats, bands: Integers | slice = slice(None)) -> Floats:
        """What one unit of a score is worth at these results of these bands, local scale aside."""
        middle, per_spread, per_deviation, growth, brightest = self._table(restored)[:, bands]
        ratios = np.maximum(
            1 + np.minimum((restored - middle) * per_spread, brightest) * growth, _LEAST_RATIO
        )
        return np.asarray(np.sqrt(ratios) / per_deviation)

    def _table(self, like: Floats) -> Floats:
        return np.array(
            [self.middle, 1 / self.spread, 1 / self.deviation, self.growth, self.brightest],
            like.dtype,
        )


def some_pixels(cube: Floats) -> Floats:
    pixels = cube.reshape(-1, cube.shape[2])
    return np.ascontiguousarray(pixels[:: len(pixels) // _pixel_count(cube) | 1])


def _pixel_count(cube: Floats) -> int:
    return int(np.clip(_ENTRIES // cube.shape[2], *_PIXELS))


def _spread(pixels: Floats) -> Floats:
    """About a standard deviation, from quantiles far enough out to span land and sea."""
    return (column_quantile(pixels, 0.95, 0.0) - column_quantile(pixels, 0.05, 0.0)) / 3.3


def _lattice_steps(pixels: Floats) -> Floats:
    """The usual gap between a band's levels, where nearly all values repeat; else 0."""
    gaps = np.diff(np.sort(np.ascontiguousarray(pixels.T), 1), axis=1).T
    is_lattice = (gaps == 0).sum(0) > 9 * (gaps > 0).sum(0)
    return np.where(is_lattice, column_quantile(np.where(gaps > 0, gaps, np.nan), 0.25, 0.0), 0)


def _spatial_roughness(cube: Floats) -> Floats:
    """The deviation that the differences of nearby pixels imply: noise, and texture on top.

    Pairs that tie say nothing of the noise elsewhere, as on a clipped lake.
    """
    down, across = (_LAG * (size > _LAG) for size in cube.shape[:2])
    if not (down or across):
        return np.full(cube.shape[2], np.inf)
    rows, cols = len(cube) - down, cube.shape[1] - across
    places = np.divmod(np.arange(0, rows * cols, rows * cols // _pixel_count(cube) | 1), cols)
    steps = np.abs(cube[down:, across:][places].astype(np.float64) - cube[places])
    steps[steps == 0] = np.nan
    # Sparse counts mostly differ by nothing, so their median step says too little.
    means = np.nansum(steps, 0) / np.maximum(np.count_nonzero(steps == steps, 0), 1)
    sizes = np.maximum(column_quantile(steps, 0.5, np.inf) / _MEDIAN_SIZE, means / _MEAN_SIZE)
    return np.asarray(sizes / 2**0.5)


def _are_skewed(removed: Floats) -> Mask:
    """The bands whose median is off 0 while their mean is not. There the long tail is the noise
    itself, as of counts, whereas impulses leave the median alone and move the mean.
    """
    counts = np.maximum(np.count_nonzero(removed == removed, 0), 1)
    medians, sizes = (column_quantile(x, 0.5, 0.0) for x in (removed, np.abs(removed)))
    means = np.nansum(removed, 0) / counts
    is_off = np.abs(medians) > (_SKEW + 5 / np.sqrt(counts)) * sizes
    return np.asarray(is_off & (np.abs(means) < np.abs(medians)))


def _deviations(sizes: Floats, skewed: Mask) -> Floats:
    """Of the values of these sizes, without their outliers unless the band is `skewed`."""
    rough = column_quantile(sizes, 0.5, 0.0) / _MEDIAN_SIZE
    core = np.where(sizes <= SETTINGS.outlier * rough, sizes, np.nan)
    robust = column_quantile(core, 0.5, 0.0) / _MEDIAN_SIZE
    if not skewed.any():
        return robust
    tame = np.minimum(sizes, column_quantile(sizes, 0.995, 0.0))
    squares = np.nansum(tame**2, 0) / np.maximum(np.count_nonzero(tame == tame, 0), 1)
    return np.asarray(np.maximum(robust, np.sqrt(squares) * skewed))


def _variance_line(
    levels: Floats, sizes: Floats, least: Floats, skewed: Mask
) -> tuple[Floats, Floats, Floats]:
    """Through the medians of dark and of bright values: the deviation, growth and last level."""
    points, levels = [], levels + 0 * sizes
    for group in (
        levels <= column_quantile(levels, _DARK, 0.0),
        levels >= column_quantile(levels, _BRIGHT, 0.0),
    ):
        level = column_quantile(np.where(group, levels, np.nan), 0.5, 0.0)
        deviation = _deviations(np.where(group, sizes, np.nan), skewed)
        points.append((level, np.maximum(deviation / least, 1) ** 2))
    (dark, low), (bright, high) = points
    # A median's square has a relative variance of 5.4 / count.
    counts = np.maximum(np.count_nonzero(sizes == sizes, 0), 1)
    evidence = np.log(high / low) / np.sqrt(5.4 * (1 / _DARK + 1 / (1 - _BRIGHT)) / counts)
    proven = (evidence > _GROWTH_Z[0]) | ((evidence > 0) & (np.median(evidence) > _GROWTH_Z[1]))
    slope = proven * (high - low) / np.maximum(bright - dark, 0.5)
    usual = np.where(slope > 0, low - slope * dark, 0.75 * low + 0.25 * high).clip(1)
    return least * np.sqrt(usual), slope / usual, _EXTRAPOLATION * (bright + 1)


@kernel
def _score(
    measured: Floats,
    restored: Floats,
    table: Floats,
    roughness: float,
    scores: Floats,
    pixels: Floats,
) -> None:
    """A pixel's noise is ragged along the bands, and a feature is not, so steps give its scale."""
    middle, per_spread, per_deviation, growth = table[0], table[1], table[2], table[3]
    brightest, largest = table[4], np.float32(_LARGEST)
    bands, one, zero = measured.shape[1], np.float32(1), np.float32(0)
    steps = np.empty(bands, np.float32)
    slack = _ROUGHNESS_ERROR / np.sqrt(bands)
    for i in range(len(measured)):
        before, after, own = measured[i], restored[i], scores[i]
        squares = roots = count = zero
        for j in range(bands):
            level = np.float32((after[j] - middle[j]) * per_spread[j])
            ratio = max(
                one + np.float32(growth[j]) * min(level, np.float32(brightest[j])),
                np.float32(_LEAST_RATIO),
            )
            score = np.float32((before[j] - after[j]) * per_deviation[j]) / np.sqrt(ratio)
            own[j] = largest if score > largest else -largest if score < -largest else score
            squares += level * level if level == level else zero
        later = own[1:]
        for j in range(bands - 1):
            step = abs(later[j] - own[j])
            steps[j] = np.sqrt(step) if step == step else zero
            roots, count = roots + steps[j], count + (one if step == step else zero)
        limit, roots = np.float32(_WINSOR) * roots / max(count, one), zero
        for j in range(bands - 1):
            roots += min(steps[j], limit)
        scale = np.float32(max((roots / max(count, one) / roughness) ** 2 - slack, 1.0))
        for j in range(bands if scale > one else 0):
            own[j] /= scale
        pixels[0, i], pixels[1, i] = scale, squares / bands
