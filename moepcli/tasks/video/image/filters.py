"""Small operations on pictures, which lie in the last two axes of an array."""

import math
from typing import Any

import cv2
import numpy as np

from moepcli.arrays import Array, Floats, Mask
from moepcli.runtime.kernels import kernel
from moepcli.runtime.threads import blocks, parallel_map

f32: Any = np.float32
"""Wraps each constant in a kernel: a bare float would halve its speed by making it float64."""

_ROWS_PER_TASK = 16
_COARSER_WEIGHT = 0.02  # of what a wider window has filled in
FAINT_SLOPES = 0.3  # the product of two slopes that rounding alone can give


def side_of(pictures: Array) -> float:
    """The side of a square of the same area. Every distance here is a share of it."""
    return math.sqrt(pictures.shape[-2] * pictures.shape[-1])


def factor_for(pictures: Array, side: int) -> int:
    """The whole factor that shrinks pictures to about this side, and to no less than 2 pixels."""
    return max(min(round(side_of(pictures) / side), min(pictures.shape[-2:]) // 2), 1)


def probes(length: int, count: int, seed: int = 0) -> Array:
    """Ascending indices, one from each of `count` equal stretches, so on no regular grid."""
    if length <= count:
        return np.arange(length)
    edges = np.arange(count + 1) * length // count
    return np.random.default_rng(seed).integers(edges[:-1], edges[1:])


def flat(pictures: Array) -> Array:
    """The same array with each picture as one row."""
    return pictures.reshape(*pictures.shape[:-2], pictures.shape[-2] * pictures.shape[-1])


def shrink(pictures: Floats, factor: int) -> Floats:
    """The means of square blocks. Rows and columns that fill no block are left out."""
    if factor == 1:
        return pictures
    rows, cols = (length // factor * factor for length in pictures.shape[-2:])
    lines = sum(pictures[..., offset:rows:factor, :] for offset in range(factor))
    cells = sum(np.asarray(lines)[..., offset:cols:factor] for offset in range(factor))
    return np.asarray(cells / factor**2)


def repeat(cells: Array, factor: int, shape: tuple[int, ...]) -> Array:
    """Undo `shrink` by giving each pixel its block's value."""
    for axis in (-1, -2):
        cells = cells.take(np.arange(shape[axis]) // factor, axis, mode="clip")
    return cells


def enlarge(cells: Floats, factor: int, shape: tuple[int, ...]) -> Floats:
    """Undo `shrink` by bilinear interpolation."""
    for axis in (-1, -2) if factor > 1 else ():
        place = np.maximum((np.arange(shape[axis], dtype=np.float32) + 0.5) / factor - 0.5, 0)
        low, high = (cells.take(place.astype(int) + step, axis, mode="clip") for step in (0, 1))
        high -= low
        high *= (place % 1).reshape(-1, *[1] * (-1 - axis))
        cells = np.add(low, high, out=high)
    return cells


def blur(pictures: Array, radius: float) -> Floats:
    """The mean over a square window, of at least 3 x 3, with the edges continued outwards."""
    stack = np.ascontiguousarray(pictures, np.float32).reshape(-1, *pictures.shape[-2:])
    blurred = np.empty_like(stack)
    _blur(stack, max(round(radius), 1), blurred)
    return blurred.reshape(pictures.shape)


def spread(pictures: Floats, known: Mask, radii: tuple[float, ...] = (24, 8, 3)) -> Floats:
    """Smooth pictures that follow these where they are `known`, filled in from coarse to fine."""
    filled = np.zeros_like(pictures)
    for radius in radii:
        total, weight = (blur(blur(part, radius), radius) for part in (pictures * known, known))
        filled = (total + _COARSER_WEIGHT * filled) / (weight + _COARSER_WEIGHT)
    return filled


def dilate(masks: Mask, steps: int) -> Mask:
    """Grow by `steps` pixels in every direction."""
    grown, square = np.empty(masks.shape, np.uint8), np.ones((2 * steps + 1,) * 2, np.uint8)
    for index in np.ndindex(masks.shape[:-2]):
        cv2.dilate(np.ascontiguousarray(masks[index]).view(np.uint8), square, grown[index])
    return grown.view(bool)


def erode(masks: Mask, steps: int) -> Mask:
    return ~dilate(~masks, steps)


def opened(pictures: Floats, width: int) -> Floats:
    """Without the peaks that are narrower than a square of this width."""
    square, result = np.ones((width, width), np.uint8), np.empty_like(pictures)
    for index in np.ndindex(pictures.shape[:-2]):
        least = cv2.erode(pictures[index], square, anchor=(width // 2,) * 2)
        result[index] = cv2.dilate(least, square, anchor=((width - 1) // 2,) * 2)
    return result


def quantiles_in_time(
    frames: Floats, levels: tuple[float, ...], chosen: Mask | None = None
) -> Floats:
    """Each pixel's quantiles in (frames, planes, rows, cols), over the frames `chosen` for it."""

    def strip(rows: slice) -> Floats:
        values, counts = frames[:, :, rows], np.full((1, 1), len(frames))
        if chosen is not None:
            values, counts = np.where(chosen[:, None, rows], values, np.inf), chosen[:, rows].sum(0)
        places = np.multiply.outer(counts, levels).astype(int)[None]
        histories = np.moveaxis(values, 0, -1).copy()  # contiguous ones sort several times faster
        histories.sort()
        return np.moveaxis(np.take_along_axis(histories, places, -1), -1, 0)

    strips = parallel_map(strip, blocks(frames.shape[2], _ROWS_PER_TASK))
    return np.ascontiguousarray(np.concatenate(strips, 2))


def chosen_or_all(chosen: Mask) -> Mask | None:
    """(frames, rows, cols), with all frames for a pixel that has none. None if all are chosen."""
    completed = chosen | ~chosen.any(0)
    return None if completed.all() else completed


def median_in_time(frames: Floats, chosen: Mask | None = None) -> Floats:
    return np.asarray(quantiles_in_time(frames, (0.5,), chosen)[0])


def gradients(picture: Floats) -> Floats:
    """Sobel's slopes of one picture, in levels a pixel: (across and down, rows, cols)."""
    slopes = np.empty((2, *picture.shape), np.float32)
    _sobel(np.ascontiguousarray(picture), slopes)
    return slopes


def cosines_between(first: Floats, second: Floats) -> Floats:
    """The cosine of the angle between two pictures' slopes, or less where they are faint."""
    sizes = np.sqrt(np.square(first).sum(0) * np.square(second).sum(0))
    return np.asarray((first * second).sum(0) / (sizes + f32(FAINT_SLOPES)))


@kernel
def _blur(stack: Floats, radius: int, blurred: Floats) -> None:
    count, rows, cols = stack.shape
    line = np.empty(cols + 2 * radius, np.float32)
    share = f32(1 / (2 * radius + 1) ** 2)
    for index in range(count):
        picture, middle = stack[index], line[radius:]
        for row in range(rows):
            # Two rows or columns at a time, as storing the sum costs more than adding to it.
            target, here = blurred[index, row], picture[row]
            for col in range(cols):
                middle[col] = here[col]
            for step in range(1, radius + 1):
                above, below = picture[max(row - step, 0)], picture[min(row + step, rows - 1)]
                for col in range(cols):
                    middle[col] += above[col] + below[col]
            for col in range(radius):
                line[col], middle[cols + col] = middle[0], middle[cols - 1]
            for col in range(cols):
                target[col] = share * middle[col]
            for step in range(1, radius + 1):
                left, right = line[radius - step :], line[radius + step :]
                for col in range(cols):
                    target[col] += share * (left[col] + right[col])


@kernel
def _sobel(picture: Floats, slopes: Floats) -> None:
    rows, cols = picture.shape
    level, rise = np.empty(cols + 2, np.float32), np.empty(cols + 2, np.float32)
    for row in range(rows):
        above, here, below = picture[max(row - 1, 0)], picture[row], picture[min(row + 1, rows - 1)]
        for col in range(cols):
            level[col + 1] = above[col] + f32(2) * here[col] + below[col]
            rise[col + 1] = below[col] - above[col]
        level[0], level[cols + 1], rise[0], rise[cols + 1] = (
            level[1],
            level[cols],
            rise[1],
            rise[cols],
        )
        across, down = slopes[0, row], slopes[1, row]
        for col in range(cols):
            across[col] = f32(0.125) * (level[col + 2] - level[col])
            down[col] = f32(0.125) * (rise[col] + f32(2) * rise[col + 1] + rise[col + 2])
