"""Writing NetCDF-4 as GDAL, QGIS and xarray expect it: bands x rows x cols, on CF coordinates."""

from dataclasses import replace
from typing import Any

import numpy as np

from moepcli.io.hdf5.writer import Hdf5Writer, Room
from moepcli.io.variables.catalog import Variable
from moepcli.io.variables.place import GCPS


class NetCdfWriter(Hdf5Writer):
    suffix = ".nc"
    _order = "brc"

    def _lay_out(self, file: Any) -> list[Room]:
        rooms = super()._lay_out(file)
        file.attrs["Conventions"] = np.bytes_("CF-1.8")
        return rooms

    def _described_variables(self) -> list[Variable]:
        variables = [_flat(v) if v.name == GCPS else v for v in super()._described_variables()]
        if not any(variable.name == "y" for variable in variables):
            # GDAL turns a picture upside down unless its y coordinate falls.
            rows, cols, _ = self._like.shape
            for name, centres in (
                ("y", np.arange(rows, 0, -1) - 0.5),
                ("x", np.arange(cols) + 0.5),
            ):
                described = {"axis": name.upper(), "long_name": "position in pixels"}
                variables.append(
                    Variable.of(name, centres, attributes=described, dimensions=(name,))
                )
        return variables


def _flat(points: Variable) -> Variable:
    """GDAL takes any second array of two axes for another raster, and then shows neither."""
    flat = Variable.of(points.name, points.load().ravel(), dimensions=("point_values",))
    return replace(flat, attributes={"long_name": "row, column, x, y and z of each point"})
