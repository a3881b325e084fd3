"""Stripes that many bands share. They look like spectra, so only the neighbours give them away.

In an image of coefficients, the typical step from one line to the next is the scene's change plus
the difference of two stripes. Stripes are the part that both halves of the lines agree on, and that
is independent from line to line, so that each step tends to be undone by the next.
"""

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.solver.scaling import column_quantile
from moepcli.tasks.hsi.stripes.detection import SHORTEST_LINE, Stripes
from moepcli.tasks.hsi.stripes.lines import COLUMNS, fit_lines
from moepcli.tasks.hsi.stripes.smoothing import smooth_by_steps

_FEWEST_STEPS = 24
_EVIDENCE = 4.0  # standard errors
_WHITE = (0.3, 0.75)  # minus the correlation of neighbouring steps, which is 0.5 for pure stripes
_VISIBLE = 0.02  # of a band's spread
_MANY_LINES = 0.05  # one line that stands out in every band may be a road
_UNKNOWN = 1e6


def find_shared_stripes(images: Floats, axis: int, adjacent: Mask, basis: Floats) -> Stripes | None:
    """The stripes of rows x cols x rank coefficients of `basis`, NaN where nothing was seen.

    `adjacent` says of each line but the last whether the next one is its neighbour in the scene.
    """
    upright = images if axis == COLUMNS else images.transpose(1, 0, 2)
    if adjacent.sum() < _FEWEST_STEPS or len(upright) < 2 * SHORTEST_LINE:
        return None
    middle = np.ascontiguousarray(np.nan_to_num(upright[:, 1:] + upright[:, :-1]) / 2)
    steps = upright[:, 1:] - upright[:, :-1]
    steps[:, ~adjacent] = np.nan
    widths = column_quantile(np.abs(steps[::4]).reshape(-1, images.shape[2]), 0.5, 1.0) + 1e-6
    halves = (slice(None, len(steps) // 2), slice(len(steps) // 2, None))
    a, b = (
        fit_lines(np.ascontiguousarray(middle[half] + steps[half]), middle[half], widths, COLUMNS)
        for half in halves
    )
    usable, spread = (a.count > 3) & (b.count > 3), np.maximum(a.scatter + b.scatter, widths**2)
    gains = _Steps(a.gain, b.gain, spread / (a.leverage + b.leverage + spread), usable).stripes()
    first, second = (fit.level - np.diff(gains, axis=0) * fit.middle for fit in (a, b))
    levels = _Steps(first, second, spread / np.maximum(a.count + b.count, 1), usable)
    if np.mean(basis**2, 0) @ (levels.stripe_variance * levels.are_white()) < _VISIBLE**2:
        return None
    factor = np.exp(-gains)
    return Stripes(axis, factor, -levels.stripes() * factor, np.zeros(factor.shape, bool))


class _Steps:
    """Two measurements of each step, as (steps, rank), and their relative error variances."""

    def __init__(self, first: Floats, second: Floats, errors: Floats, usable: Mask) -> None:
        self.usable, count = usable, np.maximum(usable.sum(0), 1)
        self.mean = (first + second) * usable / 2
        self.errors = errors / (np.sum(errors * usable, 0) / count + 1e-30)
        limit = column_quantile(np.where(usable, np.abs(self.mean), np.nan), 1 - _MANY_LINES, 0.0)
        self.first, self.second = (
            np.clip(x * usable, -2 * limit, 2 * limit) for x in (first, second)
        )
        self.agreed, self.stripe_variance = self._covariance(0), -self._covariance(1)
        self.disagreement = np.sum((self.first - self.second) ** 2, 0) / count / 2
        self.standard_error = self.disagreement / np.sqrt(2 * count) + 1e-12

    def are_white(self) -> Mask:
        return np.asarray(
            (self.stripe_variance > _EVIDENCE * self.standard_error)
            & (self.stripe_variance > _WHITE[0] * self.agreed)
            & (self.stripe_variance < _WHITE[1] * self.agreed)
            & (np.abs(self._covariance(2)) < _WHITE[0] * self.agreed)  # a fine weave repeats
        )

    def stripes(self) -> Floats:
        """The running sum of the steps, less the random walk that is the scene."""
        variance = np.minimum(self.stripe_variance, self.agreed / 2)
        found = variance > _EVIDENCE / 2 * self.standard_error
        scene = self.errors * (self.disagreement / 2 + self.agreed - 2 * variance)
        sizes = np.where(self.usable & found, scene / np.where(found, variance, 1), _UNKNOWN)
        profile = np.cumsum(np.pad(self.mean, ((1, 0), (0, 0))), 0)
        walk = smooth_by_steps(
            profile, np.ones_like(profile), np.pad(sizes + 1e-3, ((1, 0), (0, 0)))
        )
        return np.asarray((profile - walk) * found)

    def _covariance(self, lag: int) -> Floats:
        """Between the halves, so that their independent errors drop out."""
        first, second, end = self.first, self.second, len(self.first) - lag
        pairs = np.maximum(np.sum(self.usable[lag:] & self.usable[:end], 0), 1)
        return np.asarray(
            np.sum(first[lag:] * second[:end] + second[lag:] * first[:end], 0) / pairs / 2
        )
