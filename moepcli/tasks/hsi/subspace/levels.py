"""The noise in the working data: each band's level, and what bands and pixels share."""

from dataclasses import replace

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.tasks.hsi.noise import correlation
from moepcli.tasks.hsi.settings import SETTINGS
from moepcli.tasks.hsi.source import Grid
from moepcli.tasks.hsi.subspace.working import WorkingData

_FEWEST_BANDS = 10  # for the weakest directions to hold noise alone
_QUIET_DIRECTIONS = 16
_CHANCE_DIRECTIONS = 1
_MEDIAN_PIXELS = 1000
_HEAVY_TAILS = 1.3  # the most by which ordinary noise lifts a deviation above its median estimate
_LEAST_SHARE = 0.002
_LEAST_LEVEL = 0.05  # of the residual's deviation


def with_noise_structure(
    working: WorkingData, basis: Floats, grid: Grid, *, first: bool, shared: bool
) -> WorkingData:
    """Revise the noise, given the `basis` that was fitted. `shared` looks for band correlation."""
    bands, used = len(working.mean), working.used.reshape(grid.shape)
    few = bands <= SETTINGS.few_bands
    detail = working.values[:0]
    if shared or few or first:
        detail = _finest_detail(working.values.reshape(*grid.shape, -1), used, grid)
    covariance = (detail.T @ detail).astype(np.float64) / max(len(detail), 1)
    span, share = np.linalg.qr(working.whiten(basis))[0], 1.0
    if bands >= _FEWEST_BANDS:
        quiet = _quiet_images(working, span).reshape(*grid.shape, -1)
        across = correlation.across_pixels(quiet, used, grid.adjacent)
        working = replace(working, across_pixels=across)
        if correlation.shared_pixels(across) > 1:
            share = _detail_share(quiet, used, grid)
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
    rank, (of_rank, of_bands) = correlated.above(correlated.edge), SETTINGS.parsimony
    saved = white.above(white.edge) - rank
    return saved > _CHANCE_DIRECTIONS + min(of_rank * rank, of_bands * len(levels))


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


def _detail_share(quiet: Floats, used: Mask, grid: Grid) -> float:
    """The share of the noise's variance that the finest detail holds, in these images of noise."""
    detail = _finest_detail(quiet, used, grid)
    shares = np.sum(detail**2, 0) / max(len(detail), 1) / (np.mean(quiet[used] ** 2, 0) + 1e-30)
    return float(np.clip(np.quantile(shares, 1 - correlation.QUIET), _LEAST_SHARE, 1))


def _finest_detail(images: Floats, used: Mask, grid: Grid) -> Floats:
    """The diagonal Haar coefficients, which keep the variance of white noise: (count, images).

    A block with two copies of one pixel holds too little noise, and is left out.
    """
    down, across = grid.copies
    if len(images) > 1:
        step = 1 if down.any() else 2
        images = (images[1::step] - images[:-1:step]) * np.float32(0.5**0.5)
        used = used[1::step] & used[:-1:step] & ~down[::step]
        across = across[1::step] | across[:-1:step]
    if images.shape[1] > 1:
        images = (images[:, 1:] - images[:, :-1]) * np.float32(0.5**0.5)
        used = used[:, 1:] & used[:, :-1] & ~across
    return images[used]
