"""How much each pixel of the background varies: little on a wall, much on water or leaves."""

import numpy as np
from scipy import ndimage

from moepcli.arrays import Floats, Mask
from moepcli.runtime.threads import blocks, parallel_map
from moepcli.tasks.video.evidence import BRIGHTER, DARKER, residual_squares
from moepcli.tasks.video.filters import blur, quantiles_in_time, repeat, side_of

_POOL_RADIUS = 0.015  # of the picture's side
_USUAL = 0.8  # the quantile of a square that stands for its mean, generously
_MOST_OVER_CALM = 3.5  # deviations
_FROM_QUARTILE = np.array([5, 5, 1.75, 1.75], np.float32)[:, None, None]  # to half a variance
_LARGEST_CALM, _LARGEST_RISE = 30.0**2, 5.0**2
_OBJECT_SIZE, _OVER_WIDESPREAD, _OVER_MEDIAN = 0.2, 1.3, 1.5
_FRAMES_PER_TASK = 12


def first_spread(frames: Floats, backgrounds: Floats, calm: Mask) -> Floats:
    """Before any labels: the usual residual, but not far above that of the `calm` entries.

    The first keeps waves out of the foreground, and the second keeps a crowd in it.
    """
    sparse = np.s_[..., ::2, ::2]
    squares = np.stack(
        parallel_map(
            lambda index: residual_squares(frames[index], backgrounds[index])[sparse].copy(),
            range(len(frames)),
        )
    )
    chosen = calm[sparse][:, None]
    quiet = (np.minimum(squares, _LARGEST_CALM) * chosen).sum(0) / np.maximum(chosen.sum(0), 1)
    quartile, median, usual = quantiles_in_time(squares, (0.25, 0.5, _USUAL))
    # Where something always passes no frame is calm, but a quarter of a pixel's values still are.
    quiet = np.minimum(quiet, quartile * _FROM_QUARTILE + 0.25)
    side = side_of(squares)
    quiet, median, usual = blur(np.sqrt([quiet, median, usual]), _POOL_RADIUS * side)
    # An object that lingers leaves a small peak, with none in the median. Waves cover more.
    width = max(round(_OBJECT_SIZE * side), 3)
    widespread = ndimage.grey_opening(usual, (1, width, width), mode="nearest")
    usual = np.minimum(usual, np.maximum(_OVER_WIDESPREAD * widespread, _OVER_MEDIAN * median))
    return repeat(np.square(np.minimum(usual, _MOST_OVER_CALM * quiet)), 2, frames.shape)


def next_spread(frames: Floats, backgrounds: Floats, visible: Mask, spread: Floats) -> Floats:
    """The mean square where the background is visible, pooled with that of the neighbours."""
    ceiling = _LARGEST_RISE * (spread + 1)

    def tally(part: slice) -> Floats:
        sums = np.zeros((2, *spread.shape), np.float32)
        for frame, background, seen in zip(
            frames[part], backgrounds[part], visible[part], strict=True
        ):
            counted = np.repeat(seen[None], len(spread), 0)
            counted[BRIGHTER] &= frame[0] >= background[0]
            counted[DARKER] &= frame[0] <= background[0]
            squares = residual_squares(frame, background)
            sums[0] += np.multiply(np.minimum(squares, ceiling, out=squares), counted, out=squares)
            sums[1] += counted
        return sums

    sums = np.sum(parallel_map(tally, blocks(len(frames), _FRAMES_PER_TASK)), 0)
    totals, counts = blur(sums, _POOL_RADIUS * side_of(frames))
    return np.asarray((totals + 0.1 * spread) / (counts + 0.1))
