"""A result meets its truth by names and wavelengths, however either is stored."""

import json

import numpy as np
import pytest

from moepcli import denoise_hsi, score
from tests.cli.inputs import clean_and_noisy, moepcli
from tests.io.cube_files import write_envi

CLEAN, NOISY = clean_and_noisy("denoise-hsi")
CENTRES = np.arange(400.0, 640, 10)
PLAIN = score(NOISY, CLEAN)


def named(cube, centres=CENTRES):
    coordinates = {"y": np.arange(len(cube)), "wavelength": ("band", centres)}
    return pytest.importorskip("xarray").DataArray(cube, coordinates, ("y", "x", "band"))


def described(folder, name, cube, centres):
    listed = "{" + ", ".join(map(str, centres)) + "}"
    return write_envi(folder, cube, names=(f"{name}.hdr", name), wavelength=listed)


def test_a_constant_band_counts_in_the_spectral_angle():
    turn, tilt = np.linspace(-0.5, 0.9, 9) * np.ones((8, 1)), np.radians(20)
    normals = np.dstack([np.sin(turn), 0 * turn, np.cos(turn)])
    scores = score(normals * np.cos(tilt) + [0, np.sin(tilt), 0], normals)
    assert (scores.spectral_angle, scores.skipped_bands) == (pytest.approx(20), [1])


@pytest.mark.parametrize("unit", [1, 1000])
def test_files_pair_their_bands_by_wavelength_in_any_order_and_unit(tmp_path, rng, unit):
    order = rng.permutation(24)
    result = described(tmp_path, "a", NOISY[..., order], (CENTRES[order] + 0.5) / unit)
    found = json.loads(
        moepcli("score", result, described(tmp_path, "b", CLEAN, CENTRES), "--json").stdout
    )
    assert found["band_psnr"] == pytest.approx(PLAIN.band_psnr)
    assert "another order" in found["warnings"][0]


def test_other_wavelengths_earn_a_warning():
    scores = score(named(NOISY, CENTRES + 10), named(CLEAN))
    assert scores.mpsnr == PLAIN.mpsnr
    assert "not the truth's" in scores.warnings[0]


def test_data_arrays_are_lined_up_by_names_and_coordinates():
    result = named(NOISY)[::-1, :, ::-1].transpose("x", "band", "y")
    truth = named(CLEAN).transpose("band", "y", "x")
    mask = (named(CLEAN)[..., 0] > 120).T
    assert score(result, truth).band_ssim == pytest.approx(PLAIN.band_ssim)
    assert score(result, truth, mask=mask).rmse == pytest.approx(
        score(NOISY, CLEAN, mask=mask.values.T).rmse
    )


@pytest.mark.parametrize("truth", [CLEAN, np.moveaxis(CLEAN, 2, 0)])
def test_a_plain_truth_may_be_upright_or_stored_like_the_result(truth):
    axes = slice(20), slice(None), slice(None)
    result = named(NOISY[axes]).transpose("band", "y", "x")
    truth = truth[axes] if truth is CLEAN else truth[:, :20]
    assert score(result, truth).mpsnr == pytest.approx(score(NOISY[axes], CLEAN[axes]).mpsnr)


def test_what_denoise_hsi_takes_and_returns_is_scored(tmp_path):
    image = pytest.importorskip("spectral").open_image(
        str(described(tmp_path, "a", CLEAN, CENTRES))
    )
    assert score(NOISY, image).mpsnr == pytest.approx(PLAIN.mpsnr)
    result = denoise_hsi(NOISY, method="svd", rank=4)
    assert score(result, CLEAN).mpsnr == score(result.restored, CLEAN).mpsnr > PLAIN.mpsnr


def test_a_table_of_spectra_is_a_cube_of_one_column():
    frames = (
        pytest.importorskip("pandas").DataFrame(x[0], columns=CENTRES) for x in (NOISY, CLEAN)
    )
    noisy, clean = frames
    expected = score(NOISY[:1], CLEAN[:1]).mpsnr
    assert score(noisy.iloc[:, ::-1], clean).mpsnr == pytest.approx(expected)
    assert score(named(NOISY)[0].T, named(CLEAN)[0]).mpsnr == pytest.approx(expected)
    assert score(NOISY[0], CLEAN[0], kind="cube").mpsnr == pytest.approx(expected)


def test_a_mask_survives_dask():
    hidden = np.ma.masked_greater(np.where(CLEAN > 150, 1e6, CLEAN), 1e5)
    lazy = pytest.importorskip("dask.array").from_array(hidden, chunks=10)
    assert score(NOISY, lazy).rmse == score(NOISY, hidden).rmse < 3
