"""Cyclic weighted median (Meng et al., 2013): exact coordinate descent on the masked L1 error."""

import math
from collections.abc import Iterator

import numpy as np

from moepcli.arrays import Floats
from moepcli.baselines.descent import Iterate, relative_gain
from moepcli.runtime.kernels import kernel
from moepcli.runtime.threads import blocks, parallel_map

_ENTRIES_PER_TASK = 1 << 16
_LEAST_COEFFICIENT = 1e-100  # a smaller one would overflow the quotient
_PATIENCE = 100  # coordinate descent crawls at the end, so a gain counts this much less


def cyclic_weighted_median(data: Floats, u: Floats, v: Floats) -> Iterator[Iterate]:
    """Minimise sum_Omega |y - u . v|. The best step of u_ik is the median of e_ij / v_jk over j,
    weighted by |v_jk|; and likewise for V.
    """
    u, v, transposed, loss = u.copy(), v.copy(), np.ascontiguousarray(data.T), math.inf
    while True:
        _sweep(transposed, v, u)
        before, loss = loss, _sweep(data, u, v)
        yield u, v, loss, relative_gain(before, loss) / _PATIENCE


def _sweep(data: Floats, rows: Floats, basis: Floats) -> float:
    """Move each coefficient of each row to its best value, in place. Returns the L1 error."""
    directions = np.ascontiguousarray(basis.T)

    def update(part: slice) -> float:
        return _update_rows(data[part] - rows[part] @ directions, rows[part], directions)

    return sum(parallel_map(update, blocks(len(data), _ENTRIES_PER_TASK // data.shape[1] + 1)))


@kernel
def _update_rows(errors: Floats, rows: Floats, directions: Floats) -> float:
    width = errors.shape[1]
    values, weights, loss = np.empty(width), np.empty(width), 0.0
    for i in range(len(rows)):
        for k in range(len(directions)):
            count = 0
            for j in range(width):
                if errors[i, j] == errors[i, j] and abs(directions[k, j]) > _LEAST_COEFFICIENT:
                    values[count] = errors[i, j] / directions[k, j]
                    weights[count] = abs(directions[k, j])
                    count += 1
            step = weighted_median(values, weights, count)
            rows[i, k] += step
            for j in range(width):
                errors[i, j] -= step * directions[k, j]
        for j in range(width):
            if errors[i, j] == errors[i, j]:
                loss += abs(errors[i, j])
    return loss


@kernel
def weighted_median(values: Floats, weights: Floats, count: int) -> float:
    """Quickselect on the first `count` values, which it spoils. With none it gives 0."""
    half, pivot = 0.0, 0.0
    for j in range(count):
        half += weights[j] / 2
    while count:
        below, above = 0.0, 0.0
        level = 0.0
        for j in range(count):
            below += weights[j] if values[j] < pivot else 0.0
            level += weights[j] if values[j] == pivot else 0.0
            above += weights[j] if values[j] > pivot else 0.0
        side = -1.0 if below > half else 1.0
        if below <= half and (below + level >= half or above == 0):
            break
        if side > 0:
            half -= below + level
        kept = 0
        for j in range(count):
            value = values[j]
            values[kept], weights[kept] = value, weights[j]
            kept += side * (value - pivot) > 0
        count = kept
        if count:
            pivot = values[count // 2]
    return pivot
