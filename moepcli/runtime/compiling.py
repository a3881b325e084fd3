"""Telling a front end which kernel is being compiled, without loading numba to ask."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Watcher = Callable[[str | None], None]
"""Called with a kernel's name when its compilation begins, and with None when all have ended."""

_watchers: list[Watcher] = []
_counts: list[list[str]] = []
_begun: list[str] = []  # a kernel, then those that it calls; numba compiles under one lock


@contextmanager
def watching(watcher: Watcher) -> Iterator[None]:
    """Tell `watcher` of every compilation in this block, from the thread that compiles."""
    _begun.clear()
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)


@contextmanager
def counting() -> Iterator[list[str]]:
    """A list that gains the name of each kernel that is compiled in this block."""
    names: list[str] = []
    _counts.append(names)
    try:
        yield names
    finally:
        _counts.pop()


def begin(name: str) -> None:
    for names in (_begun, *_counts):
        names.append(name)
    _tell()


def end() -> None:
    del _begun[-1:]
    _tell()


def _tell() -> None:
    for watcher in _watchers:
        watcher(_begun[-1] if _begun else None)
