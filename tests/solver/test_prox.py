import numpy as np
import pytest
from numpy.testing import assert_array_equal

from moepcli.solver.factors.prox import prox


@pytest.mark.parametrize(
    "shapes",
    [
        (0.1,),
        (0.5,),
        (0.9,),
        (1,),
        (1.1,),
        (1.5,),
        (2,),
        (3,),
        (8,),
        (0.2, 0.5, 1, 1.5, 2),
        (0.5, 4),
    ],
)
def test_no_point_of_a_fine_grid_is_better(rng, shapes):
    shapes, rho = np.array([shapes], float), 2.0
    targets = rng.normal(size=(50, 4)) * np.geomspace(0.05, 20, 4)
    gamma = rng.dirichlet(np.ones(shapes.size), targets.shape).astype(np.float32)
    gamma *= rng.lognormal(0, 1.5, (*targets.shape, 1))
    precisions = rng.uniform(0.5, 2, shapes.shape)

    def cost(sizes):
        powers = np.abs(sizes[..., None]) ** shapes
        return (targets - sizes) ** 2 / 2 + (gamma * precisions * powers).sum(-1) / rho

    best = cost(np.linspace(0, 1, 2001)[:, None, None] * targets).min(0)
    assert (cost(prox(targets, gamma, shapes, precisions, rho)) <= best * (1 + 1e-5)).all()


def test_each_column_uses_its_own_mixture():
    shapes, precisions = np.array([[1.0], [2.0]]), np.array([[0.5], [1.0]])
    shrunk = prox(np.full((1, 2), -3.0), np.ones((1, 2, 1), np.float32), shapes, precisions, 1.0)
    assert_array_equal(shrunk, [[-2.5, -1.0]])


def test_an_entry_with_no_responsibility_keeps_its_target(rng):
    targets, shapes = rng.normal(size=(3, 4)), np.array([[0.5, 1.0, 3.0]])
    gamma = np.zeros((3, 4, 3), np.float32)
    assert_array_equal(prox(targets, gamma, shapes, np.ones((1, 3)), 1.0), targets)
