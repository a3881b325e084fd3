"""Anything that is read in rows, as the cubes of files and of memory are."""

from typing import Protocol

from moepcli.arrays import Floats


class Rows(Protocol):
    def read(self, start: int, stop: int) -> Floats:
        """These rows, in a shape that broadcasts to rows x cols x bands. NaN is missing."""


class Scan(Rows, Protocol):
    """Its `read` gives a fresh array of the full shape."""

    @property
    def shape(self) -> tuple[int, int, int]: ...


class SameRows:
    """One line of cols x bands, or one spectrum, that holds for every row."""

    def __init__(self, line: Floats) -> None:
        self.line = line.reshape(1, -1, line.shape[-1])

    def read(self, start: int, stop: int) -> Floats:
        return self.line
