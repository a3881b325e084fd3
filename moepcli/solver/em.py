"""The one EM loop: Algorithms 2 and 3, twin of `paper.algorithms`.

The noise model and the factor update are parts that the caller chooses.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from moepcli.arrays import Floats
from moepcli.solver.factors.estimate import Factors, Problem, expected_squares
from moepcli.solver.mixture.noise import Noise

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
    A run that stalls, or reaches `max_iter`, has not converged.
    """
    squares = expected_squares(problem, factors)
    observed = squares.size - np.count_nonzero(np.isnan(squares))
    last = noise.update(squares) - factors.divergence
    objectives: list[float] = []
    converged = False
    while len(objectives) < max_iter and not converged:
        before, factors = factors, step(problem, factors, noise, squares)
        if factors is before:
            return Run(factors, squares, objectives or [last], converged=False)
        squares = expected_squares(problem, factors)
        objectives.append(noise.update(squares) - factors.divergence)
        converged, last = bool(abs(objectives[-1] - last) <= tol * observed), objectives[-1]
    return Run(factors, squares, objectives, converged)
