"""What holds for every format."""

import json
import resource
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_allclose, assert_array_equal

from moepcli.errors import InputError, MoepError
from moepcli.io.cubes import create_cube, open_cube
from tests.io.cube_files import (
    CUBE,
    ENVI_CODES,
    FORMATS,
    assert_refused,
    read,
    rewrite,
    write_envi,
    write_hdf5,
)

DESCRIBED = FORMATS[:-1]
WORDS = st.text("abcXYZ019µé高<>&\"'()=:", min_size=1, max_size=8)


def listed(values):
    return "{" + ", ".join(map(str, values)) + "}"


@st.composite
def described_cubes(draw):
    dtype = np.dtype(draw(st.sampled_from(sorted(ENVI_CODES))))
    # Beyond 2^53 a 64-bit integer has no float of its own. Subnormals move away from a fill of 0.
    elements = {"allow_infinity": False, "allow_subnormal": False} if dtype.kind == "f" else {}
    if dtype.kind != "f" and dtype.itemsize == 8:
        elements = {"min_value": 0, "max_value": 2**53}
    cube = draw(arrays(dtype, array_shapes(min_dims=3, max_dims=3, max_side=9), elements=elements))
    if dtype.kind == "f":  # NetCDF's default fill is missing in any file of named arrays
        cube[cube == 9.969209968386869e36] = 1

    def each(items):
        return st.lists(items, min_size=cube.shape[2], max_size=cube.shape[2]).map(listed)

    optional = {
        "wavelength": each(st.floats(0.1, 3000)),
        "wavelength_units": st.sampled_from(["Nanometers", "µm"]),
        "fwhm": each(st.floats(0.001, 50)),
        "bbl": each(st.sampled_from([0, 1])),
        "band_names": each(WORDS),
        "data_ignore_value": st.sampled_from([0, 7, 127]),
        "data_gain_values": each(st.floats(1.5, 100)),
        "data_offset_values": each(st.floats(-5, 5)),
        "reflectance_scale_factor": st.sampled_from([100, 10000.0]),
        "sensor": WORDS,
    }
    return cube, draw(st.fixed_dictionaries({}, optional=optional))


@pytest.mark.parametrize("format", FORMATS)
@given(case=described_cubes(), interleave=st.sampled_from(["bsq", "bil", "bip"]))
def test_any_cube_and_its_metadata_round_trip(format, case, interleave):
    with tempfile.TemporaryDirectory() as folder:
        path = write_envi(Path(folder), case[0], interleave, **case[1])
        before, values = read(path)
        for next_format in (format, "same", "envi"):
            nodata = before.metadata.nodata if path.suffix == ".npy" else None
            path = rewrite(path, next_format, dtype="same", nodata=nodata).path
        after, again = read(path)
    assert after.dtype == case[0].dtype
    assert_array_equal(again, values)
    for name in vars(before.metadata) if format != "npy" else ():
        assert_array_equal(getattr(after.metadata, name), getattr(before.metadata, name), name)


@pytest.mark.parametrize("format", DESCRIBED)
def test_noise_keeps_the_gain_only_and_components_keep_nothing(tmp_path, format):
    fields = {"data_gain_values": listed([2, 3, 4, 5, 6]), "data_offset_values": listed([9] * 5)}
    source = rewrite(write_envi(tmp_path, data_ignore_value=-1, **fields), format).path
    for path in (tmp_path / "x.hdr", source):
        noise = read(rewrite(path, format, role="noise", dtype="same").path)[0]
        assert (noise.dtype, noise.metadata.offsets, noise.metadata.nodata) == ("f4", None, -1)
        assert_array_equal(noise.metadata.gains, [2, 3, 4, 5, 6])
        labels = read(rewrite(path, format, role="components").path)[0]
        assert labels.dtype == np.uint8
        assert labels.metadata.gains is labels.metadata.offsets is labels.metadata.nodata is None


@pytest.mark.parametrize("format", DESCRIBED)
@pytest.mark.parametrize("dtype", ["float32", "same"])
def test_only_missing_entries_come_back_missing(tmp_path, format, dtype):
    values = np.full(CUBE.shape, 0.2, np.float32)
    values[0], values[1] = np.nan, 0
    path = write_envi(tmp_path, data_ignore_value=0)
    again = read(rewrite(path, format, dtype=dtype, values=values).path)[1]
    assert_allclose(again, values, atol=1 if dtype == "same" else 1e-30)


