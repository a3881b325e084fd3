import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from moepcli import InputError, PMoEP
from moepcli.baselines import wiberg
from moepcli.baselines.cwm import weighted_median
from tests.tasks.synth.matrices import case, restored, squared_error


def loss(method, data, power, **options):
    return np.nansum(np.abs(data - restored(PMoEP(method=method, **options), data)) ** power)


@pytest.mark.parametrize("noise", ["gaussian", "laplace", "mixture2"])
def test_each_method_is_best_at_its_own_loss(noise):
    data = case(noise).data
    others = [loss(method, data, 2) for method in ("pmog", "mog", "svd", "cwm", "regl1alm")]
    assert loss("dw", data, 2) <= min(others)
    assert loss("cwm", data, 1, starts=5) < loss("dw", data, 1)
    assert loss("regl1alm", data, 1) < 0.95 * loss("dw", data, 1)


@pytest.mark.parametrize("size", [(14, 9), (9, 14)])
def test_damped_wiberg_reaches_the_optimum_of_a_general_solver(size):
    made = case("laplace", rank=2, size=size, missing=0.15)
    seen = ~np.isnan(made.data)

    def residuals(flat):
        u, v = np.split(flat.reshape(-1, 2), [size[0]])
        return (made.data - u @ v.T)[seen]

    reference = least_squares(residuals, np.vstack([made.u, made.v]).ravel())
    assert_allclose(loss("dw", made.data, 2, rank=2), 2 * reference.cost, rtol=1e-5)


def test_damped_wiberg_says_before_it_starts_that_memory_is_short(monkeypatch):
    monkeypatch.setattr(wiberg, "usable_memory", lambda: 100_000)
    with pytest.raises(InputError, match=r"needs .* GiB .* lower the rank"):
        PMoEP(method="dw").fit(case("gaussian").data)


def test_svd_of_a_complete_matrix_is_numpys(rng):
    data = rng.normal(size=(30, 12))
    u, values, vt = np.linalg.svd(data, full_matrices=False)
    assert_allclose(
        restored(PMoEP(3, method="svd"), data), u[:, :3] * values[:3] @ vt[:3], atol=1e-9
    )


def test_mog_keeps_its_components_and_removes_sparse_noise():
    model = PMoEP(method="mog", shapes=(2, 2), init="random", starts=10)
    assert squared_error(model, case("sparse", size=(60, 40))) < 1e-8
    assert (model.k_final_, model.lambda_) == (2, None)


@pytest.mark.parametrize("method", ["mog", "svd", "cwm", "dw"])
def test_the_objective_never_falls(method):
    objectives = PMoEP(method=method).fit(case("ep").data).objectives_
    assert np.diff(objectives).min() > -1e-6 * abs(objectives[-1])


def test_mog_does_not_keep_a_start_that_collapsed():
    model = PMoEP(method="mog", init="random", starts=20)
    assert max(squared_error(model, case("gaussian", trial)) for trial in range(6)) < 7


@pytest.mark.parametrize("method", ["svd", "regl1alm", "cwm", "dw"])
def test_more_starts_never_lower_the_objective(method):
    data = case("mixture1").data
    one, more = (PMoEP(method=method, init="random", starts=n).fit(data) for n in (1, 4))
    assert more.objectives_[-1] >= one.objectives_[-1]


@pytest.mark.parametrize("count", [1, 2, 7, 50])
def test_the_weighted_median_has_the_least_weighted_distance(rng, count):
    for _ in range(20):
        values, weights = rng.integers(-4, 9, count).astype(float), rng.random(count)
        median = weighted_median(values.copy(), weights.copy(), count)
        least = (np.abs(values - values[:, None]) @ weights).min()
        assert_allclose(np.abs(values - median) @ weights, least, atol=1e-12)
