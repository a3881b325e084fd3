"""The noise in the working data: each band's level, and what bands and pixels share."""

from dataclasses import replace

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.tasks.hsi.noise import correlation
from moepcli.tasks.hsi.settings import SETTINGS
from moepcli.tasks.hsi.subspace.working import WorkingData

_FEWEST_BANDS = 10  # for the weakest directions to hold noise alone
_QUIET_DIRECTIONS = 16
_MEDIAN_PIXELS = 1000
_HEAVY_TAILS = 1.3  # the most by which ordinary noise lifts a deviation above its median estimate
_LEAST_LEVEL = 0.05  # of the residual's deviation


def with_noise_structure(
    working: WorkingData, basis: Floats, adjacent: tuple[Mask, Mask], *, first: bool, shared: bool
) -> WorkingData:
    """Revise the noise, given the `basis` that was fitted. `shared` looks for band correlation."""
    shape, bands = (len(adjacent[0]) + 1, len(adjacent[1]) + 1), len(working.mean)
    few = bands <= SETTINGS.few_bands
    detail = _finest_detail(working, shape) if shared or few or first else working.values[:0]
    covariance = (detail.T @ detail).astype(np.float64) / max(len(detail), 1)
    span = np.linalg.qr(working.whiten(basis))[0]
    if bands >= _FEWEST_BANDS:
        quiet = _quiet_images(working, span).reshape(*shape, -1)
        across = correlation.across_pixels(quiet, working.used.reshape(shape), adjacent)
        working = replace(working, across_pixels=across)
    share = max(correlation.detail_share(working.across_pixels), _LEAST_LEVEL)
    covariance /= share
    deviations = working.deviations
    whitened = covariance / np.outer(deviations, deviations)
    if shared and (found := correlation.along_bands(whitened, len(detail), span)):
        correlated = working.with_noise(deviations * np.clip(found[1], _LEAST_LEVEL, 2), found[0])
        if not first or _is_simpler(correlated, working):
            return correlated
    # A first fit may have spent a direction on one noisy band, which then seems clean. With few
    # bands, signal that the fit has missed looks like noise; it is faint in the finest detail.
    if few or first:
        left = _unpredictable(whitened, len(detail))
        if not few and len(detail) >= 3 * bands:
            left = np.minimum(
                left,
                _HEAVY_TAILS
                * _typical_unpredictable(detail / deviations / np.sqrt(share), whitened),
            )
        deviations = deviations * np.clip(left, _LEAST_LEVEL, None if first else 1)
    return working.with_noise(deviations, None)


def _is_simpler(correlated: WorkingData, white: WorkingData) -> bool:
    """A scene of many faint materials looks like correlated noise too, but no more simply."""
    levels = _unpredictable(white.whitened, int(white.used.sum()))
    white = white.with_noise(white.deviations * levels, None)
    return white.above_edge > SETTINGS.parsimony * correlated.above_edge + 2


def _quiet_images(working: WorkingData, span: Floats) -> Floats:
    """The working data along smooth directions of the residual, a few bands wide."""
    bands = len(span)
    count = min(_QUIET_DIRECTIONS, bands // 3)
    places = np.linspace(0, bands, count, endpoint=False).astype(int) + bands // (2 * count)
    directions = np.eye(bands)[:, places] - span @ span[places].T
    filters: Floats = (directions / working.deviations[:, None]).astype(np.float32)
    return working.values @ filters


def _unpredictable(covariance: Floats, count: int) -> Floats:
    """The deviation of each variable's regression on the others; 1 if the samples are too few."""
    size = len(covariance)
    if count < 3 * size:
        return np.ones(size)
    precision = _precision(covariance)
    return np.asarray(np.sqrt(count / (count - size) / np.abs(np.diag(precision))))


def _typical_unpredictable(values: Floats, covariance: Floats) -> Floats:
    """`_unpredictable` by the median, which the edges of a patch in one band do not raise."""
    precision = _precision(covariance)
    errors = values[:: -(-len(values) // _MEDIAN_PIXELS)] @ (precision / np.diag(precision))
    return np.asarray(
        np.median(np.abs(errors), 0)
        / 0.6745
        * np.sqrt(len(values) / (len(values) - len(precision)))
    )


def _precision(covariance: Floats) -> Floats:
    return np.linalg.inv(covariance + 1e-6 * np.diag(np.diag(covariance) + 1))


def _finest_detail(working: WorkingData, shape: tuple[int, int]) -> Floats:
    """The diagonal Haar coefficients, which keep the variance of white noise: (count, bands)."""
    detail, used = working.values.reshape(*shape, -1), working.used.reshape(shape)
    if shape[0] > 1:
        detail, used = (
            (detail[1::2] - detail[:-1:2]) * np.float32(0.5**0.5),
            used[1::2] & used[:-1:2],
        )
    if shape[1] > 1:
        detail = (detail[:, 1:] - detail[:, :-1]) * np.float32(0.5**0.5)
        used = used[:, 1:] & used[:, :-1]
    return detail[used]
