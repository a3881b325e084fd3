"""The values of an image HDU, plain or tile-compressed, without its axes of length 1."""

import io
import math
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np
from astropy.io import fits

from moepcli.arrays import Array, Floats
from moepcli.io.cube import limits
from moepcli.io.cube.metadata import Metadata, no_bad_bands
from moepcli.io.cube.raw import Box, RawArray
from moepcli.io.cube.strips import Sliceable
from moepcli.io.fits.hdus import Hdu, quietly
from moepcli.io.variables.catalog import core_axes
from moepcli.runtime.files import read_at


def zero_of(dtype: np.dtype[Any]) -> int:
    """The BZERO by which FITS holds a type that it lacks: unsigned integers, and signed bytes."""
    if dtype.kind == "f" or (dtype.kind == "u") == (dtype.itemsize == 1):
        return 0
    return -128 if dtype.itemsize == 1 else 1 << (8 * dtype.itemsize - 1)


def with_other_sign(values: Array) -> Array:
    """Integers shifted by half their range, between signed and unsigned."""
    kind, size = values.dtype.kind, values.dtype.itemsize
    bits = values.astype(f"={kind}{size}").view(f"u{size}")
    bits ^= bits.dtype.type(1 << (8 * size - 1))
    return bits.view(f"{'u' if kind == 'i' else 'i'}{size}")


class Image:
    """`source` yields stored values, and a physical one is `stored * gain + offset`."""

    def __init__(
        self, path: Path, file: IO[bytes], hdu: Hdu, resources: ExitStack, rank: int = 3
    ) -> None:
        self.hdu, self.kept = hdu, core_axes(hdu.shape, rank)
        self.shape = tuple(hdu.shape[axis] for axis in self.kept)
        self.gain, self.offset = hdu.number("BSCALE") or 1, hdu.number("BZERO") or 0
        self.blank = hdu.number("BLANK") if hdu.dtype.kind != "f" else None
        self.block: tuple[int, ...] | None = None
        self.source: Sliceable = RawArray(file, self.shape, hdu.dtype, hdu.data_start)
        if hdu.is_compressed:
            limits.check_size(path, hdu.shape, hdu.dtype.itemsize, hdu.data_end)
            tiles = self.source = _Tiles(file, hdu, self.kept, resources)
            self.block = tuple(tiles.unit.tile_shape[axis] for axis in self.kept)
            limits.check_whole(path, "one tile", self.block, hdu.dtype.itemsize)
            if self.blank is None and hdu.dtype.kind != "f":
                self.blank = hdu.number("ZBLANK")
        other = np.dtype(f"{'i' if hdu.dtype.kind == 'u' else 'u'}{hdu.dtype.itemsize}")
        if hdu.dtype.kind != "f" and self.gain == 1 and self.offset == zero_of(other):
            self.source, self.offset = _OtherSign(self.source, other), 0
            self.blank = None if self.blank is None else self.blank + zero_of(other)

    @cached_property
    def marks(self) -> Metadata:
        return Metadata(no_bad_bands(0), nodata=self.blank)

    def whole(self) -> Floats:
        """The physical values of a small image."""
        stored = self.source[(slice(None),) * len(self.shape)]
        # A float32 as it prints: 400.1 and not 400.100006.
        short = (
            stored.astype(str) if stored.dtype.name == "float32" and stored.ndim == 1 else stored
        )
        return np.asarray(short.astype(np.float64) * self.gain + self.offset)


def open_unit(file: IO[bytes], hdu: Hdu, resources: ExitStack) -> Any:
    """astropy's own object for a table or a compressed image."""
    with quietly():
        units = fits.open(_View(file), memmap=False, do_not_scale_image_data=True, uint=False)
        resources.callback(units.close)
        return units[hdu.index]


class _View(io.RawIOBase):
    """A file with a position of its own, that astropy may move and close."""

    mode = "rb"

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._position, self._size = file, 0, file.seek(0, io.SEEK_END)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        count = read_at(self._file.fileno(), memoryview(buffer), self._position)
        self._position += count
        return count


class _Tiles:
    def __init__(self, file: IO[bytes], hdu: Hdu, kept: list[int], resources: ExitStack) -> None:
        self.unit, self._kept, self._rank = open_unit(file, hdu, resources), kept, len(hdu.shape)
        self.shape, self.dtype = tuple(hdu.shape[axis] for axis in kept), hdu.dtype
        tiles = (-(-n // step) for n, step in zip(hdu.shape, self.unit.tile_shape, strict=True))
        if math.prod(tiles) != hdu.whole("NAXIS2"):
            raise ValueError(f"HDU {hdu.index} does not hold as many tiles as it declares")

    def __getitem__(self, box: Box) -> Array:
        parts = dict(zip(self._kept, box, strict=True))
        with quietly():
            values = self.unit.section[tuple(parts.get(axis, 0) for axis in range(self._rank))]
        return np.array(values, self.dtype)


class _OtherSign:
    def __init__(self, source: Sliceable, dtype: np.dtype[Any]) -> None:
        self._source, self.shape, self.dtype = source, source.shape, dtype

    def __getitem__(self, box: Box) -> Array:
        return with_other_sign(self._source[box])
