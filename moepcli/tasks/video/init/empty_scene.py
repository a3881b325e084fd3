"""A first picture of the empty scene under one light, without the people who stand about in it.

It is the picture that recurs most exactly, unless another runs on into its surroundings where that
one ends at an outline.
"""

from dataclasses import dataclass

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.tasks.video.image.filters import (
    blur,
    dilate,
    factor_for,
    median_in_time,
    repeat,
    shrink,
)
from moepcli.tasks.video.image.regions import regions_of
from moepcli.tasks.video.init.lighting import thumbnail_factor
from moepcli.tasks.video.init.recurrence import recurring
from moepcli.tasks.video.settings import SETTINGS

_REACH = 2  # pixels across an outline
_AGREEING = 0.4  # of the difference between two looks: a frame this near to one shows it
_POOL_RADIUS = 3  # pixels


@dataclass(frozen=True)
class EmptyScene:
    """The planes of the empty scene, and for each frame where it is `calm`: it shows just that."""

    planes: Floats
    calm: Mask


def find_empty_scene(
    frames: Floats, known: Floats | None = None, certain: bool = False
) -> EmptyScene:
    """From (frames, planes, rows, cols), and the empty scene as it is `known` from elsewhere."""
    factor = factor_for(frames, SETTINGS.outline_side)
    small = shrink(frames, factor)
    cell = thumbnail_factor(small)
    calm = repeat(recurring(shrink(small, cell)), cell, small.shape)
    best = median_in_time(small, calm)
    noise = (abs(small - best).sum(1) * calm).sum(0) / calm.sum(0)
    contrast = np.maximum(2 * blur(noise, _POOL_RADIUS), SETTINGS.ghost_contrast)
    noise = np.maximum(noise, np.median(noise))
    for rival in small:
        for ghost in _ghosts(best, rival, contrast, SETTINGS.ghost_outline):
            distances, agree = _showing(small, rival, best, ghost)
            # Leaves before the lens have a soft outline too, but never recur as exactly.
            twin = np.sort(distances)[1]
            if agree.sum() > 1 and twin <= SETTINGS.twin_slack * noise[ghost].mean():
                region = dilate(ghost, 1)
                best[:, region] = np.median(small[agree][:, :, region], 0)
                calm[:, region] = agree[:, None]
    planes = median_in_time(frames, repeat(calm, factor, frames.shape))
    if known is not None:
        rival, replaced = shrink(known, factor), np.zeros(best.shape[1:], bool)
        for ghost in _ghosts(best, rival, contrast, None if certain else SETTINGS.overview_outline):
            region = dilate(ghost, 1)
            calm[:, region] = _showing(small, rival, best, ghost)[1][:, None]
            replaced |= region
        np.copyto(planes, known, where=repeat(replaced, factor, frames.shape))
    return EmptyScene(planes, repeat(calm, factor, frames.shape))


def differing(difference: Floats, contrast: Floats | float) -> Mask:
    """Where (planes, rows, cols) of differences are large, without lines and specks."""
    sizes = blur(abs(difference).sum(0), 1)
    large = sizes > np.maximum(contrast, 3 * np.median(sizes[::4, ::4]))
    return ~dilate(~dilate(large, 1), 1)


def _ghosts(best: Floats, rival: Floats, contrast: Floats, ratio: float | None) -> list[Mask]:
    """The regions that differ, where the rival's outline is below `ratio` of the best picture's."""
    differs = differing(rival - best, contrast)
    regions, count = regions_of(differs)
    chosen = np.bincount(regions[differs], minlength=count + 1) > SETTINGS.ghost_area * differs.size
    if ratio is not None and chosen.any():
        rows, cols = differs.shape
        row, col = np.nonzero(differs)
        far_row = np.clip(row + _REACH * np.array([[0], [0], [1], [-1]]), 0, rows - 1)
        far_col = np.clip(col + _REACH * np.array([[1], [-1], [0], [0]]), 0, cols - 1)
        leaves = ~differs[far_row, far_col]
        inner = np.nonzero(leaves)[1]
        row, col, far_row, far_col = row[inner], col[inner], far_row[leaves], far_col[leaves]
        own, other = (
            np.bincount(
                regions[row, col], abs(p[:, row, col] - p[:, far_row, far_col]).sum(0), count + 1
            )
            for p in (best, rival)
        )
        chosen &= other < ratio * own
    return [regions == ghost for ghost in np.flatnonzero(chosen)]


def _showing(frames: Floats, rival: Floats, best: Floats, region: Mask) -> tuple[Floats, Mask]:
    """Each frame's distance from the rival in a region, and whether it shows the rival there."""
    distances = abs(frames[:, :, region] - rival[:, region]).sum(1).mean(1)
    return distances, distances < _AGREEING * abs(best - rival)[:, region].sum(0).mean()
