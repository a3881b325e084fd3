"""A first picture of the empty scene, without the people who stand about in it.

A plain median keeps whatever covers a pixel for half of the clip. But the background is what
recurs most exactly, as even a person at rest sways; and it runs on into its surroundings, where an
object ends at an outline.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from moepcli.arrays import Floats, Mask
from moepcli.runtime.threads import parallel_map
from moepcli.tasks.video.filters import blur, dilate, median_in_time, repeat, shrink, side_of
from moepcli.tasks.video.scene.lighting import thumbnail_factor

_PATCH_RADIUS = 0.04  # of the picture's side
_UNRELATED = 30.0  # levels; a larger difference says no more
_LEAST_CONTRAST = 12.0
_CHALLENGERS = 12
_OUTLINE_REACH = 3  # pixels
_GHOST_RATIO = 0.5
_RESTLESS = 1.5
_LEAST_GHOST = 0.001  # of the picture's area


@dataclass(frozen=True)
class Still:
    """The planes of the empty scene, and for each pixel the frames that show it."""

    planes: Floats
    witnesses: Mask


def find_still(frames: Floats, earlier: Floats | None = None) -> Still:
    """From (frames, planes, rows, cols) under one light, and the still of an `earlier` window."""
    factor = thumbnail_factor(frames)
    witnesses, tolerance = (
        repeat(cells, factor, frames.shape) for cells in _recurring(shrink(frames, factor))
    )
    still = Still(median_in_time(frames, witnesses), witnesses)
    contrast = np.maximum(2 * tolerance, _LEAST_CONTRAST)
    spaced = frames[:: -(-len(frames) // _CHALLENGERS)]
    for challenger in (median_in_time(spaced), *spaced):
        for ghost in _ghosts(still.planes, challenger, contrast, _GHOST_RATIO):
            _replace(still, ghost, challenger, frames)
    if earlier is not None:
        _restore(still, earlier, contrast, frames)
    return still


def _recurring(thumbnails: Floats) -> tuple[Mask, Floats]:
    """Which frames show each patch's most recurrent view, and how alike such frames are."""
    count, radius = len(thumbnails), _PATCH_RADIUS * side_of(thumbnails)
    distances = np.zeros((count, count, *thumbnails.shape[2:]), np.float32)

    def compare(index: int) -> None:
        apart = np.minimum(abs(thumbnails[:index] - thumbnails[index]).sum(1), _UNRELATED)
        distances[index, :index] = distances[:index, index] = blur(blur(apart, radius), radius)

    parallel_map(compare, range(1, count))
    few = min(max(count // 10, 2), count - 1)
    tolerance = 1.3 * np.min(parallel_map(lambda row: np.sort(row, 0)[few], distances), 0) + 0.1
    # A flat object may repeat itself more exactly than water does; that earns it nothing.
    tolerance = np.maximum(tolerance, np.median(tolerance))
    support = [(1 / (1 + np.square(np.square(row / tolerance)))).sum(0) for row in distances]
    from_best = np.take_along_axis(distances, np.argmax(support, 0)[None, None], 0)[0]
    return from_best <= np.maximum(np.sort(from_best, 0)[few], 1.5 * tolerance), tolerance


def _ghosts(still: Floats, challenger: Floats, contrast: Floats, ratio: float) -> list[Mask]:
    """The regions that differ, where the challenger's outline is below `ratio` of the still's."""
    difference = blur(abs(challenger - still).sum(0), 1)
    differs = difference > np.maximum(contrast, 3 * np.median(difference[::4, ::4]))
    differs = ~dilate(~dilate(differs, 1), 1)
    regions, count = ndimage.label(differs, np.ones((3, 3)))
    outlines = np.zeros((2, count + 1))
    rows, cols = differs.shape
    for down, across in _OUTLINE_REACH * np.array([(0, 1), (0, -1), (1, 0), (-1, 0)]):
        far_rows = np.clip(np.arange(rows) + down, 0, rows - 1)
        far_cols = np.clip(np.arange(cols) + across, 0, cols - 1)
        row, col = np.nonzero(differs & ~differs.take(far_rows, 0).take(far_cols, 1))
        for outline, picture in zip(outlines, (still, challenger), strict=True):
            steps = abs(picture[:, row, col] - picture[:, far_rows[row], far_cols[col]]).sum(0)
            outline += np.bincount(regions[row, col], steps, count + 1)
    large = np.bincount(regions[differs], minlength=count + 1) > _LEAST_GHOST * differs.size
    return [
        regions == ghost for ghost in np.flatnonzero(large & (outlines[1] < ratio * outlines[0]))
    ]


def _replace(still: Still, ghost: Mask, challenger: Floats, frames: Floats) -> None:
    """Take the challenger's view of a region, if enough frames share it."""
    view = challenger[:, ghost]
    apart = abs(still.planes[:, ghost] - view).mean()
    agree = abs(frames[:, :, ghost] - view).mean((1, 2)) < 0.4 * apart
    if agree.sum() >= max(3, len(frames) / 8):
        region = dilate(ghost, 1)
        still.planes[:, region] = np.median(frames[:, :, region][agree], 0)
        still.witnesses[:, region] = agree[:, None]


def _restore(still: Still, earlier: Floats, contrast: Floats, frames: Floats) -> None:
    """Keep the earlier view behind a newcomer who stirs. Furniture does not, and is taken in."""
    usual = median_in_time(abs(frames[:, :1] - still.planes[:1]))[0]
    for ghost in _ghosts(still.planes, earlier, contrast, 1 / _GHOST_RATIO):
        if usual[ghost].mean() > _RESTLESS * usual.mean() + 0.5:
            region = dilate(ghost, 1)
            still.planes[:, region], still.witnesses[:, region] = earlier[:, region], False
