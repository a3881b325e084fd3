import pickle

import numpy as np
import pytest
from numpy.lib import format as npy_format
from numpy.testing import assert_array_equal

from moepcli.errors import InputError
from tests.io.cube_files import CUBE, arranged, assert_refused, read, rewrite, write_envi


@pytest.mark.parametrize("order", ["rcb", "brc", "rbc", "cbr"])
@pytest.mark.parametrize("layout", ["C", "F"])
def test_the_axis_order_is_kept_unless_npy_is_asked_for(tmp_path, order, layout):
    stored = np.array(arranged(CUBE, order), ">i2", order=layout)
    np.save(tmp_path / "x.npy", stored)
    assert_array_equal(np.load(rewrite(tmp_path / "x.npy", axes=order).path), stored)
    assert_array_equal(np.load(rewrite(tmp_path / "x.npy", "npy", axes=order).path), CUBE)


@pytest.mark.parametrize(("shape", "doubted"), [((10, 8, 16), False), ((6, 20, 20), True)])
def test_assumed_axes_are_reported(tmp_path, shape, doubted):
    np.save(tmp_path / "x.npy", np.zeros(shape))
    cube = read(tmp_path / "x.npy")[0]
    assert (cube.shape, cube.describe()["axes_from"]) == (shape, "assumed")
    assert bool(cube.warnings) == doubted
    with pytest.raises(InputError, match="once each"):
        read(tmp_path / "x.npy", axes="rrb")


@pytest.mark.parametrize(
    ("array", "words"),
    [(CUBE[None], "4-D"), (CUBE[:0], "empty"), (CUBE * 1j, "complex"), (CUBE.astype(str), "type")],
)
def test_what_is_no_cube_is_refused(tmp_path, array, words):
    np.save(tmp_path / "x.npy", array)
    assert_refused(tmp_path / "x.npy", words)


def test_nothing_is_unpickled(tmp_path, monkeypatch):
    np.save(tmp_path / "x.npy", CUBE.astype(object))
    monkeypatch.delattr(pickle, "load")
    assert_refused(tmp_path / "x.npy", "pickled")


def test_a_huge_claim_is_refused(tmp_path):
    with (tmp_path / "x.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**7,) * 3}
        npy_format.write_array_header_2_0(file, header)
    assert_refused(tmp_path / "x.npy", "truncated")


def test_a_factor_that_npy_cannot_hold_is_mentioned(tmp_path):
    writer = rewrite(write_envi(tmp_path, reflectance_scale_factor=10000), "npy")
    assert "scale factors" in writer.warnings[0]
    assert_array_equal(np.load(writer.path), CUBE)
