"""The default factor update: one step of reweighted least squares under variational Bayes.

It stands in for Algorithm 1, and is Eq. (25) with priors.
For shapes up to 2 the log-density is convex in e^2, so its tangent is a lower bound and a weighted
least-squares step cannot lower the objective. The rows of U and of V have Gaussian priors whose
covariances are learned, and Gaussian posteriors whose variance joins each squared residual.
"""

from dataclasses import dataclass

import numpy as np

from moepcli.arrays import Floats
from moepcli.runtime.threads import blocks, parallel_map
from moepcli.solver.factors import packed
from moepcli.solver.factors.estimate import Factors, Problem
from moepcli.solver.factors.sweep import row_blocks, weigh_data
from moepcli.solver.mixture.noise import Noise

_TINY = 1e-30
_SUMS_HELD = 1 << 22


@dataclass
class _ColumnSums:
    """What the update of V needs from the rows, with u extended by a constant 1."""

    grams: Floats  # sum_i w_ij E[u u'], packed
    targets: Floats  # sum_i w_ij (y_ij - offset_j) u
    log_determinant: float  # of the rows' posterior precisions


def irls_step(problem: Problem, factors: Factors, noise: Noise, squares: Floats) -> Factors:
    """Update U, then V and the offset, with the weights that `noise` gives."""
    dtype = problem.data.dtype
    u, u_covariance, sums = _update_rows(problem, factors, noise, squares)
    v, shift, v_covariance, v_log_determinant = _update_columns(problem, factors, sums)
    moved = Factors(
        u,
        v.astype(dtype),
        (factors.offset + shift).astype(dtype),
        u_covariance,
        np.ascontiguousarray(packed.pack(v_covariance), dtype),
    )
    # With each prior set to its posterior's moments, only the log-determinants remain.
    divergence = (
        len(u) * np.linalg.slogdet(row_prior(problem, moved)[1])[1]
        + len(v) * np.linalg.slogdet(conditioned(moved.v_moment()))[1]
        + sums.log_determinant
        + v_log_determinant
    ) / 2
    return Factors(moved.u, moved.v, moved.offset, u_covariance, moved.v_covariance, divergence)


def row_prior(problem: Problem, factors: Factors) -> tuple[Floats, Floats]:
    """The mean and covariance of the rows of U. Without an offset the mean is 0."""
    mean = factors.u.mean(0, dtype=np.float64) * problem.with_offset
    return mean, conditioned(factors.u_moment() - np.outer(mean, mean))


def _update_rows(
    problem: Problem, factors: Factors, noise: Noise, squares: Floats
) -> tuple[Floats, Floats, _ColumnSums]:
    data, dtype, rank = problem.data, problem.data.dtype, factors.v.shape[1]
    mean, covariance = row_prior(problem, factors)
    precision = np.linalg.inv(covariance)
    prior_gram = packed.pack(precision).astype(dtype)[:, None]
    prior_target = (precision @ mean).astype(dtype)[:, None]
    v_products, pairs = factors.v_products(), len(prior_gram)
    u, u_covariance = np.empty_like(factors.u), np.empty((pairs, len(data)), dtype)

    def update(rows: slice) -> _ColumnSums:
        weights = noise.weights(squares, rows).astype(dtype, copy=False)
        weighted = np.empty_like(weights)
        weigh_data(data[rows], factors.offset, weights, weighted)
        grams = v_products @ weights.T
        grams += prior_gram
        extended = np.ones((rank + 1, len(weights)), dtype)
        np.add(factors.v.T @ weighted.T, prior_target, out=extended[:rank])
        log_determinant = packed.solve(grams, extended[:rank], invert=True)
        u[rows], u_covariance[:, rows] = extended[:rank].T, grams
        products = packed.outer(extended)
        products[:pairs] += grams
        return _ColumnSums(products @ weights, extended @ weighted, log_determinant)

    columns = data.shape[1]
    total = _ColumnSums(np.zeros((pairs + rank + 1, columns)), np.zeros((rank + 1, columns)), 0.0)
    parts = row_blocks(data.shape)
    for batch in blocks(len(parts), max(_SUMS_HELD // total.grams.size, 2)):
        for sums in parallel_map(update, parts[batch]):
            total.grams += sums.grams
            total.targets += sums.targets
            total.log_determinant += sums.log_determinant
    return u, u_covariance, total


def _update_columns(
    problem: Problem, factors: Factors, sums: _ColumnSums
) -> tuple[Floats, Floats, Floats, float]:
    """Each column's mean of v, change of offset and covariance of v; and their log-determinant."""
    rank = factors.v.shape[1]
    grams, targets = packed.unpack(sums.grams), sums.targets.T[..., None]
    grams[:, :rank, :rank] += np.linalg.inv(conditioned(factors.v_moment()))
    diagonal = np.einsum("jii->ji", grams)
    diagonal += diagonal * 1e-15 + _TINY
    size = rank + problem.with_offset
    means = np.linalg.solve(grams[:, :size, :size], targets[:, :size])[..., 0]
    shift = means[:, rank] if problem.with_offset else np.zeros(len(means))
    own = grams[:, :rank, :rank]
    return means[:, :rank], shift, np.linalg.inv(own), float(np.linalg.slogdet(own)[1].sum())


def conditioned(moment: Floats) -> Floats:
    """Keep a prior invertible when the data leave one of its directions unused."""
    ridge = np.abs(np.diag(moment)) * 1e-10 + np.trace(moment) * 1e-14 + _TINY
    return np.asarray(moment + np.diag(ridge))
