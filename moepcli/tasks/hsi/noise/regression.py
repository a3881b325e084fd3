"""A band's noise as what the other bands cannot predict of it (Roger and Arnold, 1996)."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from moepcli.arrays import Floats

SAMPLES_PER_BAND = 3
"""With fewer, the regression of each band on the others says too little."""

_MEDIAN_PIXELS = 1000
_MEDIAN_SIZE = 0.6745  # of a standard normal value
_RIDGE = 1e-6


def regression_residual_deviation(covariance: Floats, count: int) -> Floats:
    """The deviation of each variable's regression on the others; 1 if the samples are too few."""
    size = len(covariance)
    if count < SAMPLES_PER_BAND * size:
        return np.ones(size)
    return np.asarray(np.sqrt(count / (count - size) / np.abs(np.diag(_precision(covariance)))))


def median_regression_residual(values: Floats, covariance: Floats) -> Floats:
    """The same by the median, which the edges of a patch in one band do not raise."""
    precision, count = _precision(covariance), len(values)
    errors = values[:: -(-count // _MEDIAN_PIXELS)] @ (precision / np.diag(precision))
    sizes = np.median(np.abs(errors), 0) / _MEDIAN_SIZE
    return np.asarray(sizes * np.sqrt(count / (count - len(precision))))


def running_median(values: Floats, reach: int) -> Floats:
    padded = np.pad(values, reach, "reflect")
    return np.asarray(np.median(sliding_window_view(padded, 2 * reach + 1), 1))


def _precision(covariance: Floats) -> Floats:
    return np.linalg.inv(covariance + _RIDGE * np.diag(np.diag(covariance) + 1))
