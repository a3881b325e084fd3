"""A saved model on photographs that are dimmer, brighter or in other units than its own."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from moepcli import model_faces
from moepcli.tasks.faces.model import FaceModel
from tests.tasks.faces.heads import head

PHOTOS = head()[1].astype(np.float32)


@cache
def usual():
    return model_faces(PHOTOS, model=model_faces(PHOTOS).model)


@pytest.mark.parametrize("factor", [1 / 8, 3, 1 / 255, 1e9])
def test_a_set_at_another_exposure_is_restored_and_judged_as_well(factor):
    result = model_faces(factor * PHOTOS, model=usual().model)
    assert np.abs(result.restored / factor - usual().restored).mean() < 0.2
    assert np.mean(result.components == usual().components) > 0.97
    assert (result.summary["warnings"], result.model) == ([], usual().model)


def test_each_photograph_may_have_an_exposure_of_its_own(rng):
    factors = rng.choice([1 / 8, 1 / 3, 1], (len(PHOTOS), 1, 1, 1)).astype(np.float32)
    restored = model_faces(factors * PHOTOS, model=usual().model).restored / factors
    assert np.abs(restored - usual().restored).mean(axis=(1, 2, 3)).max() < 1


def test_another_subject_is_not_excused_as_another_exposure(rng):
    result = model_faces(rng.uniform(0, 900, PHOTOS.shape) ** 2 / 900, model=usual().model)
    assert "mostly outliers" in result.summary["warnings"][-1]


def test_another_black_level_than_the_models_earns_a_warning():
    assert "black level" in model_faces(PHOTOS + 200, model=usual().model).summary["warnings"][0]


@pytest.mark.parametrize("pedestal", [10_000, 2_000_000_000])
def test_a_large_pedestal_costs_no_accuracy_in_the_fit_or_with_its_model(pedestal):
    rendering, raised = head()[0], PHOTOS.astype(np.int32) + pedestal
    fitted = model_faces(raised, lights=rendering.lights)
    applied = model_faces(raised, model=FaceModel.from_state(fitted.model.to_state()))
    for result in (fitted, applied):
        assert np.abs(result.restored - pedestal - rendering.truth).mean() < 1.2
        assert_allclose(result.restored + result.noise, raised, rtol=0, atol=1e-3)
    assert np.abs(fitted.normals - rendering.normals).mean() < 0.01
    assert fitted.summary["black_level"] == pytest.approx(pedestal, abs=3)
