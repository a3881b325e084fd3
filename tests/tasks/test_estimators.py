import pickle

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from moepcli import InputError, PMoEP, PMoEPMRF
from moepcli.tasks import estimators, matrices
from tests.tasks.synth.matrices import case, restored


@pytest.mark.parametrize("kind", [PMoEP, PMoEPMRF])
def test_parameters_follow_scikit_learn(kind):
    shapes = [1, 2]
    model = kind(3, shapes=shapes)
    assert model.get_params()["shapes"] is shapes
    assert vars(model) == model.get_params() == kind(**model.get_params()).get_params()
    assert model.set_params(center=True) is model
    assert repr(model) == f"{kind.__name__}(rank=3, shapes=[1, 2], center=True)"
    with pytest.raises(InputError, match="unknown parameter 'ranks'; choose from rank, "):
        model.set_params(ranks=2)


@pytest.mark.parametrize("kind", [PMoEP, PMoEPMRF])
def test_fit_changes_neither_its_input_nor_its_parameters_and_pickles(kind):
    data, model = case("gaussian").data, kind()
    given, parameters = data.copy(), model.get_params()
    assert model.fit(data, None) is model
    assert_array_equal(data, given)
    assert model.get_params() == parameters
    coefficients = pickle.loads(pickle.dumps(model)).transform(data)
    assert_allclose(coefficients, kind().fit_transform(data), atol=0.01)
    expected = coefficients @ model.components_ + model.mean_
    assert_allclose(model.inverse_transform(coefficients), expected)
    assert model.k_final_ == len(model.mixture_[0]["pi"])
    assert model.lambda_ in [step["lambda"] for step in model.bic_path_]


def test_what_lies_under_a_mask_has_no_influence():
    data = case("mixture1").data
    missing = np.isnan(data)
    expected = restored(PMoEP(), data)
    assert_array_equal(
        restored(PMoEP(), np.ma.array(np.nan_to_num(data, nan=1e9), mask=missing)), expected
    )
    assert_array_equal(restored(PMoEP(), np.where(missing, np.inf, data)), expected)


@pytest.mark.parametrize("method", ["pmoep", "pmog", "cwm", "regl1alm", "dw"])
def test_the_result_scales_with_the_input(method):
    data, model = case("mixture2").data, PMoEP(method=method)
    expected, precisions = restored(model, data), model.mixture_[0]["eta"]
    for factor in (1e-8, 3e8):
        assert_allclose(restored(model, data * factor) / factor, expected, atol=1e-5)
        (found,) = model.mixture_
        assert_allclose(found["eta"] * np.power(factor, found["p"]), precisions, rtol=1e-4)


@pytest.mark.parametrize(
    ("dtype", "result"), [("i2", "f8"), ("u1", "f8"), (">f4", "f4"), ("f2", "f4"), ("O", "f8")]
)
def test_any_real_dtype_and_layout(rng, dtype, result):
    values = np.outer(rng.integers(1, 9, 12), rng.integers(1, 9, 7))
    signal = restored(PMoEP(1, method="pmog"), np.asfortranarray(values.astype(dtype)))
    assert signal.dtype == result
    assert_allclose(signal, values, rtol=1e-5)


def test_a_noiseless_matrix_is_completed_and_empty_lines_stay_zero():
    made = case("gaussian")
    data = np.where(np.isnan(made.data), np.nan, made.truth)
    data[5], data[:, 3] = np.nan, np.nan
    expected = made.truth.copy()
    expected[5], expected[:, 3] = 0, 0
    assert_allclose(restored(PMoEP(), data), expected, atol=1e-8)


def test_a_mixture_and_an_offset_for_each_column(rng):
    truth = rng.normal(size=(400, 2)) @ rng.normal(size=(2, 24)) + 50 * rng.normal(size=24)
    levels = np.geomspace(0.03, 1, 24)
    data = truth + levels * rng.normal(size=truth.shape)
    own, shared = PMoEP(2, per_column=True, center=True), PMoEP(2, center=True, sampling=False)
    assert np.std(restored(own, data) - truth) < np.std(restored(shared, data) - truth)
    assert (len(own.mixture_), len(shared.mixture_)) == (24, 1)


