"""From the groups' raw means to their effects, under a prior that each band learns for itself."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from moepcli.arrays import Floats
from moepcli.solver.scaling import column_quantile
from moepcli.tasks.hsi.effects.settings import SETTINGS
from moepcli.tasks.hsi.effects.smoothing import smooth

_ROUNDS = 4
_TREND_SIZES = np.geomspace(1e-5, 1, 6)
_UPPER_QUARTILE = 1.32  # of chi-squared with one degree of freedom
_NEIGHBOURS = 3  # detectors on either side
_MEDIAN_ERROR = 0.28  # of the median of seven stripes, over the upper quartile of their steps
_UNKNOWN = 1e11  # a variance


def spike_and_slab(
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
        moves, fit_variances = _regress(values - trend, weights, basis)
        residual = values - moves @ basis.T
        if done % 2 or not basis.size:
            # Where most lines have a stripe, one that seems to have none must not pin the trend.
            loose = 1 / np.maximum(weights, 0.5 / _UNKNOWN) + share**2 * slab
            trend = _trend(residual, loose, stride)
        residual -= trend
        squares = known * (residual**2 + fit_variances)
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


def independent_part(stripes: Floats, least_z: float) -> Floats:
    """(lines, bands) stripes, less what neighbouring lines share beyond chance: that is the scene.

    Lone stripes give no chance level to judge by, and stay.
    """
    if len(stripes) <= 4 * _NEIGHBOURS:
        return stripes
    steps = np.abs(np.diff(stripes, axis=0))
    typical = np.sqrt(np.mean(steps**2, 0))
    steps[~steps.any(1)] = np.nan
    quartile = column_quantile(steps, 0.75, 0.0)
    chance = least_z * _MEDIAN_ERROR * np.maximum(quartile, typical) * (quartile > 0)
    # No step beyond the last lines can show that theirs is undone, so what they share goes on.
    padded = np.pad(stripes, ((_NEIGHBOURS, _NEIGHBOURS), (0, 0)), "mean", stat_length=2)
    shared = np.median(sliding_window_view(padded, 2 * _NEIGHBOURS + 1, 0), 2)
    excess = np.clip(2 * (np.abs(shared) / np.where(chance > 0, chance, np.inf) - 1), 0, 1)
    return np.asarray(stripes - shared * excess)


def cyclic_wiener(steps: Floats, variances: Floats) -> Floats:
    """The values of mean 0 with these steps around the cycle; 0 in bands where all may be noise.

    This is Wiener's filter for independent detectors. Steps say least about the slow harmonics.
    """
    period, error = len(steps), variances.mean(0)
    power = np.var(steps, 0, ddof=1)
    clear = power > error * (1 + SETTINGS.band_z * np.sqrt(2 / (period - 1)))
    response = np.exp(2j * np.pi * np.fft.rfftfreq(period))[:, None] - 1
    inverse = response.conj() / (
        np.abs(response) ** 2 + 2 * error / np.maximum(power - error, error / 100)
    )
    return np.asarray(np.fft.irfft(np.fft.rfft(steps, axis=0) * inverse, period, 0) * clear)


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
