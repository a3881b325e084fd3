import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from moepcli import InputError, denoise_hsi, model_faces, subtract_background
from moepcli.options import METHODS, SolverOptions
from moepcli.solver.fit import Layout
from moepcli.solver.model import LowRankModel
from moepcli.storage import from_state, to_state
from moepcli.tasks.methods import fit_method, project_rows
from tests.tasks.synth.matrices import case

VARIANTS = [
    *({"method": method} for method in METHODS),
    {"solver": "alm"},
    {"shapes": (1.0, 3.0)},
    {"paper": True},
    {"paper": True, "solver": "irls"},
    {"paper": True, "method": "pmog"},
    {"paper": True, "method": "pmoep-mrf"},
    {"init": "random", "starts": 2},
]
variants = pytest.mark.parametrize("options", VARIANTS, ids=str)


@variants
def test_a_saved_model_restores_rows_that_it_never_saw(options):
    made = case("laplace", rank=2, size=(120, 30))
    data = made.data.astype(np.float32)
    fit = fit_method(data[:80], 2, SolverOptions(max_iter=150, **options), Layout(True, True))
    model = from_state(LowRankModel, to_state(fit.model))
    coefficients = project_rows(model, data[80:])
    assert coefficients.dtype == fit.coefficients.dtype == np.float32
    assert np.std(model.signal(coefficients) - made.truth[80:]) < 0.1
    assert np.std(model.signal(fit.coefficients) - made.truth[:80]) < 0.1
    labels = model.labels(data[80:] - model.signal(coefficients))
    assert_array_equal(labels == 0, np.isnan(data[80:]))
    assert model.summary()["method"] == options.get("method", "pmoep")


@variants
@pytest.mark.parametrize("level", [0.0, 3e8])
def test_a_constant_matrix_with_empty_lines_comes_back(options, level):
    data = np.full((12, 9), level)
    data[3], data[:, 4] = np.nan, np.nan
    fit = fit_method(data, 2, SolverOptions(max_iter=30, **options))
    for coefficients in (fit.coefficients, project_rows(fit.model, data)):
        signal = fit.model.signal(coefficients)
        assert np.isfinite(signal).all()
        assert np.nanmax(np.abs(signal - data)) <= 1e-2 * level + 1e-6


def test_least_squares_methods_project_by_least_squares(rng):
    model = fit_method(case("gaussian").data, 4, SolverOptions(method="svd")).model
    rows = rng.standard_cauchy((5, 20))
    assert_allclose(project_rows(model, rows), np.linalg.lstsq(model.components.T, rows.T)[0].T)


@pytest.mark.parametrize("method", ["pmoep", "mog", "regl1alm"])
def test_robust_methods_project_through_sparse_noise(method):
    made = case("sparse", size=(200, 60))
    model = fit_method(made.data[:150], 4, SolverOptions(method=method)).model
    errors = np.abs(model.signal(project_rows(model, made.data[150:])) - made.truth[150:])
    assert errors.max() < 1e-3


def test_pmog_has_only_gaussians():
    options = SolverOptions(method="pmog", shapes=(0.5, 1.0, 1.5))
    mixtures = fit_method(case("ep").data, 4, options).model.mixtures
    assert (mixtures.shapes == 2).all()
    assert 2 <= mixtures.k_final <= 3


def test_irls_refuses_a_shape_above_2():
    with pytest.raises(InputError, match="use the alm solver"):
        fit_method(case("gaussian").data, 4, SolverOptions(solver="irls", shapes=(3.0,)))


@pytest.mark.parametrize(("level", "spike"), [(1000.0, 0.0), (0.0, 1e7)])
def test_neither_a_high_level_nor_huge_outliers_hide_the_signal(rng, level, spike):
    made = case("gaussian", rank=3, size=(50, 25))
    data = made.data + level + spike * (rng.random(made.data.shape) < 0.1)
    fit = fit_method(data, 4, SolverOptions())
    assert np.std(fit.model.signal(fit.coefficients) - made.truth) < 0.1


def test_most_random_starts_keep_every_direction():
    made = case("gaussian")
    fits = [fit_method(made.data, 4, SolverOptions(init="random", seed=seed)) for seed in range(7)]
    assert np.median([np.std(f.model.signal(f.coefficients) - made.truth) for f in fits]) < 0.08


@pytest.mark.parametrize("task", [denoise_hsi, model_faces, subtract_background])
def test_a_path_in_place_of_a_model_is_refused(rng, task):
    with pytest.raises(InputError, match="earlier result"):
        task(rng.random((12, 12, 12)), model="model.h5")
