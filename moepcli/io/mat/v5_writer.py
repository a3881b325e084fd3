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
        file = self._open_file(self.path)
        file.write(
            _small_variables({key: x for key, x in self._companions().items() if key != name})
        )
        file.write(_matrix_header(name, shape, self.dtype, size))
        file.truncate(self._attach(file, file.tell(), order[::-1]) + -size % 8)

    def _companions(self) -> dict[str, Any]:
        like, metadata = self._like, self._metadata
        if isinstance(like, Mat5Cube):
            kept = [v for v in like.companions() if suits_role(v.leaf, self._role)]
            kept = [variable for variable in kept if variable.dtype.kind != "c"]
            values = {v.leaf: _in_own_class(v) for v in kept if _VARIABLE_NAME.fullmatch(v.leaf)}
        else:
            values = described_values(metadata) | place_values(self._resolved_place())
            values = {name: _for_matlab(value) for name, value in values.items()}
        if metadata.nodata is not None:
            values["nodata"] = self.dtype.type(metadata.nodata)
        return values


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
        parts.append(stream.getvalue()[128:])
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
