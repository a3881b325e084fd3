"""An array that lies uncompressed in a file, sliced with positioned reads and writes.

Unlike a memory map this keeps nothing resident, and a full disk or a file cut short is an
exception, not a signal.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np

from moepcli.arrays import Array
from moepcli.errors import InputError
from moepcli.runtime.files import read_at, write_at

Box = tuple[slice, ...]


class RawArray:
    """A C-ordered array from byte `offset` of `file`. A box is one plain slice for each axis."""

    def __init__(
        self, file: IO[bytes], shape: Sequence[int], dtype: np.dtype[Any], offset: int = 0
    ) -> None:
        self.file, self.shape, self.dtype, self.offset = file, tuple(shape), dtype, offset

    @property
    def end(self) -> int:
        """The position just past the last value."""
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    def __getitem__(self, box: Box) -> Array:
        spans = self._spans(box)
        values = np.empty([len(span) for span in spans], self.dtype)
        for position, run in self._runs(spans, values):
            while run:
                count = read_at(self.file.fileno(), run, position)
                if not count:
                    raise InputError(f"{self.file.name}: truncated while it was read; run again")
                position, run = position + count, run[count:]
        return values

    def __setitem__(self, box: Box, values: Array) -> None:
        values = np.ascontiguousarray(values, self.dtype)
        for position, run in self._runs(self._spans(box), values):
            while run:
                count = write_at(self.file.fileno(), run, position)
                position, run = position + count, run[count:]

    def _spans(self, box: Box) -> list[range]:
        return [range(length)[part] for part, length in zip(box, self.shape, strict=True)]

    def _runs(self, spans: list[range], values: Array) -> Iterator[tuple[int, memoryview]]:
        """Each stretch of the box that is contiguous in the file, with its share of `values`."""
        if not values.size:
            return
        axes = range(len(spans))
        strides = [math.prod(self.shape[axis + 1 :]) * self.dtype.itemsize for axis in axes]
        cut = max((axis for axis in axes if len(spans[axis]) < self.shape[axis]), default=0)
        size = len(spans[cut]) * strides[cut]
        first = self.offset + spans[cut].start * strides[cut]
        steps = [[index * strides[axis] for index in spans[axis]] for axis in range(cut)]
        memory = values.reshape(-1).view(np.uint8).data
        for number, outer in enumerate(itertools.product(*steps)):
            yield first + sum(outer), memory[number * size : (number + 1) * size]
