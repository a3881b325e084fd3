"""Real signal that a robust model could take for a fault, and the user's controls."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from benchmarks.scenes import SIGMA, add_noise, mixed_scene, mpsnr
from moepcli import denoise_hsi
from tests.tasks.hsi.cubes import CLEAN, kinds, quality, restored_from

ROWS, COLS = np.indices(CLEAN.shape[:2])[..., None]


def test_dark_water_is_no_floor_and_keeps_no_dead_lines(rng):
    sea = np.where(COLS + 6 * np.sin(ROWS / 5) < 30, np.linspace(0.05, 0.004, 60), CLEAN)
    result = denoise_hsi(rng.normal(sea, 0.0015) + rng.normal(0, 0.002, sea.shape[1:]))
    assert np.abs(result.restored - sea)[:, :20].mean() < 0.002
    assert not {"clipping at a floor", "dead lines"} & set(kinds(result))


def test_the_texture_of_one_of_few_bands_is_not_noise(rng):
    scene = mixed_scene(96, 96, 6).astype(float)
    scene[..., 3] += 0.3 * ndimage.gaussian_filter(rng.normal(size=(96, 96)), 0.5) / 5
    scene[:30, :40] = 0.05
    result = denoise_hsi(rng.normal(scene, 0.004))
    assert result.summary["bands"]["noise_level"][3] < 0.01
    assert np.std((result.restored - scene)[..., 3]) < 0.005


@pytest.mark.parametrize("bands", [8, 60])
@pytest.mark.parametrize("wild", ["65535", "lowest float", "bright spectrum"])
def test_one_wild_pixel_changes_no_other(bands, wild):
    noisy = add_noise(CLEAN[..., :: 60 // bands], "white")
    spectrum, noisy[5, 5] = noisy[5, 5].copy(), np.nan
    usual = denoise_hsi(noisy).restored
    noisy[5, 5] = {"65535": 65535, "lowest float": -3.4e38}.get(wild, 1e4 * spectrum)
    restored = denoise_hsi(noisy).restored
    if wild == "bright spectrum":
        assert_array_equal(restored[5, 5], noisy[5, 5])
    assert np.nanmax(np.abs(restored - usual)) < SIGMA


def test_a_band_that_is_mostly_missing_earns_a_warning_and_wide_errors():
    noisy = add_noise(CLEAN, "white")
    noisy[4:, :, 7] = np.nan
    result = denoise_hsi(noisy, uncertainty=True)
    assert result.summary["bands"]["missing_share"][7] == pytest.approx(52 / 56)
    assert any("band 7 were missing" in warning for warning in result.summary["warnings"])
    assert result.uncertainty[20:, :, 7].min() > result.uncertainty[20:, :, 8].max()


def test_outliers_and_gaps_can_be_kept():
    noisy = add_noise(CLEAN, "white")
    noisy[10, 10, 7], noisy[30:33, 5:9, 12] = 3, np.nan
    restored = denoise_hsi(noisy, keep=["outliers", "gaps"]).restored
    assert_array_equal(np.isnan(restored), np.isnan(noisy))
    assert restored[10, 10, 7] == 3
    assert np.nanmedian(np.abs(restored - CLEAN)) < SIGMA / 3


def test_kept_noise_is_a_share_of_the_dense_noise_alone():
    plain, noisy = restored_from("impulses"), add_noise(CLEAN, "impulses")
    kept = denoise_hsi(noisy, keep_noise=0.2).restored - plain.restored
    dense = np.abs(plain.noise) < 2 * SIGMA
    assert_allclose(kept[dense], 0.2 * plain.noise[dense], atol=1e-5)
    assert not kept[np.abs(plain.noise) > 8 * SIGMA].any()


def test_known_variances_weigh_the_values(rng):
    deviations = rng.choice([0.01, 0.08], CLEAN.shape)
    noisy = rng.normal(CLEAN, deviations)
    told, untold = denoise_hsi(noisy, variance=deviations**2), denoise_hsi(noisy)
    assert mpsnr(CLEAN, told.restored) > mpsnr(CLEAN, untold.restored) + 1
    assert not told.summary["warnings"]


def test_deviations_given_for_variances_earn_a_warning():
    result = denoise_hsi(add_noise(CLEAN, "white"), variance=np.full(60, SIGMA))
    assert mpsnr(CLEAN, result.restored) > quality("white") - 0.1
    assert "--variance" in result.summary["warnings"][0]


@pytest.mark.parametrize("gain", [1e-4, 1e4])
def test_a_model_is_scaled_to_other_units(gain):
    result = denoise_hsi(gain * add_noise(CLEAN, "white", 1), model=restored_from("white").model)
    assert mpsnr(CLEAN, result.restored / gain) > quality("white") - 0.7
    assert "scaled" in result.summary["warnings"][0]


@pytest.mark.parametrize("other", ["dimmer", "noisier", "offset"])
def test_a_model_that_does_not_fit_is_scaled_or_replaced(rng, other):
    first = denoise_hsi(rng.normal(CLEAN, 0.005)).model
    clean = {"dimmer": CLEAN / 8, "noisier": CLEAN, "offset": CLEAN + 50}[other]
    noisy = rng.normal(clean, {"dimmer": 0.005 / 8, "noisier": 0.05}.get(other, 0.005))
    result = denoise_hsi(noisy, model=first)
    assert mpsnr(clean, result.restored) > mpsnr(clean, denoise_hsi(noisy).restored) - 1.5
    assert ("scaled" if other == "dimmer" else "new model") in result.summary["warnings"][0]


def test_a_model_invents_no_empty_band():
    noisy = add_noise(CLEAN, "white")
    noisy[..., 5] = np.nan
    result = denoise_hsi(noisy, model=restored_from("white").model)
    assert np.isnan(result.restored[..., 5]).all()
    assert result.summary["empty_bands"] == [5]
