"""The one E-step: Bayes' rule over the components, twin of `paper.updates.normalised`.

Eq. (12) applies it to log(pi_k f_k(e)), and Eq. (39) adds the neighbours' pull first.
"""

import math

from moepcli.arrays import Floats
from moepcli.runtime.kernels import kernel

_NEGLIGIBLE_LOG = -40.0  # below a float64's precision, and exp is slow near underflow


@kernel
def normalise(terms: Floats, entry: int) -> tuple[float, float]:
    """Turn one column of (components, entries) logs into gamma, in place.

    Returns the largest log, and the sum of the terms relative to it: the entry's log-density is
    the first plus the log of the second.
    """
    top, total = -math.inf, 0.0
    for k in range(len(terms)):
        top = max(top, terms[k, entry])
    for k in range(len(terms)):
        gap = terms[k, entry] - top
        terms[k, entry] = 1.0 if gap == 0 else math.exp(gap) if gap > _NEGLIGIBLE_LOG else 0.0
        total += terms[k, entry]
    for k in range(len(terms)):
        terms[k, entry] /= total
    return top, total


@kernel
def normalise_all(terms: Floats) -> None:
    """The same for every entry of (mixtures, components, entries) logs."""
    for own in terms:
        for entry in range(own.shape[1]):
            normalise(own, entry)
