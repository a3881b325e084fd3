import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import mannwhitneyu

from benchmarks.scenes import SIGMA, add_noise, mixed_scene, mpsnr, truncated_svd
from moepcli import denoise_hsi
from tests.tasks.hsi.cubes import CLEAN, quality, real_scene, restored_from

RARE = (np.array([5, 17, 30, 41, 50]), np.array([9, 44, 25, 3, 33]))


@pytest.mark.parametrize(("kind", "width"), [("white", 1.0), ("white", 3.0), ("impulses", 2.0)])
def test_a_rare_material_keeps_its_feature_while_impulses_go(kind, width):
    dip = 10 * SIGMA * np.exp(-(((np.arange(60) - 35) / width) ** 2) / 2)
    scene = CLEAN.copy()
    scene[RARE] -= dip
    noisy = add_noise(scene, kind)
    noisy[10, 10, 35] = scene[10, 10, 35] - dip.max()
    restored = denoise_hsi(noisy).restored
    assert np.mean((CLEAN - restored)[RARE] @ dip) / (dip @ dip) > 0.7
    assert abs(restored[10, 10, 35] - scene[10, 10, 35]) < SIGMA


def test_a_real_scene_changes_less_than_under_a_rank_10_svd():
    scene = real_scene()[:60, :60]
    scene = (scene - scene.min((0, 1))) / np.ptp(scene, axis=(0, 1))
    assert mpsnr(scene, denoise_hsi(scene).restored) > mpsnr(scene, truncated_svd(scene, 10))


def test_a_noiseless_cube_comes_back():
    assert np.abs(denoise_hsi(CLEAN).restored - CLEAN).max() < 2e-3


def test_flat_fields_and_straight_edges_are_not_faults(rng):
    classes = np.zeros((40, 48), int)
    classes[:, 20:], classes[25:, :10], classes[5:12, 30:40] = 1, 2, 3
    scene = rng.random((4, 30)).cumsum(1)[classes] / 15
    assert np.abs(denoise_hsi(scene).restored - scene).max() < 5e-3
    assert mpsnr(scene, denoise_hsi(add_noise(scene, "white")).restored) > 42


def test_a_smooth_trend_across_the_columns_is_not_a_stripe():
    scene = CLEAN + np.linspace(0, 0.2, 52)[:, None] * np.cos(np.arange(60) / 3)
    restored = denoise_hsi(add_noise(scene, "white")).restored
    assert mpsnr(scene, restored) > quality("white") - 0.5


def test_dark_water_in_eight_bits_is_not_dead():
    scene = CLEAN.copy()
    scene[:25, :30] *= np.clip(np.linspace(0.4, -0.4, 60), 0, None)
    noisy = np.clip(np.rint(255 * scene + 25 * (add_noise(scene, "white") - scene)), 0, 255)
    result = denoise_hsi(noisy.astype(np.uint8))
    assert (result.components == 255).mean() < 0.005
    assert np.abs(result.restored - 255 * scene)[:25, :30].mean() < 0.6


@pytest.mark.parametrize(("gain", "offset"), [(1e4, 500), (1e-8, 0), (1e8, 0)])
def test_the_units_do_not_matter(gain, offset):
    restored = denoise_hsi(add_noise(CLEAN, "mixture") * gain + offset).restored
    assert mpsnr(CLEAN, (restored - offset) / gain) == pytest.approx(quality("mixture"), abs=0.1)


def test_the_rx_detector_still_finds_anomalies():
    scene, is_anomaly = real_scene()[:60, :60], np.zeros((60, 60), bool)
    scene[RARE] *= 1 + 0.1 * np.sin(np.arange(200) / 9)
    is_anomaly[RARE] = True

    def area_under_curve(cube):
        pixels = cube.reshape(-1, 200) - cube.mean((0, 1), dtype=float)
        variances, directions = np.linalg.eigh(pixels.T @ pixels)
        scores = np.sum((pixels @ directions[:, -10:]) ** 2 / variances[-10:], 1)
        found, rest = scores[is_anomaly.ravel()], scores[~is_anomaly.ravel()]
        return mannwhitneyu(found, rest).statistic / len(found) / len(rest)

    assert area_under_curve(denoise_hsi(scene).restored) > area_under_curve(scene) - 0.01 > 0.8


def test_bands_that_cannot_be_fitted_pass_through():
    noisy = add_noise(CLEAN, "white")
    noisy[..., 2], noisy[..., 9] = 0.25, np.nan
    result = denoise_hsi(noisy, bad_bands=[4])
    assert_array_equal(result.restored[..., [2, 4, 9]], noisy[..., [2, 4, 9]])
    listed = [result.summary[f"{reason}_bands"] for reason in ("constant", "bad", "empty")]
    assert listed == [[2], [4], [9]]
    assert np.isfinite(np.delete(result.restored, 9, 2)).all()


def test_no_data_stays_and_leaves_no_mark_while_other_gaps_are_filled(rng):
    gaps = rng.random(CLEAN.shape) < 0.1
    gaps[:20, :15] = gaps[40, 40] = True
    noisy = add_noise(CLEAN, "white")
    results = [
        denoise_hsi(np.ma.masked_array(np.where(gaps, hidden, noisy), gaps)) for hidden in (0, 1e9)
    ]
    assert_array_equal(results[0].restored, results[1].restored)
    empty, errors = gaps.all(2), results[0].restored - CLEAN
    assert_array_equal(np.isnan(errors), np.broadcast_to(empty[..., None], gaps.shape))
    assert errors[20, :15].std() < 1.5 * errors[~empty].std() < 0.02
    assert (results[0].components[gaps] == 0).all()


@pytest.mark.parametrize("fill", [0, -9999, 65535, -3.4e38])
def test_an_undeclared_border_is_left_alone_and_reported(fill):
    noisy = add_noise(CLEAN, "white")
    noisy[:, :12] = fill
    result = denoise_hsi(noisy)
    assert_array_equal(result.restored[:, :12], noisy[:, :12])
    assert mpsnr(CLEAN[:, 12:], result.restored[:, 12:]) > quality("white") - 1
    assert "--nodata" in result.summary["warnings"][0]


def test_a_line_that_is_dead_in_every_band_is_bridged():
    noisy = add_noise(CLEAN, "white")
    noisy[:, 30] = 0
    assert np.abs(denoise_hsi(noisy).restored - CLEAN)[:, 30].mean() < SIGMA


def test_noise_and_restored_add_up():
    result = restored_from("mixture")
    assert_allclose(result.restored + result.noise, add_noise(CLEAN, "mixture"), atol=1e-6)


def test_a_small_island_in_a_large_empty_scene_is_found():
    scene = np.full((900, 300, 20), np.nan, np.float32)
    island = mixed_scene(30, 30, 20)
    scene[3:33, 3:33] = add_noise(island, "white")
    assert mpsnr(island, denoise_hsi(scene).restored[3:33, 3:33]) > 34
