"""The stages of the fit. Each takes the state of the fit and returns the next."""

from dataclasses import dataclass, replace

import numpy as np

from moepcli.arrays import Floats
from moepcli.options import SolverOptions
from moepcli.solver.fit import candidate_shapes
from moepcli.solver.mixture.selection import Selection, open_mixtures, select
from moepcli.solver.mixture.updates import MixtureRule, refit
from moepcli.tasks.hsi.fit.destriping import Destriper
from moepcli.tasks.hsi.fit.estimate import Estimate, Observed
from moepcli.tasks.hsi.fit.noise_structure import with_noise_structure
from moepcli.tasks.hsi.noise import kinds
from moepcli.tasks.hsi.noise.correlation import WHITE
from moepcli.tasks.hsi.noise.flat_areas import flat_area_bound
from moepcli.tasks.hsi.noise.likelihood import Likelihood, Residuals
from moepcli.tasks.hsi.settings import SETTINGS
from moepcli.tasks.hsi.subspace import basis
from moepcli.tasks.hsi.subspace.working import WorkingData, working_data

PROJECTION_STEPS = 2
_MAX_ITER, _TOL = 12, 1e-2
_CHALLENGER_ROUNDS = 3
_MOST_LEVERAGE = 0.5  # beyond it, the residuals show more of the fit than of the noise
_NEW_DIRECTIONS = 8  # that a sharper likelihood may bring out


@dataclass(frozen=True)
class FitState:
    """`working` is the data of the last update of V. `objectives` are those of `converge`."""

    solver: SolverOptions
    destriper: Destriper
    observed: Observed
    estimate: Estimate
    working: WorkingData | None = None
    selection: Selection | None = None
    objectives: tuple[float, ...] = ()
    converged: bool = False
    rounds: int = 0
    last_residuals: Residuals | None = None

    def residuals(self) -> Residuals:
        return self.estimate.residuals(self.observed)


def judge_repeats(state: FitState) -> FitState:
    """Release the repeated values that the fit predicts, since they were measured."""
    return replace(state, destriper=state.destriper.with_judged_repeats(state.estimate))


def destripe(state: FitState) -> FitState:
    """Backfit the stripes against the present signal."""
    destriper, observed, estimate = state.destriper.renew(state.estimate)
    return replace(state, destriper=destriper, observed=observed, estimate=estimate)


def settle_before_stripes(state: FitState) -> FitState:
    """Where stripes are likely, learn the noise at the start's rank, before they can claim more."""
    if not state.destriper.search.suggested:
        return state
    held = replace(state.solver, rank=state.estimate.basis.shape[1])
    return replace(rough_round(replace(state, solver=held)), solver=state.solver, working=None)


def rough_round(state: FitState) -> FitState:
    """One round of EM. Until the stripes and the rank are known, two components will do."""
    residuals = state.residuals()
    likelihood = state.estimate.likelihood.with_growth(residuals)
    bin_counts = likelihood.histograms(residuals)
    opened, rule = open_mixtures(bin_counts, (2.0, 2.0)), MixtureRule(free_shapes=True)
    likelihood = likelihood.refit(refit(opened, bin_counts, rule, 20)[0], residuals)
    return _update_factors(state, likelihood, residuals)


def converge(state: FitState) -> FitState:
    """Choose lambda and the components by BIC, then iterate while the mixtures still gain."""
    solver, previous, last = state.solver, -np.inf, False
    max_iter, tol = solver.max_iter or _MAX_ITER, _TOL if solver.tol is None else solver.tol
    while not last:
        residuals, likelihood = state.residuals(), state.estimate.likelihood
        bin_counts, selection = likelihood.histograms(residuals), state.selection
        before = float((bin_counts * likelihood.mixtures.log_density()).sum())
        if selection is None:
            shapes = likelihood.shapes(candidate_shapes(solver))
            selection = select(bin_counts, shapes, solver.penalties)
            mixtures = selection.mixtures
        else:
            mixtures, _ = refit(likelihood.mixtures, bin_counts, selection.rule, 3)
        likelihood = likelihood.refit(mixtures, residuals)
        after = float((bin_counts * likelihood.mixtures.log_density()).sum())
        penalty = likelihood.mixtures.penalty_terms(bin_counts.sum(1), selection.rule.penalty)
        objectives = (*state.objectives, after - state.estimate.divergence - float(penalty.sum()))
        # Noise that bands share is wider than the residuals, so each round widens the mixtures
        # and the next narrows them again: they settle from round to round, not within one.
        converged = bool(min(abs(after - before), abs(after - previous)) <= tol * bin_counts.sum())
        previous, last = after, converged or len(objectives) >= max_iter
        state = replace(state, selection=selection, objectives=objectives, converged=converged)
        state = _update_factors(state, likelihood, residuals, project=not last)
    return replace(state, last_residuals=residuals)


