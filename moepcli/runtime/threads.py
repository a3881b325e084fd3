"""Threads over blocks of work. Kernels and BLAS release the GIL, and BLAS itself stays serial.

Work is cut into blocks by its size and never by the number of threads, and results come back in
order, so that number does not change a result.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import TypeVar

from moepcli.runtime.resources import usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")

_local = threading.local()
_default_count = cache(usable_cores)


def thread_count() -> int:
    """How many threads a parallel map started from this thread will use."""
    return getattr(_local, "count", None) or _default_count()


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """Run parallel maps on `count` threads (None: as before), with BLAS kept out of their way."""
    outer = getattr(_local, "count", None)
    _local.count = count or thread_count()
    try:
        with _serial_blas() if outer is None else nullcontext():
            yield
    finally:
        _local.count = outer


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Apply `function` to each item on the threads. Inside another map it runs serially."""
    work = list(items)
    if len(work) < 2:
        return [function(item) for item in work]
    return list(stream_map(function, work, ahead=len(work)))


def stream_map(
    function: Callable[[Item], Result], items: Iterable[Item], *, ahead: int | None = None
) -> Iterator[Result]:
    """A lazy `parallel_map` that holds at most `ahead` results which the caller has not taken."""
    count = thread_count()
    if count == 1:
        yield from map(function, items)
        return
    pending: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(count, initializer=_become_worker) as pool:
        try:
            for item in items:
                pending.append(pool.submit(function, item))
                if len(pending) > (ahead or count):
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def blocks(length: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` that cover `length`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def _become_worker() -> None:
    _local.count = 1


def _serial_blas() -> AbstractContextManager[object]:
    from threadpoolctl import threadpool_limits

    limits: AbstractContextManager[object] = threadpool_limits(1, user_api="blas")
    return limits
