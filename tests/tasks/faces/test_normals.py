import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from moepcli import InputError, model_faces
from tests.tasks.faces.heads import fitted_head, head


def degrees(normals, truth):
    return np.degrees(np.arccos(np.sum(normals * truth, -1).clip(-1, 1)))


def with_lights(lights, **settings):
    return model_faces(head()[1], model=fitted_head().model, lights=lights, **settings)


@pytest.mark.parametrize("colour", [False, True])
def test_normals_and_albedo_are_those_of_the_rendering(colour):
    rendering, photos = head(colour=colour)
    result = model_faces(photos, lights=rendering.lights)
    assert degrees(result.normals, rendering.normals).mean() < 0.6
    assert np.abs(result.albedo - rendering.albedo).mean() < 0.005
    assert result.summary["ambient_share"] == pytest.approx(0.05, abs=0.005)
    assert result.summary["warnings"] == []


def test_normals_are_in_the_axes_of_the_lights_whatever_their_lengths_and_units(rng):
    lights = head()[0].lights
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    others = np.c_[lights[:, :3] @ turn * rng.uniform(1, 9, (24, 1)), lights[:, 3] / 1000]
    first, second = with_lights(lights), with_lights(others)
    assert_allclose(second.normals, first.normals @ turn, atol=1e-4)
    assert_allclose(second.albedo, first.albedo * 1000, rtol=1e-4)


def test_two_swapped_lights_are_found_and_do_little_harm():
    rendering, _ = head()
    lights = rendering.lights.copy()
    lights[[4, 7]] = lights[[7, 4]]
    result = with_lights(lights)
    assert "2 of 24 images" in result.summary["warnings"][0]
    assert degrees(result.normals, rendering.normals).mean() < 1


def test_there_is_no_surface_without_lights_or_outside_the_mask():
    assert fitted_head().normals is fitted_head().albedo is None
    mask = np.tri(40, 32, dtype=bool)
    result = with_lights(head()[0].lights, mask=mask)
    assert_array_equal(np.isnan(result.normals).any(2), ~mask)
    assert_array_equal(np.isnan(result.albedo[..., 0]), ~mask)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda lights: lights[1:], "23 lights for 24 images"),
        (lambda lights: lights[:, :2], "x, y, z"),
        (lambda lights: lights * (1, 0, 1, 1), "one plane"),
        (lambda lights: lights * (1, 1, 1, 0), "light 1 of 24"),
        (lambda lights: lights * np.nan, "finite"),
    ],
)
def test_lights_that_give_no_normals_are_refused(change, cause):
    with pytest.raises(InputError, match=cause):
        with_lights(change(head()[0].lights))


@pytest.mark.parametrize("black", [0, 16, 256])
def test_a_black_level_is_found_and_turns_no_normal(black):
    rendering, photos = head()
    result = model_faces(photos.astype(np.uint16) + black, lights=rendering.lights)
    assert degrees(result.normals, rendering.normals).mean() < 0.6
    assert result.summary["black_level"] == pytest.approx(black, rel=0.05)
