"""Row strips of a 3-D array, whatever the order of its axes and the shape of its blocks.

Some layouts make every strip cost a pass over much of the file: rows as the fastest axis, or
tall compressed blocks. Those go through a scratch copy, so each stored byte is handled once.
"""

import itertools
import math
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np

from moepcli.arrays import Array
from moepcli.errors import MoepError
from moepcli.io.cube.raw import Box, RawArray

Shape = tuple[int, int, int]

PIECE_BYTES = 32 << 20  # handled at once: more takes fewer reads, and more memory
MEMORY_SCRATCH_BYTES = 64 << 20  # a larger scratch copy goes to a file
_SHORT_BLOCK_ROWS = 16  # blocks up to this height are decoded again for each strip that cuts them
_CACHE_BYTES = 256 << 10  # about a core's second-level cache
_ALL = slice(None)


class Sliceable(Protocol):
    """What numpy arrays, h5py datasets and `RawArray` share."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, box: Box, /) -> Array: ...


def to_rcb(lengths: Sequence[int], order: str) -> Shape:
    """Rearrange one length per axis from `order`, such as "brc", to rows, cols, bands."""
    rows, cols, bands = (int(lengths[order.index(axis)]) for axis in "rcb")
    return rows, cols, bands


def from_rcb(shape: Shape, order: str) -> tuple[int, ...]:
    return tuple(shape["rcb".index(axis)] for axis in order)


def copy_rows(target: Array, source: Array) -> None:
    """`target[:] = source`, a few rows at a time so that a transposition stays in the cache."""
    step = max(1, _CACHE_BYTES // max(1, source[:1].nbytes))
    for start in range(0, len(source), step):
        target[start : start + step] = source[start : start + step]


def scratch_file(resources: ExitStack, folder: Path | None = None) -> IO[bytes]:
    """A file without a name, so that not even a killed run leaves it behind."""
    return resources.enter_context(tempfile.TemporaryFile(dir=folder))


@contextmanager
def explaining_scratch() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise MoepError(
            f"cannot write a scratch copy of the input in {tempfile.gettempdir()}: "
            f"{error.strerror}; point TMPDIR at a disk with room"
        ) from error


class StripReader:
    """Reads rows x cols x bands strips. `block` is the source's unit of decoding, in its order."""

    def __init__(
        self,
        source: Sliceable,
        order: str,
        resources: ExitStack,
        block: Sequence[int] | None = None,
    ) -> None:
        self.shape, self.dtype = to_rcb(source.shape, order), source.dtype
        self._source, self._resources = _Oriented(source, order), resources
        self._block = to_rcb(block, order) if block else _line(self.shape, order)
        self._direct = isinstance(source, np.ndarray) or self._block[0] <= _SHORT_BLOCK_ROWS
        self._piece = _grown(self._block, self.shape, order, self.dtype)
        self._scratch: _Oriented | None = None
        self._copied: set[int] = set()
        self._lock = threading.Lock()

    def read(self, start: int, stop: int) -> Array:
        """The rows in the stored dtype. The array is writeable only if it is the caller's own."""
        source = self._source if self._direct else self._copy_of(start, stop)
        return source.get((slice(start, stop), _ALL, _ALL))

    def _copy_of(self, start: int, stop: int) -> "_Oriented":
        height = self._piece[0]
        with self._lock:
            with explaining_scratch():
                self._scratch = self._scratch or _scratch(
                    self.shape, self.dtype, self._piece, self._resources
                )
            for top in range(start - start % height, stop, height):
                if top not in self._copied:
                    for box in _boxes(top, self._piece, self.shape):
                        values = self._source.get(box)
                        with explaining_scratch():
                            self._scratch.put(box, values)
                    self._copied.add(top)
            return self._scratch


class StripWriter:
    """Writes rows x cols x bands strips into an array whose axes are in `order`."""

    def __init__(self, target: RawArray, order: str, resources: ExitStack, folder: Path) -> None:
        self.shape = to_rcb(target.shape, order)
        self._target = self._first = _Oriented(target, order)
        line = _line(self.shape, order)
        self._piece = _grown(line, self.shape, order, target.dtype)
        if line[0] > 1:
            self._first = _scratch(self.shape, target.dtype, self._piece, resources, folder)

    def write(self, start: int, rows: Array) -> None:
        self._first.put((slice(start, start + len(rows)), _ALL, _ALL), rows)

    def finish(self) -> None:
        if self._first is not self._target:
            for box in _boxes(0, self._piece, self.shape):
                self._target.put(box, self._first.get(box))


class _Oriented:
    """An array addressed as rows x cols x bands, though its axes are in `order`."""

    def __init__(self, array: Any, order: str) -> None:
        self._array = array
        self._inward = ["rcb".index(axis) for axis in order]
        self._outward = [order.index(axis) for axis in "rcb"]

    def get(self, box: Box) -> Array:
        values: Array = self._array[self._stored(box)].transpose(self._outward)
        if isinstance(self._array, np.ndarray):
            values.flags.writeable = False
        return values

    def put(self, box: Box, values: Array) -> None:
        stored = values.transpose(self._inward)
        if not stored.flags.c_contiguous:
            stored = np.empty(stored.shape, self._array.dtype)
            copy_rows(stored.transpose(self._outward), values)
        self._array[self._stored(box)] = stored

    def _stored(self, box: Box) -> Box:
        return tuple(box[axis] for axis in self._inward)


def _line(shape: Shape, order: str) -> Shape:
    """The least that an uncompressed array is worth reading in, as far as rows go."""
    return (shape[0] if order.endswith("r") else 1), 1, 1


def _grown(block: Shape, shape: Shape, order: str, dtype: np.dtype[Any]) -> Shape:
    """As many whole blocks as fit PIECE_BYTES, one block high, taken along the fast axes first."""
    piece = [min(pair) for pair in zip(block, shape, strict=True)]
    for axis in ("rcb".index(name) for name in reversed(order) if name != "r"):
        count = max(1, PIECE_BYTES // (math.prod(piece) * dtype.itemsize))
        piece[axis] = min(shape[axis], piece[axis] * count)
    return piece[0], piece[1], piece[2]


def _boxes(top: int, piece: Shape, shape: Shape) -> Iterator[Box]:
    """The pieces that cover the rows from `top`."""
    for corner in itertools.product([top], *(range(0, shape[i], piece[i]) for i in (1, 2))):
        yield tuple(slice(corner[i], min(corner[i] + piece[i], shape[i])) for i in range(3))


def _scratch(
    shape: Shape,
    dtype: np.dtype[Any],
    piece: Shape,
    resources: ExitStack,
    folder: Path | None = None,
) -> _Oriented:
    """Room for a cube, laid out so that both pieces and strips are long runs."""
    order = "rcb" if piece[2] == shape[2] else "brc"
    stored = from_rcb(shape, order)
    if math.prod(shape) * dtype.itemsize <= MEMORY_SCRATCH_BYTES:
        return _Oriented(np.empty(stored, dtype), order)
    return _Oriented(RawArray(scratch_file(resources, folder), stored, dtype), order)
