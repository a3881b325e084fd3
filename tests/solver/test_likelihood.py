import numpy as np
import pytest

from moepcli.options import SolverOptions
from moepcli.solver.em import run_em
from moepcli.solver.factors.alm import AlmStep
from moepcli.solver.factors.least_squares import least_squares_step
from moepcli.solver.factors.start import svd_start
from moepcli.solver.fit import Layout, make_problem
from moepcli.solver.likelihood import PAPER_PENALTIES, opening_mixtures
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
        for options in ({"paper": True, "shapes": (2.0,), "tol": 1e-8}, {"method": "dw"})
    ]
    alm, exact = (fit.model.signal(fit.coefficients) for fit in fits)
    assert np.abs(alm - exact).max() < 0.01


def test_a_shape_above_2_beats_least_squares_on_uniform_noise(rng):
    truth = rng.normal(size=(120, 2)) @ rng.normal(size=(2, 80))
    data = truth + rng.uniform(-0.5, 0.5, truth.shape)
    fits = [fit_method(data, 2, SolverOptions(shapes=(shape,))) for shape in (6.0, 2.0)]
    flat, gaussian = (np.square(f.model.signal(f.coefficients) - truth).sum() for f in fits)
    assert flat < 0.7 * gaussian
