"""The one EM loop: Algorithms 2 and 3, twin of `paper.algorithms`.

The noise model and the factor update are parts that the caller chooses.
"""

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
    A run that stalls, breaks down or reaches `max_iter`, has not converged.
    """
    squares = expected_squares(problem, factors)
    observed = squares.size - np.count_nonzero(np.isnan(squares))
    last = noise.update(squares) - factors.divergence
    objectives: list[float] = []
    converged = False
    while len(objectives) < max_iter and not converged:
        moved, counts = step(problem, factors, noise, squares), noise.mixtures.counts
        if moved is factors:
            break
        moved_squares = expected_squares(problem, moved)
        objective = noise.update(moved_squares) - moved.divergence
        is_comparable = objectives and (noise.mixtures.counts == counts).all()
        if is_comparable and not objective > last - _BREAKDOWN * observed:
            noise.update(squares)
            break
        factors, squares = moved, moved_squares
        objectives.append(objective)
        converged, last = bool(abs(objective - last) <= tol * observed), objective
    return Run(factors, squares, objectives or [last], converged)
