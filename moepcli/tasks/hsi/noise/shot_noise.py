"""Noise that grows with the signal: a band's variance is multiplied by 1 + growth * signal."""

import numpy as np

from moepcli.arrays import Floats
from moepcli.solver.factors.estimate import Factors
from moepcli.solver.factors.sweep import variance_ratios
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.mixture.noise import Noise

_PIXELS = 4096
_LEAST_EFFECT = 0.15  # change of the variance over one deviation of the signal
_EVIDENCE = 4.0  # standard errors


class GrowingNoise:
    """A noise part that sees each square divided by a fixed ratio of variances."""

    def __init__(self, inner: Noise, ratios: Floats) -> None:
        self._inner, self._ratios = inner, ratios
        self._evened: Floats = np.empty(0, np.float32)

    @property
    def mixtures(self) -> Mixtures:
        return self._inner.mixtures

    @mixtures.setter
    def mixtures(self, mixtures: Mixtures) -> None:
        self._inner.mixtures = mixtures

    def update(self, squares: Floats) -> float:
        self._evened = squares / self._ratios
        return self._inner.update(self._evened)

    def weights(self, squares: Floats, rows: slice) -> Floats:
        return self._inner.weights(self._evened, rows) / self._ratios[rows]

    def responsibilities(self, squares: Floats) -> Floats:
        return self._inner.responsibilities(self._evened)


def estimate_growth(factors: Factors, squares: Floats, deviations: Floats) -> Floats:
    """Regress each band's squared residuals on its signal, outliers aside. 0 where not proven."""
    rows = slice(None, None, -(-len(squares) // _PIXELS))
    signal = factors.u[rows] @ factors.v.T
    seen = squares[rows] / np.square(deviations, dtype=np.float32)
    known = ~np.isnan(seen)
    seen[~known] = 0
    growth, level = np.zeros(signal.shape[1]), np.ones(signal.shape[1], np.float32)
    for _ in range(3):
        expected = variance_ratios(signal, growth) * level
        weights = (known & (seen < 12 * expected)) / expected**2
        count = weights.sum(0) + 1e-30
        middle, mean = (np.einsum("ij,ij->j", weights, x) / count for x in (signal, seen))
        weights *= (centered := signal - middle)
        leverage = np.einsum("ij,ij->j", weights, centered) + 1e-30
        slope = np.einsum("ij,ij->j", weights, seen) / leverage
        proven = slope * np.sqrt(leverage / 2) > _EVIDENCE
        level = np.maximum(mean - proven * slope * middle, 0.1 * mean + 1e-30)
        growth = proven * slope / level
        # Photon noise is strong and in most bands; detail that the fit misses gives a faint slope.
        if np.median(growth * np.sqrt(leverage / count)) < _LEAST_EFFECT:
            return np.zeros(len(growth))
    return growth.astype(np.float64)
