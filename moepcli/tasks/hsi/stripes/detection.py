"""Telling stripes and dead lines from the scene, and undoing them.

A line's departure from the fit is the sum of three things: a spectrum of the scene, a trend across
neighbouring lines, and a stripe that belongs to that line and band alone. Each band's stripes get a
spike-and-slab prior of their own, so a band that has none is left exactly as it is.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from moepcli.arrays import Floats, Integers, Mask
from moepcli.runtime.kernels import kernel
from moepcli.runtime.threads import parallel_map
from moepcli.tasks.hsi.stripes.lines import COLUMNS, ROWS, LineFits
from moepcli.tasks.hsi.stripes.smoothing import smooth

SHORTEST_LINE = 12
FEWEST_LINES = 8
_ROUNDS = 4
_TREND_SIZES = np.geomspace(1e-5, 1, 6)
_THIN, _FEW_ENTRIES = slice(None, None, 3), 1 << 20
_SAME_VOLUME = 0.01  # a band
_NEARBY = 6  # lines on either side
_NOISELESS = 0.01  # of a band's spread: below it, a flat line may well be a flat scene
_DEAD_GAIN, _DEAD_QUIET = 0.35, 0.3
_GAIN_DOUBT = 1.2  # the signal that a gain is regressed on has errors of its own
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

    def stands_out(self, deviations: Floats) -> bool:
        """Whether some band has dead lines, or stripes a tenth as strong as its noise."""
        power = np.mean(self.shift**2 + (self.factor - 1) ** 2, 0)
        return bool(self.dead.any() or (power > (deviations / 10) ** 2).any())

    def simplify(self, data: Floats) -> bool:
        """Whether undoing these makes the spectra simpler, as it does if they are real.

        A fit that still lacks a material takes that material's edges for stripes.
        """
        along = (slice(None), _THIN) if self.axis == ROWS else (_THIN,)
        before = np.ascontiguousarray(data[along] if data.size > _FEW_ENTRIES else data)
        after = before.copy()
        replace(self, dead=np.zeros_like(self.dead)).undo(after)
        volumes = parallel_map(_log_volume, [after, before])
        return volumes[0] < volumes[1] + _SAME_VOLUME * len(self.shift.T)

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
    parts = [
        (np.where(unused, np.nan, fits.level), level_errors, basis),
        (np.where(unused, np.nan, fits.gain), _GAIN_DOUBT * gain_errors, basis[:, :0]),
    ]
    (levels, moves), (gains, _) = parallel_map(lambda part: _separate(*part), parts)
    factor = 1 / np.maximum(1 + gains, _DEAD_GAIN)
    pivot = fits.middle + np.where(unused, 0, fits.level)
    shift = np.where(factor == 1, 0, pivot * (1 - factor)) - levels
    # A line whose values are all stuck is dead too, unless the other bands lack it as well.
    dead |= (fits.missing > 0.97) & (np.median(fits.missing, 1, keepdims=True) < 0.5)
    return Stripes(axis, factor, shift, dead), moves


def _log_volume(cube: Floats) -> float:
    """The log-determinant of the spectra's covariance, with gaps at 0 and wild values clipped."""
    pixels = np.clip(cube.reshape(-1, cube.shape[2]), -1e3, 1e3)
    np.putmask(pixels, np.isnan(pixels), 0)
    pixels -= pixels.mean(0)
    covariance = (pixels.T @ pixels).astype(np.float64) / len(pixels)
    return float(np.linalg.slogdet(covariance + np.diag(1e-5 * (np.diag(covariance) + 1)))[1])


def _dead_lines(fits: LineFits, gain_errors: Floats, deviations: Floats) -> Mask:
    """Lines that, unlike their neighbours, ignore the scene or are quieter than noise allows."""
    response = 1 + fits.gain
    spread = np.sqrt(fits.scatter + response**2 * fits.leverage / np.maximum(fits.count, 1))
    quiet = (spread < _DEAD_QUIET * deviations) & (deviations > _NOISELESS)
    quiet &= fits.count >= SHORTEST_LINE / 2
    quiet[quiet] = spread[quiet] < _DEAD_QUIET * _median_nearby(spread, quiet)
    deaf = (response < _DEAD_GAIN) & (fits.gain < -5 * gain_errors)
    deaf[deaf] = _median_nearby(response, deaf) > 2 * _DEAD_GAIN
    return np.asarray(quiet | deaf)


def _median_nearby(values: Floats, where: Mask) -> Floats:
    padded = np.pad(values, ((_NEARBY, _NEARBY), (0, 0)), "reflect")
    return np.asarray(np.median(sliding_window_view(padded, 2 * _NEARBY + 1, 0)[where], 1))


def _separate(values: Floats, errors: Floats, basis: Floats) -> tuple[Floats, Floats]:
    """Split (lines, bands) values, NaN where unknown, into stripes and coefficients of `basis`."""
    known = ~np.isnan(values)
    count, unit = np.maximum(known.sum(0), 1), np.median(errors, 0)
    values, variances = np.nan_to_num(values) / unit, (errors / unit) ** 2
    basis = basis / unit[:, None]
    slab = np.mean(values**2, 0) + 1
    weights, share = known / (variances + slab), np.full(len(slab), 0.3)
    trend: Floats = np.zeros_like(values)
    for done in range(_ROUNDS if basis.size else 2):
        moves, doubt = _regress(values - trend, weights, basis)
        residual = values - moves @ basis.T
        if done % 2 or not basis.size:
            trend = smooth(residual, 1 / np.maximum(weights, 1e-12), sizes=_TREND_SIZES)
        residual -= trend
        squares = known * (residual**2 + doubt)
        slab = squares.sum(0) / count + 1 if not done else slab
        for _ in range(2):
            odds = _stripe_odds(squares, variances, slab, share) * known
            chance = odds / (1 + odds)
            share = np.clip(chance.sum(0) / count, 1e-3, 0.999)
            slab = np.maximum((chance * (squares - variances)).sum(0) / (share * count), 1)
        weights = known * ((1 - chance) / variances + chance / (variances + slab))
    scores = known * residual**2 / variances
    striped = scores.sum(0) / count > 1.1 + 4 * np.sqrt(2 / count)
    kept = known & (striped | (scores > _LONE_STRIPE**2))
    return kept * residual * (1 - weights * variances) * unit, moves


def _stripe_odds(squares: Floats, variances: Floats, slab: Floats, share: Floats) -> Floats:
    """The odds of a stripe, for a band where `share` of the lines have one of variance `slab`."""
    wide = variances + slab
    exponent = np.minimum(squares * slab / (2 * variances * wide), 40)
    return np.asarray(share / (1 - share) * np.sqrt(variances / wide) * np.exp(exponent))


def _regress(values: Floats, weights: Floats, basis: Floats) -> tuple[Floats, Floats]:
    """Each line's coefficients, and the variance that they leave in each of its values."""
    if not basis.size:
        return np.zeros((len(values), 0)), np.zeros_like(values)
    products = basis[:, :, None] * basis[:, None]
    covariances = np.linalg.inv(np.tensordot(weights, products, 1) + np.eye(basis.shape[1]))
    moves = np.einsum("lab,lb->la", covariances, (weights * values) @ basis)
    return moves, np.tensordot(covariances, products, ((1, 2), (1, 2)))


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
