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
from moepcli.solver.scaling import column_quantile
from moepcli.tasks.hsi.stripes.geometry import Lines, Stripes
from moepcli.tasks.hsi.stripes.lines import LineFits
from moepcli.tasks.hsi.stripes.settings import SETTINGS
from moepcli.tasks.hsi.stripes.smoothing import smooth

_ROUNDS = 4
_TREND_SIZES = np.geomspace(1e-5, 1, 6)
_FEW_ENTRIES = 1 << 20
_MOST_DIRECTIONS = 32
_MEDIAN_CHI_SQUARED, _UPPER_QUARTILE = 0.455, 1.32  # with one degree of freedom
_UNKNOWN = 1e11  # a variance


def find_stripes(
    fits: LineFits, lines: Lines, basis: Floats, deviations: Floats, eligible: Mask, *, faint: bool
) -> tuple[Stripes, Floats]:
    """The stripes, and by how much each line's coefficients were off because of them.

    Unless `faint` ones are expected, only stripes that stand out from their own line's noise count.
    """
    variances = np.maximum(fits.scatter, deviations**2)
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
            SETTINGS.gain_doubt * gain_errors,
            gain_split,
            basis[:, :0],
        ),
    ]
    (levels, moves), (gains, _) = parallel_map(lambda x: _separate(*x, lines.per_stripe), parts)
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
    lost[lost] = _median_nearby(fits.seen / np.maximum(usual, 1), lost, lines.per_stripe) > 0.5
    scattered = np.clip(1 - fits.seen.sum(0) / max(usual.sum(), 1), 0, 1)
    dead |= lost & (usual >= SETTINGS.shortest_line / 2) & (scattered**usual < 1e-4) & eligible
    return Stripes.of(lines, factor, shift, dead, np.asarray(~unused.all(1))), moves


def stand_out(stripes: Stripes, deviations: Floats) -> bool:
    """Whether some band has dead lines, or stripes that are visible beside its noise."""
    least = SETTINGS.visible_stripes[stripes.lines.oblique] * deviations
    visible = stripes.variances(0, 1) > least**2
    return bool(stripes.dead.any() or visible.any())


def simplify(stripes: Stripes, data: Floats, numbers: Integers) -> bool:
    """Whether undoing the stripes makes the spectra simpler, as it does if they are real.

    A fit that still lacks a material takes that material's edges for stripes.
    """
    step = 3 if data.size > _FEW_ENTRIES else 1
    thin = np.s_[::step] if stripes.lines.axis else np.s_[:, ::step]
    before = np.ascontiguousarray(data[thin])
    after = before.copy()
    alive = replace(stripes, shift=np.nan_to_num(stripes.shift))
    alive.undo_on(after, np.broadcast_to(numbers, data.shape[:2])[thin])
    volumes = parallel_map(_log_volume, [after, before])
    return bool(volumes[0] < volumes[1] + SETTINGS.same_volume * data.shape[2])


