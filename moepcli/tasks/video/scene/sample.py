"""The frames that a model is fitted to."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Self

import numpy as np

from moepcli.arrays import Array, Floats, Mask
from moepcli.runtime.threads import parallel_map
from moepcli.tasks.video.filters import dilate, median_in_time, repeat, shrink
from moepcli.tasks.video.levels import Levels, reduction

_FULL_SIZE_FRAMES = 8
_DARK = 16.0  # levels added to a brightness before dividing by it


@dataclass(frozen=True)
class Sample:
    """`planes` is (frames, planes, rows, cols), with each pixel's median where it is `missing`.

    Where frames are modelled at a reduced size, a few are kept whole in `originals`, by index.
    """

    levels: Levels
    planes: Floats
    missing: Mask
    originals: dict[int, Array]

    @classmethod
    def gather(cls, frames: Iterable[Array], count: int, shape: tuple[int, int, int]) -> Self:
        """Take the next `count` frames, shrinking each as it comes."""
        factor = reduction(shape)
        keep = np.linspace(0, count - 1, _FULL_SIZE_FRAMES).astype(int) if factor > 1 else ()
        small, originals, whole = [], {}, True
        for index, pixels in enumerate(islice(frames, count)):
            whole &= pixels.dtype.kind != "f"
            if index in keep:
                originals[index] = pixels
            small.append(_shrunk(pixels, factor) if factor > 1 else pixels)
        levels = Levels.estimate(small, shape, whole)
        planes = np.stack(parallel_map(levels.full_planes, small))
        missing = np.isnan(planes[:, 0])
        if missing.any():
            usual = np.nan_to_num(median_in_time(planes, ~missing), posinf=0)
            np.copyto(planes, usual, where=missing[:, None])
        return cls(levels, planes, missing, originals)

    def detail(self, foreground: Mask) -> Floats | None:
        """What shrinking took from the background, as a share of its brightness."""
        if not self.originals:
            return None
        levels = self.levels
        rows, cols, planes = levels.frame_shape
        total = np.zeros((planes, rows, cols), np.float32)
        weight = np.full((rows, cols), 1e-3, np.float32)
        for index, pixels in self.originals.items():
            smooth = levels.enlarged(self.planes[index])
            hidden = dilate(foreground[index] | self.missing[index], 2)
            light = brightness(smooth) * ~repeat(hidden, levels.factor, smooth.shape)
            total += np.nan_to_num(levels.full_planes(pixels) - smooth) * light
            weight += light * light
        return total / weight


def brightness(planes: Floats) -> Floats:
    return np.asarray(np.abs(planes[0]) + _DARK)


def _shrunk(pixels: Array, factor: int) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        channels = np.ascontiguousarray(np.moveaxis(pixels, 2, 0), Levels.dtype_for(pixels))
        return np.moveaxis(shrink(channels, factor), 0, 2)
