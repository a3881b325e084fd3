"""What the values alone show, before any fit: fill, counts, stuck values and clipping levels."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from moepcli.arrays import Array, Floats, Integers, Mask
from moepcli.solver.scaling import Scaling, column_quantile
from moepcli.tasks.hsi.noise import values
from moepcli.tasks.hsi.noise.clipping import Bounds, is_cut_off
from moepcli.tasks.hsi.noise.counts import Counts
from moepcli.tasks.hsi.noise.stuck import STUCK_REACH, StuckValues, is_predicted
from moepcli.tasks.hsi.noise.values import PointMass
from moepcli.tasks.hsi.settings import SETTINGS
from moepcli.tasks.hsi.spatial.specks import Specks

_LEAST_SHARE_SEEN = 0.15  # of a pixel's bands, for its prediction to judge a point mass
_BROAD_BANDS = 8
_SCALE_PIXELS = 1500
_MANY_BANDS = 0.25
_SAME_LEVEL = 0.05
_LEAST_TOTAL = 20  # counts in a usual pixel, for one with none to be fill


@dataclass(frozen=True)
class Screen:
    """Takes the fitted bands of a cube to the solver's units, and marks what was not measured."""

    scaling: Scaling
    stuck: StuckValues
    bounds: Bounds
    counts: Counts | None = None
    specks: Specks | None = None

    @property
    def reach(self) -> int:
        """How many rows beyond its own a value's treatment depends on."""
        return STUCK_REACH * bool(self.stuck.values.size) + (
            self.specks.reach if self.specks else 0
        )

    @property
    def zero(self) -> Floats:
        """Each band's raw 0 in the solver's units."""
        return np.asarray(-self.scaling.center / self.scaling.scale)

    @property
    def quanta(self) -> Floats:
        """One count in the solver's units; 0 for values that are not counts."""
        return np.asarray((self.counts.gains if self.counts else 0) / self.scaling.scale)

    @property
    def may_have_stripes(self) -> Mask:
        """Sparse counts tie too often for a line to stand out. A band's mean count is quanta^-2."""
        return self.quanta**2 * SETTINGS.striped_counts < 1

    def apply(self, cube: Floats, top: int | None = None) -> tuple[Floats, Array | None]:
        """The float32 cube, NaN where stuck, and its `Bounds.sides`. `top` is as in `hide`."""
        scaled = self.scaling.apply(cube.reshape(-1, cube.shape[2]), np.float32).reshape(cube.shape)
        self.stuck.hide(cube, scaled, top)
        if self.specks:
            np.putmask(scaled, self.specks.find(scaled), np.nan)
        return scaled, self.bounds.sides(cube)

    def for_bands(self, kept: Integers) -> Self:
        return type(self)(
            Scaling(self.scaling.center[kept], self.scaling.scale[kept]),
            self.stuck.for_bands(kept),
            self.bounds.for_bands(kept),
            self.counts and self.counts.for_bands(kept),
            self.specks and self.specks.for_bands(kept),
        )


