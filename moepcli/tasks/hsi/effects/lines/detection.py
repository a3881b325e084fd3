"""Telling stripes and dead lines from the scene, and undoing them.

A line's departure from the fit is the sum of three things: a spectrum of the scene, a trend across
neighbouring lines, and a stripe that belongs to that line and band alone. Each band's stripes get a
spike-and-slab prior of their own, so a band that has none is left exactly as it is.
"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from moepcli.arrays import Floats, Integers, Mask
from moepcli.runtime.threads import parallel_map
from moepcli.tasks.hsi.effects.groups import Lines
from moepcli.tasks.hsi.effects.materials import is_material
from moepcli.tasks.hsi.effects.scene import ScaledScene, some_bands
from moepcli.tasks.hsi.effects.settings import SETTINGS
from moepcli.tasks.hsi.effects.shrinkage import independent_part, spike_and_slab
from moepcli.tasks.hsi.effects.statistics import LineFits
from moepcli.tasks.hsi.effects.stripes import Stripes

_MATERIAL = 0.3  # the share of all stripes from which one spectrum is worth a look
_STILL = 0.03  # of the noise: a line that varies less measures nothing at all
_FEW_ENTRIES = 1 << 20
_MOST_DIRECTIONS = 32
_MEDIAN_CHI_SQUARED = 0.455  # with one degree of freedom


def find_stripes(
    fits: LineFits,
    lines: Lines,
    basis: Floats,
    deviations: Floats,
    scene: ScaledScene,
    *,
    faint: bool,
) -> tuple[Stripes, Floats]:
    """The stripes, and by how much each line's coefficients were off because of them.

    Unless `faint` ones are expected, only stripes that stand out from their own line's noise count.
    """
    eligible, variances = scene.eligible, np.maximum(fits.scatter, deviations**2)
    unused = fits.count < 3
    gain_errors = np.sqrt(variances / (fits.leverage + 4 * variances))
    dead = _dead_lines(fits, gain_errors, deviations, lines.per_stripe) & ~unused & eligible
    if not faint:  # a bright patch that the fit misses makes one half of its line seem deaf
        dead &= (fits.agreed_gain > SETTINGS.plain_gain**2) | (fits.scatter < deviations**2)
    unused |= dead
    level_errors = np.sqrt(variances / np.maximum(fits.count, 1))
    if basis.size and not unused.all():
        # Noise that neighbouring pixels share makes a line's two halves differ by more than this.
        excess = np.median((fits.split / level_errors)[~unused] ** 2) / _MEDIAN_CHI_SQUARED
        level_errors, gain_errors = (
            x * np.sqrt(max(excess, 1)) for x in (level_errors, gain_errors)
        )
    no_gain = unused | (fits.support < SETTINGS.gain_support)
    gain_split = np.sqrt(np.maximum(fits.gain**2 - fits.agreed_gain, 0))
    parts = [
        (np.where(unused, np.nan, fits.level), level_errors, fits.split, basis),
        (
            np.where(no_gain, np.nan, fits.gain),
            SETTINGS.gain_error_factor * gain_errors,
            gain_split,
            basis[:, :0],
        ),
    ]
    (levels, moves), (gains, _) = parallel_map(
        lambda x: spike_and_slab(*x, lines.per_stripe), parts
    )
    if not basis.size and is_material(levels, scene, _MATERIAL):  # with no fit yet to explain it
        spectrum = np.linalg.svd(levels, full_matrices=False)[2][0]
        levels = levels - np.outer(levels @ spectrum, spectrum)
    if not lines.oblique:  # resampled lines share their detectors
        levels = independent_part(levels, SETTINGS.slow_z[1])
    if not faint:
        sizes = levels**2 + gains**2 * fits.leverage / np.maximum(fits.count, 1)
        plain = sizes > SETTINGS.plain_stripe**2 * variances
        levels, gains = levels * plain, gains * plain * (np.abs(gains) > SETTINGS.plain_gain)
    factor = 1 / np.maximum(1 + gains * eligible, SETTINGS.dead_gain)
    pivot = fits.middle + np.where(unused, 0, fits.level)
    shift = pivot * (1 - factor) - levels * eligible
    # A line whose values are all stuck is dead too, unless the other bands lack it as well.
    usual = np.median(fits.seen, 1, keepdims=True)
    lost = fits.seen < (1 - SETTINGS.dead_missing) * usual
    lost &= ~np.asarray(scene.saturates)  # there, a line may have no values because it is bright
    lost[lost] = _median_nearby(fits.seen / np.maximum(usual, 1), lost, lines.per_stripe) > 0.5
    scattered = np.clip(1 - fits.seen.sum(0) / max(usual.sum(), 1), 0, 1)
    dead |= lost & (usual >= SETTINGS.shortest_line / 2) & (scattered**usual < 1e-4) & eligible
    return Stripes.of(lines, factor, shift, dead, np.asarray(~unused.all(1))), moves


def are_visible(stripes: Stripes, deviations: Floats) -> bool:
    """Whether some band has dead lines, or stripes that are visible beside its noise."""
    least = SETTINGS.visible_stripes[stripes.lines.oblique] * deviations
    visible = stripes.mean_squares(0, 1) > least**2
    return bool(stripes.dead.any() or visible.any())


def lowers_log_determinant(stripes: Stripes, data: Floats, numbers: Integers) -> bool:
    """Whether undoing the stripes makes the spectra simpler, as it does if they are real.

    A fit that still lacks a material takes that material's edges for stripes.
    """
    step = 3 if data.size > _FEW_ENTRIES else 1
    thin = np.s_[::step] if stripes.lines.axis else np.s_[:, ::step]
    before = np.ascontiguousarray(data[thin])
    after = before.copy()
    alive = replace(stripes, shift=np.nan_to_num(stripes.shift))
    alive.remove_on(after, np.broadcast_to(numbers, data.shape[:2])[thin])
    volumes = parallel_map(_log_volume, [after, before])
    return bool(volumes[0] < volumes[1] + SETTINGS.same_volume * some_bands(data).shape[2])


def scene_directions(basis: Floats) -> int:
    """How many directions may explain a line. With nearly all of them, no stripe would be left."""
    return max(min(basis.shape[1], len(basis) // 2, _MOST_DIRECTIONS), 1)


def _log_volume(cube: Floats) -> float:
    """The log-determinant of the spectra's covariance, with gaps at 0 and wild values clipped."""
    pixels = np.clip(some_bands(cube.reshape(-1, cube.shape[2])), -1e3, 1e3)
    np.putmask(pixels, np.isnan(pixels), 0)
    pixels -= pixels.mean(0)
    covariance = (pixels.T @ pixels).astype(np.float64) / len(pixels)
    return float(np.linalg.slogdet(covariance + np.diag(1e-5 * (np.diag(covariance) + 1)))[1])


