"""The outputs on request, the controls, and `--method mnf`, through the command line."""

import json

import numpy as np
import pytest
import rasterio
import spectral
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.transform import Affine

from benchmarks.scenes import add_noise, mixed_scene
from moepcli.io.cubes import open_cube
from tests.cli.inputs import moepcli

CLEAN = mixed_scene(40, 36, 24)
NOISY = add_noise(CLEAN, "white")
PLACE = {"crs": rasterio.CRS.from_epsg(32633), "transform": Affine(30, 0, 5e5, 0, -30, 46e5)}
WAVELENGTHS = np.linspace(400, 975, 24)
SUFFIXES = {
    "envi": "hdr",
    "geotiff": "tif",
    "hdf5": "h5",
    "netcdf": "nc",
    "mat": "mat",
    "npy": "npy",
}


def run(source, out, *options):
    result = moepcli("denoise-hsi", source, "-o", out, *options)
    assert result.exit_code == 0, result.stderr
    return json.loads((out / "summary.json").read_text())


def read(path):
    with open_cube(path, nodata=-9999) as cube:  # NPY keeps the fill, but cannot declare it
        return cube.read(0, cube.shape[0])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.fixture
def restore(tmp_path):
    """From a cube and options to the restored cube and the summary."""

    def call(values, *options):
        np.save(tmp_path / "cube.npy", values)
        summary = run(
            tmp_path / "cube.npy", tmp_path / "out", "--write", "restored,model", *options
        )
        return np.load(tmp_path / "out/restored.npy"), summary

    return call


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    """A folder with an ENVI scene on the map, with a corner of fill and a bad band, and its run."""
    folder, values = tmp_path_factory.mktemp("scene"), NOISY.copy()
    values[:5, :5] = -9999
    header = {
        "wavelength": WAVELENGTHS.tolist(),
        "bbl": [0] + [1] * 23,
        "data ignore value": -9999,
        "map info": "{UTM, 1, 1, 500000, 4600000, 30, 30, 33, North, WGS-84, units=Meters}",
    }
    spectral.envi.save_image(str(folder / "scene.hdr"), values, metadata=header)
    run(folder / "scene.hdr", folder / "out", "--write", "restored,model,coefficients,uncertainty")
    return folder


def test_coefficients_and_their_library_rebuild_the_restored_cube(scene):
    bands = json.loads((scene / "out/summary.json").read_text())["bands"]
    library = spectral.envi.open(str(scene / "out/basis.hdr"))
    images, restored = (read(scene / f"out/{name}.hdr") for name in ("coefficients", "restored"))
    assert_allclose(library.bands.centers, WAVELENGTHS)
    assert_array_equal(np.isnan(images[..., 0]), np.isnan(restored[..., 1]))
    assert not library.spectra[:, 0].any()
    rebuilt = images[5:] @ library.spectra[:, 1:] + bands["mean"][1:]
    assert rms(rebuilt - restored[5:, :, 1:]) < 0.05 * rms(NOISY - CLEAN)
    assert (np.diff(np.nanstd(images, (0, 1))) < 0).all()
    # In deviations of the noise: a detector may take their noise's covariance as the identity.
    white = library.spectra[:, 1:] / bands["noise_level"][1:]
    assert_allclose(white @ white.T, np.eye(len(white)), atol=0.2)


def test_the_uncertainty_is_the_size_of_the_error(scene):
    errors, restored = (read(scene / f"out/{name}.hdr") for name in ("uncertainty", "restored"))
    assert np.isnan(errors[:5, :5]).all()
    assert np.isnan(errors[..., 0]).all()
    assert 0.7 < rms(((restored - CLEAN) / errors)[5:, :, 1:]) < 1.4


@pytest.mark.parametrize("format", SUFFIXES)
def test_coefficients_and_uncertainty_come_in_every_format_and_on_the_map(scene, tmp_path, format):
    options = ("--model", scene / "out/model.h5", "--write", "coefficients,uncertainty")
    run(scene / "scene.hdr", tmp_path, "--format", format, *options)
    for name in ("coefficients", "uncertainty"):
        path = tmp_path / f"{name}.{SUFFIXES[format]}"
        assert_allclose(read(path), read(scene / f"out/{name}.hdr"), rtol=1e-3, atol=1e-3)
        if format in ("envi", "geotiff", "netcdf"):
            with rasterio.open(path.with_suffix(".img") if format == "envi" else path) as file:
                assert {"crs": file.crs, "transform": file.transform} == PLACE
    assert (tmp_path / "basis.sli").exists()


