"""Getting outputs onto the disk before the summary vouches for them."""

import os
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from moepcli.runtime.files import start_syncing, sync_file

# Syncs wait on the disk, and a journal commits those that wait together as one.
_SYNCS_AT_ONCE = 32
_SECONDS_BETWEEN_FLUSHES = 0.1


def sync_files(paths: Iterable[Path]) -> None:
    """Return once every file is on the disk."""
    with ThreadPoolExecutor(_SYNCS_AT_ONCE) as pool:
        list(pool.map(sync_file, paths))


@contextmanager
def flushing(folder: Path) -> Iterator[None]:
    """Keep the disk busy with the files in `folder` as they grow, so the last sync is short."""
    is_over = threading.Event()

    def flush() -> None:
        while not is_over.wait(_SECONDS_BETWEEN_FLUSHES):
            with suppress(OSError), os.scandir(folder) as entries:
                for entry in entries:
                    if entry.is_file():
                        start_syncing(Path(entry.path))

    thread = threading.Thread(target=flush, daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()
