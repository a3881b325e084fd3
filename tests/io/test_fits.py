import gzip

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from moepcli.errors import InputError
from moepcli.io.cubes import create_derived_cube, open_cube
from tests.io.cube_files import (
    CUBE,
    WAVELENGTHS,
    arranged,
    assert_refused,
    read,
    rewrite,
    write_envi,
)

PLANES = arranged(CUBE, "brc")
SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 53.1, "CRVAL2": -27.8}
AXIS = {"CTYPE3": "AWAV", "CUNIT3": "Angstrom", "CRVAL3": 4750.0, "CRPIX3": 2.0, "CDELT3": 1.25}


def image(name, data=PLANES, kind=fits.ImageHDU, **cards):
    hdu = kind(np.array(data), name=name)
    hdu.header.update(cards)
    return hdu


def saved(folder, *hdus, **primary):
    first = [] if isinstance(hdus[0], fits.PrimaryHDU) else [fits.PrimaryHDU()]
    units = fits.HDUList([*first, *hdus])
    units[0].header.update(primary)
    units.writeto(folder / "x.fits", checksum=True, overwrite=True)
    return folder / "x.fits"


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "i4", "u4", "i8", "f4", "f8"])
def test_every_type_is_read_and_written_as_astropy_has_it(tmp_path, dtype):
    planes = (PLANES % 100).astype(dtype)
    path = saved(tmp_path, fits.PrimaryHDU(planes))
    cube, values = read(path)
    assert cube.dtype == dtype
    assert_array_equal(arranged(values, "brc"), planes)
    written = fits.getdata(rewrite(path, dtype="same").path)
    assert written.dtype.name == planes.dtype.name
    assert_array_equal(written, planes)


@pytest.mark.parametrize("dtype", ["same", "float32"])
def test_scaled_integers_keep_their_meaning_and_their_blanks(tmp_path, dtype):
    path = saved(tmp_path, image("SCI", BSCALE=0.5, BZERO=10.0, BLANK=int(PLANES[0, 0, 0])))
    assert np.isnan(read(path)[1][0, 0, 0])
    assert_allclose(fits.getdata(rewrite(path, dtype=dtype).path), fits.getdata(path))
    noise = fits.getdata(rewrite(path, role="noise").path)
    assert_allclose(noise, fits.getdata(path) - 10)


def test_restored_keeps_every_extension_and_the_others_no_cube(tmp_path):
    table = fits.BinTableHDU.from_columns([fits.Column("t", "E", array=[1, 2])], name="LOG")
    data = image("DATA", BUNIT="Jy", ERRDATA="STAT", NOTE="long " * 30, **SKY, **AXIS)
    path = saved(tmp_path, data, image("STAT"), table, OBJECT="UDF")
    with fits.open(rewrite(path).path, checksum=True) as new, fits.open(path) as old:
        new.verify("exception")
        assert [hdu.name for hdu in new] == [hdu.name for hdu in old]
        assert WCS(new[1].header).wcs.compare(WCS(old[1].header).wcs)
        assert (new[0].header, new[2].header) == (old[0].header, old[2].header)
        assert new[1].header["NOTE"] == old[1].header["NOTE"]
        assert_array_equal(new["LOG"].data["t"], [1, 2])
    with fits.open(rewrite(path, role="components").path) as new:
        assert [hdu.name for hdu in new] == ["PRIMARY", "DATA", "LOG"]
        assert not {"BUNIT", "ERRDATA"} & set(new[1].header)
    with open_cube(path) as cube, create_derived_cube(tmp_path, "c", cube, ["a", "b"]) as writer:
        writer.write(0, np.ones((*CUBE.shape[:2], 2)))
    assert fits.getheader(writer.path)["CRVAL1"] == 53.1
    assert not writer.warnings
    assert "WCS" in rewrite(path, "envi").warnings[0]


@pytest.mark.parametrize(
    "cards", [{}, {"CTYPE3": "WAVE-LOG"}, {"PC3_3": 2.0}, {"CD1_1": 1, "CD2_2": 1, "CD3_3": 3.0}]
)
def test_wavelengths_agree_with_wcslib(tmp_path, cards):
    path = saved(tmp_path, image("SCI", **AXIS | cards))
    axis = WCS(fits.getheader(path, 1), fix=False).spectral
    cube = read(path)[0]
    assert_allclose(cube.metadata.wavelengths, axis.pixel_to_world_values(np.arange(5)) * 1e10)
    assert cube.metadata.wavelength_units == "Angstroms"


def test_wavelengths_may_stand_in_a_table(tmp_path):
    column = fits.Column("wavelength", "5E", array=[WAVELENGTHS])
    table = fits.BinTableHDU.from_columns([column], name="WCS-TABLE")
    cards = AXIS | {"CTYPE3": "WAVE-TAB", "PS3_0": "WCS-TABLE", "PS3_1": "wavelength"}
    cube = read(saved(tmp_path, image("SCI", **cards), table))[0]
    assert_array_equal(cube.metadata.wavelengths, WAVELENGTHS)


def test_the_spectral_axis_may_be_any_and_a_stokes_axis_is_kept(tmp_path):
    path = saved(tmp_path, image("SCI", CUBE[None], CTYPE1="FREQ", CTYPE4="STOKES"))
    assert_array_equal(read(path)[1], CUBE)
    assert_array_equal(fits.getdata(rewrite(path).path), CUBE[None])


