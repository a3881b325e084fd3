"""Patches and sources in what was removed. Noise is specks and lines; what is coherent is signal.

Scores are clipped, so that no impulse and no line can carry a window, and summed over windows of
several sizes in space and along the bands. Around a sum that noise cannot reach, the scores are
smoothed among neighbours of their own level, which keeps the flux and little of the noise.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from moepcli.arrays import Array, Floats, Integers
from moepcli.runtime.kernels import kernel
from moepcli.tasks.hsi.audit.settings import SETTINGS

SIDES, DEPTHS = (3, 5, 9), (1, 3, 7)
"""Of the windows, in pixels and in bands."""

_MARGINS = (1, 3, 3)  # pixels by which a faint rim lies beyond its significant core
REACH = SIDES[-1] // 2 + _MARGINS[-1]
"""How many rows beyond its own a pixel's result depends on."""

_CLIP, _UNIT = 2.5, 4  # scores are summed in quarters, as small integers
_ALIKE = 3.5  # deviations between two values of one level
_SURE = 0.7  # of the largest sum that a wide window can hold: a patch under any noise
_PLACES = 600  # at which a sample's windows are measured
_ENTRIES = 1 << 20  # the same over all bands
_TILES = 4  # along each axis
_GAUSSIAN_TAIL = 0.02  # the share of a normal noise that reaches the clip
_FAR_LAG = 4  # what is still alike so far away is not resampling
# A byte holds, from its top: whether a narrow window found the value, its significance, its sign.
_NARROW, _MOST_SIGNIFICANCE = 128, 63


@dataclass(frozen=True)
class Returned:
    """The part of some values' scores that is signal, and how significant it is.

    `places` ascend, and count the values of the rows that were searched.
    """

    places: Integers
    scores: Floats
    significance: Floats

    @classmethod
    def of_pixels(cls, pixels: Integers, scores: Floats, significance: Floats) -> Self:
        """From the (pixels, bands) scores of some ascending pixels, 0 where nothing is signal."""
        pixel, band = np.divmod(np.flatnonzero(scores), scores.shape[1])
        sizes = np.broadcast_to(significance, scores.shape)[pixel, band]
        return cls(pixels[pixel] * scores.shape[1] + band, scores[pixel, band], sizes)

    def joined(self, other: Self) -> Self:
        """Where both hold a value, this one's counts, unless it falls far short of the other's."""
        at = np.searchsorted(self.places, other.places)
        shared = np.append(self.places, -1)[at] == other.places
        both, scores, significance = at[shared], self.scores.copy(), self.significance.copy()
        enough = (np.abs(scores[both]) > 1) & (np.abs(other.scores[shared] - scores[both]) < _CLIP)
        scores[both[~enough]] = other.scores[shared][~enough]
        significance[both] = np.maximum(significance[both], other.significance[shared])
        pairs = zip((self.places, scores, significance), vars(other).values(), strict=True)
        return type(self)(*(np.insert(own, at[~shared], new[~shared]) for own, new in pairs))


@dataclass(frozen=True)
class WindowSearch:
    """The `centers`, standard `errors` and `reaches` of noise's sums: (sides, depths, bands)."""

    centers: Floats
    errors: Floats
    reaches: Floats

    @classmethod
    def calibrated(cls, scores: Floats) -> Self:
        """From a rows x cols x bands sample, in which impulses shift and widen the sums."""
        marks = _marks(scores)
        ordered = np.sort(_sampled_sums(marks), -1)
        low, centers, high = (ordered[..., int(q * ordered.shape[-1])] for q in (0.16, 0.5, 0.84))
        sizes = np.multiply.outer(np.square(SIDES), DEPTHS)[..., None]
        white, widths = _UNIT * np.sqrt(sizes), (high - low) / 2
        most = SETTINGS.widest_null * white * np.sqrt(_inflation(marks))[..., None]
        errors = np.clip(np.maximum(widths, np.median(widths, -1, keepdims=True)), white, most)
        reaches = np.reshape(SETTINGS.window_significance, (-1, 1, 1)) * errors
        # Impulses are bright on dark ground and dark on bright, so their sum varies with the scene.
        full = _CLIP * _UNIT * sizes
        reaches += _impulse_shares(marks) * full
        reaches[-1, 0] = np.minimum(reaches[-1, 0], _SURE * full[-1, 0])
        return cls(np.clip(centers, -reaches / 2, reaches / 2), errors, reaches)

    def find(self, scores: Floats, rows: slice) -> tuple[Returned, Floats]:
        """What these rows hold, and for each band the number of values in a patch's core."""
        near, cores = self._flagged(scores, rows)
        room = np.count_nonzero(near[rows])
        places, kept = np.empty(room, np.int64), np.empty(room, np.float32)
        count = _smooth(scores, near, rows.start, rows.stop, places, kept)
        significance = near[rows].ravel()[places[:count]] % _NARROW // 2
        return Returned(places[:count], kept[:count], significance.astype(np.float32)), cores

    def cores(self, scores: Floats) -> Floats:
        return self._flagged(scores, slice(0, len(scores)))[1]

    def _flagged(self, scores: Floats, rows: slice) -> tuple[Array, Floats]:
        marks, near = _marks(scores), np.zeros(scores.shape, np.uint8)
        cores = np.zeros((len(SIDES), scores.shape[2]))
        for index, (side, margin) in enumerate(zip(SIDES, _MARGINS, strict=True)):
            center, reach = self.centers[index], self.reaches[index]
            limits = np.rint([center - reach, center + reach]).astype(np.int16)
            scales = np.array([center, 1 / self.errors[index]], np.float32)
            span = (rows.start, rows.stop, side, margin)
            _flag(marks, limits, scales, *span, near, cores[index])
        return near, cores.max(0)


