"""Fitting a cube's sample: stripes, stuck values, noise and rank are settled in turn around EM."""

from dataclasses import dataclass, replace

import numpy as np

from moepcli.arrays import Floats
from moepcli.cube_options import CubeOptions
from moepcli.options import SolverOptions
from moepcli.runtime.progress import Progress
from moepcli.solver.em import Run, run_em
from moepcli.solver.factors.estimate import Factors, Problem, expected_squares
from moepcli.solver.factors.irls import irls_step
from moepcli.solver.factors.projection import core_deviations
from moepcli.solver.factors.start import svd_start
from moepcli.solver.factors.sweep import variance_ratios
from moepcli.solver.fit import RESOLUTION, Layout, candidate_shapes, settle
from moepcli.solver.mixture import bins
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.mixture.noise import IndependentNoise, Noise
from moepcli.solver.mixture.selection import open_mixtures, quantiles, select
from moepcli.solver.mixture.updates import MixtureRule, refit
from moepcli.solver.model import History, LowRankModel
from moepcli.solver.scaling import Scaling
from moepcli.tasks.hsi.model import Bands, CubeModel, scale_cube
from moepcli.tasks.hsi.noise.shot_noise import GrowingNoise, estimate_growth
from moepcli.tasks.hsi.noise.stuck import StuckValues
from moepcli.tasks.hsi.source import CubeSource, Sample, read_crossing
from moepcli.tasks.hsi.stripes.detection import scene_directions
from moepcli.tasks.hsi.stripes.scene import Scene
from moepcli.tasks.hsi.stripes.search import StripeSearch
from moepcli.tasks.hsi.subspace import basis
from moepcli.tasks.hsi.subspace.working import WorkingData, working_data

_FIRST_RANK = 6
_SETTLING_STEPS = 4
_STEPS_PER_ROUND = (2, 1, 1)
_MAX_ITER, _TOL = 30, 2e-3
_RESOLUTION = RESOLUTION[np.dtype(np.float32).itemsize]  # of a band's spread
_LEAST_SHARE_SEEN = 0.15  # of a pixel's bands, for its prediction to judge a stuck value
_PIXELS_TO_CONFIRM = 8192


@dataclass(frozen=True)
class SampleFit:
    """The model, the sample as it was fitted, and what it showed of stripes."""

    model: CubeModel
    data: Floats
    working: WorkingData
    search: StripeSearch

    @property
    def plain_rank(self) -> int:
        """The rank for a method that has no prior to make weak directions harmless."""
        return basis.count_directions(self.working)


def scene_of(source: CubeSource, bands: Bands, scaling: Scaling, stuck: StuckValues) -> Scene:
    width = len(bands.fitted)
    return Scene(
        (*source.shape[:2], width),
        lambda rows, cols: scale_cube(read_crossing(source, rows, cols), bands, scaling, stuck),
        np.broadcast_to(-scaling.center / scaling.scale, width),
        np.ones(width, bool),
    )


def fit_sample(
    source: CubeSource,
    sample: Sample,
    bands: Bands,
    solver: SolverOptions,
    options: CubeOptions,
    progress: Progress,
) -> SampleFit:
    stages = len(_STEPS_PER_ROUND) + 2
    progress("fitting", 0, stages)
    fit = _Fitter(source, sample, bands, solver, options)
    for done, steps in enumerate(_STEPS_PER_ROUND):
        progress("fitting", done + 1, stages)
        if done == 1:
            fit.confirm_stuck()
        fit.update_stripes()
        fit.update_noise()
        fit.update_rank(steps, first=done == 0)
    progress("fitting", stages - 1, stages)
    return fit.finish()


