import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from moepcli.paper.factors import tangent_weights
from moepcli.paper.model import Mixture
from moepcli.paper.updates import e_step
from moepcli.solver.factors import packed
from moepcli.solver.factors.estimate import Problem, expected_squares
from moepcli.solver.factors.irls import irls_step
from moepcli.solver.factors.start import random_start
from moepcli.solver.factors.sweep import reweigh
from moepcli.solver.mixture import bins
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.mixture.noise import IndependentNoise
from moepcli.solver.mixture.updates import MixtureRule

MIXTURE = Mixtures.from_deviations(np.array([2.0, 0.75]), np.array([0.7, 0.3]), np.array([0.3, 2]))


def with_gaps(rng, shape, dtype=np.float64):
    data = rng.standard_t(3, shape).astype(dtype)
    data[rng.random(shape) < 0.2] = np.nan
    return data


def posterior(data, weights, other, other_covariance, prior):
    """Each row's Gaussian posterior, given the other factor's. The paper has no such step."""
    moments = other[:, :, None] * other[:, None] + other_covariance
    covariance = np.linalg.inv(np.einsum("ij,jab->iab", weights, moments) + np.linalg.inv(prior))
    return np.einsum("iab,ib->ia", covariance, (weights * np.nan_to_num(data)) @ other), covariance


def squares_under(data, u, u_covariance, v, v_covariance):
    u_moments = u[:, :, None] * u[:, None] + u_covariance
    v_moments = v[:, :, None] * v[:, None] + v_covariance
    return data**2 - 2 * data * (u @ v.T) + np.einsum("iab,jab->ij", u_moments, v_moments)


@given(st.integers(0, 999), st.integers(1, 9), st.integers(1, 40))
def test_packed_systems_match_numpy(seed, size, count):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(count, size, size + 2))
    matrices, targets = roots @ roots.transpose(0, 2, 1), rng.normal(size=(count, size))
    grams, solved = np.ascontiguousarray(packed.pack(matrices)), targets.T.copy()
    log_determinant = packed.solve(grams, solved, invert=True)
    assert_allclose(solved.T, np.linalg.solve(matrices, targets[..., None])[..., 0], atol=1e-7)
    assert_allclose(packed.unpack(grams), np.linalg.inv(matrices), atol=1e-7)
    assert_allclose(log_determinant, np.linalg.slogdet(matrices)[1].sum())


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 2e-3)])
def test_a_threaded_sweep_matches_numpy(rng, dtype, tolerance):
    data = with_gaps(rng, (2500, 9), dtype)
    problem, noise = Problem(data, np.zeros(9)), IndependentNoise(MIXTURE, MixtureRule())
    factors = random_start(problem, 3, rng)
    for _ in range(2):  # the second step starts from covariances
        before, squares = factors, expected_squares(problem, factors)
        noise.update(squares)
        factors = irls_step(problem, before, noise, squares)
    weights = noise.weights(squares, slice(None)).astype(float)
    v_before = (before.v, packed.unpack(before.v_covariance))
    u = posterior(data, weights, *v_before, before.u_moment())
    v = posterior(data.T, weights.T, *u, before.v_moment())
    assert_allclose(factors.u, u[0], atol=tolerance)
    assert_allclose(factors.v, v[0], atol=tolerance)
    expected = squares_under(data, *u, *v)
    assert_allclose(expected_squares(problem, factors), expected, rtol=tolerance, atol=tolerance)


def test_fused_weights_match_the_formula(rng):
    data, signal = with_gaps(rng, (200, 7)), rng.normal(size=(200, 7))
    variance = np.full((1, 7), 0.01)
    weights, weighted = reweigh(data, signal, variance, MIXTURE.weight_table())
    residuals = np.sqrt((data - signal) ** 2 + variance)
    plain = Mixture(MIXTURE.shapes[0], MIXTURE.weights[0], MIXTURE.precisions[0])
    costs = e_step(residuals, plain) * plain.precisions
    exact = np.nan_to_num(2 * tangent_weights(residuals, costs, plain.shapes))
    assert_allclose(weights, exact, rtol=0.3)  # one weight stands for a whole bin
    assert abs(np.mean(weights) / np.mean(exact) - 1) < 0.01
    assert_allclose(weighted, weights * np.nan_to_num(data))


@pytest.mark.parametrize("per_column", [False, True])
def test_a_histogram_keeps_the_count_and_the_sum(rng, per_column):
    squares = (with_gaps(rng, (5000, 21)) ** 2).astype(np.float32)
    masses, axis = bins.histogram(squares, per_column=per_column), 0 if per_column else None
    assert_allclose(masses.sum(1), np.sum(~np.isnan(squares), axis))
    assert_allclose(masses @ bins.KNOTS, np.nansum(squares, axis, dtype=float))


def test_every_float_has_a_bin_and_only_nan_has_none():
    squares = np.array([[0, 1e-44, 1, 3e38, np.inf, np.nan, -np.nan]], np.float32)
    found = bins.look_up(np.arange(1, bins.BIN_COUNT + 1)[None], squares)[0]
    assert found.tolist() == [1, 1, found[2], bins.BIN_COUNT, bins.BIN_COUNT, 0, 0]
    assert bins.KNOTS[found[2] - 1] == 1
