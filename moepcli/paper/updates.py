"""The E-step, and the M-step for the mixture."""

import numpy as np

from moepcli.arrays import Floats
from moepcli.paper.model import PARAMETERS_PER_COMPONENT, Mixture, log_components


def e_step(errors: Floats, mixture: Mixture) -> Floats:
    """Eq. (12): gamma_ijk = pi_k f_k(e_ij) / sum_l pi_l f_l(e_ij)."""
    return normalised(log_components(errors, mixture))


def update_weights(responsibilities: Floats, penalty: float) -> Floats:
    """Eq. (13): pi_k = max(0, (sum_ij gamma_ijk / |Omega| - lambda D_k) / (1 - lambda D)).

    Departure: we divide by the sum of what is left, which is 1 - lambda D until a component is
    pruned, and the largest component always stays. A lambda of 1 / (2K) or more zeroes or flips
    the printed denominator, and Table 1 has 0.3.
    """
    shares = responsibilities.sum((0, 1)) / responsibilities.sum()
    weights = np.maximum(shares - penalty * PARAMETERS_PER_COMPONENT, 0)
    if not weights.any():
        weights[shares.argmax()] = 1
    return np.asarray(weights / weights.sum())


def update_precisions(errors: Floats, responsibilities: Floats, shapes: Floats) -> Floats:
    """Eq. (14): eta_k = N_k / (p_k sum_ij gamma_ijk |e_ij|^p_k), with N_k = sum_ij gamma_ijk."""
    moments = np.nansum(responsibilities * np.abs(errors)[..., None] ** shapes, (0, 1))
    return np.asarray(responsibilities.sum((0, 1)) / (shapes * moments))


def normalised(logs: Floats) -> Floats:
    """exp(logs), scaled to sum to 1 along the last axis; 0 where they are NaN."""
    shares = np.exp(logs - logs.max(-1, keepdims=True))
    return np.asarray(np.nan_to_num(shares / shares.sum(-1, keepdims=True)))