class _Fitter:
    """The state that the steps hand to one another. `problem` is the sample less its stripes."""

    problem: Problem
    run: Run
    mixtures: Mixtures
    deviations: Floats
    growth: Floats

    def __init__(
        self,
        source: CubeSource,
        sample: Sample,
        bands: Bands,
        solver: SolverOptions,
        options: CubeOptions,
    ) -> None:
        cube = sample.values
        self.cube, self.bands, self.solver = cube, bands, solver
        self.per_band = options.noise_model == "per-band"
        self.pixels = bands.select(cube)
        self.width = self.pixels.shape[1]
        self.stuck = StuckValues.find(self.pixels)
        measured = self.pixels.copy()
        self.stuck.hide(self.pixels, measured)
        if np.isnan(measured).all(0).any():  # nothing would be left of some band
            self.stuck, measured = StuckValues.none(self.width), self.pixels
        self.scaling = Scaling.estimate(measured, per_column=self.per_band, centered=True)
        self.scaled = scale_cube(cube, bands, self.scaling, self.stuck)
        scene = scene_of(source, bands, self.scaling, self.stuck)
        self.search = StripeSearch.start(
            scene, self.scaled, sample.rows, sample.cols, options.stripes
        )
        self.growth = np.zeros(self.width)
        self.ratios: Floats | None = None
        self.rule = MixtureRule(free_shapes=True)
        self.iterations = 0
        self._start()

    def _start(self) -> None:
        """Even out the lines first, or the strongest stripes would enter the basis."""
        self.deviations = np.full(self.width, _RESOLUTION)
        self._find_stripes(np.zeros_like(self.scaled), np.zeros((self.width, 0)))
        rank = min(self.solver.rank or _FIRST_RANK, _FIRST_RANK, min(self.pixels.shape) // 3)
        start, layout = svd_start(self.problem, max(rank, 1)), Layout(self.per_band, True)
        self._keep(settle(self.problem, start, layout, max_iter=_SETTLING_STEPS, tol=0))
        medians = quantiles(self._masses(), np.array([0.5]))[:, 0]
        self.deviations = np.resize(medians / 0.6745, self.width)

    def confirm_stuck(self) -> None:
        if not self.stuck.values.size:
            return
        rows = slice(None, None, -(-len(self.pixels) // _PIXELS_TO_CONFIRM))
        scale, center = self.scaling.scale, self.scaling.center
        expected = self.run.factors.signal(rows) * scale + center
        expected[np.isnan(self.problem.data[rows]).mean(1) > 1 - _LEAST_SHARE_SEEN] = np.nan
        stuck = self.stuck.confirmed(self.pixels[rows], expected, self.deviations * scale)
        if not np.array_equal(stuck.values, self.stuck.values, equal_nan=True):
            self.stuck, self.scaled = stuck, scale_cube(self.cube, self.bands, self.scaling, stuck)

    def update_stripes(self) -> None:
        factors, before = self.run.factors, self.problem.data
        u, v = _leading_directions(factors)
        moves = self._find_stripes((u @ v.T + factors.offset).reshape(self.scaled.shape), v)
        if np.shares_memory(before, self.problem.data):
            return
        shift = moves.reshape(len(u), -1) @ (np.linalg.pinv(factors.v) @ v).T
        factors = replace(factors, u=factors.u + shift)
        self.run = replace(
            self.run, factors=factors, squares=expected_squares(self.problem, factors)
        )

    def update_noise(self) -> None:
        """Two components will do until the rank is known; `finish` chooses them properly."""
        factors = self.run.factors
        self.growth = estimate_growth(factors, self.run.squares, self.deviations)
        self.ratios = None
        if self.growth.any():
            self.ratios = variance_ratios(factors.u @ factors.v.T, self.growth)
        masses = self._masses()
        self.mixtures, _ = refit(open_mixtures(masses, (2.0, 2.0)), masses, self.rule, 20)

    def update_rank(self, steps: int, *, first: bool) -> None:
        noise = self._noise()
        noise.update(self.run.squares)
        working, self.mixtures = working_data(self.problem, self.run, noise), noise.mixtures
        if self.per_band:
            deviations = basis.revised_deviations(working, self.cube.shape[:2], first=first)
            deviations = np.maximum(deviations, _RESOLUTION)
            self.mixtures = self.mixtures.scaled(deviations / working.deviations)
            working = replace(working, deviations=deviations)
        spectra = basis.principal_basis(
            working, self.solver.rank or basis.count_directions(working)
        )
        self._run(basis.factors_for(working, spectra), steps, 0)

    def finish(self) -> SampleFit:
        solver, shapes = self.solver, candidate_shapes(self.solver)
        irls_shapes = shapes and tuple(min(shape, 2.0) for shape in shapes)
        selection = select(self._masses(), irls_shapes, solver.penalties)
        self.mixtures, self.rule = selection.mixtures, selection.rule
        tol = _TOL if solver.tol is None else solver.tol
        noise = self._run(self.run.factors, solver.max_iter or _MAX_ITER, tol)
        working, run = working_data(self.problem, self.run, noise), self.run
        rank = solver.rank or basis.count_directions(working)
        spectra = basis.smooth_basis(working, rank, self.scaling.scale, grow=not solver.rank)
        history = History(
            solver.method,
            self.rule.penalty,
            selection.path,
            run.objectives,
            self.iterations,
            run.converged,
        )
        low_rank = LowRankModel(
            self.scaling,
            spectra,
            working.mean,
            self.mixtures.ordered(),
            self.problem.resolution,
            history,
        )
        model = CubeModel(self.bands, low_rank, self.stuck, self.growth)
        return SampleFit(model, self.problem.data.reshape(self.scaled.shape), working, self.search)

    def _masses(self) -> Floats:
        squares = self.run.squares if self.ratios is None else self.run.squares / self.ratios
        return bins.histogram(squares, per_column=self.per_band)

    def _noise(self) -> Noise:
        noise = IndependentNoise(self.mixtures, self.rule)
        return noise if self.ratios is None else GrowingNoise(noise, self.ratios)

    def _run(self, factors: Factors, max_iter: int, tol: float) -> Noise:
        noise = self._noise()
        self._keep(run_em(self.problem, factors, noise, irls_step, max_iter=max_iter, tol=tol))
        self.mixtures = noise.mixtures
        self.deviations = np.resize(core_deviations(self.mixtures), self.width)
        return noise

    def _keep(self, run: Run) -> None:
        self.run = run
        self.iterations += len(run.objectives)

    def _find_stripes(self, signal: Floats, spectra: Floats) -> Floats:
        """Renew the stripes and the problem. Return how each pixel's coefficients should move."""
        self.search, data, moves = self.search.renew(self.scaled, signal, spectra, self.deviations)
        data = data.reshape(self.pixels.shape)
        self.problem = Problem(data, np.full(self.width, _RESOLUTION), with_offset=True)
        return moves


def _leading_directions(factors: Factors) -> tuple[Floats, Floats]:
    """The part of the fit that may explain a line, with standard coefficients."""
    root = np.linalg.cholesky(factors.u_moment() + 1e-12 * np.eye(factors.v.shape[1]))
    mix = root @ np.linalg.svd(factors.v @ root, full_matrices=False)[2].T
    kept = scene_directions(factors.v)
    u, v = factors.u @ np.linalg.inv(mix)[:kept].T, factors.v @ mix[:, :kept]
    return u.astype(np.float32), v.astype(np.float32)
