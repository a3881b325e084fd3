import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import subspace_angles

from moepcli.tasks.synth.cases import ExponentialPower, draw_noise, true_density
from moepcli.tasks.synth.trials import measure
from tests.tasks.synth.matrices import case


@pytest.mark.parametrize("shape", [0.2, 0.5, 1.0, 2.0, 6.0])
def test_the_sampler_and_its_density_are_scipys_gennorm(rng, shape):
    ours, theirs = ExponentialPower(shape, 0.3), stats.gennorm(shape, scale=0.3)
    draws = ours.draw(rng, 50_000)
    assert stats.kstest(draws, theirs.cdf).pvalue > 0.01
    assert_allclose(ours.density(draws[:100]), theirs.pdf(draws[:100]))


@pytest.mark.parametrize("noise", ["gaussian", "ep", "laplace", "sparse", "mixture1", "mixture2"])
def test_each_noise_follows_its_density(rng, noise):
    draws, values = draw_noise(noise, rng, 200_000), np.linspace(0.05, 0.4, 2000)
    share = np.mean((draws > values[0]) & (draws < values[-1]))
    assert_allclose(np.trapezoid(true_density(noise, values), values), share, atol=0.003)


def test_the_shares_of_missing_and_spoilt_entries_are_exact():
    made = case("sparse")
    assert np.isnan(made.data).sum() == 160
    assert (np.abs(made.data - made.truth) > 0).sum() == 80


def test_the_measures_are_those_of_table_2(rng):
    made = case("laplace")
    u, v = (
        made.u + 0.1 * rng.normal(size=made.u.shape),
        made.v + 0.2 * rng.normal(size=made.v.shape),
    )
    residuals, errors = np.nan_to_num(made.data - u @ v.T).ravel(), (made.truth - u @ v.T).ravel()
    expected = [
        np.linalg.norm(residuals, 1),
        residuals @ residuals,
        errors @ errors,
        np.linalg.norm(errors, 1),
        subspace_angles(made.u, u)[0],
        subspace_angles(made.v, v)[0],
    ]
    assert_allclose(list(measure(made, u, v).values()), expected)
