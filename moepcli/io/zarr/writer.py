"""Writing a Zarr store that xarray opens. Each chunk holds whole rows, and is written once."""

import base64
import shutil
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import zarr

from moepcli.arrays import Array
from moepcli.io.cube.metadata import encodable, suits_role
from moepcli.io.variables.catalog import core_axes
from moepcli.io.variables.writer import VariablesWriter
from moepcli.io.zarr.reader import DIMENSIONS, FILL, ZarrCube

_CHUNK_BYTES = 8 << 20


class ZarrWriter(VariablesWriter):
    """From another format: version 2, which most programs read, with CF's names."""

    suffix = ".zarr"
    _version = 2

    def _create(self) -> None:
        self._on_disk = zarr.storage.LocalStore(self.path)
        rows, cols, bands = self._like.shape
        height = min(max(_CHUNK_BYTES // (cols * bands * self.dtype.itemsize), 1), rows)
        self._waiting, self._held = np.empty((height, cols, bands), self.dtype), 0
        with warnings.catch_warnings(action="ignore"):  # of what version 3 has yet to specify
            self._lay_out()
            if self._cube.path:
                zarr.consolidate_metadata(self._on_disk, zarr_format=self._version)

    def _lay_out(self) -> None:
        """Write all but the cube's values."""
        cube, *others = self._described_variables()
        self._create_group("", self._metadata.extras)
        for variable in others:
            values = variable.load()
            values = values.astype(str) if values.dtype == object else values
            array = self._create_array(
                variable.name, values.shape, values.dtype, variable.dimensions, variable.attributes
            )
            array[...] = values
        self._create_cube(cube.name, cube.shape, cube.dimensions, cube.attributes)

    def _create_group(self, name: str, attributes: Mapping[str, Any]) -> None:
        kept = {key: value for key, value in attributes.items() if suits_role(key, self._role)}
        zarr.create_group(
            self._on_disk, path=name, zarr_format=self._version, attributes=_as_json(kept)
        )

    def _create_cube(
        self, name: str, shape: Sequence[int], axes: Sequence[str], attributes: Mapping[str, Any]
    ) -> None:
        self._kept = core_axes(tuple(shape))
        chunks = list(shape)
        chunks[self._kept[self._order.index("r")]] = len(self._waiting)
        attributes = self._cube_attributes(attributes)
        self._cube = self._create_array(name, shape, self.dtype, axes, attributes, chunks)

    def _create_array(
        self,
        name: str,
        shape: Sequence[int],
        dtype: np.dtype[Any],
        axes: Sequence[str],
        attributes: Mapping[str, Any],
        chunks: Sequence[int] | None = None,
    ) -> Any:
        attributes = _as_json(attributes)
        fill = attributes.pop(FILL, None)
        if self._version == 2 and len(axes) == len(shape):
            attributes[DIMENSIONS] = list(axes)
        elif fill is not None and self._version == 3 and dtype.kind == "f":
            attributes[FILL] = base64.b64encode(np.array(fill, "<f8").tobytes()).decode()
        elif fill is not None:
            attributes[FILL] = fill
        return zarr.create_array(
            self._on_disk,
            name=name or None,
            shape=tuple(shape),
            dtype=dtype,
            chunks=tuple(chunks or shape),
            fill_value=fill,
            attributes=attributes,
            zarr_format=self._version,
            dimension_names=tuple(axes) if axes and self._version == 3 else None,
            config={"write_empty_chunks": True},
        )

    def _store(self, start: int, stored: Array) -> None:
        while len(stored):
            count = min(len(stored), len(self._waiting) - self._held)
            self._waiting[self._held : self._held + count] = stored[:count]
            stored, start, self._held = stored[count:], start + count, self._held + count
            if self._held == len(self._waiting) or start == self._like.shape[0]:
                self._flush(slice(start - self._held, start))

    def _flush(self, rows: slice) -> None:
        box: list[slice | int] = [0] * self._cube.ndim
        for axis, letter in zip(self._kept, self._order, strict=True):
            box[axis] = rows if letter == "r" else slice(None)
        order = ["rcb".index(letter) for letter in self._order]
        self._cube[tuple(box)] = self._waiting[: self._held].transpose(order)
        self._held = 0


class ZarrCopyWriter(ZarrWriter):
    """Like its input: the same version, groups, names and axes, and all arrays but other cubes."""

    _like: ZarrCube

    def _lay_out(self) -> None:
        like, cube = self._like, self._like.parts[0]
        self._version, self._order = like.nodes[cube.name].version, like.axes.order
        for name, node in like.nodes.items():
            if not node.is_array:
                self._create_group(name, node.attributes)
        for variable in like.companions():
            node = like.nodes[variable.name]
            for file in node.files if suits_role(variable.leaf, self._role) else ():
                copy = self.path / variable.name / file.relative_to(node.folder)
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file, copy)
        own = like.nodes[cube.name].attributes
        attributes = {key: value for key, value in own.items() if key != DIMENSIONS}
        attributes |= {FILL: cube.attributes[FILL]} if FILL in cube.attributes else {}
        axes = [name.rpartition("/")[2] for name in cube.dimensions]
        self._create_cube("" if like.is_one_array else cube.name, cube.shape, axes, attributes)


def _as_json(attributes: Mapping[str, Any]) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        return encodable(value) if isinstance(value, str) else value

    return {encodable(key): plain(value) for key, value in attributes.items()}
