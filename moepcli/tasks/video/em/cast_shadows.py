"""Shadows too deep to show the ground's pattern, which the mixture cannot tell from objects.

Their shape can: such a shadow is a plain, dimmed patch of the ground's own colour that lies flat
at an object's foot, and reaches out from under it. This takes the camera to be upright.
"""

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.tasks.video.em.expectation import DARK
from moepcli.tasks.video.em.local_light import new_slopes
from moepcli.tasks.video.image.filters import dilate, erode, gradients
from moepcli.tasks.video.image.levels import brightness
from moepcli.tasks.video.image.regions import boxed_regions, regions_of
from moepcli.tasks.video.settings import SETTINGS

_RIM = 3  # pixels of a region, on which its own outline hides how plain it is
_THINNEST = 2  # pixels from a patch's middle to its edge
_GROWTH = 5  # pixels by which a shadow is followed into rougher ground


def cast_shadows(foreground: Mask, frame: Floats, background: Floats) -> Mask:
    """The part of a frame's foreground that is such a shadow."""
    found = np.zeros_like(foreground)
    regions, boxes = boxed_regions(foreground)
    for number, spans in enumerate(boxes, 1):
        if min(span.stop - span.start for span in spans) > 4 * _THINNEST:
            rows, cols = (slice(max(span.start - _RIM, 0), span.stop + _RIM) for span in spans)
            region = regions[rows, cols] == number
            found[rows, cols] |= _shadow_of(region, frame[:, rows, cols], background[:, rows, cols])
    return found


def _shadow_of(region: Mask, frame: Floats, background: Floats) -> Mask:
    gains = (frame[0] + DARK) / (abs(background[0]) + DARK)
    dimmed = region & (gains > SETTINGS.deepest_shadow) & (gains < 1)
    # A camera may dim the ground's chroma with its luma, or leave it as it was.
    tints = (np.square(frame[1:] - kept * background[1:]).sum(0) for kept in (gains, 1))
    dimmed &= np.minimum(*tints) < SETTINGS.shadow_tint**2
    roughness = new_slopes(gradients(frame[0]), gradients(background[0]), gains)
    is_plain = (roughness < SETTINGS.shadow_roughness * brightness(frame)) | ~erode(region, _RIM)
    plain = dilate(erode(dimmed & is_plain, _THINNEST), _THINNEST)
    patches, count = regions_of(plain)
    caster, shadow = erode(region & ~plain, 1), np.zeros_like(region)
    if caster.sum() < region.sum() / 4:
        return shadow
    beneath = np.logical_or.accumulate(caster, 0)
    for patch in (patches == number for number in range(1, count + 1)):
        rows, cols = np.nonzero(patch)
        is_flat, is_low = cols.std() > rows.std(), rows.mean() > 2 / 3 * len(region)
        if is_flat and is_low and beneath[patch].mean() < 2 / 3:
            shadow |= patch
    if not shadow.any():
        return shadow
    for _ in range(_GROWTH):
        shadow |= dilate(shadow, 1) & dimmed
    # What is left of its rim is too thin to be a part of the object.
    solid = dilate(erode(region & ~shadow, _THINNEST), _THINNEST + 1)
    return shadow | (region & dilate(shadow, _RIM + 1) & ~solid)
