"""Fitting a cube's sample: stripes, stuck values, noise and rank are settled in turn by EM."""

from dataclasses import dataclass, replace

import numpy as np

from moepcli.arrays import Floats
from moepcli.cube_options import CubeOptions
from moepcli.options import SolverOptions
from moepcli.runtime.progress import Progress
from moepcli.solver.factors.estimate import Problem
from moepcli.solver.factors.start import svd_start
from moepcli.solver.fit import candidate_shapes
from moepcli.solver.mixture import bins
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.mixture.selection import Selection, open_mixtures, select
from moepcli.solver.mixture.updates import MixtureRule, refit
from moepcli.solver.model import History, LowRankModel
from moepcli.tasks.hsi.destriping import Destriper
from moepcli.tasks.hsi.model import Bands, CubeModel, NoiseStructure
from moepcli.tasks.hsi.noise.correlation import WHITE
from moepcli.tasks.hsi.noise.counts import poisson_mixtures
from moepcli.tasks.hsi.noise.likelihood import Likelihood
from moepcli.tasks.hsi.screening import screen_sample
from moepcli.tasks.hsi.settings import SETTINGS
from moepcli.tasks.hsi.source import CubeSource, Sample
from moepcli.tasks.hsi.subspace import basis
from moepcli.tasks.hsi.subspace.estimate import Estimate, Observed, Residuals
from moepcli.tasks.hsi.subspace.levels import with_noise_structure
from moepcli.tasks.hsi.subspace.working import WorkingData, working_data

_SETTLING_STEPS, _SETTLING_SHAPE = 2, 1.0
_OPENING_ROUNDS = 3
_PROJECTION_STEPS = 2
_MAX_ITER, _TOL = 12, 1e-2


@dataclass(frozen=True)
class SampleFit:
    """The model, the sample as it was fitted, and what it showed of stripes."""

    model: CubeModel
    observed: Observed
    working: WorkingData
    destriper: Destriper

    @property
    def plain_rank(self) -> int:
        """The rank for a method that has no prior to make weak directions harmless."""
        return basis.count_directions(self.working)


def fit_sample(
    source: CubeSource,
    sample: Sample,
    bands: Bands,
    solver: SolverOptions,
    options: CubeOptions,
    progress: Progress,
) -> SampleFit:
    progress("fitting", 0, 3)
    per_band = options.noise_model == "per-band"
    cube = bands.of(sample.values)
    refill = options.stuck == "auto"
    screening = screen_sample(cube, per_band=per_band, refill=refill, saturation=options.saturation)
    destriper = Destriper.start(source, sample, bands, screening, options.stripes)
    progress("fitting", 1, 3)
    destriper, observed = destriper.even_lines()
    estimate = _start(observed, screening.screen.quanta, solver.rank, per_band)
    destriper, observed, estimate, working = _open(destriper, estimate, solver.rank)
    progress("fitting", 2, 3)
    estimate, working, history = _converge(observed, estimate, working, solver)
    screen, likelihood = destriper.screening.screen, estimate.likelihood
    grow = not solver.rank and not (screen.counts or working.across_pixels[1:].any())
    spectra = basis.smooth_basis(working, estimate.basis.shape[1], screen.scaling.scale, grow=grow)
    if not solver.rank and options.spatial != "off":
        spectra = np.hstack([spectra, basis.coherent_directions(working, spectra, cube.shape[:2])])
    low_rank = LowRankModel(
        screen.scaling,
        spectra,
        estimate.offset,
        likelihood.mixtures.ordered(),
        observed.resolution,
        history,
    )
    noise = NoiseStructure.of(working, likelihood.growth)
    model = CubeModel(bands, screen, low_rank, noise, extremes=np.abs(estimate.signal).max(0))
    return SampleFit(model, observed, working, destriper)


