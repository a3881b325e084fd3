"""A map over processes. Small fits spend most of their time in Python, which threads cannot share.

A worker is a plain child process that reads pickled calls, so nothing imports the caller's script
again, and it ends the moment that its parent does.
"""

import os
import pickle
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from queue import SimpleQueue
from typing import Any, TypeVar

from moepcli.errors import MoepError
from moepcli.runtime.threads import stream_map, thread_count, using_threads

Item = TypeVar("Item")
Result = TypeVar("Result")

_AHEAD = 4  # results for each process that may wait for a slower one before them
# Ctrl-C reaches the whole process group, and is the parent's to handle.
_PROGRAM = (
    "import signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); sys.path[:] = sys.argv[1:]; "
    f"from {__name__} import serve; serve()"
)


def process_map(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """`map` on as many processes as there are threads, this one included. All must pickle."""
    count = min(thread_count(), len(items))
    if count < 2:
        yield from map(function, items)
        return
    idle: SimpleQueue[Callable[[Item], Result]] = SimpleQueue()

    def run(item: Item) -> Result:
        call = idle.get()
        try:
            return call(item)
        finally:
            idle.put(call)

    with ExitStack() as stack:
        idle.put(function)
        for _ in range(count - 1):
            worker = _Worker(function)
            stack.callback(worker.close)
            idle.put(worker)
        yield from stream_map(run, items, ahead=_AHEAD * count)


class _Worker:
    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function
        self._process = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, *sys.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )

    def __call__(self, item: Any) -> Any:
        calls, answers = self._process.stdin, self._process.stdout
        assert calls and answers
        try:
            pickle.dump((self._function, item), calls)
            calls.flush()
            result, error = pickle.load(answers)
        except (OSError, EOFError, pickle.UnpicklingError):
            raise MoepError(
                f"a worker process ended with status {self._process.wait()}; "
                "if memory ran out, lower --threads"
            ) from None
        if error:
            raise error
        return result

    def close(self) -> None:
        self._process.kill()
        with suppress(OSError):
            self._process.communicate()


def serve() -> None:
    """A worker's life: answer each call on stdin, and end when stdin does, even in mid-call."""
    calls: SimpleQueue[tuple[Callable[[Any], Any], Any]] = SimpleQueue()
    answers, sys.stdout = sys.stdout.buffer, sys.stderr

    def listen() -> None:
        try:
            while True:
                calls.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    with using_threads(1):
        while True:
            function, item = calls.get()
            answer: tuple[Any, Exception | None]
            try:
                answer = function(item), None
            except Exception as error:
                error.add_note(traceback.format_exc())
                answer = None, error
            try:
                answers.write(pickle.dumps(answer))
                answers.flush()
            except BrokenPipeError:
                os._exit(0)
