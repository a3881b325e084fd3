"""The settings that shape a result. Nothing here imports numpy, so the CLI starts at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from moepcli.errors import InputError

MIXTURE_METHODS = ("pmoep", "pmoep-mrf", "pmog")
COMPARATORS = ("mog", "svd", "regl1alm", "cwm", "dw")
METHODS = MIXTURE_METHODS + COMPARATORS
SOLVERS = ("irls", "alm")
STARTS = ("svd", "random")
SHAPE_RANGE = (0.1, 8.0)
MOST_SHAPES = 32


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")


def _check_at_least(name: str, value: float | None, least: float) -> None:
    if value is not None and not least <= value < math.inf:
        raise InputError(f"{name} must be a number of at least {least:g}, not {value}")


@dataclass(frozen=True)
class SolverOptions:
    """What every command lets the user set. None leaves the choice to the task or the data."""

    methods: ClassVar[tuple[str, ...]] = METHODS

    rank: int | None = None
    method: str = "pmoep"
    solver: str | None = None
    shapes: tuple[float, ...] | None = None
    penalties: tuple[float, ...] | None = None
    coupling: float | None = None
    paper: bool = False
    seed: int = 0
    max_iter: int | None = None
    tol: float | None = None
    starts: int = 1
    init: str = "svd"

    def __post_init__(self) -> None:
        check_choice("method", self.method, self.methods)
        check_choice("init", self.init, STARTS)
        if self.solver is not None:
            check_choice("solver", self.solver, SOLVERS)
        _check_at_least("rank", self.rank, 1)
        _check_at_least("tau", self.coupling, 0)
        _check_at_least("seed", self.seed, 0)
        _check_at_least("max-iter", self.max_iter, 1)
        _check_at_least("tol", self.tol, 0)
        _check_at_least("starts", self.starts, 1)
        if self.penalties is not None and not self.penalties:
            raise InputError("lambda needs at least one value")
        for penalty in self.penalties or ():
            _check_at_least("lambda", penalty, 0)
        low, high = SHAPE_RANGE
        if self.shapes is not None and not (
            0 < len(self.shapes) <= MOST_SHAPES and all(low <= p <= high for p in self.shapes)
        ):
            raise InputError(f"give 1 to {MOST_SHAPES} shapes, each from {low:g} to {high:g}")

    @property
    def uses_alm(self) -> bool:
        return self.solver == "alm" or (self.paper and self.solver is None)
