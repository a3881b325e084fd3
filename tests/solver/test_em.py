import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from moepcli.options import SolverOptions
from moepcli.runtime.threads import using_threads
from moepcli.solver.em import run_em
from moepcli.solver.factors.irls import irls_step
from moepcli.solver.factors.projection import project
from moepcli.solver.factors.start import random_start, svd_start
from moepcli.solver.field import Field
from moepcli.solver.fit import Layout, fit_matrix, make_problem
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.mixture.noise import IndependentNoise
from moepcli.solver.mixture.updates import MixtureRule
from moepcli.solver.model import LowRankModel
from moepcli.storage import from_state, to_state

PER_COLUMN = Layout(per_column=True, with_offset=True)


def matrices(rng, rows, columns, rank=3):
    truth = rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, columns))
    noisy = truth + 0.1 * rng.normal(size=truth.shape)
    noisy += (rng.random(truth.shape) < 0.15) * rng.uniform(-8, 8, truth.shape)
    noisy[rng.random(truth.shape) < 0.15] = np.nan
    return truth, noisy


@given(st.integers(0, 999), st.booleans(), st.booleans(), st.booleans(), st.floats(0, 0.002))
def test_the_objective_never_falls_for_a_fixed_set_of_components(
    seed, per_column, with_offset, free_shapes, penalty
):
    rng = np.random.default_rng(seed)
    problem, _ = make_problem(matrices(rng, 60, 14)[1], Layout(per_column, with_offset))
    widths = np.tile([0.2, 2.0], (14 if per_column else 1, 1))
    mixtures = Mixtures.from_deviations(np.array([2.0, 0.5]), np.array(0.5), widths)
    noise = IndependentNoise(mixtures, MixtureRule(penalty, free_shapes))
    factors, last = random_start(problem, 3, rng), None
    for _ in range(6):
        counts = noise.mixtures.counts
        run = run_em(problem, factors, noise, irls_step, max_iter=3, tol=0)
        if (noise.mixtures.counts == counts).all():
            steps = np.diff(run.objectives if last is None else [last, *run.objectives])
            assert steps.min() > -1e-3
        factors, last = run.factors, run.objectives[-1]


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_rescaling_and_shifting_the_input_does_the_same_to_the_output(rng, factor):
    noisy = matrices(rng, 500, 20)[1]
    plain = fit_matrix(noisy, 3, SolverOptions(), PER_COLUMN)
    moved = fit_matrix(factor * (noisy + 5), 3, SolverOptions(), PER_COLUMN)
    restored = moved.model.signal(moved.coefficients) / factor - 5
    assert_allclose(restored, plain.model.signal(plain.coefficients), atol=1e-4)


def test_the_number_of_threads_does_not_change_a_bit(rng):
    noisy, fits = matrices(rng, 4000, 30)[1].astype(np.float32), []
    for count in (1, 3):
        with using_threads(count):
            fits.append(fit_matrix(noisy, 3, SolverOptions(max_iter=3), PER_COLUMN))
    assert_array_equal(fits[0].coefficients, fits[1].coefficients)


@pytest.mark.parametrize("columns", [30, 90])  # with many, the rows share a preconditioner
def test_a_stored_model_restores_new_rows_with_worse_outliers(rng, columns):
    truth, noisy = matrices(rng, 900, columns)
    state = to_state(fit_matrix(noisy[:600], 3, SolverOptions(), PER_COLUMN).model)
    model, rows = from_state(LowRankModel, state), noisy[600:]
    rows[:, 0] = 1e30
    errors = model.signal(project(model, rows)) - truth[600:]
    assert np.sqrt(np.mean(errors**2)) < 0.07


def test_em_stops_before_a_step_that_ruins_the_fit(rng):
    truth, noisy = matrices(rng, 60, 14)
    problem, scaling = make_problem(noisy, Layout())
    noise = IndependentNoise(Mixtures(*np.ones((3, 1, 1))), MixtureRule())
    gains = iter([1] * 15 + [1e6])

    def step(*state):
        moved = irls_step(*state)
        return replace(moved, u=moved.u * next(gains))

    run = run_em(problem, svd_start(problem, 3), noise, step, max_iter=99, tol=0)
    assert (len(run.objectives), run.converged) == (15, False)
    assert np.median(np.abs(run.factors.signal() * scaling.scale - truth)) < 0.5


def em_with_a_bad_step(rng, spoil, *, after, make_noise=IndependentNoise, penalty=0.0):
    """The run and its noise part, with every step spoilt but the first `after`."""
    problem, _ = make_problem(matrices(rng, 60, 14)[1], Layout())
    widths = np.array([[0.05, 0.3, 2.0]])
    mixtures = Mixtures.from_deviations(np.full(3, 2.0), np.array(1 / 3), widths)
    noise, steps = make_noise(mixtures, MixtureRule(penalty)), itertools.count()

    def step(problem, factors, *state):
        if next(steps) < after:
            return irls_step(problem, factors, *state)
        return spoil(irls_step(problem, factors, *state)) if spoil else factors

    return run_em(problem, svd_start(problem, 3), noise, step, max_iter=9, tol=0), noise


SPOILERS = {
    "objective": lambda moved: replace(moved, divergence=np.nan),
    "objective while pruning": lambda moved: replace(moved, u=moved.u * 1e6, divergence=np.nan),
    "one row": lambda moved: replace(moved, u=np.vstack([moved.u[1:], np.full((1, 3), np.nan)])),
}


@pytest.mark.parametrize("make_noise", [IndependentNoise, Field((6, 10)).make_noise])
@pytest.mark.parametrize("after", [0, 3])
@pytest.mark.parametrize("spoilt", SPOILERS)
def test_a_step_to_nan_leaves_the_fit_just_as_it_was(spoilt, after, make_noise):
    (run, noise), (stalled, untouched) = (
        em_with_a_bad_step(
            np.random.default_rng(0), spoil, after=after, make_noise=make_noise, penalty=0.01
        )
        for spoil in (SPOILERS[spoilt], None)
    )
    assert (run.objectives, run.converged) == (stalled.objectives, False)
    assert_array_equal(run.factors.u, stalled.factors.u)
    assert_array_equal(noise.mixtures.precisions, untouched.mixtures.precisions)
    assert_array_equal(noise.mixtures.weights, untouched.mixtures.weights)
    assert np.isfinite(noise.weights(run.squares, slice(None))).all()
