"""Weighted least squares without priors: the steps of plain maximum likelihood."""

import numpy as np

from moepcli.arrays import Floats
from moepcli.runtime.threads import parallel_map
from moepcli.solver import bins, packed
from moepcli.solver.factors import Factors, Problem
from moepcli.solver.model import LowRankModel
from moepcli.solver.noise import Noise
from moepcli.solver.sweep import row_blocks

_DAMPING = 1e-13
_L1_STEPS, _MIXTURE_STEPS = 30, 20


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
    table = model.mixtures.weight_table()
    shapes = model.mixtures.shapes[model.mixtures.weights > 0]
    alone = model.mixtures.k_final == 1
    gaussian = alone and bool((shapes == 2).all())
    l1_steps = 0 if alone and shapes.min() > 1 else _L1_STEPS
    # Above a shape of 2 a whole step overshoots; this fraction of it is Newton's step.
    reach = 1 / max(float(shapes.max()) - 1, 1)
    typical = 1 / np.sqrt(table.max(1))

    def fill(rows: slice) -> None:
        values = model.scaling.apply(data[rows], np.float64) - model.offset
        seen = ~np.isnan(values)
        found = np.zeros((len(values), model.rank))
        found = improve_rows(values, found, model.basis, seen * (table[:, 0] if gaussian else 1.0))
        for step in range(0 if gaussian else l1_steps + _MIXTURE_STEPS):
            squares = np.square(values - found @ model.basis.T) + np.square(model.resolution)
            if step < l1_steps:  # a convex loss first, which has no poor local minimum
                weights = np.where(seen, 1 / (np.sqrt(squares) + typical), 0)
                found = improve_rows(values, found, model.basis, weights)
            else:
                better = improve_rows(values, found, model.basis, bins.look_up(table, squares))
                found += reach * (better - found)
        coefficients[rows] = found

    parallel_map(fill, row_blocks(data.shape))
    return coefficients
