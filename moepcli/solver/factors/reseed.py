"""Moving single rows and columns out of local optima, from random elemental subsets.

An elemental subset is `rank` of a row's entries, which some coefficients fit exactly (Rousseeuw,
1984). If it holds no outlier, a few reweighted steps lead from there to the row's best mode.
"""

from dataclasses import replace

import numpy as np

from moepcli.arrays import Floats
from moepcli.solver.factors.estimate import Factors, Problem
from moepcli.solver.factors.irls import conditioned
from moepcli.solver.factors.least_squares import improve_rows, robust_rows
from moepcli.solver.mixture import bins
from moepcli.solver.mixture.density import Mixtures

_SUBSETS = 16  # at rank 4 with a quarter of outliers, 998 rows in 1000 then get a clean one
_SUSPECT_SHARE = 0.25  # of the rows, worst fitted first
_MOST_ENTRIES = 1 << 22  # in all the trials of one side, which bounds the time and the memory
_STEPS = 3
_LEAST_GAIN = 1.0  # in log-likelihood; less is the same mode, a little further along
_LARGEST_SQUARE = float(bins.KNOTS[-1])


def reseed(
    problem: Problem, factors: Factors, mixtures: Mixtures, floor: float, rng: np.random.Generator
) -> Factors:
    """Refit the worst columns, then rows; each keeps its refit only if its likelihood rises.

    The gain must outweigh any loss under the factor's prior too: along a direction that is all but
    unused, an exact fit takes coefficients so large that EM could not go on from them.

    There is one mixture and no offset. `floor` is added to each squared residual.
    """
    at_knots = mixtures.log_density()
    tables = ((at_knots[:, 1:] + at_knots[:, :-1]) / 2, mixtures.weight_table())
    v = _reseed_rows(problem.data.T, factors.v, factors.v_moment(), factors.u, tables, floor, rng)
    u = _reseed_rows(problem.data, factors.u, factors.u_moment(), v, tables, floor, rng)
    return replace(factors, u=u, v=v)


def _reseed_rows(
    data: Floats,
    rows: Floats,
    moment: Floats,
    basis: Floats,
    tables: tuple[Floats, Floats],
    floor: float,
    rng: np.random.Generator,
) -> Floats:
    log_densities, weights = tables

    def look_up(table: Floats, squares: Floats) -> Floats:
        return bins.look_up(table, np.minimum(squares + floor, _LARGEST_SQUARE))

    def log_prior(coefficients: Floats) -> Floats:
        pulls = np.linalg.solve(conditioned(moment), coefficients.T).T
        return np.asarray(-(pulls * coefficients).sum(1) / 2)

    rank, observed = basis.shape[1], np.count_nonzero(~np.isnan(data), axis=1)
    fits = look_up(log_densities, np.square(data - rows @ basis.T)).sum(1)
    order = np.argsort(fits / np.maximum(observed, 1))
    count = min(int(_SUSPECT_SHARE * len(data)), _MOST_ENTRIES // (_SUBSETS * data.shape[1]))
    suspects = order[observed[order] > rank][:count]
    if not len(suspects):
        return rows
    values = np.repeat(data[suspects], _SUBSETS, 0)
    keys = rng.random(values.shape) + np.isnan(values)
    subsets = keys < np.partition(keys, rank, 1)[:, rank, None]
    trials = improve_rows(values, np.zeros((len(values), rank)), basis, subsets * 1.0)
    trials = robust_rows(values, trials, basis, lambda squares: look_up(weights, squares), _STEPS)
    scores = look_up(log_densities, np.square(values - trials @ basis.T)).sum(1)
    scores += np.minimum(log_prior(trials) - np.repeat(log_prior(rows[suspects]), _SUBSETS), 0)
    best = scores.reshape(-1, _SUBSETS).argmax(1) + _SUBSETS * np.arange(len(suspects))
    better = scores[best] > fits[suspects] + _LEAST_GAIN
    moved = rows.copy()
    moved[suspects[better]] = trials[best[better]]
    return moved