def test_mnf_is_that_of_spectral_and_its_model_applies(restore, tmp_path):
    noisy = add_noise(CLEAN, "gaussian").astype(np.float64)
    mnf = spectral.mnf(spectral.calc_stats(noisy), spectral.noise_from_diffs(noisy))
    restored, summary = restore(noisy, "--method", "mnf", "--rank", 5)
    assert (summary["method"], summary["rank"], summary["spatial"]) == ("mnf", 5, False)
    assert_allclose(restored, mnf.denoise(noisy, num=5), atol=1e-5)
    model, other = (tmp_path / "out/model.h5").rename(tmp_path / "model.h5"), noisy[:9] * 1.1
    restored, summary = restore(other, "--model", model)
    assert summary["method"] == "mnf"
    assert_allclose(restored, mnf.denoise(other, num=5), atol=1e-5)
    restored, _ = restore(noisy, "--model", model, "--bad-bands", 3)
    assert rms(restored - CLEAN) < 0.7 * rms(noisy - CLEAN)


def test_mnf_fills_gaps_and_leaves_empty_pixels(restore, rng):
    gaps = rng.random(NOISY.shape) < 0.03
    gappy = np.where(gaps, np.nan, NOISY)
    gappy[:3] = np.nan
    restored, _ = restore(gappy, "--method", "mnf")
    assert np.isnan(restored[:3]).all()
    errors = (restored - CLEAN)[3:]
    assert rms(errors) < 0.7 * rms(NOISY - CLEAN)
    assert rms(errors[gaps[3:]]) < 0.6 * rms(CLEAN - CLEAN.mean((0, 1)))  # what a band's mean gives


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("spectra", [1, 3])
def test_mnf_keeps_a_cube_with_fewer_spectra_than_its_rank(restore, spectra):
    repeated = NOISY[..., :spectra].repeat(10, axis=2)
    restored, summary = restore(repeated, "--method", "mnf", "--rank", 8)
    assert summary["rank"] == spectra
    assert_allclose(restored, repeated, atol=1e-4)


def test_named_bands_pass_through(restore):
    restored, summary = restore(NOISY, "--bad-bands", "0-2,23")
    assert summary["bad_bands"] == [0, 1, 2, 23]
    assert np.flatnonzero((restored == NOISY).all((0, 1))).tolist() == [0, 1, 2, 23]


def test_values_at_a_given_saturation_are_never_lowered(restore):
    level = float(np.quantile(NOISY, 0.9).round(2))
    clipped = np.minimum(NOISY, level)
    restored, summary = restore(clipped, "--saturation", level)
    assert (restored >= clipped)[clipped == clipped.max()].all()
    assert rms((restored - CLEAN)[level > NOISY]) < 0.6 * rms(NOISY - CLEAN)
    assert "saturation" in [kind["kind"] for kind in summary["noise_kinds"]]


def test_stuck_off_refills_nothing(restore, rng):
    stuck = NOISY.copy()
    stuck[rng.random(NOISY.shape[:2]) < 0.3, 9] = 0.95
    assert restore(stuck)[1]["bands"]["stuck_share"][9] == pytest.approx(0.3, abs=0.05)
    assert not any(restore(stuck, "--stuck", "off")[1]["bands"]["stuck_share"])


def test_stripes_at_a_given_angle_are_removed(restore, rng):
    clean = mixed_scene(64, 64, 12)
    rows, cols = np.indices(clean.shape[:2])
    lines = np.rint(cols * np.cos(np.radians(12.5)) - rows * np.sin(np.radians(12.5))).astype(int)
    striped = add_noise(clean, "white") + rng.normal(0, 0.1, (100, 12))[lines]
    (told, summary), (untold, _) = (restore(striped, "--stripes", way) for way in (12.5, "off"))
    assert rms(told - clean) < 0.75 * rms(untold - clean)
    angles = [kind["angle"] for kind in summary["noise_kinds"] if "angle" in kind]
    assert angles[0] == pytest.approx(12.5, abs=0.5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--bad-bands 20-24", "band 24, but the bands are 0 to 23"),
        ("--bad-bands 5-2", "0-4,103-112"),
        ("--bad-bands 0-22", "at least 2 bands"),
        ("--saturation nan", "finite"),
        ("--stuck on", "'auto', 'off'"),
        ("--stripes 200", "-180 to 180"),
        ("--stripes nan", "-180 to 180"),
        ("--stripes slanted", "degrees"),
        ("--method mnf --rank 2", "diagonal neighbours"),
    ],
)
def test_a_refusal_is_one_line_and_writes_nothing(tmp_path, options, cause):
    np.save(tmp_path / "cube.npy", NOISY[:1] if "mnf" in options else NOISY)
    result = moepcli("denoise-hsi", tmp_path / "cube.npy", "-o", tmp_path / "out", *options.split())
    assert result.exit_code == 2
    (line,) = result.stderr.splitlines()
    assert cause in line
    assert not (tmp_path / "out").exists()
