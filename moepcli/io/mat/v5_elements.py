"""Walking the elements of a MAT v5 file, whose codes and counts SciPy trusts until it crashes."""

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Literal

import numpy as np

from moepcli.errors import InputError
from moepcli.io.cube import limits
from moepcli.io.mat.classes import CLASSES

CELL, STRUCT, CHAR = 1, 2, 4
MATRIX = 14

_OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 3, 5, 16, 17
_COMPRESSED, _UNICODE = 15, (16, 17, 18)
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_NUMERIC_CLASSES = {code for _, code, _ in CLASSES.values()}
_VALUE_DTYPES = {code: name for name, (_, _, code) in CLASSES.items()}
_VALUE_DTYPES |= dict(zip(_UNICODE, ("uint8", "uint16", "uint32"), strict=True))
_PIECE_BYTES = 1 << 16
_DEEPEST = 100


@dataclass(frozen=True)
class Header:
    """What an array declares before its values."""

    name: str
    shape: tuple[int, ...]
    class_code: int
    is_complex: bool = False
    is_logical: bool = False


def list_variables(path: Path) -> Iterator[tuple[int, Header]]:
    """Each variable's place in the file, and its header. No values are read."""
    size, start = path.stat().st_size, 128
    with path.open("rb") as file:
        while start + 8 <= size:
            walk = _Walk(path, file, start)
            if walk.end > size:
                raise InputError(
                    f"{path}: truncated: needs {walk.end} bytes, has {size}; copy it again"
                )
            yield start, walk.variable()
            start = walk.end


def check_variable(path: Path, start: int) -> None:
    """Raise unless SciPy can safely load the variable at `start`."""
    with path.open("rb") as file:
        walk = _Walk(path, file, start)
        walk.contents(walk.variable(), depth=0)


class _Walk:
    """Takes one variable's elements in the order that SciPy does, which ignores nested lengths."""

    def __init__(self, path: Path, file: IO[bytes], start: int) -> None:
        self._path, self._file, self._size = path, file, path.stat().st_size
        file.seek(126)
        self._endian: Literal["<", ">"] = "<" if file.read(2) == b"IM" else ">"
        file.seek(start)
        kind, length = struct.unpack(f"{self._endian}II", file.read(8))
        self.end = start + 8 + length
        self._inflater = zlib.decompressobj() if kind == _COMPRESSED else None
        file.seek(start + 8 if self._inflater else start)
        self._to_skip = 0  # put off until the next read, so that a cube is not inflated twice

    def variable(self) -> Header:
        if (header := self._header()) is None:
            raise ValueError("a variable has no header")
        return header

    def contents(self, header: Header, depth: int) -> None:
        if depth > _DEEPEST:
            raise ValueError(f"cells or structs are nested more than {_DEEPEST} deep")
        if header.class_code == _SPARSE:
            self._check_sparse_indices(header)
        else:
            limits.check_expansion(self._path, math.prod(header.shape), self._size)
        if header.class_code in (CHAR, _SPARSE, *_NUMERIC_CLASSES):
            for _ in range(2 if header.is_complex and header.class_code != CHAR else 1):
                self._element(keep=False)
            return
        for _ in range(self._children(header)):
            if child := self._header():
                self.contents(child, depth + 1)

    def _header(self) -> Header | None:
        """None for the empty array that stands in an unset cell or field."""
        kind, length = self._words()
        if kind != MATRIX:
            raise ValueError("an array is missing")
        if not length:
            return None
        limits.check_expansion(self._path, length, self._size)
        self._read(8)
        flags, _ = self._words()
        shape = (1,) if flags & 0xFF == _OPAQUE else tuple(self._integers())
        if not shape or min(shape) < 0:
            raise ValueError("an array has an impossible shape")
        name = self._element()[1].decode("latin-1")
        return Header(
            name, shape, flags & 0xFF, bool(flags & _COMPLEX_FLAG), bool(flags & _LOGICAL_FLAG)
        )

    def _children(self, header: Header) -> int:
        """How many arrays a container holds, after passing over the names that precede them."""
        for _ in range({_OBJECT: 1, _OPAQUE: 2}.get(header.class_code, 0)):
            self._element(keep=False)
        if header.class_code in (_FUNCTION, _OPAQUE):
            return 1
        if header.class_code == CELL:
            return math.prod(header.shape)
        if header.class_code not in (STRUCT, _OBJECT):
            raise ValueError("an array is of no known class")
        (name_length,), names = self._integers(), self._element()[1]
        if name_length < 1:
            raise ValueError("a struct's fields have no names")
        return math.prod(header.shape) * (len(names) // name_length)

    def _check_sparse_indices(self, header: Header) -> None:
        rows, starts = self._integers(), self._integers()
        is_inside = all(0 <= row < header.shape[0] for row in rows[: starts[-1]])
        if not is_inside or starts != sorted(starts):
            raise ValueError("a sparse matrix has impossible indices")

    def _integers(self) -> list[int]:
        kind, content = self._element()
        dtype = np.dtype(_VALUE_DTYPES[kind]).newbyteorder(self._endian)
        if dtype.kind == "f":
            raise ValueError("a count is not a whole number")
        return list(np.frombuffer(content, dtype).tolist())

    def _element(self, *, keep: bool = True) -> tuple[int, bytes]:
        """The type of the next run of values and, if they are to be kept, their bytes."""
        tag = self._read(8)
        word, length = struct.unpack(f"{self._endian}II", tag)
        packed_length, kind = divmod(word, 1 << 16)
        if kind not in _VALUE_DTYPES:
            raise ValueError("a variable's values are of no known type")
        if packed_length:
            return kind, tag[4 : 4 + packed_length]
        limits.check_expansion(self._path, length, self._size)
        content = self._read(length) if keep else b""
        self._to_skip += length - len(content) + -length % 8
        return kind, content

    def _words(self) -> tuple[int, int]:
        return struct.unpack(f"{self._endian}II", self._read(8))

    def _read(self, count: int) -> bytes:
        while self._to_skip:
            self._to_skip -= len(self._piece(self._to_skip))
        content = bytearray()
        while len(content) < count:
            content += self._piece(count - len(content))
        return bytes(content)

    def _piece(self, most: int) -> bytes:
        most = min(most, _PIECE_BYTES)
        if self._inflater is None:
            stored = piece = self._file.read(most)
        elif self._inflater.eof:
            stored = piece = b""
        else:
            stored = self._inflater.unconsumed_tail or self._file.read(_PIECE_BYTES >> 4)
            piece = self._inflater.decompress(stored, most)
        if not (stored or piece):
            raise ValueError("a variable ends early")
        return piece
