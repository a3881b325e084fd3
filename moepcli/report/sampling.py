"""Keeping a bounded, evenly spread part of a stream."""

import math
from typing import Generic, TypeVar

import numpy as np

from moepcli.arrays import Array, Floats

Item = TypeVar("Item")

STUCK = 255


class EvenSample(Generic[Item]):
    """At most `most` items: all of a short stream, and every 2nd, 4th, ... of a long one."""

    def __init__(self, most: int) -> None:
        self.items: list[Item] = []
        self._most = most
        self._seen = 0
        self._stride = 1

    def is_due(self) -> bool:
        """Count one item, and say whether to `keep` it."""
        self._seen += 1
        return (self._seen - 1) % self._stride == 0

    def keep(self, item: Item) -> None:
        self.items.append(item)
        if len(self.items) > self._most:
            del self.items[1::2]
            self._stride *= 2


def step_for(shape: tuple[int, ...], longest: int) -> int:
    """Take every so many pixels and no side is above `longest`. Averaging would hide the noise."""
    return math.ceil(max(shape[:2]) / longest)


def modelled_residuals(residuals: Array, labels: Array | None) -> Floats:
    """NaN where an entry is missing or stuck: the mixture does not describe those."""
    is_modelled = True if labels is None else (labels != 0) & (labels != STUCK)
    return np.where(is_modelled, residuals, np.nan).astype(np.float32)
