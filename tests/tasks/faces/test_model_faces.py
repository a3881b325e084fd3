import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import affine_transform
from scipy.special import gammaln, softmax

from moepcli import InputError, model_faces
from moepcli.options import METHODS
from moepcli.tasks.faces.model import FaceModel
from sample_data.faces.render import SKIN
from tests.tasks.faces.heads import fitted_head, head


def low_rank(rng, signed=False):
    draw = rng.standard_normal if signed else rng.random
    return np.einsum("nk,kij->nij", draw((20, 4)), draw((4, 24, 20)))


@pytest.mark.parametrize("fault", ["cast_shadows", "highlights", "damage"])
def test_faults_are_removed_to_within_the_camera_noise(fault):
    rendering, photos = head()
    where = getattr(rendering, fault)
    assert np.abs(photos - rendering.truth)[where].mean() > 25
    assert np.abs(fitted_head().restored - rendering.truth)[where].mean() < 2


def test_attached_shadow_keeps_its_ambient_light():
    truth = head()[0].truth
    assert np.abs(fitted_head().restored - truth)[truth < 15].mean() < 1.5


def test_the_parts_add_up_and_the_summary_is_plain():
    result, photos = fitted_head(), head()[1]
    assert_allclose(result.restored + result.noise, photos, atol=1e-3)
    assert result.basis.shape == (4, *photos.shape[1:])
    summary = json.loads(json.dumps(result.summary, allow_nan=False))
    assert (summary["method"], summary["rank"], summary["clipped_at"]) == ("pmoep", 4, [0, 255])
    assert set(np.unique(result.components)) == set(range(1, summary["K_final"] + 1))
    assert np.all(np.diff(summary["objective"]) >= -1e-6 * np.abs(summary["objective"][1:]))


def test_spoilt_photographs_stand_out():
    spoilt = head()[0].damage.any((1, 2))
    shares = np.array(fitted_head().summary["outlier_share"])
    assert np.median(shares[spoilt]) > 0.12 > shares[~spoilt].max()


def test_colour_and_a_picture_larger_than_the_grid():
    rendering, photos = head(16, (90, 72), colour=True)
    assert np.abs(model_faces(photos).restored - rendering.truth).mean() < 1.5


@pytest.mark.parametrize(("gain", "dtype"), [(257, np.uint16), (16, np.uint16), (1e-20, float)])
def test_units_do_not_matter(gain, dtype):
    result = model_faces((head()[1] * float(gain)).astype(dtype))
    assert np.abs(result.restored / gain - fitted_head().restored).mean() < 0.1


def test_clipped_values_do_not_bend_the_model():
    rendering, _ = head()
    photos = np.rint(1.5 * rendering.photos).clip(0, 255).astype(np.uint8)
    assert np.mean(photos == 255) > 0.15
    restored = model_faces(photos).restored
    assert np.abs(restored - (1.5 * rendering.truth).clip(0, 255)).mean() < 2
    assert restored.max() == 255


def test_a_scarf_in_a_fixed_place_is_not_taken_for_a_light():
    rendering, photos = head(40)
    photos = photos.copy()
    photos[::5, 27:] = 120
    assert np.abs(model_faces(photos).restored - rendering.truth)[::5, 27:].mean() < 3


def test_a_black_backdrop_stays_black():
    rendering, photos = head()
    restored = model_faces(np.pad(photos, ((0, 0), (12, 12), (20, 20), (0, 0)))).restored
    assert np.abs(restored[:, 12:-12, 20:-20] - rendering.truth).mean() < 2
    assert restored[:, :11].max() < 0.5


@pytest.mark.parametrize("signed", [False, True])
def test_no_shadow_is_invented_in_linear_data(rng, signed):
    images = low_rank(rng, signed)
    assert_allclose(model_faces(images).restored, images, atol=2e-3)


def test_gaps_are_filled_but_a_pixel_never_seen_stays_missing(rng):
    rendering, photos = head()
    missing = rng.random(photos.shape) < 0.1
    missing[:, 5, 5] = True
    result = model_faces(np.ma.array(photos, mask=missing))
    assert_array_equal(result.components == 0, missing)
    assert_array_equal(np.isnan(result.restored), np.broadcast_to(missing.all(0), missing.shape))
    assert np.nanmean(np.abs(result.restored - rendering.truth)[missing]) < 2


def test_threads_do_not_change_the_result():
    assert_array_equal(model_faces(head()[1], threads=3).restored, fitted_head().restored)


def test_a_saved_model_restores_new_photographs():
    rendering, photos = head(40)
    model = FaceModel.from_state(model_faces(photos[:30]).model.to_state())
    for exposure in (1, 0.5):
        result = model_faces(np.rint(photos[30:] * exposure).astype(np.uint8), model=model)
        errors = np.abs(result.restored - exposure * rendering.truth[30:])
        assert np.mean(errors[rendering.truth[30:] < 255]) < 1.5


