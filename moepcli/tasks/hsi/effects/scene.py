"""What the search for stripes needs to know of a scene and of the model fitted to it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from moepcli.arrays import Floats, Integers, Mask
from moepcli.tasks.hsi.effects.groups import COLUMNS

_MOST_BANDS = 512
_CLIP = 3.0  # deviations


@dataclass(frozen=True)
class ScaledScene:
    """A cube of rows x cols x fitted bands, in the solver's units.

    `read(rows, cols)` takes ascending indices and returns a fresh float32 cube, NaN where a value
    is missing or stuck. `zero` is each band's raw 0, about which gains act. `eligible` marks the
    bands that may have stripes or dead lines. `scale` is each band's unit in raw units, and
    `saturates` marks those whose brightest values are censored. `detectors` is the element that saw
    each pixel, if that is known, and -1 where none did. `removes_outliers` is false under --keep.
    """

    shape: tuple[int, int, int]
    read: Callable[[Integers, Integers], Floats]
    zero: Floats
    eligible: Mask
    scale: Floats | float = 1.0
    saturates: Mask | bool = False
    detectors: Integers | None = None
    removes_outliers: bool = True


@dataclass(frozen=True)
class Subgrid:
    """The scaled cube where some of the scene's rows cross some of its columns."""

    values: Floats
    rows: Integers
    cols: Integers

    def places(self, axis: int) -> Integers:
        return self.cols if axis == COLUMNS else self.rows

    def adjacent(self, axis: int) -> Mask:
        """Of each line but the last, whether the next one is its neighbour in the scene."""
        return np.asarray(np.diff(self.places(axis)) == 1)

    def coordinates(self) -> Floats:
        """Each pixel's row and column in the scene, as rows x cols x 2."""
        return np.stack(np.meshgrid(self.rows, self.cols, indexing="ij"), 2).astype(np.float64)


@dataclass(frozen=True)
class SignalModel:
    """signal = coefficients @ basis.T + offset, under noise of these deviations in each band.

    `basis` is (bands, rank), strongest direction first, for coefficients of unit variance.
    `project(cube)` gives rough rows x cols x rank coefficients of a scaled cube.
    """

    basis: Floats
    offset: Floats
    deviations: Floats
    project: Callable[[Floats], Floats]

    @classmethod
    def linear(cls, basis: Floats, offset: Floats, deviations: Floats) -> Self:
        """A model that projects by weighted least squares, and once more with outliers clipped."""
        weighted = basis / deviations[:, None] ** 2
        solve = np.linalg.solve(basis.T @ weighted + np.eye(basis.shape[1]), weighted.T).T
        solve, spectra, mean, limit = (
            np.ascontiguousarray(x, np.float32)
            for x in (solve, basis.T, offset, _CLIP * deviations)
        )

        def project(cube: Floats) -> Floats:
            centered = cube.reshape(-1, len(mean)) - mean
            missing = np.isnan(centered)
            np.putmask(centered, missing, 0)
            coefficients = centered @ solve
            signal = coefficients @ spectra
            centered -= signal
            np.putmask(centered, missing, 0)
            signal += np.maximum(np.minimum(centered, limit, out=centered), -limit, out=centered)
            return np.asarray(signal @ solve).reshape(*cube.shape[:2], len(spectra))

        return cls(basis, offset, deviations, project)


def some_bands(values: Floats) -> Floats:
    """Evenly spread bands, few enough for a test to form their covariance."""
    return values[..., :: values.shape[-1] // _MOST_BANDS * 2 + 1]
