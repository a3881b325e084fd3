"""Weighted total-variation smoothing of a picture, by coordinate ascent on its dual.

Value flows between neighbouring pixels, from high to low, up to the strength of their bond. Only
the sign of the result is used, so the work is kept to the surroundings of candidates.

Each row is held with its even columns first and its odd ones after. A pixel's neighbour is then
always at a fixed distance, and the bonds of one turn share no pixel, so every loop vectorises.
"""

import cv2
import numpy as np

from moepcli.arrays import Floats, Integers, Mask
from moepcli.runtime.kernels import kernel

_EVEN, _OVERSHOOT = 0.5, 0.9  # shares of a gap that flow; overshooting spreads value faster
_MARGIN = 8  # pixels around a candidate that take part
_LANES = 16  # pairs of columns; stretches are multiples of this, which leaves loops no remainder


def stretches_around(candidates: Mask) -> Integers:
    """For each row, the start and stop of the pairs of columns that are worth smoothing."""
    cols = candidates.shape[1]
    spans = np.stack([cols - candidates.argmax(1), cols - candidates[:, ::-1].argmax(1)], 1)
    spans = (spans * candidates.any(1, keepdims=True)).astype(np.float32)
    from_right, stop = cv2.dilate(spans, np.ones((2 * _MARGIN + 1, 1), np.uint8)).astype(int).T
    first = np.maximum(cols - from_right - _MARGIN, 0) // (2 * _LANES)
    last = (np.minimum(stop + _MARGIN, cols) - 1) // (2 * _LANES)
    return np.asarray(np.stack([first, last + 1], 1) * _LANES * (stop > 0)[:, None])


class Flow:
    """The state of one picture, given (across and down, rows, cols) of bonds to the next pixel.

    Only the bonds within the `stretches` are read. Beyond them, no value is left positive.
    """

    def __init__(self, picture: Floats, bonds: Floats, stretches: Integers) -> None:
        rows, cols = picture.shape
        half = (cols // (2 * _LANES) + 2) * _LANES  # with room for a stretch to overrun
        self._picture, self._stretches = picture, stretches
        self._values = np.zeros((rows + 1, 2 * half), np.float32)
        self._bonds, self._flows = np.zeros((2, 2, rows, 2 * half), np.float32)
        for source, target in zip(bonds, self._bonds, strict=True):
            _unzip(source, stretches, target)
        self._bonds[0, np.arange(rows), half + stretches[:, 1] - 1] = (
            0  # they lead out of a stretch
        )

    def advance(self, sweeps: int) -> None:
        """Smooth the picture further, in place. It may have been changed since the last call."""
        _unzip(self._picture, self._stretches, self._values)
        steps = np.full(sweeps, _OVERSHOOT, np.float32)
        steps[-3:] = _EVEN  # or the last overshoot would leave stripes where values are near 0
        _sweep(
            self._values.ravel(), self._bonds.ravel(), self._flows.ravel(), self._stretches, steps
        )
        _zip(self._values, self._stretches, self._picture)


@kernel
def _unzip(source: Floats, stretches: Integers, target: Floats) -> None:
    rows, cols = source.shape
    for row in range(rows):
        start, stop = stretches[row, 0], min(2 * stretches[row, 1], cols)
        line, count = source[row, 2 * start : stop], stop - 2 * start
        evens, odds = target[row, start:], target[row, target.shape[1] // 2 + start :]
        for pair in range(count // 2):
            evens[pair], odds[pair] = line[2 * pair], line[2 * pair + 1]
        if count % 2:
            evens[count // 2] = line[count - 1]


@kernel
def _zip(source: Floats, stretches: Integers, target: Floats) -> None:
    rows, cols = target.shape
    for row in range(rows):
        start, stop = stretches[row, 0], min(2 * stretches[row, 1], cols)
        whole, line, count = target[row], target[row, 2 * start : stop], stop - 2 * start
        evens, odds = source[row, start:], source[row, source.shape[1] // 2 + start :]
        for col in range(cols):
            whole[col] = -abs(whole[col])
        for pair in range(count // 2):
            line[2 * pair], line[2 * pair + 1] = evens[pair], odds[pair]
        if count % 2:
            line[count - 1] = evens[count // 2]


@kernel
def _sweep(
    values: Floats, bonds: Floats, flows: Floats, stretches: Integers, steps: Floats
) -> None:
    rows = len(stretches)
    width = len(values) // (rows + 1)
    half = width // 2
    for step in steps:
        for row in range(rows):
            even, count = row * width + stretches[row, 0], stretches[row, 1] - stretches[row, 0]
            if count > 0:
                odd = even + half
                _level(values, bonds, flows, even, odd, even, count, step)
                _level(values, bonds, flows, odd, even + 1, odd, count, step)
            if row + 1 < rows:
                start = max(stretches[row, 0], stretches[row + 1, 0])
                count = min(stretches[row, 1], stretches[row + 1, 1]) - start
                for here in range(row * width + start, (row + 1) * width, half):
                    _level(
                        values, bonds, flows, here, here + width, here + rows * width, count, step
                    )


@kernel
def _level(
    values: Floats,
    bonds: Floats,
    flows: Floats,
    near: int,
    far: int,
    bond: int,
    count: int,
    step: float,
) -> None:
    """Move value along `count` consecutive bonds. Unsigned indices spare a test for negatives."""
    for i in range(count):
        here, there, link = np.uint64(near + i), np.uint64(far + i), np.uint64(bond + i)
        low, high, before = values[here], values[there], flows[link]
        after = min(max(before + step * (high - low), -bonds[link]), bonds[link])
        flows[link] = after
        values[here], values[there] = low + (after - before), high - (after - before)
