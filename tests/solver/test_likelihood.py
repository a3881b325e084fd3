import numpy as np
import pytest

from moepcli.options import SolverOptions
from moepcli.solver.em import run_em
from moepcli.solver.factors import alm
from moepcli.solver.factors.alm import AlmStep
from moepcli.solver.factors.estimate import Factors, Problem
from moepcli.solver.factors.least_squares import least_squares_step
from moepcli.solver.factors.reseed import reseed
from moepcli.solver.factors.start import svd_start
from moepcli.solver.fit import Layout, make_problem
from moepcli.solver.likelihood import PAPER_PENALTIES, opening_mixtures
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.mixture.noise import IndependentNoise
from moepcli.solver.mixture.updates import MixtureRule
from moepcli.tasks.methods import fit_method
from tests.tasks.synth.matrices import case


@pytest.mark.parametrize("noise", ["laplace", "mixture1", "ep"])
@pytest.mark.parametrize(
    ("make_step", "shapes"),
    [(AlmStep, (0.5, 2.0)), (AlmStep, (1.0, 4.0)), (lambda: least_squares_step, (1.0, 2.0))],
)
def test_theorem_1_the_penalised_likelihood_never_falls(noise, make_step, shapes):
    problem, _ = make_problem(case(noise).data, Layout())
    start = svd_start(problem, 4)
    part = IndependentNoise(opening_mixtures(problem, start, shapes), MixtureRule(1e-4))
    objectives = run_em(problem, start, part, make_step(), max_iter=20, tol=0).objectives
    assert part.mixtures.k_final == len(shapes)
    assert np.diff(objectives).min() > -1e-4
    assert objectives[-1] > objectives[0] + 10


def test_bic_chooses_among_a_refit_for_each_lambda():
    model = fit_method(
        case("mixture1").data, 4, SolverOptions(paper=True), Layout(True, True)
    ).model
    path = model.history.bic_path
    assert [step["lambda"] for step in path] == list(PAPER_PENALTIES)
    assert model.history.penalty == max(path, key=lambda step: step["bic"])["lambda"]
    assert path[-1]["K"] < path[0]["K"]
    assert len(model.mixtures.weights) == 1
    assert not model.mean.any()


def test_alm_under_one_gaussian_reaches_the_least_squares_fit():
    data = case("gaussian").data
    fits = [
        fit_method(data, 4, SolverOptions(**options))
        for options in (
            {"paper": True, "solver": "alm", "shapes": (2.0,), "tol": 1e-8},
            {"method": "dw"},
        )
    ]
    found, exact = (fit.model.signal(fit.coefficients) for fit in fits)
    assert np.abs(found - exact).max() < 0.01


def test_a_shape_above_2_beats_least_squares_on_uniform_noise(rng):
    truth = rng.normal(size=(120, 2)) @ rng.normal(size=(2, 80))
    data = truth + rng.uniform(-0.5, 0.5, truth.shape)
    fits = [fit_method(data, 2, SolverOptions(shapes=(shape,))) for shape in (6.0, 2.0)]
    flat, gaussian = (np.square(f.model.signal(f.coefficients) - truth).sum() for f in fits)
    assert flat < 0.7 * gaussian


def test_a_step_that_finds_no_way_on_has_not_converged():
    problem, _ = make_problem(case("mixture1").data, Layout())
    start = svd_start(problem, 4)
    noise = IndependentNoise(opening_mixtures(problem, start, (1.0, 2.0)), MixtureRule())
    run = run_em(problem, start, noise, lambda _, same, *rest: same, max_iter=200, tol=1.0)
    assert not run.converged


@pytest.mark.parametrize("shapes", [(1.0, 2.0), (1.0, 3.0)])
def test_em_climbs_on_when_alms_factors_are_rejected(monkeypatch, shapes):
    monkeypatch.setattr(alm, "run_alm", lambda _, f, *rest: Factors(-f.u, f.v, f.offset))
    problem, _ = make_problem(case("gaussian").data, Layout())
    start = svd_start(problem, 4)
    noise = IndependentNoise(opening_mixtures(problem, start, shapes), MixtureRule())
    objectives = run_em(problem, start, noise, AlmStep(), max_iter=10, tol=0).objectives
    assert objectives[-1] > objectives[0] + 100


def test_gaussians_alone_need_no_alm_whatever_the_method_is_called(monkeypatch):
    monkeypatch.delattr(alm, "run_alm")
    made = case("sparse")
    fit = fit_method(made.data, 4, SolverOptions(paper=True, shapes=(2.0,) * 5))
    assert np.abs(fit.model.signal(fit.coefficients) - made.truth).max() < 1e-6


def test_reseeding_frees_a_stuck_row_and_leaves_the_others(rng):
    made = case("sparse")
    stuck = Factors(made.u.copy(), made.v, np.zeros(20))
    stuck.u[7] += 3
    mixtures = Mixtures.from_deviations(np.array(2.0), np.array([0.9, 0.1]), np.array([1e-3, 10]))
    moved = reseed(Problem(made.data, np.zeros(20)), stuck, mixtures, 1e-6, rng)
    assert np.abs(moved.signal() - made.truth).max() < 1e-3


@pytest.mark.parametrize("trial", range(3))
def test_no_component_shrinks_onto_the_entries_that_any_fit_can_match(trial):
    options = SolverOptions(paper=True, method="pmog", penalties=(0.001,))
    mixtures = fit_method(case("mixture2", trial).data, 4, options).model.mixtures
    assert mixtures.deviations.min() > 1e-3


def test_reseeding_does_not_run_off_along_an_unused_direction(rng):
    made, shrunk = case("ep"), np.array([1, 1, 1, 1e-4])
    start = Factors(made.u * shrunk, made.v * shrunk, np.zeros(20))
    mixtures = Mixtures.from_deviations(np.array(0.5), np.array(1.0), np.array(1.0))
    moved = reseed(Problem(made.data, np.zeros(20)), start, mixtures, 1e-3, rng)
    assert max(np.abs(moved.u[:, 3]).max(), np.abs(moved.v[:, 3]).max()) < 1e-2
