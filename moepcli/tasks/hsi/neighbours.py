"""Predicting each value of a cube from the eight pixels around it. NaN is missing."""

import numpy as np

from moepcli.arrays import Floats, Integers, Mask

_CORNERS = [(-1, -1), (-1, 1), (1, -1), (1, 1)]
_BESIDE = [(-1, 0), (1, 0), (0, -1), (0, 1)]


def median_around(cube: Floats) -> Floats:
    """The median of the neighbours that are there, or NaN if none is."""
    ordered = np.stack(_shifted(cube, _BESIDE + _CORNERS), -1)
    ordered.sort()
    median = (ordered[..., 3] + ordered[..., 4]) / 2
    short = np.isnan(ordered[..., -1])
    some = ordered[short]
    counts, each = np.count_nonzero(~np.isnan(some), 1), np.arange(len(some))
    median[short] = (some[each, (counts - 1) // 2] + some[each, counts // 2]) / 2
    return np.asarray(median)


def mean_around(cube: Floats) -> Floats:
    """The mean of the neighbours that are there, with the diagonal ones at half weight."""

    def sums(values: Floats) -> Floats:
        padded = np.pad(values, ((1, 1), (1, 1), (0, 0)))
        down = padded[:-2] + 2 * padded[1:-1] + padded[2:]
        return np.asarray(down[:, :-2] + 2 * down[:, 1:-1] + down[:, 2:] - 4 * values)

    there = ~np.isnan(cube)
    weights = sums(there.astype(np.float32))
    return sums(np.where(there, cube, 0)) / np.where(weights > 0, weights, np.nan)


def shoulders(cube: Floats) -> Floats:
    """The mean of the four pixels beside each value, less that of the four at its corners."""
    return np.asarray(np.mean(_shifted(cube, _BESIDE), 0) - np.mean(_shifted(cube, _CORNERS), 0))


def unbroken(rows: Integers, cols: Integers) -> Mask:
    """The pixels of a sample whose neighbours in it are their neighbours in the scene."""
    joined = [np.pad(np.diff(lines) == 1, 1, constant_values=True) for lines in (rows, cols)]
    return np.asarray(np.outer(*(links[:-1] & links[1:] for links in joined)))


def _shifted(cube: Floats, offsets: list[tuple[int, int]]) -> list[Floats]:
    padded = np.pad(cube, ((1, 1), (1, 1), (0, 0)), constant_values=np.nan)
    return [padded[1 + i :, 1 + j :][: len(cube), : cube.shape[1]] for i, j in offsets]
