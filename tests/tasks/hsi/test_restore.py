import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.scenes import add_noise, mixed_scene, mpsnr
from moepcli import InputError, denoise_hsi
from moepcli.cube_options import CubeOptions
from moepcli.options import SolverOptions
from moepcli.runtime.progress import no_progress
from moepcli.runtime.threads import blocks
from moepcli.tasks.hsi import source
from moepcli.tasks.hsi.apply.restore import restore_strip
from moepcli.tasks.hsi.pipeline import plan_by_fitting
from tests.tasks.hsi.cubes import CLEAN, quality, restored_from


@pytest.mark.parametrize(("bands", "spatial"), [(12, "auto"), (60, "auto"), (60, "off")])
def test_strips_meet_without_seams(rng, bands, spatial):
    noisy = add_noise(mixed_scene(56, 52, bands), "row stripes") + rng.normal(0, 0.04, (56, 1, 1))
    noisy[20:27, 10:30], noisy[42] = np.nan, 0
    cube, options = source.ArraySource(noisy), CubeOptions(spatial=spatial)
    plan = plan_by_fitting(cube, np.zeros(bands, bool), SolverOptions(), options, no_progress)
    whole = restore_strip(cube, plan, slice(0, 56)).restored
    strips = [restore_strip(cube, plan, rows).restored for rows in blocks(56, 7)]
    assert_allclose(np.concatenate(strips), whole, atol=2e-4)


@pytest.mark.parametrize("kind", ["column stripes", "row stripes"])
def test_stripes_outside_the_sample_are_removed_too(monkeypatch, kind):
    whole = quality(kind)
    monkeypatch.setattr(source, "_SAMPLE_PIXELS", (1024, 1024))
    assert mpsnr(CLEAN, denoise_hsi(add_noise(CLEAN, kind)).restored) > whole - 2


def test_a_model_repeats_its_result_and_finds_another_scenes_stripes():
    first = restored_from("column stripes")
    again = denoise_hsi(add_noise(CLEAN, "column stripes"), model=first.model)
    assert_allclose(again.restored, first.restored, atol=1e-3)
    noisy = add_noise(CLEAN, "row stripes", seed=1)
    other = denoise_hsi(noisy, model=first.model, bad_bands=[0])
    assert mpsnr(CLEAN[..., 1:], other.restored[..., 1:]) > quality("row stripes") - 1.5
    assert_array_equal(other.restored[..., 0], noisy[..., 0])


@pytest.mark.parametrize(
    ("cube", "settings", "cause"),
    [
        (CLEAN[0], {}, "rows x cols x bands"),
        (CLEAN.astype(complex), {}, "real numbers"),
        (CLEAN * np.nan, {}, "nothing is observed"),
        (CLEAN * 0, {}, "60 constant"),
        (CLEAN[..., :1], {}, "at least 2 bands"),
        (CLEAN[:1, :1], {}, "too few pixels"),
        (CLEAN[:2, :2], {}, "too few pixels"),
        (CLEAN, {"rank": 60}, "rank 60 is too high"),
        (CLEAN, {"bad_bands": [60]}, "bad_bands"),
        (CLEAN, {"stripes": "diagonal"}, "auto, columns, rows, off"),
    ],
)
def test_bad_input_is_refused_with_its_cause(cube, settings, cause):
    with pytest.raises(InputError, match=cause):
        denoise_hsi(cube, **settings)


def test_a_model_of_another_sensor_is_refused():
    with pytest.raises(InputError, match="has 30 bands but the model was fitted to 60"):
        denoise_hsi(CLEAN[..., :30], model=restored_from("white").model)


def test_stuck_off_leaves_a_pixel_of_zeros_under_a_model_too():
    noisy = add_noise(CLEAN, "white")
    noisy[20, 30] = 0
    result = denoise_hsi(noisy, model=restored_from("white").model, stuck="off")
    assert not (result.components == 255).any()
    assert abs(result.restored[20, 30].mean()) < 0.1


def test_standard_errors_do_not_depend_on_the_cut_into_strips(rng):
    noisy = add_noise(CLEAN, "white")
    noisy[:20][rng.random(noisy[:20].shape) < 0.4] = np.nan
    cube = source.ArraySource(noisy)
    plan = plan_by_fitting(cube, np.zeros(60, bool), SolverOptions(), CubeOptions(), no_progress)
    whole, *strips = (
        restore_strip(cube, plan, rows, ["uncertainty"]).uncertainty
        for rows in [slice(0, 56), *blocks(56, 7)]
    )
    assert_allclose(np.concatenate(strips), whole, rtol=0.01)


def test_the_stated_errors_of_a_model_grow_when_it_loses_bands():
    noisy, model = add_noise(CLEAN, "white"), restored_from("white").model
    result = denoise_hsi(noisy, model=model, bad_bands=np.arange(60) % 3 > 0, uncertainty=True)
    covered = np.abs(result.restored - CLEAN) < 1.96 * result.uncertainty
    assert result.summary["spatial"]
    assert covered[..., ::3].mean() > 0.88
