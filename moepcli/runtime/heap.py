"""What glibc does with freed memory. With another C library nothing happens."""

import ctypes
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_LARGEST_HEAP_BLOCK = 32 << 20  # bytes; the most that glibc accepts
_FREED_BYTES_KEPT = 128 << 20  # more saves page faults, and raises the peak of memory


def share_one_heap() -> None:
    """Let threads reuse what others have freed. It lasts for the process, so only jobs ask it."""
    _call("mallopt", _M_ARENA_MAX, 1)


def reuse_large_blocks() -> None:
    """Keep freed arrays of up to 32 MiB, as fresh pages cost more than the work done on them."""
    _call("mallopt", _M_MMAP_THRESHOLD, _LARGEST_HEAP_BLOCK)
    _call("mallopt", _M_TRIM_THRESHOLD, _FREED_BYTES_KEPT)


def release_freed_memory() -> None:
    """For use between stages that allocate differently, whose peaks would otherwise add up."""
    _call("malloc_trim", 0)


def _call(name: str, *arguments: int) -> None:
    with suppress(OSError, AttributeError, TypeError):
        getattr(ctypes.CDLL(None), name)(*arguments)