def challenge(state: FitState) -> FitState:
    """Let each other kind of likelihood propose itself, and fit the first that does."""
    assert state.last_residuals and state.working
    current, residuals = state.estimate.likelihood, state.last_residuals
    state = replace(state, last_residuals=None)
    shapes_are_given = state.solver.shapes or state.solver.method == "pmog"
    if shapes_are_given or state.estimate.projector.leverages.mean() > _MOST_LEVERAGE:
        return state
    proposals = (kind.propose(current, residuals) for kind in kinds.LIKELIHOODS)
    challenger = next((proposal for proposal in proposals if proposal), None)
    if challenger is None:
        return state
    # It describes the noise down to the lattice, so it needs no floor.
    finest = np.full(len(state.observed.resolution), SETTINGS.resolution)
    observed = replace(state.observed, resolution=finest)
    estimate = replace(state.estimate, likelihood=challenger, resolution=finest)
    across_pixels = state.working.across_pixels if state.working else WHITE
    for done in range(_CHALLENGER_ROUNDS):
        estimate = estimate.projected(observed, SETTINGS.projection_steps // 2)
        residuals = estimate.residuals(observed)
        if done:
            likelihood = estimate.likelihood.refit(estimate.likelihood.mixtures, residuals)
            estimate = replace(estimate, likelihood=likelihood)
        working = replace(working_data(estimate.projector, residuals), across_pixels=across_pixels)
        rank = min(basis.count_directions(working), state.estimate.basis.shape[1] + _NEW_DIRECTIONS)
        estimate = estimate.with_basis(
            basis.principal_basis(working, state.solver.rank or rank), working
        )
    rounds = state.rounds + _CHALLENGER_ROUNDS
    return replace(state, observed=observed, estimate=estimate, working=working, rounds=rounds)


def _update_factors(
    state: FitState, likelihood: Likelihood, residuals: Residuals, *, project: bool = True
) -> FitState:
    """The noise's structure, the rank and V, and then U."""
    estimate, observed = replace(state.estimate, likelihood=likelihood), state.observed
    working = raw = working_data(estimate.projector, residuals)
    if likelihood.is_per_band and likelihood.learns_scale:
        first = state.working is None
        shared = state.working is None or state.working.along_bands is not None
        working = with_noise_structure(
            raw, estimate.basis, observed.grid, first=first, shared=shared
        )
        deviations = np.fmin(working.deviations, _most_noise(state, working))
        deviations = np.maximum(deviations, np.minimum(observed.resolution, raw.deviations))
        change = deviations / raw.deviations
        working = replace(working, deviations=deviations, weights=raw.weights / change**2)
        if (change != 1).any():
            scaled = replace(likelihood, mixtures=likelihood.mixtures.scaled(change))
            estimate = replace(estimate, likelihood=scaled)
    spectra = basis.principal_basis(working, state.solver.rank or basis.count_directions(working))
    estimate = estimate.with_basis(spectra, working)
    estimate = estimate.projected(observed, PROJECTION_STEPS) if project else estimate
    return replace(state, estimate=estimate, working=working, rounds=state.rounds + 1)


def _most_noise(state: FitState, working: WorkingData) -> Floats:
    """What lies above the known noise, or above that of the flattest areas, is signal."""
    screen, observed = state.destriper.screening.screen, state.observed
    most: Floats = np.full(len(working.mean), np.inf)
    if screen.usual_variances is not None:
        most = np.sqrt(screen.usual_variances) / screen.scaling.scale
    if observed.grid.has_neighbours:
        slack = SETTINGS.flat_slack[len(most) > SETTINGS.few_bands]
        most = np.fmin(most, slack * flat_area_bound(observed.cube.uncensored, working.deviations))
    return most
