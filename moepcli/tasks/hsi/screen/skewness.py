"""Counts that read noise, patterns, a flat field or resampling have moved off their lattice.

For gain x Poisson, two ratios both equal the gain: the third cumulant over the variance, and the
slope of the variance against the mean (the photon transfer curve). Impulses are skewed too, but
strike regardless of the scene, so they have no such slope. The scene's texture may have both, but
neighbouring bands share it.
"""

from functools import cached_property

import numpy as np

from moepcli.arrays import Floats
from moepcli.solver.scaling import column_quantile
from moepcli.tasks.hsi.settings import SETTINGS

_MOST_ENTRIES, _FEWEST_LINES = 1 << 19, 16
_LAG = 2  # pixels or bands, at which resampling leaves little shared noise
_FEWEST_BANDS_FOR_LAG = 12
_RUNS = 6  # of bands, over which the scene's level is averaged
_RAYS = 0.998  # the quantile above which a value is drawn in
_DARK = 0.02  # the quantile of the local means that stands for the darkest signal
_SQUARES, _CUBES = 1.5, 0.75  # what the filter (-1/2, 1, -1/2) makes of each cumulant

_Step = tuple[int, int, int]


class NoiseMoments:
    """The cumulants of each band's noise, from contrasts in which the scene cancels.

    `cube` is a rows x cols x bands sample. A line of pixels, or a tiny cube, will do.
    """

    def __init__(self, cube: Floats) -> None:
        cube = _middle(cube).astype(np.float64)
        self._means = _means(cube)
        cube -= self._means
        limits = column_quantile(cube.reshape(-1, cube.shape[2]), _RAYS, 0.0)
        np.minimum(cube, np.maximum(limits, np.median(limits)), out=cube)
        self._unit = float(np.fmax.reduce(np.abs(cube), None, initial=0)) or 1.0
        self._cube = (cube / self._unit).astype(np.float32)

        down, across = (_LAG * (size > 2 * _LAG) for size in cube.shape[:2])
        apart = _LAG if cube.shape[2] >= _FEWEST_BANDS_FOR_LAG else int(cube.shape[2] > 2)
        self._diagonal = (down, across, 0)
        self._detail = _contrast(self._cube, (down, -across, 0))
        noise = _contrast(self._detail, (0, 0, apart))
        filters = bool(down or across) + bool(apart)
        self._squares = noise**2 / _SQUARES**filters
        self._variances = _means(self._squares)
        thirds = _means(self._squares * noise) * (_SQUARES / _CUBES) ** filters
        self._gains = _ratio(thirds, self._variances)

    def show_counts(self) -> bool:
        """Whether enough bands are skewed as counts are, and not as impulses or texture."""
        variances, deviations = self._variances, np.sqrt(self._variances)
        skewness = _ratio(self._gains, deviations)
        skewed = skewness > SETTINGS.skewed_counts**-0.5
        if skewed.mean() < SETTINGS.skewed_bands:
            return False
        # The scene around a value is an instrument for its mean: it has none of its noise.
        around = self._around - _means(self._around)
        level = np.mean(_ratio(_means(self._cube * around), variances)[skewed])
        rises = _ratio(_means((self._squares - variances) * around), variances * deviations)
        unshared = _ratio(variances, _means(self._detail**2) / _SQUARES)
        return bool(
            any(self._diagonal)
            and level > 0
            and np.median(rises[skewed])
            > SETTINGS.transfer_slope * np.median(skewness[skewed]) * level
            and np.median(unshared[skewed]) > SETTINGS.unshared_detail
        )

    def origin(self) -> float:
        """The value of no count: where the variance would vanish, but not above the scene."""
        origins = self._means - self._unit * _ratio(self._variances, self._gains)
        local = self._unit * self._around.astype(np.float64) + _run_means(self._means[None, None])
        darkest = column_quantile(local.reshape(-1, 1), _DARK, np.inf)[0]
        return float(min(np.median(origins[self._gains > 0]), darkest, self._means.min()))

    def gain_above(self, origin: float) -> float:
        """The variance over the mean, in the usual band of those that vary; 0 if none does."""
        gains = _ratio(self._variances, (self._means - origin) / self._unit)
        return self._unit * float(np.median(gains[gains > 0])) if gains.max() > 0 else 0.0

    @cached_property
    def _around(self) -> Floats:
        return _neighbours(_run_means(self._cube), self._diagonal)


def _middle(cube: Floats) -> Floats:
    cube = cube[:, : max(_MOST_ENTRIES // (_FEWEST_LINES * cube.shape[2]), _FEWEST_LINES)]
    rows = max(_MOST_ENTRIES // cube[0].size, _FEWEST_LINES)
    return cube[max(len(cube) - rows, 0) // 2 :][:rows]


def _contrast(cube: Floats, step: _Step) -> Floats:
    return cube - _neighbours(cube, step) if any(step) else cube


def _neighbours(cube: Floats, step: _Step) -> Floats:
    """The mean of the values one step before and after each; NaN where either is missing."""
    padded = np.pad(cube, [(abs(size),) * 2 for size in step], constant_values=np.nan)

    def shifted(sign: int) -> Floats:
        starts = [abs(size) + sign * size for size in step]
        return padded[tuple(slice(i, i + n) for i, n in zip(starts, cube.shape, strict=True))]

    return (shifted(1) + shifted(-1)) / 2


def _run_means(cube: Floats) -> Floats:
    """Each value replaced by the mean of its run of bands, with gaps at 0."""
    runs = np.arange(cube.shape[2]) * _RUNS // cube.shape[2]
    members = runs[:, None] == np.unique(runs)
    means = np.nan_to_num(cube) @ (members / members.sum(0))
    return np.asarray(means[..., members.argmax(1)])


def _means(cube: Floats) -> Floats:
    seen = ~np.isnan(cube)
    return _ratio(np.where(seen, cube, 0).sum(1).sum(0, np.float64), seen.sum((0, 1)))


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.asarray(np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0))
