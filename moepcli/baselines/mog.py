"""MoG (Meng and De la Torre, 2013): maximum likelihood under a fixed number of Gaussians."""

from moepcli.options import SolverOptions
from moepcli.solver.em import run_em
from moepcli.solver.factors import Factors, Problem
from moepcli.solver.fit import Solution, stopping_rule
from moepcli.solver.least_squares import least_squares_step
from moepcli.solver.likelihood import opening_mixtures
from moepcli.solver.mixture_fit import MixtureRule
from moepcli.solver.model import History
from moepcli.solver.noise import IndependentNoise

COMPONENTS = 3


def mixture_of_gaussians(problem: Problem, start: Factors, options: SolverOptions) -> Solution:
    """EM with as many components as `options` has shapes, or else COMPONENTS."""
    max_iter, tol = stopping_rule(options)
    shapes = (2.0,) * (len(options.shapes) if options.shapes else COMPONENTS)
    noise = IndependentNoise(opening_mixtures(problem, start, shapes), MixtureRule(), steps=1)
    run = run_em(problem, start, noise, least_squares_step, max_iter=max_iter, tol=tol)
    history = History("mog", None, [], run.objectives, len(run.objectives), run.converged)
    return Solution(run.factors, noise.mixtures, history, run.objectives[-1])
