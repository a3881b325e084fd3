"""A set of aligned photographs, and the coarse grid of pixels on which the lights are fitted."""

import math
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from moepcli.arrays import Array, Floats, Integers, Mask
from moepcli.runtime.threads import parallel_map
from moepcli.solver.scaling import column_quantile
from moepcli.tasks.faces.settings import SETTINGS

_ALL = slice(None)


class Stack(Protocol):
    """Images x rows x cols x channels, in memory or on disk."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, box: tuple[slice, ...], /) -> Array: ...


@dataclass(frozen=True)
class Photos:
    """`dtype` is the photographs' own, which `stack` may have widened to hold NaN.

    `mask` is rows x cols, and true where pixels count; None if all do. `pedestal` is taken
    off every value that is read.
    """

    stack: Stack
    dtype: np.dtype[Any]
    mask: Mask | None = None
    pedestal: float = 0.0

    def __len__(self) -> int:
        return self.stack.shape[0]

    @property
    def shape(self) -> tuple[int, ...]:
        """Rows, columns and channels."""
        return self.stack.shape[1:]

    @property
    def box(self) -> tuple[slice, ...]:
        """The rows and the columns that the mask spans."""
        if self.mask is None:
            return tuple(slice(0, side) for side in self.shape[:2])
        lines = (np.flatnonzero(self.mask.any(axis)) for axis in (1, 0))
        return tuple(slice(int(found[0]), int(found[-1]) + 1) for found in lines)

    def inside(self, picture: Floats) -> Floats:
        """Rows x cols x channels, with NaN outside the mask."""
        return picture if self.mask is None else np.where(self.mask[..., None], picture, np.nan)

    def one(self, index: int) -> Floats:
        """A whole photograph, whatever the mask."""
        return np.asarray(self._read(slice(index, index + 1), _ALL)[0])

    def strip(self, rows: slice) -> Floats:
        """These rows of every photograph as a matrix, with NaN outside the mask."""
        images = self._read(_ALL, rows)
        if self.mask is not None:
            images[:, ~self.mask[rows]] = np.nan
        return _as_matrix(images)

    def on_grid(self, grid: "Grid") -> Floats:
        """The grid's pixels of every photograph as a matrix, with NaN outside the mask."""
        crossing = np.ix_(grid.rows, grid.cols)
        images = np.stack(parallel_map(lambda index: self.one(index)[crossing], range(len(self))))
        if self.mask is not None:
            images[:, ~self.mask[crossing]] = np.nan
        return _as_matrix(images)

    def _read(self, images: slice, rows: slice) -> Floats:
        """Fresh floats that hold the stored values, with NaN for masked entries and infinities."""
        stored = self.stack[images, rows, _ALL, _ALL]
        dtype = np.float32 if np.can_cast(self.stack.dtype, np.float32) else np.float64
        values: Floats = np.array(np.ma.getdata(stored), dtype, order="C")
        values[np.ma.getmask(stored) | np.isinf(values)] = np.nan
        values -= self.pedestal
        return values


def pedestal_of(values: Floats) -> float:
    """What to take off values that vary little beside their size, as on a large black level; or 0.

    The solver resolves a thousandth of the usual value, and shadows are shares of it.
    """
    seen = values[~np.isnan(values)]
    low, high = np.quantile(seen, [SETTINGS.pedestal_quantile, 1 - SETTINGS.pedestal_quantile])
    spread = float(high) - float(low)
    is_raised = low > SETTINGS.least_pedestal * spread > 0
    return float(values.dtype.type(low - SETTINGS.pedestal_margin * spread)) if is_raised else 0.0


def _as_matrix(images: Floats) -> Floats:
    """One column for each image, and one row for each channel of each pixel."""
    return np.ascontiguousarray(images.reshape(len(images), -1).T)


