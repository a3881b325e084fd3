"""Reaching a Dask scheduler, or starting one here."""

import json
import logging
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from moepcli import __version__
from moepcli.errors import InputError
from moepcli.jobs.cluster.agreement import wrong_version
from moepcli.jobs.cluster.client import WORKER_SECONDS, Cluster
from moepcli.jobs.interrupts import on_interrupt
from moepcli.runtime.threads import thread_count

CONNECT_SECONDS = 4  # a running scheduler answers at once, and a mistyped address should fail soon
# Our own workers are sure to be restarted, but slowly on a machine that has run out of memory.
LOCAL_WORKER_SECONDS = 600


@contextmanager
def connect(address: str, worker_seconds: float | None = None) -> Iterator[Cluster]:
    """A cluster whose workers all have this version.

    Parameters
    ----------
    address : a scheduler's address; the file that its `--scheduler-file` wrote; or `local`, to
        start one here with a process for each thread.
    worker_seconds : how long to wait while there is no worker.
    """
    try:
        import_module("distributed")
    except ImportError:
        raise InputError(
            "--scheduler needs Dask; install the extra moepcli[dask], or leave the option out"
        ) from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    is_local = address == "local"
    patience = worker_seconds or (LOCAL_WORKER_SECONDS if is_local else WORKER_SECONDS)
    with ExitStack() as stack, on_interrupt(stack.close):
        afterwards = stack.enter_context(ExitStack())
        if is_local:
            scratch = stack.enter_context(
                tempfile.TemporaryDirectory(prefix="moepcli-", ignore_cleanup_errors=True)
            )
            client = _client(stack.enter_context(local_cluster(thread_count(), scratch)), patience)
        else:
            client = _client(_address_in(address), CONNECT_SECONDS)
        stack.callback(client.close)
        cluster = Cluster(client, is_local, patience, afterwards=afterwards)
        cluster.check_versions()
        try:
            list(cluster.map(abs, [0]))
        except RuntimeError:  # how a scheduler fails to import our tasks
            raise InputError(
                f"the Dask scheduler at {address} {wrong_version(__version__, 'another, or none')}"
            ) from None
        yield cluster


def _address_in(address: str) -> str:
    if "://" in address or not (address.endswith(".json") or Path(address).is_file()):
        return address
    try:
        return str(json.loads(Path(address).read_bytes())["address"])
    except (OSError, ValueError, LookupError, TypeError):
        raise InputError(
            f"{address}: is not the file of a running Dask scheduler; "
            "start one with `dask scheduler --scheduler-file FILE`"
        ) from None


def _client(target: Any, seconds: float) -> Any:
    try:
        return import_module("distributed").Client(target, timeout=seconds, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError) as error:  # the last: TLS without keys
        raise InputError(
            f"cannot reach a Dask scheduler at {target} ({error}); "
            "check the address, such as tcp://HOST:8786, or use --scheduler local"
        ) from None


@contextmanager
def local_cluster(workers: int, scratch: str) -> Iterator[Any]:
    """Single-threaded worker processes that listen on loopback only, at ports that are free."""
    # By default Dask shuts down a worker that takes more than 15 s to come back.
    with import_module("dask").config.set({"distributed.deploy.lost-worker-timeout": "1 day"}):
        cluster = import_module("distributed").LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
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
