"""Photon counts: values on a lattice of one gain, whose variance is that gain times their mean."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from moepcli.arrays import Floats
from moepcli.solver.scaling import column_quantile
from moepcli.tasks.hsi.screen.repeats import coherence
from moepcli.tasks.hsi.screen.skewness import NoiseMoments
from moepcli.tasks.hsi.settings import SETTINGS

_MOST_ENTRIES = 1 << 20
_LEAST_BLOCKS = 200
_PIXELS_FOR_LOWEST = 256
_BELOW_LOWEST = 0.125  # the share of a band that impulses may put below its level of no count
_ON_LATTICE = 0.25  # of the bands; in bright ones, few values repeat
_TEXTURE = 1.5  # the factor by which the scene may raise the dispersion of bright values
_FEW_LEVELS = 12
_WILD = 12.0  # a chi-squared of one degree passes it once in 2,000


@dataclass(frozen=True)
class Counts:
    """value = origin + gain x count in each band."""

    origin: float
    gains: Floats

    @classmethod
    def find(cls, cube: Floats, ordered: Floats, steps: Floats) -> Self | None:
        """Test a rows x cols x bands sample, given its sorted bands and their quantisation."""
        lowest = float(np.nanmin(ordered[:, 0]))
        sparse = np.mean(ordered[:, ordered.shape[1] // 100] == lowest) > 0.25
        origin = lowest if sparse else 0.0
        if lowest < origin:
            return None
        for gains in _candidate_gains(ordered, steps, origin, sparse):
            rows = max(_MOST_ENTRIES // cube[0].size, 2)
            if _is_poisson(
                (cube[max(len(cube) - rows, 0) // 2 :][:rows].astype(np.float64) - origin) / gains
            ):
                return cls(origin, gains)
        return None

    @classmethod
    def off_lattice(cls, cube: Floats, ordered: Floats) -> Self | None:
        """Counts that `find` misses, by their skew or by bands that are mostly empty."""
        moments = NoiseMoments(cube)
        if (origin := _empty_level(cube, ordered)) is None:
            if not moments.show_counts():
                return None
            origin = moments.origin()
        gain, ones = moments.gain_above(origin), np.ones(len(ordered))
        return cls(origin, gain * ones) if gain else None

    def means(self, pixels: Floats) -> Floats:
        """Each band's mean count, with hot pixels held to what its brightest few reach."""
        counts = (pixels.astype(np.float64) - self.origin) / self.gains
        seen = np.maximum(np.count_nonzero(~np.isnan(counts), 0), 1)
        counts = np.nan_to_num(counts)
        limit = 4 * np.quantile(counts, 0.995, 0) + 4
        return np.asarray(np.maximum(np.minimum(counts, limit).sum(0), 1) / seen)


def _candidate_gains(ordered: Floats, steps: Floats, origin: float, sparse: bool) -> list[Floats]:
    """The lattice's step, shared or each band's own; or the least rise, where gains vary a bit."""
    candidates = []
    if np.mean(steps > 0) > _ON_LATTICE:
        usual = float(np.median(steps[steps > 0]))
        candidates += [np.full(len(steps), usual), np.where(steps > 0, steps, usual)]
    if sparse:
        rises = np.where(ordered > origin, ordered - origin, np.inf).min(1)
        if np.isfinite(rises).any():
            candidates.append(np.full(len(steps), np.median(rises[np.isfinite(rises)])))
    return candidates


def _is_poisson(counts: Floats) -> bool:
    """Whether blocks of 2 x 2 x 2 counts have E[d^2 / total] = 1, both dark and bright ones.

    d is their alternating sum, in which a scene's edges and slopes cancel. The law holds at any
    rate, however low.
    """
    contrasts, totals = counts, counts
    for axis in np.flatnonzero(np.array(counts.shape) > 1):
        contrasts, totals = np.moveaxis(contrasts, axis, 0), np.moveaxis(totals, axis, 0)
        contrasts = np.moveaxis(contrasts[1::2] - contrasts[:-1:2], 0, axis)
        totals = np.moveaxis(totals[1::2] + totals[:-1:2], 0, axis)
    usable = totals > 0
    if np.count_nonzero(usable) < _LEAST_BLOCKS:
        return False
    totals = totals[usable]
    with np.errstate(over="ignore"):
        indices = contrasts[usable] ** 2 / totals
    tame, (dark, bright) = indices < _WILD, np.quantile(totals, [0.25, 0.75])
    if dark > SETTINGS.most_counts * counts.size / contrasts.size:
        return False
    low, high = SETTINGS.dispersion
    parts = ((tame & (totals <= dark), high), (tame & (totals >= bright), high * _TEXTURE))
    return tame.mean() > 0.8 and all(
        part.any() and low < indices[part].mean() < most for part, most in parts
    )


def _empty_level(cube: Floats, ordered: Floats) -> float | None:
    """The lowest value, if most bands mostly hold it, with the rest scattered as counts are."""
    pixels = cube.reshape(-1, cube.shape[2])
    few = pixels[:: len(pixels) // _PIXELS_FOR_LOWEST | 1]
    lowest = column_quantile(few, _BELOW_LOWEST, np.nan).astype(cube.dtype)
    levels = np.count_nonzero(ordered[:, 1:] > ordered[:, :-1], 1)
    least = np.where(levels < _FEW_LEVELS, *SETTINGS.empty_share)
    empty = np.flatnonzero(np.mean(cube[::3] == lowest, (0, 1)) > least)
    if len(empty) <= len(ordered) / 2:
        return None
    band = empty[len(empty) // 2]
    scattered = coherence(cube[..., band] > lowest[band], lines_count=True)
    return float(np.median(lowest[empty])) if scattered < SETTINGS.patch_coherence / 2 else None