def test_a_matrix_on_disk_is_fitted_on_a_sample_and_applied_in_blocks(tmp_path, monkeypatch):
    made = case("mixture1", rank=2, size=(1500, 80))
    monkeypatch.setattr(estimators, "_SAMPLE_ENTRIES", 24_000)
    whole = restored(PMoEP(2, threads=1), made.data)
    monkeypatch.setattr(matrices, "_ENTRIES_PER_BLOCK", 10_000)
    with h5py.File(tmp_path / "matrix.h5", "w") as file:
        in_blocks = restored(PMoEP(2, threads=3), file.create_dataset("x", data=made.data))
    assert_allclose(in_blocks, whole, atol=1e-6)
    assert np.std(whole - made.truth) < 0.05


@pytest.mark.parametrize("sample_entries", [1 << 22, 9000])
def test_the_field_labels_patches_better_than_independent_noise(rng, monkeypatch, sample_entries):
    monkeypatch.setattr(estimators, "_SAMPLE_ENTRIES", sample_entries)
    monkeypatch.setattr(matrices, "_ENTRIES_PER_BLOCK", 1000)
    patches = np.zeros((70, 16, 15), bool)
    for column in range(15):
        patches[4 * column : 4 * column + 14, 2:14, column] = True
    patches = patches.reshape(-1, 15)
    truth = np.outer(rng.normal(size=len(patches)), rng.uniform(1, 2, 15))
    data = truth + np.where(patches, 0.5, 0.05) * rng.normal(size=truth.shape)
    field, plain = (
        np.mean((model.fit(data).noise_labels(data) > 1) != patches)
        for model in (
            PMoEPMRF(1, image_shape=(70, 16), coupling=2, shapes=(2, 2)),
            PMoEP(1, shapes=(2, 2), sampling=False),
        )
    )
    assert field < plain / 3


@pytest.mark.parametrize(
    ("model", "data", "words"),
    [
        (PMoEP(), np.ones(9), "2-D"),
        (PMoEP(), np.ones((9, 9), complex), "real numbers"),
        (PMoEP(), [["a", "b"]], "real numbers"),
        (PMoEP(), [[1, 2], [3]], "matrix of numbers"),
        (PMoEP(), np.ones((0, 9)), "nothing is observed"),
        (PMoEP(), np.full((9, 9), np.nan), "nothing is observed"),
        (PMoEP(9), np.ones((20, 9)), "rank 9 is too high"),
        (PMoEP(2.5), np.ones((9, 9)), "rank must be a whole number"),
        (PMoEP(method="pca"), np.ones((9, 9)), "choose from pmoep"),
        (PMoEP(method="pmoep-mrf"), np.ones((9, 9)), "use PMoEPMRF"),
        (PMoEP(penalty="high"), np.ones((9, 9)), "penalty must be a number, not 'high'"),
        (PMoEP(shapes=[0]), np.ones((9, 9)), "shapes"),
        (PMoEP(random_state=-1), np.ones((9, 9)), "random_state"),
        (PMoEPMRF(image_shape=(2, 4)), np.ones((9, 9)), "one pixel for each"),
    ],
)
def test_a_bad_call_is_refused_with_its_cause(model, data, words):
    with pytest.raises(InputError, match=words):
        model.fit(data)


def test_applying_needs_a_fit_of_the_same_width():
    data, model = case("gaussian").data, PMoEP()
    with pytest.raises(InputError, match="call fit first"):
        model.transform(data)
    model.fit(data)
    with pytest.raises(InputError, match="19 columns, but the fit had 20"):
        model.transform(data[:, 1:])
    with pytest.raises(InputError, match="4 coefficients a row, not 20"):
        model.inverse_transform(data)
