"""The point from which EM starts: lights and an ambient floor that no occluder has bent.

EM finds the nearest optimum, and from a plain SVD that one has learned the scarf. So here regions
of outliers are set aside while the lights settle. The fit in `fitting.py` takes them back.
"""

from dataclasses import dataclass, replace

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.options import SolverOptions
from moepcli.solver.em import Run, run_em
from moepcli.solver.factors.estimate import Factors, Problem
from moepcli.solver.factors.irls import irls_step
from moepcli.solver.fit import Layout, needs_alm, select_mixtures, settle, stopping_rule
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.mixture.noise import IndependentNoise, Noise
from moepcli.solver.mixture.updates import MixtureRule
from moepcli.tasks.faces import shading
from moepcli.tasks.faces.fit.consensus import factors_of
from moepcli.tasks.faces.fit.lights import LightSearch
from moepcli.tasks.faces.photos import Grid
from moepcli.tasks.faces.settings import SETTINGS
from moepcli.tasks.faces.shading import Prediction, Sample


@dataclass(frozen=True)
class Estimate:
    """The factors of a sample after `iterations`, and what was learned beside them.

    `ratios` is each pixel's ambient light over its mean signal, and `gains` each photograph's
    factor on that. `occluded` marks regions of outliers; `typical` is the median error.
    """

    run: Run
    ratios: Floats
    gains: Floats
    occluded: Mask
    typical: float
    iterations: int

    def predict(self, sample: Sample) -> Prediction:
        signal = self.run.factors.signal()
        floor = shading.ambient_of(signal, self.ratios) * self.gains
        return Prediction(sample.data, signal, floor, sample.limits)

    def after(self, run: Run) -> "Estimate":
        return replace(self, run=run, iterations=self.iterations + len(run.objectives))

    def with_signal(self, signal: Floats, rank: int) -> "Estimate":
        return replace(self, run=replace(self.run, factors=factors_of(signal, rank)))


def find_start(
    sample: Sample, first: Factors, ratios: Floats, rank: int, options: SolverOptions
) -> Estimate:
    """From the factors of point lights to those of `rank`.

    Three directions describe a point light, so what they miss is set aside before the further
    ones, which would learn it, are added.
    """
    max_iter, ones = stopping_rule(options)[0], np.ones((1, 1))
    steps = min(SETTINGS.start_steps, max_iter)
    noise: Noise = IndependentNoise(Mixtures(ones / 2, ones, ones), MixtureRule(), steps=1)
    run = settle(unclipped(sample), first, Layout(), max_iter=min(2, max_iter), tol=0)
    gains, occluded = np.ones(len(first.v), np.float32), np.zeros(sample.data.shape, bool)
    estimate = Estimate(run, ratios, gains, occluded, SETTINGS.resolution, len(run.objectives))

    estimate = _iterate(sample, estimate, noise, steps)
    estimate = _iterate(sample, _at_rank(sample, estimate, rank), noise, steps)
    estimate = _with_new_floor(sample, _with_new_lights(sample, estimate))
    estimate = _with_new_floor(sample, _iterate(sample, estimate, noise, steps))
    if not needs_alm(options):
        selection = select_mixtures(estimate.run, options, Layout())
        noise = IndependentNoise(selection.mixtures, selection.rule)
    return _iterate(sample, estimate, noise, steps)


def unclipped(sample: Sample) -> Problem:
    """The sample without its clipped values."""
    clipped = sample.limits.reached(sample.data)
    hidden = clipped & (sample.grid.mean(clipped).mean() <= SETTINGS.most_clipped)
    resolution = np.full(clipped.shape[1], SETTINGS.resolution)
    return Problem(np.where(hidden, np.nan, sample.data), resolution)


def _iterate(sample: Sample, estimate: Estimate, noise: Noise, steps: int) -> Estimate:
    for _ in range(steps):
        estimate, problem = _set_aside(sample, estimate)
        run = run_em(problem, estimate.run.factors, noise, irls_step, max_iter=1, tol=0)
        estimate = estimate.after(run)
    return estimate


def _set_aside(sample: Sample, estimate: Estimate) -> tuple[Estimate, Problem]:
    """Find what is shadowed, clipped or occluded now, and the problem that is left without it."""
    prediction = estimate.predict(sample)
    typical, each = prediction.typical_errors()
    outliers, shadowed = prediction.outliers(typical), prediction.shadowed
    occluded = _occluded(outliers, sample.grid)
    ambient = shading.ambient_of(prediction.signal, estimate.ratios)
    gains = shading.ambient_gains(sample.data, ambient, shadowed & ~occluded, estimate.gains)
    hidden = shadowed | prediction.censored | occluded
    hidden |= sample.limits.reached(sample.data) & outliers
    data = prediction.without(hidden, typical, estimate.run.factors.v.shape[1])
    # Errors below the typical one are the model's, not noise to be fitted ever closer.
    resolution = each.clip(typical, SETTINGS.noisiest_photograph * typical)
    problem = unclipped(sample) if np.isnan(data).all() else Problem(data, resolution)
    return replace(estimate, gains=gains, occluded=occluded, typical=typical), problem


def _occluded(outliers: Mask, grid: Grid) -> Mask:
    """Occluders and cast shadows: regions in which most values are outliers. Speckle is not."""
    regions = grid.local_mean(outliers, SETTINGS.occluder_side) > SETTINGS.occluder_density
    return np.asarray(regions & (grid.mean(regions) < SETTINGS.most_occluded))


def _at_rank(sample: Sample, estimate: Estimate, rank: int) -> Estimate:
    """Start again at the full rank, from the photographs with their damage filled in."""
    prediction = estimate.predict(sample)
    damaged = estimate.occluded | prediction.outliers(estimate.typical) | np.isnan(sample.data)
    return estimate.with_signal(np.where(damaged, prediction.shown, sample.data), rank)


def _with_new_lights(sample: Sample, estimate: Estimate) -> Estimate:
    """Search for each light afresh.

    If the data leave a column of U unused, the lights' regression on U is ill-conditioned. Their
    product is sound, so it is factorized again by the SVD.
    """
    factors, floor = estimate.run.factors, estimate.predict(sample).floor
    search = LightSearch(sample.data, factors.u, floor, sample.limits, estimate.typical)
    return estimate.with_signal(factors.u @ search.best(factors.v, factors.v).T, factors.v.shape[1])


def _with_new_floor(sample: Sample, estimate: Estimate) -> Estimate:
    ratios = shading.refit_ratios(
        estimate.predict(sample), estimate.ratios, estimate.gains, estimate.typical, sample.grid
    )
    estimate = replace(estimate, ratios=ratios)
    tint = shading.ambient_tint(estimate.predict(sample), estimate.occluded, sample.grid.full[2])
    return replace(estimate, ratios=np.minimum(ratios * tint, SETTINGS.most_ratio))
