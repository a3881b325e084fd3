"""Ending on a signal: tidy up inside the handler, then exit with 128 plus the signal's number.

Raising from the handler would not do. An exception is lost if it lands in a finaliser or in one
of the compiler's callbacks, and unwinding waits for every busy thread.
"""

import os
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType

# Windows has no SIGHUP, and only Windows has SIGBREAK (Ctrl-Break, or closing the console).
_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]

_cleanups: list[Callable[[], object]] = []
_postponed: list[list[int]] = []


def exit_on_signals() -> None:
    """Install the handlers, except for a signal that the parent process ignores, as nohup does."""
    for number in _SIGNALS:
        if number == signal.SIGTERM or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _handle)


@contextmanager
def on_interrupt(cleanup: Callable[[], object]) -> Iterator[None]:
    """Call `cleanup` if a signal ends the process inside this block."""
    _cleanups.append(cleanup)
    try:
        yield
    finally:
        _cleanups.remove(cleanup)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold signals back until this short block is over."""
    received: list[int] = []
    _postponed.append(received)
    try:
        yield
    finally:
        _postponed.pop()
        if received:
            _handle(received[0], None)


def end_if_busy() -> None:
    """If any thread has something to tidy up, end the process as SIGTERM would."""
    if _cleanups:
        _handle(signal.SIGTERM, None)


def _handle(number: int, frame: FrameType | None) -> None:
    if _postponed:
        _postponed[-1].append(number)
        return
    _postponed.append([])  # `timeout` sends its signal twice
    for cleanup in _cleanups[::-1]:
        with suppress(Exception):
            cleanup()
    os._exit(128 + number)
