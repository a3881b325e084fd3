"""The direction of oblique stripes, and the lines of the detectors that made them.

Stripes show as a ridge in the view's autocorrelation, which gives the angle roughly. It is refined
until pixels far apart on one line agree best. Resampling by nearest neighbour also leaves sharp,
evenly spaced borders between detectors; if those are found, each detector becomes one line.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from moepcli.arrays import Floats, Integers
from moepcli.tasks.hsi.effects.groups import CurvedLines, Lines
from moepcli.tasks.hsi.effects.halves import half_means
from moepcli.tasks.hsi.effects.patterns.vetoes import foreign_power
from moepcli.tasks.hsi.effects.patterns.waves import refine_frequency
from moepcli.tasks.hsi.effects.scene import Subgrid
from moepcli.tasks.hsi.effects.settings import SETTINGS
from moepcli.tasks.hsi.effects.view import View, whitener

_FIRST_LAG = 5  # pixels: nearer ones share texture and resampled noise
_DIRECTIONS = 8
_ON_GRID = 0.15  # pixels of drift across the view's lags


def rough_angle(view: View) -> float | None:
    """Radians from the columns of the strongest ridge that is not along the grid, if any."""
    correlation = np.fft.ifft2(view.power).real
    reach = min(correlation.shape) // 2
    if reach < 2 * _FIRST_LAG or correlation[0, 0] <= 0:
        return None
    count = 4 * math.ceil(math.pi * reach * 2)
    angles, lags = np.arange(count) * math.pi / count, np.arange(_FIRST_LAG, reach)
    rows, cols = np.outer(np.cos(angles), lags), np.outer(np.sin(angles), lags)
    top, left = np.floor(rows).astype(int), np.floor(cols).astype(int)
    scores = np.zeros(count)
    for row, col in ((top, left), (top + 1, left), (top, left + 1), (top + 1, left + 1)):
        scores += (correlation[row, col] * (1 - abs(rows - row)) * (1 - abs(cols - col))).sum(1)
    scores -= np.median(scores)
    scores /= 1.4826 * np.median(np.abs(scores)) + 1e-6 * correlation[0, 0]
    # A ridge has side lobes, so a peak must be the highest within some pixels at the middle lag.
    width = math.ceil(count / math.pi * 8 / reach)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(scores, width, "wrap"), 2 * width + 1)
    off_grid = np.abs(np.sin(2 * angles)) / 2 * reach > _ON_GRID
    peaks = np.where((scores == around.max(1)) & off_grid, scores, 0)
    angle = float(angles[peaks.argmax()])
    if peaks.max() < SETTINGS.ridge_z or _prevalence(view, angle) < SETTINGS.prevalence_z:
        return None
    return angle


def _prevalence(view: View, angle: float) -> float:
    """The z-score of the agreement between the two ends of the lines, in most of the lines.

    A road or an edge makes a ridge too, but only on a few lines, which are left out.
    """
    axis = int(abs(math.cos(angle)) > abs(math.sin(angle)))
    steps = view.steps[axis]
    first, second, lengths = half_means(steps, Lines.covering(steps.shape, _normal(angle)))
    products = np.einsum("lk,lk->l", first, second) * lengths
    if len(products) < SETTINGS.fewest_lines:
        return 0.0
    products = np.clip(products, *np.quantile(products, [0.15, 0.85]))
    return float(products.mean() / (products.std() + 1e-9) * math.sqrt(len(products)))


def differ_by_band(view: View, lines: Lines) -> bool:
    """Whether the lines differ from their neighbours in ways that the scene's spectra do not."""
    steps = np.nan_to_num(np.diff(view.window.values, axis=lines.axis))
    if not isinstance(lines, CurvedLines):  # which are the view's own
        lines = Lines.covering(steps.shape, _normal(math.radians(lines.angle)))
    first, second, _ = half_means(steps, lines)
    if not len(first):
        return False
    outside, total = foreign_power(first, second, steps[steps.any(2)])
    return outside > SETTINGS.foreign_share * abs(total)


def oblique_lines(
    view: View, sample: Subgrid, shape: tuple[int, ...], angle: float, tolerance: float
) -> Lines | None:
    """The lines within `tolerance` of `angle`, both in radians. None if they follow the grid."""
    pixels = _Pixels.of(view, sample)
    if (
        len(pixels.values) < SETTINGS.shortest_line * SETTINGS.fewest_lines
        or not pixels.values.size
    ):
        return None
    pixels = pixels.most_striped(_bins(shape, angle, 1))
    extent = float(np.ptp(pixels.places, axis=0).max())
    for step, reach in ((0.5 / extent, tolerance), (0.08 / extent, 0.5 / extent)):
        angles = angle + step * np.arange(-math.ceil(reach / step), math.ceil(reach / step) + 1)
        angle = max(angles, key=lambda a: pixels.agreement(_bins(shape, a, 2)))
    if abs(math.sin(2 * angle)) / 2 * extent < 0.5:
        return None
    bins = _bins(shape, angle, SETTINGS.bins_per_pixel)
    return max([*pixels.detector_lines(shape, angle), bins], key=pixels.agreement)


def _normal(angle: float) -> Floats:
    return np.array([-math.sin(angle), math.cos(angle)])


