"""Turning what went wrong in a job into one line and an exit code."""

import errno
import os
from collections.abc import Iterator
from pathlib import Path

from moepcli.errors import MoepError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# Windows has no text for EDQUOT, and a text of its own for ENOSPC.
_NO_ROOM_TEXTS = {*map(os.strerror, _NO_ROOM), "not enough space on the disk"} - {"Unknown error"}


def is_disk_full(error: BaseException) -> bool:
    """HDF5 and GDAL pass the system's message on without its number."""
    return any(
        getattr(cause, "errno", None) in _NO_ROOM or text in str(cause)
        for cause in _chain(error)
        for text in _NO_ROOM_TEXTS
    )


def explain(error: Exception, source: Path | None, destination: Path) -> MoepError | None:
    """The error to show for `error`, naming a file; None for a bug, which keeps its traceback."""
    subject = source or destination
    if is_disk_full(error):
        return MoepError(
            f"{destination}: no space left on the disk, or a limit on its use was reached; "
            "free some space, or ask for less with --write"
        )
    if isinstance(error, MoepError):
        start = str(error).partition(": ")[0]
        is_named = source is None or start.startswith(str(source)) or os.path.lexists(start)
        return error if is_named else type(error)(f"{subject}: {error}")
    if isinstance(error, MemoryError):
        return MoepError(f"{subject}: out of memory; give a smaller --memory or fewer --threads")
    if isinstance(error, OSError):
        return MoepError(f"{error.filename or subject}: {error.strerror or error}")
    return None


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__
