"""Row strips of a 3-D array, whatever the order of its axes and the shape of its blocks.

Some layouts make every strip cost a pass over much of the file: rows as the fastest axis, or
tall compressed blocks. Those go through a scratch copy, so each stored byte is handled once.
"""

import itertools
import math
import tempfile
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np

from moepcli.arrays import Array
from moepcli.errors import MoepError
from moepcli.io.cube.raw import Box, RawArray

Shape = tuple[int, int, int]
Corner = tuple[int, ...]

PIECE_BYTES = 32 << 20  # handled at once: more takes fewer reads, and more memory
MEMORY_SCRATCH_BYTES = 64 << 20  # a larger scratch copy goes to a file
_SHORT_BLOCK_ROWS = 16  # blocks up to this height are decoded again for each strip that cuts them
_CACHE_BYTES = 256 << 10  # about a core's second-level cache
_TILE_SIDE, _PADDING = 256, 16  # values
_LEAST_RUN_BYTES = 16 << 10  # of a read that is worth its system call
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
    """`target[:] = source`. A transposition goes tile by tile, so that it stays in the cache."""
    read, written = (_fastest_axis(array) for array in (source, target))
    if read == written or source.nbytes <= _CACHE_BYTES:
        target[...] = source
        return
    tile = [1] * source.ndim
    tile[read], tile[written] = (min(source.shape[a], _TILE_SIDE) for a in (read, written))
    for axis in set(range(source.ndim)) - {read, written}:
        tile[axis] = max(_CACHE_BYTES // (math.prod(tile) * source.itemsize), 1)
    # Rows a power of two apart would all compete for the same few cache lines, hence the padding.
    padded = [length + _PADDING for axis, length in enumerate(tile) if axis == read]
    staging = np.moveaxis(np.empty([*np.delete(tile, read), *padded], source.dtype), -1, read)
    starts = (range(0, length, step) for length, step in zip(source.shape, tile, strict=True))
    for corner in itertools.product(*starts):
        box = tuple(slice(start, start + step) for start, step in zip(corner, tile, strict=True))
        part = source[box]
        staged = staging[tuple(map(slice, part.shape))]
        staged[...] = part
        target[box] = staged


def _fastest_axis(array: Array) -> int:
    strides = zip(array.strides, array.shape, strict=True)
    return int(np.argmin([abs(stride) if length > 1 else math.inf for stride, length in strides]))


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
        if block is None and order == "bcr":
            self._piece = _whole_spectra(self.shape, self.dtype) or self._piece
        # Only plain files can be read by several threads at once.
        self._decoder = nullcontext() if isinstance(source, RawArray) else threading.Lock()
        self._scratch: _Oriented | None = None
        self._copying: defaultdict[Corner, threading.Lock] = defaultdict(threading.Lock)
        self._copied: set[Corner] = set()
        self._lock = threading.Lock()

    def read(self, start: int, stop: int) -> Array:
        """The rows in the stored dtype. The array is writeable only if it is the caller's own."""
        source = self._source if self._direct else self._copy_of(start, stop)
        return source.get((slice(start, stop), _ALL, _ALL))

    def _copy_of(self, start: int, stop: int) -> "_Oriented":
        height = self._piece[0]
        tops = range(start - start % height, stop, height)
        boxes = [box for top in tops for box in _boxes(top, self._piece, self.shape)]
        corners = [tuple(part.start for part in box) for box in boxes]
        with self._lock, explaining_scratch():
            scratch = self._scratch = self._scratch or _scratch(
                self.shape, self.dtype, self._piece, self._resources
            )
            locks = [self._copying[corner] for corner in corners]
        # Threads that want the same rows share the copying, and then wait for one another.
        for wait in (False, True):
            for box, corner, lock in zip(boxes, corners, locks, strict=True):
                if corner not in self._copied and lock.acquire(blocking=wait):
                    try:
                        if corner not in self._copied:
                            self._copy(box, scratch)
                            self._copied.add(corner)
                    finally:
                        lock.release()
        return scratch

    def _copy(self, box: Box, scratch: "_Oriented") -> None:
        with self._decoder:
            values = self._source.get(box)
        with explaining_scratch():
            scratch.put(box, values)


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


def _whole_spectra(shape: Shape, dtype: np.dtype[Any]) -> Shape | None:
    """For column-major data: a piece with all bands, which needs one transposition and not two."""
    rows, cols, bands = shape
    width = min(PIECE_BYTES // (rows * bands * dtype.itemsize), cols)
    runs = width * min(rows, bands) * dtype.itemsize
    return (rows, width, bands) if runs >= _LEAST_RUN_BYTES else None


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
