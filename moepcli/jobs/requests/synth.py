"""What `synth` asks of its job, and prints of its answer. Nothing here imports numpy."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from moepcli.errors import InputError
from moepcli.jobs.requests.base import Request
from moepcli.synth_options import PAPER_RANK, Protocol
from moepcli.tasks.synth import tables

_BYTES_PER_ENTRY = 64


@dataclass(frozen=True, kw_only=True)
class SynthRequest(Request):
    command = "synth"
    job = "moepcli.jobs.synth"
    default_outputs = ("results", "report")
    extra_outputs = ("data",)
    default_rank = PAPER_RANK

    protocol: Protocol = field(default_factory=Protocol)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.protocol.check_rank(self.rank)
        rows, columns = self.protocol.size
        if rows * columns * _BYTES_PER_ENTRY > self.memory:
            most = self.memory // _BYTES_PER_ENTRY
            raise InputError(f"size {rows}x{columns} is too large; memory holds {most} entries")

    @property
    def rank(self) -> int:
        """`auto` is the paper's rank: the matrices are made with the rank that is fitted."""
        return self.solver.rank or PAPER_RANK

    def options(self) -> dict[str, Any]:
        protocol = self.protocol
        return super().options() | {
            "protocol": protocol.name,
            "noise": list(protocol.noises),
            "methods": list(protocol.methods),
            "trials": protocol.trials,
            "size": "x".join(map(str, protocol.size)),
            "missing": protocol.missing,
        }

    def command_line(self, source: Path | None, destination: Path) -> str:
        """The paper's protocol has other defaults, so under it the usual ones must be spelt out."""
        line = super().command_line(source, destination)
        if self.protocol.name == "paper":
            line += " --starts 1" * (self.solver.starts == 1)
            line += " --init svd" * (self.solver.init == "svd")
        return line


def printed_tables(summary: dict[str, Any]) -> str:
    noises = summary["noises"]
    titled = {tables.CHOICES_TITLE: tables.choices_table(noises)}
    for noise, each in noises.items():
        titled[tables.errors_title(noise)] = tables.errors_table(each["methods"])
    parts = [f"{title}\n{_aligned(cells)}\n" for title, cells in titled.items() if len(cells) > 1]
    return "\n".join([*parts, tables.note(noises)]).rstrip()


def _aligned(cells: tables.Cells) -> str:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
