"""Fitting a cube's sample: stripes, stuck values, noise and rank are settled in turn by EM."""

from dataclasses import dataclass, replace

import numpy as np

from moepcli.cube_options import CubeOptions
from moepcli.options import SolverOptions
from moepcli.runtime.progress import Progress
from moepcli.solver.model import History, LowRankModel
from moepcli.tasks.hsi.bands import Bands
from moepcli.tasks.hsi.effects.search import StripeSearch
from moepcli.tasks.hsi.fit import stages
from moepcli.tasks.hsi.fit.destriping import Destriper
from moepcli.tasks.hsi.fit.estimate import Observed
from moepcli.tasks.hsi.fit.start import SETTLING_ROUNDS, robust_start
from moepcli.tasks.hsi.model import CubeModel, NoiseStructure
from moepcli.tasks.hsi.screen.examination import screen_sample
from moepcli.tasks.hsi.source import CubeSample, CubeSource
from moepcli.tasks.hsi.subspace import basis
from moepcli.tasks.hsi.subspace.working import WorkingData

SCHEDULE = (
    stages.settle_before_stripes,
    stages.destripe,
    stages.rough_round,
    stages.judge_repeats,
    stages.destripe,
    stages.rough_round,
    stages.destripe,
    stages.rough_round,
    stages.converge,
    stages.challenge,
)


@dataclass(frozen=True)
class SampleFit:
    """The model, the sample as it was fitted, and what it showed of effects."""

    model: CubeModel
    observed: Observed
    working: WorkingData
    search: StripeSearch

    @property
    def plain_rank(self) -> int:
        """The rank for a method that has no prior to make weak directions harmless."""
        return basis.count_directions(self.working)


def fit_sample(
    source: CubeSource,
    sample: CubeSample,
    bands: Bands,
    solver: SolverOptions,
    options: CubeOptions,
    progress: Progress,
) -> SampleFit:
    progress("fitting", 0, len(SCHEDULE))
    screening = screen_sample(
        bands.of(sample.values),
        per_band=options.noise_model == "per-band",
        refill=options.stuck == "auto",
        saturation=options.saturation,
    )
    destriper = Destriper.start(source, sample, bands, screening, options)
    destriper, observed = destriper.even_lines()
    estimate = robust_start(observed, screening.likelihood, solver.rank)
    state = stages.FitState(solver, destriper, observed, estimate, rounds=SETTLING_ROUNDS)
    for done, stage in enumerate(SCHEDULE):
        progress("fitting", done, len(SCHEDULE))
        state = stage(state)
    assert state.working
    model = _model_of(state, bands, spatial=options.spatial != "off")
    return SampleFit(model, state.observed, state.working, state.destriper.search)


def _model_of(state: stages.FitState, bands: Bands, *, spatial: bool) -> CubeModel:
    """The last basis, smoothed and widened by what smooth spectra and coherent images show."""
    estimate, working, selection, solver = (
        state.estimate,
        state.working,
        state.selection,
        state.solver,
    )
    assert working and selection
    screen, likelihood = state.destriper.screening.screen, estimate.likelihood
    likelihood = replace(likelihood, mixtures=likelihood.mixtures.ordered())
    grow = not solver.rank and likelihood.learns_scale and not working.across_pixels[1:].any()
    spectra = basis.smooth_basis(working, estimate.basis.shape[1], screen.scaling.scale, grow=grow)
    if not solver.rank and spatial:
        coherent = basis.coherent_directions(working, spectra, state.observed.grid.shape)
        spectra = np.hstack([spectra, coherent])
    history = History(
        solver.method,
        selection.rule.penalty,
        selection.path,
        list(state.objectives),
        state.rounds,
        state.converged,
    )
    resolution = state.observed.resolution
    low_rank = LowRankModel(
        screen.scaling, spectra, estimate.offset, likelihood.mixtures, resolution, history
    )
    noise, extremes = NoiseStructure.of(working), np.abs(estimate.signal).max(0)
    return CubeModel(bands, screen, low_rank, likelihood, noise, extremes=extremes)
