from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from moepcli import PMoEP
from moepcli.solver.mixture import bins
from moepcli.solver.sampling.gibbs import WIDTHS, draw_rows
from moepcli.solver.sampling.scale_mixture import noise_table
from tests.tasks.synth.matrices import case, squared_error


@pytest.mark.parametrize("jumps", [0, 4])
def test_the_sampler_finds_the_mean_of_a_posterior_with_two_modes(rng, jumps):
    values, basis = np.array([[1.0, 1.1, -0.7, -0.9, np.nan]]), np.ones((5, 1))
    weights = np.zeros(len(WIDTHS)) + 1e-12
    weights[np.searchsorted(WIDTHS, [0.2, 2.0])] = 0.7, 0.3
    grid = np.linspace(-6, 6, 6001)
    errors = (values[0, :4] - grid[:, None])[..., None]
    likelihood = (weights / WIDTHS * np.exp(-((errors / WIDTHS) ** 2) / 2)).sum(2).prod(1)
    expected = np.average(grid, weights=likelihood * np.exp(-(grid**2) / 2))

    mean, fixed = np.empty((1, 1)), (basis, np.ones(1), np.full(1, jumps), 1, noise_table(weights))
    draw_rows(values, np.ones((1, 1)), *fixed, rng, 300_000, np.zeros(bins.BIN_COUNT), mean)
    assert_allclose(mean, expected, atol=0.03)


@pytest.mark.parametrize(("trial", "rank"), [(0, 4), (1, 4), (2, 4), (3, 6)])
def test_sparse_noise_is_removed_exactly_even_with_rank_to_spare(trial, rank):
    model = PMoEP(rank)
    assert squared_error(model, case("sparse", trial)) < 1e-16
    assert_allclose(model.mixture_[0]["pi"], [0.875, 0.125], atol=0.01)


@cache
def fitted(noise, trial, sampling):
    """The model, and its squared error."""
    model = PMoEP(sampling=sampling)
    return model, squared_error(model, case(noise, trial))


@pytest.mark.parametrize("noise", ["ep", "laplace", "mixture1"])
def test_sampling_beats_em_alone(noise):
    sampled, em = (
        sum(fitted(noise, trial, sampling)[1] for trial in range(3)) for sampling in (True, False)
    )
    assert sampled < em


@pytest.mark.parametrize(
    ("size", "options"),
    [
        ((400, 20), {}),
        ((20, 400), {}),
        ((400, 20), {"shapes": (2, 1)}),
        ((400, 20), {"center": True}),
    ],
    ids=str,
)
def test_the_gain_holds_beyond_the_joint_chain(size, options):
    made, model = case("mixture1", size=size), PMoEP(**options)
    assert squared_error(model, made) < 0.75 * squared_error(PMoEP(sampling=False), made)
    assert model.sampled_
    assert set(model.mixture_[0]["p"]) <= set(options.get("shapes", model.mixture_[0]["p"]))


@pytest.mark.parametrize("size", [(400, 20), (20, 400)])
def test_a_large_matrix_is_freed_of_sparse_noise_exactly(size):
    assert squared_error(PMoEP(), case("sparse", size=size)) < 1e-16


def test_nothing_is_sampled_where_it_could_gain_nothing():
    assert not PMoEP(1).fit(case("laplace", rank=1, size=(40, 40)).data).sampled_
    assert not PMoEP(shapes=[2]).fit(case("mixture1").data).sampled_


@pytest.mark.parametrize(("noise", "shapes"), [("gaussian", [2.0]), ("laplace", [1.0])])
def test_the_shape_of_the_noise_is_recognised(noise, shapes):
    found = [fitted(noise, trial, True)[0].mixture_[0]["p"] for trial in range(3)]
    assert found.count(shapes) >= 2


def test_a_row_is_restored_alike_wherever_it_stands():
    data, model = case("mixture1").data, fitted("mixture1", 0, True)[0]
    coefficients = model.transform(data)
    assert_allclose(model.transform(data[7:2:-1]), coefficients[7:2:-1], atol=1e-6)
