"""Which group of pixels each pixel belongs to."""

import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from moepcli.arrays import Floats, Integers
from moepcli.tasks.hsi.effects.settings import SETTINGS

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

    @property
    def name(self) -> str:
        return "oblique" if self.oblique else "row" if self.axis == ROWS else "column"

    @property
    def facts(self) -> dict[str, Any]:
        """What the summary says of their direction."""
        return {"angle": round(self.angle, 3) + 0.0}

    def numbers(self, rows: Places, cols: Places) -> Integers:
        """The line of each pixel, in a shape that broadcasts against rows x cols."""
        place: Floats = np.full((1, 1), self.origin)
        if self.down:
            place = place + self.down * np.arange(self.shape[0])[rows, None]
        if self.across:
            place = place + self.across * np.arange(self.shape[1])[cols]
        return place.astype(np.int64) % self.count


@dataclass(frozen=True, eq=False)
class CurvedLines(Lines):
    """Lines that are not straight. `down` and `across` only say which axis they are nearer to.

    A pixel's line is its entry of `table`, plus its place across the lines if `relative`. Then the
    table is a single row or column: the shift of each scan line, as an aircraft's roll makes it.
    """

    table: Integers = field(default_factory=lambda: np.zeros((1, 1), int))
    relative: bool = False

    __eq__, __hash__ = object.__eq__, object.__hash__

    @classmethod
    def of_detectors(cls, detectors: Integers) -> Self:
        """From the element that saw each pixel. Those that none saw form a last line."""
        known = detectors >= 0
        elements, numbers = np.unique(detectors[known], return_inverse=True)
        table = np.full(detectors.shape, len(elements), np.int32)
        table[known] = numbers
        changes = [np.count_nonzero(np.diff(table, axis=axis)) for axis in (ROWS, COLUMNS)]
        straight = Lines.of_grid(table.shape, int(changes[1] >= changes[0]))
        return cls(straight.shape, straight.down, straight.across, 0, len(elements) + 1, 1, table)

    @classmethod
    def of_shifts(cls, shape: tuple[int, ...], axis: int, shifts: Integers) -> Self:
        """Lines of the grid, of which each scan line across them shows those `shifts` earlier."""
        straight, table = Lines.of_grid(shape, axis), np.expand_dims(shifts.max() - shifts, axis)
        count = shape[axis] + int(np.ptp(shifts))
        return cls(straight.shape, straight.down, straight.across, 0, count, 1, table, True)

    @property
    def oblique(self) -> bool:
        return True

    @property
    def name(self) -> str:
        return "bent" if self.relative else "detector"

    def numbers(self, rows: Places, cols: Places) -> Integers:
        table = np.broadcast_to(self.table, self.shape)[rows][:, cols].astype(np.int64)
        return table + super().numbers(rows, cols) if self.relative else table


def grid_axes(shape: tuple[int, ...], choice: str | float) -> list[int]:
    """The axes of the grid along which --stripes allows stripes, and the scene can show them."""
    axes = {"auto": [COLUMNS, ROWS], "columns": [COLUMNS], "rows": [ROWS]}.get(str(choice), [])
    return [axis for axis in axes if has_long_lines(shape, axis)]


def has_long_lines(shape: tuple[int, ...], axis: int) -> bool:
    return shape[axis] >= SETTINGS.fewest_lines and shape[1 - axis] >= SETTINGS.shortest_line
