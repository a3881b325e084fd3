"""What the methods with a fixed loss share: when to stop, and the noise that the loss implies."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from moepcli.arrays import Floats
from moepcli.options import SolverOptions
from moepcli.solver.factors.estimate import Factors, Problem, expected_squares
from moepcli.solver.fit import Solution
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.model import History

Iterate = tuple[Floats, Floats, float, float]
"""U, V, their loss, and how far the method is from its end, relative to the loss."""

Descent = Callable[[Floats, Floats, Floats], Iterator[Iterate]]
"""Given the data and a start for U and V, yields at least one iterate."""

_MAX_ITER, _TOL = 500, 1e-6


def descend(
    problem: Problem, start: Factors, options: SolverOptions, descent: Descent, shape: float
) -> Solution:
    """Follow a descent on sum |e|^shape. The objective is minus the loss, so higher is better."""
    tol = _TOL if options.tol is None else options.tol
    factors, objectives, converged = start, [], False
    iterates = descent(problem.data, start.u, start.v)
    for u, v, loss, distance in islice(iterates, options.max_iter or _MAX_ITER):
        factors, converged = Factors(u, v, start.offset), bool(distance <= tol)
        objectives.append(-loss)
        if converged:
            break
    moment = np.nanmean(expected_squares(problem, factors) ** (shape / 2), dtype=np.float64)
    # Eq. (14) for one component of this shape.
    implied = Mixtures(*np.reshape([shape, 1, 1 / (shape * moment)], (3, 1, 1)))
    history = History(options.method, None, [], objectives, len(objectives), converged)
    return Solution(factors, implied, history, objectives[-1])


def residuals(data: Floats, signal: Floats) -> Floats:
    """The data less the signal, and 0 where it is missing."""
    difference = data - signal
    difference[np.isnan(difference)] = 0
    return difference


def relative_gain(before: float, after: float) -> float:
    return (before - after) / after if after > 0 else 0.0
