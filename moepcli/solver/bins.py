"""Log-spaced bins of the squared residual, through which a mixture meets the data.

A bin is the exponent and the top two mantissa bits of a float32. Between knots a log-density is
taken as linear in the square. That keeps it convex, so a weight is one look-up, and makes the sum
over all entries equal to a sum over knots, so EM on the histogram is exact for that objective.
"""

import numpy as np

from moepcli.arrays import Array, Floats
from moepcli.runtime.kernels import kernel
from moepcli.runtime.threads import blocks, parallel_map

_SHIFT = 21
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
_COLUMNS_PER_TASK = 32


def histogram(squares: Floats, *, per_column: bool) -> Floats:
    """Each entry's unit mass, split between its two knots: (columns or 1, knots). NaN has none."""
    bits = as_bits(squares)

    def count(columns: slice) -> Floats:
        masses = np.zeros((columns.stop - columns.start, BIN_COUNT + 1))
        _add_masses(bits, columns.start, masses)
        return masses if per_column else masses.sum(0, keepdims=True)

    width = _COLUMNS_PER_TASK if squares.size > 1 << 16 else squares.shape[1]
    masses = np.concatenate(parallel_map(count, blocks(squares.shape[1], width)))
    return masses if per_column else masses.sum(0, keepdims=True)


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
    magnitude = bits & 0x7FFFFFFF
    index = min(max((magnitude >> _SHIFT) - _FIRST, 0), BIN_COUNT - 1)
    return -1 if magnitude > _INFINITY_BITS else index


@kernel
def place_in_bin(bits: int) -> float:
    """How far a square lies from its bin's lower knot to the upper one, from 0 to 1."""
    return (bits & ((1 << _SHIFT) - 1)) * (1.0 / (1 << _SHIFT))


@kernel
def _add_masses(bits: Array, first_column: int, masses: Floats) -> None:
    for i in range(bits.shape[0]):
        row = bits[i, first_column:]
        for j in range(masses.shape[0]):
            index = bin_of(row[j])
            if index >= 0:
                upper = place_in_bin(row[j])
                masses[j, index] += 1.0 - upper
                masses[j, index + 1] += upper


@kernel
def _gather(table: Array, stride: int, bits: Array, values: Array) -> None:
    for i in range(bits.shape[0]):
        for j in range(bits.shape[1]):
            index = bin_of(bits[i, j])
            value = table[np.uint64(j * stride + max(index, 0))]
            values[i, j] = value if index >= 0 else 0
