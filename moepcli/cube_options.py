"""The settings of `denoise-hsi`. Nothing here imports numpy, so the CLI starts at once."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Self

from moepcli.errors import InputError
from moepcli.options import METHODS, SolverOptions, check_choice

NOISE_MODELS = ("per-band", "shared")
STRIPES = ("auto", "columns", "rows", "off")
SPATIAL = STUCK = ("auto", "off")
KEEP = ("outliers", "gaps")


@dataclass(frozen=True)
class CubeSolverOptions(SolverOptions):
    """MNF takes its noise from neighbouring pixels, so it is a method for cubes alone."""

    methods = (*METHODS, "mnf")


@dataclass(frozen=True)
class CubeOptions:
    """What `denoise-hsi` adds to the model. `stripes` may be degrees from the columns."""

    noise_model: str = "per-band"
    stripes: str | float = "auto"
    spatial: str = "auto"
    stuck: str = "auto"
    saturation: float | None = None
    keep: frozenset[str] = frozenset()
    keep_noise: float = 0.0  # the share of the dense noise that stays in the result
    neighbours: bool = True  # False for a table, whose rows say nothing about one another

    def __post_init__(self) -> None:
        check_choice("noise model", self.noise_model, NOISE_MODELS)
        check_choice("spatial", self.spatial, SPATIAL)
        check_choice("stuck", self.stuck, STUCK)
        if self.stripes not in STRIPES and (
            isinstance(self.stripes, str) or not abs(self.stripes) <= 180
        ):
            raise InputError(
                f"unknown stripes {self.stripes!r}; choose from {', '.join(STRIPES)}, "
                "or give an angle from -180 to 180 degrees"
            )
        if self.saturation is not None and not math.isfinite(self.saturation):
            raise InputError(f"saturation must be a finite number, not {self.saturation}")
        for name in sorted(self.keep):
            check_choice("keep", name, KEEP)
        if not (isinstance(self.keep_noise, Real) and 0 <= self.keep_noise <= 1):
            raise InputError(f"keep-noise must be a share from 0 to 1, not {self.keep_noise!r}")

    def for_table(self, method: str, warnings: list[str]) -> Self:
        """The same for spectra in no order, which have no stripes and no spatial stage."""
        if method in ("mnf", "pmoep-mrf"):
            raise InputError(f"{method} needs neighbouring pixels, which a table lacks; use pmoep")
        if self.stripes not in ("auto", "off"):
            warnings.append("--stripes has no effect on a table")
        return replace(self, stripes="off", spatial="off", neighbours=False)
