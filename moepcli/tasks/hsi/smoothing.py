"""Smoothing noisy sequences under a random walk whose step size the data choose."""

import math

import numpy as np

from moepcli.arrays import Floats
from moepcli.runtime.kernels import kernel

_STEP_SIZES = np.geomspace(1e-5, 1e3, 17)  # variances, relative to the noise's


def smooth(values: Floats, variances: Floats, *, rounds: int = 0) -> Floats:
    """The posterior mean of each column of (length, sequences) values with known noise variances.

    Each sequence gets the step size of highest marginal likelihood, so one that is rough is left
    nearly as it is. In each further round the sequences learn together where they all jump.
    """
    length, count = values.shape
    if length < 3:
        return values
    unit = np.sqrt(np.median(variances, 0))
    seen = np.ascontiguousarray(values / unit, np.float64)
    noise = np.ascontiguousarray(variances / unit**2, np.float64)
    means, spreads, moves = (np.empty((length, count)) for _ in range(3))
    roughness, fits = np.ones(length), np.empty((len(_STEP_SIZES), count))
    for _ in range(rounds + 1):
        for size, fit in zip(_STEP_SIZES, fits, strict=True):
            _filter(seen, noise, roughness, np.full(count, size), means, spreads, fit)
        sizes = _STEP_SIZES[fits.argmax(0)]
        _filter(seen, noise, roughness, sizes, means, spreads, fits[0])
        _smooth_back(roughness, sizes, means, spreads, moves)
        roughness[1:] = ((moves[1:] / sizes).sum(1) + 2) / (count + 2)
    return np.asarray(means * unit)


@kernel
def _filter(
    seen: Floats,
    noise: Floats,
    roughness: Floats,
    sizes: Floats,
    means: Floats,
    spreads: Floats,
    fit: Floats,
) -> None:
    """Kalman's filter. `fit` receives twice the log-likelihood, up to a constant."""
    count = seen.shape[1]
    product = np.empty(count)
    for k in range(count):
        means[0, k], spreads[0, k], fit[k], product[k] = seen[0, k], noise[0, k], 0.0, 1.0
    for t in range(1, len(seen)):
        for k in range(count):
            prior = spreads[t - 1, k] + roughness[t] * sizes[k]
            total, miss = prior + noise[t, k], seen[t, k] - means[t - 1, k]
            means[t, k] = means[t - 1, k] + prior / total * miss
            spreads[t, k] = prior * noise[t, k] / total
            fit[k] -= miss * miss / total
            product[k] *= total
        if t % 8 == 0 or t == len(seen) - 1:  # one logarithm for several steps
            for k in range(count):
                fit[k] -= math.log(product[k])
                product[k] = 1.0


@kernel
def _smooth_back(
    roughness: Floats, sizes: Floats, means: Floats, spreads: Floats, moves: Floats
) -> None:
    """The Rauch-Tung-Striebel pass. `moves[t]` receives the expected square of step t."""
    for t in range(len(means) - 1, 0, -1):
        for k in range(means.shape[1]):
            prior = spreads[t - 1, k] + roughness[t] * sizes[k]
            gain = spreads[t - 1, k] / prior
            means[t - 1, k] += gain * (means[t, k] - means[t - 1, k])
            spreads[t - 1, k] += gain * gain * (spreads[t, k] - prior)
            step = means[t, k] - means[t - 1, k]
            moves[t, k] = step * step + abs(spreads[t - 1, k] + (1 - 2 * gain) * spreads[t, k])
