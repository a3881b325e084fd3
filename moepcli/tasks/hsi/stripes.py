"""Telling stripes and dead lines from the scene, and undoing them.

A line's departure from the fit is the sum of three things: a spectrum of the scene, a trend across
neighbouring lines, and a stripe that belongs to that line and band alone. Each band's stripes get a
mixture of their own, so a band that has none is left exactly as it is.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from moepcli.arrays import Floats, Integers, Mask
from moepcli.runtime.kernels import kernel
from moepcli.solver import bins, packed
from moepcli.solver.mixture_fit import MixtureRule, refit
from moepcli.solver.selection import open_mixtures
from moepcli.tasks.hsi.lines import COLUMNS, ROWS, LineFits
from moepcli.tasks.hsi.smoothing import smooth

SHORTEST_LINE = 12
FEWEST_LINES = 8
_ROUNDS = 5
_DEAD_GAIN, _DEAD_QUIET = 0.35, 0.3
_LONE_STRIPE = 4.5  # standard errors


@dataclass(frozen=True)
class Stripes:
    """`data * factor + shift` undoes the stripes along one axis. Both are (lines, bands).

    `dead` marks the lines that hold no signal; their entries become NaN.
    """

    axis: int
    factor: Floats
    shift: Floats
    dead: Mask

    @property
    def present(self) -> bool:
        return bool(self.dead.any() or self.shift.any() or (self.factor != 1).any())

    def at(self, rows: Integers | slice, cols: Integers | slice = slice(None)) -> Self:
        """The stripes of a part of the cube."""
        lines = rows if self.axis == ROWS else cols
        return type(self)(self.axis, self.factor[lines], self.shift[lines], self.dead[lines])

    def undo(self, data: Floats) -> None:
        """Correct float32 rows x cols x bands data in place."""
        shift = np.where(self.dead, np.nan, self.shift).astype(np.float32)
        _undo(data, self.factor.astype(np.float32), shift, self.axis == ROWS)

    def as_cube(self, values: Floats | Mask) -> Floats | Mask:
        """(lines, bands) values, shaped to broadcast against the cube."""
        return values[:, None] if self.axis == ROWS else values[None]


def find_stripes(
    fits: LineFits, axis: int, basis: Floats, deviations: Floats
) -> tuple[Stripes, Floats]:
    """The stripes, and by how much each line's coefficients were off because of them."""
    variances = np.maximum(fits.scatter, deviations**2)
    unused = fits.count < 3
    gain_errors = np.sqrt(variances / (fits.leverage + 4 * variances))
    dead = _dead_lines(fits, gain_errors, deviations) & ~unused
    unused |= dead
    level_errors = np.sqrt(variances / np.maximum(fits.count, 1))
    levels, moves = _separate(np.where(unused, np.nan, fits.level), level_errors, basis)
    gains, _ = _separate(np.where(unused, np.nan, fits.gain), 1.2 * gain_errors, basis[:, :0])
    factor = 1 / np.maximum(1 + gains, _DEAD_GAIN)
    pivot = fits.middle + np.where(unused, 0, fits.level)
    shift = np.where(factor == 1, 0, pivot * (1 - factor)) - levels
    # A line whose values are all stuck is dead too, unless the other bands lack it as well.
    dead |= (fits.missing > 0.97) & (np.median(fits.missing, 1, keepdims=True) < 0.5)
    return Stripes(axis, factor, shift, dead), moves


def _dead_lines(fits: LineFits, gain_errors: Floats, deviations: Floats) -> Mask:
    """Lines that do not follow the scene, or that are far quieter than the noise allows."""
    response = 1 + fits.gain
    spread = np.sqrt(fits.scatter + response**2 * fits.leverage / np.maximum(fits.count, 1))
    beside = np.lib.stride_tricks.sliding_window_view(
        np.pad(spread, ((6, 6), (0, 0)), "reflect"), 13, 0
    )
    quiet = spread < _DEAD_QUIET * deviations
    quiet[quiet] = spread[quiet] < _DEAD_QUIET * np.median(beside[quiet], 1)
    deaf = (response < _DEAD_GAIN) & (fits.gain < -5 * gain_errors)
    dead = (quiet & (fits.count >= SHORTEST_LINE / 2)) | deaf
    return np.asarray(dead & (dead.mean(0) < 0.5))


def _separate(values: Floats, errors: Floats, basis: Floats) -> tuple[Floats, Floats]:
    """Split (lines, bands) values, NaN where unknown, into stripes and coefficients of `basis`."""
    known = ~np.isnan(values)
    unit = np.median(errors, 0)
    values, errors, basis = np.nan_to_num(values) / unit, errors / unit, basis / unit[:, None]
    weights = known / (errors**2 + np.mean(values**2, 0))
    trend, mixtures = np.zeros_like(values), None
    for _ in range(_ROUNDS):
        moves, doubt = _regress(values - trend, weights, basis)
        residual = values - moves @ basis.T
        trend = smooth(residual, 1 / np.maximum(weights, 1e-12))
        residual -= trend
        squares = np.where(known, (residual**2 + doubt) / errors**2 + 1e-3, np.nan)
        masses = bins.histogram(squares, per_column=True)
        mixtures, _ = refit(mixtures or open_mixtures(masses, (2, 2)), masses, MixtureRule(), 4)
        # By Tweedie's formula this is the share of the residual that is only sampling error.
        share = np.minimum(bins.look_up(mixtures.weight_table(), squares), 1)
        weights = share / errors**2
    scores = np.where(known, residual / errors, 0) ** 2
    count = np.maximum(known.sum(0), 1)
    striped = scores.sum(0) / count > 1.1 + 4 * np.sqrt(2 / count)
    kept = known & (striped | (scores > _LONE_STRIPE**2))
    return np.where(kept, residual * (1 - share) * unit, 0), moves


def _regress(values: Floats, weights: Floats, basis: Floats) -> tuple[Floats, Floats]:
    """Each line's coefficients, and the variance that they leave in each of its values."""
    if not basis.size:
        return np.zeros((len(values), 0)), np.zeros_like(values)
    products = packed.outer(basis.T)
    grams = products @ weights.T + packed.pack(np.eye(basis.shape[1]))[:, None]
    targets = basis.T @ (weights * values).T
    packed.solve(grams, targets, invert=True)
    return targets.T, grams.T @ packed.for_trace(products)


@kernel
def _undo(data: Floats, factor: Floats, shift: Floats, by_row: bool) -> None:
    for row in range(data.shape[0]):
        for col in range(data.shape[1]):
            line = row if by_row else col
            values, factors, shifts = data[row, col], factor[line], shift[line]
            for j in range(len(values)):
                values[j] = values[j] * factors[j] + shifts[j]


def stripe_axes(choice: str, shape: tuple[int, ...]) -> list[int]:
    """The axes that `--stripes` asks for, and that have enough lines of enough pixels."""
    asked = {"auto": [COLUMNS, ROWS], "columns": [COLUMNS], "rows": [ROWS], "off": []}[choice]
    return [a for a in asked if shape[a] >= FEWEST_LINES and shape[1 - a] >= SHORTEST_LINE]


def scene_directions(basis: Floats) -> int:
    """How many directions may explain a line. With nearly all of them, no stripe would be left."""
    return max(min(basis.shape[1], len(basis) // 2), 1)
