"""Patches in the residual. Noise is specks and lines, so what is coherent in space is signal.

Each band's z-scores are clipped, so that no impulse and no line can carry a window, and summed
over 3 x 3 and 9 x 9 pixels, the latter also over three bands. Around a sum that noise cannot reach,
the residual is smoothed among neighbours of its own level and given back.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from moepcli.arrays import Array, Floats, Integers
from moepcli.runtime.kernels import kernel
from moepcli.storage import stored
from moepcli.tasks.hsi.settings import SETTINGS

_MARGIN, _BAND_MARGIN = 3, 2  # by which a patch's faint rim lies beyond its significant core
PATCH_REACH = 4 + _MARGIN
"""How many rows beyond its own a pixel's result depends on."""

_CLIP, _UNIT = 2.5, 4  # z-scores are kept in quarters, so that nine of them fit in a byte
_ALIKE = 3.5  # deviations between two values of one level
_SURE = 0.7  # of the largest sum that a wide window can hold: a patch under any noise
_PIXELS = 600
_SIDES = np.array([3, 9, 9])
_FULL_SUMS = _CLIP * _UNIT * _SIDES**2 * [1, 1, 3]
_TILES = 4  # along each axis
_GAUSSIAN_TAIL = 0.02  # the share of a normal noise that reaches the clip


@dataclass(frozen=True)
class PatchTest:
    """The sums that noise stays between, as (low and high, 3 windows, bands), in int16."""

    limits: Array = stored("limits", band_axis=2)

    @classmethod
    def calibrated(cls, scores: Floats, local_scale: Floats, correlation: Floats) -> Self:
        """Take each window's center and width from a sample's rows x cols x bands z-scores.

        Impulses shift and widen them. `correlation` is the noise's across pixels, as in
        `across_pixels`; the width is capped at a multiple of what it explains.
        """
        marks = _marks(scores, local_scale)
        rows, cols, bands = marks.shape
        # Every window is read once, at a grid of about _PIXELS places.
        stride = max(int(np.sqrt(rows * cols / _PIXELS)), 1)
        impulses = _impulse_shares(marks)
        threes = _threes(marks)
        padded = np.pad(threes, ((3, 3), (3, 3), (0, 0)))
        nines = sum(
            padded[r : r + rows : stride, c : c + cols : stride].astype(np.int16)
            for r in (0, 3, 6)
            for c in (0, 3, 6)
        )
        wide = np.pad(np.reshape(nines, (-1, bands)), ((0, 0), (1, 1)))
        small = threes[::stride, ::stride].reshape(-1, bands)
        sums = np.stack([small, wide[:, 1:-1], wide[:, :-2] + wide[:, 1:-1] + wide[:, 2:]])
        ordered = np.sort(np.ascontiguousarray(sums.transpose(0, 2, 1), np.float32), 2)
        low, middle, high = (ordered[..., int(q * ordered.shape[2])] for q in (0.16, 0.5, 0.84))
        expected = _UNIT * _window_widths(correlation)[:, None]
        expected[2] *= np.sqrt(3)
        most = SETTINGS.widest_null * expected * [[1], [1], [np.sqrt(3)]]
        width = np.clip((high - low) / 2, expected, most)
        reach = np.array(SETTINGS.patch_significance)[:, None] * width
        # Impulses are bright on dark ground and dark on bright, so their sum varies with the scene.
        reach[1:] += impulses * _FULL_SUMS[1:, None]
        reach[1] = np.minimum(reach[1], _SURE * _FULL_SUMS[1])
        return cls(np.rint([middle - reach, middle + reach]).astype(np.int16))

    @classmethod
    def nominal(cls, bands: int) -> Self:
        """For a model that was stored without a test: as wide as any calibration allows."""
        widths = (
            SETTINGS.widest_null * _UNIT * _window_widths(np.diag([1.0, 0, 0])) * np.sqrt([1, 1, 3])
        )
        reach = np.outer(widths * SETTINGS.patch_significance, np.ones(bands))
        return cls(np.rint([-reach, reach]).astype(np.int16))

    def find(
        self, scores: Floats, local_scale: Floats, rows: slice
    ) -> tuple[Integers, Floats, Floats]:
        """The patches in these rows of rows x cols x bands z-scores, which are NaN where missing.

        `local_scale` is each pixel's own deviation of them, where the noise is uneven.

        Returns the pixels near one, counted through those rows; the part of their z-scores that is
        signal; and for each band the number of values in a patch's core.
        """
        near, cores = np.zeros(scores.shape, np.uint8), np.zeros(scores.shape[2])
        touched = np.zeros(scores.shape[:2], np.bool_)
        _flag(
            _threes(_marks(scores, local_scale)),
            self.limits,
            rows.start,
            rows.stop,
            near,
            touched,
            cores,
        )
        pixels = np.flatnonzero(touched[rows])
        kept = np.zeros((len(pixels), scores.shape[2]), np.float32)
        _estimate(scores, local_scale, near, pixels + rows.start * scores.shape[1], kept)
        return pixels, kept, cores


def _impulse_shares(marks: Array) -> Floats:
    """The share of each band's values that impulses took to the clip, in a usual part of it."""
    clipped = np.abs(marks[::2]) == _CLIP * _UNIT
    shares = [
        tile.mean((0, 1))
        for strip in np.array_split(clipped, min(_TILES, len(clipped)))
        for tile in np.array_split(strip, min(_TILES, strip.shape[1]), 1)
    ]
    return np.asarray(np.maximum(np.median(shares, 0) - _GAUSSIAN_TAIL, 0))


