"""Examining a sample before any fit, for fill, counts, stuck values and censoring."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from moepcli.arrays import Floats
from moepcli.solver.scaling import Scaling, column_quantile
from moepcli.tasks.hsi.noise.likelihood import Likelihood
from moepcli.tasks.hsi.noise.poisson import Poisson
from moepcli.tasks.hsi.screen import repeats as histogram
from moepcli.tasks.hsi.screen.censoring import CensoringLimits, is_cut_off
from moepcli.tasks.hsi.screen.counts import Counts
from moepcli.tasks.hsi.screen.repeats import RepeatedValue
from moepcli.tasks.hsi.screen.screen import Screen
from moepcli.tasks.hsi.screen.stuck import StuckValues, follows_scene, is_predicted
from moepcli.tasks.hsi.settings import SETTINGS

_LEAST_SHARE_SEEN = 0.15  # of a pixel's bands, for its prediction to judge a repeated value
_BROAD_BANDS = 8
_SCALE_PIXELS = 1500
_MANY_BANDS = 0.25
_SAME_LEVEL = 0.05
_TAIL_STEPS, _TAIL_SHARE, _COARSE_LEVELS = 3, 0.1, 256
_LEAST_TOTAL = 20  # counts in a usual pixel, for one with none to be fill


@dataclass(frozen=True)
class Screening:
    """A screen, the scattered repeated values that it hides until a fit has judged them, the
    finest noise that each band can show and its quantisation step, both in the solver's units, and
    the likelihood to start from.
    """

    screen: Screen
    suspects: list[RepeatedValue]
    resolution: Floats
    steps: Floats
    likelihood: Likelihood

    def judged(self, cube: Floats, scaled: Floats, signal: Floats, deviations: Floats) -> Self:
        """Release the suspects that `signal` predicts; at a band's end they are bounds."""
        screen, bands = self.screen, cube.shape[2]
        judges = np.isnan(scaled).reshape(-1, bands).mean(1) < 1 - _LEAST_SHARE_SEEN
        scale, center = screen.scaling.scale, screen.scaling.center
        pixels, fitted = (
            np.ascontiguousarray(x.reshape(-1, bands)[judges].T) for x in (cube, signal)
        )
        stuck, limits = [], screen.limits
        for repeat in self.suspects:
            j = repeat.band
            expected, deviation = fitted[j] * scale[j] + center[j], deviations[j] * scale[j]
            if not is_predicted(repeat, pixels[j], expected, deviation):
                if follows_scene(repeat, pixels[j], expected):
                    limits = limits.with_repeats([repeat], saturated=True)
                else:
                    stuck.append(repeat)
            elif repeat.high - repeat.low < SETTINGS.widest_stuck * deviation:
                passes = np.mean(expected > repeat.high + SETTINGS.miss * deviation)
                limits = limits.with_repeats([repeat], saturated=bool(passes > 0))
        # A sensor saturates at one level, also in the bands whose fit cannot show it.
        levels = set(limits.ceiling[limits.saturated].tolist())
        alike = [x for x in stuck if x.side > 0 and x.low == x.high and x.low in levels]
        limits = limits.with_repeats(alike, saturated=True)
        stuck = [repeat for repeat in stuck if repeat not in alike]
        if len(stuck) == len(self.suspects):
            return self
        screen = replace(screen, stuck=screen.stuck.with_repeats(stuck), limits=limits)
        return replace(self, screen=screen, suspects=stuck)


