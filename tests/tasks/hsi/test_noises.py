import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.scenes import NOISES, SIGMA, add_noise, mixed_scene, mpsnr, truncated_svd
from moepcli import denoise_hsi
from moepcli.options import METHODS
from tests.tasks.hsi.cubes import CLEAN, quality, restored_from


def tuned_svd(clean, noisy):
    return max(mpsnr(clean, truncated_svd(noisy, rank)) for rank in range(1, 9))


@pytest.mark.parametrize("kind", NOISES)
def test_each_noise_is_removed_far_better_than_by_a_tuned_svd(kind):
    assert quality(kind) > tuned_svd(CLEAN, add_noise(CLEAN, kind)) + 3


@pytest.mark.parametrize(
    "kind", ["column stripes", "row stripes", "dead lines", "impulses", "salt and pepper"]
)
def test_a_fault_costs_little_beyond_the_noise_beneath_it(kind):
    restored = restored_from(kind).restored
    unknowable = (restored - CLEAN).mean((0, 1)) * ("stripes" in kind)  # the stripes' mean offset
    assert mpsnr(CLEAN, restored - unknowable) > quality("white") - 1.2


def test_the_spatial_stage_helps_and_can_be_skipped():
    result = denoise_hsi(add_noise(CLEAN, "white"), spatial="off")
    assert quality("white") > mpsnr(CLEAN, result.restored) + 1.5
    assert not result.summary["spatial"]


@pytest.mark.parametrize("kind", ["gaussian", "mixture"])
def test_the_automatic_rank_is_as_good_as_the_best_fixed_one(kind):
    noisy = add_noise(CLEAN, kind)
    fixed = [mpsnr(CLEAN, denoise_hsi(noisy, rank=rank).restored) for rank in (5, 6, 7, 8, 10)]
    assert quality(kind) > max(fixed) - 0.5


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize("bands", [20, 100])
def test_the_rank_of_a_cube_of_rough_spectra_is_found_exactly(rng, bands, noise):
    cube = rng.random((40, 40, 4)) @ rng.random((4, bands))
    assert denoise_hsi(cube + rng.normal(0, noise, cube.shape)).summary["rank"] == 4


@pytest.mark.parametrize("shape", [(64, 64, 6), (64, 64, 12), (9, 10, 200), (1, 300, 40)])
@pytest.mark.parametrize("kind", ["gaussian", "impulses"])
def test_few_bands_few_pixels_and_a_single_line(shape, kind):
    clean = mixed_scene(*shape)
    noisy = add_noise(clean, kind)
    assert mpsnr(clean, denoise_hsi(noisy).restored) > tuned_svd(clean, noisy) + 1


def test_shot_noise_is_recognised_only_where_it_is():
    assert restored_from("shot").summary["shot_noise"]
    assert not restored_from("white").summary["shot_noise"]


def test_the_summary_describes_each_band():
    noisy = add_noise(CLEAN, "white")
    noisy[:, 7, 3], noisy[20, :, 4] = 0, 0.9
    noisy[:, ::2, 5] += np.random.default_rng(1).normal(0, 0.2, 26)
    noisy[::5, ::2, 6] += 0.5 + CLEAN[::5, ::2, 0]
    result = denoise_hsi(noisy)
    bands = result.summary["bands"]
    assert_allclose(bands["noise_level"], SIGMA, rtol=0.2)
    snr = 10 * np.log10(np.mean(CLEAN**2, (0, 1)) / SIGMA**2)
    assert_allclose(bands["snr_db"][7:], snr[7:], atol=1)
    assert (bands["dead_columns"][3], bands["dead_rows"][4]) == ([7], [20])
    assert sum(map(len, bands["dead_columns"] + bands["dead_rows"])) == 2
    assert bands["stripe_strength"][5] > 0.08 > 10 * max(bands["stripe_strength"][7:])
    assert bands["outlier_share"][6] == pytest.approx(0.107, abs=0.02)
    assert (result.components[:, 7, 3] == 255).all()
    assert (result.components[::5, ::2, 6] > 1).mean() > 0.95


def test_a_rank_that_leaves_the_scene_in_the_noise_earns_a_warning():
    assert not restored_from("white").summary["warnings"]
    (warning,) = denoise_hsi(add_noise(CLEAN, "white"), rank=1).summary["warnings"]
    assert "structure" in warning


@pytest.mark.parametrize(
    "settings",
    [
        *({"method": method} for method in METHODS),
        {"paper": True},
        {"solver": "alm"},
        {"shapes": (1.0, 3.0)},
        {"noise_model": "shared"},
        {"starts": 2, "init": "random"},
    ],
    ids=str,
)
def test_every_method_restores_a_cube(settings):
    clean = mixed_scene(20, 20, 24)
    noisy = add_noise(clean, "white")
    result = denoise_hsi(noisy, max_iter=15, **settings)
    assert mpsnr(clean, result.restored) > mpsnr(clean, noisy) + 1
    assert result.summary["method"] == settings.get("method", "pmoep")
    assert set(np.unique(result.components)) <= set(range(1, result.summary["K_final"] + 1))


def test_removing_a_pattern_as_strong_as_the_scene_earns_a_warning(rng):
    bars = rng.normal(0, CLEAN.std((0, 1)), CLEAN.shape[1:])
    warnings = denoise_hsi(add_noise(CLEAN, "white") + bars).summary["warnings"]
    assert any("real pattern" in warning for warning in warnings)
