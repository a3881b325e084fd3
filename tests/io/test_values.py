import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from moepcli.io.cube.metadata import Metadata, no_bad_bands
from moepcli.io.cube.values import Encoding, decode
from tests.io.cube_files import CUBE, rewrite


def described(**fields):
    return Metadata(no_bad_bands(1), **fields)


@pytest.mark.parametrize(
    ("dtype", "fill", "stored", "missing"),
    [
        ("f4", -0.9999, [-0.9999, -1, np.inf, np.nan], [1, 0, 1, 1]),
        (">f4", -3.40282e38, [np.finfo("f4").min, 0], [1, 0]),
        ("f4", -1e300, [-1, 0], [0, 0]),
        ("u2", -9999, [55537, 0], [0, 0]),
        ("i4", 2**31 - 1, [2**31 - 1, 2**31 - 2], [1, 0]),
        ("u8", 2**64 - 1, [2**64 - 1, 2**64 - 2], [1, 0]),
        ("i2", 0.5, [0, 1], [0, 0]),
    ],
)
def test_fill_values_are_found_in_the_stored_dtype(dtype, fill, stored, missing):
    assert_array_equal(np.isnan(decode(np.array(stored, dtype), described(nodata=fill))), missing)


@given(
    dtype=st.sampled_from(["u1", "i2", "u2", "i4", "i8", "u8", "f4"]),
    fill=st.sampled_from([0, 255, -9999, -32768, 65535, 2**31 - 1, -3.4028234663852886e38]),
    nearby=st.lists(st.floats(-2, 2), min_size=1, max_size=5),
)
def test_a_value_never_becomes_the_fill_value(dtype, fill, nearby):
    encoding = Encoding.choose(np.dtype(dtype), described(nodata=fill, masked=True))
    values = np.array([np.nan, 1e30, -1e30, *(fill + np.array(nearby))])
    before = values.copy()
    again = decode(encoding.encode(values), described(nodata=encoding.fill))
    assert_array_equal(np.isnan(again), np.isnan(before))
    assert_array_equal(values, before)


def test_integers_are_rounded_and_clipped():
    values = np.float32([-3, 1.4, 1.6, 7e4])
    assert_array_equal(Encoding(np.dtype("u2")).encode(values), [0, 1, 2, 65535])
    assert Encoding(np.dtype("i4")).encode(np.float32([3e9]))[0] == 2**31 - 1


def test_a_fill_value_that_float32_cannot_hold_becomes_nan():
    assert np.isnan(Encoding.choose(np.dtype("f4"), described(nodata=-1.7e308)).fill)


@pytest.mark.parametrize(
    ("dtype", "offset", "spread", "written"),
    [
        *(("i4", 2e9, 1, "f8"), ("u8", 2**40, 100, "f8"), ("f8", -1e6, 1e-4, "f8")),
        *(("i4", 2e9, 1e4, "f4"), ("i4", 1e5, 1, "f4"), ("f8", 1e9, 0, "f4")),
    ],
)
def test_restored_is_float64_only_where_float32_would_coarsen_it(
    tmp_path, dtype, offset, spread, written
):
    np.save(tmp_path / "x.npy", cube := (offset + spread * CUBE.astype(float)).astype(dtype))
    writer = rewrite(tmp_path / "x.npy")
    assert (writer.dtype, len(writer.warnings)) == (written, written == "f8")
    assert np.abs(np.load(writer.path) - cube.astype(float)).max() <= 0.01 * np.std(cube)


def test_a_type_that_the_format_lacks_is_kept_or_said_to_be_widened(tmp_path):
    np.save(path := tmp_path / "x.npy", CUBE.astype("f2"))
    kept = rewrite(path, dtype="same", values=CUBE * 100.0)
    assert (np.load(kept.path).max(), kept.dtype, kept.warnings) == (65504, "f2", [])
    assert "has no float16" in rewrite(path, "envi", dtype="same").warnings[0]
