"""The tasks of one map that are in flight, and what is done when workers die under them."""

import pickle
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from typing import Any
from uuid import uuid4

from moepcli import __version__
from moepcli.errors import InputError, MoepError
from moepcli.jobs.cluster.agreement import Expectation, wrong_version
from moepcli.jobs.cluster.task import Interrupted, run_task

# How often an item whose worker died is run again, with none of our other items beside it.
TRIES_ALONE = 2
_POLL_SECONDS = 1
_LOST_SCHEDULER = "lost the Dask scheduler; start it and run again"


@dataclass
class Task:
    """An item on its way. Once its result has been fetched it has no future."""

    item: Any
    expected: Expectation
    future: Any
    result: Any = None


class Flight:
    """Submitted tasks, oldest first.

    With `fetch_early` a result is fetched before its turn, so that it is not lost with its worker.
    """

    def __init__(
        self,
        client: Any,
        function: Callable[[Any], Any],
        *,
        worker_seconds: float,
        fetch_early: bool,
    ) -> None:
        self.pending: deque[Task] = deque()
        self._client, self._worker_seconds, self._fetch_early = client, worker_seconds, fetch_early
        self._dumps = import_module("cloudpickle").dumps
        self._name, self._count = f"moepcli-{uuid4().hex}", 0
        self._unstaffed_since: float | None = None
        # A task and not scattered data, so that the scheduler can remake it when workers die.
        self._function = self._submit(pickle.loads, self._dumps(function))

    def start(self, item: Any, expected: Expectation) -> Task:
        mark = [self._name, str(self._count)]
        future = self._submit(run_task, self._function, self._dumps(item), expected, mark)
        return Task(item, expected, future)

    def finish(self, task: Task) -> Any:
        """The task's result. If its worker died, it is run again once all others have ended."""
        result = self._result(task)
        for _ in range(TRIES_ALONE):
            if isinstance(result, Interrupted):
                for other in self.pending:
                    self._wait(other)
                self._fetch_finished()
                result = self._result(self.start(task.item, task.expected))
        if isinstance(result, Interrupted):
            raise MoepError("its Dask workers kept dying; give them more memory, or less --memory")
        return result

    def close(self) -> None:
        """The scheduler outlives us, so drop the marks that the tasks left there."""
        if self._client.status == "running":
            with suppress(OSError):
                self._client.set_metadata(self._name, None)

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if self._client.status != "running":
            raise MoepError(_LOST_SCHEDULER)
        self._count += 1
        key = f"{self._name}-{self._count}"
        return self._client.submit(function, *arguments, key=key, priority=-self._count)

    def _result(self, task: Task) -> Any:
        from distributed import KilledWorker

        try:
            while task.future is not None:
                self._wait(task)
                self._fetch(task)
        except KilledWorker:  # also for a task that only waited at workers which died
            return Interrupted()
        except CancelledError:
            raise MoepError(_LOST_SCHEDULER) from None
        except ImportError as error:
            raise InputError(f"a Dask worker {wrong_version(__version__, str(error))}") from None
        return task.result

    def _wait(self, task: Task) -> None:
        while task.future is not None and not task.future.done():
            self._require_workers()
            try:
                task.future.exception(timeout=_POLL_SECONDS)
            except (TimeoutError, CancelledError):
                self._fetch_finished()

    def _fetch_finished(self) -> None:
        for task in self.pending if self._fetch_early else ():
            if task.future is not None and task.future.status == "finished":
                with suppress(Exception):  # raised again at the task's own turn
                    self._fetch(task)

    def _fetch(self, task: Task) -> None:
        """Leaves the future in place if its worker has just died with the result."""
        if task.future is None:
            return
        try:
            task.result, task.future = task.future.result(timeout=self._worker_seconds), None
        except TimeoutError:
            if task.future.status == "error":
                raise

    def _require_workers(self) -> None:
        """Dask would wait for ever on a cluster that has no workers."""
        with suppress(OSError):
            if self._client.status == "running" and self._client.nthreads():
                self._unstaffed_since = None
                return
        self._unstaffed_since = self._unstaffed_since or time.monotonic()
        if time.monotonic() - self._unstaffed_since > self._worker_seconds:
            raise MoepError(
                f"the Dask cluster has had no worker for {self._worker_seconds:g} s; "
                "start some with `dask worker ADDRESS`, or give a longer --worker-timeout"
            )