@dataclass(frozen=True)
class Screening:
    """A screen, the scattered point masses that it hides until a fit has judged them, and the
    finest noise that each band can show, in the solver's units.
    """

    screen: Screen
    suspects: list[PointMass]
    resolution: Floats

    def judged(self, cube: Floats, scaled: Floats, signal: Floats, deviations: Floats) -> Self:
        """Release the suspects that `signal` predicts; at a band's end they are bounds."""
        screen, bands = self.screen, cube.shape[2]
        judges = np.isnan(scaled).reshape(-1, bands).mean(1) < 1 - _LEAST_SHARE_SEEN
        scale, center = screen.scaling.scale, screen.scaling.center
        pixels, fitted = (
            np.ascontiguousarray(x.reshape(-1, bands)[judges].T) for x in (cube, signal)
        )
        stuck, bounds = [], screen.bounds
        for mass in self.suspects:
            j = mass.band
            expected, deviation = fitted[j] * scale[j] + center[j], deviations[j] * scale[j]
            if not is_predicted(mass, pixels[j], expected, deviation):
                stuck.append(mass)
            elif mass.high - mass.low < SETTINGS.widest_stuck * deviation:
                passes = np.mean(expected > mass.high + SETTINGS.miss * deviation)
                bounds = bounds.with_masses([mass], saturated=bool(passes > 0))
        if len(stuck) == len(self.suspects):
            return self
        screen = replace(screen, stuck=screen.stuck.with_masses(stuck), bounds=bounds)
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
    ordered = values.sorted_bands(measured)
    steps, masses = values.quantisation_steps(ordered), values.point_masses(ordered)
    counts = Counts.find(measured.reshape(cube.shape), ordered, steps) if per_band else None
    if per_band and not counts:
        # A pixel of zeros may just hold no count.
        counted = (
            np.where(blank[:, None] & (pixels != 0), np.nan, pixels) if blank.any() else pixels
        )
        if counts := Counts.off_lattice(counted.reshape(cube.shape), ordered):
            masses = []
    if counts:
        if counts.means(pixels).sum() < _LEAST_TOTAL:
            far = np.abs(fill.blanks - counts.origin) > 2 * counts.gains.max()
            fill, measured = replace(fill, blanks=fill.blanks[far]), pixels
        fill, means = replace(fill, blank_spectra=fill.blank_spectra[:0]), counts.means(measured)
        masses = [
            mass
            for mass in masses
            if means[mass.band] >= SETTINGS.dense_counts
            and (mass.low == mass.high or mass.side > 0)
        ]
    clipped, suspects = _sort_masses(measured.reshape(cube.shape), masses)
    if counts:  # no count is a measurement like any other
        clipped = [mass for mass in clipped if mass.side > 0]
    bounds = Bounds.none(bands).with_masses(clipped, saturated=True).saturating_at(saturation)
    suspects = [m for m in suspects if refill and (saturation is None or m.high < saturation)]
    stuck = fill.with_masses(suspects)
    if counts:
        scaling = Scaling(counts.origin + counts.gains * means, counts.gains * np.sqrt(means))
        return Screening(
            Screen(scaling, stuck, bounds, counts), suspects, np.full(bands, SETTINGS.resolution)
        )
    known = cube.copy()
    stuck.hide(cube, known)
    if np.isnan(known).all((0, 1)).any():  # nothing would be left of some band
        stuck, suspects, known = StuckValues.none(bands), [], cube
    if (sides := bounds.sides(cube)) is not None:
        known = np.where(sides != 0, np.nan, known)
    scaling = Scaling.estimate(
        known.reshape(-1, bands)[:: len(pixels) // _SCALE_PIXELS | 1],
        per_column=per_band,
        centered=True,
    )
    resolution = np.maximum(SETTINGS.step_resolution * steps / scaling.scale, SETTINGS.resolution)
    return Screening(Screen(scaling, stuck, bounds), suspects, resolution)


def _sort_masses(cube: Floats, masses: list[PointMass]) -> tuple[list[PointMass], list[PointMass]]:
    """The clipping levels, and the scattered masses. Other patches are simply the scene."""
    clipped: list[PointMass] = []
    scattered: list[PointMass] = []
    blurred: list[PointMass] = []
    coherence: dict[PointMass, float] = {}
    for mass in masses:
        band = np.ascontiguousarray(cube[..., mass.band])
        inside = (band >= mass.low) & (band <= mass.high)
        coherence[mass] = values.coherence(inside)
        if coherence[mass] < SETTINGS.patch_coherence:
            # A pile of most of a band's values is a dark scene among bright impulses.
            minority = 2 * inside.sum() < np.count_nonzero(~np.isnan(band))
            if mass.low == mass.high or (minority and values.stands_apart(mass, band)):
                scattered.append(mass)
        elif mass.side:
            (clipped if mass.low == mass.high else blurred).append(mass)
    # A level that clips many bands also clips those where too few pixels reach it to form patches.
    levels = Counter((mass.low, mass.high, mass.side) for mass in clipped)
    common = [m for m in scattered if levels[m.low, m.high, m.side] > _MANY_BANDS * cube.shape[2]]
    clipped += common
    if blurred:
        pixels = cube.reshape(-1, cube.shape[2]).astype(np.float64)
        others = _broad_bands(
            np.delete(pixels, [m.band for m in clipped + blurred if m.side > 0], 1)
        )
        clipped += [mass for mass in blurred if is_cut_off(mass, pixels[:, mass.band], others)]
    # A sensor saturates at about one level, also in the bands that only just reach it.
    ceilings = np.array([mass.low for mass in clipped if mass.side > 0])
    clipped += [
        mass
        for mass in masses
        if mass.side > 0
        and mass not in clipped
        and coherence[mass] > SETTINGS.patch_coherence / 4
        and np.any(np.abs(ceilings - mass.low) < _SAME_LEVEL * abs(mass.low))
    ]
    return clipped, [mass for mass in scattered if mass not in clipped]


def _broad_bands(pixels: Floats) -> Floats:
    """A constant, and the sums of a few runs of bands with their gaps at the median."""
    filled = np.nan_to_num(pixels - column_quantile(pixels, 0.5, 0.0))
    sums = [run.sum(1) for run in np.array_split(filled, _BROAD_BANDS, 1)]
    return np.column_stack([np.ones(len(pixels)), *sums])
