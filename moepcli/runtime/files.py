"""File access that differs between Linux, macOS and Windows."""

import ctypes
import errno
import os
import stat
import sys
import threading
import unicodedata
from contextlib import suppress
from pathlib import Path

_SEEKING = threading.Lock()
# What file systems answer that cannot sync. Any other error means that data was lost.
_CANNOT_SYNC = (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP, errno.EBADF)
_SYNC_FILE_RANGE_WRITE = 2


def read_at(descriptor: int, buffer: memoryview, position: int) -> int:
    """Fill `buffer` from byte `position`, from any thread. Returns the count, which may be less."""
    if sys.platform != "win32" and hasattr(os, "preadv"):
        return os.preadv(descriptor, [buffer], position)
    with _SEEKING, open(descriptor, "rb", buffering=0, closefd=False) as file:
        before = file.tell()
        try:
            file.seek(position)
            return file.readinto(buffer)
        finally:
            file.seek(before)


def write_at(descriptor: int, buffer: memoryview, position: int) -> int:
    """Write `buffer` at byte `position`, from any thread. Returns the count, which may be less."""
    if sys.platform != "win32" and hasattr(os, "pwrite"):
        return os.pwrite(descriptor, buffer, position)
    with _SEEKING:
        before = os.lseek(descriptor, 0, os.SEEK_CUR)
        try:
            os.lseek(descriptor, position, os.SEEK_SET)
            return os.write(descriptor, buffer)
        finally:
            os.lseek(descriptor, before, os.SEEK_SET)


def sync_file(path: Path, *, drive: bool = False) -> None:
    """Wait until the file is on the disk. `drive` empties the drive's cache, as macOS must ask."""
    descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
        if sys.platform == "darwin" and drive:
            import fcntl

            with suppress(OSError):  # network drives refuse it
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        os.close(descriptor)


def start_syncing(path: Path) -> None:
    """Have Linux begin to write the file to the disk. An error is left for `sync_file` to find."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError), path.open("rb") as file:
            whole = ctypes.c_int64(0), ctypes.c_int64(0)
            ctypes.CDLL(None).sync_file_range(file.fileno(), *whole, _SYNC_FILE_RANGE_WRITE)


def sync_folder(path: Path) -> None:
    """Wait until the folder's names are on the disk. Windows cannot open a folder to do so."""
    with suppress(PermissionError):
        sync_file(path, drive=True)


def folded(name: str | Path) -> str:
    """The same for names that macOS or Windows may take for one: case and accents' encoding."""
    # In the C locale a UTF-8 name arrives as escaped bytes.
    text = str(name).encode(errors="surrogateescape").decode(errors="surrogateescape")
    return unicodedata.normalize("NFD", text).casefold()


def is_link(path: Path) -> bool:
    """Whether `path` is a symbolic link, or a junction of Windows."""
    try:
        status = path.lstat()
    except OSError:
        return False
    if sys.platform == "win32" and status.st_reparse_tag == stat.IO_REPARSE_TAG_MOUNT_POINT:
        return True
    return stat.S_ISLNK(status.st_mode)


def is_held_open(path: Path) -> bool:
    """Whether a program has the file open in a way that forbids replacing it, as on Windows."""
    if sys.platform == "win32":
        try:
            path.replace(path)
        except PermissionError:
            return True
    return False
