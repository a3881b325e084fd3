"""Weighted total-variation smoothing of a picture, by coordinate ascent on its dual.

Value flows between neighbouring pixels, from high to low, up to the strength of their bond. Only
the sign of the result is used, so the work is kept to the surroundings of positive pixels.

Each row is held with its even columns first and its odd ones after. A pixel's neighbour is then
always at a fixed distance, and the bonds of one turn share no pixel, so every loop vectorises.
"""

import numpy as np

from moepcli.arrays import Floats, Integers
from moepcli.runtime.kernels import kernel
from moepcli.runtime.threads import blocks

_EVEN, _OVERSHOOT = 0.5, 0.9  # shares of a gap that flow; overshooting spreads value faster
_MARGIN = 8  # pixels around a positive one that take part
_LANES = 16  # stretches of a row are multiples of this, which leaves loops no remainder
_SWEEPS_PER_SURVEY = 4


class Flow:
    """The state of one picture, given (across and down, rows, cols) of bonds to the next pixel."""

    def __init__(self, bonds: Floats) -> None:
        _, rows, cols = bonds.shape
        self._half = (cols // (2 * _LANES) + 2) * _LANES  # with room for a stretch to overrun
        self._bonds = np.zeros((2 * rows, 2 * self._half), np.float32)
        self._flows = np.zeros(self._bonds.size, np.float32)
        _unzip(bonds.reshape(-1, cols), self._bonds)

    def advance(self, picture: Floats, sweeps: int) -> None:
        """Smooth `picture` further, in place. It may have been changed since the last call."""
        values = np.zeros((len(picture) + 1, 2 * self._half), np.float32)
        _unzip(picture, values)
        steps = np.full(sweeps, _OVERSHOOT, np.float32)
        steps[-3:] = _EVEN  # or the last overshoot would leave stripes where values are near 0
        for part in blocks(sweeps, _SWEEPS_PER_SURVEY):
            stretches = _survey(values[:-1])
            _sweep(values.ravel(), self._bonds.ravel(), self._flows, stretches, steps[part])
        _zip(values, picture)


@kernel
def _unzip(source: Floats, target: Floats) -> None:
    rows, cols = source.shape
    for row in range(rows):
        line, evens, odds = source[row], target[row], target[row, target.shape[1] // 2 :]
        for pair in range(cols // 2):
            evens[pair], odds[pair] = line[2 * pair], line[2 * pair + 1]
        evens[(cols - 1) // 2] = line[(cols - 1) // 2 * 2]


@kernel
def _zip(source: Floats, target: Floats) -> None:
    rows, cols = target.shape
    for row in range(rows):
        line, evens, odds = target[row], source[row], source[row, source.shape[1] // 2 :]
        for pair in range(cols // 2):
            line[2 * pair], line[2 * pair + 1] = evens[pair], odds[pair]
        line[(cols - 1) // 2 * 2] = evens[(cols - 1) // 2]


@kernel
def _survey(values: Floats) -> Integers:
    """For each row, the start and stop of the pairs of columns that are worth smoothing."""
    rows, half = len(values), values.shape[1] // 2
    stretches = np.empty((rows, 2), np.int64)
    for row in range(rows):
        stretches[row, 0], stretches[row, 1] = half, 0
    for row in range(rows):
        evens, odds = values[row], values[row, half:]
        first, last = half, -1
        for pair in range(half):
            positive = (evens[pair] > 0) | (odds[pair] > 0)
            first = min(first, pair if positive else half)
            last = max(last, pair if positive else -1)
        if last >= 0:
            start = max(first - _MARGIN // 2, 0) // _LANES * _LANES
            stop = min(((last + _MARGIN // 2) // _LANES + 1) * _LANES, half - _LANES)
            for near in range(max(row - _MARGIN, 0), min(row + _MARGIN + 1, rows)):
                stretches[near, 0] = min(stretches[near, 0], start)
                stretches[near, 1] = max(stretches[near, 1], stop)
    return stretches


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
                for here in range(even, odd + 1, half):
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
