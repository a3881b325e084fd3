"""Threads over blocks of work. Kernels and BLAS release the GIL, and BLAS itself stays serial.

Work is cut into blocks by its size and never by the number of threads, and results come back in
order, so that number does not change a result.
"""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, lru_cache
from typing import Any, TypeVar

from moepcli.options import whole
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
    _local.count = whole("threads", count) if count else thread_count()
    try:
        with _serial_blas() if outer is None else nullcontext():
            yield
    finally:
        _local.count = outer


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Apply `function` to each item on the threads. Inside another map it runs serially."""
    work = list(items)
    count = min(thread_count(), len(work))
    if count < 2:
        return [function(item) for item in work]
    results: dict[int, Result] = {}
    waiting = deque(enumerate(work))

    def drain() -> None:
        try:
            while True:
                try:
                    index, item = waiting.popleft()
                except IndexError:
                    return
                results[index] = function(item)
        finally:
            waiting.clear()  # after an error, the others stop too

    # The caller works too: most maps last milliseconds, and waking a thread takes a part of that.
    helpers = [_helpers(thread_count() - 1).submit(drain) for _ in range(count - 1)]
    outer, _local.count = getattr(_local, "count", None), 1
    try:
        drain()
    finally:
        _local.count = outer
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return [results[index] for index in range(len(work))]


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


@cache
def _helpers(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, initializer=_become_worker)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helpers.cache_clear)  # a child has none of the threads


def _become_worker() -> None:
    _local.count = 1


def _serial_blas() -> AbstractContextManager[object]:
    limits: AbstractContextManager[object] = _blas_libraries(len(sys.modules)).limit(limits=1)
    return limits


@lru_cache(maxsize=1)
def _blas_libraries(modules_imported: int) -> Any:
    """Searching takes longer than a small fit, so it is redone only after an import."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
