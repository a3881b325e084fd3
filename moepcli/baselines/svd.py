"""The truncated SVD. Missing entries are filled from the fit, and it is taken again."""

import math
from collections.abc import Iterator

import numpy as np

from moepcli.arrays import Floats
from moepcli.baselines.descent import Iterate, relative_gain, residuals
from moepcli.solver.factors.start import truncated_svd


def filled_svd(data: Floats, u: Floats, v: Floats) -> Iterator[Iterate]:
    complete = not np.isnan(data).any()
    signal, loss = u @ v.T, math.inf
    errors = residuals(data, signal)
    while True:
        u, v = truncated_svd(data if complete else signal + errors, u.shape[1])
        signal = u @ v.T
        errors = residuals(data, signal)
        before, loss = loss, float(np.vdot(errors, errors))
        yield u, v, loss, 0.0 if complete else relative_gain(before, loss)
