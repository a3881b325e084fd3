import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from moepcli.storage import from_state, to_state
from moepcli.tasks.hsi.legacy.patch_prior import PatchPrior
from moepcli.tasks.hsi.spatial.prior import ImagePrior, SpatialPrior
from moepcli.tasks.hsi.spatial.transform import correlation_matrix, whitening_cosines

WHITE = np.diag([1.0, 0, 0])


def blurred(rng, shape, blur):
    values = ndimage.gaussian_filter(rng.normal(size=shape), (blur, blur, 0), mode="wrap")
    return values / values.std()


def fields(rng, rank, contrast, side=72):
    """Flat fields of four materials."""
    spectra = rng.normal(size=(4, rank)) * contrast / (1 + np.arange(rank))
    return spectra[blurred(rng, (side, side, 4), 6).argmax(2)]


def learn(images, levels=None, correlation=WHITE, seen=None):
    levels = np.ones(images.shape[:2]) if levels is None else levels
    lines = map(np.arange, levels.shape)
    return SpatialPrior.learn(
        images, levels, levels > 0 if seen is None else seen, *lines, correlation, 0
    )


def denoise(images, **options):
    return learn(images, **options).denoise(images, np.ones(images.shape[:2]), 0)


def error(estimate, truth):
    return np.mean((estimate - truth) ** 2)


def test_flat_areas_lose_their_grain(rng):
    truth = fields(rng, 4, 3)
    flat = ndimage.maximum_filter(truth[..., 0], 7) == ndimage.minimum_filter(truth[..., 0], 7)
    estimate = denoise(truth + rng.normal(size=truth.shape))
    assert error(estimate[flat], truth[flat]) < 1 / 81  # what a 9 x 9 mean would leave


def test_a_faint_plume_among_strong_images_is_kept(rng):
    rows, cols = np.mgrid[:96, :96]
    plume = np.exp(-((rows - 40) ** 2 + (cols - 50) ** 2) / 12**2)
    truth = np.dstack([30 * blurred(rng, (96, 96, 5), 1.5), plume])
    estimate = denoise(truth + rng.normal(size=truth.shape))[..., 5]
    assert np.sum(estimate * plume) / np.sum(plume**2) > 0.6
    assert error(estimate, plume) < 0.02


def test_knowing_the_correlation_halves_the_error(rng):
    truth = fields(rng, 4, 5)
    noise = blurred(rng, truth.shape, 0.7)
    lags = [[np.mean(noise * np.roll(noise, (i, j), (0, 1))) for j in range(3)] for i in range(3)]
    told = denoise(truth + noise, correlation=np.array(lags))
    assert error(told, truth) < error(denoise(truth + noise), truth) / 2


def test_the_transform_whitens_uneven_correlation():
    correlation = np.outer([1, 0.4, 0.1], [1, 0.1, 0])
    cosines = whitening_cosines(4, correlation)
    assert_allclose(cosines @ correlation_matrix(4, correlation) @ cosines.T, np.eye(16), atol=1e-5)
    assert correlation_matrix(4, correlation)[0, [1, 4]].tolist() == [0.1, 0.4]


@pytest.mark.parametrize(("rank", "texture"), [(1, 0), (5, 0.5), (40, 3)])
def test_strips_meet_and_a_stored_prior_is_the_same(rng, rank, texture):
    truth = fields(rng, rank, 3, 56) + texture * blurred(rng, (56, 56, rank), 1)
    levels = rng.uniform(0.5, 1.5, (56, 56))
    images = truth + rng.normal(size=truth.shape) * np.sqrt(levels)[..., None]
    prior = learn(images, levels)
    whole = prior.denoise_with_variance(images, levels, 0)
    assert_array_equal(from_state(ImagePrior, to_state(prior)).denoise(images, levels, 0), whole[0])
    for start in (17, 18, 19, 20):
        read = slice(start - prior.reach, start + 5 + prior.reach)
        strip = prior.denoise_with_variance(images[read], levels[read], read.start)
        for part, full in zip(strip, whole, strict=True):
            assert_allclose(part[prior.reach : -prior.reach], full[start : start + 5], atol=2e-3)


@pytest.mark.parametrize("contrast", [2, 20])
def test_the_variance_is_that_of_the_error(rng, contrast):
    truth = fields(rng, 6, contrast) + contrast / 4 * blurred(rng, (72, 72, 6), 1.5)
    levels = np.tile(np.linspace(0.5, 1.5, 72), (72, 1))
    images = truth + rng.normal(size=truth.shape) * np.sqrt(levels)[..., None]
    estimate, variance = learn(images, levels).denoise_with_variance(images, levels, 0)
    assert 0.88 < np.mean(np.abs(estimate - truth) < 1.96 * np.sqrt(variance)) < 0.99


@pytest.mark.parametrize("strength", [0.01, 1, 100, 1e4])
def test_images_with_no_structure_come_to_no_harm(rng, strength):
    truth = strength * rng.normal(size=(48, 48, 3))
    assert error(denoise(truth + rng.normal(size=truth.shape)), truth) < 1.05


def test_unseen_pixels_teach_nothing(rng):
    images, seen = rng.normal(fields(rng, 3, 3)), np.ones((72, 72), bool)
    seen[20:40, 30:] = False
    first, second = (learn(np.where(seen[..., None], images, v), seen=seen) for v in (0, np.nan))
    assert_array_equal(first.patches.mixture.axes, second.patches.mixture.axes)


def test_tiny_and_constant_images(rng):
    assert learn(rng.normal(size=(2, 500, 3))) is None
    assert learn(rng.normal(size=(8, 8, 3))) is None
    assert_allclose(denoise(np.full((40, 40, 2), 3.0)), 3, atol=1e-4)
    assert error(denoise(rng.normal(size=(3, 80, 30))), 0) < 0.5
    prior = learn(rng.normal(size=(20, 20, 2)))
    assert np.abs(prior.denoise(np.ones((1, 1, 2)), np.ones((1, 1)), 0)).max() < 2


def test_a_version_1_prior_is_still_a_wiener_filter(rng):
    one, images = np.ones((1, 9), np.float32), rng.normal(size=(6, 7, 1)).astype(np.float32)
    axes = np.eye(9, dtype=np.float32)
    state = PatchPrior(
        0 * one[0], axes, 3 * one[0], one[0, :1], 0 * one, axes[None], 4 * one, 3 * one
    )
    prior = from_state(ImagePrior, to_state(state))
    estimate, variance = prior.denoise_with_variance(images, np.ones((6, 7), np.float32), 0)
    assert prior.reach == 2
    assert_allclose(estimate, 0.75 * images, rtol=1e-5)
    assert_allclose(variance, 0.75)


def test_the_weakest_images_of_a_high_rank_are_filtered_too(rng):
    truth = blurred(rng, (64, 64, 30), 2) + 5
    images, levels = truth + rng.normal(size=truth.shape), np.ones((64, 64))
    estimate, variance = learn(images).denoise_with_variance(images, levels, 0)
    left = error(estimate[..., 25:], truth[..., 25:])
    assert left < 0.2
    assert variance[..., 25:].mean() == pytest.approx(left, rel=0.2)
