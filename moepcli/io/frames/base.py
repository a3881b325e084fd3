"""What every sequence of pictures offers, whatever file it lies in."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from fractions import Fraction
from pathlib import Path
from typing import Any, Self

import numpy as np

from moepcli.arrays import Array

Frame = tuple[str, Array]
"""The stem that names a frame's outputs, and its rows x cols x channels, possibly read-only.

Pixels have the stored dtype, unless some are missing: then they are floats, with NaN there.
"""


def numbered(index: int) -> str:
    return f"{index:06d}"


class Frames(ABC):
    """Pictures of one size, streamed in order as often as needed. Memory holds only a few."""

    format: str
    frame_shape: tuple[int, int, int]
    dtype: np.dtype[Any]

    def __init__(self, path: Path) -> None:
        self.path = path
        self.files = [path]
        self.count: int | None = None  # a video's is known once it has been read to its end
        self.rate: float | None = None  # frames a second
        self.pixel_aspect = Fraction(1)  # a pixel's width over its height
        self.skipped: list[dict[str, str]] = []
        self.warnings: list[str] = []
        self._details: dict[str, Any] = {}
        self._resources = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._resources.close()

    def __iter__(self) -> Iterator[Frame]:
        return self.read(range(self.count_hint))

    @abstractmethod
    def read(self, indices: Iterable[int]) -> Iterator[Frame]:
        """The frames at these ascending indices. A video stops at its end, wherever that is."""

    @property
    def sources(self) -> list[Path]:
        """The files that are read, and the folder that they were listed from."""
        return [self.path, *self.files]

    @property
    def count_hint(self) -> int:
        """The count where it is known, else the file's own estimate, which can be far off or 0."""
        return self.count or 0

    def counted(self) -> int:
        """The exact count. A video that has not been read to its end is decoded for it."""
        return self.count_hint

    def describe(self) -> dict[str, Any]:
        """How the input is read. `shape` is images x rows x cols, and x 3 for colour."""
        rows, cols, channels = self.frame_shape
        return {
            "path": str(self.path),
            "format": self.format,
            "shape": [self.counted(), rows, cols, *([channels] if channels > 1 else [])],
            "dtype": self.dtype.name,
            **self._details,
            "skipped": self.skipped,
        }

    def _warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)
