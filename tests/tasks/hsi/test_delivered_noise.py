"""Noise that resampling has shared out, the standard errors, and cubes drawn at random."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, signal

from benchmarks import stress
from benchmarks.scenes import SIGMA, add_noise, mixed_scene, mpsnr
from moepcli import denoise_hsi
from moepcli.tasks.hsi.subspace.basis import bulk_edge
from tests.tasks.hsi.cubes import CLEAN, kinds, restored_from

ACROSS = np.linspace(0.4, 2, 52)[:, None]
NOISES = {
    "noise shared by neighbouring bands": (lambda x: signal.lfilter([0.7], [1, -0.7], x, 2), 0.7),
    "noise shared by neighbouring pixels": (
        lambda x: 2 * ndimage.uniform_filter(x, (2, 2, 1)),
        0.5,
    ),
    "noise uneven over the scene": (lambda x: x * ACROSS, 1.0),
}


@pytest.mark.parametrize("kind", NOISES)
def test_the_noise_is_named_and_not_taken_for_signal(rng, kind):
    shape, size = NOISES[kind]
    noisy = CLEAN + shape(rng.normal(0, SIGMA, CLEAN.shape))
    result = denoise_hsi(noisy)
    assert kinds(result)[kind]["size"] == pytest.approx(size, abs=0.12)
    assert result.summary["rank"] <= 11
    assert mpsnr(CLEAN, result.restored) > stress.tuned_pca(CLEAN, noisy) + 2


@pytest.mark.parametrize(
    ("taps", "bands", "correlation"),
    [([-0.3, 1, -0.3], 60, -0.5), ([0.3, 0.7, 1, 0.7, 0.3], 24, 0.85)],
    ids=["sharpened", "smoothed over few bands"],
)
def test_noise_filtered_along_the_bands_is_not_taken_for_signal(rng, taps, bands, correlation):
    clean = mixed_scene(56, 52, bands)
    noisy = clean + ndimage.convolve1d(rng.normal(0, SIGMA, clean.shape), taps)
    result = denoise_hsi(noisy)
    found = kinds(result)["noise shared by neighbouring bands"]["size"]
    assert found == pytest.approx(correlation, abs=0.12)
    assert mpsnr(clean, result.restored) > stress.tuned_pca(clean, noisy)
    assert result.summary["rank"] <= 12
    assert result.summary["converged"]


SECOND_SPECTROMETER = {
    "blurred": lambda noise: 4 * ndimage.gaussian_filter(noise, (1.1, 1.1, 0)),
    "replicated": lambda noise: noise[::2, ::2].repeat(2, 0).repeat(2, 1),
    "interpolated": lambda noise: 2 * ndimage.gaussian_filter1d(noise, 1.1),
}


@pytest.mark.parametrize("kind", SECOND_SPECTROMETER)
def test_noise_that_only_some_bands_share_is_not_taken_for_signal(rng, kind):
    noise = rng.normal(0, SIGMA, CLEAN.shape)
    noise[..., 33:] = SECOND_SPECTROMETER[kind](noise[..., 33:])
    result = denoise_hsi(CLEAN + noise)
    assert result.summary["rank"] <= 12
    assert mpsnr(CLEAN, result.restored) > stress.tuned_pca(CLEAN, CLEAN + noise)


def test_noisy_pixels_are_denoised_and_claim_no_directions(rng):
    noisy_pixels = rng.random(CLEAN.shape[:2]) < 0.02
    noise = rng.normal(0, SIGMA, CLEAN.shape) * np.where(noisy_pixels, 10, 1)[..., None]
    result = denoise_hsi(CLEAN + noise)
    assert result.summary["rank"] <= 11
    left = (result.restored - CLEAN)[noisy_pixels].std() / noise[noisy_pixels].std()
    assert left < 0.8 * np.sqrt(result.summary["rank"] / 60)  # what projecting alone would leave


@pytest.mark.parametrize("zoom", [1.4, 2])
def test_a_cube_enlarged_by_nearest_neighbour_keeps_its_rank(zoom):
    places = (np.arange(60) / zoom).astype(int)
    clean, noisy = (x[places][:, places] for x in (CLEAN, add_noise(CLEAN, "white")))
    result = denoise_hsi(noisy)
    assert result.summary["rank"] <= 11
    assert mpsnr(clean, result.restored) > stress.tuned_pca(clean, noisy) + 1.5


@pytest.mark.parametrize("pixels", [300, 3000])
def test_the_bulk_of_the_eigenvalues_gives_their_edge(rng, pixels):
    variances = np.linalg.eigvalsh(np.cov(rng.normal(0, 3, (150, pixels))))
    edge = 9 * (1 + np.sqrt(150 / pixels)) ** 2
    assert bulk_edge(variances, (0.15, 0.5)) == pytest.approx(edge, rel=0.08)


def test_white_noise_is_all_that_is_named_in_white_noise():
    assert list(kinds(restored_from("white"))) == ["random noise"]


def test_a_model_with_shared_noise_applies_with_fewer_bands(rng):
    noisy = CLEAN + NOISES["noise shared by neighbouring bands"][0](
        rng.normal(0, SIGMA, CLEAN.shape)
    )
    first = denoise_hsi(noisy)
    again = denoise_hsi(noisy, model=first.model, bad_bands=[0, 1])
    assert mpsnr(CLEAN[..., 2:], again.restored[..., 2:]) > mpsnr(CLEAN, first.restored) - 0.5


@pytest.mark.parametrize(
    ("kind", "spatial"),
    [("gaussian", "auto"), ("mixture", "auto"), ("shot", "auto"), ("white", "off")],
)
def test_the_standard_errors_cover_the_truth(kind, spatial):
    result = denoise_hsi(add_noise(CLEAN, kind), spatial=spatial, uncertainty=True)
    errors = result.uncertainty
    inside, surer = np.abs(result.restored - CLEAN) < 1.96 * errors, errors < np.median(errors)
    assert 0.87 < inside[surer].mean() < 0.99
    assert 0.87 < inside[~surer].mean() < 0.99


def test_a_refilled_value_is_less_sure_and_a_saturated_one_unknown():
    noisy = add_noise(CLEAN, "white")
    noisy[:, 7, 3], noisy[20:26, 20:26, 9], noisy[..., 5] = 0, 2, 1
    errors = denoise_hsi(noisy, saturation=2, uncertainty=True).uncertainty
    assert np.median(errors[:, 7, 3]) > 1.2 * np.median(errors[:, 20, 3])
    assert errors[20:26, 20:26, 9].min() > SIGMA
    assert np.isnan(errors[..., 5]).all()


def test_coefficients_and_their_spectra_make_the_restored_cube():
    result = restored_from("white")
    rebuilt = result.coefficients @ result.basis + result.mean
    assert np.mean(np.abs(rebuilt - result.restored) < 1e-4) > 0.999
    assert (np.diff(result.coefficients.std((0, 1))[:6]) < 0).all()


def test_strips_meet_where_patches_are_given_back(rng, monkeypatch):
    scene = mixed_scene(120, 30, 60)
    model = denoise_hsi(scene + rng.normal(0, SIGMA, scene.shape) * ACROSS[:30]).model
    scene[35:85, 8:20, 30] += 0.1
    noisy = scene + rng.normal(0, SIGMA, scene.shape) * ACROSS[:30]
    whole = denoise_hsi(noisy, model=model, stripes="off").restored
    monkeypatch.setattr("moepcli.tasks.hsi.api._STRIP_MEMORY", 1)
    assert_allclose(denoise_hsi(noisy, model=model, stripes="off").restored, whole, atol=2e-4)


@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_a_cube_drawn_at_random_ends_ahead_of_tuned_pca(seed):
    outcome = stress.judge(seed)
    assert not outcome.failed, outcome


def test_a_dark_sea_on_one_level_of_a_coarse_lattice_is_no_floor(rng):
    clean = CLEAN.copy()
    clean[:, :24] = rng.uniform(0.02, 0.05, CLEAN.shape[2])
    result = denoise_hsi(np.rint(rng.normal(100 * clean, 0.15)).astype(np.uint16))
    assert not any(result.summary["bands"]["floor"])
    assert np.abs(result.restored - 100 * clean)[:, :24].mean() < 0.3


def test_a_dead_line_under_one_sided_noise_loses_no_band(rng):
    noisy = CLEAN + rng.exponential(SIGMA, CLEAN.shape)
    noisy[:, 20, 5] = rng.normal(0.5, SIGMA / 100, len(CLEAN))
    result = denoise_hsi(noisy)
    assert "skewed noise" in kinds(result)
    assert result.summary["bands"]["dead_columns"][5] == [20]
    assert np.abs(result.restored - CLEAN - SIGMA)[..., 5].mean() < SIGMA / 2
