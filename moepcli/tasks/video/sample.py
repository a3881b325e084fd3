"""The frames that a model is fitted to."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from moepcli.arrays import Array, Floats, Mask
from moepcli.tasks.video.image.filters import dilate, median_in_time, repeat, shrink
from moepcli.tasks.video.image.levels import Levels, brightness
from moepcli.tasks.video.image.mosaic import Layout, Mosaic, fill_in_place, lay_out, with_rim
from moepcli.tasks.video.image.registration import Picture, laid_on

FULL_SIZE_FRAMES = 8


@dataclass(frozen=True)
class FrameSample:
    """`planes` is (frames, planes, rows, cols), with each pixel's median where it is `missing`.

    `numbers` are the frames' places in the clip. Pixels outside `region` count as missing.
    Where frames are modelled at a reduced size, a few are kept whole in `originals`, by index.
    With a `mosaic`, the frames have been laid on it, and the rest of it is missing.
    """

    levels: Levels
    planes: Floats
    missing: Mask
    originals: dict[int, Array]
    numbers: Sequence[int]
    region: Mask | None
    mosaic: Mosaic | None

    @classmethod
    def gather(
        cls,
        frames: Iterable[Array],
        numbers: Sequence[int],
        shape: tuple[int, int, int],
        factor: int,
        region: Mask | None = None,
        levels: Levels | None = None,
        layout: Layout | None = None,
    ) -> Self:
        """Shrink each frame as it comes. Measure their `levels`, unless those are given."""
        is_shrunk = factor > 1 and layout is None
        keep = np.linspace(0, len(numbers) - 1, FULL_SIZE_FRAMES).astype(int) if is_shrunk else ()
        small, originals, whole = [], {}, True
        for index, pixels in enumerate(frames):
            whole &= pixels.dtype.kind != "f"
            if index in keep:
                originals[index] = pixels
            small.append(_shrunk(pixels, factor) if factor > 1 else pixels)
        ignored = None if region is None else outside(region, factor)
        if levels is None:
            counted = small if ignored is None else [pixels[~ignored] for pixels in small]
            levels = Levels.estimate(counted, shape, factor, whole)
        planes, mosaic = levels.stacked(small), None
        del small
        if ignored is not None:
            planes[..., ignored] = np.nan
        if layout is not None:
            planes, mosaic = lay_out(planes, layout)
        missing = np.isnan(planes[:, 0])
        if missing.any():
            fill_in_place(planes, missing)
        return cls(levels, planes, missing, originals, numbers, region, mosaic)

    def laid_out(self, pixels: Array) -> Floats | None:
        """Another frame as these are, with their median for what it does not show.

        None if it cannot be found on the mosaic.
        """
        planes = self.levels.planes(pixels)
        if self.region is not None:
            planes[:, outside(self.region, self.levels.factor)] = np.nan
        if self.mosaic is not None:
            planes[:, with_rim(self.mosaic.overlay)] = np.nan
            pose = self.mosaic.picture.locate(Picture(planes[0]), np.eye(3))
            if pose is None:
                return None
            planes = laid_on(planes, pose, self.mosaic.picture.size)
        gaps = np.isnan(planes)
        return np.where(gaps, median_in_time(self.planes), planes) if gaps.any() else planes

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


def _shrunk(pixels: Array, factor: int) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        channels = np.ascontiguousarray(np.moveaxis(pixels, 2, 0), Levels.dtype_for(pixels))
        return np.moveaxis(shrink(channels, factor), 0, 2)
