"""The frames that a model is fitted to."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Self

import numpy as np

from moepcli.arrays import Array, Floats, Mask
from moepcli.tasks.video.image.filters import dilate, median_in_time, repeat, shrink
from moepcli.tasks.video.image.levels import Levels
from moepcli.tasks.video.image.shake import Anchor

Gauge = tuple[Levels, Anchor | None]
"""What makes two samples of a clip comparable: its units and its view."""

FULL_SIZE_FRAMES = 8
_DARK = 16.0  # levels added to a brightness before dividing by it


@dataclass(frozen=True)
class FrameSample:
    """`planes` is (frames, planes, rows, cols), with each pixel's median where it is `missing`.

    `numbers` are the frames' places in the clip. Pixels outside `region` count as missing, and hold
    their frame's median, so that they follow the light but have no edges.
    Where frames are modelled at a reduced size, a few are kept whole in `originals`, by index.
    """

    levels: Levels
    planes: Floats
    missing: Mask
    originals: dict[int, Array]
    numbers: Sequence[int]
    region: Mask | None
    anchor: Anchor | None

    @classmethod
    def gather(
        cls,
        frames: Iterable[Array],
        numbers: Sequence[int],
        shape: tuple[int, int, int],
        factor: int,
        region: Mask | None = None,
        like: Gauge | None = None,
        steadied: bool = True,
    ) -> Self:
        """Take the next frames, shrinking each as it comes. Measure them unless `like` has."""
        count = len(numbers)
        keep = np.linspace(0, count - 1, FULL_SIZE_FRAMES).astype(int) if factor > 1 else ()
        small, originals, whole = [], {}, True
        for index, pixels in enumerate(islice(frames, count)):
            whole &= pixels.dtype.kind != "f"
            if index in keep:
                originals[index] = pixels
            small.append(_shrunk(pixels, factor) if factor > 1 else pixels)
        ignored = None if region is None else outside(region, factor)
        if like is None:
            counted = small if ignored is None else [pixels[~ignored] for pixels in small]
            levels = Levels.estimate(counted, shape, factor, whole)
            planes = levels.stacked(small)
            lumas = planes[:, 0] if ignored is None else np.where(ignored, np.nan, planes[:, 0])
            anchor = Anchor.find(lumas) if steadied else None
        else:
            levels, anchor = like
            planes = levels.stacked(small)
        if anchor is not None:
            anchor.steady(planes)
            originals = {}  # they would lie beside the view by a part of a modelled pixel
        missing = np.isnan(planes[:, 0])
        if missing.any():
            usual = np.nan_to_num(median_in_time(planes, ~missing), posinf=0)
            np.copyto(planes, usual, where=missing[:, None])
        if ignored is not None:
            missing |= ignored
            for frame in planes:
                frame[:, ignored] = np.median(frame[:, ~ignored], 1, keepdims=True)
        return cls(levels, planes, missing, originals, numbers, region, anchor)

    @property
    def gauge(self) -> Gauge:
        return self.levels, self.anchor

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


def outside(region: Mask, factor: int) -> Mask:
    """The modelled pixels of which `region` covers less than half as much as it does of any."""
    covered = shrink(region.astype(np.float32), factor)
    return np.asarray(covered < covered.max() / 2)


def brightness(planes: Floats) -> Floats:
    return np.asarray(np.abs(planes[0]) + _DARK)


def _shrunk(pixels: Array, factor: int) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        channels = np.ascontiguousarray(np.moveaxis(pixels, 2, 0), Levels.dtype_for(pixels))
        return np.moveaxis(shrink(channels, factor), 0, 2)
