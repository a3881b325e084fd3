"""A saved model on photographs that are dimmer, brighter or in other units than its own."""

from functools import cache

import numpy as np
import pytest

from moepcli import model_faces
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
