"""Reading MATLAB's files from v5 to v7."""

import math
import struct
import warnings
import zlib
from functools import cache, partial
from pathlib import Path
from typing import IO

import numpy as np

from moepcli.arrays import Array
from moepcli.errors import InputError
from moepcli.io import limits
from moepcli.io.catalog import Catalog, Variable, candidates
from moepcli.io.cube_reader import ReadOptions
from moepcli.io.mat import CLASSES, MatCube

_DTYPE_OF = {matlab: name for name, (matlab, _, _) in CLASSES.items()}
_DTYPE_OF |= {"char": "U1", "cell": "O", "struct": "O", "logical": "?"}
_COMPRESSED = 15


class Mat5Cube(MatCube):
    """These files cannot be read in part, so the cube is held in memory."""

    def _open(self, options: ReadOptions) -> None:
        self.catalog = _read_catalog(self.path)
        if not candidates(self.catalog) or "/" in (options.dataset or ""):
            self._add_struct_fields()
        variable, size = self._choose(options)
        if size:
            self._adopt_matrix(variable, size, options)
        else:
            self._adopt(variable, variable.load(), options)
        self.dtype = variable.dtype.newbyteorder("=")

    def _stored(self, start: int, stop: int) -> Array:
        # MATLAB saves whole-numbered doubles as integers.
        return super()._stored(start, stop).astype(self.dtype, copy=False)

    def _add_struct_fields(self) -> None:
        pending = [v for v in self.catalog.variables.values() if v.dtype == object and v.size == 1]
        while pending:
            variable = pending.pop()
            record = variable.load()
            for name in record.dtype.names or ():
                inner = Variable.of(f"{variable.name}/{name}", record.flat[0][name])
                self.catalog.variables[inner.name] = inner
                if inner.dtype.names and inner.size == 1:
                    pending.append(inner)
            if record.dtype.names:
                del self.catalog.variables[variable.name]


def _read_catalog(path: Path) -> Catalog:
    from scipy.io import whosmat

    catalog = Catalog()
    with path.open("rb") as file:
        _check_elements(path, file)
        listed = whosmat(file)
    for name, shape, kind in listed:
        if not name.startswith("__") and kind in _DTYPE_OF:
            dtype = np.dtype(_DTYPE_OF[kind])
            load = cache(partial(_load, path, name, shape))
            catalog.variables[name] = Variable(name, tuple(shape), dtype, load)
    return catalog


def _check_elements(path: Path, file: IO[bytes]) -> None:
    """Refuse a cut file, or an element that inflates past the limits, before SciPy allocates."""
    size = path.stat().st_size
    endian = "<" if file.read(128)[126:] == b"IM" else ">"
    while len(tag := file.read(8)) == 8:
        kind, length = struct.unpack(f"{endian}II", tag)
        end = file.tell() + length
        if end > size:
            raise InputError(f"{path}: truncated: needs {end} bytes, has {size}; copy it again")
        if kind == _COMPRESSED:
            inner = zlib.decompressobj().decompress(file.read(min(length, 4096)), 8)
            limits.check_expansion(path, struct.unpack(f"{endian}II", inner)[1], size)
        file.seek(end)
    file.seek(0)


def _load(path: Path, name: str, shape: tuple[int, ...]) -> Array:
    from scipy.io import loadmat

    limits.check_expansion(path, math.prod(shape), path.stat().st_size)
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        value: Array = loadmat(file, variable_names=[name])[name]
    return value
