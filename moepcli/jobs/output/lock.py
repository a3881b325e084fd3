"""One run at a time in a folder. The system frees the lock of a process that was killed."""

import errno
import os
from contextlib import ExitStack, suppress
from pathlib import Path

from moepcli.errors import InputError
from moepcli.runtime.files import is_link

LOCK = ".moepcli-lock"
_NO_LOCKS_HERE = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
# A run that is ending may remove the file or the folder between our steps.
_ATTEMPTS = 100
# Long enough for a second attempt, which follows the removal of a dead process's marker.
_MARKER_SECONDS = 0.2


class FolderLock:
    """Creates the folder and locks it. Releasing removes the folders it created, if still empty."""

    def __init__(self, folder: Path, name: str = LOCK) -> None:
        self.file = folder / name
        self._created: list[Path] = []
        self._held: ExitStack | None = None

    @property
    def is_held(self) -> bool:
        return self._held is not None

    def acquire(self) -> None:
        folder = self.file.parent
        self._created = [path for path in (folder, *folder.parents) if not path.exists()]
        for _ in range(_ATTEMPTS):
            with suppress(FileNotFoundError):
                folder.mkdir(parents=True, exist_ok=True)
                if self._try_to_lock():
                    return
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(folder))

    def release(self) -> None:
        if self._held is not None:
            # POSIX needs the file removed while it is locked. Windows allows that only once it
            # is closed, and then not if another run has opened it.
            is_removed = self._remove()
            self._held.close()
            self._held = None
            if not is_removed:
                self._remove()
        for path in self._created:
            with suppress(OSError):
                path.rmdir()

    def _remove(self) -> bool:
        try:
            self.file.unlink(missing_ok=True)
        except OSError:
            return False
        return True

    def _try_to_lock(self) -> bool:
        if is_link(self.file):
            raise InputError(f"{self.file}: is a link; remove it, or choose another folder with -o")
        descriptor = os.open(
            self.file, os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0), 0o666
        )
        with ExitStack() as stack:
            stack.callback(os.close, descriptor)
            self._lock(descriptor, stack)
            if os.path.samestat(os.fstat(descriptor), self.file.stat()):
                self._held = stack.pop_all()
        return self.is_held

    def _lock(self, descriptor: int, stack: ExitStack) -> None:
        """Where the file system has no locks, a marker file with our process's id stands in."""
        import filelock

        try:
            if not filelock.lock_descriptor(descriptor, blocking=False):
                raise self._busy("")
            stack.callback(filelock.unlock_descriptor, descriptor)
        except OSError as error:
            if error.errno not in _NO_LOCKS_HERE:
                raise
            marker = f"{self.file}.owner"
            try:
                lock = filelock.SoftFileLock(marker, timeout=_MARKER_SECONDS, thread_local=False)
                stack.enter_context(lock)
            except filelock.Timeout:
                raise self._busy(f" (if it was killed, remove {marker})") from None

    def _busy(self, advice: str) -> InputError:
        return InputError(
            f"{self.file.parent}: another run is writing to this folder; "
            f"wait for it to end{advice}, or choose another with -o"
        )
