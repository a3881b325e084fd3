"""What runs on a worker around each item."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from moepcli.errors import InputError
from moepcli.jobs.cluster.agreement import Expectation
from moepcli.runtime.threads import using_threads


@dataclass(frozen=True)
class Interrupted:
    """The result of a task that a worker began and did not finish."""


def run_task(
    function: Callable[[Any], Any], parcel: bytes, expected: Expectation, mark: list[str]
) -> Any:
    """`function` of the pickled item, unless the scheduler's metadata at `mark` says it was begun.

    Dask hands the task of a dead worker to the next one. If the task was the cause, it would kill
    that one too, with whatever else runs there.
    """
    distributed = import_module("distributed")
    # Checked here as well as at the start, since a worker may join at any time.
    if objection := expected.objection():
        raise InputError(f"the Dask worker at {distributed.get_worker().address} {objection}")
    client = distributed.get_client()
    if client.get_metadata(mark, default=False):
        return Interrupted()
    client.set_metadata(mark, True)
    with using_threads(1):
        return function(pickle.loads(parcel))