def _window_widths(correlation: Floats) -> Floats:
    """The deviation of a window's sum of unit noise."""
    lags = np.arange(len(correlation))
    pairs = np.maximum(_SIDES[:, None] - lags, 0) * np.where(lags, 2, 1)
    return np.asarray(np.sqrt(np.einsum("wa,ab,wb->w", pairs, correlation, pairs)))


def _marks(scores: Floats, local_scale: Floats) -> Array:
    marks = np.empty(scores.shape, np.int8)
    pixels = (local_scale.size, scores.shape[2])
    _quantise(scores.reshape(pixels), local_scale.ravel(), marks.reshape(pixels))
    return marks


def _threes(marks: Array) -> Array:
    down = marks.copy()
    down[1:] += marks[:-1]
    down[:-1] += marks[1:]
    marks[:] = down
    marks[:, 1:] += down[:, :-1]
    marks[:, :-1] += down[:, 1:]
    return marks


@kernel
def _quantise(scores: Floats, local_scale: Floats, marks: Array) -> None:
    limit = np.float32(_CLIP * _UNIT)
    for i in range(len(scores)):
        own, target, gain = scores[i], marks[i], np.float32(_UNIT) / local_scale[i]
        for j in range(len(own)):
            score = own[j] * gain if own[j] == own[j] else np.float32(0)
            target[j] = np.int32(np.rint(max(min(score, limit), -limit)))


@kernel
def _flag(
    threes: Array, limits: Array, first: int, stop: int, near: Array, touched: Array, cores: Floats
) -> None:
    rows, cols, bands = threes.shape
    down = np.zeros((cols + 6, bands), np.int16)
    nines, seeds = np.zeros(bands + 2, np.int16), np.zeros(bands + 2 * _BAND_MARGIN, np.uint8)
    grown, inner, core = np.empty(bands, np.uint8), nines[1:], seeds[_BAND_MARGIN:]
    low, high, line = limits[0], limits[1], down.reshape(-1)[3 * bands :]
    for row in range(max(first - _MARGIN, 0), min(stop + _MARGIN, rows)):
        for k in range(cols * bands):
            line[k] = 0
        for r in range(row - 3, row + 4, 3):
            source = threes[min(max(r, 0), rows - 1)].reshape(-1)
            for k in range(cols * bands if 0 <= r < rows else 0):
                line[k] += source[k]
        for col in range(cols):
            left, middle, right, small = down[col], down[col + 3], down[col + 6], threes[row, col]
            for j in range(bands):
                inner[j] = left[j] + middle[j] + right[j]
            hits = np.uint8(0)
            for j in range(bands):
                pooled = np.int16(nines[j] + nines[j + 1] + nines[j + 2])
                core[j] = (
                    (small[j] < low[0, j])
                    | (small[j] > high[0, j])
                    | (inner[j] < low[1, j])
                    | (inner[j] > high[1, j])
                    | (pooled < low[2, j])
                    | (pooled > high[2, j])
                )
                hits = np.uint8(hits | core[j])
            if not hits:
                continue
            for j in range(bands):
                grown[j] = seeds[j] | seeds[j + 1] | seeds[j + 2] | seeds[j + 3] | seeds[j + 4]
            for j in range(bands if first <= row < stop else 0):
                # A band that only lies beside a patch's is not counted.
                off = abs(2 * inner[j] - low[1, j] - high[1, j]) > (high[1, j] - low[1, j]) // 2
                cores[j] += core[j] & (off | (small[j] < low[0, j]) | (small[j] > high[0, j]))
            for r in range(max(row - _MARGIN, first), min(row + _MARGIN + 1, stop)):
                for c in range(max(col - _MARGIN, 0), min(col + _MARGIN + 1, cols)):
                    touched[r, c], target = True, near[r, c]
                    for j in range(bands):
                        target[j] |= grown[j]


@kernel
def _estimate(
    scores: Floats, local_scale: Floats, near: Array, pixels: Integers, kept: Floats
) -> None:
    """Lee's sigma filter in 5 x 5 pixels, shrunk by its own error."""
    rows, cols, bands = scores.shape
    for i in range(len(pixels)):
        row, col = pixels[i] // cols, pixels[i] % cols
        unit = local_scale[row, col]
        for j in range(bands):
            if not near[row, col, j]:
                continue
            own = scores[row, col, j] / unit
            alike = alike_sum = raised = count = clipped_sum = 0.0
            for r in range(max(row - 2, 0), min(row + 3, rows)):
                for c in range(max(col - 2, 0), min(col + 3, cols)):
                    score = scores[r, c, j] / unit
                    if score == score:
                        is_alike = abs(score - own) < _ALIKE
                        alike, alike_sum = alike + is_alike, alike_sum + is_alike * score
                        count, clipped_sum = count + 1, clipped_sum + max(min(score, 4.0), -4.0)
                        touches = max(abs(r - row), abs(c - col)) == 1
                        raised += (
                            touches and score * own > 0 and abs(score) > max(_CLIP, abs(own) / 8)
                        )
            # A value far from its neighbours, with few of them raised beside it, is an impulse.
            if (alike < count / 3 and raised < 3) or not alike:
                alike, alike_sum = count, clipped_sum
            if alike_sum:
                kept[i, j] = unit * alike_sum / alike * max(1 - alike / alike_sum**2, 0.0)
