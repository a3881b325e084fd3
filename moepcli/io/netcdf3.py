"""Reading classic NetCDF, which is not HDF5."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from moepcli.io.cube.metadata import decode_text
from moepcli.io.cube.reader import ReadOptions
from moepcli.io.formats import WRITERS
from moepcli.io.variables.catalog import Catalog, Variable, choose_array
from moepcli.io.variables.container import ContainerCube


class NetCdf3Cube(ContainerCube):
    format = "netcdf3"
    title = "NetCDF"
    is_netcdf = True

    def own_writer(self, format: str) -> str | None:
        return WRITERS[format] if format == "netcdf" and self.axes.order == "brc" else None

    def _open(self, options: ReadOptions) -> None:
        stream = self._resources.enter_context(self.path.open("rb"))
        file = netcdf_file(stream, mmap=True, maskandscale=False)
        self._resources.callback(_close, file)
        self.catalog = Catalog(groups={"": _attributes(file)})
        for name, stored in file.variables.items():
            self.catalog.variables[_text(name)] = Variable(
                _text(name),
                stored.data.shape,
                stored.data.dtype,
                partial(np.array, stored.data),
                _attributes(stored),
                tuple(map(_text, stored.dimensions)),
            )
        cube = choose_array(self.path, self.catalog, options.dataset)
        arrays = {_text(name): stored.data for name, stored in file.variables.items()}
        self._adopt(cube, arrays[cube.name], options)


def _attributes(item: Any) -> Mapping[str, Any]:
    # SciPy has no public listing, and sets each attribute on the object as well.
    return {_text(name): value for name, value in item._attributes.items()}


def _text(name: str) -> str:
    """SciPy decodes names as Latin-1, but they are UTF-8."""
    return decode_text(name.encode("latin-1")).replace("/", "_")


def _close(file: Any) -> None:
    """The memory map goes with the last array on it, which SciPy would warn about."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        file.close()
