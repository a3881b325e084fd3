"""One run at a time in a folder. The kernel frees the lock of a process that was killed."""

import errno
import fcntl
import os
from contextlib import suppress
from pathlib import Path

from moepcli.errors import InputError

LOCK = ".moepcli-lock"
_NO_LOCKS_HERE = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


class FolderLock:
    """Creates the folder and locks it. Releasing removes the folders it created, if still empty."""

    def __init__(self, folder: Path) -> None:
        self._file = folder / LOCK
        self._created: list[Path] = []
        self._descriptor: int | None = None

    @property
    def is_held(self) -> bool:
        return self._descriptor is not None

    def acquire(self) -> None:
        folder = self._file.parent
        self._created = [path for path in (folder, *folder.parents) if not path.exists()]
        # A run that is ending may remove the file or the folder between our steps.
        for _ in range(100):
            with suppress(FileNotFoundError):
                folder.mkdir(parents=True, exist_ok=True)
                if self._try_to_lock():
                    return
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(folder))

    def release(self) -> None:
        if self._descriptor is not None:
            with suppress(OSError):
                self._file.unlink()
            os.close(self._descriptor)
            self._descriptor = None
        for path in self._created:
            with suppress(OSError):
                path.rmdir()

    def _try_to_lock(self) -> bool:
        descriptor = os.open(self._file, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        try:
            self._lock(descriptor)
            if os.path.samestat(os.fstat(descriptor), self._file.stat()):
                self._descriptor = descriptor
        finally:
            if self._descriptor is None:
                os.close(descriptor)
        return self.is_held

    def _lock(self, descriptor: int) -> None:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{self._file.parent}: another run is writing to this folder; "
                "wait for it to end, or choose another with -o"
            ) from None
        except OSError as error:
            if error.errno not in _NO_LOCKS_HERE:
                raise
