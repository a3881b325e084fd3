"""One input, from its request to its published folder."""

import gc
import time
import traceback
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from moepcli import __version__
from moepcli.errors import InputError, MoepError
from moepcli.io.lookups import watched_by
from moepcli.jobs.failures import explain
from moepcli.jobs.output.durability import flushing
from moepcli.jobs.output.folder import OutputFolder, open_output
from moepcli.jobs.output.freshness import current_summary
from moepcli.jobs.output.summary import SCHEMA, SUMMARY, to_plain
from moepcli.jobs.requests.base import Request

REPORT = "report.html"
_SINGLE_FILES = {"model": "model.h5", "report": REPORT, "results": "results.csv"}


@dataclass(frozen=True)
class Scene:
    """One input (None for a command that has none) and the folder for its outputs."""

    source: Path | None
    destination: Path
    # Inputs of the same batch that lie in the destination, and must outlive this scene.
    spared: tuple[Path, ...] = ()


@dataclass(frozen=True)
class Outcome:
    """A summary or an error. `trace` is set where the error is a bug."""

    scene: Scene
    summary: dict[str, Any] | None = None
    skipped: bool = False
    error: MoepError | None = None
    trace: str = ""


def run_scene(request: Request, scene: Scene, *, skip_existing: bool = False) -> Outcome:
    """Run the job and publish what it wrote. A failure is returned, so that a batch can go on."""
    source, destination = scene.source, scene.destination
    try:
        for path in _files_named(request, source):
            require_readable(path)
        with open_output(destination) as output:
            if skip_existing and (summary := current_summary(destination, source, request)):
                return Outcome(scene, summary, skipped=True)
            output.spare(scene.spared)
            return Outcome(scene, _run_job(request, source, output))
    except Exception as error:
        if known := explain(error, source, destination):
            return Outcome(scene, error=known)
        bug = MoepError(f"{source or destination}: unexpected {type(error).__name__}: {error}")
        return Outcome(scene, error=bug, trace=traceback.format_exc())


def require_readable(path: Path) -> None:
    """A pipe or a device is refused, as reading one could wait for ever."""
    try:
        path.stat()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file or folder (not found); check the path") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    if not (path.is_file() or path.is_dir()):
        raise InputError(f"{path}: is not an ordinary file or folder; save it to a file first")


def _files_named(request: Request, source: Path | None) -> list[Path]:
    return [*([source] if source else []), *request.side_files().values()]


def _run_job(request: Request, source: Path | None, output: OutputFolder) -> dict[str, Any]:
    started = time.perf_counter()
    output.protect(_files_named(request, source))
    output.check([SUMMARY, *(file for key, file in _SINGLE_FILES.items() if key in request.write)])
    job = _load(request.job)
    request.progress("reading" if source else "preparing", 0, None)
    with flushing(output.staging), watched_by(output.sources):
        findings = job.run(source, output, request) if source else job.run(output, request)
    summary: dict[str, Any] = to_plain(
        {
            "schema": SCHEMA,
            "version": __version__,
            "command": request.command,
            "options": request.options(),
            "input": None,
            "sources": output.sources.record(),
            **findings,
            **({"memory": request.memory} if findings.get("limited_by_memory") else {}),
            "warnings": list(dict.fromkeys([*request.warnings, *findings.get("warnings", ())])),
        }
    )
    if "report" in request.write:
        from moepcli.report.page import write_report

        request.progress("drawing the report", 0, None)
        so_far = summary | {"seconds": time.perf_counter() - started}
        command_line = request.command_line(source, output.path)
        write_report(output.staging / REPORT, so_far, output.preview, command_line)
    summary["seconds"] = round(time.perf_counter() - started, 3)
    summary["outputs"] = output.staged_names()
    summary["output_bytes"] = [
        (output.staging / name).stat().st_size for name in summary["outputs"]
    ]
    output.publish(summary)
    return summary


@cache
def _load(module: str) -> ModuleType:
    """Importing numba makes many objects that never die, so keep the collector off them."""
    if not gc.isenabled():
        return import_module(module)
    gc.disable()
    try:
        return import_module(module)
    finally:
        gc.freeze()
        gc.enable()
