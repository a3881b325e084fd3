"""Following a camera that shakes: each frame is moved by whole pixels onto one view.

The move is the peak of the phase correlation, in which every edge has the same say, so that
neither the light nor a large object pulls it aside.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from moepcli.arrays import Array, Floats
from moepcli.runtime.threads import parallel_map
from moepcli.storage import stored
from moepcli.tasks.video.image.filters import (
    blur,
    cosines_between,
    factor_for,
    gradients,
    shrink,
    side_of,
)
from moepcli.tasks.video.settings import SETTINGS

Offset = tuple[int, int]

_TRIED_FRAMES = 9
_PARTS_PER_SIDE = 5


@dataclass(frozen=True)
class Anchor:
    """`luma` is the view that frames are moved onto."""

    luma: Floats = stored("luma")

    @classmethod
    def find(cls, lumas: Floats) -> Self | None:
        """For (frames, rows, cols), with NaN where missing. None unless the camera shakes."""
        tried = _filled(lumas[:: -(-len(lumas) // _TRIED_FRAMES)])
        offsets = parallel_map(cls(tried[len(tried) // 2]).offset, tried)
        if sum(map(any, offsets)) < 2:
            return None
        middle = np.median(offsets, 0).astype(int)
        steady = np.stack(list(map(moved, tried, np.subtract(offsets, middle))))
        # Waves and large objects have peaks too, but following them steadies only a part.
        if np.median(_agreement(steady) - _agreement(tried)) < SETTINGS.steadier:
            return None
        return cls(np.median(steady, 0))

    def offset(self, luma: Floats) -> Offset:
        """The move down and across that lays a frame on the view."""
        cross = self._phases * _phases(_filled(luma)).conj()
        match = np.fft.irfft2(cross, luma.shape)
        reach = min(round(SETTINGS.largest_shake * side_of(luma)), min(luma.shape) // 4)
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


def _agreement(lumas: Floats) -> Floats:
    """In a few parts of the picture, the mean cosine between the slopes of successive frames."""
    cosines = np.mean([cosines_between(*pair) for pair in pairwise(map(gradients, lumas))], 0)
    return shrink(cosines, factor_for(cosines, _PARTS_PER_SIDE))
