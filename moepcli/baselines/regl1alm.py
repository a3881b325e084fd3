"""RegL1ALM (Zheng et al., 2012): the masked L1 error plus a trace norm, with U orthonormal."""

import math
from collections.abc import Iterator

import numpy as np

from moepcli.arrays import Floats
from moepcli.baselines.descent import Iterate
from moepcli.runtime.kernels import kernel

_TRACE_WEIGHT = 0.05  # times the root of the longer side, which is robust PCA's weight
_GROWTH = 1.05


def regularised_l1_alm(data: Floats, u: Floats, v: Floats) -> Iterator[Iterate]:
    weight = _TRACE_WEIGHT * math.sqrt(max(data.shape))
    signal = u @ v.T
    multiplier, shifted = np.zeros_like(signal), np.empty_like(signal)
    size = float(np.nansum(np.abs(data))) or 1.0
    rho = 0.2 * int(np.count_nonzero(~np.isnan(data))) / size
    _split(data, signal, multiplier, shifted, rho, 0.0)
    while True:
        left, _, right = np.linalg.svd(shifted @ v, full_matrices=False)
        u = left @ right
        left, values, right = np.linalg.svd(shifted.T @ u, full_matrices=False)
        values = np.maximum(values - weight / rho, values * 1e-9)
        v = left * values @ right
        error, gap = _split(data, u @ v.T, multiplier, shifted, rho * _GROWTH, rho)
        rho = min(rho * _GROWTH, 1e20)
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
