"""Weighted least squares without priors: the steps of plain maximum likelihood."""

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

_DAMPING = 1e-13
_CONVEX_STEPS = 40
_L1_STEPS, _CAUCHY_STEPS, _LAST_STEPS = 12, 30, 10


def least_squares_step(
    problem: Problem, factors: Factors, noise: Noise, squares: Floats
) -> Factors:
    """Update U, then V, with the weights that `noise` gives. For shapes up to 2 and no offset."""
    weights = noise.weights(squares, slice(None)).astype(np.float64)
    u = improve_rows(problem.data, factors.u, factors.v, weights)
    v = improve_rows(problem.data.T, factors.v, u, weights.T)
    return Factors(u, v, factors.offset)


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


def project_by_likelihood(model: LowRankModel, data: Floats) -> Floats:
    """The most likely coefficients of rows in the data's units, with no prior on them."""
    coefficients = np.empty((len(data), model.rank), data.dtype)
    table, mixtures = model.mixtures.weight_table(), model.mixtures
    shapes = mixtures.shapes[mixtures.weights > 0]
    is_convex = mixtures.k_final == 1 and shapes.min() >= 1
    steps = 1 if is_convex and (shapes == 2).all() else _CONVEX_STEPS if is_convex else _LAST_STEPS
    # Above a shape of 2 a whole step overshoots; this fraction of it is Newton's step.
    reach = 1 / max(float(shapes.max()) - 1, 1)
    floor, cores = np.square(model.resolution), np.square(core_deviations(mixtures))

    def fill(rows: slice) -> None:
        values = model.scaling.apply(data[rows], np.float64) - model.offset
        found: Floats = np.zeros((len(values), model.rank))
        found = improve_rows(values, found, model.basis, ~np.isnan(values) * 1.0)
        if not is_convex:
            found = _robust_start(values, found, model.basis, cores)
        for _ in range(steps):
            weights = bins.look_up(table, np.square(values - found @ model.basis.T) + floor)
            found += reach * (improve_rows(values, found, model.basis, weights) - found)
        coefficients[rows] = found

    parallel_map(fill, row_blocks(data.shape))
    return coefficients


def _robust_start(data: Floats, rows: Floats, basis: Floats, cores: Floats) -> Floats:
    """L1, which is convex, and then Cauchy's loss, whose scale narrows to the mixtures' cores."""
    seen, spread = ~np.isnan(data), np.zeros((len(data), 1))
    for step in range(_L1_STEPS + _CAUCHY_STEPS):
        squares = np.square(np.where(seen, data - rows @ basis.T, 0))
        sizes = squares + cores
        weights = seen / (np.sqrt(sizes) if step < _L1_STEPS else sizes + spread)
        spread = ((weights * squares).sum(1) / (weights.sum(1) + 1e-200))[:, None]
        rows = improve_rows(data, rows, basis, weights)
    return rows
