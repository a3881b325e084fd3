"""Learning the prior of the labels from the clutter, and from the objects' size.

tau is as strong as the clutter needs and the objects can bear. It cannot erase a broad wave
without erasing a small boat, so where there is clutter, weak evidence also counts for less.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.tasks.video.image.filters import blur, dilate, side_of
from moepcli.tasks.video.image.regions import regions_of
from moepcli.tasks.video.settings import SETTINGS

_FRAMES = 16  # that are enough to learn from
_CLEARANCE = 5  # pixels around an object, where its missed parts would pass for clutter


@dataclass(frozen=True)
class LabelPrior:
    """`radius` is the typical object's, in pixels of a picture of the usual side.

    `clutter` is the share of the picture, clear of objects, that only the field keeps
    background, and `local` that share around each pixel. `scale` is the picture's side over the
    usual one.
    """

    scale: float
    radius: float = SETTINGS.largest_radius
    clutter: float = 0.0
    local: Floats | None = None

    @classmethod
    def first(cls, pictures: Mask) -> Self:
        return cls(side_of(pictures) / SETTINGS.usual_side)

    @classmethod
    def learn(cls, foreground: Mask, before_field: Mask, missing: Mask) -> Self:
        """From (frames, rows, cols) of labels with and without the field."""
        # A few specks must not weaken the field, which would let in more of them.
        specks = 0.0 if _persists(foreground) else SETTINGS.least_objects
        some = np.s_[:: -(-len(foreground) // _FRAMES)]
        foreground, before_field, missing = foreground[some], before_field[some], missing[some]
        scale = side_of(foreground) / SETTINGS.usual_side
        radius = min(_typical_radius(foreground, specks) / scale, SETTINGS.largest_radius)
        clear = ~(dilate(foreground, _CLEARANCE) | missing)
        counts = np.stack([(before_field & clear).sum(0), (~missing).sum(0)])
        reach = SETTINGS.clutter_radius * side_of(clear)
        stray, seen = blur(blur(counts, reach), reach)
        clutter = float(counts[0].sum() / max(counts[1].sum(), 1))
        return cls(scale, radius, clutter, stray / (seen + 0.01))

    @property
    def tau(self) -> float:
        low, high = SETTINGS.clutter_range
        for_clutter = SETTINGS.tau_per_clutter * (float(np.clip(self.clutter, low, high)) - low)
        # An outline grows more slowly than the area that it holds, so larger pictures need more.
        return math.sqrt(self.scale) * (SETTINGS.tau_per_radius * self.radius + for_clutter)

    @property
    def clutter_penalty(self) -> Floats | None:
        """The log-odds against foreground that each pixel's clutter gives."""
        if self.local is None:
            return None
        clutter_penalty = np.interp(
            self.local, SETTINGS.clutter_range, (0, SETTINGS.clutter_log_odds)
        )
        return clutter_penalty.astype(np.float32)


def discount(log_odds: Floats, clutter_penalty: Floats | None) -> None:
    """Lower log-odds in place: by the penalty where they are even, and not at all where certain."""
    if clutter_penalty is not None:
        certain = np.float32(SETTINGS.log_odds_range[1])
        log_odds -= clutter_penalty * (1 - log_odds / certain)


def _persists(masks: Mask) -> bool:
    """Whether foreground is found again where it just was, frame after frame. Waves are not."""
    again = masks[1:] & dilate(masks[:-1], 2)
    return bool(
        2 * np.count_nonzero(again) > np.count_nonzero(masks) and again.any((1, 2)).mean() > 1 / 3
    )


def _typical_radius(masks: Mask, specks: float) -> float:
    """Twice the area over the outline, of the region that holds the median foreground pixel.

    As much foreground as the share `specks` of all pixels is no evidence of small objects.
    """
    areas, outlines = [], []
    for mask in masks:
        regions, count = regions_of(mask)
        areas.append(np.bincount(regions[mask], minlength=count + 1)[1:])
        outlines.append(np.bincount(regions[mask & dilate(~mask, 1)], minlength=count + 1)[1:])
    area = np.concatenate(areas)
    radii = 2 * area / np.maximum(np.concatenate(outlines), 1)
    area, radii = np.append(area, specks * masks.size), np.append(radii, math.inf)
    order = np.argsort(radii)
    running = np.cumsum(area[order])
    return float(radii[order[np.searchsorted(running, running[-1] / 2)]])
