"""Noises that centred Gaussians and straight stripes do not describe, and their look-alikes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from benchmarks.scenes import SIGMA, add_noise, mixed_scene, mpsnr
from moepcli import denoise_hsi
from moepcli.tasks.hsi.model import CubeModel
from moepcli.tasks.hsi.noise import kinds as likelihoods
from moepcli.tasks.hsi.noise import two_piece
from tests.tasks.hsi.cubes import CLEAN, kinds, quality, restored_from

SCENE = mixed_scene(48, 44, 100, 1).astype(float).clip(0.02)
ROWS, COLS = np.indices(CLEAN.shape[:2])[..., None]
NOISES = {
    "bounded noise": lambda rng: SCENE + rng.uniform(-0.1, 0.1, SCENE.shape),
    "skewed noise": lambda rng: SCENE + 0.05 - rng.exponential(0.05, SCENE.shape),
    "coarse quantisation": lambda rng: np.rint(rng.normal(12 * SCENE, 0.05)) / 12,
    "speckle": lambda rng: SCENE * rng.gamma(4, 1 / 4, SCENE.shape),
}


@pytest.mark.parametrize("kind", NOISES)
def test_a_noise_of_another_shape_is_named_and_pays(rng, monkeypatch, kind):
    noisy = NOISES[kind](rng)
    result = denoise_hsi(300 * noisy)
    assert kind in kinds(result)
    assert (
        np.abs(np.mean(result.restored / 300 - SCENE, (0, 1))).mean()
        < 0.03 * np.std(noisy - SCENE) + 1e-3
    )
    again = denoise_hsi(300 * noisy, model=CubeModel.from_state(result.model.to_state()))
    assert_allclose(again.restored, result.restored, atol=3)
    monkeypatch.setattr(likelihoods, "LIKELIHOODS", [])
    assert mpsnr(SCENE, result.restored / 300) > mpsnr(SCENE, denoise_hsi(noisy).restored) + 0.3


def test_the_summary_gives_the_shapes_that_made_the_result(rng):
    bands = denoise_hsi(NOISES["skewed noise"](rng)).summary["mixtures"]
    assert np.median([band["width_ratio"] for band in bands]) < 0.3
    assert np.median([band["p_below"] for band in bands]) < 1.3


@pytest.mark.parametrize("share", [0.03, 0.2])
def test_impulses_of_one_sign_are_not_skew(rng, share):
    noisy = add_noise(CLEAN, "white") + (rng.random(CLEAN.shape) < share) * rng.uniform(
        0, 0.6, CLEAN.shape
    )
    result = denoise_hsi(noisy)
    assert "skewed noise" not in kinds(result)
    assert abs(np.mean(result.restored - CLEAN)) < share * 0.1


@pytest.mark.parametrize("kind", ["white", "shot", "heavy tails"])
def test_ordinary_noise_keeps_the_mixture(kind):
    assert restored_from(kind).model.likelihood.kind == "mixture"


def test_every_two_piece_density_has_mean_0_and_its_deviation():
    members = two_piece.family()[::7]
    masses = two_piece.densities(members) * two_piece.STEP
    assert_allclose(masses.sum(1), 1, atol=1e-3)
    assert_allclose(masses @ two_piece.GRID, 0, atol=0.01)
    assert_allclose(np.sqrt(masses @ two_piece.GRID**2), members[:, -1], rtol=0.01)


def test_flicker_far_above_the_noise_goes(rng):
    spectrum = np.cos(np.arange(60) / 2.5)
    result = denoise_hsi(add_noise(CLEAN, "white") + rng.normal(0, 0.15, ROWS.shape) * spectrum)
    assert kinds(result)["flicker"]["count"] == 1
    assert mpsnr(CLEAN, result.restored) > quality("white") - 2.5


def test_a_rare_material_in_single_pixels_is_neither_flicker_nor_hot(rng):
    rare = (rng.random(ROWS.shape) < 0.02) * 0.3 * (1 + np.cos(np.arange(60) / 2.5))
    result = denoise_hsi(add_noise(CLEAN + rare, "white"))
    assert not {"flicker", "hot pixels"} & set(kinds(result))
    assert np.sum((result.restored - CLEAN) * rare) > 0.9 * np.sum(rare**2)


@pytest.mark.parametrize("ragged", [0, 0.3])
def test_hot_pixels_go(rng, ragged):
    hot = (rng.random(ROWS.shape) < 0.01) * rng.uniform(0.4, 1.5, ROWS.shape)
    hot = hot * rng.normal(1, ragged, CLEAN.shape)
    result = denoise_hsi(add_noise(CLEAN, "white") + hot)
    assert "hot pixels" in kinds(result)
    assert np.sum((result.restored - CLEAN) * hot) < 0.1 * np.sum(hot**2)
    assert "hot pixels" not in kinds(
        denoise_hsi(add_noise(CLEAN, "white") + hot, keep=["outliers"])
    )


def test_small_white_objects_that_optics_blurred_are_not_hot(rng):
    spots = ndimage.gaussian_filter((rng.random(ROWS.shape) < 0.01) * 2.0, 0.6)
    assert "hot pixels" not in kinds(denoise_hsi(add_noise(CLEAN + spots, "white")))


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("told", [False, True])
def test_bent_stripes_follow_their_detectors(rng, turned, told):
    detectors = (COLS + np.rint(8 + 5 * np.sin(ROWS / 6) + 2 * np.sin(ROWS / 2.5))).astype(int)[
        ..., 0
    ]
    stripes = rng.normal(0, 0.06, (70, 60))[detectors] * (np.arange(60) % 2)
    clean, noisy = CLEAN, add_noise(CLEAN, "white") + stripes
    if turned:
        clean, noisy, detectors = (x.swapaxes(0, 1) for x in (clean, noisy, detectors))
    result = denoise_hsi(noisy, detectors=detectors if told else None)
    assert ("detector stripes" if told else "bent stripes") in kinds(result)
    assert np.std(result.restored - clean) < 0.4 * SIGMA


@pytest.mark.parametrize(("period", "width"), [(6, 1), (9, 4)])
def test_bars_of_a_material_are_kept_and_remarked_on(period, width):
    bars = (ROWS % period < width) * 0.1 * np.sin(np.arange(60) / 8 + 1)
    result = denoise_hsi(add_noise(CLEAN + bars, "white"))
    assert mpsnr(CLEAN + bars, result.restored) > quality("white") - 1
    assert any("material" in warning for warning in result.summary["warnings"])


@pytest.mark.parametrize("shared", [False, True], ids=["white", "shared by bands"])
def test_many_bands_are_fitted_in_the_dimension_of_the_pixels(rng, shared):
    clean = mixed_scene(22, 22, 900)
    noise = rng.normal(0, SIGMA, (22, 22, 901))
    noisy = clean + (noise[..., 1:] + shared * noise[..., :-1]) / (1 + shared) ** 0.5
    result = denoise_hsi(noisy)
    assert 5 <= result.summary["rank"] <= 12
    assert ("noise shared by neighbouring bands" in kinds(result)) == shared
    assert np.std(result.restored - clean) < 0.3 * SIGMA
