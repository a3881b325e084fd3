"""How time and memory grow with the input. The runs are long, so each is measured once."""

import math
from dataclasses import replace

from benchmarks.timing.processes import Table, cost_cells
from benchmarks.timing.workloads import Workloads
from moepcli.io.cube.limits import shape_text

_HEAP_BYTES = 2 << 30


def pixels(work: Workloads) -> Table:
    _warm_up(work)
    rows, cols, _ = work.sizes.cube
    table = []
    for times in (1, 10, 40):
        width = round(cols * math.sqrt(times))
        height = round(times * rows * cols / width)
        table.append({"pixels": f"x {times}", **_restoring(work, height, width)})
    return "`denoise-hsi` on larger ENVI cubes, measured once", table


def length(work: Workloads) -> Table:
    programs = {times: work.subtract(work.jpeg_clip(times)) for times in (1, 10)}
    programs[1]()  # compiles, if need be
    table = []
    for times, program in programs.items():
        cost, count = program(), times * work.sizes.clip[0]
        rate = {"frames a second": f"{count / cost.seconds:.0f}"}
        table.append({"frames": str(count), **cost_cells([cost]), **rate})
    return "`bgsub` on a longer clip, measured once", table


def large(work: Workloads) -> Table:
    _warm_up(work)
    side = math.ceil(math.sqrt(work.sizes.large_bytes / 4 / work.sizes.cube[2]))
    row = _restoring(work, side, side, "--memory", "1G", heap_bytes=_HEAP_BYTES)
    return "`denoise-hsi --memory 1G` with the heap capped at 2 GiB, measured once", [row]


def _warm_up(work: Workloads) -> None:
    _restoring(work, *work.sizes.cube[:2])


def _restoring(
    work: Workloads, rows: int, cols: int, *options: str, heap_bytes: int = 0
) -> dict[str, str]:
    header = work.envi_cube(rows, cols)
    size = header.with_suffix(".img").stat().st_size
    cost = replace(work.restore(header, *options), heap_bytes=heap_bytes)()
    return {
        "cube": shape_text((rows, cols, work.sizes.cube[2])),
        "MB": f"{size / 1e6:.0f}",
        **cost_cells([cost]),
        "seconds a megapixel": f"{1e6 * cost.seconds / (rows * cols):.1f}",
    }
