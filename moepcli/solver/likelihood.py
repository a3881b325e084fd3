"""The model as published: one mixture, no offset and no prior, and Eq. (10) as the objective.

That objective has many local maxima, and the paper leaves the start open. From each start:

1. `warm_up` leads the factors to a good basin, under priors that are then dropped.
2. `_climb` maximises Eq. (10) for each lambda by EM with least-squares steps, and BIC picks one.

The best of the starts is then the Theta(0) from which Algorithm 2 (or 3) runs, with ALM.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from moepcli.arrays import Floats
from moepcli.options import SolverOptions
from moepcli.paper.algorithms import FLOOR
from moepcli.runtime.progress import Progress
from moepcli.solver.em import FactorStep, run_em
from moepcli.solver.factors.alm import AlmStep
from moepcli.solver.factors.estimate import Factors, Problem, expected_squares
from moepcli.solver.factors.irls import irls_step
from moepcli.solver.factors.least_squares import least_squares_step
from moepcli.solver.factors.reseed import reseed
from moepcli.solver.factors.start import (
    RandomStart,
    random_start,
    starting_points,
    truncated_svd,
    warmed_random_start,
)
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
    settle_robustly,
    stopping_rule,
)
from moepcli.solver.mixture import bins
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.mixture.noise import IndependentNoise
from moepcli.solver.mixture.selection import open_mixtures, select
from moepcli.solver.mixture.updates import MixtureRule
from moepcli.solver.model import History

PAPER_SHAPES = (0.5, 1.0, 1.5, 2.0)
PAPER_PENALTIES = (0.001, 0.005, 0.01, 0.05, 0.1, 0.15, 0.3)

Solver = Callable[[Problem, Factors, SolverOptions], Solution]
Polish = Callable[[Problem, Solution], Solution]


@dataclass(frozen=True)
class SearchSettings:
    """How hard the search tries. None of these changes the objective."""

    rounds: int = 3
    """Of re-seeding and EM in the warm-up. More free more rows, and take longer."""
    iterations: int = 15
    """The most in one round. The warm-up has only to find the basin."""
    tol: float = 1e-3
    """The gain, for each entry, at which a round ends early."""
    spurious_entries: float = 1.5
    """A spurious component holds at most this many entries for each unknown of the factors..."""
    spurious_width: float = 0.1
    """...and is narrower than this share of the fit's standard error. Larger ones reject more."""


SEARCH = SearchSettings()


def fit_published(
    data: Floats, rank: int, options: SolverOptions, make_noise: NoiseFactory, progress: Progress
) -> Fit:
    """PMoEP, PMoG or PMoEP-MRF as published, with the search that this module describes."""
    rng = np.random.default_rng([options.seed, 1])  # the starts have the seed itself
    return fit_plainly(
        data,
        rank,
        options,
        lambda problem, start, _: _search(problem, start, options, make_noise, rng),
        progress,
        random=warmed_random_start,
        polish=lambda problem, best: _run_algorithm_2(problem, best, options, make_noise),
    )


def fit_plainly(
    data: Floats,
    rank: int,
    options: SolverOptions,
    solve: Solver,
    progress: Progress,
    *,
    random: RandomStart = random_start,
    polish: Polish | None = None,
) -> Fit:
    """The best of the starts for Y = U V' + noise, with one scale and no offset, in float64."""
    check_matrix(data, rank)
    native, scaling = make_problem(data, Layout())
    native = replace(native, resolution=np.maximum(native.resolution, FLOOR))
    problem = replace(native, data=scaling.apply(data, np.float64))
    starts = starting_points(problem, rank, options, random=random)
    best = best_solution(
        lambda start: solve(problem, start, options), starts, options.starts, progress
    )
    best = polish(problem, best) if polish else best
    history = replace(best.history, point_estimate=True)
    return finish(native, scaling, best.factors, best.mixtures, history)


def opening_mixtures(problem: Problem, factors: Factors, shapes: tuple[float, ...]) -> Mixtures:
    """K_start components of these shapes, whose widths span the residuals of `factors`."""
    masses = bins.histogram(expected_squares(problem, factors), per_column=False)
    return open_mixtures(masses, shapes)


def warm_up(
    problem: Problem,
    factors: Factors,
    shapes: tuple[float, ...],
    penalty: float,
    max_iter: int,
    rng: np.random.Generator,
) -> tuple[Factors, float]:
    """Factors in a good basin, and the typical standard error of their entries.

    Variational EM smooths the likelihood by the factors' uncertainty, so that it neither freezes on
    entries that it fits exactly nor spends a direction on a few outliers.
    """
    bounded = tuple(min(shape, 2.0) for shape in shapes)
    run = settle_robustly(problem, factors, Layout(), max_iter=max_iter, tol=SEARCH.tol)
    for _ in range(SEARCH.rounds):
        chosen = select(bins.histogram(run.squares, per_column=False), bounded, (penalty,))
        noise = IndependentNoise(chosen.mixtures, chosen.rule)
        variance = _typical_variance(problem, run.factors, run.squares)
        moved = reseed(problem, run.factors, chosen.mixtures, variance, rng)
        run = run_em(problem, moved, noise, irls_step, max_iter=max_iter, tol=SEARCH.tol)
    # A prior may have shrunk a direction to nothing. This step (Srebro and Jaakkola, 2003) cannot
    # raise the weighted error, and gives the direction back.
    signal, weights = run.factors.signal(), noise.weights(run.squares, slice(None))
    signal += np.nan_to_num(problem.data - signal) * (weights / weights.max())
    point = Factors(*truncated_svd(signal, factors.v.shape[1]), factors.offset)
    return point, _typical_variance(problem, run.factors, run.squares) ** 0.5


