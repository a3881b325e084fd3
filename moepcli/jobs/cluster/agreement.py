"""Whether a worker has our version and sees our files.

A path such as /scratch can be another folder on each node. Outputs written there would be lost
while the run reported success.
"""

import hashlib
import platform
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from uuid import uuid4

from moepcli import __version__
from moepcli.errors import InputError
from moepcli.jobs.interrupts import on_interrupt, uninterrupted
from moepcli.jobs.output.folder import unwritable
from moepcli.jobs.output.lock import FolderLock

_PROBE = ".moepcli-probe-"
_A_FOLDER = -1


@dataclass(frozen=True)
class Expectation:
    """What the client has: its version, and some absolute paths with their sizes."""

    version: str = __version__
    sizes: tuple[tuple[Path, int], ...] = ()

    def with_files(self, paths: Iterable[Path]) -> "Expectation":
        """This and the `paths` that exist here."""
        found = [(path.absolute(), size) for path in paths if (size := _size(path)) is not None]
        return Expectation(self.version, (*self.sizes, *found))

    def objection(self) -> str | None:
        """Called on a worker: how it differs from the client, or None."""
        if self.version != __version__:
            return wrong_version(self.version, __version__)
        for path, size in self.sizes:
            if _size(path) != size:
                shown = path.parent if path.name.startswith(_PROBE) else path
                return (
                    f"does not see the same {shown} as this machine; "
                    "use storage that all share, at the same path"
                )
        return None


def wrong_version(ours: str, theirs: str) -> str:
    return (
        f"does not have moepcli {ours} (found: {theirs}); "
        "install it for the scheduler and for every worker"
    )


@contextmanager
def probe_in(folder: Path) -> Iterator[Path]:
    """A file of a new name in `folder`, which only a worker that shares the folder can see."""
    prefix = f"{_PROBE}{hashlib.sha256(ascii(platform.node()).encode()).hexdigest()[:8]}-"
    probe = FolderLock(folder, prefix + uuid4().hex[:16])
    with on_interrupt(probe.release):
        try:
            try:
                with uninterrupted():
                    _clear_dead_probes(folder, prefix)
                    probe.acquire()
            except OSError as error:
                raise unwritable(folder, error) from None
            yield probe.file
        finally:
            probe.release()


def _clear_dead_probes(folder: Path, prefix: str) -> None:
    """Only this machine's, as some file systems keep their locks for each node."""
    for file in folder.glob(prefix + "?" * 16):
        with suppress(OSError, InputError):
            probe = FolderLock(folder, file.name)
            probe.acquire()
            probe.release()


def _size(path: Path) -> int | None:
    try:
        return _A_FOLDER if path.is_dir() else path.stat().st_size
    except OSError:
        return None
