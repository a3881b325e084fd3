"""Dask loads this into each worker of `--scheduler local`, and calls its hooks by their names."""

import signal

from moepcli.jobs.interrupts import end_if_busy


def dask_setup(worker: object) -> None:
    """Ctrl-C reaches every process of the group. The main one then closes the workers."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def dask_teardown(worker: object) -> None:
    end_if_busy()
