import gzip
import os
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import spectral
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from moepcli.errors import InputError
from moepcli.io.cube import limits
from tests.io.cube_files import (
    CUBE,
    WAVELENGTHS,
    arranged,
    assert_refused,
    envi_text,
    raster,
    read,
    rewrite,
    write_envi,
    write_hdf5,
)

ACCENTED = os.fsdecode("é 1.v2".encode())
LISTED = ",\n ".join(map(str, WAVELENGTHS))
TEXT = envi_text(wavelength=f"{{{LISTED}}}", wavelength_units="µm")
SPELLINGS = {
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "bom": TEXT.encode("utf-8-sig"),
    "utf16": TEXT.encode("utf-16"),
    "two encodings": TEXT.encode() + "note = é\n".encode("latin-1"),
    "latin1": TEXT.encode("latin-1"),
    "case and padding": TEXT.replace("data type = ", " DATA  Type\t=")
    .replace("bil", "Bil")
    .encode(),
    "comments": (TEXT + "; bands = 3\n\n; note = {open\nsensor type =\n").encode(),
    "nested braces": (TEXT + "description = {\n roi = {3, 4}\nlines = 2\n}\n").encode(),
    "stray brace": TEXT.replace("ENVI\n", "ENVI\nnote = {a { b}\n").encode(),
    "brace on the next line": TEXT.replace("= {", "=\n{").encode(),
    "leading commas": TEXT.replace(",\n", "\n,").encode(),
    "trailing comma": TEXT.replace("}", ",\n}").encode(),
    "no commas": TEXT.replace(",", "").encode(),
    "padded with zeros": TEXT.replace("µm", "µm\0").encode() + bytes(20),
}


@pytest.fixture(autouse=True)
def spectral_reads_utf8(monkeypatch):
    """It opens headers in the locale's encoding, which may be ASCII."""

    def opened(file, mode, *rest):
        return Path(file).open(mode, *rest, encoding=None if "b" in mode else "utf-8")

    monkeypatch.setattr("spectral.io.envi.builtins", SimpleNamespace(open=opened))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_is_read_and_rewritten_for_other_readers(tmp_path, spelling):
    path = write_envi(tmp_path)
    path.write_bytes(SPELLINGS[spelling])
    cube, values = read(path)
    assert_array_equal(values, CUBE)
    assert (cube.metadata.wavelength_units, cube.warnings) == ("µm", [])
    header, data = rewrite(path).files
    image = spectral.open_image(str(header))
    assert image.bands.centers == WAVELENGTHS
    assert_array_equal(image.open_memmap(), CUBE)
    with raster(data) as file:
        assert_array_equal(file.read(), arranged(CUBE, "brc"))


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize("zipped", [False, True])
def test_offset_byte_order_and_gzip_are_undone(tmp_path, interleave, zipped):
    fields = {"header_offset": 3, "file_compression": int(zipped)}
    path = write_envi(tmp_path, CUBE.astype(">f8"), interleave, **fields)
    content = b"abc" + (tmp_path / "x.img").read_bytes()
    (tmp_path / "x.img").write_bytes(gzip.compress(content) if zipped else content)
    image = spectral.open_image(str(rewrite(path).path))
    assert image.metadata["interleave"] == interleave
    assert "file compression" not in image.metadata
    assert_array_equal(image.open_memmap(), CUBE)


@pytest.mark.parametrize(
    "names",
    [
        ("x.img.hdr", "x.img"),
        ("x.hdr", "x"),
        ("x.hdr", "x.cube"),
        ("X.HDR", "x.Raw"),
        (f"{ACCENTED}.hdr", ACCENTED),
    ],
)
def test_the_pair_is_found_from_either_file(tmp_path, names):
    write_envi(tmp_path, names=names)
    for name in names:
        assert read(tmp_path / name)[0].files == [tmp_path / name for name in names]


def test_among_several_data_files_only_the_size_decides(tmp_path):
    path = write_envi(tmp_path)
    (tmp_path / "x").mkdir()
    (tmp_path / "x.dat").write_bytes(b"short")
    assert read(path)[0].files[1].name == "x.img"
    (tmp_path / "x.dat").write_bytes(bytes(CUBE.nbytes))
    assert_refused(path, r"x\.img, x\.dat")


def test_raw_values_that_start_like_a_tiff_stay_raw(tmp_path):
    cube = CUBE.copy()
    cube.flat[:2] = np.frombuffer(b"II*\0", "i2")
    write_envi(tmp_path, cube, "bip")
    assert_array_equal(read(tmp_path / "x.img")[1], cube)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"bands": None}, "no 'bands'"),
        ({"bands": "five"}, "whole number"),
        ({"lines": 0}, "at least 1"),
        ({"lines": 20}, "need 1400 bytes but it holds 1330"),
        ({"lines": 10**12, "samples": 10**12}, "truncated"),
        ({"lines": 10**6, "samples": 10**3, "file_compression": 1}, "decompressed size"),
        ({"file_compression": 1}, "damaged"),
        ({"interleave": "bxq"}, "unknown interleave"),
        ({"interleave": None}, "no interleave"),
        ({"data_type": 6}, "complex"),
        ({"byte_order": 2}, "0 or 1"),
        ({"major_frame_offsets": "{0, 8}"}, "frame offsets"),
        ({"read_procedures": "{a, b}"}, "read procedures"),
        ({"file_type": "ENVI Spectral Library"}, "not an image"),
        ({"data_ignore_value": "-9999,0"}, "--nodata"),
        ({"extra": "lines = 3\n"}, "twice"),
        ({"extra": "description = {open\n"}, "never closed"),
        ({"extra": " " * limits.HEADER_BYTES}, "size limit"),
    ],
)
def test_a_bad_header_is_refused_with_its_cause(tmp_path, fields, words):
    assert_refused(write_envi(tmp_path, **fields), words)


