"""Reading MATLAB's files from v5 to v7."""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import IO

import numpy as np
from scipy.io import loadmat, whosmat

from moepcli.arrays import Array
from moepcli.errors import InputError
from moepcli.io import limits
from moepcli.io.catalog import Catalog, Variable, candidates
from moepcli.io.cube_reader import ReadOptions, refusing_damage
from moepcli.io.mat import CLASSES, MatCube

_DTYPE_OF = {matlab: name for name, (matlab, _, _) in CLASSES.items()}
_DTYPE_OF |= {"char": "U1", "cell": "O", "struct": "O", "logical": "?"}
_COMPRESSED, _COMPLEX, _HEAD_BYTES = 15, 0x800, 4096
_CHAR_CLASS, _UNICODE_CODES = 4, (16, 17, 18)
_PLAIN_CLASSES = {_CHAR_CLASS, *(code for _, code, _ in CLASSES.values())}
_VALUE_CODES = {*_UNICODE_CODES, *(code for _, _, code in CLASSES.values())}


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
        if variable.load().shape != variable.shape:
            raise ValueError("a variable does not have its declared shape")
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
    catalog = Catalog()
    with path.open("rb") as file:
        complex_flags = list(_checked_elements(path, file))
        file.seek(0)
        listed = whosmat(file)
    for (name, shape, kind), is_complex in zip(listed, complex_flags, strict=True):
        if not name.startswith("__") and kind in _DTYPE_OF:
            dtype = np.dtype(complex if is_complex else _DTYPE_OF[kind])
            load = cache(partial(_load, path, name, shape))
            catalog.variables[name] = Variable(name, tuple(shape), dtype, load)
    return catalog


def _checked_elements(path: Path, file: IO[bytes]) -> Iterator[bool]:
    """Whether each variable is complex. What would exhaust memory or crash SciPy is refused."""
    size = path.stat().st_size
    endian = "<" if file.read(128)[126:] == b"IM" else ">"
    while len(tag := file.read(8)) == 8:
        kind, length = struct.unpack(f"{endian}II", tag)
        end = file.tell() + length
        if end > size:
            raise InputError(f"{path}: truncated: needs {end} bytes, has {size}; copy it again")
        head = file.read(min(length, _HEAD_BYTES))
        head = (
            zlib.decompressobj().decompress(head, _HEAD_BYTES)
            if kind == _COMPRESSED
            else tag + head
        )
        words = np.frombuffer(head, f"{endian}u4", len(head) // 4).tolist()
        limits.check_expansion(path, words[1], size)
        flags = words[4]
        if flags & 0xFF in _PLAIN_CLASSES and _value_code(words) not in _VALUE_CODES:
            raise ValueError("a variable's values are of no known type")
        yield bool(flags & _COMPLEX)
        file.seek(end)


def _value_code(words: list[int]) -> int:
    """The type of an array's values, which follow its flags, its shape and its name."""
    position = 2
    for _ in range(3):
        packed_into_tag = words[position] >> 16
        position += 2 if packed_into_tag else 2 + 2 * math.ceil(words[position + 1] / 8)
    return words[position] & 0xFFFF


def _load(path: Path, name: str, shape: tuple[int, ...]) -> Array:
    limits.check_expansion(path, math.prod(shape), path.stat().st_size)
    with refusing_damage(path, "MAT"), path.open("rb") as file:
        with warnings.catch_warnings(action="ignore"):
            value: Array = loadmat(file, variable_names=[name])[name]
        return value
