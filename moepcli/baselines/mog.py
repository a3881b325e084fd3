"""MoG (Meng and De la Torre, 2013): maximum likelihood under a fixed number of Gaussians."""

import numpy as np

from moepcli.options import SolverOptions
from moepcli.solver.em import Run, run_em
from moepcli.solver.factors.estimate import Factors, Problem
from moepcli.solver.factors.least_squares import least_squares_step
from moepcli.solver.fit import Solution, stopping_rule
from moepcli.solver.likelihood import opening_mixtures
from moepcli.solver.mixture import bins
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.mixture.noise import IndependentNoise
from moepcli.solver.mixture.updates import MixtureRule
from moepcli.solver.model import History

COMPONENTS = 3


def mixture_of_gaussians(problem: Problem, start: Factors, options: SolverOptions) -> Solution:
    """EM with as many components as `options` has shapes, or else COMPONENTS."""
    max_iter, tol = stopping_rule(options)
    shapes = (2.0,) * (len(options.shapes) if options.shapes else COMPONENTS)
    noise = IndependentNoise(opening_mixtures(problem, start, shapes), MixtureRule(), steps=1)
    run = run_em(problem, start, noise, least_squares_step, max_iter=max_iter, tol=tol)
    history = History("mog", None, [], run.objectives, len(run.objectives), run.converged)
    return Solution(run.factors, noise.mixtures, history, _score(run, noise.mixtures))


def _score(run: Run, mixtures: Mixtures) -> float:
    """The log-likelihood without as many of the least residuals as the factors have unknowns.

    Any fit can make those zero, and a component that shrank onto them would win among the starts.
    """
    rank, squares = run.factors.u.shape[1], np.sort(run.squares[~np.isnan(run.squares)])
    unknowns = rank * (sum(run.squares.shape) - rank)
    masses = bins.histogram(squares[unknowns:, None], per_column=False)
    return float((masses * mixtures.log_density()).sum())
