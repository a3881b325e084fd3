import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import gennorm

from moepcli.solver.mixture import bins
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.mixture.selection import select
from moepcli.solver.mixture.updates import MixtureRule, refit

MIXTURE = Mixtures.from_deviations(np.array([2.0, 1.0]), np.array([0.8, 0.2]), np.array([0.1, 2]))


def draw(rng, mixtures, count):
    chosen = rng.choice(mixtures.weights.shape[1], count, p=mixtures.weights[0])
    shapes, precisions = mixtures.shapes[0, chosen], mixtures.precisions[0, chosen]
    return gennorm.rvs(shapes, scale=precisions ** (-1 / shapes), random_state=rng)


def masses_of(*columns):
    return bins.histogram(np.stack(columns, 1) ** 2, per_column=True)


def test_a_known_mixture_is_recovered_from_its_samples(rng):
    found = select(masses_of(draw(rng, MIXTURE, 50_000)), None, None).mixtures
    assert found.shapes.tolist() == [[2.0, 1.0]]
    assert_allclose(found.weights, MIXTURE.weights, atol=0.01)
    assert_allclose(found.deviations, MIXTURE.deviations, rtol=0.03)


def test_each_column_keeps_its_own_components_under_one_lambda(rng):
    columns = (rng.normal(size=9000), rng.laplace(size=9000), draw(rng, MIXTURE, 9000))
    selection = select(masses_of(*columns, np.full(9000, np.nan)), None, None)
    assert [mixture["p"] for mixture in selection.mixtures.as_lists()[:3]] == [[2], [1], [2, 1]]
    assert selection.rule.penalty == max(selection.path, key=lambda step: step["bic"])["lambda"]


@pytest.mark.parametrize("penalty", [0.15, 0.25, 0.3, 5.0])
def test_a_heavy_penalty_leaves_the_largest_component(rng, penalty):
    pruned, _ = refit(MIXTURE, masses_of(draw(rng, MIXTURE, 2000)), MixtureRule(penalty), 3)
    assert pruned.weights.tolist() == [[1.0, 0.0]]


def test_weights_fall_even_between_a_spike_and_a_far_wider_component():
    mixture = Mixtures.from_deviations(np.array(2.0), np.array([0.5, 0.5]), np.array([1e-9, 10]))
    table = mixture.weight_table()[0]
    assert_allclose(table[0], 1e18, rtol=1e-3)
    assert_allclose(table[bins.KNOTS[:-1] > 1e-14], 0.01, rtol=1e-3)


def test_scaling_a_mixture_scales_its_deviations():
    assert_allclose(MIXTURE.scaled(1e4).deviations, 1e4 * MIXTURE.deviations)
