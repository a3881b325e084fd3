"""The model as published: maximum likelihood, one mixture, and BIC over a refit for each lambda."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from moepcli.arrays import Floats
from moepcli.options import SolverOptions
from moepcli.runtime.progress import Progress
from moepcli.solver.em import Run, run_em
from moepcli.solver.factors.alm import AlmStep
from moepcli.solver.factors.estimate import Factors, Problem, expected_squares
from moepcli.solver.factors.least_squares import least_squares_step
from moepcli.solver.factors.start import starting_points
from moepcli.solver.fit import (
    Fit,
    Layout,
    NoiseFactory,
    Solution,
    best_solution,
    candidate_shapes,
    check_matrix,
    finish,
    make_problem,
    needs_alm,
    run_score,
    stopping_rule,
)
from moepcli.solver.mixture import bins
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.mixture.selection import open_mixtures
from moepcli.solver.mixture.updates import MixtureRule
from moepcli.solver.model import History

PAPER_SHAPES = (0.5, 1.0, 1.5, 2.0)
PAPER_PENALTIES = (0.001, 0.005, 0.01, 0.05, 0.1, 0.15, 0.3)
_FINEST_RESOLUTION = 1e-6  # without a prior, wider ranges of weights make the systems singular

Solver = Callable[[Problem, Factors, SolverOptions], Solution]


def fit_plainly(
    data: Floats, rank: int, options: SolverOptions, solve: Solver, progress: Progress
) -> Fit:
    """The best of the starts for Y = U V' + noise, with one scale and no offset, in float64."""
    check_matrix(data, rank)
    native, scaling = make_problem(data, Layout())
    native = replace(native, resolution=np.maximum(native.resolution, _FINEST_RESOLUTION))
    problem = replace(native, data=scaling.apply(data, np.float64))
    starts = starting_points(problem, rank, options)
    best = best_solution(
        lambda start: solve(problem, start, options), starts, options.starts, progress
    )
    history = replace(best.history, point_estimate=True)
    return finish(native, scaling, best.factors, best.mixtures, history)


def opening_mixtures(problem: Problem, factors: Factors, shapes: tuple[float, ...]) -> Mixtures:
    masses = bins.histogram(expected_squares(problem, factors), per_column=False)
    return open_mixtures(masses, shapes)


def maximise_likelihood(
    problem: Problem, factors: Factors, options: SolverOptions, make_noise: NoiseFactory
) -> Solution:
    """Algorithm 2 (or 3) for each lambda in rising order, from 0; each goes on from the last."""
    max_iter, tol = stopping_rule(options)
    # With Gaussians alone the paper's factor update is weighted least squares.
    alm = needs_alm(options) and (options.method != "pmog" or options.solver == "alm")

    def run_from(
        factors: Factors, mixtures: Mixtures, penalty: float, tol: float
    ) -> tuple[Run, Mixtures]:
        noise = make_noise(mixtures, MixtureRule(penalty))
        step = AlmStep() if alm else least_squares_step
        return run_em(problem, factors, noise, step, max_iter=max_iter, tol=tol), noise.mixtures

    opening = opening_mixtures(problem, factors, candidate_shapes(options) or PAPER_SHAPES)
    run, mixtures = run_from(factors, opening, 0.0, 100 * tol)
    iterations, path, solutions = len(run.objectives), [], []
    for penalty in sorted(options.penalties or PAPER_PENALTIES):
        run, mixtures = run_from(run.factors, mixtures, penalty, tol)
        iterations += len(run.objectives)
        score = run_score(run, mixtures)
        path.append({"lambda": penalty, "bic": score, "K": mixtures.k_final})
        history = History(options.method, penalty, path, run.objectives, 0, run.converged)
        solutions.append(Solution(run.factors, mixtures, history, score))
    best = max(solutions, key=lambda solution: solution.score)
    return replace(best, history=replace(best.history, iterations=iterations))
