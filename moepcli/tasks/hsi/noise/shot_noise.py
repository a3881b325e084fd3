"""Noise that grows with the signal: a band's variance is multiplied by 1 + growth * signal."""

import numpy as np

from moepcli.arrays import Floats
from moepcli.tasks.hsi.settings import SETTINGS

_PIXELS = 4096
_OUTLIER = 12.0  # times the expected square


def estimate_growth(signal: Floats, squares: Floats, deviations: Floats) -> Floats:
    """Regress each band's squared residuals on its signal, outliers aside. 0 where not proven.

    `signal` and `squares` are (pixels, bands), and the signal is centered.
    """
    rows = slice(None, None, -(-len(squares) // _PIXELS))
    signal, seen = signal[rows], squares[rows] / np.square(deviations, dtype=np.float32)
    known = ~np.isnan(seen)
    seen[~known] = 0
    growth, level = np.zeros(signal.shape[1], np.float32), np.ones(signal.shape[1], np.float32)
    for _ in range(3):
        expected = np.maximum(1 + growth * signal, np.float32(SETTINGS.least_ratio)) * level
        weights = (known & (seen < _OUTLIER * expected)) * (1 / expected) ** 2
        count = weights.sum(0) + 1e-30
        middle, mean = (np.einsum("ij,ij->j", weights, x) / count for x in (signal, seen))
        weights *= (centered := signal - middle)
        leverage = np.einsum("ij,ij->j", weights, centered) + 1e-30
        slope = np.einsum("ij,ij->j", weights, seen) / leverage
        proven = slope * np.sqrt(leverage / 2) > SETTINGS.growth_evidence
        level = np.maximum(mean - proven * slope * middle, 0.1 * mean + 1e-6)
        growth = proven * slope / level
        # Photon noise is strong and in most bands; detail that the fit misses gives a faint slope.
        if np.median(growth * np.sqrt(leverage / count)) < SETTINGS.least_growth:
            return np.zeros(len(growth))
    return growth.astype(np.float64)
