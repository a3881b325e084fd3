"""A set of aligned photographs, and the coarse grid of pixels on which the lights are fitted."""

import math
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from moepcli.arrays import Array, Floats, Integers
from moepcli.runtime.threads import parallel_map

_GRID_PIXELS = 2500
_ALL = slice(None)


class Stack(Protocol):
    """Images x rows x cols x channels, in memory or on disk."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, box: tuple[slice, ...], /) -> Array: ...


def read(stack: Stack, images: slice = _ALL, rows: slice = _ALL) -> Floats:
    """Fresh floats that hold the stored values, with NaN for masked entries and infinities."""
    stored = stack[images, rows, _ALL, _ALL]
    dtype = np.float32 if np.can_cast(stack.dtype, np.float32) else np.float64
    values: Floats = np.array(np.ma.getdata(stored), dtype, order="C")
    values[np.ma.getmask(stored) | np.isinf(values)] = np.nan
    return values


def read_one(stack: Stack, index: int) -> Floats:
    return np.asarray(read(stack, slice(index, index + 1))[0])


def as_matrix(images: Floats) -> Floats:
    """One column for each image, and one row for each channel of each pixel."""
    return np.ascontiguousarray(images.reshape(len(images), -1).T)


@dataclass(frozen=True)
class Grid:
    """Evenly spaced rows and columns of a picture whose size is `full`."""

    full: tuple[int, ...]
    rows: Integers
    cols: Integers

    @classmethod
    def over(cls, full: tuple[int, ...], pixels: int = _GRID_PIXELS) -> Self:
        rows, cols, _ = full
        step = math.ceil(max(math.sqrt(rows * cols / pixels), max(rows, cols) / pixels))
        return cls(full, *(np.arange((n - 1) % step // 2, n, step) for n in (rows, cols)))

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.rows), len(self.cols), self.full[2]

    def sample(self, stack: Stack) -> Floats:
        """The photographs on the grid, as a matrix."""
        crossing = np.ix_(self.rows, self.cols)
        images = parallel_map(lambda i: read_one(stack, i)[crossing], range(stack.shape[0]))
        return as_matrix(np.stack(images))

    def pick(self, matrix: Array) -> Array:
        """The grid's rows of a matrix that has those of the whole picture."""
        picked = matrix.reshape(*self.full, -1)[np.ix_(self.rows, self.cols)]
        return np.asarray(picked.reshape(-1, matrix.shape[1]))

    def spread(self, matrix: Array, rows: slice) -> Array:
        """The reverse of `pick` for these rows of the picture: the nearest pixel of the grid."""
        nearest = [
            np.searchsorted((chosen[:-1] + chosen[1:]) / 2, np.arange(length))
            for chosen, length in zip((self.rows, self.cols), self.full, strict=False)
        ]
        spread = matrix.reshape(*self.shape, -1)[nearest[0][rows]].take(nearest[1], 1)
        return np.asarray(spread.reshape(-1, matrix.shape[1]))

    def local_mean(self, matrix: Array, reach: float) -> Floats:
        """Each column's mean over the channels and a square that is `reach` of the picture wide."""
        rows, cols, channels = self.shape
        side = max(int(reach * math.sqrt(rows * cols)) | 1, 3)
        planes = matrix.reshape(*self.shape, -1).mean(2, np.float32)
        smooth = _running_mean(_running_mean(planes, side).swapaxes(0, 1), side).swapaxes(0, 1)
        return np.asarray(smooth[:, :, None].repeat(channels, 2).reshape(matrix.shape))

    def local_median(self, column: Floats, side: int) -> Floats:
        """The median of each channel over a square of `side` points, as (pixels, 1)."""
        margins = ((side // 2, side // 2),) * 2 + ((0, 0),)
        padded = np.pad(column.reshape(self.shape), margins, "symmetric")
        squares = sliding_window_view(padded, (side, side), (0, 1))
        return np.asarray(np.median(squares, (3, 4)).reshape(-1, 1))


def _running_mean(values: Floats, side: int) -> Floats:
    """Along the first axis, mirrored at its ends. Importing scipy.ndimage would take longer."""
    padded = np.pad(values, ((side // 2, side // 2), (0, 0), (0, 0)), "symmetric")
    total = padded[: len(values)].copy()
    for shift in range(1, side):
        total += padded[shift : shift + len(values)]
    return total / side
