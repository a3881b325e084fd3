"""Sums of errors and of SSIM, band by band. Cubes and pictures are scored from these."""

from collections.abc import Iterable, Iterator
from dataclasses import astuple, dataclass

import numpy as np
from scipy.ndimage import minimum_filter, uniform_filter

from moepcli.arrays import Array, Floats, Mask

# SSIM as in Wang, Bovik, Sheikh and Simoncelli (2004), with scikit-image's default window.
WINDOW = 7
_K1, _K2 = 0.01, 0.03
# No noise makes values this many times as large as their truth; a change of units does.
_OTHER_UNITS = 8.0


@dataclass(frozen=True)
class ErrorSums:
    """One sum for each band, over the entries that both the result and the truth have.

    `unfilled` counts those that only the truth has, and `windows` the terms of `similarity`.
    """

    unfilled: Floats
    count: Floats
    absolute_error: Floats
    squared_error: Floats
    truth: Floats
    squared_truth: Floats
    squared_result: Floats
    similarity: Floats
    windows: Floats

    @classmethod
    def of(cls, result: Floats, truth: Floats, peaks: Floats, own: int) -> "ErrorSums":
        """Sum the first `own` rows of rows x cols x bands, and the windows that start in them."""
        both = ~np.isnan(result + truth)
        unfilled = (~np.isnan(truth) & ~both)[:own].sum((0, 1))
        result, truth = np.where(both, result, 0), np.where(both, truth, 0)
        error = result - truth
        terms = (both, np.abs(error), error**2, truth, truth**2, result**2)
        sums = [
            *(term[:own].sum((0, 1)) for term in terms),
            *_ssim_sums(result, truth, both, peaks),
        ]
        return cls(unfilled, *sums)

    @classmethod
    def total(cls, parts: Iterable["ErrorSums"]) -> "ErrorSums":
        """Join parts that have the same bands."""
        return cls(*np.sum([astuple(part) for part in parts], axis=0))

    @classmethod
    def side_by_side(cls, parts: Iterable["ErrorSums"]) -> "ErrorSums":
        """Join parts that have consecutive bands."""
        return cls(*np.hstack([astuple(part) for part in parts]))

    def pooled(self) -> "ErrorSums":
        """All bands as one."""
        return ErrorSums(*np.sum(astuple(self), axis=1, keepdims=True))

    @property
    def rmse(self) -> float:
        return float(np.sqrt(ratio(self.squared_error.sum(), self.count.sum())))

    @property
    def mae(self) -> float:
        return float(ratio(self.absolute_error.sum(), self.count.sum()))

    def warnings(self) -> Iterator[str]:
        if unfilled := int(self.unfilled.sum()):
            yield f"the result lacks {unfilled:,} values that the truth has; they are not scored"
        size = float(np.sqrt(ratio(self.squared_result.sum(), self.squared_truth.sum())))
        if size > _OTHER_UNITS or size < 1 / _OTHER_UNITS:
            yield f"the result is {size:.3g} times as large as the truth; check their units"


def as_measured(values: Array, mask: Mask | None = None) -> Floats:
    """Rows x cols x bands in float64, with NaN for what is infinite or outside `mask`."""
    values = values.astype(np.float64)
    values[np.isinf(values)] = np.nan
    if mask is not None:
        values[~mask] = np.nan
    return values


def band_extremes(parts: Iterable[Floats]) -> tuple[Floats, Floats]:
    """Each band's least and greatest value in all the parts; NaN for a band without any."""
    low = high = np.array(np.nan)
    for part in parts:
        low = np.fmin(low, np.fmin.reduce(part, (0, 1)))
        high = np.fmax(high, np.fmax.reduce(part, (0, 1)))
    return low, high


def ratio(numerator: Array | float, denominator: Array | float) -> Floats:
    """A quotient that is NaN for 0 / 0, without a complaint."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.divide(numerator, denominator))


def psnr(mean_square: Floats, peak: Floats | float) -> Floats:
    """10 log10(peak^2 / mean squared error), in dB: infinite where there is no error."""
    return np.asarray(10 * np.log10(ratio(np.square(peak), mean_square)))


def finite_mean(values: Floats) -> float:
    """The mean of the finite values. Without any, it is infinite if some are, and else NaN."""
    finite = values[np.isfinite(values)]
    return float(finite.mean() if finite.size else np.fmax.reduce(values, initial=np.nan))


def exact_warnings(psnrs: Floats, things: str) -> Iterator[str]:
    if (exact := np.isposinf(psnrs).sum()) and np.isfinite(psnrs).any():
        yield f"{exact} of the {things} have no error; the mean PSNR is that of the others"


def _ssim_sums(result: Floats, truth: Floats, both: Mask, peaks: Floats) -> tuple[Floats, Floats]:
    """The sum of SSIM over the windows that lack no entry, and their number.

    SSIM = (2 m_x m_y + C1)(2 s_xy + C2) / ((m_x^2 + m_y^2 + C1)(s_x^2 + s_y^2 + C2)), where m and
    s are a window's means and sample (co)variances, and C = (K peak)^2.
    """
    if min(truth.shape[:2]) < WINDOW:
        return np.zeros(len(peaks)), np.zeros(len(peaks))
    size, inner = (WINDOW, WINDOW, 1), (slice(WINDOW // 2, -(WINDOW // 2)),) * 2

    def local_mean(values: Floats) -> Floats:
        return np.asarray(uniform_filter(values, size)[inner])

    whole = both[inner] if both.all() else minimum_filter(both, size)[inner]
    # Variances are taken about the truth's mean, or a large offset would leave only its rounding.
    level = truth.sum((0, 1)) / np.maximum(both.sum((0, 1)), 1)
    x, y = (result - level) * both, (truth - level) * both
    mean_x, mean_y = local_mean(x), local_mean(y)
    unbiased = WINDOW**2 / (WINDOW**2 - 1)
    covariance = unbiased * (local_mean(x * y) - mean_x * mean_y)
    variances = unbiased * (local_mean(x**2 + y**2) - mean_x**2 - mean_y**2)
    mean_x, mean_y = mean_x + level, mean_y + level
    squares, product = mean_x**2 + mean_y**2, mean_x * mean_y
    c1, c2 = (_K1 * peaks) ** 2, (_K2 * peaks) ** 2
    ssim = ratio((2 * product + c1) * (2 * covariance + c2), (squares + c1) * (variances + c2))
    return np.where(whole, ssim, 0).sum((0, 1)), whole.sum((0, 1))
