import json

import h5py
import numpy as np
import pytest
import spectral
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.scenes import add_noise, mpsnr
from tests.cli.inputs import moepcli
from tests.tasks.hsi.cubes import CLEAN, SAMPLE, real_scene, restored_from

NOISY = add_noise(CLEAN, "mixture")


def denoise(source, out, *options):
    result = moepcli("denoise-hsi", source, "-o", out, *options)
    assert result.exit_code == 0, result.stderr
    return json.loads((out / "summary.json").read_text())


@pytest.fixture
def cube(tmp_path):
    np.save(tmp_path / "cube.npy", NOISY)
    return tmp_path / "cube.npy"


def test_the_sample_scene_comes_back_as_envi_that_spectral_opens(tmp_path):
    summary = denoise(SAMPLE, tmp_path, "--write", "restored,noise,components")
    restored, noise, components = (
        spectral.open_image(str(tmp_path / f"{name}.hdr"))
        for name in ("restored", "noise", "components")
    )
    assert restored.bands.centers == spectral.open_image(str(SAMPLE)).bands.centers
    assert_allclose(restored.open_memmap() + noise.open_memmap(), real_scene(), rtol=1e-6)
    assert set(np.unique(components.open_memmap())) <= {*range(1, summary["K_final"] + 1), 255}
    assert len(summary["mixtures"]) == 200
    assert not summary["warnings"]


def test_the_parts_of_a_split_add_up_to_the_noise(cube, tmp_path):
    out = tmp_path / "out"
    summary = denoise(cube, out, "--write", "noise,split,components")
    names = [*range(1, summary["K_final"] + 1), "stripes"]
    parts = [np.load(out / f"noise_{name}.npy") for name in names]
    assert_allclose(sum(parts), np.load(out / "noise.npy"), atol=1e-6)
    assert not parts[0][np.load(out / "components.npy") > 1].any() or summary["K_final"] == 1
    assert parts[-1].mean(0).std() > 0.03


def test_memory_threads_and_a_saved_model_give_the_result_of_the_python_call(cube, tmp_path):
    calls = {
        "fitted": ("--threads", 1, "--write", "restored,model"),
        "small": ("--memory", "8M", "--write", "restored"),
        "saved": ("--model", tmp_path / "fitted/model.h5", "--write", "restored"),
    }
    for name, options in calls.items():
        denoise(cube, tmp_path / name, *options)
        restored = np.load(tmp_path / name / "restored.npy")
        assert_allclose(restored, restored_from("mixture").restored, atol=2e-4, err_msg=name)


def test_bad_bands_pass_through_unless_asked(tmp_path):
    flags = np.arange(60) != 7
    spectral.envi.save_image(str(tmp_path / "x.hdr"), NOISY, metadata={"bbl": (1 * flags).tolist()})
    options = ("--write", "restored", "--format", "npy")
    assert denoise(tmp_path / "x.hdr", tmp_path / "a", *options)["bad_bands"] == [7]
    assert_array_equal(np.load(tmp_path / "a/restored.npy")[..., 7], NOISY[..., 7])
    denoise(tmp_path / "x.hdr", tmp_path / "b", *options, "--restore-bad-bands")
    assert mpsnr(CLEAN[..., 7:8], np.load(tmp_path / "b/restored.npy")[..., 7:8]) > 35


def test_integers_with_a_fill_value_come_back_in_kind(tmp_path):
    stored = np.rint(NOISY * 1e4).astype(np.int16)
    stored[:9, :9] = -9999
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("cube", data=stored).attrs["_FillValue"] = np.int16(-9999)
    denoise(tmp_path / "x.h5", tmp_path / "out", "--dtype", "same", "--write", "restored,noise")
    with h5py.File(tmp_path / "out/restored.h5") as a, h5py.File(tmp_path / "out/noise.h5") as b:
        restored, noise = a["cube"][:], b["cube"][:]
    assert restored.dtype == np.int16
    assert (restored[:9, :9] == -9999).all()
    assert_array_equal((restored + noise)[9:], stored[9:])


@pytest.mark.parametrize(
    ("values", "options", "cause"),
    [(NOISY, ("--rank", 99), "rank 99"), (NOISY * np.nan, (), "nothing is observed")],
)
def test_a_refusal_is_one_line_and_writes_nothing(cube, tmp_path, values, options, cause):
    np.save(cube, values)
    result = moepcli("denoise-hsi", cube, "-o", tmp_path / "out", *options)
    (line,) = result.stderr.splitlines()
    assert (result.exit_code, cause in line, "cube.npy" in line) == (2, True, True)
    assert not (tmp_path / "out").exists()
