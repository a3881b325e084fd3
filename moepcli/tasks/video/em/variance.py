"""How much each pixel of the background varies: little on a wall, much on water or leaves.

The variances are smooth, so they are learned on a grid of cells.
"""

from dataclasses import dataclass, replace

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.runtime.kernels import kernel
from moepcli.runtime.threads import blocks, parallel_map
from moepcli.tasks.video.image.filters import (
    blur,
    chosen_or_all,
    f32,
    factor_for,
    flat,
    gradients,
    median_in_time,
    opened,
    quantiles_in_time,
    repeat,
    shrink,
    side_of,
)
from moepcli.tasks.video.settings import SETTINGS

BRIGHTER, DARKER, CHROMA, SLOPE = range(4)
"""The planes of a variance: of luma above and below the background, of chroma and of slopes."""

_USUAL = 0.8  # the quantile of a square that stands for its mean, generously
_FROM_QUARTILE = np.array([5, 5, 1.75, 1.75], np.float32)[:, None, None]  # to half a variance
_PRIOR_FRAMES = 0.1  # the weight of the last estimate
_FRAMES_PER_TASK = 12


@dataclass(frozen=True)
class Variance:
    """`planes` is (4, rows, cols). `jumps` is each cell's median change from frame to frame.

    `least` is the deviation that is widespread before any labels. Without that bound EM can call
    the strongest gusts foreground, learn a calmer hedge from the rest, and so find more of them.
    """

    planes: Floats
    jumps: Floats
    least: Floats


def first_variance(frames: Floats, backgrounds: Floats, calm: Mask, missing: Mask) -> Variance:
    """Before any labels: the usual residual, but not far above that of the `calm` entries.

    The first keeps waves out of the foreground, and the second keeps a crowd in it.
    """
    cell = factor_for(frames, SETTINGS.outline_side)
    rows, cols = (length // cell * cell for length in frames.shape[2:])
    grid = np.s_[..., cell // 2 : rows : cell, cell // 2 : cols : cell]

    def features(index: int) -> Floats:
        residual = frames[index] - backgrounds[index]
        return np.concatenate([residual[grid], gradients(residual[0])[grid]])

    residuals = np.stack(parallel_map(features, range(len(frames))))
    squares, chosen = _squares(residuals), calm[grid][:, None]
    quiet = (np.minimum(squares, SETTINGS.unrelated**2) * chosen).sum(0)
    seen = chosen_or_all(~missing[grid])
    quartile, usual = quantiles_in_time(squares, (0.25, _USUAL), seen)
    # Where something always passes no frame is calm, but a quarter of a pixel's values still are.
    quiet = np.minimum(quiet / np.maximum(chosen.sum(0), 1), quartile * _FROM_QUARTILE + 0.25)
    steps = _squares(np.diff(residuals, axis=0))
    jumps = median_in_time(steps, None if seen is None else chosen_or_all(seen[1:] & seen[:-1])) / 2
    radius, known = SETTINGS.pool_radius * side_of(usual), (~missing[grid]).sum(0) > 1
    quiet, usual, jumps = blur(np.sqrt([quiet, usual, jumps]) * known, radius) / (
        blur(known.astype(np.float32), radius) + np.float32(1e-9)
    )
    deviation = np.minimum(_without_peaks(usual, jumps), SETTINGS.over_calm * quiet)
    return Variance(
        repeat(np.square(deviation), cell, frames.shape),
        jumps,
        SETTINGS.kept_deviation * _surroundings(deviation),
    )


def next_variance(
    frames: Floats, backgrounds: Floats, visible: Mask, variance: Variance, rank: int
) -> Variance:
    """The mean square where the background is visible, pooled with that of the neighbours."""
    cell = factor_for(frames, SETTINGS.outline_side)
    ceiling = flat(f32(SETTINGS.largest_rise**2) * (variance.planes + 1))

    def tally(part: slice) -> Floats:
        sums = np.zeros((7, *frames.shape[2:]), np.float32)
        for index in range(part.start, part.stop):
            residual = frames[index] - backgrounds[index]
            slopes = gradients(residual[0])
            _add_squares(flat(residual), flat(slopes), flat(visible[index]), ceiling, flat(sums))
        return shrink(sums, cell)

    sums = np.sum(parallel_map(tally, blocks(len(frames), _FRAMES_PER_TASK)), 0)
    sums = blur(sums, SETTINGS.pool_radius * side_of(sums))
    totals = sums[:4] * len(frames) / (len(frames) - rank)  # residuals shrink where they are fitted
    totals += _PRIOR_FRAMES * shrink(variance.planes, cell)
    deviation = np.sqrt(totals / (sums[[4, 5, 6, 6]] + _PRIOR_FRAMES))
    deviation = np.maximum(_without_peaks(deviation, variance.jumps), variance.least)
    return replace(variance, planes=repeat(np.square(deviation), cell, frames.shape))


def _squares(features: Floats) -> Floats:
    """From (frames, [luma, any chromas, two slopes], ...) to the planes of a variance."""
    squares = np.square(features)
    luma, chroma, slopes = squares[:, 0], squares[:, 1:-2].sum(1) / 2, squares[:, -2:].mean(1)
    return np.stack([luma, luma, chroma, slopes], 1)


def _surroundings(deviation: Floats) -> Floats:
    width = max(round(SETTINGS.object_size * side_of(deviation)), 3)
    return opened(deviation, width)


def _without_peaks(deviation: Floats, jumps: Floats) -> Floats:
    """A slow object leaves a narrow peak. Waves cover more, and a flickering lamp jumps."""
    surroundings = _surroundings(deviation)
    most = np.maximum(SETTINGS.over_surroundings * surroundings, SETTINGS.over_jumps * jumps)
    return np.asarray(np.minimum(deviation, most))


@kernel
def _add_squares(
    residual: Floats, slopes: Floats, visible: Mask, ceiling: Floats, sums: Floats
) -> None:
    """`sums` has the planes of a variance, then the counts above, below and in all."""
    last = len(residual) - 1
    lumas, blues, reds = residual[0], residual[last // 2], residual[last]
    for i in range(len(visible)):
        above = f32(visible[i] & (lumas[i] >= 0))
        sums[BRIGHTER, i] += above * min(lumas[i] * lumas[i], ceiling[BRIGHTER, i])
        sums[4, i] += above
    for i in range(len(visible)):
        below = f32(visible[i] & (lumas[i] <= 0))
        sums[DARKER, i] += below * min(lumas[i] * lumas[i], ceiling[DARKER, i])
        sums[5, i] += below
    for i in range(len(visible) if last else 0):
        square = f32(0.5) * (blues[i] * blues[i] + reds[i] * reds[i])
        sums[CHROMA, i] += f32(visible[i]) * min(square, ceiling[CHROMA, i])
    for i in range(len(visible)):
        square = f32(0.5) * (slopes[0, i] * slopes[0, i] + slopes[1, i] * slopes[1, i])
        sums[SLOPE, i] += f32(visible[i]) * min(square, ceiling[SLOPE, i])
        sums[6, i] += f32(visible[i])
