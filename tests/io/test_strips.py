import itertools
import tracemalloc
from contextlib import ExitStack

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from moepcli.io.cube import strips
from moepcli.io.cube.raw import RawArray
from moepcli.io.cubes import create_cube, open_cube
from tests.io.cube_files import CUBE, arranged

ORDERS = ["".join(order) for order in itertools.permutations("rcb")]


@pytest.fixture(params=["memory", "disk"])
def scratch(request, monkeypatch):
    monkeypatch.setattr(strips, "PIECE_BYTES", 300)
    if request.param == "disk":
        monkeypatch.setattr(strips, "MEMORY_SCRATCH_BYTES", 0)


class Counting:
    def __init__(self, array):
        self.array, self.shape, self.dtype = array, array.shape, array.dtype
        self.reads = np.zeros(array.shape, int)

    def __getitem__(self, box):
        self.reads[box] += 1
        return self.array[box].copy()


@pytest.mark.parametrize("order", ORDERS)
def test_tall_blocks_are_decoded_once(scratch, order):
    source = Counting(arranged(CUBE, order))
    with ExitStack() as resources:
        reader = strips.StripReader(source, order, resources, strips.from_rcb((17, 3, 2), order))
        for start, stop in [(18, 19), (2, 3), (15, 19), (0, 19)]:
            assert_array_equal(reader.read(start, stop), CUBE[start:stop])
    assert (source.reads == 1).all()


@pytest.mark.parametrize("order", ORDERS)
def test_strips_land_in_any_axis_order(tmp_path, scratch, order):
    expected = arranged(CUBE, order)
    with ExitStack() as resources, (tmp_path / "x").open("w+b") as file:
        target = RawArray(file, expected.shape, CUBE.dtype, offset=3)
        writer = strips.StripWriter(target, order, resources, tmp_path)
        for start in range(0, 19, 5):
            writer.write(start, CUBE[start : start + 5])
        writer.finish()
        assert_array_equal(strips.StripReader(target, order, resources).read(6, 9), CUBE[6:9])
    assert (tmp_path / "x").read_bytes()[3:] == expected.tobytes()
    assert [path.name for path in tmp_path.iterdir()] == ["x"]


@pytest.mark.parametrize(
    ("order", "format"), [("C", "envi"), ("C", "hdf5"), ("C", "mat"), ("F", "npy")]
)
def test_memory_follows_the_strip_and_not_the_file(tmp_path, monkeypatch, order, format):
    monkeypatch.setattr(strips, "PIECE_BYTES", 1 << 17)
    monkeypatch.setattr(strips, "MEMORY_SCRATCH_BYTES", 0)
    values = np.ones((400, 100, 50), np.float32, order=order)
    np.save(tmp_path / "x.npy", values)
    with (
        open_cube(tmp_path / "x.npy") as cube,
        create_cube(tmp_path, "restored", cube, role="restored", format=format) as writer,
    ):
        tracemalloc.start()
        for start in range(0, 400, 10):
            writer.write(start, cube.read(start, start + 10))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 4