def is_spurious(problem: Problem, solution: Solution, standard_error: float) -> bool:
    """Whether a component has shrunk onto the entries that any factors could fit exactly.

    The factors have rank (m + n - rank) unknowns, so that many residuals can be made 0. A component
    on them has a likelihood that only the floor bounds, and says nothing of the noise: a spurious
    maximiser (McLachlan and Peel, 2000). Noise that really is 0 covers more entries than that.
    """
    observed, rank = ~np.isnan(problem.data), solution.factors.v.shape[1]
    unknowns = rank * (observed.any(0).sum() + observed.any(1).sum() - rank)
    mixtures = solution.mixtures
    is_spike = mixtures.deviations < SEARCH.spurious_width * standard_error
    entries = mixtures.weights[is_spike].sum() * observed.sum()
    return bool(mixtures.k_final > 1 and 0 < entries <= SEARCH.spurious_entries * unknowns)


def _search(
    problem: Problem,
    start: Factors,
    options: SolverOptions,
    make_noise: NoiseFactory,
    rng: np.random.Generator,
) -> Solution:
    """Eq. (30): a local maximum for each lambda, and of those the one with the best BIC."""
    shapes = candidate_shapes(options) or PAPER_SHAPES
    penalties = sorted(options.penalties or PAPER_PENALTIES)
    brief = min(SEARCH.iterations, stopping_rule(options)[0])
    warm, standard_error = warm_up(problem, start, shapes, penalties[0], brief, rng)
    masses = bins.histogram(expected_squares(problem, warm), per_column=False)
    reached: dict[bytes, Solution] = {}  # by the shapes chosen, for a later lambda to go on from
    solutions: list[Solution] = []
    most = len(shapes)
    for penalty in penalties:
        while True:
            mixtures = select(masses, shapes, (penalty,), most).mixtures
            key = mixtures.shapes.tobytes()
            earlier = reached.get(key)
            theta = (earlier.factors, earlier.mixtures) if earlier else (warm, mixtures)
            step = AlmStep() if mixtures.shapes.max() > 2 else least_squares_step
            found = reached[key] = _climb(problem, *theta, penalty, step, options, make_noise)
            if not is_spurious(problem, found, standard_error):
                break
            most = mixtures.k_final - 1
        solutions.append(found)
    path = [step for solution in solutions for step in solution.history.bic_path]
    iterations = sum(solution.history.iterations for solution in solutions)
    best = max(solutions, key=lambda solution: solution.score)
    return replace(best, history=replace(best.history, bic_path=path, iterations=iterations))


def _run_algorithm_2(
    problem: Problem, best: Solution, options: SolverOptions, make_noise: NoiseFactory
) -> Solution:
    """Go on with ALM, unless by the paper's Remark the search's least squares was the algorithm."""
    is_gaussian = (best.mixtures.ordered().shapes == 2).all()
    if not needs_alm(options) or (is_gaussian and options.solver != "alm"):
        return best
    past = best.history
    penalty = past.penalty or 0.0
    last = _climb(problem, best.factors, best.mixtures, penalty, AlmStep(), options, make_noise)
    path = [last.history.bic_path[0] if s["lambda"] == penalty else s for s in past.bic_path]
    history = replace(
        last.history,
        bic_path=path,
        objectives=past.objectives + last.history.objectives,
        iterations=past.iterations + last.history.iterations,
    )
    return replace(last, history=history)


def _climb(
    problem: Problem,
    factors: Factors,
    mixtures: Mixtures,
    penalty: float,
    step: FactorStep,
    options: SolverOptions,
    make_noise: NoiseFactory,
) -> Solution:
    """EM on Eq. (10) for one lambda. The score is Eq. (29)."""
    max_iter, tol = stopping_rule(options)
    noise = make_noise(mixtures, MixtureRule(penalty))
    run = run_em(problem, factors, noise, step, max_iter=max_iter, tol=tol)
    score = run_score(run, noise.mixtures)
    path = [{"lambda": penalty, "bic": score, "K": noise.mixtures.k_final}]
    history = History(
        options.method, penalty, path, run.objectives, len(run.objectives), run.converged
    )
    return Solution(run.factors, noise.mixtures, history, score)


def _typical_variance(problem: Problem, factors: Factors, squares: Floats) -> float:
    """The median of what the factors' uncertainty and the floor add to a squared residual."""
    added = squares - np.square(problem.data - factors.signal())
    return max(float(np.nanmedian(added)), float(problem.resolution.max()) ** 2)
