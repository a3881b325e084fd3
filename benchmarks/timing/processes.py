"""Measuring whole processes. Rivals take turns, so that a drift of the machine meets them all."""

import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from typing import NamedTuple

Table = tuple[str, list[dict[str, str]]]
"""A title, and rows that map each column's heading to its text."""

_HERE = Path(__file__).parent


class Cost(NamedTuple):
    seconds: float
    peak_bytes: int = 0


@dataclass(frozen=True)
class Program:
    """Arguments for Python. Calling it runs it once, into a fresh `output`."""

    arguments: Sequence[object]
    output: Path | None = None
    heap_bytes: int = 0
    environment: dict[str, str] = field(default_factory=dict)

    def __call__(self) -> Cost:
        if self.output and self.output.exists():
            shutil.rmtree(self.output)
        command = [sys.executable, *map(str, self.arguments)]
        done = subprocess.run(
            [sys.executable, _HERE / "meter.py", str(self.heap_bytes), *command],
            env=os.environ | self.environment,
            capture_output=True,
            text=True,
        )
        if done.returncode:
            sys.exit(f"{shlex.join(command)} failed:\n{done.stderr}")
        seconds, peak = done.stdout.split()
        return Cost(float(seconds), int(peak))


def moepcli(output: Path, *arguments: object) -> Program:
    return Program(["-m", "moepcli", *arguments, "-o", output], output)


def peer(output: Path, name: str, source: Path) -> Program:
    return Program([_HERE / "peers.py", name, source, output], output)


def side_by_side(rivals: Sequence[Callable[[], Cost]], rounds: int) -> list[list[Cost]]:
    """Each rival's cost in each round, after a round that fills the caches."""
    costs = [[rival() for rival in rivals] for _ in range(rounds + 1)][1:]
    return [list(own) for own in zip(*costs, strict=True)]


def seconds(costs: Sequence[Cost]) -> float:
    return median(cost.seconds for cost in costs)


def ratio(costs: Sequence[Cost], baseline: Sequence[Cost]) -> float:
    return median(own.seconds / other.seconds for own, other in zip(costs, baseline, strict=True))


def cost_cells(costs: Sequence[Cost]) -> dict[str, str]:
    peak = median(cost.peak_bytes for cost in costs)
    return {"seconds": f"{seconds(costs):.2f}", "peak MiB": f"{peak / 2**20:.0f}"}


def compared(
    programs: dict[str, Program], column: str, heading: str, rounds: int
) -> list[dict[str, str]]:
    """The first program is the baseline. Their names go under `column`."""
    costs = side_by_side(list(programs.values()), rounds)
    return [
        {column: name, **cost_cells(own), f"time {heading}": f"{ratio(own, costs[0]):.2f}"}
        for name, own in zip(programs, costs, strict=True)
    ]
