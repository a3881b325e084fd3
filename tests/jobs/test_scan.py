"""References, variances and detectors, from their files to the fit and the outputs."""

import json
import pickle
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from moepcli import InputError, denoise_hsi
from moepcli.jobs.hsi import _Reopened
from moepcli.jobs.requests.hsi import CubeRequest
from moepcli.jobs.sensor.scan import OpenScan
from tests.cli.inputs import clean_and_noisy, moepcli
from tests.io.cube_files import CUBE, arranged, read, write_envi, write_hdf5, write_tiff

REFLECTANCE = clean_and_noisy("denoise-hsi")[0] / 250
SAMPLES = np.arange(19 * 7, dtype="i2").reshape(19, 7) % 9


@pytest.fixture
def opened():
    with ExitStack() as stack:
        yield lambda path, **fields: OpenScan(path, replace(CubeRequest.default(), **fields), stack)


@pytest.fixture
def raw(rng):
    dark, gain = rng.normal(300, 15, (20, 24)), rng.normal(3000, 200, (20, 24))
    seen = {"scan": REFLECTANCE, "dark": np.zeros((16, 1, 1)), "white": np.ones((16, 1, 1))}
    return {name: rng.normal(dark + gain * x, 30).round().astype("u2") for name, x in seen.items()}


def specim(folder, raw, name="leaf", extra=""):
    (capture := folder / "capture").mkdir(exist_ok=True)
    for prefix, kind in (("", "scan"), ("DARKREF_", "dark"), ("WHITEREF_", "white")):
        stem = prefix + name
        write_envi(capture, raw[kind], names=(f"{stem}.hdr", f"{stem}.raw"), extra=extra)
    return capture / f"{name}.hdr"


@pytest.mark.parametrize("extra", ["", "reflectance scale factor = 4095\ndata ignore value = 0\n"])
def test_a_scan_folder_comes_back_as_reflectance(tmp_path, raw, extra):
    specim(tmp_path, raw, extra=extra)
    words = ("denoise-hsi", tmp_path, "-o", tmp_path / "out", "--write", "restored,noise")
    summary = json.loads(moepcli(*words, "--calibrate", "--dtype", "same", "--json").stdout)
    cube, restored = read(tmp_path / "out/restored.hdr")
    assert np.std(restored - REFLECTANCE) < 0.005
    assert cube.metadata.multipliers() is None
    assert np.isnan(cube.metadata.nodata)
    assert summary["warnings"][0] == "leaf.hdr in capture is read"
    assert set(summary["sensor"]["files"]) == {"dark", "white"}
    result = denoise_hsi(raw["scan"], dark=raw["dark"], white=raw["white"])
    assert_allclose(result.restored, restored, atol=1e-5)
    assert_allclose(result.noise, read(tmp_path / "out/noise.hdr")[1], atol=1e-5)


def test_only_its_own_references_make_a_scan_stale(tmp_path, raw):
    words = ("denoise-hsi", specim(tmp_path, raw), "-o", tmp_path / "out", "--write", "summary")
    words += ("--calibrate", "--skip-existing")
    moepcli(*words)
    specim(tmp_path, raw, "stone")
    assert "Skipped" in moepcli(*words).stdout
    write_envi(
        tmp_path / "capture", raw["white"][1:], names=("WHITEREF_leaf.hdr", "WHITEREF_leaf.raw")
    )
    assert "Wrote" in moepcli(*words).stdout


def test_unused_references_earn_a_warning_and_change_nothing(tmp_path, raw, opened):
    specim(tmp_path, raw)
    scan = opened(tmp_path)
    assert "--calibrate" in scan.warnings[-1]
    assert_array_equal(scan.source.read(0, 24), raw["scan"])


def test_each_scan_finds_its_own_references_or_is_refused(tmp_path, raw, opened):
    path, other = specim(tmp_path, raw), specim(tmp_path, raw, "stone")
    assert opened(path, calibrate=True).used["white"].endswith("WHITEREF_leaf.hdr")
    (tmp_path / "capture/WHITEREF_stone.hdr").rename(tmp_path / "capture/white.hdr")
    with pytest.raises(InputError, match="could each be"):
        opened(other, calibrate=True)
    with pytest.raises(InputError, match="no white reference"):
        opened(write_envi(tmp_path), calibrate=True)


def test_references_are_read_with_the_inputs_axes_or_as_one_line(tmp_path, raw, opened):
    for name, cube in raw.items():
        np.save(tmp_path / f"{name}.npy", arranged(cube, "brc"))
    np.save(tmp_path / "line.npy", raw["white"].mean(0))
    for white in ("white.npy", "line.npy"):
        scan = opened(tmp_path / "scan.npy", axes="brc", calibrate=True, white=tmp_path / white)
        assert np.std(scan.source.read(0, 24) - REFLECTANCE) < 0.012


