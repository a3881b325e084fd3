"""Reading a Zarr store, chunk by chunk."""

import base64
import json
import posixpath
import warnings
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import zarr

from moepcli.arrays import Array
from moepcli.io import lookups
from moepcli.io.cube import limits
from moepcli.io.cube.reader import ReadOptions
from moepcli.io.variables.catalog import Catalog, Variable, choose_array
from moepcli.io.variables.container import ContainerCube
from moepcli.io.zarr.store import Node, list_store

DIMENSIONS = "_ARRAY_DIMENSIONS"  # where xarray names the axes in version 2
FILL = "_FillValue"


class ZarrCube(ContainerCube):
    """`nodes` are named as in `catalog`. A store that is one array goes by its folder's stem."""

    format = "zarr"
    title = "Zarr"

    def own_writer(self, format: str) -> str | None:
        return "zarr.writer.ZarrCopyWriter" if format == "zarr" else None

    def _open(self, options: ReadOptions) -> None:
        lookups.look_for(self.path, lookups.TREE)
        nodes = list_store(self.path)
        self.is_one_array = nodes[""].is_array
        self.nodes = {self.path.absolute().stem: nodes[""]} if self.is_one_array else nodes
        self.catalog, arrays = Catalog(groups={"": {}}), {}
        for name, node in self.nodes.items():
            if node.is_array:
                arrays[name] = _open_array(node)
                self.catalog.variables[name] = self._variable(name, node, arrays[name])
            else:
                self.catalog.groups[name] = _plain(node.attributes)
        cube = choose_array(self.path, self.catalog, options.dataset)
        self._size = sum(file.stat().st_size for file in self.nodes[cube.name].files)
        self._adopt(cube, arrays[cube.name], options, block=arrays[cube.name].chunks)

    def _bytes_on_disk(self) -> int:
        return self._size

    def _variable(self, name: str, node: Node, array: Any) -> Variable:
        attributes = _plain(node.attributes)
        names = attributes.pop(DIMENSIONS, None) or getattr(array.metadata, "dimension_names", None)
        if node.version == 2 and DIMENSIONS in node.attributes and array.fill_value is not None:
            attributes[FILL] = array.fill_value  # as xarray has it; to others, 0 is only a default
        elif isinstance(fill := attributes.get(FILL), str) and array.dtype.kind == "f":
            with suppress(ValueError):  # xarray's spelling in version 3
                (attributes[FILL],) = np.frombuffer(base64.b64decode(fill, validate=True), "<f8")
        group = posixpath.dirname(name)
        dimensions = tuple(posixpath.join(group, str(axis or "")) for axis in names or ())
        dimensions = dimensions if len(dimensions) == array.ndim else ()
        load = partial(self._load, array)
        return Variable(name, array.shape, array.dtype, load, attributes, dimensions)

    def _load(self, array: Any) -> Array:
        limits.check_whole(self.path, "one chunk", array.chunks, array.dtype.itemsize)
        return np.asarray(array[...])


def _open_array(node: Node) -> Any:
    store = zarr.storage.LocalStore(node.folder, read_only=True)
    with warnings.catch_warnings(action="ignore"):  # of types and codecs outside the specification
        return zarr.open_array(store, mode="r", zarr_format=node.version)


def _plain(attributes: dict[str, Any]) -> dict[str, Any]:
    """Numbers, text and flat lists of either. Anything nested becomes its JSON."""

    def is_flat(value: Any) -> bool:
        items = value if isinstance(value, list) else [value]
        return all(isinstance(item, str | int | float) for item in items)

    return {
        key: value if is_flat(value) else json.dumps(value)
        for key, value in attributes.items()
        if value is not None
    }