def scene_directions(basis: Floats) -> int:
    """How many directions may explain a line. With nearly all of them, no stripe would be left."""
    return max(min(basis.shape[1], len(basis) // 2, _MOST_DIRECTIONS), 1)


def _log_volume(cube: Floats) -> float:
    """The log-determinant of the spectra's covariance, with gaps at 0 and wild values clipped."""
    pixels = np.clip(cube.reshape(-1, cube.shape[2]), -1e3, 1e3)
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
    quiet[quiet] = variation[quiet] < SETTINGS.dead_quiet * _median_nearby(variation, quiet, stride)
    deaf = (response < SETTINGS.dead_gain) & (fits.gain < -SETTINGS.dead_z * gain_errors)
    deaf[deaf] = _median_nearby(response, deaf, stride) > 2 * SETTINGS.dead_gain
    return np.asarray(quiet | deaf)


def _median_nearby(values: Floats, where: Mask, stride: int) -> Floats:
    reach = SETTINGS.nearby_lines * stride
    padded = np.pad(values, ((reach, reach), (0, 0)), "reflect")
    return np.asarray(np.median(sliding_window_view(padded, 2 * reach + 1, 0)[where], 1))


def _separate(
    values: Floats, errors: Floats, splits: Floats, basis: Floats, stride: int
) -> tuple[Floats, Floats]:
    """Split (lines, bands) values, NaN where unknown, into stripes and coefficients of `basis`.

    A stripe holds along its whole line. The evidence for one is therefore the product of the
    two halves' values, value^2 - split^2, to which a patch in one half adds nothing.
    """
    known = ~np.isnan(values)
    count, unit = (
        np.maximum(known.sum(0), 1),
        column_quantile(np.where(known, errors, np.nan), 0.5, 1),
    )
    values, variances = np.where(known, values, 0) / unit, (errors / unit) ** 2
    basis = basis / unit[:, None]
    slab = np.mean(values**2, 0) + 1
    weights, share = known / (variances + slab), np.full(len(slab), 0.3)
    trend: Floats = np.zeros_like(values)
    for done in range(_ROUNDS if basis.size else 2):
        moves, doubt = _regress(values - trend, weights, basis)
        residual = values - moves @ basis.T
        if done % 2 or not basis.size:
            # Where most lines have a stripe, one that seems to have none must not pin the trend.
            loose = 1 / np.maximum(weights, 0.5 / _UNKNOWN) + share**2 * slab
            trend = _trend(residual, loose, stride)
        residual -= trend
        squares = known * (residual**2 + doubt)
        slab = squares.sum(0) / count + 1 if not done else slab
        for _ in range(2):
            odds = _stripe_odds(squares, variances, slab, share) * known
            chance = odds / (1 + odds)
            share = np.clip(chance.sum(0) / count, 1e-3, 0.999)
            slab = np.maximum((chance * (squares - variances)).sum(0) / (share * count), 1)
        weights = known * ((1 - chance) / variances + chance / (variances + slab))
    # With nothing else to explain a value, a trend must not make it more of a stripe.
    shown = residual**2 if basis.size else np.minimum(residual**2, values**2)
    scores = known * (shown - np.maximum((splits / unit) ** 2 - variances, 0)) / variances
    usual = 1 + SETTINGS.model_slack + SETTINGS.band_z * np.sqrt(2 / count)
    # A line that the fit misses in many bands, such as a road, is judged against its own misfit.
    striped = np.clip(scores, 0, SETTINGS.largest_vote).sum(0) / count > usual
    others = np.where(known & ~striped, residual**2 / variances, np.nan)
    misfit = np.maximum(column_quantile(others.T, 0.75, 0.0) / _UPPER_QUARTILE, 1)
    scores /= np.where(np.sum(~np.isnan(others), 1) > 4, misfit, 1)[:, None]
    kept = known & (striped | (scores > SETTINGS.lone_z**2))
    return kept * residual * (1 - weights * variances) * unit, moves


def _trend(values: Floats, variances: Floats, stride: int) -> Floats:
    """The slow change across lines, from lines `stride` apart, whose stripes are independent."""
    count, bands = values.shape
    padding = ((0, -count % stride), (0, 0))
    values, variances = (
        np.pad(x, padding, "edge").reshape(-1, stride * bands) for x in (values, variances)
    )
    typical = column_quantile(np.where(variances < _UNKNOWN, variances, np.nan), 0.5, 1.0)
    sizes = _TREND_SIZES if stride == 1 else _TREND_SIZES[:-2]
    return smooth(values, variances, sizes=sizes, unit=np.sqrt(typical)).reshape(-1, bands)[:count]


def _stripe_odds(squares: Floats, variances: Floats, slab: Floats, share: Floats) -> Floats:
    """The odds of a stripe, for a band where `share` of the lines have one of variance `slab`."""
    wide = variances + slab
    exponent = np.minimum(squares * slab / (2 * variances * wide), 40)
    return np.asarray(share / (1 - share) * np.sqrt(variances / wide) * np.exp(exponent))


def _regress(values: Floats, weights: Floats, basis: Floats) -> tuple[Floats, Floats]:
    """Each line's coefficients, and the variance that they leave in each of its values."""
    if not basis.size:
        return np.zeros((len(values), 0)), np.zeros_like(values)
    products = basis[:, :, None] * basis[:, None]
    covariances = np.linalg.inv(np.tensordot(weights, products, 1) + np.eye(basis.shape[1]))
    moves = np.einsum("lab,lb->la", covariances, (weights * values) @ basis)
    return moves, np.tensordot(covariances, products, ((1, 2), (1, 2)))
