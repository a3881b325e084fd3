"""A frame in brief, and how two frames differ. No measure here depends on the clip's units."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import cv2
import numpy as np

from moepcli.arrays import Array, Floats, Mask
from moepcli.tasks.video.image.filters import repeat
from moepcli.tasks.video.image.levels import tamed

PATTERN, TINT, SATURATION = range(3)
"""The measures of `Thumbnail.changes`."""

_CELLS, _CELL = (24, 32), 4  # rows and columns of cells, and the pixels read along each one's side
_PARTS_PER_SIDE = 4
_GREY = 0.005  # a saturation that codecs give to grey
_ALIKE = 0.6  # the correlation of slopes in a part that shows the same things
_SNOW = 0.25  # the correlation of neighbours below which a row is noise


@dataclass(frozen=True)
class Thumbnail:
    """`grid` holds evenly spread pixels as they are, with the channels last."""

    grid: Array

    @classmethod
    def of(cls, pixels: Array, region: Mask | None = None) -> Self:
        rows, cols = (
            min(count * _CELL, length // _CELL * _CELL)
            for count, length in zip(_CELLS, pixels.shape, strict=False)
        )
        if pixels.dtype == np.uint8 and region is None:
            return cls(np.atleast_3d(cv2.resize(pixels, (cols, rows), interpolation=0)))
        places = np.ix_(
            np.arange(rows) * pixels.shape[0] // rows, np.arange(cols) * pixels.shape[1] // cols
        )
        return cls(tamed(pixels[places], None if region is None else region[places]))

    def steps(self, other: Self) -> Floats:
        """Each cell's mean difference from another frame's pixels, in ascending order."""
        same_type = self.grid.dtype == other.grid.dtype
        first, second = (t.grid if same_type else t.grid.astype(float) for t in (self, other))
        return np.sort(_cell_means(cv2.absdiff(first, second)), None)

    def changes(self, other: Self, where_alike: bool = False) -> Floats:
        """From 0 for the same view in the same mode, whatever the exposure. See `PATTERN`.

        `where_alike` compares colours only in the parts that show the same things.
        """
        correlations = _correlations(self._slopes, other._slopes)
        pattern = 1 - _quantile(correlations, 0.75)
        first, second = self._chromaticity, other._chromaticity
        if where_alike:
            alike = correlations > _ALIKE
            if alike.mean() < 1 / 3:
                return np.array([pattern, 0, 0])
            cells = repeat(alike, _part_side(self._slopes), self._slopes.shape)
            first, second = first[:, cells], second[:, cells]
        tint = max(abs(_quantile(shift, 0.5)) for shift in first - second)
        saturation = np.log((abs(first).mean() + _GREY) / (abs(second).mean() + _GREY))
        return np.array([pattern, tint, abs(saturation)])

    def resemblance(self, other: Self) -> float:
        """The correlation of luma, which a jolt of the camera hardly lowers."""
        first, second = (t._luma - t._luma.mean() for t in (self, other))
        sizes = np.linalg.norm(first) * np.linalg.norm(second)
        return float((first * second).sum() / sizes) if sizes else 1.0

    def agreements(self, other: Self) -> tuple[float, float]:
        """How well fine detail matches in the median part and in the best few, from 0 to 1."""
        parts = _correlations(self._fine_slopes, other._fine_slopes)
        return _quantile(parts, 0.5), _quantile(parts, 0.85)

    @cached_property
    def contrast(self) -> float:
        """The spread of luma, without what a caption or a lamp adds."""
        lumas = np.sort(self._luma, None)
        rare = len(lumas) // 20
        return float(lumas[-1 - rare] - lumas[rare])

    @cached_property
    def coherence(self) -> float:
        """The correlation of neighbouring pixels: near 1 for a picture, and 0 for noise."""
        luma = self._fine_luma
        return float(1 - np.square(np.diff(luma)).mean() / (2 * luma.var() or 1))

    @cached_property
    def dead_rows(self) -> float:
        """The share of rows that are flat or mere noise, as a decoder leaves those that it lost."""
        steps = abs(np.diff(self._fine_luma))
        is_rough = (steps > self.contrast / 8).mean(1) > 0.5
        is_noise = np.square(steps).mean(1) / 2 > (1 - _SNOW) * self._fine_luma.var(1)
        return float(np.mean(~steps.any(1) | (is_rough & is_noise)))

    @cached_property
    def _cells(self) -> Floats:
        return np.ascontiguousarray(np.moveaxis(np.atleast_3d(_cell_means(self.grid)), 2, 0))

    @cached_property
    def _luma(self) -> Floats:
        return np.asarray(self._cells.mean(0))

    @cached_property
    def _fine_luma(self) -> Floats:
        channels = self.grid.shape[2]
        return np.asarray(sum(self.grid[..., channel] / channels for channel in range(channels)))

    @cached_property
    def _slopes(self) -> Floats:
        return _root_slopes(self._luma)

    @cached_property
    def _fine_slopes(self) -> Floats:
        return _root_slopes(self._fine_luma)

    @cached_property
    def _chromaticity(self) -> Floats:
        """Each channel's excess over luma, as a share of it, but less in the dark."""
        light = self._luma - min(self._cells.min(), 0)
        return np.asarray((self._cells - self._luma) / (light + (light.mean() / 4 or 1)))


def _quantile(values: Floats, level: float) -> float:
    """numpy's own takes twenty times as long on so few values."""
    return float(np.sort(values, None)[int(level * values.size)])


def _part_side(pictures: Floats) -> int:
    return max(min(pictures.shape[-2:]) // _PARTS_PER_SIDE, 1)


def _cell_means(grid: Array) -> Floats:
    values = grid.astype(np.float32) if grid.dtype == np.uint8 else grid
    size = (grid.shape[1] // _CELL, grid.shape[0] // _CELL)
    return np.asarray(cv2.resize(values, size, interpolation=cv2.INTER_AREA), float)


def _root_slopes(luma: Floats) -> Floats:
    """Roots let every edge count, and not the few strongest alone."""
    slopes = np.zeros((2, *luma.shape))
    slopes[0, :, 1:], slopes[1, 1:] = np.diff(luma, axis=1), np.diff(luma, axis=0)
    return np.asarray(np.copysign(np.sqrt(abs(slopes)), slopes))


def _correlations(first: Floats, second: Floats) -> Floats:
    """Of two pictures' slopes, in each of a few parts. Parts that are flat in both agree."""
    products = np.stack([first * second, first * first, second * second]).sum(1)
    side = _part_side(first)
    rows, cols = (length // side for length in first.shape[1:])
    parts = products[:, : rows * side, : cols * side].reshape(3, rows, side, -1).sum(2)
    both, one, other = parts.reshape(3, rows, cols, side).sum(3)
    sizes = np.sqrt(one) * np.sqrt(other)
    return np.asarray(np.divide(both, sizes, out=np.asarray(one == other, float), where=sizes > 0))