@pytest.mark.parametrize(
    ("name", "cards", "stated"),
    [
        ("STAT", {}, 4),
        ("ERR", {}, 2),
        ("IVAR", {}, 0.25),
        ("UNCERT", {"UTYPE": "VarianceUncertainty"}, 4),
        ("ERROR", {"HDUCLAS3": "INVRMSE"}, 0.5),
    ],
)
def test_any_kind_of_uncertainty_becomes_a_variance(tmp_path, name, cards, stated):
    beside = image(name, np.full(PLANES.shape, stated, "f4"), **cards)
    with open_cube(saved(tmp_path, beside, image("FLUX", BSCALE=2.0))) as cube:
        assert cube.dataset == "FLUX"
        assert_allclose(cube.variance.read(2, 5), np.ones((3, 7, 5)))


def test_each_of_several_cubes_has_its_own_variance(tmp_path):
    hdus = [image(f"IFU.{n}.{kind}", 0 * PLANES + n) for n in (1, 2) for kind in ("DATA", "NOISE")]
    assert_refused(path := saved(tmp_path, *hdus), "several cubes.*IFU.2.DATA")
    with open_cube(path, dataset="ifu.2.data") as cube:
        assert (cube.variance.read(0, 1) == 4).all()


@pytest.mark.parametrize(("primary", "hidden"), [({}, 2), ({"TELESCOP": "JWST"}, 1)])
def test_flagged_and_weightless_values_are_missing(tmp_path, primary, hidden):
    flags, weights = np.zeros(PLANES.shape, "u4"), np.ones(PLANES.shape)
    flags[1, 2, 3], flags[0, 0, 1], weights[4, 4, 4] = 513, 4, 0
    path = saved(tmp_path, image("SCI"), image("IVAR", weights), image("DQ", flags), **primary)
    values = read(path)[1]
    assert np.isnan(values[[2, 4], [3, 4], [1, 4]]).all()
    assert np.isnan(values).sum() == hidden + 1
    assert not np.isnan(read(path, nodata=np.nan)[1]).any()


def test_a_mask_of_pixels_holds_for_all_bands(tmp_path):
    mask = np.eye(*CUBE.shape[:2], dtype="u1")
    values = read(saved(tmp_path, image("SCI"), image("MASK", mask)))[1]
    assert_array_equal(np.isnan(values).all(2), mask)


@pytest.mark.parametrize("dtype", ["i2", "u2", "f4"])
def test_tiles_and_gzip_are_undone(tmp_path, dtype):
    path = saved(tmp_path, image("SCI", PLANES.astype(dtype), fits.CompImageHDU, **AXIS))
    zipped = tmp_path / "x.fits.gz"
    zipped.write_bytes(gzip.compress(path.read_bytes()))
    expected = fits.getdata(path)
    for source in (path, zipped):
        assert_array_equal(arranged(read(source)[1], "brc"), expected)
        data, header = fits.getdata(rewrite(source).path, "SCI", header=True)
        assert_array_equal(data, expected)
        assert header["CRVAL3"] == 4750


def test_another_format_converts_with_its_bands(tmp_path):
    extra = "wavelength units = nm\nwavelength = {1, 2, 3, 4, 5}\nbbl = {1, 0, 1, 1, 1}\n"
    path = rewrite(write_envi(tmp_path, extra=extra), "fits").path
    cube, values = read(path)
    assert_array_equal(values, CUBE)
    assert cube.describe()["bad_bands"] == [1]
    assert_allclose(WCS(fits.getheader(path)).spectral.pixel_to_world_values(4), 5e-9)


def with_card(raw, key, value):
    start = raw.index(key.ljust(8).encode() + b"=")
    return raw[:start] + f"{key:8}= {value:>20}".ljust(80).encode() + raw[start + 80 :]


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda raw: raw[:3000], "truncated"),
        (lambda raw: raw[:400], "no END"),
        (lambda raw: with_card(raw, "NAXIS1", 10**15), "truncated"),
        (lambda raw: with_card(raw, "NAXIS", 10**9), "NAXIS"),
        (lambda raw: with_card(raw, "NAXIS2", -19), "NAXIS2"),
        (lambda raw: with_card(raw, "BITPIX", 12), "BITPIX"),
        (lambda raw: with_card(raw, "NAXIS", 2), "no 3-D image"),
        (lambda raw: raw[80:], "no FITS file"),
    ],
)
def test_a_broken_file_is_refused(tmp_path, damage, words):
    path = saved(tmp_path, fits.PrimaryHDU(PLANES))
    path.write_bytes(damage(path.read_bytes()))
    assert_refused(path, words)


@given(st.integers(0, 900), st.binary(min_size=1, max_size=4))
def test_a_header_with_any_bytes_changed_is_copied_or_refused(tmp_path_factory, place, junk):
    path = saved(tmp_path_factory.mktemp("any"), fits.PrimaryHDU(PLANES), **AXIS)
    raw = path.read_bytes()
    path.write_bytes(raw[:place] + junk + raw[place + len(junk) :])
    try:
        values = read(path)[1]
    except InputError:
        return
    assert_array_equal(read(rewrite(path).path)[1], values)


def test_a_folder_stands_for_its_one_file(tmp_path):
    path = saved(tmp_path, image("SCI"))
    assert read(tmp_path)[0].path == path


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    path = saved(tmp_path, image("SCI"))
    monkeypatch.setattr("moepcli.io.cubes.find_spec", lambda name: None)
    assert_refused(path, r"pip install .moepcli\[fits\]")
