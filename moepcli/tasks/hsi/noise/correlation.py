"""Noise that neighbouring bands or neighbouring pixels share, as resampling leaves it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from moepcli.arrays import Floats, Integers, Mask
from moepcli.runtime.threads import blocks
from moepcli.storage import stored
from moepcli.tasks.hsi.noise.regression import regression_residual_deviation, running_median
from moepcli.tasks.hsi.settings import SETTINGS

WHITE = np.diag([1.0, 0, 0])
"""The autocorrelation, at row and column lags 0 to 2, of noise that pixels do not share."""

_MOST_ORDER, _BANDS_PER_ORDER = 3, 7
_FEWEST_SPECTRA = 150
_BANDS_PER_DIRECTION, _ROUNDS = 32, 4
_STATIONARY_REACH = 12  # bands
_HEYWOOD = 0.7  # of the deviation that its neighbours imply for a band
_FAR_ABOVE = 2.0  # times the edge; weaker directions would be taken out of the noise one by one
_FAR_LAG, _MOST_SHARED = 5, (0.85, 0.55)
QUIET = 0.35  # the quantile over directions, which passes by those with a trace of the scene


@dataclass(frozen=True)
class BandCorrelation:
    """An autoregression along the bands, for noise of unit variance: the Cholesky factor of its
    inverse correlation, whose `taps[j, k]` weighs band j - k in the j-th whitened value.
    """

    taps: Floats = stored("taps")

    @classmethod
    def fit(cls, covariance: Floats, order: int) -> Self:
        """The Gaussian of most entropy that has the covariance's correlations up to this lag."""
        scales = _scales(covariance)
        padded = np.eye(len(scales) + order)
        nugget = SETTINGS.nugget
        padded[order:, order:] = (1 - nugget) * covariance / np.outer(scales, scales)
        np.fill_diagonal(padded, 1)
        window = np.arange(order, len(padded))[:, None] - np.arange(order + 1)
        values, vectors = np.linalg.eigh(padded[window[:, :, None], window[:, None]])
        first = np.einsum("jk,jlk->jl", vectors[:, 0] / np.maximum(values, nugget), vectors)
        return cls(first / np.sqrt(first[:, :1]))

    @classmethod
    def joined(cls, runs: list[Floats]) -> Self:
        """From the taps of consecutive runs of bands, between which nothing is shared."""
        width = max(taps.shape[1] for taps in runs)
        return cls(np.vstack([np.pad(x, ((0, 0), (0, width - x.shape[1]))) for x in runs]))

    def for_bands(self, kept: Integers) -> Self:
        runs = []
        for run in blocks(len(self.taps), SETTINGS.many_bands):
            own = kept[(kept >= run.start) & (kept < run.stop)] - run.start
            if own.size:
                runs.append(self.fit(self._matrix(run)[np.ix_(own, own)], self.order).taps)
        return self.joined(runs)

    @property
    def order(self) -> int:
        return int(self.taps.shape[1]) - 1

    def whiten(self, spectra: Floats, first: int = 0) -> Floats:
        """W times (bands, count) spectra that begin at band `first`, where W R W' = I."""
        taps = self.taps[first : first + len(spectra)].astype(spectra.dtype)
        white = taps[:, :1] * spectra
        for lag in range(1, self.order + 1):
            white[lag:] += taps[lag:, lag, None] * spectra[:-lag]
        return white

    def whiten_transposed(self, spectra: Floats) -> Floats:
        turned = self.taps[:, :1] * spectra
        for lag in range(1, self.order + 1):
            turned[:-lag] += self.taps[lag:, lag, None] * spectra[lag:]
        return turned

    def colour(self, white: Floats) -> Floats:
        """The inverse of `whiten`."""
        spectra = np.zeros((self.order + len(white), white.shape[1]))
        for j, taps in enumerate(self.taps[: len(white)]):
            spectra[j + self.order] = (white[j] - taps[:0:-1] @ spectra[j : j + self.order]) / taps[
                0
            ]
        return spectra[self.order :]

    @property
    def neighbours(self) -> float:
        """The mean correlation of adjacent bands."""
        runs = blocks(len(self.taps), SETTINGS.many_bands)
        return float(np.concatenate([np.diag(self._matrix(run), 1) for run in runs]).mean())

    def _matrix(self, run: slice) -> Floats:
        root = type(self)(self.taps[run]).colour(np.eye(run.stop - run.start))
        return np.asarray(root @ root.T)


