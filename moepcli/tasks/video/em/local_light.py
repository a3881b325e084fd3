"""Telling a local change of light from an object: it is mild, and brings no outline of its own.

A patch of sun or a drifting cloud fades out, or ends at an edge that the scene already has. No
single pixel shows that, so whole regions are judged.
"""

import numpy as np

from moepcli.arrays import Floats, Integers, Mask
from moepcli.tasks.video.image.filters import dilate, flat, gradients
from moepcli.tasks.video.image.levels import brightness
from moepcli.tasks.video.image.regions import regions_of
from moepcli.tasks.video.settings import SETTINGS

_OUTLINE = 2  # pixels inside a region's border
_SHARP = 8.0  # levels a pixel; such an outline is an object's, however large its change
_GAINS = (0.6, 1.7)  # by which light may scale the scene's own slopes


def relit_regions(
    foreground: Mask, frame: Floats, background: Floats, slope_variance: Floats, width: float = 0.0
) -> Mask:
    """Those regions of a frame's foreground that are only the scene under other light.

    Once it is known that the light changes, an outline must also be worthy of objects that depart
    from the background by `width`.
    """
    if not foreground.any():
        return foreground
    regions, count = regions_of(foreground)

    def mean(where: Integers, values: Floats) -> Floats:
        owners = regions.take(where)
        areas = np.bincount(owners, minlength=count + 1)
        return np.bincount(owners, values, count + 1) / np.maximum(areas, 1)

    inside = np.flatnonzero(foreground)
    seen, behind = (flat(planes).take(inside, 1) for planes in (frame, background))
    sizes = np.sqrt(np.square(seen - behind).sum(0))
    shares = sizes / np.maximum(brightness(seen), brightness(behind))
    is_mild = mean(inside, shares) < SETTINGS.mild_light
    is_mild[0] = False
    if not is_mild.any():
        return np.zeros_like(foreground)

    outline = np.flatnonzero(foreground & dilate(~foreground, _OUTLINE))
    squares = np.zeros(len(outline))
    for pair in zip(frame, background, strict=True):
        slopes, own = (flat(gradients(plane)).take(outline, 1) for plane in pair)
        gains = np.clip((slopes * own).sum(0) / (np.square(own).sum(0) + 1e-3), *_GAINS)
        squares += np.square(new_slopes(slopes, own, gains))
    sharpness = mean(outline, np.sqrt(squares))
    noise = mean(outline, 2 * slope_variance.take(outline))
    excess = np.sqrt(np.maximum(np.square(sharpness) - noise, 0))
    is_soft = excess < SETTINGS.soft_outline * np.maximum(mean(inside, sizes), width)
    is_soft &= sharpness < _SHARP
    return np.asarray((is_mild & is_soft)[regions])


def new_slopes(seen: Floats, behind: Floats, gains: Floats) -> Floats:
    """The size of slopes beyond the background's under this light, or their own if less."""
    return np.asarray(np.minimum(np.hypot(*(seen - gains * behind)), np.hypot(*seen)))
