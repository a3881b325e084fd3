"""Fitting a matrix: settle under one heavy-tailed component, open the mixture, and run EM."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from moepcli.arrays import Floats
from moepcli.errors import InputError
from moepcli.options import SolverOptions
from moepcli.runtime.progress import Progress, no_progress
from moepcli.solver.em import FactorStep, Run, run_em
from moepcli.solver.factors.alm import AlmStep
from moepcli.solver.factors.estimate import Factors, Problem, expected_squares
from moepcli.solver.factors.irls import irls_step, row_prior
from moepcli.solver.factors.start import Start, starting_points, svd_start, warmed_random_start
from moepcli.solver.mixture import bins
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.mixture.noise import IndependentNoise, Noise
from moepcli.solver.mixture.selection import K_START, Selection, bic, select
from moepcli.solver.mixture.updates import MixtureRule
from moepcli.solver.model import History, LowRankModel
from moepcli.solver.scaling import Scaling

DEFAULT_MAX_ITER = 200
DEFAULT_TOL = 1e-4
RESOLUTION = {4: 1e-3, 8: 1e-9}  # by the bytes of a float; finer noise would ruin the systems
_ROUGH_TOL = 10  # times the tolerance, in the stages that only prepare the last
_SETTLING_SHAPE = 0.5  # lower resists more outliers, and has more local optima
# These three are for sqrt|e|, whose mean sets the settling component's width by Eq. (14).
_OUTLIER_RATIO = 2.0  # mean over median at which outliers set that width; 1 for Gaussian noise
_GROSS = 6.0  # medians beyond which an entry is then hidden: 36 times the typical |e|
_LEAST_TYPICAL_ROOT = 0.3  # of data scaled to 1, so that a good start hides none of the signal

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


@dataclass(frozen=True)
class Solution:
    """Where one start led. Of several, the one with the highest `score` is kept."""

    factors: Factors
    mixtures: Mixtures
    history: History
    score: float


def fit_matrix(
    data: Floats,
    rank: int,
    options: SolverOptions,
    layout: Layout = Layout(),
    *,
    start: Start = svd_start,
    make_noise: NoiseFactory = IndependentNoise,
    progress: Progress = no_progress,
) -> Fit:
    """Fit every row of a float32 or float64 matrix, in that precision. NaN means missing."""
    check_matrix(data, rank)
    problem, scaling = make_problem(data, layout)
    best = best_solution(
        lambda factors: _solve(problem, factors, options, layout, make_noise),
        starting_points(problem, rank, options, start, warmed_random_start),
        options.starts,
        progress,
    )
    return finish(problem, scaling, best.factors, best.mixtures, best.history)


def best_solution(
    solve: Callable[[Factors], Solution], starts: Iterable[Factors], count: int, progress: Progress
) -> Solution:
    def solutions() -> Iterator[Solution]:
        for index, factors in enumerate(starts):
            progress("fitting", index, count)
            yield solve(factors)
        progress("fitting", count, count)

    return max(solutions(), key=lambda solution: solution.score)


def stopping_rule(options: SolverOptions) -> tuple[int, float]:
    """The most iterations of a stage, and the tolerance."""
    return options.max_iter or DEFAULT_MAX_ITER, DEFAULT_TOL if options.tol is None else options.tol


def candidate_shapes(options: SolverOptions) -> tuple[float, ...] | None:
    """The shapes that a mixture starts with; None when each component chooses its own."""
    if options.method == "pmog":
        return (2.0,) * (len(options.shapes) if options.shapes else K_START)
    return options.shapes


def needs_alm(options: SolverOptions) -> bool:
    """Whether ALM was asked for, or a shape above 2 leaves no other factor update."""
    if not _has_shape_above_2(options):
        return options.uses_alm
    if options.solver == "irls":
        raise InputError("the irls solver takes no shape above 2; use the alm solver")
    return True


def _has_shape_above_2(options: SolverOptions) -> bool:
    """Least squares then no longer bounds the objective."""
    return max(candidate_shapes(options) or (2,)) > 2


def run_score(run: Run, mixtures: Mixtures) -> float:
    """Eq. (29), the BIC of a run, less the factors' divergence.

    It leaves out the penalty, whose lambda may differ between runs, and the field, whose reward
    for equal labels would always favour one component.
    """
    masses = bins.histogram(run.squares, per_column=len(mixtures.weights) > 1)
    likelihoods = (masses * mixtures.log_density()).sum(1)
    return bic(mixtures, likelihoods, masses.sum(1)) - run.factors.divergence


def _solve(
    problem: Problem,
    factors: Factors,
    options: SolverOptions,
    layout: Layout,
    make_noise: NoiseFactory,
) -> Solution:
    max_iter, tol = stopping_rule(options)
    run = settle_robustly(problem, factors, layout, max_iter=max_iter, tol=_ROUGH_TOL * tol)
    iterations = len(run.objectives)
    # The residuals change once the mixture has opened, so its components are chosen again. ALM
    # runs last: its point estimate fits some entries exactly, which would pass for a component.
    stages: list[tuple[FactorStep, float]] = (
        [] if _has_shape_above_2(options) else [(irls_step, _ROUGH_TOL * tol)]
    )
    stages.append((AlmStep() if needs_alm(options) else irls_step, tol))
    for step, stage_tol in stages:
        selection = select_mixtures(run, options, layout)
        noise = make_noise(selection.mixtures, selection.rule)
        factors = run.factors
        if step is not irls_step:
            factors = Factors(factors.u, factors.v, factors.offset)
        run = run_em(problem, factors, noise, step, max_iter=max_iter, tol=stage_tol)
        iterations += len(run.objectives)
    penalty = selection.rule.penalty
    history = History(
        options.method, penalty, selection.path, run.objectives, iterations, run.converged
    )
    return Solution(run.factors, noise.mixtures, history, run_score(run, noise.mixtures))


def settle_robustly(
    problem: Problem, factors: Factors, layout: Layout, *, max_iter: int, tol: float
) -> Run:
    """`settle` with gross outliers hidden. The squares that it returns include them."""
    screened = _without_gross_outliers(problem, factors)
    run = settle(screened, factors, layout, max_iter=max_iter, tol=tol)
    return (
        run if screened is problem else replace(run, squares=expected_squares(problem, run.factors))
    )


def _without_gross_outliers(problem: Problem, factors: Factors) -> Problem:
    """Hide values that would widen a single component until the whole signal passed for noise."""
    roots = np.sqrt(np.abs(problem.data - factors.signal()))
    seen = roots[~np.isnan(roots)]
    typical = max(float(np.median(seen)), _LEAST_TYPICAL_ROOT)
    if seen.mean() < _OUTLIER_RATIO * typical:
        return problem
    return replace(problem, data=np.where(roots > _GROSS * typical, np.nan, problem.data))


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
    resolution = np.full(data.shape[1], RESOLUTION[data.dtype.itemsize])
    return Problem(scaling.apply(data, data.dtype), resolution, layout.with_offset), scaling


def settle(problem: Problem, factors: Factors, layout: Layout, *, max_iter: int, tol: float) -> Run:
    """EM under one heavy-tailed component, which cannot take signal for a kind of noise."""
    ones = np.ones((problem.data.shape[1] if layout.per_column else 1, 1))
    noise = IndependentNoise(Mixtures(ones * _SETTLING_SHAPE, ones, ones), MixtureRule(), steps=1)
    return run_em(problem, factors, noise, irls_step, max_iter=max_iter, tol=tol)


def select_mixtures(run: Run, options: SolverOptions, layout: Layout) -> Selection:
    masses = bins.histogram(run.squares, per_column=layout.per_column)
    return select(masses, candidate_shapes(options), options.penalties)


def finish(
    problem: Problem, scaling: Scaling, factors: Factors, mixtures: Mixtures, history: History
) -> Fit:
    """Refactor so that U has zero mean and unit covariance, and V's strongest column is first."""
    mean, covariance = row_prior(problem, factors)
    root = np.linalg.cholesky(covariance)
    v = factors.v.astype(np.float64)
    rotation = np.linalg.svd(v @ root, full_matrices=False)[2].T
    rotation *= np.where((v @ root @ rotation).sum(0) < 0, -1, 1)
    coefficients = (factors.u - mean) @ np.linalg.inv(root @ rotation).T
    model = LowRankModel(
        scaling,
        v @ root @ rotation,
        factors.offset + v @ mean,
        mixtures.ordered(),
        problem.resolution,
        history,
    )
    return Fit(model, coefficients.astype(problem.data.dtype))
