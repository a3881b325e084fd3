"""Imports within `io` run one way, and the register alone connects a format."""

import ast
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

from moepcli.io import formats
from tests.io.cube_files import CUBE, read, rewrite

IO = Path(formats.__file__).parent
# A part may import only from the levels before its own.
LEVELS = [
    {"lookups"},
    {"__init__", "formats", "model_file", "place", "sidecars"},
    {"gdal"},
    {"cube"},
    {"envi", "npy"},
    {"geotiff", "pictures", "variables"},
    {"hdf5", "netcdf3", "products"},
    {"band_folder", "detect", "fits", "frames", "mat", "planetary", "table", "zarr"},
    {"cubes"},
    {"sensor_files"},
]
LEVEL_OF = {part: level for level, parts in enumerate(LEVELS) for part in parts}
NEW_FORMAT = LEVEL_OF["detect"]


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [(prefix + alias.name).split(".") for alias in node.names]
            yield from (name[2] for name in names if name[:2] == ["moepcli", "io"])


def test_imports_point_down():
    for path in IO.rglob("*.py"):
        part = path.relative_to(IO).parts[0].removesuffix(".py")
        for other in set(imported_parts(path)) - {part}:
            assert LEVEL_OF.get(other, NEW_FORMAT) < LEVEL_OF.get(part, NEW_FORMAT), (path, other)


@pytest.mark.parametrize("folder", [IO, *(path.parent for path in IO.glob("*/__init__.py"))])
def test_no_folder_is_crowded(folder):
    assert len(list(folder.glob("*.py"))) <= 15


TOY = """
import numpy as np
from moepcli.io.cube.axes import Axes
from moepcli.io.cube.metadata import Metadata, no_bad_bands
from moepcli.io.cube.raw import RawArray
from moepcli.io.cube.reader import Cube

class ToyCube(Cube):
    format, title = "toy", "TOY"

    def _open(self, options):
        file = self._resources.enter_context(self.path.open("rb"))
        self._attach(RawArray(file, tuple(file.read(6)[3:]), np.dtype("<i2"), 6), Axes("rcb"))
        self.metadata = Metadata(no_bad_bands(self.shape[2]))
"""


def test_a_format_takes_one_module_and_one_line(tmp_path, monkeypatch):
    (tmp_path / "toy.py").write_text(TOY)
    monkeypatch.setattr("moepcli.io.__path__", [str(IO), str(tmp_path)])
    line = formats.Reader("toy.ToyCube", "npy", "TOY", (b"TOY",), (".toy",))
    monkeypatch.setitem(formats.READERS, "toy", line)
    (tmp_path / "in").mkdir()
    (tmp_path / "in/x.toy").write_bytes(b"TOY" + bytes(CUBE.shape) + CUBE.astype("<i2").tobytes())
    assert_array_equal(read(rewrite(tmp_path / "in").path)[1], CUBE)