def _marks(scores: Floats) -> Array:
    marks = np.empty(scores.shape, np.int8)
    _quantise(scores.reshape(-1), marks.reshape(-1))
    return marks


def _sampled_sums(marks: Array) -> Floats:
    """Every window's sum at a grid of places: (sides, depths, bands, places)."""
    (rows, cols, bands), reach, depth = marks.shape, SIDES[-1] // 2, DEPTHS[-1] // 2
    stride = max(int(np.sqrt(rows * cols / np.clip(_ENTRIES // bands, 100, _PLACES))), 1)
    padded = np.pad(marks, ((reach, reach), (reach, reach), (depth, depth)))
    sums = []
    for side in SIDES:
        offsets = range(reach - side // 2, reach + side // 2 + 1)
        down = np.array([padded[r : r + rows : stride] for r in offsets]).sum(0, np.int16)
        area = np.array([down[:, c : c + cols : stride] for c in offsets]).sum(0, np.int16)
        runs = area.reshape(-1, area.shape[2]).T
        starts = (range(depth - size // 2, depth + size // 2 + 1) for size in DEPTHS)
        sums.append([sum(runs[j : j + bands] for j in own) for own in starts])
    return np.array(sums, np.float32)


def _inflation(marks: Array) -> Floats:
    """The variance of each window's sum over that of white noise, from short-range correlation."""
    part = marks[: max(8 * _PLACES // marks.shape[1], 16), : 8 * _PLACES].astype(np.float32)
    power = np.einsum("rcb,rcb->b", part, part) + 1e-9
    factors = []
    for axis, sizes in enumerate((SIDES, SIDES, DEPTHS)):
        lines = np.moveaxis(part / np.sqrt(power), axis, 0)
        alike = np.zeros(_FAR_LAG + 1)
        for lag in range(1, _FAR_LAG + 1 if len(lines) > 2 * _FAR_LAG else 0):
            products = np.einsum("ijk,ijk->" + "ki"[axis == 2], lines[lag:], lines[:-lag])
            alike[lag] = np.quantile(products, 0.7)
        shares = np.maximum(1 - np.outer(1 / np.array(sizes), np.arange(_FAR_LAG + 1)), 0)
        factors.append(1 + 2 * shares[:, 1:] @ np.maximum(alike[1:] - max(alike[-1], 0), 0))
    return np.outer(factors[0] * factors[1], factors[2])


def _impulse_shares(marks: Array) -> Floats:
    """The share of each band's values that impulses took to the clip, in a usual part of it."""
    clipped = np.abs(marks[::2]) == _CLIP * _UNIT
    shares = [
        tile.mean((0, 1))
        for strip in np.array_split(clipped, min(_TILES, len(clipped)))
        for tile in np.array_split(strip, min(_TILES, strip.shape[1]), 1)
    ]
    return np.asarray(np.maximum(np.median(shares, 0) - _GAUSSIAN_TAIL, 0))


@kernel
def _quantise(scores: Floats, marks: Array) -> None:
    limit = np.float32(_CLIP * _UNIT)
    for i in range(len(scores)):
        score = scores[i] * np.float32(_UNIT) if scores[i] == scores[i] else np.float32(0)
        marks[i] = np.int32(np.rint(max(min(score, limit), -limit)))


@kernel
def _flag(
    marks: Array,
    limits: Array,
    scales: Floats,
    first: int,
    stop: int,
    side: int,
    margin: int,
    near: Array,
    cores: Floats,
) -> None:
    """Raise `near` to the significance of each window of this side that passes its limits."""
    rows, cols, bands = marks.shape
    half, pad = side // 2, DEPTHS[-1] // 2
    down, area = np.zeros((cols + side, bands), np.int16), np.zeros(bands + 2 * pad, np.int16)
    sums = np.zeros((len(DEPTHS), bands), np.int16)
    outside, spread = np.zeros(bands, np.uint8), np.zeros(bands, np.uint8)
    ones, low, high = area[pad:], limits[0], limits[1]
    line, start = down.reshape(-1)[(half + 1) * bands :], max(first - margin, 0)
    for row in range(start - side + 1, min(stop + margin, rows)):
        entering, leaving = row + half, row - half - 1
        if 0 <= entering < rows:
            source = marks[entering].reshape(-1)
            for k in range(cols * bands):
                line[k] += source[k]
        if leaving >= max(start - half, 0):
            source = marks[leaving].reshape(-1)
            for k in range(cols * bands):
                line[k] -= source[k]
        for j in range(bands):
            ones[j] = 0
        for col in range(-half, cols if row >= start else -half):
            ahead, behind = down[col + side], down[max(col, 0)]
            for j in range(bands):
                ones[j] += ahead[j] - behind[j]
            hits = np.uint8(0)
            for j in range(bands if col >= 0 else 0):
                three = np.int16(area[j + 2] + area[j + 3] + area[j + 4])
                seven = np.int16(three + area[j] + area[j + 1] + area[j + 5] + area[j + 6])
                sums[0, j], sums[1, j], sums[2, j] = ones[j], three, seven
                beyond = (ones[j] < low[0, j]) | (ones[j] > high[0, j])
                beyond |= (three < low[1, j]) | (three > high[1, j])
                outside[j] = beyond | (seven < low[2, j]) | (seven > high[2, j])
                hits = np.uint8(hits | outside[j])
            lowest, highest = bands, 0
            for j in range(bands if hits else 0):
                if not outside[j]:
                    continue
                best, depth, positive = 0.0, 0, False
                for d in range(len(DEPTHS)):
                    total = sums[d, j]
                    size = abs(total - scales[0, d, j]) * scales[1, d, j]
                    if (total < low[d, j] or total > high[d, j]) and size > best:
                        best, depth, positive = size, d, total > high[d, j]
                # A band that only lies beside a patch's is not counted.
                own = abs(ones[j] - scales[0, 0, j]) > (high[0, j] - low[0, j]) / 4
                cores[j] += own and first <= row < stop
                mark = 2 * int(min(best + 0.5, _MOST_SIGNIFICANCE)) + positive
                reach = depth + (depth > 0)
                lowest, highest = (
                    min(lowest, max(j - reach, 0)),
                    min(max(highest, j + reach + 1), bands),
                )
                for b in range(max(j - reach, 0), min(j + reach + 1, bands)):
                    spread[b] = max(spread[b], mark + _NARROW * (side < SIDES[-1]))
            for r in range(max(row - margin, first), min(row + margin + 1, stop) if hits else 0):
                for c in range(max(col - margin, 0), min(col + margin + 1, cols)):
                    target = near[r, c]
                    for b in range(np.uint64(lowest), np.uint64(highest)):
                        target[b] = max(target[b], spread[b])
            for b in range(lowest, highest):
                spread[b] = 0


@kernel
def _smooth(
    scores: Floats, near: Array, first: int, stop: int, places: Integers, kept: Floats
) -> int:
    """Lee's sigma filter over about half of the window that found the value. Returns how many.

    The bands on either side join in, unless their means differ from its own band's.
    """
    (rows, cols, bands), found = scores.shape, 0
    counts, totals = np.zeros(bands + 2, np.float32), np.zeros(bands + 2, np.float32)
    for row in range(first, stop):
        for col in range(cols):
            marks, hits = near[row, col], np.uint8(0)
            for j in range(bands):
                hits = np.uint8(hits | marks[j])
            for j in range(bands if hits else 0):
                counts[j + 1] = totals[j + 1] = 0
                if not marks[j]:
                    continue
                own = scores[row, col, j]  # a high one picks out its own kind in a wider window too
                radius = 1 if marks[j] >= _NARROW and not abs(own) > 3 * _ALIKE else 2
                top, bottom = max(row - radius, 0), min(row + radius + 1, rows)
                left, right = max(col - radius, 0), min(col + radius + 1, cols)
                alike = total = np.float32(0)
                for r in range(np.uint64(top), np.uint64(bottom)):
                    for c in range(np.uint64(left), np.uint64(right)):
                        if abs(scores[r, c, j] - own) < _ALIKE:
                            alike, total = alike + 1, total + scores[r, c, j]
                if 3 * alike < (bottom - top) * (right - left):
                    raised = count = clipped = np.float32(0)
                    for r in range(top, bottom):
                        for c in range(left, right):
                            score = scores[r, c, j]
                            if score == score:
                                count, clipped = count + 1, clipped + max(min(score, 4.0), -4.0)
                                is_high = score * own > 0 and abs(score) > max(_CLIP, abs(own) / 8)
                                raised += is_high and max(abs(r - row), abs(c - col)) == 1
                    # Far from its neighbours, with few of them raised beside it, it is an impulse.
                    if (3 * alike < count and raised < 3) or not alike:
                        alike, total = count, clipped
                counts[j + 1], totals[j + 1] = alike, total
            for j in range(bands if hits else 0):
                count, total = counts[j + 1], totals[j + 1]
                if not count:
                    continue
                others, beside = counts[j] + counts[j + 2], totals[j] + totals[j + 2]
                gap = total / count - beside / max(others, 1)
                if others and gap**2 < 4 * (1 / count + 1 / others):
                    count, total = count + others, total + beside
                # What has the other sign than the find is noise, unless it is plain by itself.
                if total**2 > count * (0.5 if (total > 0) == (marks[j] & 1) else 9):
                    places[found] = ((row - first) * cols + col) * bands + j
                    kept[found], found = total / count, found + 1
    return found
