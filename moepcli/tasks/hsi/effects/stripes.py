"""The effect of a gain and an offset for each line, in the bands or in the coefficients."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from moepcli.arrays import Floats, Integers, Mask
from moepcli.runtime.kernels import kernel
from moepcli.solver.scaling import column_quantile
from moepcli.tasks.hsi.effects.effect import Effect
from moepcli.tasks.hsi.effects.groups import Lines, Places
from moepcli.tasks.hsi.effects.scene import SignalModel, Subgrid

_PLACES = 32  # along each line
_ROUGHER_Z = 2.0  # standard errors


@dataclass(frozen=True)
class Stripes(Effect):
    """`data * factor + shift` undoes the stripes on these lines. Both are (lines, bands).

    `dead` marks the lines that hold no signal; their entries become NaN. `used` marks the lines
    that hold data at all.
    """

    lines: Lines
    factor: Floats
    shift: Floats
    dead: Mask
    used: Mask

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

    def remove(self, data: Floats, rows: Places, cols: Places) -> None:
        self.remove_on(data, self.lines.numbers(rows, cols))

    def remove_on(self, data: Floats, numbers: Integers) -> None:
        """`remove`, given each pixel's line."""
        numbers = np.array(np.broadcast_to(numbers, data.shape[:2]), np.int64, order="C")
        _undo(data, self.factor, self.shift, numbers)

    def where_smoother(self, sample: Subgrid) -> Self:
        """Without the bands whose steps from line to line it makes plainly larger.

        Steps count by their logarithm, so that harm to a dark, flat area outweighs a bright one.
        """
        axis, places = self.lines.axis, [sample.rows, sample.cols]
        some = np.arange(0, len(places[1 - axis]), -(-len(places[1 - axis]) // _PLACES))
        places[1 - axis], before = places[1 - axis][some], sample.values.take(some, 1 - axis)
        after = before.copy()
        self.remove(after, places[0], places[1])
        old, new = (
            np.abs(np.diff(x, axis=axis))
            .compress(sample.adjacent(axis), axis)
            .reshape(-1, x.shape[2])
            for x in (before, after)
        )
        if not len(old):
            return self
        floor = column_quantile(old, 0.25, 1.0).astype(np.float32) + 1e-6
        changes = np.nan_to_num(np.log((new + floor) / (old + floor)))
        rougher = changes.sum(0) > _ROUGHER_Z * np.linalg.norm(changes, axis=0)
        factor, shift = np.where(rougher, 1, self.factor), np.where(rougher, 0, self.shift)
        return self.of(self.lines, factor, shift, self.dead, self.used)

    def variance(self, model: SignalModel, signal_deviations: Floats) -> Floats:
        return self.mean_squares(model.offset, signal_deviations)

    def mean_squares(self, means: Floats | float, deviations: Floats | float) -> Floats:
        """Of the correction, for a signal of these means and deviations."""
        gain = self.factor[self.used].astype(np.float64) - 1
        offset = np.nan_to_num(self.shift[self.used]) + gain * means
        return np.asarray(np.sum(offset**2 + (gain * deviations) ** 2, 0) / max(len(gain), 1))

    def facts(self) -> dict[str, Any]:
        lines = self.lines
        if lines.periodic:
            return {"kind": "banding", **lines.facts, "period": lines.count}
        return {"kind": f"{lines.name} stripes", **lines.facts}

    @property
    def error_share(self) -> float:
        """The mean of n stripes cannot be told from signal, so 1 / n of their variance stays."""
        return self.lines.per_stripe / max(int(self.used.sum()), self.lines.per_stripe)

    def dead_at(self, rows: Places, cols: Places) -> Mask | None:
        return self.dead[self.lines.numbers(rows, cols)] if self.dead.any() else None

    def dead_lines(self, axis: int) -> Mask | None:
        return self.dead if self.lines == Lines.of_grid(self.lines.shape, axis) else None

    def describe(self, model: SignalModel, signal_deviations: Floats) -> list[dict[str, Any]]:
        kinds, dead = super().describe(model, signal_deviations), self.dead
        if not (bands := dead.any(0)).any():
            return kinds
        # What a dead line lacks is the signal.
        lost = dead[self.used].mean(0) * (signal_deviations / model.deviations) ** 2
        size = {"size": float(np.sqrt(lost[bands].mean())), "unit": "noise deviations"}
        starts = np.sum(dead[1:] & ~dead[:-1]) + dead[0].sum()
        count = int(starts if self.lines.per_stripe > 1 else dead.sum())
        facts = {"bands": int(bands.sum()), "count": count, **self.lines.facts}
        return [*kinds, {"kind": "dead lines", **size, **facts}]


@dataclass(frozen=True)
class SharedStripes(Stripes):
    """Stripes of the coefficients. They are known only from their neighbours, and so less well.

    `estimation_error` is the variance of the estimates, as a share of the stripes'.
    """

    in_coefficients: ClassVar[bool] = True

    name: str = ""
    estimation_error: float = 0.0

    def variance(self, model: SignalModel, signal_deviations: Floats) -> Floats:
        gains = self.factor.astype(np.float64) - 1
        of_gains = np.mean(gains**2, 0) @ model.basis.T**2
        return np.asarray(np.mean((self.shift @ model.basis.T) ** 2, 0) + of_gains)

    def facts(self) -> dict[str, Any]:
        return {"kind": self.name, **self.lines.facts}

    @property
    def error_share(self) -> float:
        return 1 / len(self.factor) + self.estimation_error

    @property
    def may_be_scene(self) -> bool:
        return True

    def dead_lines(self, axis: int) -> None:
        return None


@kernel
def _undo(data: Floats, factor: Floats, shift: Floats, numbers: Integers) -> None:
    for row in range(data.shape[0]):
        for col in range(data.shape[1]):
            line = numbers[row, col]
            values, factors, shifts = data[row, col], factor[line], shift[line]
            for j in range(len(values)):
                values[j] = values[j] * factors[j] + shifts[j]
