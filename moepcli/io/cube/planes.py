"""Pictures of one size, each decoded whole, as the bands x rows x cols array that they stack to."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from moepcli.arrays import Array
from moepcli.io.cube.raw import Box
from moepcli.runtime.threads import stream_map


@dataclass(frozen=True)
class Planes:
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    load: Callable[[int], Array]

    @property
    def block(self) -> tuple[int, ...]:
        return (1, *self.shape[1:])

    def __getitem__(self, box: Box) -> Array:
        spans = [range(length)[part] for part, length in zip(box, self.shape, strict=True)]
        values = np.empty([len(span) for span in spans], self.dtype)
        for index, plane in enumerate(stream_map(self.load, spans[0])):
            values[index] = plane[box[1:]]
        return values
