"""What is learned about a sensor and a scene's materials, and is saved as `model.h5`."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from moepcli.arrays import Floats, Integers, Mask
from moepcli.errors import InputError
from moepcli.solver.factors.projection import Projector
from moepcli.solver.model import LowRankModel
from moepcli.solver.scaling import Scaling
from moepcli.tasks.hsi.noise.stuck import StuckValues
from moepcli.tasks.hsi.spatial.whitening import GAP_REACH, SpatialStage

_FIELD_REACH = 8  # a label's pull further away than this is negligible


@dataclass(frozen=True)
class Bands:
    """Why a band is left as it is. Each mask has one value for every band of the cube."""

    constant: Mask
    bad: Mask
    empty: Mask

    @property
    def fitted(self) -> Integers:
        return np.flatnonzero(~(self.constant | self.bad | self.empty))

    def select(self, cube: Floats) -> Floats:
        """The fitted bands of a cube, as (pixels, bands)."""
        pixels, fitted = cube.reshape(-1, cube.shape[-1]), self.fitted
        return pixels if len(fitted) == pixels.shape[1] else pixels.take(fitted, 1)

    def spread(self, values: list[Any], otherwise: Any) -> list[Any]:
        """A value for every band, from one for each fitted band."""
        known = dict(zip(self.fitted.tolist(), values, strict=True))
        return [known.get(band, otherwise) for band in range(len(self.bad))]

    def left_alone(self) -> dict[str, list[int]]:
        return {reason: np.flatnonzero(mask).tolist() for reason, mask in asdict(self).items()}


@dataclass(frozen=True)
class CubeModel:
    """Everything but `bands` speaks of the fitted bands only. Stripes belong to a scene, not here.

    A `plain` model is a published method, applied with none of our additions. `coupling` is the
    MRF's tau, if there is one, and `growth` that of the shot noise.
    """

    bands: Bands
    low_rank: LowRankModel
    stuck: StuckValues
    growth: Floats
    spatial: SpatialStage | None = None
    plain: bool = False
    coupling: float | None = None

    @cached_property
    def projector(self) -> Projector:
        return Projector(self.low_rank, np.float32, self.growth)

    @property
    def deviations(self) -> Floats:
        """Each band's noise, outliers aside, in the solver's units."""
        return np.broadcast_to(self.projector.core_deviations, self.growth.shape).copy()

    def scaled(self, cube: Floats) -> Floats:
        return scale_cube(cube, self.bands, self.low_rank.scaling, self.stuck)

    def halo(self, *, gaps: bool) -> int:
        """How many rows beyond its own a pixel's result depends on, with or without gaps nearby."""
        field, gap = _FIELD_REACH * (self.coupling is not None), GAP_REACH * gaps
        if self.spatial is None:
            return field + gap
        return field + (self.spatial.prior.reach + gap) * self.spatial.passes(len(self.growth))

    def for_bands(self, bad: Mask) -> Self:
        """The model for another cube, which marks these of its bands bad."""
        if len(bad) != len(self.bands.bad):
            raise InputError(
                f"the cube has {len(bad)} bands but the model was fitted to {len(self.bands.bad)}; "
                "use a model of the same sensor, or none"
            )
        kept = np.flatnonzero(~bad[self.bands.fitted])
        if len(kept) < 2:
            raise InputError("the cube marks the model's bands as bad; use --restore-bad-bands")
        return replace(
            self,
            bands=replace(self.bands, bad=self.bands.bad | bad),
            low_rank=self.low_rank.for_columns(kept),
            stuck=replace(self.stuck, values=self.stuck.values.take(kept, 1)),
            growth=self.growth[kept],
        )

    def to_state(self) -> dict[str, Any]:
        """Nested arrays and numbers. The keys are part of the format of `model.h5`."""
        return asdict(self) | {"low_rank": self.low_rank.to_state()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return cls(
            Bands(**state["bands"]),
            LowRankModel.from_state(state["low_rank"]),
            StuckValues(**state["stuck"]),
            state["growth"],
            state["spatial"] and SpatialStage.from_state(state["spatial"]),
            state["plain"],
            state["coupling"],
        )


def scale_cube(cube: Floats, bands: Bands, scaling: Scaling, stuck: StuckValues) -> Floats:
    """The fitted bands as a float32 cube in the solver's units, with NaN for stuck values."""
    pixels = bands.select(cube)
    scaled = scaling.apply(pixels, np.float32)
    stuck.hide(pixels, scaled)
    return scaled.reshape(*cube.shape[:2], -1)
