"""Telling a change of light from an object: light leaves the scene's edges where they were.

Everything here works on thumbnails: small pictures of the logarithm of luma.
"""

import numpy as np

from moepcli.arrays import Floats, Integers, Mask
from moepcli.tasks.video.image.filters import (
    blur,
    dilate,
    enlarge,
    factor_for,
    gradients,
    shrink,
    spread,
)
from moepcli.tasks.video.image.regions import regions_of
from moepcli.tasks.video.settings import SETTINGS

_FILL_RADII = (8, 3, 1)  # pixels of a thumbnail
_WAVE_RADIUS = 3  # pixels of a thumbnail, over which waves cancel


def thumbnail_factor(pictures: Floats) -> int:
    return factor_for(pictures, SETTINGS.thumbnail_side)


def log_thumbnail(luma: Floats) -> Floats:
    return np.log(np.maximum(shrink(luma, thumbnail_factor(luma)), 0) + SETTINGS.dark)


def most_typical(thumbnails: Floats) -> int:
    """The thumbnail that is closest to the others."""
    return int(
        np.argmin(
            [np.minimum(abs(thumbnails - one), SETTINGS.changed_light).sum() for one in thumbnails]
        )
    )


def gain_between(seen: Floats, reference: Floats) -> float:
    """How much brighter a thumbnail is than the reference, judged where both show the same edges.

    In a scene without edges most of the picture must agree on a gain, or it is 1.
    """
    usable, change = _same_edges(seen, reference), seen - reference
    if usable.mean() < SETTINGS.edge_share:
        broad = blur(change, _WAVE_RADIUS)
        usable = abs(broad - np.median(broad)) < SETTINGS.same_light
        if usable.mean() < SETTINGS.agreeing_share:
            return 1.0
    return float(np.median(_ratios(seen, reference)[usable]))


def light_between(seen: Floats, reference: Floats, frames: Floats) -> Floats | np.float32:
    """The same as a picture of the size of `frames`, if the light has changed unevenly.

    Light changes smoothly, so it is followed from matching edges until an outline stops it.
    """
    gain, ratios = gain_between(seen, reference), _ratios(seen, reference)
    slopes = gradients(seen - reference)
    smooth = ~dilate(
        abs(slopes - blur(slopes, 2)).sum(0) + abs(slopes).sum(0) / 4 > SETTINGS.same_light / 2, 1
    )
    regions, count = regions_of(smooth, corners=False)
    anchors = np.bincount(regions[smooth & _same_edges(seen, reference)], minlength=count + 1)
    known = (anchors > SETTINGS.anchor_share * seen.size)[regions]
    if (
        np.mean(known & (abs(np.log(ratios / gain)) > SETTINGS.changed_light))
        < SETTINGS.uneven_share
    ):
        return np.float32(gain)
    light = gain + spread(ratios - gain, known, _FILL_RADII)
    return enlarge(light, thumbnail_factor(frames), frames.shape)


def _ratios(seen: Floats, reference: Floats) -> Floats:
    return np.asarray(
        np.maximum(np.exp(seen) - SETTINGS.dark, 1)
        / np.maximum(np.exp(reference) - SETTINGS.dark, 1)
    )


def _same_edges(seen: Floats, reference: Floats) -> Mask:
    first, second = gradients(seen), gradients(reference)
    mismatch, edges = blur(np.stack([abs(first - second), abs(first) + abs(second)]).sum(1), 2)
    return np.asarray(mismatch < SETTINGS.edge_mismatch * edges)


def lightings(thumbnails: Floats) -> list[Integers]:
    """Group the frames whose light differs by no more than a moderate gain."""
    groups: list[Integers] = []
    left = np.arange(len(thumbnails))
    while len(left) >= SETTINGS.frames_per_light or not groups:
        reference = thumbnails[left[most_typical(thumbnails[left])]]
        relit = np.array([_is_relit(thumbnails[index], reference) for index in left])
        groups.append(left[~relit])
        left = left[relit]
    return [group for group in groups if len(group) >= SETTINGS.frames_per_light] or [
        np.arange(len(thumbnails))
    ]


def _is_relit(seen: Floats, reference: Floats) -> bool:
    """Whether much of a thumbnail has changed by more than a moderate gain, yet kept its edges."""
    change = seen - reference
    overall = float(np.median(change))
    changed = (
        abs(change - (overall if abs(overall) < SETTINGS.drastic_gain else 0))
        > SETTINGS.changed_light
    )
    if changed.mean() < SETTINGS.relit_share:
        return False
    # Roots of the slopes let every edge count, and not the few strongest alone.
    first, second = (
        slopes[:, changed] / np.sqrt(np.hypot(*slopes[:, changed]) + 1e-6)
        for slopes in (gradients(seen), gradients(reference))
    )
    sizes = np.sqrt(np.square(first).sum() * np.square(second).sum())
    # Few objects dim or brighten nearly everything, and in the dark few edges are left to match.
    everywhere = np.mean(change * np.sign(overall) > SETTINGS.drastic_gain) > SETTINGS.dimmed_share
    least = SETTINGS.chance_edges if everywhere else SETTINGS.kept_edges
    return bool((first * second).sum() > least * sizes)
