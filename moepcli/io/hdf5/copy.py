"""Writing an HDF5 file like its input: the same groups, attributes and smaller datasets."""

from collections.abc import Callable
from functools import partial
from typing import Any

import h5py
import numpy as np

from moepcli.io.cube.metadata import suits_role
from moepcli.io.cube.values import Encoding
from moepcli.io.hdf5.file import holds_references
from moepcli.io.hdf5.reader import Hdf5Cube
from moepcli.io.hdf5.writer import Hdf5Writer, Room, set_attributes
from moepcli.io.variables.catalog import Variable, ancestors, core_axes


class Hdf5CopyWriter(Hdf5Writer):
    _like: Hdf5Cube

    def _choose_encoding(self, same_dtype: bool) -> Encoding:
        encoding, like = super()._choose_encoding(same_dtype), self._like
        if (
            isinstance(like, Hdf5Cube)
            and like.prisma
            and like.metadata.nodata is None
            and self._role != "components"
        ):
            return Encoding(encoding.dtype, 0, reserved=False)
        return encoding

    def _lay_out(self, file: Any) -> list[Room]:
        like = self._like
        self._copy_surroundings(file)
        rooms: list[Room] = []
        for part in like.parts:
            dataset = self._make_room(file, part.name, part.shape)
            self._describe(dataset, part)
            bands = part.shape[core_axes(part.shape)[like.axes.order.index("b")]]
            rooms.append((dataset.id.get_offset(), like.axes.order, bands))
        if like.prisma:
            for name, value in like.prisma.root_attributes(self._role).items():
                file.attrs.modify(name, value)
        self._relink(file)
        return rooms

    def _copy_surroundings(self, file: Any) -> None:
        """Everything but the cubes. On the way to a cube, its scale and fill follow the role."""
        like, source = self._like, self._like.file
        above = ancestors(like.parts[0].name)
        suits = partial(suits_role, role=self._role)
        for name in like.catalog.groups:
            group = file.create_group(name, track_order=True) if name else file["/"]
            _copy_attributes(source[name or "/"], group, suits if name in above else bool)
        for variable in like.companions():
            dataset = source[variable.name]
            beside = variable.name.rpartition("/")[0] == above[0]
            if holds_references(dataset.id.get_type()):
                self.warnings.append(f"{variable.name!r} holds references and is not copied")
            elif suits(variable.leaf) or not beside:
                if dataset.dtype.hasobject:  # HDF5's own copy spoils the fill value of strings
                    file.create_dataset(variable.name, data=variable.load(), dtype=dataset.dtype)
                else:
                    source.copy(dataset, file, variable.name, without_attrs=True)
                _copy_attributes(dataset, file[variable.name], bool)

    def _describe(self, dataset: Any, part: Variable) -> None:
        """Attributes that stay as they are keep their exact type."""
        wanted = self._cube_attributes(part.attributes)
        if part.name in self._like.catalog.variables:
            same = {name for name, value in wanted.items() if value is part.attributes.get(name)}
            _copy_attributes(self._like.file[part.name], dataset, same.__contains__)
        set_attributes(dataset, {k: v for k, v in wanted.items() if k not in dataset.attrs})

    def _relink(self, file: Any) -> None:
        """Dimension scales and soft links point into their own file, so they are made anew."""
        catalog = self._like.catalog
        for variable in catalog.variables.values():
            for axis, scale in enumerate(variable.dimensions if variable.name in file else ()):
                if scale in catalog.variables and scale in file and file[scale].is_scale:
                    file[variable.name].dims[axis].attach_scale(file[scale])
        for name, target in catalog.aliases.items():
            if target in catalog.variables | catalog.groups and target in file:
                file[name] = h5py.SoftLink(f"/{target}")


def _copy_attributes(source: Any, target: Any, wanted: Callable[[str], bool]) -> None:
    """With their exact types, since HDF5 and NetCDF know their own attributes by those."""
    for name in source.attrs:
        old = source.attrs.get_id(name)
        kind = old.get_type()
        if not isinstance(name, str) or not wanted(name) or holds_references(kind):
            continue
        if old.dtype.hasobject:
            target.attrs.create(name, source.attrs[name], dtype=old.dtype)
            continue
        new = h5py.h5a.create(target.id, name.encode(), kind.copy(), old.get_space())
        if old.shape is not None and all(old.shape):
            content = np.empty(old.shape, f"V{kind.get_size()}")
            old.read(content, mtype=kind)
            new.write(content, mtype=kind)
