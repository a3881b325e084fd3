"""An output folder that holds one whole run's files beside summary.json, or no summary.json."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from moepcli.errors import InputError
from moepcli.jobs.failures import is_disk_full
from moepcli.jobs.interrupts import on_interrupt, uninterrupted
from moepcli.jobs.output.freshness import Sources
from moepcli.jobs.output.lock import FolderLock
from moepcli.jobs.output.ownership import JOURNAL, mark, owned_names, write_journal
from moepcli.jobs.output.summary import SUMMARY, to_json

if TYPE_CHECKING:
    from moepcli.report import Preview

STAGING = ".moepcli-staging"


class OutputFolder:
    """A job writes under `staging`; `publish` then swaps those files for the earlier run's."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.staging = path / STAGING
        self.preview: Preview | None = None
        self.sources = Sources(path)
        self._earlier = owned_names(path)

    def subfolder(self, name: str) -> Path:
        """A staged folder, such as `masks`, created if need be."""
        folder = self.staging / name
        folder.mkdir(parents=True, exist_ok=True)
        return folder

    def protect(self, files: Iterable[Path]) -> None:
        """Name the files that the job reads. Refuses the run if publishing would remove one."""
        files = list(files)
        self.spare(files)
        self.sources.add(files)

    def spare(self, inputs: Iterable[Path]) -> None:
        """Refuse the run if publishing would remove one of these files, or empty such a folder."""
        here = self.path.resolve()
        doomed = {here / name for name in self._earlier | _folders_of(self._earlier)}
        for file in inputs if doomed else ():
            if file.resolve() in doomed:
                raise InputError(
                    f"{file}: this input is an output of the earlier run in {self.path} and "
                    "would be overwritten; choose another folder with -o"
                )

    def check(self, names: Iterable[str] | None = None) -> None:
        """Refuse the run if these names (by default, all staged so far) are somebody else's."""
        wanted = set(self.staged_names() if names is None else names)
        folders = [self.path / name for name in sorted(_folders_of(wanted))]
        files = [self.path / name for name in sorted(wanted - self._earlier)]
        for folder in folders:
            if folder in self.sources:
                raise InputError(f"{folder}: outputs would land in this input; choose another -o")
        taken = [folder for folder in folders if folder.is_symlink() or folder.is_file()]
        if taken := taken or [file for file in files if os.path.lexists(file)]:
            raise InputError(
                f"{taken[0]}: exists, and no earlier run lists it as an output, so it will not "
                "be overwritten; move it, or choose another folder with -o"
            )

    def staged_names(self) -> list[str]:
        return sorted(
            (Path(folder) / file).relative_to(self.staging).as_posix()
            for folder, _, files in os.walk(self.staging)
            for file in files
        )

    def publish(self, summary: dict[str, Any]) -> None:
        """The old summary goes first and the new one comes last, so a kill leaves no mixture."""
        names = [*summary["outputs"], SUMMARY]
        self.check(names)
        (self.staging / SUMMARY).write_text(to_json(summary), encoding="ascii")
        for name in names:
            mark(self.staging / name, name)
        with uninterrupted():
            write_journal(self.path, self.staging, self._earlier.union(names))
            (self.path / SUMMARY).unlink(missing_ok=True)
            self._remove(self._earlier.difference(names))
            for folder in sorted(_folders_of(names)):
                (self.path / folder).mkdir(exist_ok=True)
                mark(self.path / folder, folder)
            for name in names:
                (self.staging / name).replace(self.path / name)
            (self.path / JOURNAL).unlink()

    def _remove(self, names: set[str]) -> None:
        for name in names:
            (self.path / name).unlink(missing_ok=True)
        for folder in sorted(_folders_of(names), reverse=True):
            with suppress(OSError):
                (self.path / folder).rmdir()


def _folders_of(names: Iterable[str]) -> set[str]:
    return {step.as_posix() for name in names for step in Path(name).parents[:-1]}


@contextmanager
def open_output(path: Path) -> Iterator[OutputFolder]:
    """Lock the folder and clear a killed run's litter. Leaves only what has been published."""
    lock = FolderLock(path)

    def close() -> None:
        if lock.is_held:
            _discard(path / STAGING)
        lock.release()

    with on_interrupt(close):
        try:
            yield _prepare(path, lock)
        finally:
            with uninterrupted():
                close()


def _prepare(path: Path, lock: FolderLock) -> OutputFolder:
    try:
        with uninterrupted():
            lock.acquire()
        _discard(path / STAGING)
        if (path / SUMMARY).exists():
            (path / JOURNAL).unlink(missing_ok=True)
        (path / STAGING).mkdir()
        return OutputFolder(path)
    except OSError as error:
        raise _unwritable(path, error) from None


def _discard(staging: Path) -> None:
    # After a signal, other threads may add files until their folder is gone.
    for _ in range(20):
        shutil.rmtree(staging, ignore_errors=True)
        if not staging.exists():
            return


def _unwritable(path: Path, error: OSError) -> Exception:
    if isinstance(error, FileExistsError | NotADirectoryError):
        return InputError(f"{path}: is not a folder; choose a folder with -o")
    if is_disk_full(error):
        return error
    return InputError(f"{path}: cannot write there ({error.strerror}); choose another with -o")
