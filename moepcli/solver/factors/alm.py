"""Algorithm 1, augmented Lagrange multipliers (ALM) on L = U V': twin of `paper.factors.alm`."""

from copy import deepcopy

import numpy as np

from moepcli.arrays import Floats
from moepcli.paper.factors import ALM_MAX_ITER, ALM_TOLERANCE, FIRST_RHO, GROWTH
from moepcli.runtime.threads import parallel_map
from moepcli.solver.factors.estimate import Factors, Problem, expected_squares
from moepcli.solver.factors.least_squares import least_squares_step
from moepcli.solver.factors.prox import prox
from moepcli.solver.factors.start import truncated_svd
from moepcli.solver.factors.sweep import row_blocks
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.mixture.noise import Noise

_HALVINGS = 6
_ROUNDING = 1e-7  # of the objective, for each entry: the squares are float32


class AlmStep:
    """A factor step for any shapes: twin of `paper.algorithms.update_factors`.

    ALM is no ascent method. Where its factors would lower the objective, a least-squares step is
    taken instead, so that EM stops only at a stationary point. The multiplier is kept from one EM
    iteration to the next.
    """

    def __init__(self) -> None:
        self._multiplier: Floats | None = None

    def __call__(
        self, problem: Problem, factors: Factors, noise: Noise, squares: Floats
    ) -> Factors:
        if self._multiplier is None:
            self._multiplier = np.zeros(problem.data.shape)
        to_beat = deepcopy(noise).update(squares)

        def gain(trial: Factors) -> float:
            return deepcopy(noise).update(expected_squares(problem, trial)) - to_beat

        trial = run_alm(problem, factors, noise, squares, self._multiplier)
        if gain(trial) > 0:
            return trial
        trial = least_squares_step(problem, factors, noise, squares)
        if noise.mixtures.shapes[noise.mixtures.weights > 0].max() <= 2:
            return trial
        for _ in range(_HALVINGS):  # above a shape of 2, a whole step overshoots
            trial = Factors((factors.u + trial.u) / 2, (factors.v + trial.v) / 2, factors.offset)
            if gain(trial) > -_ROUNDING * squares.size:
                return trial
        return factors


def run_alm(
    problem: Problem, factors: Factors, noise: Noise, squares: Floats, multiplier: Floats
) -> Factors:
    """Minimise Eq. (16) by the updates of Eq. (19) until they converge. `multiplier` changes."""
    responsibilities = np.ascontiguousarray(noise.responsibilities(squares), np.float32)
    scale = float(np.quantile(squares[~np.isnan(squares)], 0.75))
    rho, signal = FIRST_RHO / scale, factors.signal()
    for _ in range(ALM_MAX_ITER):
        shifted = _shifted_copy(problem, signal, multiplier, responsibilities, noise.mixtures, rho)
        offset = shifted.mean(0) * problem.with_offset
        u, v = truncated_svd(shifted - offset, factors.v.shape[1])
        before, signal = signal, u @ v.T + offset
        gap = shifted - signal - multiplier / rho  # L - U V'
        multiplier += rho * gap
        rho *= GROWTH
        if max(np.mean(gap**2), np.mean((signal - before) ** 2)) <= ALM_TOLERANCE**2 * scale:
            break
    dtype = problem.data.dtype
    return Factors(u.astype(dtype), v.astype(dtype), offset.astype(dtype))


def _shifted_copy(
    problem: Problem,
    signal: Floats,
    multiplier: Floats,
    responsibilities: Floats,
    mixtures: Mixtures,
    rho: float,
) -> Floats:
    """L + Lambda / rho, which Eq. (20) takes, with L from Eqs. (23) and (24)."""
    shifted = np.empty(signal.shape)

    def update(rows: slice) -> None:
        targets = problem.data[rows] - signal[rows] + multiplier[rows] / rho
        targets[np.isnan(targets)] = 0
        noise = prox(targets, responsibilities[rows], mixtures.shapes, mixtures.precisions, rho)
        shifted[rows] = signal[rows] + (targets - noise)

    parallel_map(update, row_blocks(signal.shape))
    return shifted
