"""What every job is asked."""

import shlex
import sys
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, ClassVar, Self

from moepcli.jobs.executor import Executor
from moepcli.options import SolverOptions, check_choice
from moepcli.runtime.progress import Progress, no_progress
from moepcli.runtime.resources import usable_memory


def default_memory() -> int:
    """Bytes for --memory: a quarter, which leaves room for the page cache and for other runs."""
    return usable_memory() // 4


@dataclass(frozen=True, kw_only=True)
class Request:
    """What every job is given. The module named by `job` has the function `run`."""

    command: ClassVar[str]
    job: ClassVar[str]
    default_outputs: ClassVar[tuple[str, ...]]
    extra_outputs: ClassVar[tuple[str, ...]]
    default_method: ClassVar[str] = "pmoep"
    default_rank: ClassVar[int | None] = None
    # Whether the job spreads one input over `cluster` itself; if not, one worker runs all of it.
    tiles: ClassVar[bool] = False

    write: frozenset[str]
    solver: SolverOptions = field(default_factory=SolverOptions)
    model: Path | None = None
    dataset: str | None = None
    memory: int = field(default_factory=default_memory)
    progress: Progress = no_progress
    cluster: Executor | None = None
    # About the call itself. The runner adds them to the job's own.
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in sorted(self.write):
            check_choice("output", name, self.default_outputs + self.extra_outputs)

    def options(self) -> dict[str, Any]:
        """Everything that shapes the outputs, as JSON values under the names of the flags."""
        solver = self.solver
        return {
            "rank": solver.rank,
            "method": solver.method,
            "solver": solver.solver,
            "shapes": solver.shapes and list(solver.shapes),
            "lambda": solver.penalties and list(solver.penalties),
            "tau": solver.coupling,
            "paper": solver.paper,
            "seed": solver.seed,
            "max_iter": solver.max_iter,
            "tol": solver.tol,
            "starts": solver.starts,
            "init": solver.init,
            "model": self.model and str(self.model.absolute()),
            "dataset": self.dataset,
            "write": [n for n in self.default_outputs + self.extra_outputs if n in self.write],
        }

    @classmethod
    def default(cls) -> Self:
        """The request of a call that gives no option."""
        solver = SolverOptions(rank=cls.default_rank, method=cls.default_method)
        return cls(write=frozenset(cls.default_outputs), solver=solver)

    def side_files(self) -> dict[str, Path]:
        """The files that options name, such as --model and --mask, by their fields."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, Path)}

    def with_absolute_paths(self) -> Self:
        """The same request for a process with another working directory."""
        paths: dict[str, Any] = {name: path.absolute() for name, path in self.side_files().items()}
        return replace(self, **paths)

    def command_line(self, source: Path | None, destination: Path) -> str:
        """The shell command that repeats this request, without the options left at default."""
        defaults = self.default().options()
        words = ["moepcli", self.command, *([str(source)] if source else []), "-o", destination]
        for name, value in self.options().items():
            if value != defaults[name]:
                words += ["--" + name.replace("_", "-"), *_flag_value(value)]
        if sys.platform == "win32":
            from subprocess import list2cmdline

            return list2cmdline(map(str, words))
        return shlex.join(map(str, words))


def _flag_value(value: object) -> list[str]:
    if value is True:
        return []
    if isinstance(value, list):
        return [",".join(map(str, value)) or "summary"]
    return ["auto" if value is None else str(value)]
