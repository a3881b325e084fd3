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
from moepcli.jobs.output.durability import sync_files
from moepcli.jobs.output.lock import FolderLock
from moepcli.jobs.output.ownership import JOURNAL, STAGING, mark, owned_names, write_journal
from moepcli.jobs.output.sources import Sources
from moepcli.jobs.output.summary import SUMMARY, to_json
from moepcli.runtime.files import folded, is_held_open, is_link, sync_folder

if TYPE_CHECKING:
    from moepcli.report import Preview

# After a signal, other threads may add files until their folder is gone.
_DISCARD_ATTEMPTS = 20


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
        doomed = [here / name for name in self._earlier | _folders_of(self._earlier)]
        spellings = set(map(folded, doomed))
        for file in inputs if doomed else ():
            is_alike = folded(file.resolve()) in spellings and file.exists()
            if is_alike and any(file.samefile(path) for path in doomed if path.exists()):
                raise InputError(
                    f"{file}: this input is an output of the earlier run in {self.path} and "
                    "would be overwritten; choose another folder with -o"
                )

    def check(self, names: Iterable[str] | None = None) -> None:
        """Refuse the run if these names (by default, all staged so far) are somebody else's."""
        self._require_closed()
        wanted = set(self.staged_names() if names is None else names)
        folders = [self.path / name for name in sorted(_folders_of(wanted))]
        files = [self.path / name for name in sorted(wanted - self._earlier)]
        for folder in folders:
            if folder in self.sources:
                raise InputError(f"{folder}: outputs would land in this input; choose another -o")
        taken = [folder for folder in folders if is_link(folder) or folder.is_file()]
        if taken := taken or [file for file in files if os.path.lexists(file)]:
            raise InputError(
                f"{taken[0]}: exists, and no earlier run lists it as an output, so it will not "
                "be overwritten; move it, or choose another folder with -o"
            )

    def _require_closed(self) -> None:
        for file in filter(is_held_open, (self.path / name for name in sorted(self._earlier))):
            raise InputError(
                f"{file}: is open in another program, so it cannot be replaced; "
                "close it, or choose another folder with -o"
            )

    def staged_names(self) -> list[str]:
        names = []
        for folder, _, files in os.walk(self.staging):
            prefix = "".join(f"{part}/" for part in Path(folder).relative_to(self.staging).parts)
            names += [prefix + file for file in files]
        return sorted(names)

    def publish(self, summary: dict[str, Any]) -> None:
        """Swap the staged files for the earlier run's.

        The old summary goes first and the new one comes last, and each step is on the disk before
        the next begins. So neither a kill nor a power cut leaves a summary beside a mixture.
        """
        outputs = summary["outputs"]
        names = [*outputs, SUMMARY]
        self.check(names)
        (self.staging / SUMMARY).write_text(to_json(summary), encoding="ascii")
        for name in names:
            mark(self.staging / name, name)
        sync_files(self.staging / name for name in names)
        with uninterrupted():
            write_journal(self.path, self.staging, self._earlier.union(names))
            if SUMMARY in self._earlier:
                (self.path / SUMMARY).unlink(missing_ok=True)
                sync_folder(self.path)
            self._remove(self._earlier.difference(names))
            self._move_in(outputs)
            self._move_in([SUMMARY])
            (self.path / JOURNAL).unlink()

    def _move_in(self, names: list[str]) -> None:
        folders = sorted(_folders_of(names))
        for folder in folders:
            (self.path / folder).mkdir(exist_ok=True)
            mark(self.path / folder, folder)
        for name in names:
            (self.staging / name).replace(self.path / name)
        for folder in (*folders, "."):
            sync_folder(self.path / folder)

    def _remove(self, names: set[str]) -> None:
        for name in names:
            (self.path / name).unlink(missing_ok=True)
        for folder in sorted(_folders_of(names), reverse=True):
            with suppress(OSError):
                (self.path / folder).rmdir()


def _folders_of(names: Iterable[str]) -> set[str]:
    folders = {name.rpartition("/")[0] for name in names} - {""}
    return folders | _folders_of(folders) if folders else folders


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
        raise unwritable(path, error) from None


def _discard(staging: Path) -> None:
    for _ in range(_DISCARD_ATTEMPTS):
        shutil.rmtree(staging, ignore_errors=True)
        if not staging.exists():
            return


def unwritable(path: Path, error: OSError) -> Exception:
    """The error to raise for a folder that could not be made or written to."""
    if isinstance(error, FileExistsError | NotADirectoryError):
        return InputError(f"{path}: is not a folder; choose a folder with -o")
    if is_disk_full(error):
        return error
    return InputError(f"{path}: cannot write there ({error.strerror}); choose another with -o")
