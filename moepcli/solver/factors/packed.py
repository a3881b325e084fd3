"""Many small symmetric systems at once.

A matrix is its lower triangle, row by row, down one column of a (pairs, systems) array. Every inner
loop then runs across systems and vectorises, and sums of outer products are matrix products.
"""

import math
from functools import cache

import numpy as np

from moepcli.arrays import Floats, Integers
from moepcli.runtime.kernels import kernel


@cache
def pair_indices(size: int) -> tuple[Integers, Integers]:
    return np.tril_indices(size)


def pack(matrices: Floats) -> Floats:
    """(..., size, size) to (pairs, ...)."""
    rows, cols = pair_indices(matrices.shape[-1])
    return np.moveaxis(matrices[..., rows, cols], -1, 0)


def unpack(packed: Floats) -> Floats:
    """(pairs, ...) to (..., size, size)."""
    size = math.isqrt(2 * len(packed))
    rows, cols = pair_indices(size)
    matrices = np.empty((*packed.shape[1:], size, size), packed.dtype)
    matrices[..., rows, cols] = matrices[..., cols, rows] = np.moveaxis(packed, 0, -1)
    return matrices


def for_trace(packed: Floats) -> Floats:
    """Double the off-diagonal pairs, so that a dot product with another matrix is tr(AB)."""
    rows, cols = pair_indices(math.isqrt(2 * len(packed)))
    return packed * np.where(rows == cols, 1, 2).astype(packed.dtype)[:, None]


def outer(vectors: Floats) -> Floats:
    """The outer product of each column of a (size, systems) array with itself."""
    size, count = vectors.shape
    products = np.empty((size * (size + 1) // 2, count), vectors.dtype)
    _outer(np.ascontiguousarray(vectors), products)
    return products


def solve(grams: Floats, targets: Floats, *, invert: bool) -> float:
    """Overwrite `targets` with the solutions, and with `invert` also `grams` with the inverses.

    Without it `grams` is left spoilt. Returns the sum of the log-determinants.
    """
    size = len(targets)
    _factor(grams, size, float(np.finfo(grams.dtype).eps))
    _substitute(grams, targets)
    if not invert:
        return math.nan
    rows, cols = pair_indices(size)
    log_determinant = -2 * float(np.log(grams[rows == cols]).sum(dtype=np.float64))
    _invert(grams, size)
    return log_determinant


@kernel
def _at(row: int, col: int) -> int:
    return row * (row + 1) // 2 + col


@kernel
def _subtract_product(target: Floats, left: Floats, right: Floats) -> None:
    for s in range(len(target)):
        target[s] -= left[s] * right[s]


@kernel
def _set_product(target: Floats, left: Floats, right: Floats) -> None:
    for s in range(len(target)):
        target[s] = left[s] * right[s]


@kernel
def _scale(target: Floats, factors: Floats) -> None:
    for s in range(len(target)):
        target[s] *= factors[s]


@kernel
def _outer(vectors: Floats, products: Floats) -> None:
    for i in range(len(vectors)):
        for j in range(i + 1):
            _set_product(products[_at(i, j)], vectors[i], vectors[j])


@kernel
def _factor(grams: Floats, size: int, epsilon: float) -> None:
    """Cholesky in place, with the reciprocal of each diagonal entry."""
    floor = np.empty(grams.shape[1], grams.dtype)
    for i in range(size):
        pivot = grams[_at(i, i)]
        for s in range(len(floor)):
            floor[s] = pivot[s] * epsilon
        for j in range(i + 1):
            for k in range(j):
                _subtract_product(grams[_at(i, j)], grams[_at(i, k)], grams[_at(j, k)])
            if j < i:
                _scale(grams[_at(i, j)], grams[_at(j, j)])
        for s in range(len(floor)):
            pivot[s] = 1 / np.sqrt(max(pivot[s], floor[s]))


@kernel
def _substitute(factor: Floats, targets: Floats) -> None:
    size = len(targets)
    for i in range(size):
        for k in range(i):
            _subtract_product(targets[i], factor[_at(i, k)], targets[k])
        _scale(targets[i], factor[_at(i, i)])
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            _subtract_product(targets[i], factor[_at(k, i)], targets[k])
        _scale(targets[i], factor[_at(i, i)])


@kernel
def _invert(factor: Floats, size: int) -> None:
    """Turn the factor L into M = inv(L), and that into M'M."""
    total = np.empty(factor.shape[1], factor.dtype)
    for i in range(size):
        for j in range(i):
            for s in range(len(total)):
                total[s] = 0
            for k in range(j, i):
                _subtract_product(total, factor[_at(i, k)], factor[_at(k, j)])
            _set_product(factor[_at(i, j)], total, factor[_at(i, i)])
    for i in range(size):
        for j in range(i + 1):
            for s in range(len(total)):
                total[s] = 0
            for k in range(i, size):
                _subtract_product(total, factor[_at(k, i)], factor[_at(k, j)])
            entry = factor[_at(i, j)]
            for s in range(len(total)):
                entry[s] = -total[s]