def screen_sample(
    cube: Floats,
    *,
    per_band: bool,
    refill: bool,
    saturation: float | None,
) -> Screening:
    """Examine the fitted bands of a sample.

    `per_band` allows counts too, and `refill` allows stuck values.
    """
    pixels, bands = cube.reshape(-1, cube.shape[2]), cube.shape[2]
    fill = StuckValues.of_fill(pixels)
    blank = fill.blank_pixels(pixels)
    if blank.all() or not refill:
        fill, blank = StuckValues.none(bands), np.zeros_like(blank)
    measured = np.where(blank[:, None], np.nan, pixels) if blank.any() else pixels
    ordered = histogram.sorted_bands(measured)
    steps, repeats = histogram.quantisation_steps(ordered), histogram.repeated_values(ordered)
    counts = Counts.find(measured.reshape(cube.shape), ordered, steps) if per_band else None
    if per_band and not counts:
        # A pixel of zeros may just hold no count.
        counted = (
            np.where(blank[:, None] & (pixels != 0), np.nan, pixels) if blank.any() else pixels
        )
        if counts := Counts.off_lattice(counted.reshape(cube.shape), ordered):
            repeats = []
    if counts:
        if counts.means(pixels).sum() < _LEAST_TOTAL:
            far = np.abs(fill.blanks - counts.origin) > 2 * counts.gains.max()
            fill, measured = replace(fill, blanks=fill.blanks[far]), pixels
        fill, means = replace(fill, blank_spectra=fill.blank_spectra[:0]), counts.means(measured)
        repeats = [
            repeat
            for repeat in repeats
            if means[repeat.band] >= SETTINGS.dense_counts
            and (repeat.low == repeat.high or repeat.side > 0)
        ]
    clipped, suspects = _sort_repeats(measured.reshape(cube.shape), repeats)
    clipped = [m for m in clipped if not _is_narrow_mode(m, ordered[m.band], steps[m.band])]
    if counts:  # no count is a measurement like any other
        clipped = [repeat for repeat in clipped if repeat.side > 0]
    limits = (
        CensoringLimits.none(bands).with_repeats(clipped, saturated=True).saturating_at(saturation)
    )
    suspects = [m for m in suspects if refill and (saturation is None or m.high < saturation)]
    stuck = fill.with_repeats(suspects)
    if counts:
        scaling = Scaling(counts.origin + counts.gains * means, counts.gains * np.sqrt(means))
        poisson = Poisson.of(counts.gains / scaling.scale, counts.origin)
        resolution = np.full(bands, SETTINGS.resolution)
        return Screening(
            Screen(scaling, stuck, limits), suspects, resolution, steps / scaling.scale, poisson
        )
    known = cube.copy()
    stuck.hide(cube, known)
    if np.isnan(known).all((0, 1)).any():  # nothing would be left of some band
        stuck, suspects, known = StuckValues.none(bands), [], cube
    if (censoring := limits.censoring(cube)) is not None:
        known = np.where(censoring != 0, np.nan, known)
    scaling = Scaling.estimate(
        known.reshape(-1, bands)[:: len(pixels) // _SCALE_PIXELS | 1],
        per_column=per_band,
        centered=True,
    )
    resolution = np.maximum(SETTINGS.step_resolution * steps / scaling.scale, SETTINGS.resolution)
    likelihood = Likelihood.unfitted(bands, per_band=per_band)
    return Screening(
        Screen(scaling, stuck, limits), suspects, resolution, steps / scaling.scale, likelihood
    )


def _is_narrow_mode(repeat: RepeatedValue, values: Floats, step: float) -> bool:
    """Whether a floor is only dark ground whose noise is below a step: it has no tail above it."""
    if repeat.side >= 0 or not step:
        return False
    levels = np.rint((values - repeat.low) / step)
    if np.nanmax(levels) > _COARSE_LEVELS:  # on a fine lattice, a few steps hold little of any tail
        return False
    return bool(np.sum((levels > 1) & (levels <= _TAIL_STEPS)) < _TAIL_SHARE * np.sum(levels == 0))


def _sort_repeats(
    cube: Floats, repeats: list[RepeatedValue]
) -> tuple[list[RepeatedValue], list[RepeatedValue]]:
    """The clipping levels, and the scattered repeats. Other patches are simply the scene."""
    clipped: list[RepeatedValue] = []
    scattered: list[RepeatedValue] = []
    blurred: list[RepeatedValue] = []
    coherence: dict[RepeatedValue, float] = {}
    for repeat in repeats:
        band = np.ascontiguousarray(cube[..., repeat.band])
        inside = (band >= repeat.low) & (band <= repeat.high)
        coherence[repeat] = histogram.coherence(inside)
        if coherence[repeat] < SETTINGS.patch_coherence:
            # A spike of most of a band's values is a dark scene among bright impulses.
            minority = 2 * inside.sum() < np.count_nonzero(~np.isnan(band))
            if repeat.low == repeat.high or (minority and histogram.stands_apart(repeat, band)):
                scattered.append(repeat)
        elif repeat.side and repeat.low == repeat.high:
            clipped.append(repeat)
        elif repeat.side > 0:  # at the bottom of a band, dark water crowds just as closely
            blurred.append(repeat)
    # A level that clips many bands also clips those where too few pixels reach it to form patches.
    levels = Counter((repeat.low, repeat.high, repeat.side) for repeat in clipped)
    common = [m for m in scattered if levels[m.low, m.high, m.side] > _MANY_BANDS * cube.shape[2]]
    clipped += common
    if blurred:
        pixels = cube.reshape(-1, cube.shape[2]).astype(np.float64)
        others = _broad_bands(
            np.delete(pixels, [m.band for m in clipped + blurred if m.side > 0], 1)
        )
        clipped += [
            repeat for repeat in blurred if is_cut_off(repeat, pixels[:, repeat.band], others)
        ]
    # A sensor saturates at about one level, also in the bands that only just reach it.
    ceilings = np.array([repeat.low for repeat in clipped if repeat.side > 0])
    clipped += [
        repeat
        for repeat in repeats
        if repeat.side > 0
        and repeat not in clipped
        and coherence[repeat] > SETTINGS.patch_coherence / 4
        and np.any(np.abs(ceilings - repeat.low) < _SAME_LEVEL * abs(repeat.low))
    ]
    return clipped, [repeat for repeat in scattered if repeat not in clipped]


def _broad_bands(pixels: Floats) -> Floats:
    """A constant, and the sums of a few runs of bands with their gaps at the median."""
    filled = np.nan_to_num(pixels - column_quantile(pixels, 0.5, 0.0))
    sums = [run.sum(1) for run in np.array_split(filled, _BROAD_BANDS, 1)]
    return np.column_stack([np.ones(len(pixels)), *sums])
