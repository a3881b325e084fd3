"""The entry-wise kernels of a sweep over a block of rows. BLAS does the products between them."""

import numpy as np

from moepcli.arrays import Floats
from moepcli.runtime.kernels import kernel
from moepcli.runtime.threads import blocks
from moepcli.solver.mixture.bins import BIN_COUNT, bin_of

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
    stride = BIN_COUNT if len(table) > 1 else 0
    _reweigh(data, signal, variance, table.reshape(-1), stride, weights, weighted)
    return weights, weighted


@kernel
def _reweigh(
    data: Floats,
    signal: Floats,
    variance: Floats,
    table: Floats,
    stride: int,
    weights: Floats,
    weighted: Floats,
) -> None:
    width = data.shape[1]
    squares, places = np.empty(width, np.float32), np.empty(width, np.uint32)
    bits, zero = squares.view(np.int32), np.float32(0)
    for i in range(data.shape[0]):
        own = min(i, len(variance) - 1)
        for j in range(width):
            residual = data[i, j] - signal[i, j]
            squares[j] = residual * residual + abs(variance[own, j])
        for j in range(width):
            places[j] = j * stride + max(bin_of(bits[j]), 0)
        for j in range(width):
            weights[i, j] = table[places[j]]
        for j in range(width):
            value, weight = data[i, j], weights[i, j]
            weighted[i, j] = weight * value if value == value else zero
            weights[i, j] = weight if value == value else zero


@kernel
def cauchy_scores(
    residuals: Floats,
    precisions: Floats,
    widths: Floats,
    widening: float,
    weights: Floats,
    scores: Floats,
) -> None:
    """The weights of a Cauchy loss and their products with the residuals; both 0 at NaN.

    `widths` are squared, and in deviations. A row that misses in most columns is not yet fitted,
    rather than full of outliers, so its width is at least `widening` times its typical square.
    """
    one, zero, most = np.float32(1), np.float32(0), np.float32(1e6)
    for i in range(residuals.shape[0]):
        total = count = zero
        for j in range(residuals.shape[1]):
            square = np.float32(residuals[i, j] ** 2 * precisions[j])
            total += np.sqrt(np.sqrt(min(square, most))) if square == square else zero
            count += one if square == square else zero
        typical = np.float32(widening * (total / max(count, one)) ** 4)
        for j in range(residuals.shape[1]):
            residual, width = residuals[i, j], max(widths[j], typical)
            weight = precisions[j] * width / (width + residual * residual * precisions[j])
            weights[i, j] = weight if residual == residual else zero
            scores[i, j] = weight * residual if residual == residual else zero


@kernel
def descend(
    residuals: Floats, weights: Floats, change: Floats, rise: Floats, steps: Floats
) -> None:
    """Move each row to the least weighted squares along `change`.

    `rise` is the slope along it. `steps` brings the prior's curvature and takes the step lengths.
    """
    for i in range(residuals.shape[0]):
        curvature = steps[i]
        for j in range(residuals.shape[1]):
            curvature += weights[i, j] * change[i, j] * change[i, j]
        steps[i] = rise[i] / curvature if curvature > 0 else 0
        step = steps[i]
        for j in range(residuals.shape[1]):
            residuals[i, j] -= step * change[i, j]
