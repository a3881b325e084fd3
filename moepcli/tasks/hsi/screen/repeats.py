"""What a band's histogram shows before any fit: its quantisation step and its repeated values.

A value is repeated exactly, or as a narrow spike of the histogram if calibration has blurred it.
"""

from dataclasses import dataclass

import numpy as np

from moepcli.arrays import Array, Floats, Mask
from moepcli.tasks.hsi.settings import SETTINGS

_NEIGHBOURS = 3  # distinct values on either side, against which a repeated value must stand out
_QUANTILES = 256
_WINDOWS = np.unique(np.geomspace(2, _QUANTILES * 0.6, 20).astype(int))  # in quantile steps
_TAIL = 8.0  # times a spike's usual gap between quantiles
_COARSE_SHARE = 0.03  # of a band, in the levels on either side of a peak
_COHERENCE_LAG = 2  # pixels, so that lines up to two wide have none
_MOST_DEAD = 0.25  # of a band
_FULL_LINE = 0.9


@dataclass(frozen=True)
class RepeatedValue:
    """A band holds values from `low` to `high` far more often than the values beside them.

    `side` is -1 at the bottom of the band's range, +1 at its top, and 0 in between.
    """

    band: int
    low: float
    high: float
    side: int


def sorted_bands(pixels: Floats) -> Floats:
    """Each band's values in order, NaN last, as (bands, distinct spectra).

    Copies of a whole spectrum are a flat region of the scene, not a repeated value in each band.
    """
    words = pixels.view(np.uint32)
    multipliers = np.random.default_rng(0).integers(1 << 32, size=words.shape[1], dtype=np.uint32)
    fingerprints = np.einsum("ij,j->i", words ^ (words >> 15), multipliers | 1)
    distinct = np.sort(np.unique(fingerprints, return_index=True)[1])
    ordered = np.array((pixels if len(distinct) == len(pixels) else pixels[distinct]).T, order="C")
    ordered.sort(1)
    return ordered


def quantisation_steps(ordered: Floats) -> Floats:
    """The gap between a band's neighbouring levels where most values repeat; else 0."""
    gaps = ordered[:, 1:] - ordered[:, :-1]
    steps = np.zeros(len(ordered))
    for band in np.flatnonzero((gaps == 0).sum(1) > (gaps > 0).sum(1)):
        rises = np.flatnonzero(gaps[band] > 0)
        repeats = np.diff(rises, prepend=-1) > 1
        if rises.size and repeats.mean() >= 0.5:  # and not just a few stuck values
            steps[band] = np.quantile(gaps[band, rises], 0.25, method="lower")
    return steps


def repeated_values(ordered: Floats) -> list[RepeatedValue]:
    """Exact repeats, and spikes that calibration or a dark frame has blurred."""
    counts = ordered.shape[1] - np.isnan(ordered).sum(1)
    found = []
    for band, (values, spikes) in enumerate(zip(ordered, _spikes(ordered, counts), strict=True)):
        values = values[: counts[band]]
        ranges = [(value, value) for value in _repeats(values)]
        spikes = sorted({_with_end(values, *spike) for spike in spikes})
        for low, high in spikes:
            held = [value for value, _ in ranges if low <= value <= high]
            if np.isin(values, held).sum() < np.sum((values >= low) & (values <= high)) / 2:
                ranges.append((low, high))
        for low, high in ranges:
            below, above = np.searchsorted(values, low), np.searchsorted(values, high, "right")
            stray = SETTINGS.stray_share * (above - below)
            side = -1 if below <= stray else int(len(values) - above <= stray)
            found.append(RepeatedValue(band, float(low), float(high), side))
    return found


def coherence(marked: Mask, *, lines_count: bool = False) -> float:
    """How far the marked pixels form patches: 1 for large ones, 0 for impulses and lines.

    It is the excess chance that a marked pixel's neighbour is marked too, in the direction where
    that is least. Unless `lines_count`, whole rows and columns are dead lines, unless they fill so
    much of the band that they may be a sea with a straight coast.
    """
    rest = marked[marked.mean(1) < _FULL_LINE][:, marked.mean(0) < _FULL_LINE]
    lines_count |= rest.size < (1 - _MOST_DEAD) * marked.size
    rest, lag = marked if lines_count else rest, _COHERENCE_LAG
    if min(rest.shape) <= lag or not 0 < (share := float(rest.mean())) < 1:
        return 0.0
    pairs = (
        (rest[lag:], rest[:-lag]),
        (rest[:, lag:], rest[:, :-lag]),
        (rest[lag:, lag:], rest[:-lag, :-lag]),
        (rest[lag:, :-lag], rest[:-lag, lag:]),
    )
    chance = min(2 * _count(a & b) / max(_count(a) + _count(b), 1) for a, b in pairs)
    return (chance - share) / (1 - share)


def stands_apart(repeat: RepeatedValue, band: Floats) -> bool:
    """Whether the pixels beside a blurred spike's lie far from it, as they do beside a fault."""
    inside = (band >= repeat.low) & (band <= repeat.high)
    beside = np.zeros_like(inside)
    for source, target in ((inside, beside), (inside.T, beside.T)):
        target[1:] |= source[:-1]
        target[:-1] |= source[1:]
    gaps = np.abs(band[beside & ~inside & ~np.isnan(band)] - (repeat.low + repeat.high) / 2)
    return bool(
        gaps.size and np.median(gaps) > SETTINGS.spike_isolation * (repeat.high - repeat.low)
    )


