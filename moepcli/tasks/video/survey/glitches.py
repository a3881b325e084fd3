"""Frames that show no scene, or show it a second time. They have no say in a model.

The empty scene is what recurs most exactly, and such frames would recur perfectly.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Self

import numpy as np

from moepcli.arrays import Array, Mask
from moepcli.tasks.video.clip import Frame
from moepcli.tasks.video.settings import SETTINGS
from moepcli.tasks.video.survey.thumbnail import PATTERN, Thumbnail

_CALM_FRAMES = 4  # before an interruption; a shaking camera has no such stretch


class Glitch(IntEnum):
    NONE = 0
    REPEATED = 1
    BLANK = 2
    CORRUPT = 3
    UNREGISTERED = 4

    @property
    def hides_scene(self) -> bool:
        return self in (Glitch.BLANK, Glitch.CORRUPT)


@dataclass(frozen=True)
class Usual:
    """The contrast and coherence of the frames that show the scene."""

    contrast: float
    coherence: float

    @classmethod
    def among(cls, measures: Sequence[tuple[float, float]]) -> Self:
        """From the upper quartiles, so that most of the frames may be blank."""
        return cls(*np.quantile(measures, 0.75, axis=0))

    def glitch_of(self, contrast: float, coherence: float) -> Glitch:
        if contrast < SETTINGS.blank_contrast * self.contrast:
            return Glitch.BLANK
        # Some scenes are as rough as noise, and then roughness says nothing.
        is_noise = self.coherence > 0.5 and coherence < self.coherence / 5
        return Glitch.CORRUPT if is_noise else Glitch.NONE


@dataclass(frozen=True)
class Screened:
    name: str
    pixels: Array
    thumbnail: Thumbnail
    glitch: Glitch


def screened(frames: Iterable[Frame], usual: Usual, region: Mask | None) -> Iterator[Screened]:
    """Consecutive frames with their glitches. A few are held back after a sudden change."""
    return _with_interruptions(_one_by_one(frames, usual, region))


def _one_by_one(
    frames: Iterable[Frame], usual: Usual, region: Mask | None
) -> Iterator[tuple[Screened, bool]]:
    """Each frame, and whether it differs enough from the one before to deserve a closer look."""
    before = None
    for name, pixels in frames:
        thumbnail, glitch, is_sudden = Thumbnail.of(pixels, region), None, True
        if before is not None:
            steps = thumbnail.steps(before.thumbnail)
            is_sudden = steps[-1 - len(steps) // 10] > SETTINGS.sudden_step * usual.contrast
            if not steps[-1] and np.array_equal(pixels, before.pixels, equal_nan=True):
                glitch = max(before.glitch, Glitch.REPEATED)
            elif not (is_sudden or before.glitch.hides_scene):
                glitch = Glitch.NONE
        if glitch is None:
            glitch = usual.glitch_of(thumbnail.contrast, thumbnail.coherence)
        before = Screened(name, pixels, thumbnail, glitch)
        yield before, is_sudden


def _with_interruptions(frames: Iterable[tuple[Screened, bool]]) -> Iterator[Screened]:
    """Mark as corrupt a few frames that are unlike those around them, which are alike."""
    held: list[Screened] = []
    last, calm = None, 0  # the latest frame that showed the scene, and how many alike led up to it
    for frame, is_sudden in frames:
        is_picture, unlike = not frame.glitch.hides_scene, 0.0
        if last is not None and is_picture and (held or is_sudden):
            unlike = _unlikeness(frame.thumbnail, last.thumbnail)
        goes_on = unlike > 1 if is_picture else bool(held)
        if goes_on and calm >= _CALM_FRAMES and len(held) < SETTINGS.longest_interruption:
            held.append(frame)
            continue
        is_alike = is_picture and unlike < 1 / SETTINGS.abruptness
        for one in held:
            is_corrupt = is_alike and not one.glitch.hides_scene
            yield replace(one, glitch=Glitch.CORRUPT) if is_corrupt else one
        held = []
        if is_picture:
            last, calm = frame, calm + 1 if is_alike else 0
        yield frame
    yield from held


def _unlikeness(first: Thumbnail, second: Thumbnail) -> float:
    """Above 1 for an unrelated picture, or one with lost rows."""
    unrelated = min(first.changes(second)[PATTERN], 1 - first.resemblance(second))
    lost = abs(first.dead_rows - second.dead_rows)
    return float(max(unrelated / SETTINGS.cut_pattern, lost / SETTINGS.lost_rows))
