"""What glibc does with freed memory. With another C library nothing happens."""

import ctypes
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8
_MOST_KEPT = 2**31 - 1  # bytes; the most that glibc accepts


def share_one_heap() -> None:
    """Let threads reuse what others have freed. It lasts for the process, so only jobs ask it."""
    _call("mallopt", _M_ARENA_MAX, 1)


def reuse_large_blocks(kept: int) -> None:
    """Keep up to `kept` bytes of freed arrays: fresh pages cost more than the work done on them."""
    share_one_heap()
    _call("mallopt", _M_MMAP_MAX, 0)
    _call("mallopt", _M_TRIM_THRESHOLD, min(kept, _MOST_KEPT))


def release_freed_memory() -> None:
    """For use between stages that allocate differently, whose peaks would otherwise add up."""
    _call("malloc_trim", 0)


def _call(name: str, *arguments: int) -> None:
    with suppress(OSError, AttributeError, TypeError):
        getattr(ctypes.CDLL(None), name)(*arguments)
