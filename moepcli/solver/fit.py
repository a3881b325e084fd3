"""Fitting a matrix: settle under one heavy-tailed component, open the mixture, and run EM."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from moepcli.arrays import Floats
from moepcli.errors import InputError
from moepcli.options import SolverOptions
from moepcli.solver import bins
from moepcli.solver.em import FactorStep, Run, run_em
from moepcli.solver.factors import Factors, Problem
from moepcli.solver.irls import irls_step, row_prior
from moepcli.solver.mixture import Mixtures
from moepcli.solver.mixture_fit import MixtureRule
from moepcli.solver.model import History, LowRankModel
from moepcli.solver.noise import IndependentNoise, Noise
from moepcli.solver.scaling import Scaling
from moepcli.solver.selection import Selection, select
from moepcli.solver.start import svd_start

DEFAULT_MAX_ITER = 200
DEFAULT_TOL = 1e-4
_RESOLUTION = {4: 1e-3, 8: 1e-9}  # by the bytes of a float; finer noise would ruin the systems
_SETTLING_SHAPE = 0.5

NoiseFactory = Callable[[Mixtures, MixtureRule], Noise]


@dataclass(frozen=True)
class Layout:
    """What the columns have to themselves: a mixture and scale each, and an offset each."""

    per_column: bool = False
    with_offset: bool = False


@dataclass(frozen=True)
class Fit:
    """A model, and the coefficients of the rows that it was fitted to."""

    model: LowRankModel
    coefficients: Floats


def fit_matrix(
    data: Floats,
    rank: int,
    options: SolverOptions,
    layout: Layout = Layout(),  # noqa: B008 (it is frozen)
    *,
    start: Callable[[Problem, int], Factors] = svd_start,
    step: FactorStep = irls_step,
    make_noise: NoiseFactory = IndependentNoise,
) -> Fit:
    """Fit every row of a float32 or float64 matrix, in that precision. NaN means missing."""
    check_matrix(data, rank)
    problem, scaling = make_problem(data, layout)
    max_iter = options.max_iter or DEFAULT_MAX_ITER
    tol = DEFAULT_TOL if options.tol is None else options.tol
    run = settle(problem, start(problem, rank), layout, max_iter=max_iter, tol=10 * tol)
    iterations = len(run.objectives)
    # The residuals change once the mixture has opened, so its components are chosen again.
    for stage_tol in (10 * tol, tol):
        selection = select_mixtures(run, options, layout)
        noise = make_noise(selection.mixtures, selection.rule)
        run = run_em(problem, run.factors, noise, step, max_iter=max_iter, tol=stage_tol)
        iterations += len(run.objectives)
    history = History(
        options.method,
        selection.rule.penalty,
        selection.path,
        run.objectives,
        iterations,
        run.converged,
    )
    return finish(problem, scaling, run.factors, noise.mixtures, history)


def check_matrix(data: Floats, rank: int) -> None:
    observed = ~np.isnan(data)
    if not observed.any():
        raise InputError("nothing is observed: every value is missing")
    rows, columns = int(observed.any(1).sum()), int(observed.any(0).sum())
    if rank >= min(rows, columns):
        raise InputError(
            f"rank {rank} is too high for {rows} observed rows and {columns} observed columns; "
            "it must be below both"
        )


def make_problem(data: Floats, layout: Layout) -> tuple[Problem, Scaling]:
    scaling = Scaling.estimate(data, per_column=layout.per_column, centered=layout.with_offset)
    resolution = np.full(data.shape[1], _RESOLUTION[data.dtype.itemsize])
    return Problem(scaling.apply(data, data.dtype), resolution, layout.with_offset), scaling


def settle(problem: Problem, factors: Factors, layout: Layout, *, max_iter: int, tol: float) -> Run:
    """EM under one heavy-tailed component, which cannot take signal for a kind of noise."""
    ones = np.ones((problem.data.shape[1] if layout.per_column else 1, 1))
    noise = IndependentNoise(Mixtures(ones * _SETTLING_SHAPE, ones, ones), MixtureRule(), steps=1)
    return run_em(problem, factors, noise, irls_step, max_iter=max_iter, tol=tol)


def select_mixtures(run: Run, options: SolverOptions, layout: Layout) -> Selection:
    masses = bins.histogram(run.squares, per_column=layout.per_column)
    return select(masses, options.shapes, options.penalties)


def finish(
    problem: Problem, scaling: Scaling, factors: Factors, mixtures: Mixtures, history: History
) -> Fit:
    """Turn the factors so that the coefficients are standard and the basis is ordered."""
    mean, covariance = row_prior(problem, factors)
    root = np.linalg.cholesky(covariance)
    v = factors.v.astype(np.float64)
    turn = np.linalg.svd(v @ root, full_matrices=False)[2].T
    turn *= np.where((v @ root @ turn).sum(0) < 0, -1, 1)
    coefficients = (factors.u - mean) @ np.linalg.inv(root @ turn).T
    model = LowRankModel(
        scaling,
        v @ root @ turn,
        factors.offset + v @ mean,
        mixtures.ordered(),
        problem.resolution,
        history,
    )
    return Fit(model, coefficients.astype(problem.data.dtype))
