"""What a run read or looked for, in a form that a later run can measure again."""

import hashlib
import os
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from moepcli.io.lookups import ENTRIES, TREE
from moepcli.jobs.output.ownership import STAGING, owned_names
from moepcli.jobs.output.summary import SUMMARY

_SAMPLE_BYTES = 4096


class Sources:
    """The files that a run reads, measured before it reads them. A folder stands for its files."""

    def __init__(self, destination: Path) -> None:
        self._destination = destination.resolve()
        self._outputs = {name.partition("/")[0] for name in owned_names(destination)}
        self._paths: dict[Path, None] = {}
        self._bytes = self._modified = 0
        self._searches: dict[Path, set[str]] = {}
        self._stamps: dict[Path, tuple[int, ...]] = {}
        self._samples: dict[Path, int] = {}

    def add(self, paths: Iterable[Path]) -> None:
        for path in paths:
            path = _anchored(path)
            is_counted = path in self._paths or (path.parent in self._paths and path.is_file())
            if is_counted or not (path.is_file() or path.is_dir()):
                continue
            self._paths[path] = None
            if path.is_dir():
                files = list(filter(Path.is_file, self._matches(path, {ENTRIES})))
                self.look_for(path, [ENTRIES])
            else:
                files, self._samples[path] = [path], _sample(path)
            for file in files:
                size, modified = self._stamps.setdefault(file, _stamp(file))
                self._bytes += size
                self._modified = max(self._modified, modified)

    def look_for(self, folder: Path, names: Sequence[str]) -> None:
        folder = folder.resolve()
        known = self._searches.setdefault(folder, set())
        new = {name.lower() for name in names} - known
        if ENTRIES in known:
            new = {name for name in new if name == TREE or name.startswith(".")}
        known |= new
        for path in self._matches(folder, new) if new else ():
            self._stamps.setdefault(path, _stamp(path))

    def outputs_in(self, folder: Path) -> set[str]:
        return self._outputs if folder.resolve() == self._destination else set()

    def __contains__(self, path: Path) -> bool:
        return _anchored(path) in self._paths

    def record(self) -> dict[str, Any]:
        facts = sorted(
            (os.fsencode(path), stamp, self._samples.get(path))
            for path, stamp in self._stamps.items()
        )
        return {
            "paths": [str(path) for path in self._paths],
            "bytes": self._bytes,
            "modified": self._modified / 1e9,
            "looked_for": [
                {"folder": str(folder), "names": sorted(names)}
                for folder, names in self._searches.items()
            ],
            "fingerprint": hashlib.sha256(repr(facts).encode()).hexdigest(),
        }

    def _matches(self, folder: Path, names: set[str]) -> Iterator[Path]:
        try:
            present = {path.name for path in folder.iterdir()} - self.outputs_in(folder)
        except OSError:  # a folder that may not be listed can still be entered
            present = {name for name in names if os.path.lexists(folder / name)}
        for name in present:
            path, spelling = folder / name, name.lower()
            is_named = spelling in names or f"{spelling.rpartition('.')[0]}.*" in names
            is_entry = ENTRIES in names and not name.startswith(".")
            is_in_tree = TREE in names and not name.startswith(".moepcli-")
            if (is_named or is_entry or is_in_tree) and not self._holds_outputs(path):
                yield path
                if is_in_tree and path.is_dir() and not path.is_symlink():
                    yield from self._matches(path, {TREE})

    def _holds_outputs(self, path: Path) -> bool:
        return os.path.isdir(path) and (  # noqa: PTH112 (Path.is_dir raises if it may not look)
            self._destination.is_relative_to(path)
            or any(os.path.lexists(path / mark) for mark in (SUMMARY, STAGING))
        )


def _anchored(path: Path) -> Path:
    """Absolute, but a link to a file stays a link, so that pointing it elsewhere is noticed."""
    return path.resolve() if path.is_dir() else path.parent.resolve() / path.name


def _stamp(path: Path) -> tuple[int, ...]:
    """A file's size and time. Of anything else, only its presence counts."""
    with suppress(OSError):
        if path.is_file():
            status = path.stat()
            return status.st_size, status.st_mtime_ns
    return ()


def _sample(path: Path) -> int:
    """A checksum of the start, middle and end: an archive may give all its files one time."""
    checksum = 0
    with suppress(OSError), path.open("rb") as file:
        last = max(file.seek(0, os.SEEK_END) - _SAMPLE_BYTES, 0)
        for position in (0, last // 2, last):
            file.seek(position)
            checksum = zlib.crc32(file.read(_SAMPLE_BYTES), checksum)
    return checksum
