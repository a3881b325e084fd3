"""Writing NetCDF-4 as GDAL, QGIS and xarray expect it: bands x rows x cols, on CF coordinates."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from moepcli.arrays import Array
from moepcli.io.hdf5.copy import Hdf5CopyWriter
from moepcli.io.hdf5.writer import Hdf5Writer, Room
from moepcli.io.variables.catalog import Variable
from moepcli.io.variables.place import GCPS

_LONGEST_NAME = 240  # bytes, of NetCDF's 256; the rest tell names apart that have become alike


class _CfPacking(Hdf5Writer):
    def _cube_attributes(self, old: Mapping[str, Any]) -> dict[str, Any]:
        """CF lets only integers have a scale and an offset of another type than their own.

        A number that would lose digits by that keeps its type, as readers accept either.
        """
        new = super()._cube_attributes(old)
        stated = {key: np.asarray(new[key]) for key in new.keys() & {"scale_factor", "add_offset"}}
        if self.dtype.kind != "f" or any(n.dtype.kind not in "iuf" for n in stated.values()):
            return new
        with np.errstate(over="ignore"):
            cast = {key: number.astype(self.dtype) for key, number in stated.items()}
        is_exact = all((_as_printed(cast[key]) == _as_printed(stated[key])).all() for key in cast)
        return new | cast if is_exact else new


class NetCdfCopyWriter(_CfPacking, Hdf5CopyWriter):
    """For NetCDF-4 that is laid out so already."""

    suffix = ".nc"


class NetCdfWriter(_CfPacking):
    suffix = ".nc"
    _order = "brc"

    def _lay_out(self, file: Any) -> list[Room]:
        rooms = super()._lay_out(file)
        for name in list(file.attrs):
            if (legal := _legal_name(name)) != name and not self._in_kind:
                while legal in file.attrs:
                    legal += "_"
                file.attrs[legal] = file.attrs.pop(name)
        if version := _cf_version(file):
            file.attrs.setdefault("Conventions", np.bytes_(version))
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


def _cf_version(file: Any) -> str | None:
    """None for a grid that CF cannot name. Unsigned and 64-bit integers came with 1.9."""
    arrays = [item for item in file.values() if isinstance(item, h5py.Dataset)]
    mappings = [item for item in arrays if {"crs_wkt", "GeoTransform"} & item.attrs.keys()]
    if any("grid_mapping_name" not in item.attrs for item in mappings):
        return None
    is_newer = any(item.dtype.kind == "u" or item.dtype == np.int64 for item in arrays)
    return "CF-1.9" if is_newer else "CF-1.8"


def _legal_name(name: str) -> str:
    """The library reads other names but will not write them. A leading underscore is its own.

    >>> _legal_name("(rough) speed in mm/s ")
    'x(rough) speed in mm_s'
    """
    name = re.sub(r"[/\x00-\x1f\x7f]", "_", unicodedata.normalize("NFC", name)).strip()
    name = name if name[:1].isalnum() else f"x{name}"
    return name.encode()[:_LONGEST_NAME].decode(errors="ignore").strip()


def _coordinate(name: str, values: Array, meaning: str) -> Variable:
    axis = {} if name == "band" else {"axis": name.upper()}
    return Variable.of(name, values, attributes={"long_name": meaning, **axis}, dimensions=(name,))


def _flat(points: Variable) -> Variable:
    """GDAL takes any second array of two axes for another raster, and then shows neither."""
    flat = Variable.of(points.name, points.load().ravel(), dimensions=("point_values",))
    return replace(flat, attributes={"long_name": "row, column, x, y and z of each point"})


def _as_printed(numbers: Array) -> Array:
    """As we read a float32: 0.0001, and not 0.000099999997."""
    return np.array([float(str(number)) for number in numbers.ravel()])
