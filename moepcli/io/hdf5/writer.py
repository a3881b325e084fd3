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
    decode_text,
    encodable,
    suits_role,
)
from moepcli.io.cube.reader import refusing_damage
from moepcli.io.hdf5.file import ONLY_A_DIMENSION
from moepcli.io.variables.catalog import Variable
from moepcli.io.variables.container import ContainerCube
from moepcli.io.variables.writer import VariablesWriter

# Where values go: the offset in the file, the order of the axes, and the bands unless all.
Room = tuple[int, str, int | None]


class Hdf5Writer(VariablesWriter):
    """For a NetCDF-3 input it keeps every variable; for other formats it follows CF's names."""

    suffix = ".h5"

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
            values = variable.load()
            values = values.astype(h5py.string_dtype()) if values.dtype == object else values
            created = file.create_dataset(variable.name, data=values, track_order=True)
            set_attributes(created, variable.attributes)
        _attach_dimensions(file, [cube, *others])
        return [(dataset.id.get_offset(), order, None)]

    def _make_room(self, file: Any, name: str, shape: tuple[int, ...]) -> Any:
        settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        settings.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        dtype = self.dtype.newbyteorder("<")
        return file.create_dataset(name, shape, dtype, dcpl=settings, track_order=True)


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