def test_an_esri_header_is_named(tmp_path):
    write_envi(tmp_path).write_text("BYTEORDER I\nNROWS 19\nNCOLS 7\n")
    assert_refused(tmp_path / "x.img", "ESRI")


@pytest.mark.parametrize(
    ("fields", "words"),
    [({"byte_order": None}, "byte order"), ({"lines": 9}, "extra bytes"), ({"bbl": "{0}"}, "bbl")],
)
def test_a_doubtful_header_earns_a_warning(tmp_path, fields, words):
    cube = read(write_envi(tmp_path, **fields))[0]
    assert words in cube.warnings[0]
    assert not cube.metadata.bad_bands.any()


def test_keys_and_comments_are_copied_as_written(tmp_path):
    extra = "Start Time = UTC: 14:45\nfwhm = {1.50, 1.50, 2.0, 2.0, 3e0}\n;Lens (mm) = 23\n"
    written = rewrite(write_envi(tmp_path, extra=extra)).path.read_text()
    assert set(extra.splitlines()) <= set(written.splitlines())


def test_a_float32_fill_value_keeps_its_spelling(tmp_path):
    path = write_envi(tmp_path, np.full((2, 2, 2), -0.9999, "f4"), data_ignore_value=-0.9999)
    output = rewrite(path).path
    assert "data ignore value = -0.9999\n" in output.read_text()
    assert np.isnan(read(output)[1]).all()


def test_wavelengths_are_found_in_band_names(tmp_path):
    names = ", ".join(f"{value} Nanometers" for value in WAVELENGTHS)
    path = rewrite(write_envi(tmp_path, band_names=f"{{{names}}}")).path
    assert spectral.open_image(str(path)).bands.centers == WAVELENGTHS


def test_long_lists_stay_within_gdals_line_length(tmp_path):
    wavelengths = np.linspace(400, 2500, 1500)
    datasets = {"cube": np.ones((2, 3, 1500), "f4"), "wavelength": wavelengths}
    header, data = rewrite(write_hdf5(tmp_path / "x.h5", datasets), "envi").files
    assert spectral.open_image(str(header)).bands.centers == wavelengths.tolist()
    with raster(data) as file:
        assert float(file.tags(1500)["wavelength"]) == 2500


PIECES = ["{", "}", "\n", "\r", "=", ",", ";", " ", "lines", "byte_order", "1", "é", "\x0b"]
TRICKY = st.lists(st.sampled_from(PIECES), min_size=1, max_size=9).map("".join)


@pytest.mark.filterwarnings("ignore:Parameters with non-lowercase names")
@settings(max_examples=60)
@given(key=TRICKY, value=TRICKY, name=TRICKY)
def test_text_from_a_file_cannot_pass_for_a_key(key, value, name):
    with tempfile.TemporaryDirectory() as folder:
        attributes = {"/": {key: value, "note": f"{value}\nbands = 1\n{value}"}}
        datasets = {"cube": CUBE, "band_names": [f"a{name}"] * 5}
        header, data = rewrite(write_hdf5(Path(folder, "x.h5"), datasets, attributes), "envi").files
        cube, values = read(header)
        assert (len(cube.metadata.band_names), cube.warnings) == (5, [])
        assert_array_equal(values, CUBE)
        assert_array_equal(spectral.open_image(str(header)).open_memmap(), CUBE)
        with raster(data) as file:
            assert_array_equal(file.read(), arranged(CUBE, "brc"))


RICH = envi_text(
    wavelength=f"{{{LISTED}}}",
    bbl="{1, 0, 1, 1, 1}",
    data_ignore_value=-9999,
    reflectance_scale_factor=10000,
    map_info="{UTM, 1, 1, 500000, 4600000, 30, 30, 33, North, WGS-84}",
).encode()
INSERTS = [*(piece.encode() for piece in PIECES), b"-", b"e999", b"nan", b"9" * 5000, b"\0", b""]
EDITS = st.tuples(
    st.integers(0, len(RICH)), st.integers(0, 6), st.sampled_from(INSERTS) | st.binary(max_size=3)
)


@settings(max_examples=250)
@given(edits=st.lists(EDITS, min_size=1, max_size=4), format=st.sampled_from(["same", "geotiff"]))
def test_a_mutated_header_gives_a_cube_or_our_own_error(edits, format):
    text = RICH
    for position, length, insert in edits:
        text = text[:position] + insert + text[position + length :]
    with tempfile.TemporaryDirectory() as folder:
        path = write_envi(Path(folder))
        path.write_bytes(text)
        try:
            cube, values = read(path)
        except InputError as error:
            assert "\n" not in str(error)
            assert "damaged" not in str(error), "a catch-all hid another exception"
            return
        assert values.shape == cube.shape
        assert_array_equal(read(rewrite(path, format, dtype="same").path)[1], values)
