"""Work on Dask distributed. Workers open the files themselves, from storage that all share."""

import logging
import pickle
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from typing import Any, TypeVar
from uuid import uuid4

from moepcli import __version__
from moepcli.errors import InputError, MoepError
from moepcli.jobs.interrupts import on_interrupt
from moepcli.runtime.threads import thread_count, using_threads

Item = TypeVar("Item")
Result = TypeVar("Result")

CONNECT_SECONDS = 4
WORKER_SECONDS = 60


class Cluster:
    """A connection to a scheduler. Each task runs on one of a worker's threads."""

    def __init__(self, client: Any, *, is_local: bool = False) -> None:
        self._client = client
        self._is_local = is_local

    @property
    def slots(self) -> int:
        """How many tasks the workers can run at once."""
        return max(1, int(sum(self._client.nthreads().values())))

    def memory_per_task(self, budget: int) -> int:
        """Tasks on this machine share the budget; elsewhere each has all of it."""
        return budget // self.slots if self._is_local else budget

    def map(
        self,
        function: Callable[[Item], Result],
        items: Iterable[Item],
        *,
        ahead: int | None = None,
        on_loss: Callable[[Item, MoepError], Result] | None = None,
    ) -> Iterator[Result]:
        """`function` of each item, in order, with at most `ahead` (two a slot) not yet taken.

        The function is sent once. A task whose worker dies is run again on another; for one that
        keeps killing workers, `on_loss` gives the result, and without it the map fails.
        """
        dumps = import_module("cloudpickle").dumps
        run = uuid4().hex
        # A task and not scattered data, so that the scheduler can remake it when workers die.
        shared = self._client.submit(pickle.loads, dumps(function), key=run)
        pending: deque[tuple[Item, Any]] = deque()
        limit = ahead or 2 * self.slots
        for number, item in enumerate(items):
            if len(pending) >= limit:
                yield self._result(*pending.popleft(), on_loss)
            parcel, key = dumps(item), f"moepcli-{run}-{number}"
            future = self._client.submit(_call, shared, parcel, key=key, priority=-number)
            pending.append((item, future))
        while pending:
            yield self._result(*pending.popleft(), on_loss)

    def _result(
        self, item: Item, future: Any, on_loss: Callable[[Item, MoepError], Result] | None
    ) -> Result:
        from distributed import KilledWorker

        try:
            self._wait(future)
            result: Result = future.result()
        except KilledWorker:
            error = MoepError(
                "its Dask workers kept dying; give them more memory, or less --memory"
            )
            if on_loss is None:
                raise error from None
            return on_loss(item, error)
        except CancelledError:
            raise MoepError("lost the Dask scheduler; start it and run again") from None
        return result

    def _wait(self, future: Any) -> None:
        """Dask would wait for ever on a cluster that has no workers."""
        staffed = time.monotonic()
        while not future.done():
            try:
                future.exception(timeout=2)
            except TimeoutError:
                if self._client.status == "running" and self._client.nthreads():
                    staffed = time.monotonic()
                elif time.monotonic() - staffed > WORKER_SECONDS:
                    raise MoepError(
                        f"the Dask cluster has had no worker for {WORKER_SECONDS} s; "
                        "start some with `dask worker ADDRESS` and run again"
                    ) from None


def _call(function: Callable[[Any], Result], parcel: bytes) -> Result:
    with using_threads(1):
        return function(pickle.loads(parcel))


@contextmanager
def connect(address: str) -> Iterator[Cluster]:
    """Reach the scheduler at `address`; `local` starts one here, with a process for each thread."""
    try:
        distributed = import_module("distributed")
    except ImportError:
        raise InputError(
            "--scheduler needs Dask; install the extra moepcli[dask], or leave the option out"
        ) from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    with ExitStack() as stack, on_interrupt(stack.close):
        target: Any = address
        if address == "local":
            scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="moepcli-"))
            target = stack.enter_context(local_cluster(thread_count(), scratch))
        try:
            client = distributed.Client(target, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(
                f"cannot reach a Dask scheduler at {address} ({error}); "
                "check the address, such as tcp://HOST:8786, or use --scheduler local"
            ) from None
        stack.callback(client.close)
        cluster = Cluster(client, is_local=address == "local")
        _check_workers(cluster, address)
        yield cluster


def _check_workers(cluster: Cluster, address: str) -> None:
    from importlib.metadata import version

    try:
        (theirs,) = cluster.map(version, ["moepcli"])
    except (ImportError, RuntimeError):  # how a worker, and a scheduler, fail to import us
        theirs = "none"
    if theirs != __version__:
        raise InputError(
            f"the cluster at {address} does not have moepcli {__version__} (found: {theirs}); "
            "install it for the scheduler and for every worker"
        )


@contextmanager
def local_cluster(workers: int, scratch: str) -> Iterator[Any]:
    """Single-threaded worker processes that listen on loopback only."""
    cluster = import_module("distributed").LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        memory_limit=0,
        preload=["moepcli.jobs.cluster.local_worker"],
        local_directory=scratch,
        silence_logs=logging.CRITICAL,
    )
    try:
        yield cluster
    finally:
        # On a busy machine Dask kills a slow worker and then gives up waiting for its end.
        with suppress(TimeoutError):
            cluster.close()
