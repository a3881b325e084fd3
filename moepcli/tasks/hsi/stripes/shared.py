"""Stripes that many bands share. They look like spectra, so only the neighbours give them away.

In an image of coefficients, the typical step from one line to the next is the scene's change plus
the difference of two stripes. Stripes are the part that both halves of the lines agree on, and that
is independent from line to line, so that each step tends to be undone by the next.
"""

from dataclasses import replace

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.solver.scaling import column_quantile
from moepcli.tasks.hsi.stripes.geometry import Lines, Stripes
from moepcli.tasks.hsi.stripes.lines import fit_lines
from moepcli.tasks.hsi.stripes.settings import SETTINGS
from moepcli.tasks.hsi.stripes.smoothing import smooth_by_steps

_STRETCHES = 6
_ABSENT = 0.2  # of the step that was expected
_UNKNOWN = 1e6
_DOUBT = 0.25  # share of the stripes' variance: their slow part cannot be told from the scene


def find_shared_stripes(
    upright: Floats, lines: Lines, adjacent: Mask, basis: Floats, least: float
) -> Stripes | None:
    """The stripes of length x lines x rank coefficients of `basis`, NaN where nothing was seen.

    `adjacent` says of each line but the last whether the next one is its neighbour in the scene.
    Stripes below `least`, in band deviations, are left.
    """
    if adjacent.sum() < SETTINGS.fewest_steps or len(upright) < 2 * SETTINGS.shortest_line:
        return None
    middle = np.ascontiguousarray(np.nan_to_num(upright[:, 1:] + upright[:, :-1]) / 2)
    steps = upright[:, 1:] - upright[:, :-1]
    steps[:, ~adjacent] = np.nan
    widths = column_quantile(np.abs(steps[::4]).reshape(-1, upright.shape[2]), 0.5, 1.0) + 1e-6
    count, seen = steps.shape[1], ~np.isnan(steps[..., 0])
    data, early = middle + steps, first_halves(seen)
    a, b = (
        fit_lines(data, middle, widths, np.where(half & seen, np.arange(count), -1), count)
        for half in (early, ~early)
    )
    usable, spread = (a.count > 3) & (b.count > 3), np.maximum(a.scatter + b.scatter, widths**2)
    gains = Steps(a.gain, b.gain, spread / (a.leverage + b.leverage + spread), usable).stripes()
    first, second = (fit.level - np.diff(gains, axis=0) * fit.middle for fit in (a, b))
    levels = Steps(first, second, spread / np.maximum(a.count + b.count, 1), usable)
    if np.mean(basis**2, 0) @ (levels.stripe_variance * levels.are_white()) < least**2:
        return None
    factor = np.exp(-np.clip(gains, -1, 1))
    stripes = Stripes.of(lines, factor, -levels.stripes() * factor)
    return replace(stripes, doubt=_DOUBT, kind="stripes common to many bands")


def hold_throughout(stripes: Stripes, upright: Floats, basis: Floats) -> bool:
    """Whether nearly all stretches of the lines show the steps that undoing `stripes` takes out.

    `upright` is as in `find_shared_stripes`, and `basis` is in units of the noise.
    """
    undone = upright.copy()
    stripes.undo_on(undone, np.arange(upright.shape[1]))
    root = np.linalg.cholesky(basis.T @ basis + np.eye(basis.shape[1])).astype(np.float32)
    steps, taken = (np.diff(x @ root, axis=1) for x in (upright, upright - undone))
    sizes = np.vecdot(taken, taken)
    shown = np.vecdot(steps, taken) / (sizes + 1e-30)
    absent = total = 0.0
    for part in np.array_split(np.arange(len(steps)), _STRETCHES):
        weights = column_quantile(sizes[part], 0.5, 0.0)
        absent += float(weights @ (column_quantile(shown[part], 0.5, 1.0) < _ABSENT))
        total += float(weights.sum())
    return bool(absent <= SETTINGS.absent_share * total)


def first_halves(seen: Mask) -> Mask:
    """The first half of the pixels that were seen in each column."""
    return np.asarray(2 * seen.cumsum(0) <= seen.sum(0))


class Steps:
    """Two measurements of each step, as (steps, rank), and their relative error variances.

    The largest steps, a share `spared` of them, are clipped.
    """

    def __init__(
        self,
        first: Floats,
        second: Floats,
        errors: Floats,
        usable: Mask,
        spared: float = SETTINGS.many_lines,
    ) -> None:
        self.usable, count = usable, np.maximum(usable.sum(0), 1)
        self.mean = (first + second) * usable / 2
        self.errors = errors / (np.sum(errors * usable, 0) / count + 1e-30)
        limit = column_quantile(np.where(usable, np.abs(self.mean), np.nan), 1 - spared, 0.0)
        self.first, self.second = (
            np.clip(x * usable, -2 * limit, 2 * limit) for x in (first, second)
        )
        self.agreed, self.stripe_variance = self.covariance(0), -self.covariance(1)
        self.disagreement = np.sum((self.first - self.second) ** 2, 0) / count / 2
        self.standard_error = self.disagreement / np.sqrt(2 * count) + 1e-12

    def are_white(self) -> Mask:
        return np.asarray(
            (self.stripe_variance > SETTINGS.shared_z * self.standard_error)
            & (self.stripe_variance > SETTINGS.whiteness[0] * self.agreed)
            & (self.stripe_variance < SETTINGS.whiteness[1] * self.agreed)
            & (
                np.abs(self.covariance(2)) < SETTINGS.whiteness[0] * self.agreed
            )  # a fine weave repeats
        )

    def stripes(self) -> Floats:
        """The running sum of the steps, less the random walk that is the scene."""
        variance = np.minimum(self.stripe_variance, self.agreed / 2)
        found = variance > SETTINGS.shared_z / 2 * self.standard_error
        scene = self.errors * (self.disagreement / 2 + self.agreed - 2 * variance)
        sizes = np.where(self.usable & found, scene / np.where(found, variance, 1), _UNKNOWN)
        profile = np.cumsum(np.pad(self.mean, ((1, 0), (0, 0))), 0)
        walk = smooth_by_steps(
            profile, np.ones_like(profile), np.pad(sizes + 1e-3, ((1, 0), (0, 0)))
        )
        return np.asarray((profile - walk) * found)

    def covariance(self, lag: int) -> Floats:
        """Between the halves, so that their independent errors drop out."""
        first, second, end = self.first, self.second, len(self.first) - lag
        pairs = np.maximum(np.sum(self.usable[lag:] & self.usable[:end], 0), 1)
        return np.asarray(
            np.sum(first[lag:] * second[:end] + second[lag:] * first[:end], 0) / pairs / 2
        )