@pytest.mark.parametrize(
    "text",
    [
        "1\n2\n3\n4.5\n5",
        "1,2,3,4.5,5",
        "nm;variance\n400;1\n410;2\n420;3\n430;4,5\n440;5",
        "400 410 420 430 440\n1 2 3 4.5 5",
    ],
)
def test_a_variance_for_each_band(tmp_path, opened, text):
    (tmp_path / "v.txt").write_text(text)
    source = opened(write_envi(tmp_path), variance=tmp_path / "v.txt").source
    assert source.variance.read(3, 5).ravel().tolist() == [1, 2, 3, 4.5, 5]


def test_a_cube_of_variances_reaches_a_worker_too(tmp_path):
    variances = CUBE.astype("f4")
    variances[0, 0, 0] = 0
    np.save(tmp_path / "d.npy", SAMPLES)
    files = {"variance": write_tiff(tmp_path / "v.tif", variances), "detectors": tmp_path / "d.npy"}
    remote = _Reopened(write_envi(tmp_path), replace(CubeRequest.default(), **files), CUBE.shape)
    remote = pickle.loads(pickle.dumps(remote))
    assert_array_equal(remote.variance.read(0, 19), np.where(variances > 0, variances, np.nan))
    assert_array_equal(remote.detectors, SAMPLES)


def test_a_fits_files_own_variance_may_be_set_aside(tmp_path, opened):
    hdus = [fits.PrimaryHDU(CUBE), fits.ImageHDU(CUBE, name="VAR")]
    fits.HDUList(hdus).writeto(path := tmp_path / "x.fits")
    assert opened(path).source.variance is not None
    assert opened(path, variance="off").source.variance is None


@pytest.mark.parametrize(
    ("flag", "array", "words"),
    [
        ("variance", np.ones(4), "each of the 5 bands"),
        ("variance", -np.ones(5), "above 0"),
        ("variance", CUBE[1:], "18 x 7 x 5"),
        ("detectors", SAMPLES.T, "7 x 19"),
    ],
)
def test_what_does_not_fit_the_cube_is_refused_by_name(tmp_path, opened, flag, array, words):
    np.save(tmp_path / "side.npy", array)
    with pytest.raises(InputError, match=f"side.npy: .*{words}"):
        opened(write_envi(tmp_path), **{flag: tmp_path / "side.npy"})


def test_detectors_come_from_pictures_and_lookup_tables(tmp_path, opened):
    cube = write_envi(tmp_path, names=("ang2017_rdn_img.hdr", "ang2017_rdn_img"))
    assert opened(cube).source.detectors is None
    Image.fromarray(SAMPLES.astype("u2")).save(tmp_path / "d.png")
    for picture in (tmp_path / "d.png", write_tiff(tmp_path / "d.tif", SAMPLES[..., None])):
        assert_array_equal(opened(cube, detectors=picture).source.detectors, SAMPLES)
    emit = write_hdf5(tmp_path / "emit.nc", {"reflectance": CUBE, "location/glt_x": SAMPLES})
    write_envi(
        tmp_path, np.dstack([-SAMPLES, SAMPLES * 0]), names=("ang2017_glt.hdr", "ang2017_glt")
    )
    for scan in (opened(cube), opened(emit), opened(cube, detectors=emit)):
        assert_array_equal(scan.source.detectors, SAMPLES - 1)
    assert opened(cube, detectors="off").source.detectors is None
    swath = write_hdf5(tmp_path / "swath.nc", {"reflectance": CUBE[1:], "location/glt_x": SAMPLES})
    assert opened(swath).source.detectors is None


def test_a_table_is_restored_as_spectra_in_no_order(tmp_path, rng):
    clean, noisy = (cube.reshape(-1, 24) for cube in clean_and_noisy("denoise-hsi"))
    order = rng.permutation(len(clean))
    np.savetxt(tmp_path / "x.tsv", noisy[order], delimiter="\t")
    everything = "restored,noise,components,coefficients,uncertainty,split,report,finds"
    run = moepcli("denoise-hsi", tmp_path / "x.tsv", "-o", tmp_path / "o", "--write", everything)
    assert run.exit_code == 0, run.stderr
    restored = np.loadtxt(tmp_path / "o/restored.tsv")
    assert np.std(restored - clean[order]) < 1
    assert_allclose(restored + np.loadtxt(tmp_path / "o/noise.tsv"), noisy[order], atol=1e-4)
    assert_allclose(
        denoise_hsi(noisy.astype(float), table=True).restored[order], restored, atol=0.1
    )
    assert (tmp_path / "o/finds.csv").read_text().startswith("row,col,band,extent,flux,signif")
