"""Which line each pixel lies on, and the correction of each line."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from moepcli.arrays import Floats, Integers, Mask
from moepcli.runtime.kernels import kernel

COLUMNS, ROWS = 1, 0
"""The axis of a cube that numbers the lines."""

Places = Integers | slice
"""Some of a scene's rows, or of its columns."""


@dataclass(frozen=True)
class Lines:
    """Parallel lines: a pixel lies on line floor(row * down + col * across + origin) mod count.

    `per_stripe` neighbouring lines share one detector's stripe: 1, unless resampling has blended
    the detectors, whose stripes are then followed in narrow bins.
    """

    shape: tuple[int, int]
    down: float
    across: float
    origin: float
    count: int
    per_stripe: int = 1

    @classmethod
    def of_grid(cls, shape: tuple[int, ...], axis: int, period: int | None = None) -> Self:
        """Rows or columns; with a period, those that one detector recorded count as one line."""
        down, across = float(axis == ROWS), float(axis == COLUMNS)
        return cls((shape[0], shape[1]), down, across, 0.5, period or shape[axis])

    @classmethod
    def covering(
        cls, shape: tuple[int, ...], normal: Floats, phase: float = 0.5, per_stripe: int = 1
    ) -> Self:
        """Lines whose number grows by `normal` with each row and column."""
        reach = normal * (np.array(shape[:2]) - 1)
        origin = phase % 1 + math.ceil(-np.minimum(reach, 0).sum())
        count = int(np.maximum(reach, 0).sum() + origin) + 2
        down, across = normal.tolist()
        return cls((shape[0], shape[1]), down, across, origin, count, per_stripe)

    @property
    def oblique(self) -> bool:
        return bool(self.down and self.across)

    @property
    def axis(self) -> int:
        """The axis whose lines these are closest to."""
        return COLUMNS if abs(self.across) >= abs(self.down) else ROWS

    @property
    def periodic(self) -> bool:
        return not self.oblique and self.count < self.shape[self.axis]

    @property
    def angle(self) -> float:
        """Degrees from the columns, anticlockwise with row 0 on top, above -90 and up to 90."""
        return 90 - (90 - math.degrees(math.atan2(-self.down, self.across))) % 180

    def numbers(self, rows: Places, cols: Places) -> Integers:
        """The line of each pixel, in a shape that broadcasts against rows x cols."""
        place: Floats = np.full((1, 1), self.origin)
        if self.down:
            place = place + self.down * np.arange(self.shape[0])[rows, None]
        if self.across:
            place = place + self.across * np.arange(self.shape[1])[cols]
        return place.astype(np.int64) % self.count


@dataclass(frozen=True)
class Stripes:
    """`data * factor + shift` undoes the stripes on these lines. Both are (lines, bands).

    `dead` marks the lines that hold no signal; their entries become NaN. `used` marks the lines
    that hold data at all. `doubt` is the variance of the estimates, as a share of the stripes'.
    `kind` names stripes that bands share.
    """

    lines: Lines
    factor: Floats
    shift: Floats
    dead: Mask
    used: Mask
    doubt: float = 0.0
    kind: str = ""

    @classmethod
    def of(
        cls,
        lines: Lines,
        factor: Floats,
        shift: Floats,
        dead: Mask | None = None,
        used: Mask | None = None,
    ) -> Self:
        dead = np.zeros(shift.shape, bool) if dead is None else dead
        factor = np.where(dead, 1, factor).astype(np.float32, order="C")
        shift = np.where(dead, np.nan, shift).astype(np.float32, order="C")
        return cls(lines, factor, shift, dead, np.ones(len(shift), bool) if used is None else used)

    @property
    def present(self) -> bool:
        return bool(self.shift.any() or (self.factor != 1).any())

    def undo(self, data: Floats, rows: Places, cols: Places) -> None:
        """Correct, in place, the float32 cube at these rows and columns of the scene."""
        self.undo_on(data, self.lines.numbers(rows, cols))

    def undo_on(self, data: Floats, numbers: Integers) -> None:
        """`undo`, given each pixel's line."""
        numbers = np.array(np.broadcast_to(numbers, data.shape[:2]), np.int64, order="C")
        _undo(data, self.factor, self.shift, numbers)

    def variances(self, means: Floats | float, deviations: Floats | float) -> Floats:
        """The mean square of the correction, for a signal of these means and deviations."""
        gain = self.factor[self.used].astype(np.float64) - 1
        offset = np.nan_to_num(self.shift[self.used]) + gain * means
        return np.asarray(np.sum(offset**2 + (gain * deviations) ** 2, 0) / max(len(gain), 1))


@kernel
def _undo(data: Floats, factor: Floats, shift: Floats, numbers: Integers) -> None:
    for row in range(data.shape[0]):
        for col in range(data.shape[1]):
            line = numbers[row, col]
            values, factors, shifts = data[row, col], factor[line], shift[line]
            for j in range(len(values)):
                values[j] = values[j] * factors[j] + shifts[j]
