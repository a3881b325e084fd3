"""Fitting a cube's sample: stripes, stuck values, noise and rank are settled in turn around EM."""

from dataclasses import dataclass, replace

import numpy as np

from moepcli.arrays import Floats
from moepcli.options import CubeOptions, SolverOptions
from moepcli.runtime.progress import Progress
from moepcli.solver import bins
from moepcli.solver.em import Run, run_em
from moepcli.solver.factors import Factors, Problem, expected_squares
from moepcli.solver.fit import Layout, candidate_shapes, settle
from moepcli.solver.irls import irls_step
from moepcli.solver.model import History, LowRankModel
from moepcli.solver.noise import IndependentNoise, Noise
from moepcli.solver.projection import core_deviations
from moepcli.solver.scaling import Scaling
from moepcli.solver.selection import quantiles, select
from moepcli.solver.start import svd_start
from moepcli.solver.sweep import variance_ratios
from moepcli.tasks.hsi import basis
from moepcli.tasks.hsi.lines import COLUMNS, fit_lines
from moepcli.tasks.hsi.model import Bands, CubeModel, scale_cube
from moepcli.tasks.hsi.shot_noise import GrowingNoise, estimate_growth
from moepcli.tasks.hsi.stripes import Stripes, find_stripes, scene_directions, stripe_axes
from moepcli.tasks.hsi.stuck import StuckValues

_FIRST_RANK = 6
_SETTLING_STEPS = 5
_ROUNDS = 3
_STEPS_PER_ROUND = 2
_MAX_ITER, _TOL = 30, 1e-3
_LEAST_SHARE_SEEN = 0.15  # of a pixel's bands, for its prediction to judge a stuck value


@dataclass(frozen=True)
class SampleFit:
    """The model, and the sample as it was fitted: scaled, destriped, and NaN where stuck."""

    model: CubeModel
    data: Floats
    working: basis.WorkingData
    stripes: dict[int, Stripes]

    @property
    def plain_rank(self) -> int:
        """The rank for a method that has no prior to make weak directions harmless."""
        return basis.count_directions(self.working)

    def needs_survey(self, axis: int) -> bool:
        return axis == COLUMNS or (axis in self.stripes and self.stripes[axis].present)


def fit_sample(
    cube: Floats, bands: Bands, solver: SolverOptions, options: CubeOptions, progress: Progress
) -> SampleFit:
    fit = _Fitter(cube, bands, solver, options)
    for done in range(_ROUNDS):
        progress("fitting", done, _ROUNDS + 1)
        fit.update_stripes()
        fit.update_noise(done < 2)
        fit.update_rank(done == 0)
    progress("fitting", _ROUNDS, _ROUNDS + 1)
    result = fit.finish()
    progress("fitting", _ROUNDS + 1, _ROUNDS + 1)
    return result


