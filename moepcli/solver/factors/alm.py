"""The paper's factor update, Algorithm 1: augmented Lagrange multipliers on L = U V'."""

from copy import deepcopy

import numpy as np

from moepcli.arrays import Floats
from moepcli.runtime.threads import parallel_map
from moepcli.solver.factors.estimate import Factors, Problem, expected_squares
from moepcli.solver.factors.prox import prox
from moepcli.solver.factors.start import truncated_svd
from moepcli.solver.factors.sweep import row_blocks
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.mixture.noise import Noise

_GROWTH = 1.2  # alpha in the paper
_STEPS_PER_ROUND, _ROUNDS = 6, 4
_FIRST_RHO = 0.5  # over the upper quartile of the squared residuals


class AlmStep:
    """A factor step for any shapes. It keeps its multiplier from one EM iteration to the next.

    ALM is no ascent method, so its factors are taken only once they raise the objective.
    """

    def __init__(self) -> None:
        self._multiplier: Floats | None = None

    def __call__(
        self, problem: Problem, factors: Factors, noise: Noise, squares: Floats
    ) -> Factors:
        if self._multiplier is None:
            self._multiplier = np.zeros(problem.data.shape)
        to_beat = deepcopy(noise).update(squares)
        responsibilities = np.ascontiguousarray(noise.responsibilities(squares), np.float32)
        rho = _FIRST_RHO / float(np.quantile(squares[~np.isnan(squares)], 0.75))
        trial = factors
        for _ in range(_ROUNDS):
            for _ in range(_STEPS_PER_ROUND):
                trial = _iterate(
                    problem, trial, self._multiplier, responsibilities, noise.mixtures, rho
                )
                rho *= _GROWTH
            if deepcopy(noise).update(expected_squares(problem, trial)) >= to_beat:
                return trial
        return factors


def _iterate(
    problem: Problem,
    factors: Factors,
    multiplier: Floats,
    responsibilities: Floats,
    mixtures: Mixtures,
    rho: float,
) -> Factors:
    """Update L, then U and V by an SVD of L + Lambda / rho, then the multiplier in place."""
    data = problem.data
    shifted = np.empty(data.shape)

    def update(rows: slice) -> None:
        signal = factors.signal(rows)
        targets = np.nan_to_num(data[rows] - signal + multiplier[rows] / rho, copy=False)
        noise = prox(targets, responsibilities[rows], mixtures.shapes, mixtures.precisions, rho)
        shifted[rows] = signal + (targets - noise)

    parallel_map(update, row_blocks(data.shape))
    offset = shifted.mean(0) * problem.with_offset
    shifted -= offset
    u, v = truncated_svd(shifted, factors.v.shape[1])
    shifted -= u @ v.T
    np.multiply(shifted, rho, out=multiplier)
    return Factors(u.astype(data.dtype), v.astype(data.dtype), offset.astype(data.dtype))
