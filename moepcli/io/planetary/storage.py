"""Raw values with other bytes between their lines, or in tiles."""

from collections.abc import Sequence
from typing import IO, Any

import numpy as np

from moepcli.arrays import Array
from moepcli.io.cube.raw import Box, RawArray


class PaddedArray:
    """`strides` are the bytes from one item to the next along the two slower axes."""

    def __init__(
        self,
        file: IO[bytes],
        shape: Sequence[int],
        dtype: np.dtype[Any],
        offset: int,
        strides: tuple[int, int],
    ) -> None:
        self.shape, self.dtype, self._strides = tuple(shape), dtype, (*strides, dtype.itemsize)
        self.end = offset + self._extent(0, self.shape)
        self._bytes = RawArray(file, (shape[0], strides[0]), np.dtype("u1"), offset)

    def __getitem__(self, box: Box) -> Array:
        spans = [range(length)[part] for part, length in zip(box, self.shape, strict=True)]
        shape = [len(span) for span in spans]
        first = spans[1].start * self._strides[1] + spans[2].start * self._strides[2]
        records = self._bytes[box[0], slice(first, first + self._extent(1, shape))]
        strides = (records.shape[1], *self._strides[1:])
        return np.ndarray(shape, self.dtype, records, strides=strides).copy()

    def _extent(self, axis: int, shape: Sequence[int]) -> int:
        """The bytes from the first value to the last's end, along `axis` and the faster ones."""
        pairs = zip(shape[axis:], self._strides[axis:], strict=True)
        return sum((length - 1) * stride for length, stride in pairs) + self.dtype.itemsize


class TiledArray:
    """Bands x rows x cols, each band in whole tiles from left to right and from top to bottom."""

    def __init__(
        self,
        file: IO[bytes],
        shape: Sequence[int],
        dtype: np.dtype[Any],
        offset: int,
        tile: tuple[int, int],
    ) -> None:
        self.shape, self.dtype, self._tile = tuple(shape), dtype, tile
        counts = [-(-length // side) for length, side in zip(shape[1:], tile, strict=True)]
        self._tiles = RawArray(file, (shape[0], *counts, *tile), dtype, offset)
        self.end = self._tiles.end

    def __getitem__(self, box: Box) -> Array:
        (height, width), whole = self._tile, slice(None)
        rows = range(self.shape[1])[box[1]]
        pieces = []
        for down in range(rows.start // height, -(-rows.stop // height)):
            inside = slice(max(rows.start - down * height, 0), rows.stop - down * height)
            tiles = self._tiles[box[0], slice(down, down + 1), whole, inside, whole][:, 0]
            bands, across, lines, _ = tiles.shape
            pieces.append(tiles.transpose(0, 2, 1, 3).reshape(bands, lines, across * width))
        return np.concatenate(pieces, 1, dtype=self.dtype)[:, :, : self.shape[2]][:, :, box[2]]
