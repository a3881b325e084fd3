"""Eq. (24), ALM's scalar problem: twin of `paper.factors.solve_scalar`.

Minimise (t - s)^2 / 2 + sum_k c_k |s|^p_k over s.
"""

import math

import numpy as np

from moepcli.arrays import Floats
from moepcli.runtime.kernels import kernel

_NEWTON_STEPS = 40
_SETTLED = 1e-3  # a relative Newton step below this leaves an error of about its square
_NEGLIGIBLE = 1e-12


def prox(
    targets: Floats, responsibilities: Floats, shapes: Floats, precisions: Floats, rho: float
) -> Floats:
    """The best s for each entry of `targets`, with c_k = gamma_k eta_k / rho.

    `responsibilities` is (rows, columns, components); `shapes` and `precisions` are
    (1 or columns, components). An entry whose responsibilities are all 0 keeps its target.
    """
    shrunk = np.empty(targets.shape)
    _prox_all(targets, responsibilities, np.ascontiguousarray(shapes), precisions / rho, shrunk)
    return shrunk


@kernel
def _prox_all(
    targets: Floats, responsibilities: Floats, shapes: Floats, gains: Floats, shrunk: Floats
) -> None:
    costs, powers = np.empty(shapes.shape[1]), np.empty(shapes.shape[1])
    for i in range(targets.shape[0]):
        for j in range(targets.shape[1]):
            own = min(j, len(shapes) - 1)
            count, stiffness, threshold = 0, 1.0, 0.0
            for k in range(shapes.shape[1]):
                cost, shape = responsibilities[i, j, k] * gains[own, k], shapes[own, k]
                if shape == 2:
                    stiffness += 2 * cost
                elif shape == 1:
                    threshold += cost
                elif responsibilities[i, j, k] > _NEGLIGIBLE:
                    costs[count], powers[count] = cost, shape
                    count += 1
            # Gaussian and Laplace terms fold into the quadratic in closed form.
            size = max(abs(targets[i, j]) - threshold, 0.0) / stiffness
            if count and size > 0:
                size = _shrink(size, stiffness, costs, powers, count)
            shrunk[i, j] = math.copysign(size, targets[i, j])


@kernel
def _shrink(target: float, stiffness: float, costs: Floats, powers: Floats, count: int) -> float:
    """Newton's method from above, kept inside a bracket; then a comparison with s = 0.

    A shape below 1 makes 0 a local minimum too, and maybe the only one.
    """
    size, low, high, value = target, 0.0, target, 0.0
    for _ in range(_NEWTON_STEPS):
        slope, bend, cusps = 0.0, 0.0, 0.0
        value = stiffness * size * (size / 2 - target)
        for k in range(count):
            term = costs[k] * _power(size, powers[k])
            value += term
            slope += term * powers[k]
            bend += term * powers[k] * (powers[k] - 1)
            if powers[k] < 1:
                cusps += term
        slope = stiffness * (size - target) + slope / size
        bend = stiffness + bend / (size * size)
        if slope > 0 and low == 0 and (bend <= 0 or cusps > stiffness * size * target):
            return 0.0  # every smaller s costs more than 0 does
        low, high = (low, size) if slope > 0 else (size, high)
        moved = size - slope / bend
        if bend <= 0 or not low <= moved <= high or moved == 0:
            moved = (low + high) / 2
        elif abs(moved - size) < _SETTLED * size:
            return moved if value < 0 or cusps == 0 else 0.0
        size = moved
    return size if value < 0 else 0.0


@kernel
def _power(size: float, shape: float) -> float:
    """The usual shapes need only a square root, which is many times faster."""
    if shape == 0.5 or shape == 1.5:
        return math.sqrt(size) * (size if shape > 1 else 1.0)
    return math.exp(shape * math.log(size))
