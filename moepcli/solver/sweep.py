"""The entry-wise kernels of a sweep over a block of rows. BLAS does the products between them."""

import numpy as np

from moepcli.arrays import Array, Floats
from moepcli.runtime.kernels import kernel
from moepcli.runtime.threads import blocks
from moepcli.solver.bins import BIN_COUNT, bin_of

_ENTRIES_PER_BLOCK = 1 << 16


def row_blocks(shape: tuple[int, ...]) -> list[slice]:
    """Blocks of rows small enough for the arrays of one sweep to stay in cache."""
    return blocks(shape[0], min(max(_ENTRIES_PER_BLOCK // shape[1] // 16 * 16, 128), 1024))


@kernel
def square_residuals(
    data: Floats, signal: Floats, variance: Floats, floor: Floats, squares: Floats
) -> None:
    """The expected squared residual, plus each column's floor. NaN where the data is missing."""
    for i in range(data.shape[0]):
        for j in range(data.shape[1]):
            residual = data[i, j] - signal[i, j]
            squares[i, j] = residual * residual + abs(variance[i, j]) + floor[j]


@kernel
def weigh_data(data: Floats, offset: Floats, weights: Floats, weighted: Floats) -> None:
    """weights * (data - offset), and 0 where the data is missing."""
    for i in range(data.shape[0]):
        for j in range(data.shape[1]):
            value = weights[i, j] * (data[i, j] - offset[j])
            weighted[i, j] = value if value == value else 0


def reweigh(data: Floats, signal: Floats, variance: Floats, table: Floats) -> tuple[Floats, Floats]:
    """Residual, square, look-up and product in one pass: the weights, and weights * data.

    `variance` is added to the squares; it has one row for all rows of the data, or one for each.
    """
    weights, weighted = np.empty_like(data), np.empty_like(data)
    squares = np.empty(data.shape[1], np.float32)
    stride = BIN_COUNT if len(table) > 1 else 0
    bits = squares.view(np.int32)
    _reweigh(data, signal, variance, table.reshape(-1), stride, squares, bits, weights, weighted)
    return weights, weighted


@kernel
def _reweigh(
    data: Floats,
    signal: Floats,
    variance: Floats,
    table: Floats,
    stride: int,
    squares: Floats,
    bits: Array,
    weights: Floats,
    weighted: Floats,
) -> None:
    for i in range(data.shape[0]):
        values, fitted, spread = data[i], signal[i], variance[min(i, len(variance) - 1)]
        row_weights, row_weighted = weights[i], weighted[i]
        for j in range(len(values)):
            residual = values[j] - fitted[j]
            squares[j] = residual * residual + abs(spread[j])
        for j in range(len(values)):
            row_weights[j] = table[np.uint64(j * stride + max(bin_of(bits[j]), 0))]
        for j in range(len(values)):
            seen = values[j] == values[j]
            row_weighted[j] = row_weights[j] * values[j] if seen else 0
            row_weights[j] = row_weights[j] if seen else 0
