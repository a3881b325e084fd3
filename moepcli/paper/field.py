"""The Markov random field of PMoEP-MRF.

Each column of Y is a frame of `image_shape`, (rows, cols), in C order. N(i, j) is the four pixels
beside an entry, and the same pixel in the frames before and after.
"""

import numpy as np

from moepcli.arrays import Floats
from moepcli.paper.model import Mixture, log_components
from moepcli.paper.updates import normalised

COUPLING = 10.0
"""tau in Eq. (32), as in the paper's experiments."""


def neighbour_sums(responsibilities: Floats, image_shape: tuple[int, int]) -> Floats:
    """The sum of gamma_pqk over (p, q) in N(i, j)."""
    volume = responsibilities.reshape(*image_shape, *responsibilities.shape[1:])
    padded = np.pad(volume, [(1, 1), (1, 1), (1, 1), (0, 0)])
    sums = np.sum([np.roll(padded, step, axis) for axis in range(3) for step in (-1, 1)], 0)
    return np.asarray(sums[1:-1, 1:-1, 1:-1].reshape(responsibilities.shape))


def lower_bound(
    errors: Floats,
    mixture: Mixture,
    responsibilities: Floats,
    image_shape: tuple[int, int],
    coupling: float,
) -> float:
    """Eq. (38): J = sum gamma (log pi f - log gamma) + tau sum_pairs gamma . gamma'.

    Departure: the printed bound drops gamma from its first sum, and its tau differs from that of
    Eq. (39) by a constant factor. This is the bound that Eq. (39) climbs.
    """
    logs = log_components(errors, mixture) - np.log(np.maximum(responsibilities, 1e-300))
    pairs = coupling * neighbour_sums(responsibilities, image_shape) / 2
    return float(np.nansum(responsibilities * (logs + pairs)))


def variational_e_step(
    errors: Floats,
    mixture: Mixture,
    responsibilities: Floats,
    image_shape: tuple[int, int],
    coupling: float,
) -> Floats:
    """Eq. (39), applied once to each entry: gamma_ijk ~ pi_k f_k(e_ij) exp(tau sum_N gamma_pqk).

    The black squares of a checkerboard go first and then the white, because the bound may fall if
    two neighbours move at once.
    """
    terms = log_components(errors, mixture)
    colours = np.indices((*image_shape, errors.shape[1])).sum(0).reshape(*errors.shape, 1) % 2
    for colour in (0, 1):
        moved = normalised(terms + coupling * neighbour_sums(responsibilities, image_shape))
        responsibilities = np.where(colours == colour, moved, responsibilities)
    return responsibilities