def _open(
    destriper: Destriper, estimate: Estimate, rank: int | None
) -> tuple[Destriper, Observed, Estimate, WorkingData]:
    """Find the stripes and the rank. Until they are known, two components will do."""
    working: WorkingData | None = None
    for done in range(_OPENING_ROUNDS):
        if done == 1:
            destriper = destriper.with_judged_masses(estimate)
        destriper, observed, estimate = destriper.renew(estimate)
        residuals = Residuals.of(observed, estimate, working.across_pixels if working else WHITE)
        estimate, masses = _with_growth(estimate, residuals)
        opened, rule = open_mixtures(masses, (2.0, 2.0)), MixtureRule(free_shapes=True)
        estimate = _with_mixtures(estimate, refit(opened, masses, rule, 20)[0], residuals)
        estimate, working = _update_factors(observed, estimate, residuals, working, rank)
    assert working is not None
    return destriper, observed, estimate, working


def _converge(
    observed: Observed, estimate: Estimate, working: WorkingData, solver: SolverOptions
) -> tuple[Estimate, WorkingData, History]:
    """Choose lambda and the components by BIC, then iterate while the mixtures still gain."""
    selection: Selection | None = None
    objectives: list[float] = []
    max_iter, tol = solver.max_iter or _MAX_ITER, _TOL if solver.tol is None else solver.tol
    last, previous = False, -np.inf
    while not last:
        residuals = Residuals.of(observed, estimate, working.across_pixels)
        masses = residuals.histograms(estimate.likelihood, estimate.projector.variances)
        before, divergence = _log_likelihood(estimate, masses), estimate.divergence
        if selection is None:
            selection = _select(masses, estimate, solver)
            mixtures = selection.mixtures
        else:
            mixtures, _ = refit(estimate.likelihood.mixtures, masses, selection.rule, 3)
        estimate = _with_mixtures(estimate, mixtures, residuals)
        after = _log_likelihood(estimate, masses)
        penalty = estimate.likelihood.mixtures.penalty_terms(masses.sum(1), selection.rule.penalty)
        objectives.append(after - divergence - float(penalty.sum()))
        # Noise that bands share is wider than the residuals, so each round widens the mixtures
        # and the next narrows them again: they settle from round to round, not within one.
        converged = bool(min(abs(after - before), abs(after - previous)) <= tol * masses.sum())
        previous = after
        last = converged or len(objectives) >= max_iter
        estimate, working = _update_factors(
            observed, estimate, residuals, working, solver.rank, project=not last
        )
    assert selection is not None
    iterations = _SETTLING_STEPS + _OPENING_ROUNDS + len(objectives)
    history = History(
        solver.method, selection.rule.penalty, selection.path, objectives, iterations, converged
    )
    return estimate, working, history


