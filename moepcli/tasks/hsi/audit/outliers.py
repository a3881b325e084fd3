"""Outliers that are no impulses. Real ones fall anywhere; the model's own errors have one sign,
touch each other, and gather in the brightest or rarest pixels.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from moepcli.arrays import Array, Floats, Integers, Mask
from moepcli.runtime.kernels import kernel
from moepcli.tasks.hsi.audit.repeats import AROUND, unlikely_neighbours
from moepcli.tasks.hsi.audit.scores import RemovedNoise, Scores
from moepcli.tasks.hsi.audit.settings import SETTINGS
from moepcli.tasks.hsi.audit.windows import Returned

_SLACK = 1.0  # deviations by which a neighbour may fall short of an outlier, and be of its kind
_RARE_SHARES = (0.1, 0.03, 0.01, 0.002)
_FEWEST_RARE = 6  # outliers
_FLANK, _FLANK_BANDS = 1.5, 3  # deviations and bands to which a rare pixel's outlier reaches
_MODEL_ERROR = 0.5  # at most, of the result's departure from its band's median
_GAUSSIAN, _DENSE = 0.0005, 0.05  # shares of raised values: in plain noise, and where most touch
_STEPS = 2  # of a lattice, by which an outlier lies further out: few counts have a long tail


@dataclass(frozen=True)
class OutlierCensus:
    """For each band: the score of an outlier, their share, and how many raised neighbours make one
    a part of the scene. `balance` is their mean sign, and `touching` the share that touches
    another, less chance.

    In the `sparse` bands, which have no impulses to speak of, the outliers of pixels above `rare`
    in rarity are the model's error. `gather` says that they proved denser there.
    """

    limits: Floats
    shares: Floats
    enough: Integers
    sparse: Mask
    gather: bool
    rare: float
    balance: Floats
    touching: Floats

    @classmethod
    def of(cls, scores: Scores, noise: RemovedNoise, *, neighbours: bool) -> Self:
        values, bands = scores.values, scores.values.shape[2]
        limits = (SETTINGS.outlier + _STEPS * noise.step / noise.deviation).astype(np.float32)
        sizes = np.abs(values)
        seen = np.maximum(np.count_nonzero(sizes == sizes, (0, 1)), 1)
        row, col, band = np.nonzero(sizes > limits - _SLACK)
        signs = np.sign(values[row, col, band])
        touches = _touches(values, (row, col, band), signs, limits - _SLACK) & neighbours
        # A road must not count towards the rate of the impulses among which it could hide.
        sides = 2 * band + (signs > 0)
        raised, alone = (
            np.bincount(x, minlength=2 * bands).reshape(-1, 2).max(1) / seen
            for x in (sides, sides[~touches])
        )
        raised = np.where(raised < _DENSE, np.minimum(raised, 1.5 * alone + _GAUSSIAN), raised)
        beyond = sizes[row, col, band] > limits[band]
        row, col, band, signs = row[beyond], col[beyond], band[beyond], signs[beyond]
        counts = np.bincount(band, minlength=bands)
        shares = counts / seen
        beside = (values[row, col, np.clip(band + side, 0, bands - 1)] for side in (-1, 1))
        runs = [(signs * x > limits[band] - _SLACK) & (x != values[row, col, band]) for x in beside]
        single = np.bincount(band[~np.any(runs, 0)], minlength=bands) / seen
        sparse = single < max(SETTINGS.impulse_share, _FEWEST_RARE / seen.max())
        rare = _rarity_limit(scores.rarity, scores.rarity[row, col][sparse[band]])
        touches = _touches(values, (row, col, band), signs, limits) * neighbours
        balance, touching = (
            np.bincount(band, x, bands) / np.maximum(counts, 1) for x in (signs, touches)
        )
        enough = unlikely_neighbours(raised) if neighbours else np.full(bands, AROUND + 1)
        chance = 1 - (1 - shares) ** 8
        return cls(
            limits,
            shares,
            enough,
            sparse,
            rare < np.inf,
            min(rare, SETTINGS.unvouched),
            balance,
            touching - chance,
        )

    def find(self, scores: Scores, restored: Floats, noise: RemovedNoise, rows: slice) -> Returned:
        """The outliers of these rows that are the scene's, whole."""
        values, bands = scores.values, scores.values.shape[2]
        marked, touched = np.zeros(values.shape, np.uint8), np.zeros(values.shape[:2], np.bool_)
        _mark_clusters(values, self.limits, self.enough, rows.start, rows.stop, marked, touched)
        own, pixels = values[rows].reshape(-1, bands), np.flatnonzero(touched[rows])
        sizes = marked[rows].reshape(-1, bands)[pixels]
        kept = np.where(sizes, own[pixels], 0)
        clusters = Returned.of_pixels(pixels, kept, np.abs(kept) * np.sqrt(sizes, dtype=np.float32))

        rare = np.flatnonzero(scores.rarity[rows] > self.rare)
        rare = rare[(np.abs(own[rare]) > SETTINGS.outlier - _SLACK).any(1)]
        # The model's error is a part of what it fitted. A ray or an impulse can be of any size.
        fitted = restored[rows].reshape(-1, bands)[rare]
        deviations = noise.deviations(fitted)
        departures = np.abs(fitted - noise.middle) / deviations
        largest = _MODEL_ERROR * np.maximum(departures, departures.max(1, keepdims=True) / 4)
        possible = self.sparse & (np.abs(own[rare]) < np.maximum(largest, SETTINGS.outlier))
        kept = np.where(possible, own[rare], 0)
        # Where a lattice's counts are many, a step is little beside their deviation.
        kept *= _runs(kept, SETTINGS.outlier + _STEPS * noise.step / deviations)
        return clusters.joined(Returned.of_pixels(rare, kept, np.abs(kept)))


