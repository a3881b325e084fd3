"""The one EM loop: Algorithms 2 and 3, twin of `paper.algorithms`.

The noise model and the factor update are parts that the caller chooses.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from moepcli.arrays import Floats
from moepcli.solver.factors.estimate import Factors, Problem, expected_squares
from moepcli.solver.mixture.noise import Noise

# A fall of the objective by this much for each entry can only be rounding error in singular
# systems, which would grow until it overflowed. EM stops before that step.
_BREAKDOWN = 1.0

FactorStep = Callable[[Problem, Factors, Noise, Floats], Factors]
"""Given the expected squares, return factors that do not lower the objective.

A step that finds no way on returns the very factors that it was given: the fit has stalled.
"""


@dataclass(frozen=True)
class Run:
    """Where EM stopped. `squares` and the last objective belong to `factors`."""

    factors: Factors
    squares: Floats
    objectives: list[float]
    converged: bool


def run_em(
    problem: Problem,
    factors: Factors,
    noise: Noise,
    step: FactorStep,
    *,
    max_iter: int,
    tol: float,
) -> Run:
    """Alternate until the objective moves by less than `tol` for each observed entry.

    The objective, recorded after each factor step, never falls while no component is pruned.
    A run that stalls, breaks down or reaches `max_iter`, has not converged. A step that
    breaks down is undone, in `noise` too.
    """
    squares = expected_squares(problem, factors)
    observed = squares.size - np.count_nonzero(np.isnan(squares))
    last = noise.update(squares) - factors.divergence
    objectives: list[float] = []
    converged = False
    while len(objectives) < max_iter and not converged:
        moved, mixtures = step(problem, factors, noise, squares), noise.mixtures
        if moved is factors or not _is_finite(moved):
            break
        moved_squares = expected_squares(problem, moved)
        objective = noise.update(moved_squares) - moved.divergence
        is_comparable = objectives and (noise.mixtures.counts == mixtures.counts).all()
        least = last - _BREAKDOWN * observed if is_comparable else -math.inf
        if not least < objective < math.inf:
            noise.restore(mixtures, squares)
            break
        factors, squares = moved, moved_squares
        objectives.append(objective)
        converged, last = bool(abs(objective - last) <= tol * observed), objective
    return Run(factors, squares, objectives or [last], converged)


def _is_finite(factors: Factors) -> bool:
    """The objective cannot tell: it takes a NaN residual for a missing entry."""
    return all(np.isfinite(part).all() for part in (factors.u, factors.v, factors.offset))
