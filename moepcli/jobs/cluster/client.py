"""Work on Dask distributed. Workers open the files themselves, from storage that all share."""

import pkgutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, cast

from moepcli import __version__
from moepcli.errors import InputError, MoepError
from moepcli.jobs.cluster.agreement import Expectation, wrong_version
from moepcli.jobs.cluster.flight import Flight
from moepcli.jobs.executor import Item, Result

# The default of --worker-timeout: long enough for Dask to restart a worker from a network drive.
WORKER_SECONDS = 60


@dataclass(frozen=True)
class Cluster:
    """An `Executor` on a scheduler. Each task runs on one of a worker's threads.

    Attributes
    ----------
    client : distributed.Client
    is_local : whether the workers share this machine's memory.
    worker_seconds : how long the cluster may be without any worker.
    expected : what a worker must have to run a task.
    afterwards : closed with the connection, once local workers have ended.
    """

    client: Any
    is_local: bool = False
    worker_seconds: float = WORKER_SECONDS
    expected: Expectation = field(default_factory=Expectation)
    afterwards: ExitStack = field(default_factory=ExitStack)

    @property
    def slots(self) -> int:
        """How many tasks the workers can run at once."""
        with suppress(OSError):  # a lost scheduler is reported by the next map
            if self.client.status == "running":
                return max(1, int(sum(self.client.nthreads().values())))
        return 1

    def memory_per_task(self, budget: int) -> int:
        """Tasks on this machine share the budget; elsewhere each has all of it."""
        return budget // self.slots if self.is_local else budget

    def check_versions(self) -> None:
        """Refuse the cluster unless every worker has this version. Needs nothing of ours there."""
        found = self.client.run(pkgutil.resolve_name, "moepcli:__version__", on_error="return")
        for worker, version in found.items():
            # An OSError is from a worker that has just left.
            if version != __version__ and not isinstance(version, OSError):
                theirs = version if isinstance(version, str) else "none"
                raise InputError(
                    f"the Dask worker at {worker} {wrong_version(__version__, theirs)}"
                )

    def sharing(self, paths: Iterable[Path]) -> "Cluster":
        """The same cluster, refused now or at any task unless its workers see these `paths`."""
        expected = self.expected.with_files(paths)
        for worker, objection in self.client.run(expected.objection, on_error="ignore").items():
            if objection:
                raise InputError(f"the Dask worker at {worker} {objection}")
        return replace(self, expected=expected)

    def map(
        self,
        function: Callable[[Item], Result],
        items: Iterable[Item],
        *,
        ahead: int | None = None,
        fetch_early: bool = False,
        files: Callable[[Item], Iterable[Path]] = lambda item: (),
        on_loss: Callable[[Item, MoepError], Result] | None = None,
    ) -> Iterator[Result]:
        """`function` of each item, in order. The function is sent once.

        An item whose worker dies waits until those in flight are done, and is then run alone. So
        an item that kills workers fails, and those that ran beside it do not.
        """
        limit = ahead or 2 * self.slots
        flight = Flight(
            self.client, function, worker_seconds=self.worker_seconds, fetch_early=fetch_early
        )

        def take() -> Result:
            task = flight.pending.popleft()
            try:
                return cast(Result, flight.finish(task))
            except MoepError as error:
                if on_loss is None:
                    raise
                return on_loss(task.item, error)

        with closing(flight):
            for item in items:
                if len(flight.pending) >= limit:
                    yield take()
                flight.pending.append(flight.start(item, self.expected.with_files(files(item))))
            while flight.pending:
                yield take()
