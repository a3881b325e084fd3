"""Weighted least squares without priors: the steps of plain maximum likelihood."""

from collections.abc import Callable

import numpy as np

from moepcli.arrays import Floats
from moepcli.runtime.threads import parallel_map
from moepcli.solver.factors import packed
from moepcli.solver.factors.estimate import Factors, Problem
from moepcli.solver.factors.projection import core_deviations
from moepcli.solver.factors.sweep import row_blocks
from moepcli.solver.mixture import bins
from moepcli.solver.mixture.noise import Noise
from moepcli.solver.model import LowRankModel

_DAMPING = 1e-13  # of the trace: just enough to solve a singular system
_CONVEX_STEPS = 40
_L1_STEPS, _CAUCHY_STEPS, _LAST_STEPS = 12, 30, 10


def least_squares_step(
    problem: Problem, factors: Factors, noise: Noise, squares: Floats
) -> Factors:
    """Eq. (25): update U, then V, with the weights that `noise` gives. The offset stays.

    The twin of `paper.factors.weighted_least_squares`. For shapes up to 2 it is a majorise-minimise
    step, which cannot lower the objective.
    """
    weights = noise.weights(squares, slice(None)).astype(np.float64)
    data = problem.data - factors.offset if problem.with_offset else problem.data
    v: Floats = factors.v.astype(np.float64, copy=False)
    u = improve_rows(data, factors.u.astype(np.float64, copy=False), v, weights)
    v = improve_rows(data.T, v, u, weights.T)
    return Factors(u.astype(data.dtype), v.astype(data.dtype), factors.offset)


def improve_rows(data: Floats, rows: Floats, basis: Floats, weights: Floats) -> Floats:
    """The coefficients with the least weighted error, all in float64; NaN must have weight 0.

    What the data leave undetermined stays as it is in `rows`.
    """
    pull = weights * (data - rows @ basis.T)
    pull[np.isnan(pull)] = 0
    grams, steps = packed.outer(basis.T) @ weights.T, basis.T @ pull.T
    diagonal = np.equal(*packed.pair_indices(basis.shape[1]))
    grams[diagonal] += _DAMPING * grams[diagonal].sum(0) + 1e-200
    packed.solve(grams, steps, invert=False)
    return rows + steps.T


def robust_rows(
    data: Floats,
    rows: Floats,
    basis: Floats,
    weigh: Callable[[Floats], Floats],
    steps: int,
    step_size: float = 1.0,
) -> Floats:
    """Robust regression of each row on the basis, by iteratively reweighted least squares.

    `weigh` is the loss: it turns squared residuals, NaN where missing, into weights, 0 there.
    `projection.Projector` is the same with a prior, fused for speed.
    """
    for _ in range(steps):
        moved = improve_rows(data, rows, basis, weigh(np.square(data - rows @ basis.T)))
        rows = moved if step_size == 1 else rows + step_size * (moved - rows)
    return rows


def project_by_likelihood(model: LowRankModel, data: Floats) -> Floats:
    """The most likely coefficients of rows in the data's units, with no prior on them."""
    coefficients = np.empty((len(data), model.rank), data.dtype)
    table, mixtures = model.mixtures.weight_table(), model.mixtures
    shapes = mixtures.shapes[mixtures.weights > 0]
    is_convex = mixtures.k_final == 1 and shapes.min() >= 1
    steps = 1 if is_convex and (shapes == 2).all() else _CONVEX_STEPS if is_convex else _LAST_STEPS
    # Above a shape of 2 a whole step overshoots; this fraction of it is Newton's step.
    step_size = 1 / max(float(shapes.max()) - 1, 1)
    floor, cores = np.square(model.resolution), np.square(core_deviations(mixtures))

    def weigh(squares: Floats) -> Floats:
        return bins.look_up(table, squares + floor)

    def fill(rows: slice) -> None:
        values = model.scaling.apply(data[rows], np.float64) - model.offset
        found: Floats = np.zeros((len(values), model.rank))
        found = improve_rows(values, found, model.basis, ~np.isnan(values) * 1.0)
        if not is_convex:
            found = _robust_start(values, found, model.basis, cores)
        coefficients[rows] = robust_rows(values, found, model.basis, weigh, steps, step_size)

    parallel_map(fill, row_blocks(data.shape))
    return coefficients


def _robust_start(data: Floats, rows: Floats, basis: Floats, cores: Floats) -> Floats:
    """L1, which is convex, and then Cauchy's loss, whose scale narrows to the mixtures' cores."""
    seen, variance = ~np.isnan(data), np.zeros((len(data), 1))

    def weigh(squares: Floats, is_cauchy: bool) -> Floats:
        squares = np.where(seen, squares, 0)
        sizes = squares + cores
        weights = seen / (sizes + variance if is_cauchy else np.sqrt(sizes))
        variance[:, 0] = (weights * squares).sum(1) / (weights.sum(1) + 1e-200)
        return np.asarray(weights)

    rows = robust_rows(data, rows, basis, lambda squares: weigh(squares, False), _L1_STEPS)
    return robust_rows(data, rows, basis, lambda squares: weigh(squares, True), _CAUCHY_STEPS)
