import re
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import gennorm

from moepcli.paper import factors, field, model, updates
from moepcli.paper.algorithms import FLOOR, Theta, pmoep, pmoep_mrf, select_penalty
from moepcli.paper.model import Mixture
from tests.tasks.synth.matrices import case


def mixture(*shapes):
    count = len(shapes)
    return Mixture(np.array(shapes, float), np.ones(count) / count, np.geomspace(10, 0.3, count))


def near_truth(made, rng, *shapes):
    return Theta(made.u + 0.1 * rng.normal(size=made.u.shape), made.v, mixture(*shapes))


@given(st.floats(0.1, 8), st.floats(0.01, 100))
def test_equation_4_is_the_generalised_normal_density(shape, precision):
    errors = np.linspace(-3, 3, 13)
    expected = gennorm.logpdf(errors, shape, scale=precision ** (-1 / shape))
    assert_allclose(model.log_ep_density(errors, shape, precision), expected, atol=1e-9)


@given(st.integers(0, 999), st.floats(0, 0.01))
def test_equations_13_and_14_maximise_q(seed, penalty):
    rng = np.random.default_rng(seed)
    errors, start = rng.standard_t(3, (30, 10)), mixture(2, 0.7)
    errors[rng.random(errors.shape) < 0.2] = np.nan
    gamma = updates.e_step(errors, start)
    assert_allclose(gamma.sum(-1), ~np.isnan(errors))

    def q(found):
        cost = model.penalty_term(found.weights, penalty, model.count_observed(errors))
        return np.nansum(gamma * model.log_components(errors, found)) - cost

    weights = updates.update_weights(gamma, penalty)
    best = Mixture(start.shapes, weights, updates.update_precisions(errors, gamma, start.shapes))
    for step in np.array([[0.002, -0.002], [-0.002, 0.002]]):
        assert q(best) > q(best._replace(weights=weights + step))
        assert q(best) > q(best._replace(precisions=best.precisions * (1 + step)))


@pytest.mark.parametrize("penalty", [0.15, 0.25, 0.3, 5.0])
def test_a_heavy_penalty_leaves_the_largest_component(penalty):
    assert updates.update_weights(np.array([[[0.2, 0.8]]]), penalty).tolist() == [0, 1]


@pytest.mark.parametrize("shapes", [(0.1,), (0.5,), (1,), (1.5,), (2,), (4,), (0.2, 1, 1.5, 2)])
def test_no_point_of_a_grid_beats_equation_24(rng, shapes):
    shapes, targets = np.array(shapes, float), rng.normal(size=100) * np.geomspace(0.05, 20, 100)
    costs = rng.lognormal(0, 1.5, (100, len(shapes)))

    def value(sizes):
        return (targets - sizes) ** 2 / 2 + (costs * np.abs(sizes[..., None]) ** shapes).sum(-1) / 2

    best = value(np.linspace(0, 1, 1001)[:, None] * targets).min(0)
    assert (value(factors.solve_scalar(targets, costs, shapes, 2.0)) <= best * (1 + 1e-9)).all()


def test_algorithm_1_under_one_gaussian_is_the_svd(rng):
    data = case("gaussian", missing=0).data
    u, v = factors.nearest_factors(data + rng.normal(size=data.shape), 4)
    u, v = factors.alm(data, u, v, np.ones((*data.shape, 1)), np.array([2.0]))
    left, right = factors.nearest_factors(data, 4)
    assert_allclose(u @ v.T, left @ right.T, atol=0.01)


@pytest.mark.parametrize("shapes", [(2, 2), (1.5, 0.5)])
def test_theorem_1_algorithm_2_never_lowers_the_objective(rng, shapes):
    made = case("mixture1", rank=2, size=(24, 16))
    result = pmoep(made.data, near_truth(made, rng, *shapes), 0.005, max_iter=8, tol=0)
    assert len(result.theta.mixture.weights) == 2
    assert np.diff(result.objectives).min() > -1e-6
    assert result.objectives[-1] > result.objectives[0] + 10
    assert not result.converged


def test_algorithm_2_recovers_from_sparse_noise_exactly(rng):
    made = case("sparse")
    result = pmoep(made.data, near_truth(made, rng, 2, 2), 0.005)
    assert result.converged
    assert_allclose(result.theta.u @ result.theta.v.T, made.truth, atol=FLOOR)


def test_equation_30_prefers_the_lambda_that_keeps_a_needed_component(rng):
    made = case("mixture1", rank=2)
    penalty, result = select_penalty(made.data, near_truth(made, rng, 2, 2), [0.3, 0.005])
    assert (penalty, len(result.theta.mixture.weights)) == (0.005, 2)


def test_algorithm_3_climbs_its_bound_and_finds_a_patch(rng):
    patch = np.zeros((8, 9, 10), bool)
    patch[2:7, 2:7, 3:6] = True
    patch = patch.reshape(-1, 10)
    data = np.outer(rng.normal(size=72), np.ones(10)) + rng.normal(0, np.where(patch, 1, 0.05))
    start = Theta(*factors.nearest_factors(data, 1), mixture(2, 2))
    joined, alone = pmoep_mrf(data, start, 0.001, (8, 9), 1.0), pmoep(data, start, 0.001)
    assert np.diff(joined.objectives).min() > -1e-6
    wrong = [np.sum(r.responsibilities.argmax(-1) != patch) for r in (joined, alone)]
    assert wrong[0] < wrong[1]


def test_an_entry_has_six_neighbours_and_a_corner_three():
    counts = field.neighbour_sums(np.ones((9, 3, 1)), (3, 3))
    assert (counts[4, 1, 0], counts[0, 0, 0]) == (6, 3)


def test_every_function_that_the_manual_names_exists():
    page = (Path(__file__).parents[2] / "docs/method.md").read_text("utf-8")
    rows = re.findall(r"^\| (?:\(\d|Algorithm \d \|).*`([\w.]+)` \| `([\w.]+)` \|$", page, re.M)
    assert len(rows) > 15
    for plain, fast in rows:
        assert callable(resolve_name(f"moepcli.paper.{plain}"))
        assert callable(resolve_name(f"moepcli.solver.{fast}"))
