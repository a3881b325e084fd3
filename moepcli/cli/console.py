"""What a run prints: results on stdout; errors, warnings and progress on stderr."""

import errno
import os
import re
import sys
import threading
import time
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Self

import click

from moepcli.errors import MoepError
from moepcli.jobs.interrupts import on_interrupt
from moepcli.runtime.compiling import watching

if TYPE_CHECKING:
    from moepcli.cli.progress_bar import ProgressBar

_READER_LEFT = (errno.EPIPE, errno.EINVAL)  # Windows reports the second
_FIRST_RUN = "Compiling for this machine, once. `moepcli precompile` does this ahead of time."


def print_result(text: str) -> None:
    _print(text, to_stderr=False)


def print_error(message: str, trace: str = "") -> None:
    _print(f"{trace}Error: {_one_line(message)}", to_stderr=True)


def _one_line(message: str) -> str:
    return re.sub(r"\s*\n\s*", " ", message.strip())


def _print(text: str, *, to_stderr: bool) -> None:
    """Names from files cannot drive the terminal, and a reader that left does not stop the work."""
    text = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: ascii(found[0])[1:-1], text)
    try:
        click.echo(text, err=to_stderr)
    except OSError as error:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), 2 if to_stderr else 1)
        if not to_stderr and error.errno not in _READER_LEFT:
            raise MoepError(f"cannot write to stdout: {error.strerror}") from None


class Console:
    """Applies -q and -v, and draws a progress bar if stderr is a terminal."""

    def __init__(
        self, *, quiet: bool = False, verbose: bool = False, is_precompiling: bool = False
    ) -> None:
        self._quiet, self._verbose = quiet, verbose
        self._has_explained = is_precompiling
        self._stack = ExitStack()
        self._lock = threading.Lock()
        self._bar: ProgressBar | None = None
        self._subject = self._stage = ""
        self._started = time.perf_counter()

    def __enter__(self) -> Self:
        if not self._verbose:
            self._silence_libraries()
        if self._quiet or not (sys.stderr and sys.stderr.isatty()):
            return self
        self._stack.enter_context(watching(self._on_compiling))
        if not self._verbose:
            from moepcli.cli.progress_bar import ProgressBar

            self._bar = ProgressBar()
            self._stack.callback(self._bar.hide)
            self._stack.enter_context(on_interrupt(self._bar.hide))
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def say(self, text: str) -> None:
        if not self._quiet:
            print_result(text)

    def warn(self, message: str) -> None:
        if not self._quiet:
            _print(f"Warning: {_one_line(message)}", to_stderr=True)

    def begin(self, subject: str) -> None:
        self._subject = subject
        self.progress("starting", 0, None)

    def progress(self, stage: str, done: int, total: int | None) -> None:
        label = f"{self._subject}: {stage}" if self._subject else stage
        with self._lock:
            if self._bar:
                self._bar.show(label, done, total)
            elif self._verbose and label != self._stage:
                _print(f"[{time.perf_counter() - self._started:7.2f} s] {label}", to_stderr=True)
            self._stage = label

    def pause(self) -> None:
        """Clear the bar, so that lines can be printed. The next progress brings it back."""
        if self._bar:
            self._bar.hide()

    def _on_compiling(self, kernel: str | None) -> None:
        with self._lock:
            if kernel and not self._has_explained:
                self._has_explained = True
                if self._bar:
                    self._bar.print_above(_FIRST_RUN)
                else:
                    _print(_FIRST_RUN, to_stderr=True)
            if self._bar:
                self._bar.note(f"compiling {kernel}" if kernel else "")

    def _silence_libraries(self) -> None:
        """What matters to a user is in the summary's warnings; -v shows the rest."""
        import logging

        self._stack.enter_context(warnings.catch_warnings(action="ignore"))
        self._stack.callback(logging.disable, logging.root.manager.disable)
        logging.disable()