def test_a_photograph_with_no_value_gets_no_label():
    blank = np.ma.array(head()[1][:1], mask=True)
    assert not model_faces(blank, model=fitted_head().model).components.any()


def test_a_model_refuses_another_size_or_depth():
    photos, model = head()[1], fitted_head().model
    with pytest.raises(InputError, match=r"32 x 40 grey uint8 images, but these are 30 x 40"):
        model_faces(photos[:, :, 2:], model=model)
    with pytest.raises(InputError, match="uint16"):
        model_faces(photos.astype(np.uint16), model=model)


@pytest.mark.parametrize(
    "settings",
    [
        *({"method": method} for method in METHODS),
        {"paper": True, "penalties": (0.01,)},
        {"paper": True, "penalties": (0.01,), "method": "pmoep-mrf"},
        {"solver": "alm"},
        {"shapes": (1, 3)},
        {"starts": 2},
    ],
    ids=str,
)
def test_every_method_fits_and_applies(rng, settings):
    truth = low_rank(rng)[:, :12, :12]
    images = truth + rng.normal(0, 0.01, truth.shape)
    result = model_faces(images, max_iter=20, **settings)
    assert result.summary["method"] == settings.get("method", "pmoep")
    assert np.abs(result.restored - truth).mean() < 0.015
    assert np.abs(model_faces(images[:1], model=result.model).restored - truth[:1]).mean() < 0.015


def test_the_field_restores_as_well_and_smooths_the_labels():
    rendering, photos = head()
    plain, field = fitted_head(), model_faces(photos, method="pmoep-mrf")
    errors = [np.abs(result.restored - rendering.truth).mean() for result in (plain, field)]
    edges = [np.count_nonzero(np.diff(result.components, axis=1)) for result in (plain, field)]
    assert errors[1] < 1.05 * errors[0]
    assert edges[1] < 0.95 * edges[0]


@pytest.mark.parametrize("level", [0, 7, 255])
def test_blank_images_come_back_blank(level):
    result = model_faces(np.full((12, 9, 8), level, np.uint8))
    assert_allclose(result.restored, level, atol=0.5)


@pytest.mark.parametrize("shape", [(12, 1, 40), (12, 40, 1), (5, 3, 3)])
def test_thin_and_tiny_sets_are_restored(rng, shape):
    images = rng.uniform(1, 2, (shape[0], 1, 1)) * rng.uniform(1, 2, shape[1:])
    assert_allclose(model_faces(images).restored, images, atol=0.02)


@pytest.mark.parametrize(
    ("images", "cause"),
    [
        (np.ones((4, 9, 9)), "4 images are too few for rank 4"),
        (np.ones((9, 9)), "images x rows x cols"),
        (np.ones((9, 9, 9), complex), "real numbers"),
        (np.full((9, 9, 9), np.nan), "nothing is observed"),
        ([np.ones((9, 9)), np.ones((8, 9))], "differ in size"),
    ],
)
def test_what_cannot_be_modelled_is_refused(images, cause):
    with pytest.raises(InputError, match=cause):
        model_faces(images)


@pytest.mark.parametrize("lights", [[4], [4, 5], [4, 5, 8]])
def test_repeats_of_a_few_lights_come_back_unchanged(lights):
    photos = head()[1][lights * 8]
    measured = (photos > 0) & (photos < 255)
    assert np.abs(model_faces(photos).noise)[measured].mean() < 0.5


def responsibilities(result):
    """The E-step on the run's own noise, from nothing but its summary."""
    mixture, floor = result.summary["mixtures"][0], result.summary["typical_error"]
    p, pi, eta = (np.array(mixture[key]) for key in ("p", "pi", "eta"))
    sizes = np.hypot(result.noise, floor)[..., None].astype(float)
    return softmax(np.log(pi * p) + np.log(eta) / p - gammaln(1 / p) - eta * sizes**p, axis=-1)


def test_the_reported_mixture_is_the_fixed_point_of_the_noise_and_gives_its_labels():
    result = fitted_head()
    gamma = responsibilities(result)
    assert np.mean(gamma.argmax(-1) + 1 == result.components) > 0.99
    assert_allclose(gamma.mean((0, 1, 2, 3)), result.summary["mixtures"][0]["pi"], atol=0.03)
    best = max(result.summary["bic_path"], key=lambda step: step["bic"])
    assert (best["lambda"], best["K"]) == (result.summary["lambda"], result.summary["K_final"])


def test_it_is_the_mixture_that_removes_occluders():
    rendering, photos = head()
    gaussian = model_faces(photos, shapes=[2], penalty=0.01)
    assert (gaussian.summary["K_final"], gaussian.summary["lambda"]) == (1, 0.01)
    plain, mixed = (
        np.abs(result.restored - rendering.truth)[rendering.damage].mean()
        for result in (gaussian, fitted_head())
    )
    assert plain > 5 * mixed


