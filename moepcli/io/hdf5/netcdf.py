"""Writing NetCDF-4 as GDAL, QGIS and xarray expect it: bands x rows x cols, on CF coordinates."""

from dataclasses import replace
from typing import Any

import numpy as np

from moepcli.arrays import Array
from moepcli.io.hdf5.copy import Hdf5CopyWriter
from moepcli.io.hdf5.writer import Hdf5Writer, Room
from moepcli.io.variables.catalog import Variable
from moepcli.io.variables.place import GCPS


class NetCdfCopyWriter(Hdf5CopyWriter):
    """For NetCDF-4 that is laid out so already."""

    suffix = ".nc"


class NetCdfWriter(Hdf5Writer):
    suffix = ".nc"
    _order = "brc"

    def _lay_out(self, file: Any) -> list[Room]:
        rooms = super()._lay_out(file)
        file.attrs.setdefault("Conventions", np.bytes_("CF-1.8"))
        return rooms

    def _described_variables(self) -> list[Variable]:
        cube, *others = (_flat(v) if v.name == GCPS else v for v in super()._described_variables())
        rows, cols, bands = self._like.shape
        others.append(_coordinate("band", np.arange(1, bands + 1, dtype=np.int32), "band number"))
        if not any("GeoTransform" in variable.attributes for variable in others):
            # GDAL turns a picture without a map grid upside down, unless its y coordinate falls.
            others.append(_coordinate("y", np.arange(rows, 0, -1) - 0.5, "pixels from the bottom"))
            others.append(_coordinate("x", np.arange(cols) + 0.5, "pixels from the left"))
            unmapped = {k: v for k, v in cube.attributes.items() if k != "grid_mapping"}
            cube = replace(cube, attributes=unmapped)
        return [cube, *others]


def _coordinate(name: str, values: Array, meaning: str) -> Variable:
    axis = {} if name == "band" else {"axis": name.upper()}
    return Variable.of(name, values, attributes={"long_name": meaning, **axis}, dimensions=(name,))


def _flat(points: Variable) -> Variable:
    """GDAL takes any second array of two axes for another raster, and then shows neither."""
    flat = Variable.of(points.name, points.load().ravel(), dimensions=("point_values",))
    return replace(flat, attributes={"long_name": "row, column, x, y and z of each point"})
