"""Values of the input that are plainly no measurement: dead lines, and salt and pepper.

Only the input's own ties show them. One that has more of its kind around it than chance allows,
as in a lake or on a saturated road, stays in view.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from moepcli.arrays import Floats, Integers
from moepcli.runtime.kernels import kernel
from moepcli.solver.scaling import column_quantile
from moepcli.tasks.hsi.audit.scores import RemovedNoise, some_pixels
from moepcli.tasks.hsi.audit.settings import SETTINGS

AROUND = 24  # pixels within two of one
REACH = _THIN = 4  # pixels: a run of one value that is no wider is a dead line, and no lake

_FEWEST_ALIKE = 3
_CANDIDATES, _ORDINARY = 2, 6  # a band's commonest values, and the rank of one to compare them with
_CONTRAST = 4.0
_MISSED = 1.3  # the root mean square of its scores from which a repeated value is a fault
_OFF_CENTER = 0.35  # deviations
_LARGE = 2.0  # deviations


@dataclass(frozen=True)
class Repeats:
    """`values` is (candidates, bands), NaN where unused. With `solid` of its kind around it, such
    a value is a part of the scene.
    """

    values: Floats
    solid: Integers

    @classmethod
    def learn(
        cls, measured: Floats, restored: Floats, *, neighbours: bool
    ) -> tuple[Self, RemovedNoise]:
        """From rows x cols x bands samples. The noise is learned without these values."""
        before, after = some_pixels(measured), some_pixels(restored)
        values = _commonest(before)
        marks = before == values[:, None]
        if marks.any():
            others = np.where(marks.any(0), np.nan, before)
            trial = RemovedNoise.learn(others[None], after[None], None)
            scores = trial.scores(before[None], after[None]).values[0].astype(np.float64)
            misses = np.where(marks, scores**2, 0).sum(1) / np.maximum(marks.sum(1), 1)
            # Without its zeros and ones, what is left of a band of counts is far from centered.
            rest = column_quantile(np.where(marks.any(0), np.nan, scores), 0.5, np.inf)
            values[:, ~(misses > _MISSED**2).any(0) | (np.abs(rest) > _OFF_CENTER)] = np.nan
            marks = before == values[:, None]
        solid = (
            unlikely_neighbours(marks.mean(1).max(0)) if neighbours else values[0] * 0 + AROUND + 1
        )
        others = np.where(marks.any(0), np.nan, before)
        image = np.where(measured == restored, np.nan, measured) if neighbours else None
        noise = RemovedNoise.learn(others[None], after[None], image).with_roughness(before, after)
        return cls(values, np.nan_to_num(solid).astype(np.int64)), noise

    def hide_in_place(self, scores: Floats, measured: Floats, *, neighbours: bool) -> None:
        if not np.isnan(self.values).all():
            _hide_scattered(scores, measured, self.values.astype(measured.dtype), self.solid)
        if neighbours:
            _hide_dead_lines(scores, measured)


def unlikely_neighbours(rates: Floats) -> Integers:
    """The fewest marked pixels around one that chance is unlikely to give, at each rate."""
    counts = np.arange(AROUND + 1)
    ways, rates = np.array([math.comb(AROUND, k) for k in range(AROUND + 1)]), rates[:, None]
    tails = np.cumsum((ways * rates**counts * (1 - rates) ** (AROUND - counts))[:, ::-1], 1)
    return np.asarray(np.sum(tails * rates > SETTINGS.cluster_chance, 1).clip(_FEWEST_ALIKE))


def _commonest(pixels: Floats) -> Floats:
    """The values that each band holds far more often than others."""
    found = np.full((_CANDIDATES, pixels.shape[1]), np.nan, pixels.dtype)
    ordered = np.sort(np.ascontiguousarray(pixels.T), 1)
    for band in np.flatnonzero(
        (ordered[:, 2 * _ORDINARY :] == ordered[:, : -2 * _ORDINARY]).any(1)
    ):
        starts = np.flatnonzero(np.r_[True, ordered[band, 1:] != ordered[band, :-1]])
        counts = np.diff(starts, append=len(pixels))
        if len(counts) > 2 * _ORDINARY:
            order = np.argsort(-counts, kind="stable")
            top = order[:_CANDIDATES]
            stands_out = counts[top] > _CONTRAST * counts[order[_ORDINARY]] + _ORDINARY
            found[stands_out, band] = ordered[band, starts[top[stands_out]]]
    return found


@kernel
def _hide_scattered(scores: Floats, measured: Floats, values: Floats, solid: Integers) -> None:
    rows, cols, bands = scores.shape
    alike = np.empty(bands, np.int32)
    for row in range(rows):
        for col in range(cols):
            own, target = measured[row, col], scores[row, col]
            for j in range(bands):
                alike[j] = -1
            for r in range(max(row - 2, 0), min(row + 3, rows)):
                for c in range(max(col - 2, 0), min(col + 3, cols)):
                    other = measured[r, c]
                    for j in range(bands):
                        alike[j] += np.int32(other[j] == own[j])
            for j in range(bands):
                repeated = (own[j] == values[0, j]) | (own[j] == values[1, j])
                target[j] = np.nan if repeated & (alike[j] < solid[j]) else target[j]


@kernel
def _hide_dead_lines(scores: Floats, measured: Floats) -> None:
    """Set to NaN, in place, the large scores on thin lines that hold exactly one value."""
    rows, cols, bands = scores.shape
    for row in range(rows):
        for col in range(cols):
            own, value = scores[row, col], measured[row, col]
            below, right = measured[abs(row - 1) % rows, col], measured[row, abs(col - 1) % cols]
            hits = np.uint8(0)
            for j in range(bands):
                tied = (value[j] == below[j]) | (value[j] == right[j])
                hits = np.uint8(hits | (tied & (abs(own[j]) > np.float32(_LARGE))))
            for j in range(bands if hits else 0):
                if not (abs(own[j]) > _LARGE and (value[j] == below[j] or value[j] == right[j])):
                    continue
                tall = wide = 1
                for side in (-1, 1):
                    r = c = side
                    while (
                        abs(r) <= _THIN
                        and 0 <= row + r < rows
                        and measured[row + r, col, j] == value[j]
                    ):
                        tall, r = tall + 1, r + side
                    while (
                        abs(c) <= _THIN
                        and 0 <= col + c < cols
                        and measured[row, col + c, j] == value[j]
                    ):
                        wide, c = wide + 1, c + side
                if min(tall, wide) <= _THIN < max(tall, wide):
                    own[j] = np.nan
