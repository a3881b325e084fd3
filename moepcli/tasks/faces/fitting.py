"""Fitting the lights on the coarse grid: EM, with the values that it may use revised as it goes."""

from dataclasses import dataclass, replace

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.options import SolverOptions
from moepcli.runtime.progress import Progress
from moepcli.solver.em import Run, run_em
from moepcli.solver.factors.alm import AlmStep
from moepcli.solver.factors.estimate import Factors, Problem
from moepcli.solver.factors.irls import irls_step
from moepcli.solver.factors.start import starting_points
from moepcli.solver.fit import (
    Fit,
    Layout,
    finish,
    needs_alm,
    select_mixtures,
    settle,
    stopping_rule,
)
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.mixture.noise import IndependentNoise, Noise
from moepcli.solver.mixture.updates import MixtureRule
from moepcli.solver.model import History
from moepcli.solver.scaling import Scaling
from moepcli.tasks.faces import shading
from moepcli.tasks.faces.lights import LightSearch
from moepcli.tasks.faces.shading import RESOLUTION, Comparison, Sample
from moepcli.tasks.faces.start import consensus_start, factors_of

_POINT_LIGHT_RANK = 3
_NOISIEST = 3  # an image whose errors are larger still has the wrong light, not more noise
_ROUNDS = 8  # in each stage


@dataclass(frozen=True)
class Lighting:
    """A fit to a sample, with what it found out about shadows and occluders there."""

    fit: Fit
    ratios: Floats
    gains: Floats
    occluded: Mask
    seen: Comparison
    typical: float


def fit_lighting(sample: Sample, rank: int, options: SolverOptions, progress: Progress) -> Lighting:
    """The best of the starts, by a heavy-tailed loss over every value."""
    clipped = sample.limits.reached(sample.data)
    measured = sample.data if clipped.mean() > 0.99 else np.where(clipped, np.nan, sample.data)
    problem = Problem(measured, np.full(clipped.shape[1], RESOLUTION))
    starts = starting_points(
        problem,
        min(rank, _POINT_LIGHT_RANK),
        options,
        lambda problem, rank: consensus_start(
            problem, rank, np.nan_to_num(sample.data), sample.grid
        ),
    )
    ratios = shading.ambient_ratios(sample.data, sample.limits, sample.grid)
    found = []
    for index, factors in enumerate(starts):
        progress("fitting", index, options.starts)
        found.append(_Fitter(sample, problem, factors, ratios, options).fit(rank))
        seen, typical = found[-1].seen, found[-1].typical
        linear = replace(seen, signal=factors.signal(), floor=np.full_like(ratios, np.nan))
        if linear.loss(typical) < seen.loss(typical):  # too few distinct lights to place shadows
            found.append(_Fitter(sample, problem, factors, linear.floor, options).fit(rank))
    typical = min(lighting.typical for lighting in found)
    return min(found, key=lambda lighting: lighting.seen.loss(typical))


class _Fitter:
    """One start's way through the stages. `problem` holds the values that EM may use at present."""

    def __init__(
        self,
        sample: Sample,
        problem: Problem,
        start: Factors,
        ratios: Floats,
        options: SolverOptions,
    ) -> None:
        self.sample, self.problem, self.options = sample, problem, options
        self.max_iter, self.tol = stopping_rule(options)
        self.run = settle(problem, start, Layout(), max_iter=min(2, self.max_iter), tol=0)
        self.iterations = len(self.run.objectives)
        self.ratios = ratios
        self.gains = np.ones(problem.data.shape[1], np.float32)
        self.occluded = np.zeros(problem.data.shape, bool)
        self.typical = RESOLUTION

    def fit(self, rank: int) -> Lighting:
        """Three directions describe a point light, so what they miss can be set aside before the
        further ones, which would learn it, are added."""
        ones = np.ones((1, 1))
        noise = IndependentNoise(Mixtures(ones / 2, ones, ones), MixtureRule(), steps=1)
        self._rounds(noise)
        self._grow(rank)
        self._rounds(noise)
        self._relight()
        self._refit_ambient()
        self._rounds(noise)
        self._refit_ambient()
        selection = select_mixtures(self.run, self.options, Layout())
        alm = needs_alm(self.options)
        self._rounds(noise if alm else IndependentNoise(selection.mixtures, selection.rule))
        return self._converge(alm)

    def _rounds(self, noise: Noise) -> None:
        for _ in range(min(_ROUNDS, self.max_iter)):
            self._revise()
            self._record(
                run_em(self.problem, self.run.factors, noise, irls_step, max_iter=1, tol=0)
            )

    def _record(self, run: Run) -> None:
        self.run = run
        self.iterations += len(run.objectives)

    def _compare(self) -> Comparison:
        signal = self.run.factors.signal()
        floor = shading.ambient_of(signal, self.ratios) * self.gains
        return Comparison(self.sample.data, signal, floor, self.sample.limits)

    def _revise(self) -> None:
        """Hide from EM what is shadowed, clipped or occluded under the present factors."""
        sample, seen = self.sample, self._compare()
        self.typical, each = seen.typical_errors()
        far, silent = seen.judge(self.typical)
        self.occluded = shading.occluded(far, sample.grid)
        ambient = shading.ambient_of(seen.signal, self.ratios)
        self.gains = shading.ambient_gains(
            sample.data, ambient, seen.shadowed() & ~self.occluded, self.gains
        )
        usable = shading.usable(
            sample.data, silent | self.occluded, far, self.run.factors.v.shape[1]
        )
        if not np.isnan(usable).all():
            # Errors below the typical one are the model's, not noise to be fitted ever closer.
            resolution = each.clip(self.typical, _NOISIEST * self.typical)
            self.problem = Problem(usable, resolution)

    def _relight(self) -> None:
        """Search for each light afresh. Its part along an unused direction is wild, so refactor."""
        seen, factors = self._compare(), self.run.factors
        search = LightSearch(seen.data, factors.u, seen.floor, seen.limits, self.typical)
        signal = factors.u @ search.best(factors.v, factors.v).T
        self.run = replace(self.run, factors=factors_of(signal, factors.v.shape[1]))

    def _refit_ambient(self) -> None:
        seen, grid = self._compare(), self.sample.grid
        self.ratios = shading.refit_ratios(seen, self.ratios, self.gains, self.typical, grid)

    def _grow(self, rank: int) -> None:
        """Start again at the full rank, from the photographs with their damage filled in."""
        seen = self._compare()
        shown, errors = seen.errors()
        damaged = self.occluded | seen.judge(self.typical)[0] | np.isnan(errors)
        self.run = replace(self.run, factors=factors_of(np.where(damaged, shown, seen.data), rank))

    def _converge(self, alm: bool) -> Lighting:
        """With the hidden values fixed, run the chosen solver: its objective never falls."""
        options, factors = self.options, self.run.factors
        selection = select_mixtures(self.run, options, Layout())
        noise = IndependentNoise(selection.mixtures, selection.rule)
        if alm:
            factors = Factors(factors.u, factors.v, factors.offset)
        step = AlmStep() if alm else irls_step
        self._record(
            run_em(self.problem, factors, noise, step, max_iter=self.max_iter, tol=self.tol)
        )
        run, count = self.run, len(self.gains)
        history = History(options.method, None, [], run.objectives, self.iterations, run.converged)
        unscaled = Scaling(np.zeros(count), np.ones(count))
        fit = finish(self.problem, unscaled, run.factors, noise.mixtures, history)
        return Lighting(fit, self.ratios, self.gains, self.occluded, self._compare(), self.typical)
