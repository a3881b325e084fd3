"""What is learned about one subject and saved as `model.h5`, and how it restores a photograph."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from moepcli.arrays import Floats, Labels
from moepcli.solver.field import Field, field_labels
from moepcli.solver.model import LowRankModel
from moepcli.solver.scaling import Scaling
from moepcli.tasks.faces.shading import Limits, is_far


@dataclass(frozen=True)
class Lights:
    """For each photograph, `rank` weights of the basis images and the gain of the ambient light."""

    weights: Floats
    gains: Floats


@dataclass(frozen=True)
class Restoration:
    """One photograph, as rows x cols x channels in the input's units."""

    original: Floats
    restored: Floats
    noise: Floats
    labels: Labels
    outlier_share: float
    clipped_share: float


@dataclass(frozen=True)
class FaceModel:
    """A photograph is `basis @ weights`, but at least `gain * ambient` and within the limits.

    `basis` is rows x cols x channels x rank, and NaN at a pixel that was never observed. `ambient`
    is NaN where no shadow was seen. `low_rank` has the training lights as its basis, and the
    mixture of the noise. `ambient` and `typical`, the median error, are in multiples of `unit`.
    """

    basis: Floats
    ambient: Floats
    low_rank: LowRankModel
    limits: Limits
    typical: float
    dtype: str
    coupling: float | None = None

    @property
    def unit(self) -> float:
        return float(self.low_rank.scaling.scale[0])

    @property
    def basis_images(self) -> Floats:
        """Rank x rows x cols x channels, strongest first."""
        return np.moveaxis(self.basis, -1, 0)

    def restore(self, original: Floats, lights: Lights, index: int) -> Restoration:
        signal = self.basis @ lights.weights[index].astype(np.float32)
        signal, floor = (
            np.multiply(part, self.unit, dtype=original.dtype)
            for part in (signal, self.ambient * lights.gains[index])
        )
        restored = self.limits.show(signal, floor)
        noise = original - restored
        observed = int(np.count_nonzero(~np.isnan(noise))) or 1
        outliers = int(is_far(np.abs(noise), restored, self.typical * self.unit).sum())
        clipped = int(self.limits.reached(original).sum())
        labels = self._labels(noise.reshape(-1, 1)).reshape(noise.shape)
        return Restoration(
            original, restored, noise, labels, outliers / observed, clipped / observed
        )

    def to_state(self) -> dict[str, Any]:
        """The keys are part of the format of `model.h5`."""
        return {
            "basis": self.basis,
            "ambient": self.ambient,
            "low_rank": self.low_rank.to_state(),
            "limits": np.array([self.limits.low, self.limits.high], np.float64),
            "typical": self.typical,
            "dtype": self.dtype,
            "coupling": self.coupling,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return cls(
            state["basis"],
            state["ambient"],
            LowRankModel.from_state(state["low_rank"]),
            Limits(*state["limits"].tolist()),
            state["typical"],
            state["dtype"],
            state["coupling"],
        )

    def summary(self) -> dict[str, Any]:
        ends = (self.limits.low, self.limits.high)
        return self.low_rank.summary() | {
            "tau": self.coupling,
            "clipped_at": [end if math.isfinite(end) else None for end in ends],
            "typical_error": self.typical * self.unit,
        }

    def _labels(self, noise: Floats) -> Labels:
        if self.coupling is None:
            return self._one_image.labels(noise)
        return field_labels(self._one_image, noise, Field(self.ambient.shape, self.coupling))

    @cached_property
    def _one_image(self) -> LowRankModel:
        """The noise model for a matrix of one column."""
        scaling = Scaling(np.zeros(1), np.full(1, self.unit))
        return replace(self.low_rank, scaling=scaling, resolution=self.low_rank.resolution[:1])
