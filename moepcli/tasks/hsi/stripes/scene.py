"""What the search for stripes needs to know of a scene and of the model fitted to it."""

from collections.abc import Callable
from dataclasses import dataclass

from moepcli.arrays import Floats, Integers, Mask


@dataclass(frozen=True)
class Scene:
    """A cube of rows x cols x fitted bands, in the solver's units.

    `read(rows, cols)` takes ascending indices and returns a fresh float32 cube, NaN where a value
    is missing or stuck. `zero` is each band's raw 0, about which gains act. `eligible` marks the
    bands that may have stripes or dead lines.
    """

    shape: tuple[int, int, int]
    read: Callable[[Integers, Integers], Floats]
    zero: Floats
    eligible: Mask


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
