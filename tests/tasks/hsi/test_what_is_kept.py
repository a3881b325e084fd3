"""What the analyst came for: patches, clipped values, counts and rare lines."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.faults import bell
from benchmarks.scenes import SIGMA, add_noise, mixed_scene, mpsnr
from moepcli import InputError, denoise_hsi
from moepcli.tasks.hsi.screen.skewness import NoiseMoments
from tests.tasks.hsi.cubes import CLEAN, kinds, quality, real_scene, restored_from

ROWS, COLS = np.indices(CLEAN.shape[:2])
POND = np.hypot(ROWS - 20, COLS - 30) < 9


def rms(values):
    return np.sqrt(np.mean(np.square(values, dtype=float)))


def test_a_lake_clipped_to_zero_stays_a_lake_among_pepper(rng):
    scene = np.where(POND[..., None], 0.2 * bell(60, 5, 4), CLEAN)
    noisy = np.rint(5000 * scene + rng.normal(0, 30, scene.shape)).clip(0)
    noisy[POND, 20:] = 0
    pepper = (rng.random(scene.shape) < 0.03) & ~POND[..., None] & (np.arange(60) % 4 == 0)
    result = denoise_hsi(np.where(pepper, 0, noisy).astype(np.int16))
    assert 0 <= result.restored.min() <= result.restored[POND, 20:].mean() < 5
    assert rms((result.restored - 5000 * scene)[pepper]) < 30
    assert result.summary["bands"]["floor"][41] == 0


@pytest.mark.parametrize("dark_frame", [0, 0.004])
def test_saturated_values_stay_and_spoil_no_others(rng, dark_frame):
    scene = CLEAN * np.linspace(0.02, 1.3, 52)[:, None] * (1 + 2 * (np.arange(60) // 6 == 3))
    ceiling = 1.6 + rng.normal(0, dark_frame, (56, 1, 60))
    noisy = np.minimum(scene + rng.normal(0, 0.005, scene.shape), ceiling)
    result = denoise_hsi(noisy)
    assert (result.restored[scene > 1.7] > 1.57).all()
    assert rms((result.restored - scene)[scene < 1.5]) < 0.003
    assert kinds(result)["saturation"]["size"] == pytest.approx(1.6, abs=0.03)


def test_a_given_saturation_level_is_kept_even_in_single_values():
    noisy = add_noise(CLEAN, "white")
    noisy[[3, 30], [8, 40], [10, 44]] = 3
    assert denoise_hsi(noisy).restored.max() < 2
    assert_array_equal(denoise_hsi(noisy, saturation=3).restored[noisy == 3], [3, 3])


def test_a_saturation_level_in_other_units_is_refused():
    with pytest.raises(InputError, match="stored units"):
        denoise_hsi(5000 * CLEAN, saturation=0.9)


@pytest.mark.parametrize(
    ("name", "value"),
    [("starts", 2), ("init", "random"), ("solver", "alm"), ("method", "pmoep-mrf")],
)
def test_an_option_that_switches_steps_off_earns_a_warning(name, value):
    noisy = add_noise(CLEAN[:16, :16, :20], "white")
    warnings = denoise_hsi(noisy, max_iter=3, **{name: value}).summary["warnings"]
    assert warnings[0].startswith(f"--{name} refits the cube")


def test_the_teeth_of_resampled_integers_are_not_stuck():
    assert max(denoise_hsi(real_scene()[..., 150:]).summary["bands"]["stuck_share"]) < 0.01


def test_stuck_off_refills_nothing():
    noisy = add_noise(CLEAN, "salt and pepper")
    assert (restored_from("salt and pepper").components == 255).any()
    assert not (denoise_hsi(noisy, stuck="off", stripes="off").components == 255).any()


def test_stuck_values_that_calibration_blurred_cost_little_more(rng):
    noisy = add_noise(CLEAN, "salt and pepper")
    noisy += np.isin(noisy, [0, 1]) * rng.normal(0, SIGMA / 30, noisy.shape)
    assert mpsnr(CLEAN, denoise_hsi(noisy).restored) > quality("salt and pepper") - 0.7


@pytest.mark.parametrize(("mean", "gain"), [(0.05, 1), (0.7, 0.013), (30, 250)])
def test_counts_keep_their_totals_and_are_never_negative(rng, mean, gain):
    rates = CLEAN.clip(0) * mean / CLEAN.mean()
    counts = rng.poisson(rates)
    result = denoise_hsi(gain * counts)
    assert_allclose(result.restored.sum((0, 1)), gain * counts.sum((0, 1)), rtol=0.01)
    assert result.restored.min() >= 0
    assert rms(result.restored / gain - rates) < 0.2 * rms(counts - rates)
    assert kinds(result)["photon counts"]["size"] == pytest.approx(mean, rel=0.3)
    assert not (result.components == 255).any()


OFF_THE_LATTICE = {
    "read noise": lambda counts, rng: counts + rng.normal(0, 0.1, counts.shape),
    "a wave": lambda counts, rng: counts + 0.03 * np.cos(0.9 * ROWS + 1.7 * COLS)[..., None],
    "a flat field": lambda counts, rng: counts * rng.uniform(0.8, 1.2, counts.shape[1:]),
    "electron multiplying": lambda counts, rng: rng.normal(rng.gamma(counts), 0.05),
}


@pytest.mark.parametrize("kind", OFF_THE_LATTICE)
@pytest.mark.parametrize(("bands", "unit"), [(60, 1), (9, 3e-5)])
def test_counts_off_their_lattice_are_not_impulses(rng, kind, bands, unit):
    rates = CLEAN[..., :: 60 // bands].clip(0)
    noisy = OFF_THE_LATTICE[kind](rng.poisson(rates), rng)
    restored = denoise_hsi(unit * (noisy + 7)).restored / unit - 7
    assert restored.mean() == pytest.approx(noisy.mean(), rel=0.03)
    assert rms(restored - rates) < 0.25 * rms(noisy - rates)


def test_dense_bright_impulses_on_dark_ground_are_no_patches(rng):
    dark = 0.15 * CLEAN
    noisy = rng.normal(dark, 0.01)
    struck = rng.random(dark.shape) < np.linspace(0, 0.4, 60)[rng.permutation(60)]
    result = denoise_hsi(np.where(struck, rng.random(dark.shape), noisy))
    assert result.summary["rank"] <= 12
    assert rms(result.restored - dark) < 0.01
    assert result.summary["audit"]["passed"]


def test_a_rare_bright_material_is_projected_whole(rng):
    lines = np.array([bell(90, centre, width) for centre, width in ((12, 1), (30, 1), (55, 0.5))])
    common = 40 + 800 * rng.dirichlet([2, 2], POND.shape) @ lines[:2]
    speck = np.hypot(ROWS - 30, COLS - 17) < 3
    rates = np.where(speck[..., None], 40 + 1500 * lines[2], common)
    result = denoise_hsi(rng.poisson(rates), spatial="off")
    low_rank = result.coefficients @ result.basis + result.mean
    assert low_rank[speck, 55].mean() == pytest.approx(1540, rel=0.02)


def test_counts_are_destriped(rng):
    rates = 8 * CLEAN.clip(0)
    offsets = rng.normal(0, 1, rates.shape[1:])
    errors = denoise_hsi(rng.poisson(rates) + offsets).restored - rates
    assert rms(errors.mean(0)) < 0.3 * rms(offsets)


def test_neither_bright_impulses_nor_bright_texture_are_counts(rng):
    struck = add_noise(CLEAN, "white") + (rng.random(CLEAN.shape) < 0.1)
    glinting = add_noise(CLEAN * rng.gamma(2, 0.5, POND.shape)[..., None], "white")
    assert not NoiseMoments(struck).show_counts()
    assert not NoiseMoments(glinting).show_counts()


def test_whole_numbers_with_gaussian_noise_are_not_counts(rng):
    noisy = np.rint(200 * CLEAN + rng.normal(0, 3, CLEAN.shape)).clip(0)
    assert "photon counts" not in kinds(denoise_hsi(noisy))


@pytest.mark.parametrize("known", [True, False], ids=["fitted", "missed by the sample"])
@pytest.mark.parametrize("height", [4, 40])
def test_a_line_in_one_band_of_one_patch_is_kept_and_denoised(height, known):
    scene = CLEAN.copy()
    scene[POND, 33] += height * SIGMA
    model = None if known else restored_from("white").model
    result = denoise_hsi(add_noise(scene, "white"), model=model)
    errors = (result.restored - scene)[POND, 33]
    assert abs(errors.mean()) < 0.1 * height * SIGMA
    # As a direction of its own, a strong line in one band has only the patch prior to lean on.
    assert rms(errors) < (1.05 if known and height > 10 else 0.7) * SIGMA
    if not known:
        assert {33} <= set(result.summary["audit"]["failed_bands"]) <= {32, 33, 34}
        assert "--model" in result.summary["warnings"][0]


def test_a_faint_plume_keeps_most_of_its_depth():
    cloud = np.exp(-(((ROWS - 30) / 7) ** 2) - ((COLS - 20) / 9) ** 2)
    dip = 1.2 * SIGMA * cloud[..., None] * bell(60, 40, 1.5)
    restored = denoise_hsi(add_noise(CLEAN - dip, "white")).restored
    assert np.sum((CLEAN - restored) * dip) / np.sum(dip**2) > 0.7


def test_a_patch_of_a_stuck_value_that_the_sample_missed_stays():
    first = restored_from("salt and pepper")
    band = int(np.argmax(first.summary["bands"]["stuck_share"]))
    noisy = add_noise(CLEAN, "salt and pepper")
    noisy[POND, band] = 0
    assert np.median(denoise_hsi(noisy, model=first.model).restored[POND, band]) < SIGMA


def test_cosmic_rays_go_while_a_recurring_line_and_a_dip_stay(rng):
    rays, lines = np.zeros((2, *CLEAN.shape))
    places = [divmod(pixel, 52) for pixel in rng.choice(56 * 52, 36, replace=False)]
    for place in places[:25]:
        rays[place] = rng.uniform(1, 4) * bell(60, rng.uniform(3, 40), rng.uniform(0.8, 1.8))
    for place in places[25:33]:
        lines[place] = 0.6 * bell(60, 52, 1.3)
    for place in places[33:]:
        lines[place] = -0.5 * bell(60, 20, 1.5)
    result = denoise_hsi(add_noise(CLEAN + rays + lines, "white"))
    change = result.restored - CLEAN
    assert np.sum(change * rays) / np.sum(rays**2) < 0.05
    for part in (lines.clip(0), lines.clip(None, 0)):
        assert np.sum(change * part) / np.sum(part**2) > 0.8
    assert "cosmic rays" in kinds(result)


def test_fill_that_differs_by_band_is_left_alone():
    noisy = add_noise(CLEAN, "white")
    noisy[:, :9] = np.where(np.arange(60) < 25, -50, -100)
    assert_array_equal(denoise_hsi(noisy).restored[:, :9], noisy[:, :9])


def test_the_audit_gives_each_bands_change_and_passes_a_sound_run():
    result = restored_from("impulses")
    bands = result.summary["bands"]
    assert_allclose(bands["mean_change"], -result.noise.mean((0, 1)), atol=1e-5)
    assert max(bands["coherent_share"]) < 1e-3
    assert result.summary["audit"]["passed"]


def test_a_rank_at_its_cap_earns_a_warning(rng):
    cube = rng.normal(size=(30, 30, 110)) @ rng.normal(size=(110, 260))
    summary = denoise_hsi(cube + rng.normal(size=cube.shape), spatial="off").summary
    assert summary["rank"] == 96
    assert any("cap" in warning for warning in summary["warnings"])


def test_a_rank_above_32_is_found(rng):
    cube = mixed_scene(40, 40, 150) + rng.normal(size=(40, 40, 38)) @ rng.normal(0, 0.02, (38, 150))
    assert 43 <= denoise_hsi(add_noise(cube, "white"), spatial="off").summary["rank"] <= 49


def test_bright_whole_numbers_whose_variance_equals_their_mean_keep_their_shared_noise(rng):
    noise = rng.normal(0, 29, (57, 52, 60))
    found = kinds(denoise_hsi(np.rint(700 + 200 * CLEAN + noise[1:] + noise[:-1])))
    assert "photon counts" not in found
    assert "noise shared by neighbouring pixels" in found
