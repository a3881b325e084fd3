"""MPSNR, SSIM, spectral angle and ERGAS of a cube that is read strip by strip."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from moepcli.arrays import Array, Floats, Mask
from moepcli.errors import InputError
from moepcli.runtime.threads import blocks, stream_map
from moepcli.tasks.score.bands import pair_bands
from moepcli.tasks.score.sums import (
    WINDOW,
    ErrorSums,
    as_measured,
    band_extremes,
    exact_warnings,
    finite_mean,
    psnr,
    ratio,
)

ReadRows = Callable[[int, int], Array]

_STRIP_ENTRIES = 1 << 21
_GROUP_ENTRIES = 1 << 17  # SSIM makes a dozen arrays of this size, which should stay in the cache


@dataclass(frozen=True)
class CubeScores:
    """The fields are described in `moepcli.score`."""

    kind: str = field(default="cube", init=False)
    mpsnr: float
    ssim: float
    spectral_angle: float
    ergas: float
    rmse: float
    mae: float
    band_psnr: Floats = field(repr=False)
    band_ssim: Floats = field(repr=False)
    skipped_bands: list[int]
    warnings: list[str]


@dataclass(frozen=True)
class ScoredCube:
    """One side of a comparison. `read(start, stop)` gives rows x cols x bands."""

    read: ReadRows
    wavelengths: Floats | None = None
    bad_bands: Mask | None = None


def score_cube(
    result: ScoredCube,
    truth: ScoredCube,
    shape: tuple[int, int, int],
    *,
    peak: float | None = None,
    mask: Mask | None = None,
) -> CubeScores:
    """Read the truth twice, first for its bands' ranges, and the result once."""
    rows, cols, bands = shape
    strips = blocks(rows, max(_STRIP_ENTRIES // (cols * bands), 2 * WINDOW))
    order, warnings = pair_bands(result.wavelengths, truth.wavelengths)
    good = np.ones(bands, bool) if truth.bad_bands is None else ~truth.bad_bands
    if result.bad_bands is not None:
        good &= ~result.bad_bands[order]

    def read(side: ScoredCube, start: int, stop: int) -> Floats:
        return as_measured(side.read(start, stop), None if mask is None else mask[start:stop])

    low, high = band_extremes(read(truth, strip.start, strip.stop) for strip in strips)
    peaks = high - low if peak is None else np.where(np.isnan(low), 0, peak)
    scored = (peaks > 0) & good
    if not scored.any():
        raise InputError("every band of the truth is missing, marked bad or constant; check it")

    def measure(strip: slice) -> tuple[ErrorSums, Floats]:
        stop, own = min(strip.stop + WINDOW - 1, rows), strip.stop - strip.start
        x, y = read(result, strip.start, stop)[..., order], read(truth, strip.start, stop)
        # An angle needs no peak, so constant bands count in it.
        angle = _angle_sum(x[:own, :, good], y[:own, :, good])
        return _band_sums(x[..., scored], y[..., scored], peaks[scored], own), angle

    parts, angles = zip(*stream_map(measure, strips), strict=True)
    sums = ErrorSums.total(parts)
    if not sums.count.any():
        raise InputError("the result has no value where the truth has one; check both")
    mean_squares = ratio(sums.squared_error, sums.count)
    psnrs, ssims = np.full((2, bands), np.nan)
    psnrs[scored] = psnr(mean_squares, peaks[scored])
    ssims[scored] = ratio(sums.similarity, sums.windows)
    relative_errors = ratio(mean_squares, ratio(sums.truth, sums.count) ** 2)
    return CubeScores(
        mpsnr=finite_mean(psnrs),
        ssim=finite_mean(ssims),
        spectral_angle=float(np.degrees(ratio(*np.sum(angles, 0)))),
        ergas=float(100 * np.sqrt(finite_mean(relative_errors))),
        rmse=sums.rmse,
        mae=sums.mae,
        band_psnr=psnrs,
        band_ssim=ssims,
        skipped_bands=np.flatnonzero(~scored).tolist(),
        warnings=[*warnings, *sums.warnings(), *exact_warnings(psnrs, "bands")],
    )


def _band_sums(result: Floats, truth: Floats, peaks: Floats, own: int) -> ErrorSums:
    groups = blocks(len(peaks), max(_GROUP_ENTRIES // truth[..., 0].size, 1))
    return ErrorSums.side_by_side(
        ErrorSums.of(result[..., group], truth[..., group], peaks[group], own) for group in groups
    )


def _angle_sum(result: Floats, truth: Floats) -> Floats:
    """The sum of the angles between the pixels' spectra, in radians, and the number of them.

    A true spectrum of zero has no direction. A result of zero counts as a right angle.
    """
    both = ~np.isnan(result + truth)
    x, y = np.where(both, result, 0), np.where(both, truth, 0)
    lengths, true_lengths = np.sqrt(np.vecdot(x, x)), np.sqrt(np.vecdot(y, y))
    cosines = np.nan_to_num(ratio(np.vecdot(x, y), lengths * true_lengths))[true_lengths > 0]
    return np.array([np.arccos(cosines.clip(-1, 1)).sum(), cosines.size])