@dataclass(frozen=True)
class Grid:
    """Evenly spaced rows and columns of a picture whose size is `full`.

    `observed` marks the rows of its matrices that hold any value, as (pixels, 1); None if all do.
    """

    full: tuple[int, ...]
    rows: Integers
    cols: Integers
    observed: Mask | None = None

    @classmethod
    def over(cls, photos: Photos) -> Self:
        """The grid that has about `grid_pixels` points inside the mask, and spans only that."""
        tall, wide = (part.stop - part.start for part in photos.box)
        counted = tall * wide if photos.mask is None else int(photos.mask.sum())
        area, points = max(counted, tall * wide / SETTINGS.grid_sparsity), SETTINGS.grid_pixels
        step = math.ceil(max(math.sqrt(area / points), max(tall, wide) / points))
        spans = (np.arange(part.start, part.stop) for part in photos.box)
        lines = (span[(len(span) - 1) % step // 2 :: step] for span in spans)
        return cls(photos.shape, next(lines), next(lines))

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.rows), len(self.cols), self.full[2]

    def pick(self, matrix: Array) -> Array:
        """The grid's rows of a matrix that has those of the whole picture."""
        picked = matrix.reshape(*self.full, -1)[np.ix_(self.rows, self.cols)]
        return np.asarray(picked.reshape(-1, matrix.shape[1]))

    def upsample(self, matrix: Array, rows: slice) -> Array:
        """The reverse of `pick` for these rows of the picture: the nearest pixel of the grid."""
        nearest = [
            np.searchsorted((chosen[:-1] + chosen[1:]) / 2, np.arange(length))
            for chosen, length in zip((self.rows, self.cols), self.full, strict=False)
        ]
        upsampled = matrix.reshape(*self.shape, -1)[nearest[0][rows]].take(nearest[1], 1)
        return np.asarray(upsampled.reshape(-1, matrix.shape[1]))

    def mean(self, matrix: Array) -> Floats:
        """Each column's mean over the observed pixels."""
        return np.asarray(matrix.mean(0, where=True if self.observed is None else self.observed))

    def local_mean(self, matrix: Array, side: float) -> Floats:
        """Each column's mean over the channels and a square, whose `side` is a share of the grid's.

        Only observed pixels count. A square without any gets the column's mean.
        """
        if self.observed is None:
            return self._box_filter(matrix, side)
        sums = self._box_filter(np.where(self.observed, matrix, 0), side)
        shares = self._box_filter(self.observed, side)
        means = np.zeros_like(sums) + self.mean(matrix).astype(sums.dtype)
        return np.asarray(np.divide(sums, shares, out=means, where=shares > 0))

    def local_median(self, values: Floats, side: int) -> Floats:
        """The median of each channel's observed pixels in a square of `side`, as (pixels, 1)."""
        if self.observed is not None:
            values = np.where(self.observed[:, 0], values, np.nan)
        margins = ((side // 2, side // 2),) * 2 + ((0, 0),)
        padded = np.pad(values.reshape(self.shape), margins, "symmetric")
        squares = sliding_window_view(padded, (side, side), (0, 1)).reshape(-1, side * side)
        return column_quantile(squares.T, 0.5, 0)[:, None]

    def _box_filter(self, matrix: Array, side: float) -> Floats:
        rows, cols, channels = self.shape
        points = max(int(side * math.sqrt(rows * cols)) | 1, 3)
        planes = matrix.reshape(*self.shape, -1).mean(2, np.float32)
        smooth = _running_mean(_running_mean(planes, points).swapaxes(0, 1), points).swapaxes(0, 1)
        return np.asarray(smooth[:, :, None].repeat(channels, 2).reshape(matrix.shape))


def _running_mean(values: Floats, side: int) -> Floats:
    """Along the first axis, mirrored at its ends. Importing scipy.ndimage would take longer."""
    padded = np.pad(values, ((side // 2, side // 2), (0, 0), (0, 0)), "symmetric")
    total = padded[: len(values)].copy()
    for shift in range(1, side):
        total += padded[shift : shift + len(values)]
    return total / side
