"""Banding: a scanner's detectors record lines in turn, so their gains and offsets repeat.

All lines of one detector are pooled. The scene then averages out without any help from the
spectra, which is why this works with few bands too.
"""

import numpy as np

from moepcli.arrays import Floats
from moepcli.solver.scaling import column_quantile
from moepcli.tasks.hsi.effects.backfit import Evidence
from moepcli.tasks.hsi.effects.effect import Effect
from moepcli.tasks.hsi.effects.groups import ROWS, Lines, grid_axes
from moepcli.tasks.hsi.effects.materials import KeptPattern, is_material
from moepcli.tasks.hsi.effects.patterns.vetoes import is_added, is_even, is_foreign, scene_parts
from moepcli.tasks.hsi.effects.scene import ScaledScene
from moepcli.tasks.hsi.effects.settings import SETTINGS
from moepcli.tasks.hsi.effects.shrinkage import cyclic_wiener
from moepcli.tasks.hsi.effects.statistics import fit_lines
from moepcli.tasks.hsi.effects.stripes import Stripes
from moepcli.tasks.hsi.effects.view import View
from moepcli.tasks.hsi.source import in_runs

_ENTRIES = 4_000_000
_FEWEST_REPEATS = 3
_IRREGULAR, _SINE = 0.5, 0.85  # shares of a profile's power in one harmonic; a square wave has 0.81


def find_banding(evidence: Evidence) -> list[Effect]:
    scene = evidence.scene
    found = (_along(scene, evidence.view, axis) for axis in grid_axes(scene.shape, evidence.choice))
    return [x.where_smoother(evidence.sample) if isinstance(x, Stripes) else x for x in found if x]


def _along(scene: ScaledScene, view: View, axis: int) -> Effect | None:
    period = _period(view.profiles(axis, 1)[0].astype(np.float64), view.steps[axis].shape[1 - axis])
    if period is None:
        return None
    steps, middle, places = _read_steps(scene, axis, period)
    detectors = places[:, 0].astype(np.int64) % period
    if np.bincount(detectors, minlength=period).min() < SETTINGS.shortest_line:
        return None
    widths = column_quantile(np.abs(steps[:: -(-len(steps) // 4096)]), 0.5, 1.0) + 1e-6
    fits = fit_lines(middle + steps, middle, widths, detectors, period)
    variances = np.maximum(fits.scatter, widths**2)
    gain_errors = SETTINGS.gain_error_factor**4 * variances / (fits.leverage + variances)
    # Gains are easily faked by the scene's texture, so both halves of the scene must show them.
    agreed = np.mean(np.minimum(fits.agreed_gain, fits.gain**2) / gain_errors, 0) > SETTINGS.band_z
    gains = cyclic_wiener(fits.gain, gain_errors) * (agreed & scene.eligible)
    gain_steps = np.roll(gains, -1, 0) - gains
    level_steps = fits.level - gain_steps * fits.middle
    limits = (6 * widths).astype(np.float32)
    rest = np.clip(np.nan_to_num(steps - fits.level[detectors].astype(np.float32)), -limits, limits)
    errors = np.maximum(
        variances / np.maximum(fits.count, 1), _between_repeats(rest, places, period)
    )
    levels = cyclic_wiener(level_steps, errors) * scene.eligible
    if not levels.any():
        return None
    spectra = np.roll(levels, -1, 0) - levels
    pattern = spectra[detectors].astype(np.float32)
    rest = np.clip(np.nan_to_num(steps - pattern), -limits, limits)
    held = rest + pattern
    steady = held - (gain_steps[detectors] * middle).astype(np.float32)
    harmonics = np.square(np.abs(np.fft.rfft(levels, axis=0))).sum(1)
    if period > 4 and harmonics.max() > _SINE * harmonics.sum():
        return None  # a wave, whose period need not be whole
    if is_material(spectra, scene):
        return KeptPattern(period, Lines.of_grid(scene.shape, axis).angle)
    if not is_even(steady, pattern, scene_parts(places)) or not (
        harmonics.max() < _IRREGULAR * harmonics.sum()
        or is_foreign(spectra, rest, middle - (levels + spectra / 2)[detectors])
        or is_added(spectra, held, pattern, middle, scene)
    ):
        return None
    factor = np.exp(-np.clip(gains, -1, 1))
    return Stripes.of(Lines.of_grid(scene.shape, axis, period), factor, -levels * factor)


def _period(profile: Floats, length: int) -> int | None:
    """The period that best predicts each of the (lines, images) steps from its other repeats."""
    profile = profile - profile.mean(0)  # a steady slope repeats at every period
    count, total = len(profile), np.square(profile).sum()
    best, least = None, total
    for period in range(2, min(SETTINGS.longest_period, (count + 1) // _FEWEST_REPEATS) + 1):
        padded = np.pad(profile, ((0, -count % period), (0, 0)))
        sums = padded.reshape(len(padded) // period, period, profile.shape[1]).sum(0)
        between = np.sum(sums.T**2 / np.bincount(np.arange(count) % period))
        within = max(total - between, 0) / (count - period) + 1e-9 * total
        error = within * (count + 2 * period)  # Mallows' Cp, with a preference for short periods
        visible = between > SETTINGS.visible_pattern * count * length
        if visible and between / period > SETTINGS.banding_ratio * within and error < least:
            best, least = period, error
    return best


def _read_steps(scene: ScaledScene, axis: int, period: int) -> tuple[Floats, Floats, Floats]:
    """Steps to the next line, their means and their (line, place), from all over the scene."""
    pixels, length = _ENTRIES // scene.shape[2], scene.shape[1 - axis]
    wanted = max(pixels // min(length, 128), 4 * (period + 1))
    lines = in_runs(np.arange(scene.shape[axis]), wanted, period + 1)
    along = in_runs(np.arange(length), max(pixels // len(lines), 32), 4)
    cube = scene.read(lines, along) if axis == ROWS else scene.read(along, lines).swapaxes(0, 1)
    steps = cube[1:] - cube[:-1]
    usable = (np.diff(lines) == 1)[:, None] & ~np.isnan(steps).all(2)
    places = np.stack(np.meshgrid(lines[:-1], along, indexing="ij"), 2)[usable]
    middle = np.nan_to_num(cube[1:][usable] + cube[:-1][usable]) / 2
    return steps[usable], middle, places.astype(np.float64)


def _between_repeats(rest: Floats, places: Floats, period: int) -> Floats:
    """The error variance of a detector's mean step, from how its lines differ.

    A line's pixels see much the same scene, so they are not as many as they seem.
    """
    starts = np.flatnonzero(np.diff(places[:, 0], prepend=-1))
    sums = np.array([line.sum(0) for line in np.split(rest, starts[1:])], np.float64)
    return np.asarray(
        np.sum(sums**2, 0) * period / len(rest) ** 2 / max(1 - period / len(sums), 0.1)
    )
