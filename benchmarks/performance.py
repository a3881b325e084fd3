"""Speed, scaling and memory, beside a plain SVD, MNF and MOG2, as Markdown tables.

    python -m benchmarks.performance [--quick] [--rounds N] [SECTION ...]

Inputs and outputs go to the temporary folder (TMPDIR), which needs 8 GB free.
"""

import argparse
import os
import platform
import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks.timing import scaling, speed
from benchmarks.timing.workloads import FULL, QUICK, Workloads
from moepcli import __version__
from moepcli.runtime.resources import usable_cores, usable_memory

SECTIONS = {
    "tile": speed.tile,
    "cube": speed.cube,
    "real": speed.real,
    "video": speed.video,
    "threads": speed.threads,
    "report": speed.report,
    "start": speed.start,
    "compile": speed.first_run,
    "pixels": scaling.pixels,
    "bands": scaling.bands,
    "length": scaling.length,
    "large": scaling.large,
}


def markdown(title: str, rows: list[dict[str, str]]) -> str:
    """A table whose columns are the keys of its rows."""
    lines = [rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default all")
    parser.add_argument("--quick", action="store_true", help="tiny inputs, to see that it runs")
    parser.add_argument("--rounds", type=int, help="how many are timed, after one to warm up")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no section {min(unknown)}; choose from {', '.join(SECTIONS)}")
    sizes = QUICK if arguments.quick else FULL
    sizes = replace(sizes, rounds=arguments.rounds or sizes.rounds)
    print(
        f"moepcli {__version__}, Python {platform.python_version()}, {platform.machine()}, "
        f"{usable_cores()} cores, {usable_memory() / 2**30:.0f} GiB, load {os.getloadavg()[0]:.1f}."
        f"\nRounds: {sizes.rounds}, after one to warm up. Every figure is their median.\n"
    )
    for name in arguments.sections or SECTIONS:
        with tempfile.TemporaryDirectory(prefix="moepcli-bench-") as folder:
            print(markdown(*SECTIONS[name](Workloads(Path(folder), sizes))), flush=True)


if __name__ == "__main__":
    main()