@pytest.mark.parametrize("format", FORMATS)
def test_threads_read_fresh_strips_in_any_order(tmp_path, format):
    with open_cube(rewrite(write_envi(tmp_path), format).path) as cube:
        cube.read(0, 19)[:] = 0
        starts = [17, 3, 0, 9, 18, 3]
        with ThreadPoolExecutor(3) as pool:
            strips = list(pool.map(lambda start: cube.read(start, start + 2), starts))
        assert cube.read(4, 4).shape == (0, 7, 5)
    for start, strip in zip(starts, strips, strict=True):
        assert strip.flags.c_contiguous and strip.dtype == np.float32
        assert_array_equal(strip, CUBE[start : start + 2])


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("share", [0.1, 0.6, 0.9])
def test_a_cut_file_is_refused(tmp_path, format, share):
    cube = np.tile(CUBE, (4, 4, 1)) + np.arange(76, dtype="i2")[:, None, None]
    writer = rewrite(write_envi(tmp_path, cube), format)
    content = writer.files[-1].read_bytes()
    writer.files[-1].write_bytes(content[: int(len(content) * share)])
    assert_refused(writer.path, "truncated")


def test_rounded_gives_what_is_stored(tmp_path):
    values = np.resize([0.2, -7.6, 1e9, np.nan], CUBE.shape)
    writer = rewrite(write_envi(tmp_path, data_ignore_value=0), dtype="same", values=values)
    assert_array_equal(writer.rounded(values), read(writer.path)[1])
    assert_array_equal(writer.rounded(values).flat[:4], [1, -8, 32767, np.nan])


def test_nodata_joins_the_declared_value_and_nan_sets_it_aside(tmp_path):
    cube = np.resize(np.int16([0, -9999, 5]), CUBE.shape)
    path = write_envi(tmp_path, cube, data_ignore_value=-9999)
    assert_array_equal(read(path, nodata=0)[1].flat[:3], [np.nan, np.nan, 5])
    opened, values = read(path, nodata=float("nan"))
    assert_array_equal(values, cube)
    assert json.loads(json.dumps(opened.describe(), allow_nan=False))["nodata"] == "nan"
    assert "cannot occur" in read(path, nodata=0.5)[0].warnings[0]


def test_values_beyond_float32_are_refused_not_made_infinite(tmp_path):
    with pytest.raises(InputError, match="--dtype same"):
        rewrite(write_envi(tmp_path, CUBE * 1e200))


def test_an_unfinished_or_disordered_output_is_an_error(tmp_path):
    with open_cube(write_envi(tmp_path)) as cube:
        writer = create_cube(tmp_path, "restored", cube, role="restored")
        with pytest.raises(RuntimeError, match="does not continue"):
            writer.write(4, cube.read(4, 8))
        with pytest.raises(RuntimeError, match="closed after 4 rows"), writer:
            writer.write(0, cube.read(0, 4))


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("x.npy", b"", "empty"),
        ("x.hdf", b"\x0e\x03\x13\x01 more", "HDF4"),
        ("x.nc", b"CDF\x05 more", "CDF-5"),
        ("x.npz", b"PK\x03\x04 more", "archive"),
        ("x.h5", b"<html>", "no HDF5 file"),
        ("x.mat", b"version https://git-lfs.github.com", "LFS"),
        ("x.png", b"\x89PNG", "give a folder"),
        ("x.img", b"1234", "no ENVI header"),
    ],
)
def test_other_files_get_their_own_message(tmp_path, name, content, words):
    (tmp_path / name).write_bytes(content)
    assert_refused(tmp_path / name, words)


def test_content_decides_and_not_the_suffix(tmp_path):
    assert read(write_hdf5(tmp_path / "x.mat", {"cube": CUBE}))[0].format == "hdf5"


def test_envi_and_npy_load_no_heavy_library(tmp_path):
    write_envi(tmp_path, map_info="{UTM, 1, 1, 5, 6, 30, 30, 33, North, WGS-84}")
    script = (
        "import sys, pathlib; from moepcli.io.cubes import *\n"
        "for name, format in [('x.hdr', 'same'), ('x.hdr', 'npy'), ('r.npy', 'same')]:\n"
        "    cube, out = open_cube(name), 'q' if name == 'r.npy' else 'r'\n"
        "    with create_cube(pathlib.Path(), out, cube, role='noise', format=format) as writer:\n"
        "        writer.write(0, cube.read(0, 19))\n"
        "print(sorted({'h5py', 'rasterio', 'scipy', 'PIL', 'numba'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path) == b"[]\n"


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("share", [0.01, 0.5, 0.999])
def test_a_write_that_fails_is_reported_and_nothing_is_printed(tmp_path, capfd, format, share):
    path = write_envi(tmp_path, np.tile(CUBE, (3, 3, 3)))
    room = int(rewrite(path, format).files[-1].stat().st_size * share)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises((OSError, MoepError)) as caught:
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            rewrite(path, format)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not isinstance(caught.value, InputError)
    assert capfd.readouterr().err == ""
