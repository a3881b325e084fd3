"""The fit that a run reports: PMoEP (Eq. (10), Algorithm 2) on the grid, with shadows and clipping.

One mixture, with lambda chosen by the BIC of Eq. (30), describes every residual e_ij of
`shading.py`. Occluders, cast shadows and highlights are its wide components, and its
responsibilities alone weigh the values: here, in the basis at full size, and in the labels.
"""

from dataclasses import dataclass, replace

import numpy as np

from moepcli.arrays import Floats
from moepcli.options import SolverOptions
from moepcli.runtime.progress import Progress
from moepcli.solver.em import run_em
from moepcli.solver.factors.alm import AlmStep
from moepcli.solver.factors.estimate import Factors, Problem, expected_squares
from moepcli.solver.factors.irls import irls_step
from moepcli.solver.factors.start import starting_points
from moepcli.solver.fit import Fit, Layout, finish, needs_alm, select_mixtures, stopping_rule
from moepcli.solver.mixture.noise import IndependentNoise
from moepcli.solver.mixture.selection import Selection
from moepcli.solver.model import History
from moepcli.solver.scaling import Scaling
from moepcli.tasks.faces.fit.consensus import consensus_start
from moepcli.tasks.faces.fit.start import Estimate, find_start, unclipped
from moepcli.tasks.faces.settings import POINT_LIGHT_RANK
from moepcli.tasks.faces.shading import Prediction, Sample, ambient_ratios


@dataclass(frozen=True)
class Lighting:
    """A fit to a sample, with its ambient floor and what it predicts there."""

    fit: Fit
    estimate: Estimate
    prediction: Prediction


def fit_lighting(sample: Sample, rank: int, options: SolverOptions, progress: Progress) -> Lighting:
    """The best of the starts, by a heavy-tailed loss over every value."""

    def by_consensus(problem: Problem, rank: int) -> Factors:
        return consensus_start(problem, rank, np.nan_to_num(sample.data), sample.grid)

    def fit(first: Factors, ratios: Floats) -> Lighting:
        return _converge(sample, find_start(sample, first, ratios, rank, options), options)

    firsts = starting_points(unclipped(sample), min(rank, POINT_LIGHT_RANK), options, by_consensus)
    ratios, found = ambient_ratios(sample), []
    for index, first in enumerate(firsts):
        progress("fitting", index, options.starts)
        found.append(fit(first, ratios))
        shaded, typical = found[-1].prediction, found[-1].estimate.typical
        linear = replace(shaded, signal=first.signal(), floor=np.full_like(ratios, np.nan))
        if linear.loss(typical) < shaded.loss(typical):  # too few distinct lights to place shadows
            found.append(fit(first, linear.floor))
    typical = min(lighting.estimate.typical for lighting in found)
    return min(found, key=lambda lighting: lighting.prediction.loss(typical))


def _converge(sample: Sample, start: Estimate, options: SolverOptions) -> Lighting:
    """Choose lambda and run EM. The shadows stay where they are, so the objective never falls."""
    factors, count = start.run.factors, sample.data.shape[1]
    prediction = start.predict(sample)
    constant = prediction.shadowed | prediction.censored
    data = prediction.without(constant, start.typical, factors.v.shape[1])
    # Errors below the typical one are the model's, not noise to be fitted ever closer.
    problem = Problem(sample.data if np.isnan(data).all() else data, np.full(count, start.typical))
    in_shadow = np.where(prediction.censored, np.nan, prediction.errors**2 + start.typical**2)

    squares = _filled(expected_squares(problem, factors), in_shadow)
    selection = select_mixtures(replace(start.run, squares=squares), options, Layout())
    noise = _ShadedNoise(selection, in_shadow)
    if needs_alm(options):
        factors = Factors(factors.u, factors.v, factors.offset)
    step = AlmStep() if needs_alm(options) else irls_step
    max_iter, tol = stopping_rule(options)
    run = run_em(problem, factors, noise, step, max_iter=max_iter, tol=tol)

    estimate, penalty = start.after(run), selection.rule.penalty
    history = History(
        options.method, penalty, selection.path, run.objectives, estimate.iterations, run.converged
    )
    unscaled = Scaling(np.zeros(count), np.ones(count))
    fit = finish(problem, unscaled, run.factors, noise.mixtures, history)
    return Lighting(fit, estimate, estimate.predict(sample))


class _ShadedNoise(IndependentNoise):
    """The mixture also describes the residuals in attached shadow, which no factor moves."""

    def __init__(self, selection: Selection, in_shadow: Floats) -> None:
        super().__init__(selection.mixtures, selection.rule)
        self._in_shadow = in_shadow

    def update(self, squares: Floats) -> float:
        return super().update(_filled(squares, self._in_shadow))


def _filled(squares: Floats, others: Floats) -> Floats:
    return np.where(np.isnan(squares), others, squares)
