"""The one EM loop, Algorithms 2 and 3 of the paper. The noise and the factor update are parts."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from moepcli.arrays import Floats
from moepcli.solver.factors.estimate import Factors, Problem, expected_squares
from moepcli.solver.mixture.noise import Noise

FactorStep = Callable[[Problem, Factors, Noise, Floats], Factors]
"""Given the expected squares, return factors that do not lower the objective."""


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
    """
    squares = expected_squares(problem, factors)
    observed = squares.size - np.count_nonzero(np.isnan(squares))
    last = noise.update(squares) - factors.divergence
    objectives: list[float] = []
    converged = False
    while len(objectives) < max_iter and not converged:
        factors = step(problem, factors, noise, squares)
        squares = expected_squares(problem, factors)
        objectives.append(noise.update(squares) - factors.divergence)
        converged, last = bool(abs(objectives[-1] - last) <= tol * observed), objectives[-1]
    return Run(factors, squares, objectives, converged)
