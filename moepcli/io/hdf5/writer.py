"""Writing HDF5 that is also valid NetCDF-4.

h5py only lays the file out. The values go straight into the room that it leaves for them.
"""

import io
import os
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from moepcli.io.cube.metadata import (
    FILL_KEYS,
    RANGE_KEYS,
    decode_text,
    encodable,
    plain_key,
    suits_role,
)
from moepcli.io.cube.reader import refusing_damage
from moepcli.io.cube.strips import from_rcb
from moepcli.io.cube.writer import CubeWriter
from moepcli.io.hdf5.file import ONLY_A_DIMENSION
from moepcli.io.place import Place
from moepcli.io.variables.catalog import Variable
from moepcli.io.variables.container import ContainerCube
from moepcli.io.variables.metadata import EXTRAS, described_values
from moepcli.io.variables.place import place_values

# Where values go: the offset in the file, the order of the axes, and the bands unless all.
Room = tuple[int, str, int | None]

_DIMENSIONS = {"r": "y", "c": "x", "b": "band"}
_MAPPING = "spatial_ref"


class Hdf5Writer(CubeWriter):
    """For a NetCDF-3 input it keeps every variable; for other formats it follows CF's names."""

    suffix = ".h5"
    _order = "rcb"

    def _create(self) -> None:
        # With write errors held back, whatever fails in here comes of reading the input.
        with (
            _DeferredErrorFile(self.path) as stream,
            refusing_damage(self._like.path, self._like.title),
            self._new_file(stream) as file,
        ):
            rooms = self._lay_out(file)
        values = self._open_file(self.path, "r+b")
        for offset, order, bands in rooms:
            self._attach(values, offset, order, bands)

    def _closed(self) -> None:
        """GDAL reads a `.h5` as plain HDF5, off the map, so NetCDF gets its own name too."""
        if self._like.is_netcdf and self.suffix == ".h5":
            self.files.append(twin := self.path.with_suffix(".nc"))
            twin.unlink(missing_ok=True)
            try:
                os.link(self.path, twin)
            except OSError:  # FAT and many network drives have no links
                shutil.copyfile(self.path, twin)

    def _new_file(self, stream: IO[bytes]) -> Any:
        return h5py.File(stream, "w", track_order=True)

    def _lay_out(self, file: Any) -> list[Room]:
        """Write all but the values. Return the room left for each cube."""
        like = self._like
        if self._in_kind and isinstance(like, ContainerCube):
            cube, order = like.parts[0], like.axes.order
            root = like.catalog.groups[""]
            others = [v for v in like.companions() if suits_role(v.leaf, self._role)]
        else:
            (cube, *others), order = self._described_variables(), self._order
            root = self._metadata.extras
        set_attributes(file, {k: v for k, v in root.items() if suits_role(k, self._role)})
        dataset = self._make_room(file, cube.name, cube.shape)
        set_attributes(dataset, self._cube_attributes(cube.attributes))
        for variable in others:
            created = file.create_dataset(variable.name, data=variable.load(), track_order=True)
            set_attributes(created, variable.attributes)
        _attach_dimensions(file, [cube, *others])
        return [(dataset.id.get_offset(), order, None)]

    def _make_room(self, file: Any, name: str, shape: tuple[int, ...]) -> Any:
        settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        settings.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        dtype = self.dtype.newbyteorder("<")
        return file.create_dataset(name, shape, dtype, dcpl=settings, track_order=True)

    def _cube_attributes(self, old: Mapping[str, Any]) -> dict[str, Any]:
        """The input's attributes as far as they are true of this output, and its fill value."""
        new: dict[str, Any] = {}
        for name, value in old.items():
            if plain_key(name) in RANGE_KEYS:
                # Readers would hide the restored values that lie just outside.
                new |= {f"input_{name}": value} if self._role == "restored" else {}
            elif suits_role(name, self._role) and name != "_Unsigned":
                new[name] = value
        if self._metadata.nodata is not None:
            fill = self.dtype.type(self._metadata.nodata)
            spelled = {name: old[name] for name in old if plain_key(name) in FILL_KEYS}
            for name, value in (spelled or {"_FillValue": fill}).items():
                new[name] = np.full((1,) if np.ndim(value) else (), fill)
        return new

    def _described_variables(self) -> list[Variable]:
        """The cube, then the variables that describe it."""
        like, place = self._like, self._resolved_place()
        values = described_values(self._metadata) | place_values(place)
        values.pop(EXTRAS, None)
        variables = _grid_variables(place, like.shape)
        attributes: dict[str, Any] = {"grid_mapping": _MAPPING} if variables else {}
        for name, value in values.items():
            if isinstance(value, str | float):
                attributes |= {} if name in ("crs_wkt", "GeoTransform") else {name: value}
                continue
            if isinstance(value, tuple):
                value = np.array([*map(encodable, value)], h5py.string_dtype())
            dimensions = ("band",) if value.ndim == 1 else ("point", "row_col_x_y_z")
            units = values.get("wavelength_units") if name in ("wavelength", "fwhm") else None
            own = {"units": units} if units else {}
            variables.append(Variable.of(name, value, attributes=own, dimensions=dimensions))
        if "wavelength" in values:
            attributes["coordinates"] = "wavelength"
        shape, axes = (
            from_rcb(like.shape, self._order),
            (*map(_DIMENSIONS.__getitem__, self._order),),
        )
        cube = Variable(self.path.stem, shape, self.dtype, np.zeros(0).copy, attributes, axes)
        return [cube, *variables]


