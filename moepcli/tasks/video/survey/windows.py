"""Which frames share a model, and which of them it is fitted to."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Self

import numpy as np

from moepcli.arrays import Integers
from moepcli.tasks.video.image.filters import probes
from moepcli.tasks.video.image.registration import Size
from moepcli.tasks.video.settings import SETTINGS
from moepcli.tasks.video.survey.census import Census
from moepcli.tasks.video.survey.glitches import Glitch
from moepcli.tasks.video.survey.mosaics import Canvas, share_out

_LEAST_FRAMES = 4  # of a scene or a mosaic beside others; fewer cannot show what moves


@dataclass(frozen=True, eq=False)
class View:
    """The usable frames of one scene, and of one mosaic if the camera moves.

    `helpers` are those and the others of the scene that show much of the same mosaic.
    """

    scene: int
    site: int
    frames: Integers
    helpers: Integers
    canvas: Canvas | None = None


@dataclass(frozen=True, eq=False)
class Window:
    """A model is fitted to the `sampled` frames, for these `frames` of the view."""

    view: View
    frames: Integers
    sampled: list[int]


@dataclass(frozen=True)
class Schedule:
    """`stretches` cover the clip in order. A window has several if the camera comes back to it."""

    stretches: list[tuple[range, Window]]
    glitches: Integers

    @classmethod
    def plan(cls, census: Census, size: Size, length: int, sampled: int) -> Self:
        """For frames of this `size`, and windows of about `length` frames."""
        numbers, glitches = np.array(census.numbers), census.glitches.copy()
        views = list(_views(census, size))
        if not views:  # nothing is left to judge the frames by, so all are used
            views = [View(0, 0, numbers, numbers)]
            glitches[glitches != Glitch.REPEATED] = Glitch.NONE
        windows = [window for view in views for window in _windows(view, length, sampled)]
        owners = np.full(len(numbers), -1)
        for index, window in enumerate(windows):
            owners[window.frames - numbers[0]] = index
        strays = (owners < 0) & (glitches == Glitch.NONE)
        glitches[strays] = Glitch.UNREGISTERED if census.placed else Glitch.CORRUPT
        for index in (np.flatnonzero(glitches[1:] == Glitch.REPEATED) + 1).tolist():
            glitches[index] = max(glitches[index - 1], Glitch.REPEATED)
        # Each of the other frames goes with the last usable one before it.
        owned = np.flatnonzero(owners >= 0)
        latest = np.searchsorted(owned, range(len(owners)), "right") - 1
        owners = owners[owned[np.maximum(latest, 0)]]
        stretches, start = [], census.numbers.start
        for owner, run in groupby(owners.tolist()):
            stop = start + len(list(run))
            stretches.append((range(start, stop), windows[owner]))
            start = stop
        return cls(stretches, glitches)

    @property
    def windows(self) -> list[Window]:
        """In the order in which they are first needed."""
        return list(dict.fromkeys(window for _, window in self.stretches))


def spaced(numbers: Sequence[int] | Integers, most: int) -> list[int]:
    """Frames from all over these, unevenly, so that nothing periodic is caught in one pose."""
    return [int(numbers[place]) for place in probes(len(numbers), most)]


def _views(census: Census, size: Size) -> Iterator[View]:
    numbers, usable = np.array(census.numbers), census.glitches == Glitch.NONE
    least = min(_LEAST_FRAMES, len(numbers))
    for scene in np.unique(census.scenes).tolist():
        frames = numbers[usable & (census.scenes == scene)]
        site = int(census.sites[np.argmax(census.scenes == scene)])
        if not census.placed:
            if len(frames) >= least:
                yield View(scene, site, frames, frames)
            continue
        placed = {number: census.placed[number] for number in frames.tolist()}
        for members in share_out(placed, size):
            canvas = Canvas.around([placed[number] for number in members], size)
            reach = SETTINGS.helper_reach
            near = frames[(frames > members[0] - reach) & (frames < members[-1] + reach)].tolist()
            helpers = np.union1d(members, [n for n in near if canvas.can_use(placed[n], size)])
            if len(helpers) >= least:
                yield View(scene, site, np.array(members), helpers.astype(int), canvas)


def _windows(view: View, length: int, sampled: int) -> Iterator[Window]:
    parts = max(round(len(view.frames) / length), 1)
    edges = [len(view.frames) * part // parts for part in range(parts + 1)]
    limits = np.searchsorted(view.helpers, view.frames[edges[1:-1]])
    own = np.split(view.frames, edges[1:-1])
    for frames, helpers in zip(own, np.split(view.helpers, limits), strict=True):
        yield Window(view, frames, spaced(helpers, sampled))
