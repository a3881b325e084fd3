"""Running a command on tiny inputs, as a user would, so that no list of kernels need be kept."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from pkgutil import resolve_name

import numpy as np

from moepcli.arrays import Array
from moepcli.errors import MoepError
from moepcli.jobs.precompile import inputs
from moepcli.jobs.requests.base import Request
from moepcli.jobs.requests.faces import FaceRequest
from moepcli.jobs.requests.hsi import CubeRequest
from moepcli.jobs.requests.synth import SynthRequest
from moepcli.jobs.requests.video import VideoRequest
from moepcli.jobs.runner import Scene, run_scene
from moepcli.runtime.compiling import counting
from moepcli.runtime.kernel_cache import can_keep_kernels
from moepcli.runtime.progress import Progress
from moepcli.runtime.threads import using_threads

# For each command: its request, its function in the Python API, and its inputs.
_TASKS: dict[str, tuple[type[Request], str, Callable[[], list[Array]]]] = {
    "denoise-hsi": (CubeRequest, "denoise_hsi", inputs.cubes),
    "face-model": (FaceRequest, "model_faces", inputs.photograph_sets),
    "bgsub": (VideoRequest, "subtract_background", inputs.clips),
}


def precompile_command(command: str, progress: Progress) -> int:
    """Compile and cache what `command` and its Python function use. Returns how many kernels."""
    if not can_keep_kernels():
        raise MoepError("no folder for compiled code can be written; set NUMBA_CACHE_DIR to one")
    with tempfile.TemporaryDirectory(prefix="moepcli-") as scratch, counting() as compiled:
        runs = list(_runs(command, Path(scratch)))
        with using_threads(1):
            for done, run in enumerate(runs):
                progress("running on tiny inputs", done, len(runs))
                run()
    return len(compiled)


def _runs(command: str, scratch: Path) -> Iterator[Callable[[], object]]:
    if command == "synth":
        yield partial(_run_job, _one_trial(), Scene(None, scratch / "out"))
        return
    kind, function, make_inputs = _TASKS[command]
    request = kind.default()
    for number, values in enumerate(make_inputs()):
        source = scratch / f"{number}.npy"
        np.save(source, values)
        yield partial(_run_job, request, Scene(source, scratch / str(number)))
        if number == 0:
            yield partial(resolve_name(f"moepcli:{function}"), values)
            # One report has compiled its kernels, which are the same for any input.
            request = replace(request, write=request.write - {"report"})


def _one_trial() -> SynthRequest:
    request = SynthRequest.default()
    return replace(request, protocol=replace(request.protocol, trials=1))


def _run_job(request: Request, scene: Scene) -> None:
    if error := run_scene(request, scene).error:
        raise MoepError(f"cannot precompile {request.command}: {error}")
