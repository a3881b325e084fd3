"""The kernels of a Gibbs sampler for U and V, under noise that is a scale mixture of Gaussians."""

import math

import numpy as np
from numpy.random import Generator

from moepcli.arrays import Floats, Integers
from moepcli.runtime.kernels import kernel
from moepcli.solver.mixture.bins import BIN_COUNT, bin_of

WIDTHS = np.geomspace(2.0**-20, 2.0**18, 64)
"""The Gaussians' standard deviations. Their number is a power of two, for a binary search."""

_PRECISIONS = WIDTHS**-2
_WIDTH_COUNT = len(WIDTHS)


@kernel
def run_chain(
    data: Floats,
    transposed: Floats,
    u: Floats,
    v: Floats,
    v_precisions: Floats,
    jumps: Integers,
    strong: int,
    noise: Floats,
    rng: Generator,
    sweeps: int,
    counts: Floats,
    signal: Floats,
) -> None:
    """Draw V and U in turn, in place, and add each sweep's mean signal to `signal`.

    `jumps` is for the rows and then the columns. U's prior is standard normal.
    """
    means, unused = np.empty(u.shape), np.empty(v.shape)
    u_precisions, once = np.ones(u.shape[1]), int(np.int64(1))
    for _ in range(sweeps):
        draw_rows(
            transposed,
            v,
            u,
            v_precisions,
            jumps[len(u) :],
            strong,
            noise,
            rng,
            once,
            counts,
            unused,
        )
        draw_rows(data, u, v, u_precisions, jumps, strong, noise, rng, once, counts, means)
        for i in range(len(u)):
            for k in range(u.shape[1]):
                for j in range(len(v)):
                    signal[i, j] += means[i, k] * v[j, k]


@kernel
def draw_rows(
    data: Floats,
    rows: Floats,
    basis: Floats,
    precisions: Floats,
    jumps: Integers,
    strong: int,
    noise: Floats,
    rng: Generator,
    sweeps: int,
    counts: Floats,
    means: Floats,
) -> None:
    """Move each row's coefficients `sweeps` times in place, and average their conditional means.

    For each bin of the residual `noise` has the cumulative probabilities of the widths and then the
    log-density; its last row has their prior. `counts` gains a histogram of the residuals.

    Between Gibbs steps come Metropolis jumps from mode to mode: `strong` random entries get fresh
    noise and are fitted exactly along the first `strong` directions. Their likelihood cancels, so
    the other entries decide.
    """
    columns, rank = basis.shape
    vectors, system = np.empty((rank + 1, columns)), np.empty((rank + 2, rank))
    errors, trial, weights = vectors[rank], np.empty(columns), np.empty(columns)
    order, subset = np.empty(columns, np.int64), np.empty((strong + 2, strong))
    for i in range(len(data)):
        count = int(np.int64(0))  # not a literal, for which numba would compile its callees again
        for j in range(columns):
            if data[i, j] == data[i, j]:
                order[count], errors[count] = count, data[i, j]
                for k in range(rank):
                    vectors[k, count] = basis[j, k]
                    errors[count] -= rows[i, k] * basis[j, k]
                count += 1
        for k in range(rank):
            means[i, k] = 0.0
        for _ in range(sweeps):
            for _ in range(jumps[i] if count > strong else 0):
                for a in range(strong):
                    other = a + int(rng.random() * (count - a))
                    order[a], order[other] = order[other], order[a]
                    width = WIDTHS[_draw_width(noise, BIN_COUNT, rng.random())]
                    trial[a] = errors[order[a]] - width * rng.standard_normal()
                _subset_system(vectors, order, trial, subset)
                _solve(subset)
                gain = rng.standard_exponential()
                for k in range(strong):
                    gain -= precisions[k] * subset[strong, k] * (rows[i, k] + subset[strong, k] / 2)
                for a in range(strong, count):
                    before = after = errors[order[a]]
                    for k in range(strong):
                        after -= subset[strong, k] * vectors[k, order[a]]
                    gain += noise[_bin(after), _WIDTH_COUNT] - noise[_bin(before), _WIDTH_COUNT]
                for k in range(strong if gain > 0 else 0):
                    rows[i, k] += subset[strong, k]
                    for a in range(count):
                        errors[a] -= subset[strong, k] * vectors[k, a]
            for a in range(count):
                index = _bin(errors[a])
                counts[index] += 1.0
                weights[a] = _PRECISIONS[_draw_width(noise, index, rng.random())]
            _weighted_system(vectors, weights, count, system)
            for k in range(rank):
                system[k, k] += precisions[k]
                system[rank, k] -= precisions[k] * rows[i, k]
                system[rank + 1, k] = rng.standard_normal()
            _solve(system)
            for k in range(rank):
                means[i, k] += (rows[i, k] + system[rank, k]) / sweeps
                step = system[rank, k] + system[rank + 1, k]
                rows[i, k] += step
                for a in range(count):
                    errors[a] -= step * vectors[k, a]


@kernel
def _bin(error: float) -> int:
    return max(bin_of(np.float32(error * error).view(np.int32)), 0)  # type: ignore[arg-type]


@kernel
def _draw_width(noise: Floats, index: int, uniform: float) -> int:
    level, step = 0, _WIDTH_COUNT // 2
    while step:
        level += step * (noise[np.uint64(index), np.uint64(level + step - 1)] <= uniform)
        step //= 2
    return level


@kernel
def _weighted_system(vectors: Floats, weights: Floats, count: int, system: Floats) -> None:
    """The Gram matrix of the basis, and below it the target: the last vector is the errors."""
    for a in range(len(vectors)):
        for b in range(min(a + 1, system.shape[1])):
            total = 0.0
            for j in range(count):
                total += weights[j] * vectors[a, j] * vectors[b, j]
            system[a, b] = total


@kernel
def _subset_system(vectors: Floats, order: Integers, changes: Floats, system: Floats) -> None:
    """The same for the step that makes these changes to the first `rank` entries in `order`."""
    rank = system.shape[1]
    for a in range(rank):
        for b in range(a + 1):
            total = 0.0
            for j in range(rank):
                total += vectors[a, np.uint64(order[j])] * vectors[b, np.uint64(order[j])]
            system[a, b] = total
        total = 0.0
        for j in range(rank):
            total += vectors[a, np.uint64(order[j])] * changes[j]
        system[rank, a], system[rank + 1, a] = total, 0.0


@kernel
def _solve(system: Floats) -> None:
    """Given L L', turn the target t into inv(L L') t and the last row z into inv(L') z."""
    rank = system.shape[1]
    for a in range(rank + 1):
        for b in range(min(a + 1, rank)):
            rest = system[a, b]
            for k in range(b):
                rest -= system[a, k] * system[b, k]
            if a == b:
                system[a, a] = 1 / math.sqrt(max(rest, system[a, a] * 1e-15, 1e-200))
            else:
                system[a, b] = rest * system[b, b]
    for a in range(rank, rank + 2):
        for b in range(rank - 1, -1, -1):
            for k in range(b + 1, rank):
                system[a, b] -= system[k, b] * system[a, k]
            system[a, b] *= system[b, b]