class _Fitter:
    def __init__(
        self, cube: Floats, bands: Bands, solver: SolverOptions, options: CubeOptions
    ) -> None:
        self.cube, self.bands, self.solver = cube, bands, solver
        self.layout = Layout(per_column=options.noise_model == "per-band", with_offset=True)
        self.pixels = bands.select(cube)
        self.stuck = StuckValues.find(self.pixels)
        measured = self.pixels.copy()
        self.stuck.hide(self.pixels, measured)
        if np.isnan(measured).all(0).any():  # nothing would be left of some band
            self.stuck, measured = StuckValues.none(measured.shape[1]), self.pixels
        self.scaling = Scaling.estimate(measured, per_column=self.layout.per_column, centered=True)
        self.scaled = scale_cube(cube, bands, self.scaling, self.stuck)
        self.axes = stripe_axes(options.stripes, cube.shape)
        self.stripes: dict[int, Stripes] = {}
        self.growth = np.zeros(self.pixels.shape[1])
        self.iterations = 0
        self._start()

    def _start(self) -> None:
        """Even out the lines first, or the strongest stripes would enter the basis."""
        count, width = self.pixels.shape
        self._find_stripes(np.zeros_like(self.scaled), np.zeros((width, 0)), np.full(width, 0.1))
        rank = max(min(self.solver.rank or _FIRST_RANK, _FIRST_RANK, width // 3, count // 3), 1)
        start = svd_start(self.problem, rank)
        self._keep(settle(self.problem, start, self.layout, max_iter=_SETTLING_STEPS, tol=0))
        masses = bins.histogram(self.run.squares, per_column=self.layout.per_column)
        self.deviations = np.resize(quantiles(masses, np.array([0.5]))[:, 0] / 0.6745, width)

    def update_stripes(self) -> None:
        factors = self.run.factors
        self._confirm_stuck(factors)
        u, v = _principal(factors)
        kept = scene_directions(v)
        signal = u[:, :kept] @ v[:, :kept].T + factors.offset
        moves = self._find_stripes(signal.reshape(self.scaled.shape), v[:, :kept], self.deviations)
        shift = moves.reshape(-1, kept) @ (np.linalg.pinv(factors.v) @ v[:, :kept]).T
        factors = replace(factors, u=factors.u + shift.astype(np.float32))
        self.run = replace(
            self.run, factors=factors, squares=expected_squares(self.problem, factors)
        )

    def update_noise(self, choose: bool) -> None:
        factors, squares = self.run.factors, self.run.squares
        self.growth = estimate_growth(factors, squares, self.deviations)
        self.ratios = (
            variance_ratios(factors.u @ factors.v.T, self.growth) if self.growth.any() else None
        )
        if choose:
            evened = squares if self.ratios is None else squares / self.ratios
            masses = bins.histogram(evened, per_column=self.layout.per_column)
            self.selection = select(masses, self._shapes(), self.solver.penalties)
            self.mixtures = self.selection.mixtures

    def update_rank(self, first: bool) -> None:
        noise = self._noise()
        noise.update(self.run.squares)
        working = basis.working_data(self.problem, self.run, noise)
        self.mixtures = noise.mixtures
        if self.layout.per_column:
            deviations = basis.revised_deviations(working, self.cube.shape[:2], first=first)
            self.mixtures = self.mixtures.scaled(deviations / working.deviations)
            working = replace(working, deviations=deviations)
        rank = self.solver.rank or basis.count_directions(working)
        self._run(
            basis.factors_for(working, basis.principal_basis(working, rank)), _STEPS_PER_ROUND, 0
        )

    def finish(self) -> SampleFit:
        self.update_noise(True)
        tol = _TOL if self.solver.tol is None else self.solver.tol
        noise = self._run(self.run.factors, self.solver.max_iter or _MAX_ITER, tol)
        working = basis.working_data(self.problem, self.run, noise)
        rank = self.solver.rank or basis.count_directions(working)
        spectra = basis.smooth_basis(working, rank, self.scaling.scale, grow=not self.solver.rank)
        history = History(
            self.solver.method,
            self.selection.rule.penalty,
            self.selection.path,
            self.run.objectives,
            self.iterations,
            self.run.converged,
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
        data = self.problem.data.reshape(self.scaled.shape)
        return SampleFit(model, data, working, self.stripes)

    def _shapes(self) -> tuple[float, ...] | None:
        shapes = candidate_shapes(self.solver)
        return shapes and tuple(min(shape, 2.0) for shape in shapes)

    def _noise(self) -> Noise:
        noise = IndependentNoise(self.mixtures, self.selection.rule)
        return noise if self.ratios is None else GrowingNoise(noise, self.ratios)

    def _run(self, factors: Factors, max_iter: int, tol: float) -> Noise:
        noise = self._noise()
        self._keep(run_em(self.problem, factors, noise, irls_step, max_iter=max_iter, tol=tol))
        self.mixtures = noise.mixtures
        self.deviations = np.resize(core_deviations(self.mixtures), len(self.growth))
        return noise

    def _keep(self, run: Run) -> None:
        self.run = run
        self.iterations += len(run.objectives)

    def _confirm_stuck(self, factors: Factors) -> None:
        if not self.stuck.values.size:
            return
        expected = factors.signal() * self.scaling.scale + self.scaling.center
        expected[np.isnan(self.problem.data).mean(1) > 1 - _LEAST_SHARE_SEEN] = np.nan
        stuck = self.stuck.confirmed(self.pixels, expected, self.deviations * self.scaling.scale)
        if not np.array_equal(stuck.values, self.stuck.values, equal_nan=True):
            self.stuck, self.scaled = stuck, scale_cube(self.cube, self.bands, self.scaling, stuck)

    def _find_stripes(self, signal: Floats, spectra: Floats, deviations: Floats) -> Floats:
        """Renew the stripes and the problem. Return how each pixel's coefficients should move."""
        moves = np.zeros((*self.scaled.shape[:2], spectra.shape[1]), np.float32)
        for axis in self.axes:
            others = [stripes for other, stripes in self.stripes.items() if other != axis]
            fits = fit_lines(self._undone(others), signal, deviations, axis)
            self.stripes[axis], line_moves = find_stripes(fits, axis, spectra, deviations)
            moves += self.stripes[axis].as_cube(line_moves)
        data = self._undone(list(self.stripes.values())).reshape(self.pixels.shape)
        self.problem = Problem(data, np.full(data.shape[1], 1e-3), with_offset=True)
        return moves

    def _undone(self, found: list[Stripes]) -> Floats:
        present = [stripes for stripes in found if stripes.present]
        data = self.scaled.copy() if present else self.scaled
        for stripes in present:
            stripes.undo(data)
        return data


def _principal(factors: Factors) -> tuple[Floats, Floats]:
    """The same product, with standard coefficients and the strongest direction first."""
    root = np.linalg.cholesky(factors.u_moment() + 1e-12 * np.eye(factors.v.shape[1]))
    mix = root @ np.linalg.svd(factors.v @ root, full_matrices=False)[2].T
    return factors.u @ np.linalg.inv(mix).T.astype(np.float32), (factors.v @ mix).astype(np.float32)
