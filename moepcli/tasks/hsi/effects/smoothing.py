"""Smoothing noisy sequences under a random walk whose step size the data choose."""

import math

import numpy as np

from moepcli.arrays import Floats
from moepcli.runtime.kernels import kernel

_STEP_SIZES = np.geomspace(1e-5, 1e3, 17)  # variances, relative to the noise's


def smooth(
    values: Floats,
    variances: Floats,
    *,
    sizes: Floats = _STEP_SIZES,
    rounds: int = 0,
    unit: Floats | None = None,
) -> Floats:
    """The posterior mean of each column of (length, sequences) values with known noise variances.

    Each sequence gets the step size of highest marginal likelihood, so one that is rough is left
    nearly as it is. In each further round the sequences learn together where they all jump.
    `sizes` are relative to the square of `unit`, by default the median variance.
    """
    length, count = values.shape
    if length < 3:
        return values
    unit = np.sqrt(np.median(variances, 0)) if unit is None else unit
    walk, roughness = _Walk(values / unit, variances / unit**2), np.ones((length, count))
    for _ in range(rounds + 1):
        best = sizes[np.argmax([walk.filter(roughness, size) for size in sizes], 0)]
        means, moves = walk.smooth(roughness * best)
        roughness[1:] = ((moves[1:] / best).sum(1, keepdims=True) + 2) / (count + 2)
    return np.asarray(means * unit)


def smooth_by_steps(values: Floats, variances: Floats, steps: Floats) -> Floats:
    """`smooth`, where the variance of the step into each value is known."""
    return _Walk(values, variances).smooth(np.ascontiguousarray(steps, np.float64))[0]


def walk_likelihoods(values: Floats, variances: Floats, steps: Floats, sizes: Floats) -> Floats:
    """Twice the log-likelihood of each sequence, with the steps' variances times each size."""
    walk, steps = _Walk(values, variances), np.ascontiguousarray(steps, np.float64)
    return np.array([walk.filter(steps, size) for size in sizes])


class _Walk:
    def __init__(self, values: Floats, variances: Floats) -> None:
        self.seen, self.noise = (np.ascontiguousarray(x, np.float64) for x in (values, variances))
        self.means, self.spreads = np.empty_like(self.seen), np.empty_like(self.seen)

    def filter(self, steps: Floats, size: float) -> Floats:
        fit = np.empty(self.seen.shape[1])
        _filter(self.seen, self.noise, steps, float(size), self.means, self.spreads, fit)
        return fit

    def smooth(self, steps: Floats) -> tuple[Floats, Floats]:
        self.filter(steps, 1.0)
        moves = np.empty_like(self.seen)
        _smooth_back(steps, self.means, self.spreads, moves)
        return self.means, moves


@kernel
def _filter(
    seen: Floats,
    noise: Floats,
    steps: Floats,
    size: float,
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
            prior = spreads[t - 1, k] + steps[t, k] * size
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
def _smooth_back(steps: Floats, means: Floats, spreads: Floats, moves: Floats) -> None:
    """The Rauch-Tung-Striebel pass. `moves[t]` receives the expected square of step t."""
    for t in range(len(means) - 1, 0, -1):
        for k in range(means.shape[1]):
            prior = spreads[t - 1, k] + steps[t, k]
            gain = spreads[t - 1, k] / prior
            means[t - 1, k] += gain * (means[t, k] - means[t - 1, k])
            spreads[t - 1, k] += gain * gain * (spreads[t, k] - prior)
            step = means[t, k] - means[t - 1, k]
            moves[t, k] = step * step + abs(spreads[t - 1, k] + (1 - 2 * gain) * spreads[t, k])