class _DeferredErrorFile(io.FileIO):
    """Keeps a failed write from HDF5, which cannot close a file after one, and raises it last."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._failure: OSError | None = None

    def __exit__(self, *_: object) -> None:
        self.close()
        if self._failure:
            raise self._failure

    def write(self, content: Any) -> int:
        rest = memoryview(content)
        try:
            while rest:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._failure = error
        return len(content)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = error
            return 0


def set_attributes(item: Any, attributes: Mapping[str, Any]) -> None:
    for name, value in attributes.items():
        if name.strip():
            item.attrs[encodable(name)[:1000]] = _storable(value)


def _storable(value: Any) -> Any:
    if isinstance(value, bytes):
        value = decode_text(value)
    if isinstance(value, str):
        return encodable(value)
    array = np.asarray(value)
    return array.astype(array.dtype.newbyteorder("=")) if array.dtype.kind in "iuf" else value


def _grid_variables(place: Place, shape: tuple[int, ...]) -> list[Variable]:
    """CF's grid mapping, and the centres of pixels where the grid is not rotated."""
    stated = {k: v for k, v in place_values(place).items() if k in ("crs_wkt", "GeoTransform")}
    if not stated:
        return []
    stated |= {_MAPPING: place.crs} if place.crs else {}
    variables = [Variable.of(_MAPPING, np.int32(0), attributes=stated)]
    if place.transform and not (place.transform[2] or place.transform[4]):
        left, across, _, top, _, down = place.transform
        for name, edge, step, count in (("y", top, down, shape[0]), ("x", left, across, shape[1])):
            centres = edge + step * (np.arange(count) + 0.5)
            axis = {"axis": name.upper(), **_axis_attributes(name, place.crs)}
            variables.append(Variable.of(name, centres, attributes=axis, dimensions=(name,)))
    return variables


def _axis_attributes(name: str, wkt: str | None) -> dict[str, str]:
    """CF's name for the axis, without which GDAL does not take it for a map's."""
    if (wkt or "").startswith("GEOG"):
        standard, way = ("latitude", "north") if name == "y" else ("longitude", "east")
        return {"standard_name": standard, "units": f"degrees_{way}"}
    in_metres = 'UNIT["metre",1' in (wkt or "").replace('"Meter"', '"metre"')
    return {"standard_name": f"projection_{name}_coordinate"} | (
        {"units": "m"} if in_metres else {}
    )


def _attach_dimensions(file: Any, variables: Iterable[Variable]) -> None:
    """Name the axes as NetCDF does: by a coordinate variable, or else by an empty stand-in."""
    variables = list(variables)
    coordinates = {v.name for v in variables if v.dimensions == (v.name,)}
    for name in sorted(coordinates):
        file[name].make_scale(name)
    scales = {name: file[name] for name in coordinates}
    for variable in variables:
        for axis, name in enumerate(() if variable.name in coordinates else variable.dimensions):
            if name not in scales:
                length = variable.shape[axis]
                free = f"{name}_dimension" if name in file else name
                scales[name] = file.create_dataset(free, (length,), "f4", track_order=True)
                scales[name].make_scale(f"{ONLY_A_DIMENSION}.{length:10d}")
            file[variable.name].dims[axis].attach_scale(scales[name])
