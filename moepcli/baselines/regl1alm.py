"""RegL1ALM (Zheng et al., 2012): the masked L1 error plus a trace norm, with U orthonormal."""

import math
from collections.abc import Iterator

import numpy as np

from moepcli.arrays import Floats
from moepcli.baselines.descent import Iterate
from moepcli.runtime.kernels import kernel

_TRACE_WEIGHT = 0.05  # times the root of the longer side, which is robust PCA's weight
_FIRST_RHO = 0.2  # over the mean |y|: the first threshold 1 / rho is then above most errors
_GROWTH = 1.05  # of rho in each iteration. Nearer to 1 is slower, and ends nearer to a minimum
_MOST_RHO = 1e20
_LEAST_KEPT = 1e-9  # of a singular value, so that V keeps its rank


def regularised_l1_alm(data: Floats, u: Floats, v: Floats) -> Iterator[Iterate]:
    """Minimise sum_Omega |y - l| + weight ||V||_*, subject to L = U V' and U' U = I.

    U is the solution of a Procrustes problem, V that of singular value thresholding, and L that of
    soft thresholding. `data` is (m, n), `u` (m, rank) and `v` (n, rank).
    """
    weight = _TRACE_WEIGHT * math.sqrt(max(data.shape))
    signal = u @ v.T
    multiplier, shifted = np.zeros_like(signal), np.empty_like(signal)
    size = float(np.nansum(np.abs(data))) or 1.0
    rho = _FIRST_RHO * int(np.count_nonzero(~np.isnan(data))) / size
    _split(data, signal, multiplier, shifted, rho, 0.0)
    while True:
        left, _, right = np.linalg.svd(shifted @ v, full_matrices=False)
        u = left @ right
        left, values, right = np.linalg.svd(shifted.T @ u, full_matrices=False)
        values = np.maximum(values - weight / rho, values * _LEAST_KEPT)
        v = left * values @ right
        error, gap = _split(data, u @ v.T, multiplier, shifted, rho * _GROWTH, rho)
        rho = min(rho * _GROWTH, _MOST_RHO)
        yield u, v, error + weight * float(values.sum()), gap / size


@kernel
def _split(
    data: Floats, signal: Floats, multiplier: Floats, shifted: Floats, rho: float, last_rho: float
) -> tuple[float, float]:
    """Update the multiplier, then `shifted` = L + multiplier / rho by soft thresholding.

    Returns the L1 error, and the L1 distance between the signal and its copy L.
    """
    error = gap = 0.0
    for i in range(data.shape[0]):
        for j in range(data.shape[1]):
            residual, pull = data[i, j] - signal[i, j], 0.0
            if last_rho > 0:
                multiplier[i, j] = last_rho * (shifted[i, j] - signal[i, j])
            if residual == residual:
                pull = min(max(residual + multiplier[i, j] / rho, -1 / rho), 1 / rho)
                error += abs(residual)
            gap += abs(pull - multiplier[i, j] / rho)
            shifted[i, j] = signal[i, j] + pull
    return error, gap
