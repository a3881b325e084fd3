"""Stripes that many bands share. They look like spectra, so only the neighbours give them away.

In an image of coefficients, the typical step from one line to the next is the scene's change plus
the difference of two stripes. Stripes are the part that both halves of the lines agree on, and that
is independent from line to line, so that each step tends to be undone by the next.
"""

from dataclasses import replace

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.solver.scaling import column_quantile
from moepcli.tasks.hsi.effects.groups import Lines
from moepcli.tasks.hsi.effects.halves import SplitSteps, first_halves
from moepcli.tasks.hsi.effects.settings import SETTINGS
from moepcli.tasks.hsi.effects.statistics import fit_lines
from moepcli.tasks.hsi.effects.stripes import SharedStripes, Stripes

_STRETCHES = 6
_ABSENT = 0.2  # of the step that was expected
_ERROR_SHARE = 0.25  # share of the stripes' variance: their slow part cannot be told from the scene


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
    gains = SplitSteps(
        a.gain, b.gain, spread / (a.leverage + b.leverage + spread), usable
    ).stripes()
    first, second = (fit.level - np.diff(gains, axis=0) * fit.middle for fit in (a, b))
    errors = spread / np.maximum(a.count + b.count, 1)
    levels = SplitSteps(first, second, errors, usable)
    if np.mean(basis**2, 0) @ (levels.stripe_variance * levels.are_white()) < least**2:
        return None
    factor = np.exp(-np.clip(gains, -1, 1))
    stripes = SharedStripes.of(lines, factor, -levels.stripes() * factor)
    return replace(stripes, estimation_error=_ERROR_SHARE, name="stripes common to many bands")


def _step_covariance(upright: Floats) -> Floats:
    """Of the steps along the lines, which hold the scene and no stripe."""
    along = np.nan_to_num(np.diff(upright, axis=0)).reshape(-1, upright.shape[2]).astype(float)
    return np.asarray(along.T @ along / len(along))


def hold_throughout(stripes: Stripes, upright: Floats, basis: Floats) -> bool:
    """Whether nearly all stretches of the lines show the steps that undoing `stripes` takes out.

    `upright` is as in `find_shared_stripes`, and `basis` is in units of the noise.
    """
    undone = upright.copy()
    stripes.remove_on(undone, np.arange(upright.shape[1]))
    noise = np.linalg.inv(basis.T @ basis + np.eye(basis.shape[1]))
    precision = np.linalg.inv(_step_covariance(upright) + noise)
    root = np.linalg.cholesky((precision + precision.T) / 2).astype(np.float32)
    steps, taken = (np.diff(x @ root, axis=1) for x in (upright, upright - undone))
    sizes = np.vecdot(taken, taken)
    shown = np.vecdot(steps, taken) / (sizes + 1e-30)
    absent = total = 0.0
    for part in np.array_split(np.arange(len(steps)), _STRETCHES):
        weights = column_quantile(sizes[part], 0.5, 0.0)
        absent += float(weights @ (column_quantile(shown[part], 0.5, 1.0) < _ABSENT))
        total += float(weights.sum())
    return bool(absent <= SETTINGS.absent_share * total)