def _repeats(ordered: Floats) -> Array:
    least = max(SETTINGS.least_repeats, int(SETTINGS.least_repeat_share * len(ordered)))
    if len(ordered) <= least or not (ordered[least - 1 :] == ordered[: 1 - least]).any():
        return ordered[:0]
    starts = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1]])
    counts = np.diff(starts, append=len(ordered))
    if len(counts) <= 4 * _NEIGHBOURS:  # so coarsely quantised that every value is a repeated value
        return ordered[:0]
    common = np.flatnonzero(counts >= least)
    steps = np.r_[-_NEIGHBOURS:0, 1 : _NEIGHBOURS + 1]
    around = np.pad(counts, _NEIGHBOURS)[common[:, None] + _NEIGHBOURS + steps].max(1)
    peaks = common[counts[common] > SETTINGS.repeat_contrast * around + SETTINGS.least_repeats]
    # Noise finer than the quantisation also leaves one level far above those beside it.
    beside = np.minimum(*(np.pad(counts, 1)[peaks + side] for side in (0, 2)))
    peaks = peaks[beside < _COARSE_SHARE * len(ordered)]
    peaks = peaks[np.argsort(-counts[peaks], kind="stable")[: SETTINGS.most_stuck_values]]
    return np.asarray(ordered[starts[peaks]])


def _spikes(ordered: Floats, counts: Array) -> list[list[tuple[float, float]]]:
    """Each band's narrow ranges of values that are far more crowded than their flanks."""
    places = (np.linspace(0, 1, _QUANTILES + 1) * np.maximum(counts - 1, 0)[:, None]).astype(int)
    grid = np.take_along_axis(ordered, places, 1).astype(np.float64)
    widest = SETTINGS.widest_spike * (grid[:, -_QUANTILES // 20] - grid[:, _QUANTILES // 20])
    crowded = np.zeros((len(grid), _QUANTILES), bool)
    for window in _WINDOWS:
        flank = max(window // 4, 2)
        padded = np.pad(grid, ((0, 0), (flank, flank)), constant_values=(-np.inf, np.inf))
        low, high = grid[:, :-window], grid[:, window:]
        gaps = np.minimum(low - padded[:, : low.shape[1]], padded[:, window + 2 * flank :] - high)
        found = gaps * window > SETTINGS.spike_contrast * flank * (high - low)
        found &= (high > low) & (high - low < widest[:, None])
        # An exact repeat is no spike.
        found &= (
            grid[:, window // 3 :][:, : low.shape[1]]
            < grid[:, -(-2 * window // 3) :][:, : low.shape[1]]
        )
        found &= (window * counts >= SETTINGS.least_spike * _QUANTILES)[:, None]
        for band, start in np.argwhere(found):
            crowded[band, start : start + window] = True
    return [
        _lone_spikes(*band) if band[1].any() else []
        for band in zip(grid, crowded, widest, strict=True)
    ]


def _lone_spikes(grid: Floats, crowded: Mask, widest: float) -> list[tuple[float, float]]:
    """The crowded runs of a band's quantiles, unless they are the teeth of a comb.

    Resampled integers leave such a comb, whose other teeth are about as crowded.
    """
    gaps, windows, crowded = np.diff(grid), _runs(crowded), np.zeros_like(crowded)
    for start, stop in windows:  # from its densest place, a spike reaches as far as its tails do
        usual = np.mean(np.sort(gaps[start:stop])[: -(-3 * (stop - start) // 4)])
        dense = _runs(gaps <= max(_TAIL * usual, gaps[gaps > 0].min()))
        overlaps = np.minimum(dense[:, 1], stop) - np.maximum(dense[:, 0], start)
        crowded[slice(*dense[overlaps.argmax()])] = True
    edges = _runs(crowded)
    rest = np.convolve(np.where(crowded | (gaps == 0), np.inf, gaps), np.ones(4) / 4, "valid")
    if len(edges) > SETTINGS.most_spikes:
        return []
    spikes = []
    for start, stop in edges:
        # The outer quantiles may reach into the flanks, so the inner ones give the width.
        first, last = np.quantile(grid[start : stop + 1], [0.16, 0.84])
        at_end = start == 0 or stop == len(gaps)
        if 0 < last - first < widest and (
            at_end or (last - first) / (stop - start) < np.quantile(rest.clip(0, 1e300), 0.1) / 3
        ):
            margin = 1.25 * (last - first)  # to 3.5 deviations of a Gaussian blur
            spikes.append((first - margin, last + margin))
    return spikes


def _count(marked: Mask) -> int:
    return int(np.count_nonzero(marked))


def _with_end(ordered: Floats, low: float, high: float) -> tuple[float, float]:
    """Widen a spike to the end of its band, if that is near and the values there crowd too.

    A dark frame with few distinct levels breaks one clipping level into several spikes.
    """
    stray, outer = len(ordered) // 1000, len(ordered) // 20
    near = SETTINGS.widest_spike * (ordered[-1 - outer] - ordered[outer]) / 2
    for end in (ordered[stray], ordered[-1 - stray]):
        if not low <= end <= high and abs(end - (low + high) / 2) < near:
            distances = np.abs(ordered - end)
            crowd = ordered[distances < near]
            if (
                len(crowd)
                > SETTINGS.spike_contrast * np.sum((distances >= near) & (distances < 2 * near)) / 2
            ):
                middle = np.median(crowd)
                return float(middle - 1.5 * abs(end - middle)), float(
                    middle + 1.5 * abs(end - middle)
                )
    return low, high


def _runs(marked: Mask) -> Array:
    return np.flatnonzero(np.diff(np.r_[False, marked, False])).reshape(-1, 2)
