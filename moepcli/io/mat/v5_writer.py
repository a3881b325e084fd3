"""Writing MATLAB's v5 files, in strips."""

import io
import math
import re
import struct
from typing import Any

import numpy as np
from scipy.io import savemat
from scipy.io.matlab import MatWriteError

from moepcli.arrays import Array
from moepcli.errors import InputError
from moepcli.io.cube.metadata import encodable, suits_role
from moepcli.io.cube.writer import CubeWriter
from moepcli.io.mat.classes import CLASSES, preamble
from moepcli.io.mat.v5 import Mat5Cube
from moepcli.io.mat.v5_elements import MATRIX
from moepcli.io.variables.catalog import Variable
from moepcli.io.variables.metadata import described_values
from moepcli.io.variables.place import place_values

VARIABLE_BYTES = 2**31 - 1024

_PREAMBLE_BYTES = 128
_MARKER = b"moepcli puts the cube just here."  # a multiple of 8 bytes, so it is not padded
_INT8, _INT32, _UINT32 = 1, 5, 6
_VARIABLE_NAME = re.compile(r"[A-Za-z]\w{0,62}", re.ASCII)


class Mat5Writer(CubeWriter):
    """SciPy writes the small variables; the cube follows them as one uncompressed element."""

    suffix = ".mat"

    def _create(self) -> None:
        like = self._like
        name, order, shape = self.path.stem, "rcb", tuple(like.shape)
        if isinstance(like, Mat5Cube):
            name, order, shape = like.parts[0].leaf, like.axes.order, like.parts[0].shape
        size = math.prod(shape) * self.dtype.itemsize
        if size > VARIABLE_BYTES:
            raise InputError(
                f"{like.path}: the output would take {size:,} bytes, past the 2 GiB that a MAT "
                "variable holds; use --format hdf5, which MATLAB reads with h5read"
            )
        values, file = self._companions(), self._open_file(self.path)
        top, *fields = like.parts[0].name.split("/") if isinstance(like, Mat5Cube) else [name]
        holder = values.pop(top, None)
        file.write(_small_variables(values))
        head, tail = _matrix_header("" if fields else name, shape, self.dtype, size), b""
        padding = -size % 8
        if fields:
            before, tail = self._around_cube(top, holder, fields, len(head) + size + padding)
            head = before + head
        file.write(head)
        file.seek(self._attach(file, file.tell(), order[::-1]))
        file.write(bytes(padding) + tail)

    def _companions(self) -> dict[str, Any]:
        like = self._like
        if not isinstance(like, Mat5Cube):
            values = described_values(self._metadata) | place_values(self._resolved_place())
            return {name: _for_matlab(value) for name, value in values.items()} | self._fill()
        cube = like.parts[0].name
        kept = {v.name for v in like.companions() if suits_role(v.leaf, self._role)}
        dropped = set(like.catalog.variables) - kept - ({cube} if "/" in cube else set())
        values = {
            v.name: _without(dropped, v.name, _in_own_class(v))
            for v in like.variables
            if v.name not in dropped and v.dtype.kind != "c" and _VARIABLE_NAME.fullmatch(v.name)
        }
        return values if "/" in cube else values | self._fill()

    def _fill(self) -> dict[str, Any]:
        nodata = self._metadata.nodata
        return {} if nodata is None else {"nodata": self.dtype.type(nodata)}

    def _around_cube(
        self, name: str, holder: Any, fields: list[str], length: int
    ) -> tuple[bytes, bytes]:
        """The bytes of a struct before and after the cube's element, which has this `length`.

        SciPy writes the struct with a marker for the cube, and the sizes around that are mended.
        """
        inner = holder
        for field in fields[:-1] if holder else ():
            inner = inner[field]
        marker = np.frombuffer(_MARKER, np.uint8)
        if inner:
            inner |= {fields[-1]: marker} | self._fill()
        content = bytearray(_small_variables({name: holder})[_PREAMBLE_BYTES:] if inner else b"")
        if (found := content.find(_MARKER)) < 0:
            raise InputError(
                f"{self._like.path}: the struct {name!r} holds something that cannot be written "
                "back; save the cube as a variable of its own, or use --format hdf5"
            )
        starts = _enclosing_matrices(content, found)
        start, end = starts[-1], found + len(_MARKER)
        for at in starts[:-1]:
            (size,) = struct.unpack_from("<I", content, at + 4)
            struct.pack_into("<I", content, at + 4, size + length - (end - start))
        return bytes(content[:start]), bytes(content[end:])


def _without(dropped: set[str], name: str, value: Array) -> Any:
    """A struct as a dict, without the fields whose paths are in `dropped`."""
    if not (isinstance(value, np.ndarray) and value.dtype.names and value.size == 1):
        return value
    paths = {field: f"{name}/{field}" for field in value.dtype.names}
    return {
        field: _without(dropped, path, value.flat[0][field])
        for field, path in paths.items()
        if path not in dropped
    }


def _enclosing_matrices(content: bytearray, position: int) -> list[int]:
    """Where the matrix elements that hold this position start, outermost first."""
    starts, at = [], 0
    while at < position:
        kind, size = struct.unpack_from("<II", content, at)
        if kind == MATRIX and position < at + 8 + size:
            starts.append(at)
            size = 0
        at += 8 if kind >> 16 else 8 + size + -size % 8  # a small element is all in its tag
    return starts


def _in_own_class(variable: Variable) -> Array:
    value = variable.load()
    plain = value.dtype.kind in "iuf" and variable.dtype.kind in "iufb"
    return value.astype(variable.dtype) if plain else value


def _for_matlab(value: Any) -> Any:
    if isinstance(value, tuple):
        return np.array([encodable(text) for text in value], dtype=object)
    return encodable(value) if isinstance(value, str) else value


def _small_variables(values: dict[str, Any]) -> bytes:
    """The file's header and these variables, but for any that SciPy cannot write."""
    parts = [preamble("MATLAB 5.0 MAT-file, written by moepcli", 1)]
    for name, value in values.items():
        stream = io.BytesIO()
        try:
            savemat(stream, {name: value}, long_field_names=True, oned_as="column")
        except (MatWriteError, TypeError, ValueError):
            continue
        parts.append(stream.getvalue()[_PREAMBLE_BYTES:])
    return b"".join(parts)


def _matrix_header(name: str, shape: tuple[int, ...], dtype: np.dtype[Any], size: int) -> bytes:
    """All of a numeric array's element up to its `size` bytes of values."""

    def element(kind: int, content: bytes) -> bytes:
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    _, class_code, value_code = CLASSES[dtype.name]
    head = (
        element(_UINT32, struct.pack("<II", class_code, 0))
        + element(_INT32, struct.pack(f"<{len(shape)}i", *shape))
        + element(_INT8, name.encode("latin-1"))
        + struct.pack("<II", value_code, size)
    )
    return struct.pack("<II", MATRIX, len(head) + size + -size % 8) + head
