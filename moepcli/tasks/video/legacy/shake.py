"""Models of format version 2 for a camera that shakes, which move frames by whole pixels.

The move is the peak of the phase correlation, in which every edge has the same say, so that
neither the light nor a large object pulls it aside.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from moepcli.arrays import Array, Floats
from moepcli.runtime.threads import parallel_map
from moepcli.storage import stored
from moepcli.tasks.video.em.background import Background
from moepcli.tasks.video.image.filters import (
    blur,
    side_of,
)
from moepcli.tasks.video.model import Poses, RunLabels

Offset = tuple[int, int]

_LARGEST_SHAKE = 0.08  # sides


@dataclass(frozen=True)
class Anchor:
    """`luma` is the view that frames are moved onto."""

    luma: Floats = stored("luma")

    def offset(self, luma: Floats) -> Offset:
        """The move down and across that lays a frame on the view."""
        cross = self._phases * _phases(_filled(luma)).conj()
        match = np.fft.irfft2(cross, luma.shape)
        reach = min(round(_LARGEST_SHAKE * side_of(luma)), min(luma.shape) // 4)
        steps = np.arange(-reach, reach + 1)
        near = match[np.ix_(steps, steps)]
        # Compression leaves a grid that stands still, but its peak is a single pixel.
        near = blur(near, 1) + near / 3
        down, across = np.unravel_index(near.argmax(), near.shape)
        return (int(steps[down]), int(steps[across])) if near.any() else (0, 0)

    def steady(self, planes: Floats) -> list[Offset]:
        """Move (frames, planes, rows, cols) in place, with NaN where they show nothing."""

        def steady(frame: Floats) -> Offset:
            offset = self.offset(frame[0])
            frame[:] = moved(frame, offset, np.nan)
            return offset

        return parallel_map(steady, planes)

    @cached_property
    def _phases(self) -> Array:
        return _phases(self.luma)


@dataclass(frozen=True, kw_only=True)
class SteadiedBackground(Background):
    """Frames are moved onto the `anchor` to be labelled, and the labels are moved back."""

    kind = "pmoep-mrf-steadied"

    anchor: Anchor = stored("anchor")

    def label(self, frames: Floats, components: bool = True, poses: Poses = ()) -> RunLabels:
        frames = frames.copy()
        offsets = np.negative(self.anchor.steady(frames))
        found = super().label(frames, components)

        def moved_back(pictures: Array) -> Array:
            return np.stack(list(map(moved, pictures, offsets)))

        labels = None if found.components is None else moved_back(found.components)
        return RunLabels(moved_back(found.backgrounds), moved_back(found.log_odds), labels)

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"steadied": True}


def moved(pictures: Array, offset: Offset, fill: float | None = None) -> Array:
    """Moved down and across. What comes into view is `fill`, or else continues the edge."""
    for axis, step in zip((-2, -1), offset, strict=True):
        source = np.arange(pictures.shape[axis]) - step
        pictures = pictures.take(source, axis, mode="clip")
        if fill is not None:
            pictures.swapaxes(axis, -1)[..., (source < 0) | (source >= len(source))] = fill
    return pictures


def _filled(lumas: Floats) -> Floats:
    seen = ~np.isnan(lumas)
    return np.where(seen, lumas, lumas[seen].mean() if seen.any() else 0)


def _phases(luma: Floats) -> Array:
    window = np.outer(*(np.sqrt(np.hanning(length), dtype=np.float32) for length in luma.shape))
    spectrum = np.fft.rfft2((luma - luma.mean()) * window)
    return np.asarray(spectrum / (abs(spectrum) + 1e-3))
