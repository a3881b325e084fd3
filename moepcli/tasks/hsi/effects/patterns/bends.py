"""Stripes that an aircraft's roll has bent: each scan line shows the detectors a little shifted.

The pattern of the stripes is itself the ruler. Each scan line is aligned with those before it.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from moepcli.arrays import Floats, Integers
from moepcli.runtime.threads import blocks
from moepcli.tasks.hsi.effects.groups import COLUMNS, CurvedLines, Lines
from moepcli.tasks.hsi.effects.halves import half_means
from moepcli.tasks.hsi.effects.patterns.angles import differ_by_band
from moepcli.tasks.hsi.effects.scene import ScaledScene
from moepcli.tasks.hsi.effects.settings import SETTINGS
from moepcli.tasks.hsi.effects.view import View
from moepcli.tasks.hsi.source import ENTRIES_PER_READ

_MEMORY = 0.95  # the share of the pattern that carries over to the next scan line
_FEWEST_IMAGES = 8
_GLANCE, _LAG = 64, 12  # scan lines
_LASTING = 0.5
_STRAIGHT = 0.5  # pixels from a straight line; rounding alone gives 0.3


def bent_lines(scene: ScaledScene, view: View, axis: int) -> CurvedLines | None:
    """Bent lines near this axis, if they explain the view clearly better than straight ones."""
    steps = view.steps[axis]
    if min(steps.shape[:2]) < 2 * SETTINGS.shortest_line or steps.shape[2] < _FEWEST_IMAGES:
        return None
    middle = max((steps.shape[1 - axis] - _GLANCE) // 2, 0)
    glance = steps.take(np.arange(middle, min(middle + _GLANCE, steps.shape[1 - axis])), 1 - axis)
    # Half of the images align the lines, and the others judge them: by steps that are undone.
    shifts, (least, lead) = _shifts(_upright(glance[..., ::2], axis)), SETTINGS.bent_share
    glance = np.diff(glance[..., 1::2], axis=axis)
    places = np.arange(len(shifts))
    straight = np.polyval(np.polyfit(places, shifts, 1), places)
    if np.std(shifts - straight) < _STRAIGHT:
        return None
    upright = _upright(glance, axis)
    near, middling, far = (_persistence(upright, shifts, n) for n in (3, _LAG, len(shifts) // 2))
    if (
        _agreement(glance, CurvedLines.of_shifts(glance.shape, axis, shifts)) < least
        or middling < lead * _persistence(upright, 0 * shifts, _LAG)
        or far < _LASTING * near  # stripes that drift can be aligned by chance, but only in part
    ):
        return None
    in_view = CurvedLines.of_shifts(steps.shape, axis, _shifts(_upright(steps, axis)))
    if not differ_by_band(view, in_view):  # then they may be winding rows of a crop
        return None
    return CurvedLines.of_shifts(scene.shape, axis, _shifts(_every_scan_line(scene, view, axis)))


def _agreement(steps: Floats, lines: Lines) -> float:
    """The share of the steps' variance on which both halves of the lines agree."""
    first, second, lengths = half_means(steps, lines)
    return float(
        np.einsum("lk,lk->l", first, second) @ (2 * lengths) / (np.vdot(steps, steps) + 1e-30)
    )


def _persistence(steps: Floats, shifts: Integers, lag: int) -> float:
    """How alike scan lines this far apart are, once they are moved by their shifts."""
    moved = np.array([np.roll(line, -shift, 0) for line, shift in zip(steps, shifts, strict=True)])
    return float(np.vdot(moved[lag:], moved[:-lag]) / (len(moved) - lag))


def _upright(images: Floats, axis: int) -> Floats:
    return images if axis == COLUMNS else images.swapaxes(0, 1)


def _every_scan_line(scene: ScaledScene, view: View, axis: int) -> Floats:
    """The view's steps across the lines, for the whole scene: scan lines x steps x images."""
    (height, width, bands), parts = scene.shape, []
    for strip in blocks(height, max(ENTRIES_PER_READ // (width * bands), 1)):
        images, seen = view.reduction.apply(scene.read(np.arange(height)[strip], np.arange(width)))
        parts.append(np.where(seen[..., None], images @ view.whitening, np.nan).astype(np.float16))
    return np.nan_to_num(np.diff(_upright(np.concatenate(parts), axis), axis=1)).clip(-3, 3)


def _shifts(steps: Floats) -> Integers:
    """Two passes, so that the first scan lines too are aligned with a pattern that has settled."""
    (count, width, images), reach = steps.shape, SETTINGS.sharpest_bend
    margin = min(count * reach, 4 * width) + reach
    pattern = np.zeros((width + 2 * margin, images), np.float32)
    shifts, shift = np.zeros(count, int), 0
    stay = np.where(np.arange(2 * reach + 1) == reach, 1e-6, 0)
    for line in [*range(count), *reversed(range(count))]:
        own, start = np.ascontiguousarray(steps[line], np.float32), margin - shift
        nearby = sliding_window_view(
            pattern[start - reach : start + width + reach].ravel(), own.size
        )
        shift -= int(np.argmax(nearby[::images] @ own.ravel() + stay)) - reach
        shift = shifts[line] = min(max(shift, reach - margin), margin - reach)
        window = pattern[margin - shift : margin - shift + width]
        window *= _MEMORY
        window += own
    return shifts