def _runs(scores: Floats, limits: Floats) -> Mask:
    """The outliers of (pixels, bands) scores with their flanks. One with a flank may be lower."""

    def beside(marked: Mask) -> Mask:
        padded = np.pad(marked, ((0, 0), (1, 1)))
        return padded[:, 2:] | padded[:, :-2]

    found = np.zeros(scores.shape, bool)
    for heights in (scores, -scores):
        raised = heights > _FLANK
        run = (heights > limits) | ((heights > limits - _SLACK) & beside(raised))
        for _ in range(_FLANK_BANDS):
            run |= beside(run) & raised
        found |= run
    return found


def _rarity_limit(every: Floats, of_outliers: Floats) -> float:
    """The least rarity from which on outliers are far denser than in ordinary pixels."""
    limits = np.quantile(every, 1 - np.array(_RARE_SHARES))
    usual = (np.count_nonzero(of_outliers <= limits[0]) + 1) / max(np.sum(every <= limits[0]), 1)
    for limit, upper in zip(limits, [*limits[1:], np.inf], strict=True):
        found, pixels = (np.sum((x > limit) & (x <= upper)) for x in (of_outliers, every))
        beyond = np.count_nonzero(of_outliers > limit)
        if beyond >= _FEWEST_RARE and found > SETTINGS.gathering * usual * pixels + 2:
            return float(limit)
    return np.inf


def _touches(values: Floats, places: tuple[Integers, ...], signs: Floats, limits: Floats) -> Mask:
    """Whether each outlier has another of its sign among the eight pixels around it."""
    (row, col, band), found = places, np.zeros(len(signs), bool)
    for down, across in np.ndindex(3, 3):
        r, c = row + down - 1, col + across - 1
        inside = (r >= 0) & (r < len(values)) & (c >= 0) & (c < values.shape[1])
        if (down, across) != (1, 1):
            found |= inside & (signs * values[r * inside, c * inside, band] > limits[band])
    return found


@kernel
def _mark_clusters(
    scores: Floats,
    limits: Floats,
    enough: Integers,
    first: int,
    stop: int,
    marked: Array,
    touched: Mask,
) -> None:
    """Mark an outlier with enough of its kind within two pixels, and those, by their number.

    What runs straight along the grid, in one band alone, is a detector's.
    """
    rows, cols, bands = scores.shape
    seeds = np.empty(bands, np.float32)
    for j in range(bands):
        seeds[j] = limits[j] if enough[j] <= AROUND else np.inf
    for row in range(max(first - 2, 0), min(stop + 2, rows)):
        for col in range(cols):
            own, hits = scores[row, col], np.uint8(0)
            for j in range(bands):
                hits = np.uint8(hits | (abs(own[j]) > seeds[j]))
            for j in range(bands if hits else 0):
                if not abs(own[j]) > seeds[j]:
                    continue
                sign, least = np.sign(own[j]), limits[j] - _SLACK
                alike = beside = in_row = in_col = 0
                for r in range(max(row - 2, 0), min(row + 3, rows)):
                    for c in range(max(col - 2, 0), min(col + 3, cols)):
                        if sign * scores[r, c, j] > least and (r != row or c != col):
                            alike, in_row, in_col = (
                                alike + 1,
                                in_row + (r == row),
                                in_col + (c == col),
                            )
                            beside += max(abs(r - row), abs(c - col)) == 1
                shared = sign * own[abs(j - 1)] > least or (
                    j + 1 < bands and sign * own[j + 1] > least
                )
                straight = alike - max(in_row, in_col) < 2 <= max(in_row, in_col) - 1
                if alike < enough[j] or not beside or (straight and not shared):
                    continue
                for r in range(max(row - 2, first), min(row + 3, stop)):
                    for c in range(max(col - 2, 0), min(col + 3, cols)):
                        if sign * scores[r, c, j] > least:
                            marked[r, c, j] = max(marked[r, c, j], alike + 1)
                            touched[r, c] = True