def _dead_lines(fits: LineFits, gain_errors: Floats, deviations: Floats, stride: int) -> Mask:
    """Lines that, unlike their neighbours, ignore the scene or are quieter than noise allows."""
    response = 1 + fits.gain
    variation = np.sqrt(fits.scatter + response**2 * fits.leverage / np.maximum(fits.count, 1))
    quiet = (variation < SETTINGS.dead_quiet * deviations) & (deviations > SETTINGS.noiseless)
    quiet &= fits.count >= SETTINGS.shortest_line / 2
    # A flat line that the fit expects to be so is a flat part of the scene.
    misses = fits.level**2 + fits.gain**2 * fits.leverage / np.maximum(fits.count, 1)
    quiet &= (misses > (SETTINGS.dead_signal * deviations) ** 2) | (variation < _STILL * deviations)
    quiet[quiet] = variation[quiet] < SETTINGS.dead_quiet * _median_nearby(variation, quiet, stride)
    deaf = (response < SETTINGS.dead_gain) & (fits.gain < -SETTINGS.dead_z * gain_errors)
    # A fit that varies no more than noise along the line may itself be only the other bands' noise.
    deaf &= fits.leverage > fits.count * (SETTINGS.dead_signal * deviations) ** 2
    deaf &= fits.count >= SETTINGS.shortest_line / 2
    deaf[deaf] = _median_nearby(response, deaf, stride) > 2 * SETTINGS.dead_gain
    return np.asarray(quiet | deaf)


def _median_nearby(values: Floats, where: Mask, stride: int) -> Floats:
    reach = SETTINGS.nearby_lines * stride
    padded = np.pad(values, ((reach, reach), (0, 0)), "reflect")
    return np.asarray(np.median(sliding_window_view(padded, 2 * reach + 1, 0)[where], 1))
