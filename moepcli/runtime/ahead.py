"""Compiling on two cores. numba holds one lock, so the second needs a process of its own."""

import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from moepcli.runtime.compiling import watching
from moepcli.runtime.kernel_cache import can_keep_kernels
from moepcli.runtime.threads import thread_count

_once = threading.Lock()  # never released: one helper serves all the scenes of a batch


@contextmanager
def compiling_ahead(module: str) -> Iterator[None]:
    """Once this block has to compile, run `module` beside it to put later kernels in the cache.

    Nothing waits for the helper, and what it has not finished is compiled here as usual.
    """
    helpers: list[subprocess.Popen[bytes]] = []
    has_a_core = thread_count() > 1

    def start(_: str | None) -> None:
        if has_a_core and can_keep_kernels() and _once.acquire(blocking=False):
            # -P keeps the user's working folder off the helper's import path.
            command, silent = [sys.executable, "-P", "-m", module], subprocess.DEVNULL
            with suppress(OSError):
                helpers.append(
                    subprocess.Popen(command, stdin=silent, stdout=silent, stderr=silent)
                )

    try:
        with watching(start):
            yield
    finally:
        for helper in helpers:
            helper.kill()
            helper.wait()
