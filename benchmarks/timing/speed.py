"""How long the commands take: beside their peers, on more threads, and to start."""

import shutil
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.timing.processes import (
    Cost,
    Program,
    Table,
    compared,
    moepcli,
    peer,
    ratio,
    seconds,
    side_by_side,
)
from benchmarks.timing.workloads import SAMPLES, Workloads
from moepcli import denoise_hsi, subtract_background
from moepcli.io.cube.limits import shape_text

_FACES = SAMPLES / "faces/bust"


def cube(work: Workloads) -> Table:
    title = f"A made-up {shape_text(work.sizes.cube)} cube under mixed noise"
    return title, _beside_svd(work, work.made_cube())


def real(work: Workloads) -> Table:
    title = f"The sample scene, mirrored out to {work.sizes.cube[0]} x {work.sizes.cube[1]} pixels"
    return title, _beside_svd(work, work.real_cube(work.sizes.cube))


def tile(work: Workloads) -> Table:
    """A satellite's tile, at the rank that a real scene has."""
    source = work.real_cube(work.sizes.tile)
    programs = {
        "`spectral`'s MNF": peer(work.output, "mnf", source),
        "a streaming PCA": peer(work.output, "pca", source),
        "`denoise-hsi --write restored`": work.restore(source),
        "the same with `--memory 1G`": work.restore(source, "--memory", "1G"),
        "`denoise-hsi`, default outputs": moepcli(work.output, "denoise-hsi", source),
    }
    title = "The sample scene, mirrored out to {} x {} pixels".format(*work.sizes.tile)
    return title, compared(programs, "program", "over MNF", work.sizes.rounds)


def video(work: Workloads) -> Table:
    clip, (count, rows, cols) = work.jpeg_clip(), work.sizes.clip
    programs = {"OpenCV's MOG2": peer(work.output, "mog2", clip), "`bgsub`": work.subtract(clip)}
    title = f"{count} JPEG frames of {cols} x {rows} to PNG masks"
    return title, compared(programs, "program", "over MOG2", work.sizes.rounds)


def threads(work: Workloads) -> Table:
    """The compute stages are the Python functions on arrays: no start-up, reading or writing."""
    real_tile, scene, clip = work.real_cube(work.sizes.tile), work.made_cube(), work.jpeg_clip()
    values, frames = np.load(scene), np.stack(list(work.frames(work.sizes.clip[0])))
    cases: dict[str, Callable[[int], Callable[[], Cost]]] = {
        "`denoise-hsi` on the tile": lambda n: work.restore(real_tile, "--threads", n),
        "`denoise-hsi`, whole process": lambda n: work.restore(scene, "--threads", n),
        "`denoise_hsi()`, compute only": lambda n: partial(_clock, denoise_hsi, values, n),
        "`bgsub`, whole process": lambda n: work.subtract(clip, "--threads", n),
        "`subtract_background()`, compute only": lambda n: partial(
            _clock, subtract_background, frames, n
        ),
    }
    rows = []
    for name, on_threads in cases.items():
        one, two = side_by_side([on_threads(1), on_threads(2)], work.sizes.rounds)
        times = {"one, s": f"{seconds(one):.2f}", "two, s": f"{seconds(two):.2f}"}
        rows.append({"work": name, **times, "speed-up": f"{ratio(one, two):.2f}"})
    return "One thread against two", rows


def report(work: Workloads) -> Table:
    cases = {
        "denoise-hsi": (work.made_cube(), "restored"),
        "face-model": (_FACES, "restored"),
        "bgsub": (work.jpeg_clip(), "masks"),
    }
    rows = []
    for command, (source, result) in cases.items():
        call = partial(moepcli, work.output, command, source, "--write")
        plain, reported = side_by_side([call(result), call(f"{result},report")], work.sizes.rounds)
        added = (one.seconds - other.seconds for one, other in zip(reported, plain, strict=True))
        rows.append(
            {
                "command": f"`{command}`",
                "without, s": f"{seconds(plain):.2f}",
                "added, s": f"{median(added):.2f}",
                "page, MB": f"{(work.output / 'report.html').stat().st_size / 1e6:.2f}",
            }
        )
    return "What the report adds", rows


def start(work: Workloads) -> Table:
    programs = {
        "`python -c pass`": Program(["-c", "pass"]),
        "`moepcli --help`": Program(["-m", "moepcli", "--help"]),
    }
    return "Start-up", compared(programs, "program", "over Python's", work.sizes.rounds)


def first_run(work: Workloads) -> Table:
    """Each round starts from an empty cache of kernels."""
    calls = {
        "denoise-hsi": [work.made_cube()],
        "face-model": [_FACES],
        "bgsub": [work.jpeg_clip()],
        "synth": ["--trials", 1, "--noise", "mixture1"],
    }
    rows = []
    for command, arguments in calls.items():
        cache = work.folder / "kernels"
        program = replace(
            moepcli(work.output, command, *arguments), environment={"NUMBA_CACHE_DIR": str(cache)}
        )
        first, later = side_by_side([partial(_afresh, program, cache), program], work.sizes.rounds)
        times = {"first, s": f"{seconds(first):.1f}", "later, s": f"{seconds(later):.1f}"}
        rows.append({"command": f"`{command}`", **times, "ratio": f"{ratio(first, later):.1f}"})
    return "The first run over a later one", rows


def _afresh(program: Program, cache: Path) -> Cost:
    shutil.rmtree(cache, ignore_errors=True)
    return program()


def _beside_svd(work: Workloads, source: Path) -> list[dict[str, str]]:
    programs = {
        "numpy's SVD": peer(work.output, "svd", source),
        "`spectral`'s MNF": peer(work.output, "mnf", source),
        "`denoise-hsi`": work.restore(source),
        "`denoise-hsi --spatial off`": work.restore(source, "--spatial", "off"),
    }
    return compared(programs, "program", "over the SVD", work.sizes.rounds)


def _clock(function: Callable[..., object], values: np.ndarray, count: int) -> Cost:
    started = time.perf_counter()
    function(values, threads=count)
    return Cost(time.perf_counter() - started)