def along_bands(detail: Floats, count: int, span: Floats) -> tuple[BandCorrelation, Floats] | None:
    """Split the covariance of `count` spectra of fine detail into an autoregression and a few
    directions far above it. Returns the correlation and each band's deviation; None for white.

    `span` is an orthonormal basis of the signal found so far, strongest first.
    """
    bands = len(detail)
    order = min(_MOST_ORDER, bands // _BANDS_PER_ORDER)
    if order < 2 or count < _FEWEST_SPECTRA:
        return None
    # Taking out smooth spectra makes even white noise alternate.
    excess = _neighbours(_without(detail, span)) - _neighbours(_without(np.eye(bands), span))
    if abs(excess) < SETTINGS.least_correlation:
        return None
    # A direction that starts as signal stays signal, so few bands can spare only the strongest.
    noise = _without(detail, span[:, : max(bands // _BANDS_PER_DIRECTION, 1)])
    edge = _FAR_ABOVE * (1 + np.sqrt(bands / count)) ** 2
    alone = regression_residual_deviation(detail, count)
    for _ in range(_ROUNDS):
        # A correlation that changes slowly cannot bend to take in the scene's spectra.
        steady = BandCorrelation.fit(_locally_stationary(noise, order), order)
        # Nor may one band's noise become a direction of its own (a Heywood case).
        floor = _HEYWOOD * alone * running_median(_scales(noise) / alone, _STATIONARY_REACH)
        whitener = steady.whiten(np.eye(bands)) / np.maximum(_scales(noise), floor)
        variances, directions = np.linalg.eigh(whitener @ detail @ whitener.T)
        above = variances > edge
        loadings = np.linalg.solve(whitener, directions[:, above] * np.sqrt(variances[above] - 1))
        noise = detail - loadings @ loadings.T
    return BandCorrelation.fit(noise, order), _scales(noise)


def _locally_stationary(covariance: Floats, order: int) -> Floats:
    """The correlations up to this lag, each the mean of those at its lag in a run of bands."""
    scales = _scales(covariance)
    correlations, smoothed = covariance / np.outer(scales, scales), np.eye(len(scales))
    for lag in range(1, order + 1):
        places = np.arange(len(scales) - lag)
        near = np.abs(places - places[:, None]) <= _STATIONARY_REACH
        means = near @ np.diag(correlations, lag) / near.sum(1)
        smoothed[places, places + lag] = smoothed[places + lag, places] = means
    return smoothed


def _without(covariance: Floats, span: Floats) -> Floats:
    rest = covariance - span @ (span.T @ covariance)
    return np.asarray(rest - rest @ span @ span.T)


def _scales(covariance: Floats) -> Floats:
    variances = np.abs(np.diag(covariance))
    return np.asarray(np.sqrt(np.maximum(variances, 1e-9 * variances.max() + 1e-30)))


def _neighbours(covariance: Floats) -> float:
    scales = _scales(covariance)
    return float(np.mean(np.diag(covariance, 1) / scales[1:] / scales[:-1]))


def across_pixels(residuals: Floats, used: Mask, adjacent: tuple[Mask, Mask]) -> Floats:
    """The autocorrelation of the noise in rows x cols x directions residuals: as WHITE.

    `adjacent` says of each row, and of each column, whether the next is its neighbour. Resampling
    reaches a pixel or two; what is still alike further away is stripes or the scene.
    """
    residuals = residuals * used[..., None]
    power = np.einsum("ijk,ijk->k", residuals, residuals, dtype=float) / max(used.sum(), 1) + 1e-30
    profiles = []
    for axis in (0, 1):
        lines, known = np.moveaxis(residuals, axis, 0), np.moveaxis(used, axis, 0)
        breaks = np.r_[0, np.cumsum(~adjacent[axis])]

        def at(
            lag: int, lines: Floats = lines, known: Mask = known, breaks: Integers = breaks
        ) -> tuple[float, int]:
            steps = breaks[lag:] == breaks[:-lag]
            pairs = max(int((known[lag:] & known[:-lag])[steps].sum()), 1)
            products = np.einsum("ijk,ijk->ik", lines[lag:], lines[:-lag])[steps].sum(0)
            return float(np.quantile(products / pairs / power, QUIET)), pairs

        profiles.append(_profile(at) if len(lines) > _FAR_LAG else WHITE[0])
    return np.outer(*profiles)


def _profile(at: Callable[[int], tuple[float, int]]) -> Floats:
    """The correlation at lags 0 to 2, from a function that gives it with its number of pairs."""
    first, pairs = at(1)
    least = max(SETTINGS.least_correlation / 2, 3 / np.sqrt(pairs))
    if first < least or (far := max(at(_FAR_LAG)[0], 0)) > first / 2:
        return np.array(WHITE[0])
    near = (np.array([first, at(2)[0]]) - far) / (1 - far)
    return np.append(1.0, np.clip(near, 0, _MOST_SHARED) * (near > least / 2))


def shared_pixels(correlation: Floats) -> float:
    """How many pixels are worth one independent sample of a covariance: the sum of rho^2."""
    copies = np.where(np.arange(len(correlation)), 2, 1)
    return float(copies @ correlation**2 @ copies)
