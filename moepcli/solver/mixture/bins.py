"""Log-spaced bins of the squared residual, through which a mixture meets the data.

A bin is the exponent and the top two mantissa bits of a float32. Between knots a log-density is
taken as linear in the square. That keeps it convex, so a weight is one look-up, and makes the sum
over all entries equal to a sum over knots, so EM on the histogram is exact for that objective.
"""

import numpy as np

from moepcli.arrays import Array, Floats
from moepcli.runtime.kernels import kernel
from moepcli.runtime.threads import blocks, parallel_map

_SHIFT = 21  # the low bits of the mantissa, which place a square within its bin
_LOWEST_EXPONENT, _HIGHEST_EXPONENT = -72, 48
_FIRST = (127 + _LOWEST_EXPONENT) << 2
BIN_COUNT = (_HIGHEST_EXPONENT - _LOWEST_EXPONENT) << 2
KNOTS = (
    (np.arange(_FIRST, _FIRST + BIN_COUNT + 1, dtype=np.int32) << _SHIFT)
    .view(np.float32)
    .astype(np.float64)
)
"""The squared residuals at which bins meet. Data must be scaled to about 1 to fit among them."""

_INFINITY_BITS = 0x7F800000
_ENTRIES_PER_TASK, _LEAST_ROWS_PER_TASK = 1 << 20, 2048
_SHARED_LANES = 16  # histograms that neighbouring entries take turns in, so that none waits


def histogram(squares: Floats, *, per_column: bool) -> Floats:
    """Each entry's unit mass, split between its two knots: (columns or 1, knots). NaN has none."""
    bits, width = as_bits(squares), squares.shape[1]

    def count(rows: slice) -> Floats:
        masses = np.zeros((width if per_column else _SHARED_LANES, BIN_COUNT + 3))
        _add_masses(bits[rows], -1 if per_column else _SHARED_LANES - 1, masses)
        return masses if per_column else masses.sum(0, keepdims=True)

    tasks = -(-squares.size // _ENTRIES_PER_TASK)
    parts = blocks(len(bits), max(-(-len(bits) // (tasks + tasks % 2)), _LEAST_ROWS_PER_TASK))
    return np.ascontiguousarray(sum(parallel_map(count, parts), np.zeros(1))[:, 2:])


def look_up(table: Array, squares: Floats) -> Array:
    """Each entry's value in a (columns or 1, bins) table; 0 where the entry is NaN."""
    values = np.empty(squares.shape, table.dtype)
    _gather(table.reshape(-1), BIN_COUNT if len(table) > 1 else 0, as_bits(squares), values)
    return values


def slopes(log_density: Floats) -> Floats:
    """The least-squares weight in each bin: -2 d(log density) / d(square)."""
    return -2 * np.diff(log_density, axis=-1) / np.diff(KNOTS)


def as_bits(squares: Floats) -> Array:
    return np.ascontiguousarray(squares, np.float32).view(np.int32)


@kernel
def bin_of(bits: int) -> int:
    """The bin of a square given as the bits of a float32, or -1 for NaN."""
    # Kept in 32 bits, so that a loop over it fills the vector registers.
    magnitude = np.int32(bits & 0x7FFFFFFF)
    index = min(max(np.int32((magnitude >> _SHIFT) - _FIRST), np.int32(0)), np.int32(BIN_COUNT - 1))
    return np.int32(-1) if magnitude > np.int32(_INFINITY_BITS) else index  # type: ignore[return-value]


@kernel
def place_in_bin(bits: int) -> float:
    """How far a square lies from its bin's lower knot to the upper one, from 0 to 1."""
    return (bits & ((1 << _SHIFT) - 1)) * (1.0 / (1 << _SHIFT))


@kernel
def _add_masses(bits: Array, lane_mask: int, masses: Floats) -> None:
    """Knot k is column k + 2 of `masses`; NaN lands in the two columns before, with no branch."""
    places = np.empty(bits.shape[1], np.uint32)
    for i in range(bits.shape[0]):
        for j in range(bits.shape[1]):
            index = bin_of(bits[i, j])
            places[j] = index + 2 if index >= 0 else 0
        for j in range(bits.shape[1]):
            lane, place, upper = np.uint32(j & lane_mask), places[j], place_in_bin(bits[i, j])
            masses[lane, place] += 1.0 - upper
            masses[lane, place + np.uint32(1)] += upper


@kernel
def _gather(table: Array, stride: int, bits: Array, values: Array) -> None:
    places = np.empty(bits.shape[1], np.uint32)
    for i in range(bits.shape[0]):
        for j in range(bits.shape[1]):
            places[j] = j * stride + max(bin_of(bits[i, j]), 0)
        for j in range(bits.shape[1]):
            values[i, j] = table[places[j]]
        for j in range(bits.shape[1]):
            values[i, j] *= bin_of(bits[i, j]) >= 0