def _bins(shape: tuple[int, ...], angle: float, per_pixel: int) -> Lines:
    return Lines.covering(shape, _normal(angle) * per_pixel, per_stripe=2 * per_pixel)


@dataclass(frozen=True)
class _Pixels:
    """Whitened values at (row, col) places. `pairs` indexes neighbours, first down, then across."""

    values: Floats
    places: Floats
    pairs: tuple[Integers, Integers]
    middle: Floats
    radius: float

    @classmethod
    def of(cls, view: View, sample: Subgrid) -> Self:
        window, places = view.window, []
        values: list[Floats] = []
        pairs: tuple[list[Integers], list[Integers]] = ([], [])
        for part in (window, sample):
            images, seen = view.reduction.apply(part.values)
            if part is sample:
                seen &= ~np.outer(np.isin(part.rows, window.rows), np.isin(part.cols, window.cols))
            index = np.cumsum(seen).reshape(seen.shape) - 1 + sum(len(x) for x in values)
            for axis, (held, own) in enumerate(((seen, index), (seen.T, index.T))):
                both = held[1:] & held[:-1] & part.adjacent(axis)[:, None]
                pairs[axis].append(np.stack([own[:-1][both], own[1:][both]]))
            values.append(images[seen])
            places.append(part.coordinates()[seen])
        joined = np.concatenate(values)
        joined -= joined.sum(0) / max(len(joined), 1)
        return cls(
            np.clip(joined @ whitener(joined), -3, 3),
            np.concatenate(places),
            (np.hstack(pairs[0]), np.hstack(pairs[1])),
            np.array([window.rows.mean(), window.cols.mean()]),
            max(window.values.shape[:2]) / 2,
        )

    def most_striped(self, lines: Lines) -> Self:
        """The mixtures of the images whose sums differ most from one line to the next."""
        sums, counts = self._sums(lines)
        steps = (
            np.diff(sums / counts[:, None], axis=0)
            * np.sqrt(np.minimum(counts[1:], counts[:-1]))[:, None]
        )
        strengths, axes = np.linalg.eigh(steps.T @ steps)
        weights = np.sqrt(np.abs(strengths) / (strengths[-1] + 1e-30))
        values = self.values @ (axes * weights)[:, -_DIRECTIONS:].astype(np.float32)
        return type(self)(values, self.places, self.pairs, self.middle, self.radius)

    def agreement(self, lines: Lines) -> float:
        """Minus the variance within lines, estimated without bias."""
        sums, counts = self._sums(lines)
        within = np.square(self.values).sum(dtype=float) - np.sum(sums.T**2 / counts, dtype=float)
        return float(-within / max(len(self.values) - len(counts), 1))

    def detector_lines(self, shape: tuple[int, ...], angle: float) -> list[Lines]:
        """Candidates for the evenly spaced borders at which neighbours differ most.

        Neighbours that are d apart across the lines lie on two sides of a border with a
        probability whose first harmonic, at frequency f, has the amplitude sin(pi d f).
        """
        normal = _normal(angle)
        jumps = [np.square(self.values[a] - self.values[b]).sum(1) ** 0.5 for a, b in self.pairs]
        jumps = [x - x.sum() / max(len(x), 1) for x in jumps]
        places = [(self.places[a] + self.places[b]) / 2 - self.middle for a, b in self.pairs]
        size, per_pixel = 1 << 15, 16
        frequencies = np.fft.rfftfreq(size, 1 / per_pixel)
        spectrum = np.zeros(len(frequencies), complex)
        for jump, place, apart in zip(jumps, places, np.abs(normal), strict=True):
            near = np.abs(place).max(1) <= self.radius
            bins = np.rint(place[near] @ normal * per_pixel).astype(int) % size
            gain = np.sin(np.pi * np.minimum(apart * frequencies, 1))
            spectrum += gain * np.fft.rfft(np.bincount(bins, jump[near], size))
        allowed = (frequencies > 1 / SETTINGS.pitches[1]) & (frequencies < 1 / SETTINGS.pitches[0])
        best = frequencies[np.argmax(np.abs(spectrum) * allowed + allowed * 1e-30)]
        place, candidates = np.concatenate(places), []
        # The peak may be a harmonic, and most products keep the detector's own pixel size.
        for start in [best] + [x for x in (best / 2, 1.0) if abs(x - best) * self.radius > 0.1]:
            gains = np.sin(np.pi * np.minimum(np.abs(normal) * start, 1))
            signal = np.concatenate([x * gain for x, gain in zip(jumps, gains, strict=True)])
            frequency = refine_frequency(signal[:, None], place, normal * start, self.radius)
            phase = np.angle(signal @ np.exp(-2j * np.pi * (place @ frequency))) / (2 * np.pi)
            if np.hypot(*frequency) > 1 / SETTINGS.pitches[1]:
                candidates.append(Lines.covering(shape, frequency, phase - self.middle @ frequency))
        return candidates

    def _sums(self, lines: Lines) -> tuple[Floats, Integers]:
        numbers = (self.places @ (lines.down, lines.across) + lines.origin).astype(np.int64)
        counts = np.bincount(numbers)
        sums = np.stack([np.bincount(numbers, image) for image in self.values.T], 1, dtype=float)
        return sums[counts > 0], counts[counts > 0]