def test_the_channels_of_a_pixel_enter_shadow_together(rng):
    rendering, _ = head(12, colour=True)
    photos = np.rint(rendering.photos + rng.normal(0, 3, rendering.photos.shape)).clip(0, 255)
    restored = model_faces(photos.astype(np.uint8)).restored
    cast = restored - (restored @ SKIN / (SKIN @ SKIN))[..., None] * SKIN
    assert np.quantile(np.abs(cast[rendering.truth[..., 0] < 40]), 0.999) < 3


def test_shadows_keep_the_colour_of_the_ambient_light():
    rendering, _ = head(12, colour=True)
    sky = rendering.lights[:, 3, None, None, None] * rendering.albedo * (0.03, 0.08, 0.2)
    photos = np.rint(rendering.photos + sky).clip(0, 255).astype(np.uint8)
    errors = (model_faces(photos).restored - rendering.truth - sky)[rendering.truth[..., 0] < 12]
    assert np.abs(errors.mean(0)).max() < 2


def test_channels_that_share_no_shading_are_left_apart(rng):
    images = np.einsum("nk,kijc->nijc", rng.random((20, 4)), rng.random((4, 12, 10, 3)))
    assert_allclose(model_faces(images).restored, images, atol=5e-3)


def test_what_is_outside_the_mask_has_no_effect_and_passes_through(rng):
    rendering, photos = head()
    mask = np.hypot(*np.mgrid[-22:18, -14:18]) < 13
    cluttered = np.where(mask[..., None], photos, rng.integers(0, 256, photos.shape, np.uint8))
    result = model_faces(cluttered, mask=mask)
    assert_array_equal(result.restored[:, mask], model_faces(photos, mask=mask).restored[:, mask])
    assert np.abs(result.restored - rendering.truth)[:, mask].mean() < 1.5
    assert_array_equal(result.restored[:, ~mask], cluttered[:, ~mask])
    assert_array_equal(result.components > 0, np.broadcast_to(mask[..., None], photos.shape))
    again = model_faces(cluttered[:1], model=FaceModel.from_state(result.model.to_state()))
    assert_array_equal(again.restored[:, ~mask], cluttered[:1, ~mask])


def test_a_small_object_on_a_large_backdrop_is_fitted_on_all_its_pixels():
    rendering, photos = head()
    margins = ((0, 0), (300, 20), (10, 90), (0, 0))
    mask = np.pad(np.ones(photos.shape[1:3]), margins[1:3])
    restored = model_faces(np.pad(photos, margins), mask=mask).restored
    assert np.abs(restored[:, mask > 0] - rendering.truth.reshape(24, -1, 1)).mean() < 1


@pytest.mark.parametrize(
    ("mask", "cause"), [(np.ones((9, 9)), "9 x 9 but"), (np.zeros((40, 32)), "empty"), ("a", "num")]
)
def test_a_bad_mask_is_refused(mask, cause):
    with pytest.raises(InputError, match=cause):
        model_faces(head()[1], mask=mask)


def test_one_shifted_photograph_is_named():
    photos = head(16, (80, 64))[1].copy()
    photos[5] = np.roll(photos[5], (3, -4), (0, 1))
    result = model_faces(photos)
    assert_allclose(result.misalignment, 5 * (np.arange(16) == 5), atol=1)
    assert "1 of 16 images are plainly not aligned: image 5 is" in result.summary["warnings"][0]


@pytest.mark.parametrize(("degrees", "zoom"), [(8, 1), (0, 1.12), (-6, 0.92)])
def test_one_turned_or_zoomed_photograph_is_named(degrees, zoom):
    photos = head(16, (80, 64))[1][..., 0].copy()
    factor = np.exp(1j * np.radians(degrees)) / zoom
    matrix = np.array([[factor.real, -factor.imag], [factor.imag, factor.real]])
    offset = (np.eye(2) - matrix) @ (39.5, 31.5)
    photos[5] = affine_transform(photos[5], matrix, offset, order=1, mode="nearest")
    assert np.flatnonzero(model_faces(photos).misalignment).tolist() == [5]


def test_a_set_in_which_every_photograph_is_shifted_earns_a_warning(rng):
    photos = [np.roll(photo, rng.integers(-4, 5, 2), (0, 1)) for photo in head(16, (80, 64))[1]]
    assert np.count_nonzero(model_faces(photos).misalignment) >= 8


def test_shading_and_highlights_that_move_over_a_ball_are_no_shift(rng):
    x, y = np.mgrid[-1:1:48j, -1:1:48j]
    normals = np.dstack([x, y, np.sqrt((1 - x**2 - y**2).clip(0))])
    lights = rng.normal((0, 0, 1), (0.6, 0.6, 0), (16, 3))
    facing = np.einsum("rck,nk->nrc", normals, lights / np.linalg.norm(lights, axis=1)[:, None])
    photos = 150 * facing.clip(0) + 100 * facing.clip(0) ** 40 + rng.normal(0, 0.5, facing.shape)
    assert not model_faces(photos, mask=normals[..., 2]).misalignment.any()
