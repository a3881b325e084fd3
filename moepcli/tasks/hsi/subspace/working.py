"""Data whose outliers and gaps have been tamed, so that a plain covariance can be trusted."""

from dataclasses import dataclass

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.runtime.kernels import kernel
from moepcli.runtime.threads import blocks, parallel_map
from moepcli.solver.em import Run
from moepcli.solver.factors.estimate import Problem
from moepcli.solver.factors.sweep import row_blocks
from moepcli.solver.mixture.noise import Noise

_WILD = 100.0  # times the residuals beside it
_TAMED = 3.0  # deviations, beyond which a residual has lost most of its weight


@dataclass(frozen=True)
class WorkingData:
    """The fit plus each residual's score: the signal in nearly Gaussian noise, with no gaps.

    `values` is centered, and 0 at the pixels that `used` leaves out. `deviations` is that noise's.
    """

    values: Floats
    used: Mask
    mean: Floats
    covariance: Floats
    deviations: Floats
    mean_weights: Floats

    @property
    def whitened(self) -> Floats:
        return np.asarray(self.covariance / np.outer(self.deviations, self.deviations))


def working_data(problem: Problem, run: Run, noise: Noise) -> WorkingData:
    data, parts = problem.data, row_blocks(problem.data.shape)
    values, used = np.empty_like(data), np.empty(len(data), bool)

    def score(rows: slice) -> Floats:
        weights, information = noise.weights(run.squares, rows), np.zeros(data.shape[1], data.dtype)
        signal = run.factors.signal(rows)
        _score(data[rows], signal, weights, run.squares[rows], values[rows], information)
        used[rows] = weights.any(1)
        return np.stack([information, weights.sum(0)])

    information, weights = np.array(parallel_map(score, parts), np.float64).sum(0)
    count = np.count_nonzero(used)
    variances = np.where(information > 0, count / np.maximum(information, 1e-300), 1.0)
    limits = np.sqrt(variances, dtype=data.dtype) * _TAMED
    around = run.factors.u[used].mean(0)

    def moments(rows: slice) -> tuple[Floats, Floats]:
        block = values[rows]
        block *= variances.astype(data.dtype)
        _keep_smooth_residuals(block, data[rows], run.factors.signal(rows), limits)
        block += (run.factors.u[rows] - around) @ run.factors.v.T
        block[~used[rows]] = 0
        return block.sum(0, dtype=np.float64), block.T @ block

    sums, products = zip(*parallel_map(moments, blocks(len(data), 2048)), strict=True)
    shift = np.sum(sums, 0) / count
    covariance = np.sum(products, 0, dtype=np.float64) / count - np.outer(shift, shift)
    mean = run.factors.offset + run.factors.v @ around + shift
    return WorkingData(values, used, mean, covariance, np.sqrt(variances), weights / count)


@kernel
def _score(
    data: Floats,
    signal: Floats,
    weights: Floats,
    squares: Floats,
    scores: Floats,
    information: Floats,
) -> None:
    """The score w e of each entry, and each band's sum of its expected square."""
    zero = np.float32(0)
    for i in range(data.shape[0]):
        for j in range(data.shape[1]):
            weight = weights[i, j]
            scores[i, j] = weight * (data[i, j] - signal[i, j]) if weight > 0 else zero
            information[j] += weight * weight * squares[i, j] if weight > 0 else zero


@kernel
def _keep_smooth_residuals(scores: Floats, data: Floats, signal: Floats, limits: Floats) -> None:
    """Undo the taming where a pixel misses on one side band after band: a new material."""
    bands = data.shape[1]
    sides = np.empty(bands, np.int32)
    for i in range(len(data)):
        for j in range(bands):
            residual = data[i, j] - signal[i, j]
            sides[j] = np.int32(residual > limits[j]) - np.int32(residual < -limits[j])
        agreement = 0
        for j in range(bands - 1):
            agreement += sides[j] * sides[j + 1]
        if agreement < max(bands // 4, 5):
            continue
        for j in range(bands):
            low = max(min(j - 1, bands - 3), 0)
            a, c = data[i, low] - signal[i, low], data[i, low + 2] - signal[i, low + 2]
            own = data[i, j] - signal[i, j]
            if abs(own) <= _WILD * max(abs(a), abs(c)):  # and not NaN
                scores[i, j] = own
