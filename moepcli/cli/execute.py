"""Running a parsed command and reporting on it."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from moepcli.cli.conflicts import ignored_options
from moepcli.cli.console import Console, print_error, print_result
from moepcli.cli.options import Values
from moepcli.cli.wording import describe_fit, describe_outputs
from moepcli.jobs.requests.base import Request

if TYPE_CHECKING:
    from moepcli.jobs.runner import Outcome

Describe = Callable[[dict[str, Any]], str]


def execute(request: Request, values: Values, describe: Describe = describe_fit) -> None:
    """Run `request` on each input and exit. `describe` words a summary for a person."""
    from moepcli.jobs.batch import plan_scenes, run_batch
    from moepcli.runtime.threads import using_threads

    ctx = click.get_current_context()
    if values["quiet"] and values["verbose"]:
        raise click.UsageError("-q and -v contradict each other; give one.")
    sources = values.get("sources", ())
    scenes = plan_scenes(sources, values["output"])
    request = replace(request, warnings=tuple(ignored_options(ctx)))
    outcomes = []
    with ExitStack() as stack:
        console = stack.enter_context(Console(quiet=values["quiet"], verbose=values["verbose"]))
        stack.enter_context(using_threads(values["threads"]))
        if (address := values.get("scheduler")) is not None:
            from moepcli.jobs.cluster.connection import connect

            console.progress("waiting for the cluster", 0, None)
            cluster = stack.enter_context(connect(address, values["worker_timeout"]))
            request = replace(request, cluster=cluster)
        for outcome in run_batch(
            replace(request, progress=console.progress),
            scenes,
            skip_existing=values["skip_existing"],
            on_start=lambda scene: console.begin(scene.source.name if scene.source else ""),
        ):
            console.pause()
            _announce(outcome, console, None if values["as_json"] else describe)
            outcomes.append(outcome if values["as_json"] else replace(outcome, summary=None))
    if values["as_json"]:
        _print_json(outcomes, is_batch=len(sources) > 1)
    elif len(outcomes) > 1:
        console.say(_tally(outcomes))
    # 1 outranks 2: a script may pass over refused inputs, but not over a full disk.
    ctx.exit(min((outcome.error.exit_code for outcome in outcomes if outcome.error), default=0))


def _announce(outcome: "Outcome", console: Console, describe: Describe | None) -> None:
    scene, summary = outcome.scene, outcome.summary
    if summary is None:
        print_error(str(outcome.error), outcome.trace)
        return
    for warning in () if outcome.skipped else summary.get("warnings", ()):
        is_named = scene.source is None or warning.startswith(str(scene.source))
        console.warn(warning if is_named else f"{scene.source}: {warning}")
    if describe and outcome.skipped:
        console.say(f"Skipped {scene.source or summary['command']}: {scene.destination} is current")
    elif describe:
        console.say(describe(summary))
        console.say(describe_outputs(summary, scene.destination))


def _print_json(outcomes: list["Outcome"], *, is_batch: bool) -> None:
    from moepcli.jobs.output.summary import to_json

    if is_batch:
        entries = [
            outcome.summary
            or {"input": {"path": outcome.scene.source}, "error": str(outcome.error)}
            for outcome in outcomes
        ]
        print_result(to_json(entries).strip())
    elif outcomes[0].summary:
        print_result(to_json(outcomes[0].summary).strip())


def _tally(outcomes: list["Outcome"]) -> str:
    skipped = sum(outcome.skipped for outcome in outcomes)
    failed = sum(outcome.error is not None for outcome in outcomes)
    return f"{len(outcomes) - skipped - failed} done, {skipped} skipped, {failed} failed"