def _start(observed: Observed, quanta: Floats, rank: int | None, per_band: bool) -> Estimate:
    """A low rank under one heavy-tailed component, without the clipped values."""
    pixels, sides = observed.pixels, observed.sides_of()
    if sides is not None:
        pixels = np.where((sides != 0) & (sides == 0).any(0), np.nan, pixels)
    problem = Problem(pixels, observed.resolution, with_offset=True)
    rank = max(min(rank or SETTINGS.first_rank, SETTINGS.first_rank, min(pixels.shape) // 3), 1)
    factors = svd_start(problem, rank)
    squares = np.square(pixels - factors.signal()) + np.square(
        observed.resolution, dtype=np.float32
    )
    masses = bins.histogram(squares, per_column=per_band)
    mixtures = _heavy_tailed(masses)
    if quanta.any():
        mixtures = poisson_mixtures(squares, quanta)
    mean = factors.u.mean(0)
    u, sizes, turn = np.linalg.svd((factors.u - mean).astype(np.float64), full_matrices=False)
    spectra = factors.v @ turn.T * np.maximum(sizes / np.sqrt(len(u)), 1e-6)
    # The sparser the counts, the less sure their rate, so the less the weights may follow it.
    likelihood = Likelihood(mixtures, quanta / (1 + quanta**2 / 2), quanta)
    estimate = Estimate(
        spectra,
        (factors.offset + factors.v @ mean).astype(np.float64),
        (u * np.sqrt(len(u))).astype(np.float32),
        likelihood,
        likelihood.deviations.astype(np.float64) ** -2,
        observed.resolution,
    )
    if quanta.any():  # most counts may be 0, which a heavy tail would fit exactly
        return estimate
    unclipped = replace(observed, cube=pixels.reshape(observed.cube.shape), sides=None)
    for _ in range(_SETTLING_STEPS):
        residuals = Residuals.plain(unclipped, estimate)
        masses = residuals.histograms(likelihood, estimate.projector.variances)
        estimate = replace(estimate, likelihood=replace(likelihood, mixtures=_heavy_tailed(masses)))
        working = working_data(
            estimate.projector, residuals.centered, residuals.signal, None, residuals.levels
        )
        estimate = estimate.with_basis(
            basis.principal_basis(working, rank), working, unclipped, _PROJECTION_STEPS
        )
    return estimate


def _heavy_tailed(masses: Floats) -> Mixtures:
    """One component, which cannot take signal for a kind of noise."""
    ones = np.ones((len(masses), 1))
    return refit(Mixtures(ones * _SETTLING_SHAPE, ones, ones), masses, MixtureRule(), 1)[0]


def _with_growth(estimate: Estimate, residuals: Residuals) -> tuple[Estimate, Floats]:
    """The estimate with its shot noise, which counts know beforehand, and the histograms."""
    variances, likelihood = estimate.projector.variances, estimate.likelihood
    if not likelihood.quanta.any():
        likelihood = replace(likelihood, growth=residuals.growth(estimate))
    return replace(estimate, likelihood=likelihood), residuals.histograms(likelihood, variances)


def _with_mixtures(estimate: Estimate, mixtures: Mixtures, residuals: Residuals) -> Estimate:
    likelihood = estimate.likelihood
    if likelihood.quanta.any():
        squares = residuals.squares / likelihood.ratios(residuals.signal)
        mixtures = poisson_mixtures(squares + estimate.projector.variances, likelihood.quanta)
    return replace(estimate, likelihood=replace(likelihood, mixtures=mixtures))


def _select(masses: Floats, estimate: Estimate, solver: SolverOptions) -> Selection:
    shapes = (2.0,) if estimate.likelihood.quanta.any() else candidate_shapes(solver)
    return select(masses, shapes and tuple(min(shape, 2.0) for shape in shapes), solver.penalties)


def _log_likelihood(estimate: Estimate, masses: Floats) -> float:
    return float((masses * estimate.likelihood.mixtures.log_density()).sum())


def _update_factors(
    observed: Observed,
    estimate: Estimate,
    residuals: Residuals,
    previous: WorkingData | None,
    rank: int | None,
    *,
    project: bool = True,
) -> tuple[Estimate, WorkingData]:
    likelihood = estimate.likelihood
    raw = working_data(
        estimate.projector,
        residuals.centered,
        residuals.signal,
        observed.sides_of(),
        residuals.levels,
    )
    working = raw
    if len(likelihood.mixtures.weights) > 1 and not likelihood.quanta.any():
        shared = previous is None or previous.along_bands is not None
        working = with_noise_structure(
            raw, estimate.basis, observed.grid, first=previous is None, shared=shared
        )
        deviations = np.maximum(working.deviations, np.minimum(observed.resolution, raw.deviations))
        change = deviations / raw.deviations
        working = replace(working, deviations=deviations, weights=raw.weights / change**2)
        if (change != 1).any():
            likelihood = replace(likelihood, mixtures=likelihood.mixtures.scaled(change))
    spectra = basis.principal_basis(working, rank or basis.count_directions(working))
    estimate = replace(estimate, likelihood=likelihood)
    return estimate.with_basis(spectra, working, observed, _PROJECTION_STEPS * project), working
