"""A first picture of the empty scene under one light, without the people who stand about in it.

It is the picture that recurs most exactly, unless another runs on into its surroundings where that
one ends at an outline.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.tasks.video.image.filters import (
    blur,
    chosen_or_all,
    dilate,
    erode,
    factor_for,
    flat,
    median_in_time,
    probes,
    repeat,
    shrink,
    spread,
)
from moepcli.tasks.video.image.levels import RANGE
from moepcli.tasks.video.image.regions import regions_of
from moepcli.tasks.video.init.lighting import thumbnail_factor
from moepcli.tasks.video.init.recurrence import recurring
from moepcli.tasks.video.settings import SETTINGS

_REACH = 2  # pixels across an outline
_AGREEING = 0.4  # of the difference between two looks: a frame this near to one shows it
_REWEIGHTINGS = 6
_POOL_RADIUS = 3  # pixels


@dataclass(frozen=True)
class EmptyScene:
    """The planes of the empty scene, and for each frame where it is `calm`: it shows just that."""

    planes: Floats
    calm: Mask


@dataclass(frozen=True)
class Hints:
    """Empty scenes that are `known`: the whole clip's, or the user's, which `is_certain`.

    Those `in_other_modes` of the camera have the same outlines, but other colours.
    """

    known: Sequence[Floats] = ()
    is_certain: bool = False
    in_other_modes: Sequence[Floats] = ()


def find_empty_scene(frames: Floats, missing: Mask, hints: Hints) -> EmptyScene:
    """From (frames, planes, rows, cols), and hints under their light."""
    factor = factor_for(frames, SETTINGS.outline_side)
    small = shrink(frames, factor)
    cell = thumbnail_factor(small)
    shown, seen = np.ones_like(small[:, 0], bool), None
    if missing.any():
        gaps = shrink(missing.astype(np.float32), factor)
        shown, seen = (gaps < 0.5) | (gaps >= 0.5).all(0), chosen_or_all(shrink(gaps, cell) < 0.5)
    calm = repeat(recurring(shrink(small, cell), seen), cell, small.shape)
    best = median_in_time(small, calm)
    noise = (abs(small - best).sum(1) * calm).sum(0) / calm.sum(0)
    contrast = np.maximum(2 * blur(noise, _POOL_RADIUS), SETTINGS.ghost_contrast)
    noise = np.maximum(noise, np.median(noise))
    for rival, own in zip(small, shown, strict=True):
        for ghost in _ghosts(best, rival, contrast, SETTINGS.ghost_outline, own):
            distances, agree = _showing(small, shown, rival, best, ghost)
            # Leaves before the lens have a soft outline too, but never recur as exactly.
            twin = np.sort(distances)[1]
            if agree.sum() > 1 and twin <= SETTINGS.twin_slack * noise[ghost].mean():
                region = dilate(ghost, 1) & own
                calm[:, region] = agree[:, None] & shown[:, region]
                values = np.where(calm[:, None, region], small[:, :, region], np.nan)
                best[:, region] = np.nanmedian(values[agree], 0)
    planes = median_in_time(frames, repeat(calm, factor, frames.shape))

    def take_over(rival: Floats, ghosts: list[Mask]) -> None:
        replaced, small_rival = np.zeros(best.shape[1:], bool), shrink(rival, factor)
        for ghost in ghosts:
            region = dilate(ghost, 1)
            calm[:, region] = _showing(small, shown, small_rival, best, ghost)[1][:, None]
            replaced |= region
        np.copyto(planes, rival, where=repeat(replaced, factor, frames.shape))

    for known in hints.known:
        ratio = None if hints.is_certain else SETTINGS.overview_outline
        take_over(known, _ghosts(best, shrink(known, factor), contrast, ratio))
    for other in hints.in_other_modes:
        rival = _recoloured(other, planes)
        ghosts = _ghosts(best[:1], shrink(rival[:1], factor), contrast, SETTINGS.ghost_outline)
        if ghosts:
            around = ~repeat(dilate(np.any(ghosts, 0), _POOL_RADIUS), factor, frames.shape)
            take_over(rival + spread(planes - rival, around), ghosts)
    return EmptyScene(planes, repeat(calm, factor, frames.shape))


def _recoloured(source: Floats, target: Floats) -> Floats:
    """The mixture of a picture's planes that has the least absolute deviation from another."""
    terms = np.concatenate(
        [flat(source), flat(source[:1]) ** 2 / RANGE, np.ones((1, source[0].size))]
    )
    where = probes(terms.shape[1], SETTINGS.probes)
    known, wanted, roots = terms[:, where].T, flat(target)[:, where].T, np.ones((len(where), 1))
    for _ in range(_REWEIGHTINGS):
        mixing = np.linalg.lstsq(roots * known, roots * wanted, rcond=1e-2)[0]
        roots = (abs(known @ mixing - wanted).sum(1, keepdims=True) + 1) ** -0.5
    return np.asarray(mixing.T @ terms, np.float32).reshape(target.shape)


def differing(difference: Floats, contrast: Floats | float) -> Mask:
    """Where (planes, rows, cols) of differences are large, without lines and specks."""
    sizes = blur(abs(difference).sum(0), 1)
    large = sizes > np.maximum(contrast, 3 * np.median(sizes[::4, ::4]))
    return erode(dilate(large, 1), 1)


def _ghosts(
    best: Floats, rival: Floats, contrast: Floats, ratio: float | None, shown: Mask | None = None
) -> list[Mask]:
    """The regions that differ, where the rival's outline is below `ratio` of the best picture's.

    Where the rival's `shown` part ends, it has no outline.
    """
    differs = differing(rival - best, contrast)
    outside = ~differs
    if shown is not None and not shown.all():
        differs &= shown
        outside &= ~dilate(~shown, _REACH)
    regions, count = regions_of(differs)
    chosen = np.bincount(regions[differs], minlength=count + 1) > SETTINGS.ghost_area * differs.size
    if ratio is not None and chosen.any():
        rows, cols = differs.shape
        row, col = np.nonzero(differs)
        far_row = np.clip(row + _REACH * np.array([[0], [0], [1], [-1]]), 0, rows - 1)
        far_col = np.clip(col + _REACH * np.array([[1], [-1], [0], [0]]), 0, cols - 1)
        leaves = outside[far_row, far_col]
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


def _showing(
    frames: Floats, shown: Mask, rival: Floats, best: Floats, region: Mask
) -> tuple[Floats, Mask]:
    """Each frame's distance from the rival in a region, and whether it shows the rival there."""
    seen = shown[:, region]
    counts = seen.sum(1)
    totals = (abs(frames[:, :, region] - rival[:, region]).sum(1) * seen).sum(1)
    distances = np.where(2 * counts > seen.shape[1], totals / np.maximum(counts, 1), np.inf)
    return distances, distances < _AGREEING * abs(best - rival)[:, region].sum(0).mean()
