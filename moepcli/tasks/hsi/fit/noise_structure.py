"""The noise in the working data: each band's level, and what bands and pixels share."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.tasks.hsi.noise import correlation
from moepcli.tasks.hsi.noise.correlation import BandCorrelation
from moepcli.tasks.hsi.noise.regression import (
    SAMPLES_PER_BAND,
    median_regression_residual,
    regression_residual_deviation,
    running_median,
)
from moepcli.tasks.hsi.settings import SETTINGS
from moepcli.tasks.hsi.source import Grid
from moepcli.tasks.hsi.subspace.working import WorkingData

_FEWEST_BANDS = 10  # for the weakest directions to hold noise alone
_QUIET_DIRECTIONS = 16
_CHANCE_DIRECTIONS = 1
_RUNS, _IMAGES_PER_RUN = 3, 3
_SHARE_REACH = 2  # bands
_HEAVY_TAILS = 1.3  # the most by which ordinary noise lifts a deviation above its median estimate
_RUN_LENGTHS = (32, 256)  # bands
_LEAST_SHARE = 0.002
_LEVELS = (0.05, 2.0)  # of the residual's deviation


def with_noise_structure(
    working: WorkingData, basis: Floats, grid: Grid, *, first: bool, shared: bool
) -> WorkingData:
    """Revise the noise, given the `basis` that was fitted. `shared` looks for band correlation."""
    bands, deviations = len(working.mean), working.deviations
    few, used = bands <= SETTINGS.few_bands, working.used.reshape(grid.shape)
    span = np.linalg.qr(working.whiten(basis))[0]
    quiet, differ = None, False
    if bands >= _FEWEST_BANDS:
        quiet = _quiet_images(working, span).reshape(*grid.shape, -1)
        across, differ = _across_pixels(quiet, used, grid)
        working = replace(working, across_pixels=across)
    if not (shared or few or first):
        return working

    # Blocks that start on every second row could all lie inside the coarse pixels of some bands.
    step = 1 if few or differ or grid.copies[0].any() else 2
    detail = _finest_detail(working.values.reshape(*grid.shape, -1), used, grid, step)
    runs = _runs_of_bands(bands, len(detail))
    count, plenty = len(detail), len(detail) >= SAMPLES_PER_BAND * runs[0].stop
    shares = np.ones(bands)
    if quiet is not None and correlation.shared_pixels(working.across_pixels) > 1:
        found = _detail_shares(quiet, used, grid, step)
        shares *= np.quantile(found, 1 - correlation.QUIET)
        if differ and plenty:
            own = _band_shares(working, _covariances(detail, deviations, runs), runs, count)
            shares = np.clip(own, found.min(), 1)
    units = deviations * np.sqrt(shares)
    covariances = _covariances(detail, units, runs)

    if shared and (along := _along_bands(covariances, count, span, runs)):
        correlated = working.with_noise(deviations * np.clip(along[1], *_LEVELS), along[0])
        if not first or _is_simpler(correlated, working, runs):
            return correlated
    # A first fit may have spent a direction on one noisy band, which then seems clean. With few
    # bands, signal that the fit has missed looks like noise; it is faint in the finest detail.
    if few or first:
        left = _regression_residuals(covariances, count)
        if plenty and not (few or differ):
            typical = [
                median_regression_residual(detail[:, run] / units[run], covariance)
                for run, covariance in zip(runs, covariances, strict=True)
            ]
            left = np.minimum(left, _HEAVY_TAILS * np.concatenate(typical))
        deviations = deviations * np.clip(left, _LEVELS[0], None if first else 1)
    return working.with_noise(deviations, None)


def _runs_of_bands(bands: int, samples: int) -> list[slice]:
    """All bands together, or if they are many, runs that so many samples can judge."""
    if bands <= SETTINGS.many_bands:
        return [slice(0, bands)]
    longest = int(np.clip(samples // SAMPLES_PER_BAND, *_RUN_LENGTHS))
    edges = np.linspace(0, bands, -(-bands // longest) + 1).astype(int).tolist()
    return [slice(*pair) for pair in pairwise(edges)]


def _covariances(detail: Floats, units: Floats, runs: list[slice]) -> list[Floats]:
    return [
        (detail[:, run].T @ detail[:, run]) / np.outer(units[run], units[run]) / max(len(detail), 1)
        for run in runs
    ]


def _regression_residuals(covariances: Iterable[Floats], count: int) -> Floats:
    return np.concatenate([regression_residual_deviation(own, count) for own in covariances])


def _along_bands(
    covariances: list[Floats], count: int, span: Floats, runs: list[slice]
) -> tuple[BandCorrelation, Floats] | None:
    """`correlation.along_bands`, if most runs have any. A run that has none is white."""
    if len(runs) == 1:
        return correlation.along_bands(covariances[0], count, span)
    taps, deviations = [], []
    for run, covariance in zip(runs, covariances, strict=True):
        own = np.linalg.qr(span[run, : max(len(covariance) // 8, 1)])[0]
        found, ones = correlation.along_bands(covariance, count, own), np.ones(len(covariance))
        taps.append(found[0].taps if found else ones[:, None])
        deviations.append(found[1] if found else ones)
    if sum(own.shape[1] > 1 for own in taps) < len(runs) / 2:
        return None
    return BandCorrelation.joined(taps), np.concatenate(deviations)


def _is_simpler(correlated: WorkingData, white: WorkingData, runs: list[slice]) -> bool:
    """A scene of many faint materials looks like correlated noise too, but no more simply."""
    noise = (1 - 1 / white.gain) * np.eye(max(run.stop - run.start for run in runs))
    covariances = (own + noise[: len(own), : len(own)] for own in map(white.covariance_of, runs))
    levels = _regression_residuals(covariances, int(white.used.sum()))
    white = white.with_noise(white.deviations * levels, None)
    rank, (of_rank, of_bands) = correlated.above(correlated.edge), SETTINGS.parsimony
    saved = white.above(white.edge) - rank
    return saved > _CHANCE_DIRECTIONS + min(of_rank * rank, of_bands * len(levels))


def _across_pixels(quiet: Floats, used: Mask, grid: Grid) -> tuple[Floats, bool]:
    """The noise's autocorrelation, and whether it is that of one run of bands with far more.

    Such a run comes from a second spectrometer, resampled to the grid of the first.
    """
    if quiet.shape[2] >= _RUNS * _IMAGES_PER_RUN:
        runs = np.array_split(quiet, _RUNS, 2)
        found = [correlation.across_pixels(run, used, grid.adjacent) for run in runs]
        sizes = [correlation.shared_pixels(own) for own in found]
        if max(sizes) > SETTINGS.blurred_bands * min(sizes):
            return found[np.argmax(sizes)], True
    return correlation.across_pixels(quiet, used, grid.adjacent), False


def _band_shares(
    working: WorkingData, detail: list[Floats], runs: list[slice], count: int
) -> Floats:
    """`_detail_shares` for each band, from what the other bands cannot predict of it."""
    whole = _regression_residuals(map(working.covariance_of, runs), int(working.used.sum()))
    shares = (_regression_residuals(detail, count) / whole) ** 2
    return running_median(shares, _SHARE_REACH)


def _quiet_images(working: WorkingData, span: Floats) -> Floats:
    """The working data along smooth directions of the residual, a few bands wide."""
    bands = len(span)
    count = min(_QUIET_DIRECTIONS, bands // 3)
    places = np.linspace(0, bands, count, endpoint=False).astype(int) + bands // (2 * count)
    directions = -span @ span[places].T
    directions[places, np.arange(count)] += 1
    filters: Floats = (directions / working.deviations[:, None]).astype(np.float32)
    return working.values @ filters


def _detail_shares(quiet: Floats, used: Mask, grid: Grid, step: int) -> Floats:
    """The share of the variance that the finest detail holds, in each of these images of noise."""
    detail = _finest_detail(quiet, used, grid, step)
    shares = np.sum(detail**2, 0) / max(len(detail), 1) / (np.mean(quiet[used] ** 2, 0) + 1e-30)
    return np.asarray(np.clip(shares, _LEAST_SHARE, 1))


def _finest_detail(images: Floats, used: Mask, grid: Grid, step: int) -> Floats:
    """The diagonal Haar coefficients, which keep the variance of white noise: (count, images).

    They start on every `step`-th row. A block with two copies of one pixel holds too little
    noise, and is left out.
    """
    down, across = grid.copies
    if len(images) > 1:
        images = (images[1::step] - images[:-1:step]) * np.float32(0.5**0.5)
        used = used[1::step] & used[:-1:step] & ~down[::step]
        across = across[1::step] | across[:-1:step]
    if images.shape[1] > 1:
        images = (images[:, 1:] - images[:, :-1]) * np.float32(0.5**0.5)
        used = used[:, 1:] & used[:, :-1] & ~across
    return images[used]
