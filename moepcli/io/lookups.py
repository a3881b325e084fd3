"""Every search for a file is told to the run, so that `--skip-existing` can repeat it.

A file that is absent shapes a result as much as one that is read: a world file, a product's XML.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Protocol

ENTRIES = "*"  # what lies directly in a folder
TREE = "**"  # every file beneath a folder, for a store of chunks


class Watcher(Protocol):
    def look_for(self, folder: Path, names: Sequence[str]) -> None:
        """Note what `folder` now holds under these names."""

    def outputs_in(self, folder: Path) -> set[str]:
        """The entries of `folder` that this run would replace."""


_watcher = ContextVar[Watcher | None]("watcher", default=None)


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    """Tell `watcher` of this thread's searches."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def look_for(folder: Path, *names: str) -> None:
    """Say that the result depends on these files of `folder`, whether they are there or not.

    A name counts in any case. It may also be `ENTRIES`, `TREE`, or `stem.*` for any suffix.
    """
    if watcher := _watcher.get():
        watcher.look_for(folder, names)


def entries(folder: Path) -> list[os.DirEntry[str]]:
    """What lies in `folder`, by name, but for what an earlier run into this same folder wrote."""
    with os.scandir(folder) as found:
        listed = sorted(found, key=lambda entry: entry.name)
    look_for(folder, ENTRIES)
    outputs = watcher.outputs_in(folder) if (watcher := _watcher.get()) else ()
    return [entry for entry in listed if entry.name not in outputs]


def paths_in(folder: Path) -> list[Path]:
    return [folder / entry.name for entry in entries(folder)]
