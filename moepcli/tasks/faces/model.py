"""What is learned about one subject and saved as `model.h5`."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from moepcli.arrays import Floats, Labels, Mask
from moepcli.solver.field import Field, field_labels
from moepcli.solver.model import LowRankModel
from moepcli.solver.scaling import Scaling
from moepcli.storage import Codec, from_state, stored, to_state
from moepcli.tasks.faces.shading import Limits

_PAIR = Codec(
    lambda limits: np.array([limits.low, limits.high], np.float64),
    lambda pair: Limits(*pair.tolist()),
)


@dataclass(frozen=True)
class Lights:
    """For each photograph, `rank` weights of the basis images and the gain of the ambient light."""

    weights: Floats
    gains: Floats


@dataclass(frozen=True)
class FaceModel:
    """A photograph is `basis @ weights`, but at least `gain * ambient` and within the limits.

    `basis` is rows x cols x channels x rank, and NaN at a pixel that was never observed. `ambient`
    is NaN where no shadow was seen. `low_rank` has the training lights as its basis, and the
    mixture of the noise. `ambient` and `typical`, the median error, are in multiples of `unit`.
    `mask` is the one that it was fitted with, and all describes the values less `pedestal`.
    """

    basis: Floats = stored("basis")
    ambient: Floats = stored("ambient")
    low_rank: LowRankModel = stored("low_rank")
    limits: Limits = stored("limits", codec=_PAIR)
    typical: float = stored("typical")
    dtype: str = stored("dtype")
    coupling: float | None = stored("coupling", default=None)
    mask: Mask | None = stored("mask", default=None)
    pedestal: float = stored("pedestal", default=0.0)

    @property
    def unit(self) -> float:
        return float(self.low_rank.scaling.scale[0])

    @property
    def basis_images(self) -> Floats:
        """Rank x rows x cols x channels, strongest first."""
        return np.moveaxis(self.basis, -1, 0)

    def rescaled(self, factor: float) -> Self:
        """With `unit`, and so the noise and what a given light shows, multiplied by `factor`."""
        scaling = replace(self.low_rank.scaling, scale=self.low_rank.scaling.scale * factor)
        return replace(self, low_rank=replace(self.low_rank, scaling=scaling))

    def light(self, lights: Lights, index: int, dtype: DTypeLike) -> Floats:
        """The subject under one of the lights, as rows x cols x channels in the input's units."""
        signal = self.basis @ lights.weights[index].astype(np.float32)
        floor = self.ambient * lights.gains[index]
        return self.limits.show(*(np.multiply(x, self.unit, dtype=dtype) for x in (signal, floor)))

    def labels(self, noise: Floats) -> Labels:
        """The most probable component of one photograph's residuals, from 1; 0 where missing."""
        column = noise.reshape(-1, 1)
        if self.coupling is None:
            return self._one_image.labels(column).reshape(noise.shape)
        field = Field(self.ambient.shape, self.coupling)
        return field_labels(self._one_image, column, field).reshape(noise.shape)

    def to_state(self) -> dict[str, Any]:
        return to_state(self)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return from_state(cls, state)

    def summary(self) -> dict[str, Any]:
        ends = (self.limits.low, self.limits.high)
        return self.low_rank.summary() | {
            "tau": self.coupling,
            "clipped_at": [end + self.pedestal if math.isfinite(end) else None for end in ends],
            "typical_error": self.typical * self.unit,
        }

    @cached_property
    def _one_image(self) -> LowRankModel:
        """The noise model for a matrix of one column."""
        scaling = Scaling(np.zeros(1), np.full(1, self.unit))
        return replace(self.low_rank, scaling=scaling, resolution=self.low_rank.resolution[:1])
