"""A batch on a cluster: each input is read, run and published by one worker."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from moepcli.errors import MoepError
from moepcli.jobs.cluster.agreement import probe_in
from moepcli.jobs.executor import Executor
from moepcli.jobs.output.folder import open_output
from moepcli.jobs.requests.base import Request
from moepcli.jobs.runner import Outcome, Scene, run_scene
from moepcli.runtime.progress import no_progress

_STAGE = "inputs on the cluster"


def run_on_workers(
    cluster: Executor, request: Request, scenes: Sequence[Scene], *, skip_existing: bool
) -> Iterator[Outcome]:
    """The outcome of each scene, in order."""
    # Workers have a working directory of their own, and no way to draw our progress bar.
    remote = replace(
        request.with_absolute_paths(),
        cluster=None,
        progress=no_progress,
        memory=cluster.memory_per_task(request.memory),
    )
    shared = [
        Scene(s.source and s.source.absolute(), s.destination.absolute(), s.spared) for s in scenes
    ]
    first = shared[0].destination
    request.progress(_STAGE, 0, len(scenes))
    probe = cluster.afterwards.enter_context(probe_in(first.parent if len(shared) > 1 else first))
    outcomes = cluster.sharing([probe, *remote.side_files().values()]).map(
        partial(run_scene, remote, skip_existing=skip_existing),
        shared,
        ahead=len(shared),
        fetch_early=True,
        files=lambda scene: filter(None, [scene.source]),
        on_loss=_lost,
    )
    for done, outcome in enumerate(outcomes, 1):
        request.progress(_STAGE, done, len(scenes))
        yield outcome


def _lost(scene: Scene, error: MoepError) -> Outcome:
    """Opening the scene's folder clears what its dead workers left there."""
    with suppress(OSError, MoepError):
        with open_output(scene.destination):
            pass
        scene.destination.rmdir()
    return Outcome(scene, error=type(error)(f"{scene.source}: {error}"))
