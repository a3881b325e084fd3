"""The settings that shape a result. Nothing here imports numpy, so the CLI starts at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar, TypeGuard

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


def whole(name: str, value: object, least: int = 1) -> int:
    """`value` as an int. A float such as 1e3 passes too."""
    if isinstance(value, bool) or not _is_number(value, least) or value % 1:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def _is_number(value: object, least: float) -> TypeGuard[float]:
    return isinstance(value, Real) and least <= float(value) < math.inf


def _check_not_negative(name: str, value: object) -> None:
    if value is not None and not _is_number(value, 0):
        raise InputError(f"{name} must be a number of at least 0, not {value!r}")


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
        counts = {"seed": whole("seed", self.seed, 0), "starts": whole("starts", self.starts)}
        for name in ("rank", "max_iter"):
            if (value := getattr(self, name)) is not None:
                counts[name] = whole(name.replace("_", "-"), value)
        vars(self).update(counts)  # the class is frozen
        _check_not_negative("tau", self.coupling)
        _check_not_negative("tol", self.tol)
        if self.penalties is not None and not self.penalties:
            raise InputError("lambda needs at least one value")
        for penalty in self.penalties or ():
            _check_not_negative("lambda", penalty)
        low, high = SHAPE_RANGE
        if self.shapes is not None and not (
            0 < len(self.shapes) <= MOST_SHAPES and all(low <= p <= high for p in self.shapes)
        ):
            raise InputError(f"give 1 to {MOST_SHAPES} shapes, each from {low:g} to {high:g}")

    @property
    def uses_alm(self) -> bool:
        return self.solver == "alm" or (self.paper and self.solver is None)
