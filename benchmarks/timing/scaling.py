"""How time and memory grow with the input."""

import math
from dataclasses import replace

from benchmarks.timing.processes import Table, compared, cost_cells, side_by_side
from benchmarks.timing.workloads import Workloads
from moepcli.io.cube.limits import shape_text

_HEAP_BYTES = 2 << 30
_SPECTROMETER_SIDE = 40


def pixels(work: Workloads) -> Table:
    rows, cols, bands = work.sizes.cube
    programs = {}
    for times in (1, 10, 40):
        width = round(cols * math.sqrt(times))
        height = round(times * rows * cols / width)
        name = f"x {times}: {shape_text((height, width, bands))}"
        programs[name] = work.restore(work.envi_cube(height, width))
    table = compared(programs, "pixels", "over the smallest", work.sizes.rounds)
    return "`denoise-hsi` on larger float32 ENVI cubes", table


def bands(work: Workloads) -> Table:
    side = _SPECTROMETER_SIDE
    programs = {
        f"{count:,}": work.restore(work.made_cube((side, side, count)))
        for count in work.sizes.many_bands
    }
    table = compared(programs, "bands", "over the fewest", work.sizes.rounds)
    return f"`denoise-hsi` on {side} x {side} pixels of many bands, under mixed noise", table


def length(work: Workloads) -> Table:
    programs = {
        f"{times * work.sizes.clip[0]:,}": work.subtract(work.jpeg_clip(times)) for times in (1, 10)
    }
    table = compared(programs, "frames", "over the shorter", work.sizes.rounds)
    return "`bgsub` on a longer clip", table


def large(work: Workloads) -> Table:
    count = work.sizes.cube[2]
    side = math.ceil(math.sqrt(work.sizes.large_bytes / 4 / count))
    program = work.restore(work.envi_cube(side, side), "--memory", "1G")
    (costs,) = side_by_side([replace(program, heap_bytes=_HEAP_BYTES)], work.sizes.rounds)
    row = {"float32 cube": shape_text((side, side, count)), **cost_cells(costs)}
    return "`denoise-hsi --memory 1G` with the heap capped at 2 GiB", [row]
