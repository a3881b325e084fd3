"""Learning tau: as strong as the clutter needs and as the objects' size can bear."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from moepcli.arrays import Mask
from moepcli.tasks.video.filters import dilate, regions_of, side_of
from moepcli.tasks.video.settings import SETTINGS

_CLEARANCE = 5  # pixels around an object, where its missed parts would pass for clutter


@dataclass(frozen=True)
class Strength:
    """`radius` is the typical object's, in pixels of a picture of the usual side.

    `clutter` is the share of the picture, clear of objects, that only the field keeps
    background, and `scale` the picture's side over the usual one.
    """

    scale: float
    radius: float = SETTINGS.largest_radius
    clutter: float = 0.0

    @classmethod
    def first(cls, pictures: Mask) -> Self:
        return cls(side_of(pictures) / SETTINGS.usual_side)

    @classmethod
    def learn(cls, foreground: Mask, before_field: Mask, missing: Mask) -> Self:
        """From (frames, rows, cols) of labels with and without the field."""
        scale = side_of(foreground) / SETTINGS.usual_side
        clear = ~(dilate(foreground, _CLEARANCE) | missing)
        clutter = float((before_field & clear).mean() / max((~missing).mean(), 1e-9))
        return cls(
            scale, min(_typical_radius(foreground) / scale, SETTINGS.largest_radius), clutter
        )

    @property
    def tau(self) -> float:
        low, high = SETTINGS.clutter_range
        for_clutter = SETTINGS.tau_per_clutter * (float(np.clip(self.clutter, low, high)) - low)
        # An outline grows more slowly than the area that it holds, so larger pictures need more.
        return math.sqrt(self.scale) * (SETTINGS.tau_per_radius * self.radius + for_clutter)


def _typical_radius(masks: Mask) -> float:
    """Twice the area over the outline, of the region that holds the median foreground pixel."""
    areas, outlines = [], []
    for mask in masks:
        regions, count = regions_of(mask)
        areas.append(np.bincount(regions[mask], minlength=count + 1)[1:])
        outlines.append(np.bincount(regions[mask & dilate(~mask, 1)], minlength=count + 1)[1:])
    area = np.concatenate(areas)
    radii = 2 * area / np.maximum(np.concatenate(outlines), 1)
    # A few specks must not weaken the field, which would let in more of them.
    area, radii = np.append(area, SETTINGS.least_objects * masks.size), np.append(radii, math.inf)
    order = np.argsort(radii)
    running = np.cumsum(area[order])
    return float(radii[order[np.searchsorted(running, running[-1] / 2)]])
