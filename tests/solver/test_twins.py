"""Each fast twin against the function of `moepcli.paper` that it stands for."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from moepcli.options import SolverOptions
from moepcli.paper import algorithms, factors, field, model, updates
from moepcli.paper.model import Mixture
from moepcli.solver.em import run_em
from moepcli.solver.factors.alm import run_alm
from moepcli.solver.factors.estimate import Factors, Problem, expected_squares
from moepcli.solver.factors.least_squares import least_squares_step
from moepcli.solver.factors.prox import prox
from moepcli.solver.factors.start import truncated_svd
from moepcli.solver.field import Field, FieldNoise
from moepcli.solver.mixture import bins
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.mixture.noise import IndependentNoise
from moepcli.solver.mixture.selection import bic
from moepcli.solver.mixture.updates import MixtureRule, refit
from moepcli.synth_options import Protocol
from moepcli.tasks.methods import fit_method
from tests.tasks.synth.matrices import case

SEEDS, SHAPES = st.integers(0, 999), st.tuples(st.floats(1, 2), st.floats(0.3, 2))


def two(shapes):
    return Mixtures.from_deviations(np.array(shapes), np.array([0.7, 0.3]), np.array([0.3, 2.0]))


def plain(mixtures):
    kept = mixtures.ordered()
    return Mixture(kept.shapes[0], kept.weights[0], kept.precisions[0])


def errors_with_gaps(seed, shape):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(shape) < 0.1, np.nan, 0.4 * rng.standard_t(3, shape))


def near_truth(noise, rng):
    made = case(noise)
    start = Factors(made.u + 0.1 * rng.normal(size=made.u.shape), made.v, np.zeros(20))
    return Problem(made.data, np.full(20, algorithms.FLOOR)), start


@given(SHAPES)
def test_equations_3_4_and_12(shapes):
    errors, mixtures = np.linspace(0.01, 5, 50), two(shapes)
    assert_allclose(mixtures.log_density(errors**2)[0], model.log_density(errors, plain(mixtures)))
    gamma = mixtures.responsibilities(errors**2)[0].T
    assert_allclose(gamma, updates.e_step(errors, plain(mixtures)), atol=1e-12)


@given(SEEDS, SHAPES, st.floats(0, 0.02))
def test_equations_8_to_14_and_29_on_a_histogram(seed, shapes, penalty):
    errors, start = errors_with_gaps(seed, (100, 30)), two(shapes)
    masses = bins.histogram(errors**2, per_column=False)
    moved, likelihoods = refit(start, masses, MixtureRule(penalty), 1)
    gamma, observed = updates.e_step(errors, plain(start)), masses.sum(1)
    assert_allclose(moved.weights[0], updates.update_weights(gamma, penalty), atol=2e-3)
    expected = updates.update_precisions(errors, gamma, start.shapes[0])
    assert_allclose(moved.precisions[0], expected, rtol=0.01)
    found = likelihoods - moved.penalty_terms(observed, penalty)
    assert_allclose(found, model.objective(errors, plain(moved), penalty), rtol=2e-3)
    assert_allclose(bic(moved, likelihoods, observed), model.bic(errors, plain(moved)), rtol=2e-3)


@pytest.mark.parametrize("shape", [(12, 7), (7, 12)])
def test_equation_20(rng, shape):
    matrix = rng.normal(size=shape)
    (u, v), (left, right) = truncated_svd(matrix, 3), factors.nearest_factors(matrix, 3)
    assert_allclose(u @ v.T, left @ right.T, atol=1e-10)


@given(SEEDS, SHAPES)
def test_equation_24(seed, shapes):
    targets, mixtures = np.nan_to_num(errors_with_gaps(seed, (20, 5))), two(shapes)
    gamma = updates.e_step(targets, plain(mixtures)).astype(np.float32)
    expected = factors.solve_scalar(targets, gamma * mixtures.precisions, np.array(shapes), 9.0)
    found = prox(targets, gamma, mixtures.shapes, mixtures.precisions, 9.0)
    assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("shapes", [(2.0, 1.0), (1.5, 3.0)])
def test_algorithm_1(rng, shapes):
    (problem, start), noise = near_truth("mixture2", rng), IndependentNoise(two(shapes), None)
    squares = expected_squares(problem, start)
    found = run_alm(problem, start, noise, squares, np.zeros(squares.shape))
    costs = noise.responsibilities(squares) * noise.mixtures.precisions
    u, v = factors.alm(problem.data, start.u, start.v, costs, np.array(shapes))
    assert_allclose(found.signal(), u @ v.T, atol=1e-3)


def test_equation_25(rng):
    problem, start = near_truth("mixture1", rng)
    noise = IndependentNoise(two((2.0, 1.0)), MixtureRule())
    noise.update(squares := expected_squares(problem, start))
    weights = noise.weights(squares, slice(None)).astype(float)
    u, v = factors.weighted_least_squares(problem.data, start.u, start.v, weights)
    assert_allclose(least_squares_step(problem, start, noise, squares).signal(), u @ v.T, atol=1e-8)


def test_equations_38_and_39():
    errors, mixtures = errors_with_gaps(0, (5 * 6, 4)), two((2.0, 1.0))
    noise = FieldNoise(Field((5, 6), 0.3, along_columns=True), mixtures, MixtureRule())
    noise.expect(errors**2, sweeps=40)
    gamma = updates.e_step(errors, plain(mixtures))
    for _ in range(40):
        gamma = field.variational_e_step(errors, plain(mixtures), gamma, (5, 6), 0.3)
    assert_allclose(noise.responsibilities(errors**2), gamma, atol=5e-3)
    bound = noise.update(errors**2)
    expected = field.lower_bound(errors, plain(noise.mixtures), gamma, (5, 6), 0.3)
    assert_allclose(bound, expected, atol=0.2)


def test_algorithm_2(rng):
    (problem, start), mixtures = near_truth("mixture1", rng), two((2.0, 2.0))
    noise = IndependentNoise(mixtures, MixtureRule(0.005), steps=1)
    run = run_em(problem, start, noise, least_squares_step, max_iter=200, tol=1e-6)
    theta = algorithms.Theta(start.u, start.v, plain(mixtures))
    result = algorithms.pmoep(problem.data, theta, 0.005, tol=1e-6)
    assert run.converged and result.converged
    assert_allclose(run.objectives[-1], result.objectives[-1], atol=1)
    # The histogram rounds each weight, so they agree to a tenth of the narrowest noise.
    assert np.median(np.abs(run.factors.signal() - result.theta.u @ result.theta.v.T)) < 0.01


@pytest.mark.parametrize("noise", ["gaussian", "laplace", "sparse", "mixture1"])
def test_the_plain_algorithm_2_stays_where_the_paper_option_ends(noise):
    data = case(noise).data
    options = Protocol(name="paper").options_for(noise, "pmoep", SolverOptions(paper=True))
    fit = fit_method(data, 4, options)
    scaled = fit.model.scaling.apply(data, float)
    theta = algorithms.Theta(fit.coefficients, fit.model.basis, plain(fit.model.mixtures))
    result = algorithms.pmoep(scaled, theta, options.penalties[0])
    before = model.objective(theta.errors(scaled), theta.mixture, options.penalties[0])
    assert result.converged
    assert result.objectives[-1] == pytest.approx(before, abs=1)
