"""The PMoEP model: its density, likelihood, penalty and BIC."""

import math
from typing import NamedTuple

import numpy as np

from moepcli.arrays import Floats

PARAMETERS_PER_COMPONENT = 2
"""D_k in Eq. (11): a weight and a precision."""

EPSILON = 1e-6
"""The "very small positive number" of Eq. (11)."""


class Mixture(NamedTuple):
    """p, pi and eta, each (K,)."""

    shapes: Floats
    weights: Floats
    precisions: Floats


def log_ep_density(errors: Floats, shape: float, precision: float) -> Floats:
    """Eq. (4), as its log: f_p(e; 0, eta) = p eta^(1/p) exp(-eta |e|^p) / (2 Gamma(1/p))."""
    peak = math.log(shape / 2) + math.log(precision) / shape - math.lgamma(1 / shape)
    return np.asarray(peak - precision * np.abs(errors) ** shape)


def log_components(errors: Floats, mixture: Mixture) -> Floats:
    """The terms of Eq. (3), as their logs: log(pi_k f_k(e)), with k on a new last axis."""
    terms = [np.log(pi) + log_ep_density(errors, p, eta) for p, pi, eta in np.transpose(mixture)]
    return np.stack(terms, -1)


def log_density(errors: Floats, mixture: Mixture) -> Floats:
    """Eq. (3), as its log: P(e) = sum_k pi_k f_k(e)."""
    terms = log_components(errors, mixture)
    top = terms.max(-1)
    return np.asarray(top + np.log(np.exp(terms - top[..., None]).sum(-1)))


def log_likelihood(errors: Floats, mixture: Mixture) -> float:
    """Eq. (8): the sum over Omega of log P(e_ij)."""
    return float(np.nansum(log_density(errors, mixture)))


def penalty_term(weights: Floats, penalty: float, observed: int) -> float:
    """Eq. (11): P(pi; lambda) = n lambda sum_k D_k log((eps + pi_k) / eps).

    Departure: n is |Omega|, not the number of columns. Only then does Eq. (13) follow.
    """
    logs = np.log((EPSILON + weights) / EPSILON)
    return float(observed * penalty * PARAMETERS_PER_COMPONENT * logs.sum())


def objective(errors: Floats, mixture: Mixture, penalty: float) -> float:
    """Eq. (10) with the labels summed out, as Theorem 1 has it: l(Theta) - P(pi; lambda)."""
    cost = penalty_term(mixture.weights, penalty, count_observed(errors))
    return log_likelihood(errors, mixture) - cost


def bic(errors: Floats, mixture: Mixture) -> float:
    """Eq. (29): the log-likelihood less (sum_k D_k) log|Omega| / 2. Larger is better."""
    parameters = PARAMETERS_PER_COMPONENT * len(mixture.weights)
    return log_likelihood(errors, mixture) - parameters / 2 * math.log(count_observed(errors))


def count_observed(matrix: Floats) -> int:
    """|Omega|."""
    return int(np.count_nonzero(~np.isnan(matrix)))
