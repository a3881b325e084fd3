"""Which bands of a cube are fitted."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from moepcli.arrays import Floats, Integers, Mask
from moepcli.storage import stored


@dataclass(frozen=True)
class Bands:
    """Why a band is left as it is. Each mask has one value for every band of the cube."""

    constant: Mask = stored("constant")
    bad: Mask = stored("bad")
    empty: Mask = stored("empty")

    @cached_property
    def fitted(self) -> Integers:
        return np.flatnonzero(~(self.constant | self.bad | self.empty))

    def select(self, cube: Floats) -> Floats:
        """The fitted bands of a cube, as (pixels, bands)."""
        pixels, fitted = cube.reshape(-1, cube.shape[-1]), self.fitted
        return pixels if len(fitted) == pixels.shape[1] else pixels.take(fitted, 1)

    def of(self, cube: Floats) -> Floats:
        """The same, as rows x cols x bands."""
        return self.select(cube).reshape(*cube.shape[:2], -1)

    def per_band(self, values: list[Any], otherwise: Any) -> list[Any]:
        """A value for every band, from one for each fitted band."""
        known = dict(zip(self.fitted.tolist(), values, strict=True))
        return [known.get(band, otherwise) for band in range(len(self.bad))]

    def left_alone(self) -> dict[str, list[int]]:
        return {reason: np.flatnonzero(mask).tolist() for reason, mask in asdict(self).items()}
