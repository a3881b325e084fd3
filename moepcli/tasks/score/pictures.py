"""PSNR, SSIM and absolute error of pictures that come one pair at a time."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from moepcli.arrays import Array, Floats, Mask
from moepcli.errors import InputError
from moepcli.runtime.threads import stream_map
from moepcli.tasks.score.sums import (
    ErrorSums,
    as_measured,
    band_extremes,
    exact_warnings,
    finite_mean,
    psnr,
    ratio,
)


@dataclass(frozen=True)
class PictureScores:
    """The fields are described in `moepcli.score`."""

    kind: str = field(default="pictures", init=False)
    psnr: float
    ssim: float
    rmse: float
    mae: float
    peak: float
    picture_psnr: Floats = field(repr=False)
    picture_ssim: Floats = field(repr=False)
    warnings: list[str]


def usual_peak(dtype: np.dtype[Any], truths: Iterable[Array], mask: Mask | None) -> float:
    """255 for 8 bits. Deeper types are seldom filled, so there it is the range of the values."""
    if dtype == np.uint8:
        return 255.0
    low, high = band_extremes(as_measured(truth, mask) for truth in truths)
    peak = float(np.fmax.reduce(high, None) - np.fmin.reduce(low, None))
    if not peak > 0:
        raise InputError("the truth is missing or constant, so it has no range; give a peak")
    return peak


def score_pictures(
    pairs: Iterable[tuple[Array, Array]], peak: float, mask: Mask | None = None
) -> PictureScores:
    """Each pair is a result and its truth, as rows x cols x channels."""

    def measure(pair: tuple[Array, Array]) -> ErrorSums:
        result, truth = (as_measured(picture, mask) for picture in pair)
        sums = ErrorSums.of(result, truth, np.full(truth.shape[2], peak), len(truth))
        return sums.pooled()

    sums = ErrorSums.side_by_side(stream_map(measure, pairs))
    if not sums.count.any():
        raise InputError("the result has no value where the truth has one; check both")
    psnrs = psnr(ratio(sums.squared_error, sums.count), peak)
    ssims = ratio(sums.similarity, sums.windows)
    return PictureScores(
        psnr=finite_mean(psnrs),
        ssim=finite_mean(ssims),
        rmse=sums.rmse,
        mae=sums.mae,
        peak=peak,
        picture_psnr=psnrs,
        picture_ssim=ssims,
        warnings=[*sums.warnings(), *exact_warnings(psnrs, "pictures")],
    )
