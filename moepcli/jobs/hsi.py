"""`denoise-hsi`: plan on a sample, then restore and write the cube strip by strip."""

import csv
import threading
import weakref
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from moepcli.arrays import Floats, Integers
from moepcli.errors import InputError
from moepcli.io.cubes import Cube, CubeWriter, Role, create_cube, create_derived_cube
from moepcli.jobs.output.folder import OutputFolder
from moepcli.jobs.requests.hsi import CubeRequest
from moepcli.jobs.sensor.scan import OpenScan
from moepcli.report import CubePreview
from moepcli.runtime.ahead import compiling_ahead
from moepcli.runtime.heap import reuse_large_blocks
from moepcli.runtime.progress import no_progress
from moepcli.runtime.threads import stream_map
from moepcli.tasks.hsi.apply.restore import Plan, Strip, restore_strip
from moepcli.tasks.hsi.budget import strip_memory, working_memory
from moepcli.tasks.hsi.model import CubeModel
from moepcli.tasks.hsi.pipeline import plan_by_fitting, plan_with_model
from moepcli.tasks.hsi.summary import summarise
from moepcli.tasks.sensor.rows import Rows
from moepcli.tasks.sensor.source import SensorSource

_ROLES: tuple[Role, ...] = ("restored", "noise", "components", "uncertainty")
_FIND_COLUMNS = ("row", "col", "band", "extent", "flux", "significance")


def run(source: Path, output: OutputFolder, request: CubeRequest) -> dict[str, Any]:
    reuse_large_blocks(request.memory // 4)
    with compiling_ahead("moepcli.tasks.hsi.rehearsal"), ExitStack() as stack:
        scan = OpenScan(source, request, stack)
        cube = scan.like
        output.protect(scan.files)
        writers = _Writers(cube, output.staging, request, stack)
        output.check()
        plan = _plan(scan, request)
        if "split" in request.write:
            writers.add_split(plan.model.low_rank.mixtures.k_final)
        if "coefficients" in request.write:
            writers.add_coefficients(plan.model.spectra)
        if "report" in request.write:
            output.preview = writers.preview = CubePreview(cube.shape, cube.metadata.wavelengths)
        tallies = []
        for strip in _strips(scan, source, plan, request):
            writers.write(strip)
            tallies.append(strip.tally)
            request.progress("restoring", strip.start + len(strip.restored), cube.shape[0])
        summary = summarise(plan, tallies, fixed_rank=request.solver.rank is not None)
    finds = summary.pop("finds", [])
    if "finds" in request.write:
        _write_finds(output.staging / "finds.csv", finds)
    if "model" in request.write:
        from moepcli.io.model_file import save_model

        state = plan.model.to_state() | {"options": request.options()}
        save_model(output.staging / "model.h5", request.command, state)
    warnings = dict.fromkeys([*scan.warnings, *writers.warnings, *summary["warnings"]])
    return summary | scan.summary() | {"warnings": list(warnings)}


def _plan(scan: OpenScan, request: CubeRequest) -> Plan:
    bad = scan.cube.metadata.bad_bands & (not request.restore_bad_bands)
    for first, last in request.bad_bands:
        if last >= len(bad):
            raise InputError(
                f"--bad-bands names band {last}, but the bands are 0 to {len(bad) - 1}"
            )
        bad[first : last + 1] = True
    if request.model is None:
        return plan_by_fitting(scan.source, bad, request.solver, scan.options, request.progress)
    from moepcli.io.model_file import load_model

    model = CubeModel.from_state(load_model(request.model, request.command))
    return plan_with_model(scan.source, bad, model, scan.options, request.progress)


def _write_finds(path: Path, finds: list[dict[str, Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        table = csv.DictWriter(file, _FIND_COLUMNS, extrasaction="ignore", lineterminator="\n")
        table.writeheader()
        table.writerows(finds)


def _strips(scan: OpenScan, path: Path, plan: Plan, request: CubeRequest) -> Iterator[Strip]:
    cube = scan.source
    wanted = request.write | ({"components"} if "report" in request.write else set())
    restore = partial(restore_strip, plan=plan, wanted=wanted)
    if request.cluster:
        memory = working_memory(request.memory)
        parts = plan.strips(cube.shape, request.cluster.memory_per_task(memory) // 3)
        remote = _Reopened(path.absolute(), _for_workers(request), cube.shape)
        return request.cluster.map(lambda rows: restore(remote, rows=rows), parts)
    parts = plan.strips(cube.shape, strip_memory(request.memory))
    return stream_map(lambda rows: restore(cube, rows=rows), parts)


def _for_workers(request: CubeRequest) -> CubeRequest:
    return replace(request.with_absolute_paths(), cluster=None, progress=no_progress)


class _Reopened:
    """A scan that each worker opens for itself, once, and closes when the work is dropped."""

    _lock = threading.Lock()

    def __init__(self, path: Path, request: CubeRequest, shape: tuple[int, int, int]) -> None:
        self._path, self._request, self.shape = path, request, shape
        self._source: SensorSource | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._path, self._request, self.shape)

    @property
    def variance(self) -> Rows | None:
        return self._opened().variance

    @property
    def detectors(self) -> Integers | None:
        return self._opened().detectors

    def read(self, start: int, stop: int) -> Floats:
        return self._opened().read(start, stop)

    def _opened(self) -> SensorSource:
        with self._lock:
            if self._source is None:
                resources = ExitStack()
                weakref.finalize(self, resources.close)
                self._source = OpenScan(self._path, self._request, resources).source
        return self._source


class _Writers:
    """The output cubes. They are created before the fit, so that a refusal comes at once."""

    def __init__(self, cube: Cube, folder: Path, request: CubeRequest, stack: ExitStack) -> None:
        self._create = partial(
            create_cube, folder, like=cube, format=request.format, dtype=request.dtype
        )
        self._like, self._folder, self._format, self._stack = cube, folder, request.format, stack
        self._cubes: dict[str, CubeWriter] = {}
        self._parts = 0
        self.preview: CubePreview | None = None
        for role in _ROLES:
            if role in request.write:
                self._add(role, role)

    @property
    def warnings(self) -> list[str]:
        return [warning for writer in self._cubes.values() for warning in writer.warnings]

    def add_split(self, parts: int) -> None:
        self._parts = parts
        for name in (*range(1, parts + 1), "stripes"):
            self._add(f"noise_{name}", "noise")

    def add_coefficients(self, spectra: Floats) -> None:
        from moepcli.io.envi.library import write_spectral_library

        names = [f"direction {number}" for number in range(1, len(spectra) + 1)]
        write_spectral_library(self._folder, "basis", spectra, names, self._like.metadata)
        self._cubes["coefficients"] = self._stack.enter_context(
            create_derived_cube(
                self._folder, "coefficients", self._like, names, format=self._format
            )
        )

    def write(self, strip: Strip) -> None:
        restored, cubes = strip.restored, self._cubes
        for name in ("restored", "components", "uncertainty", "coefficients"):
            if name in cubes:
                cubes[name].write(strip.start, getattr(strip, name))
        if self.preview:
            self.preview.add(strip.start, strip.original, restored, strip.components)
        if "noise" in cubes or self._parts:
            written = cubes["restored"].rounded(restored) if "restored" in cubes else restored
            noise = strip.original - written
            if "noise" in cubes:
                cubes["noise"].write(strip.start, noise)
            for name, part in strip.split(noise, self._parts):
                cubes[f"noise_{name}"].write(strip.start, part)

    def _add(self, name: str, role: Role) -> None:
        self._cubes[name] = self._stack.enter_context(self._create(name, role=role))
