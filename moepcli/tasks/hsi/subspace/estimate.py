"""One round of EM on the sample (Algorithm 2): the noise, then V, then U."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from moepcli.arrays import Array, Floats
from moepcli.solver.mixture import bins
from moepcli.tasks.hsi.noise.clipping import expected_values
from moepcli.tasks.hsi.noise.likelihood import Likelihood
from moepcli.tasks.hsi.noise.noisy_pixels import mean_root, pixel_levels
from moepcli.tasks.hsi.noise.shot_noise import estimate_growth
from moepcli.tasks.hsi.residual.patches import PatchTest
from moepcli.tasks.hsi.settings import SETTINGS
from moepcli.tasks.hsi.source import Grid
from moepcli.tasks.hsi.subspace.projection import CHEAP_RANK, Projector
from moepcli.tasks.hsi.subspace.whitening import box_sums
from moepcli.tasks.hsi.subspace.working import WorkingData, matched_filters

_LEVEL_BANDS = 32
_LEVEL_SMOOTHINGS = 12  # a deviation of three pixels: a small object that fits badly is not loud
_LEVELS = (0.3, 5.0)  # times the median, so that no corner of the scene rules the fit
_TOBIT_VARIANCE = 0.4  # about what is left of a unit variance beyond a bound near the mean


@dataclass(frozen=True)
class Observed:
    """The sample as it is fitted: a scaled rows x cols x bands cube less its stripes."""

    cube: Floats
    sides: Array | None
    resolution: Floats
    grid: Grid

    @property
    def pixels(self) -> Floats:
        return self.cube.reshape(-1, self.cube.shape[2])

    def sides_of(self, rows: slice = slice(None)) -> Array | None:
        return None if self.sides is None else self.sides.reshape(self.pixels.shape)[rows]


@dataclass(frozen=True)
class Estimate:
    """pixels = coefficients @ basis.T + offset + noise. `weights` are each band's usual ones."""

    basis: Floats
    offset: Floats
    coefficients: Floats
    likelihood: Likelihood
    weights: Floats
    resolution: Floats

    @cached_property
    def projector(self) -> Projector:
        return Projector(self.basis, self.likelihood, self.weights, self.resolution**2)

    @property
    def signal(self) -> Floats:
        """Less the offset."""
        return self.coefficients @ self.basis.T.astype(np.float32)

    @property
    def divergence(self) -> float:
        """The Kullback-Leibler divergence of the coefficients' posterior from their prior."""
        covariance = self.projector.covariance
        each = np.trace(covariance) - len(covariance) - np.linalg.slogdet(covariance)[1]
        return (
            float(np.square(self.coefficients).sum(dtype=float) + each * len(self.coefficients)) / 2
        )

    def with_basis(
        self, basis: Floats, working: WorkingData, observed: Observed, steps: int
    ) -> Self:
        """The update of U for a new V, from the working data's own coefficients."""
        filters = matched_filters(basis, working.deviations, working.along_bands)
        start = working.values @ filters.astype(np.float32)
        moved = replace(
            self,
            basis=basis,
            offset=self.offset + working.mean,
            coefficients=start,
            weights=working.weights,
        )
        if steps:
            centered = observed.pixels - moved.offset.astype(np.float32)
            steps += basis.shape[1] > CHEAP_RANK  # then the first is only a look
            start[:] = moved.projector.project(
                centered, observed.sides_of(), start, steps
            ).coefficients
        return moved


@dataclass(frozen=True)
class Residuals:
    """The sample less the estimate's offset, and the signal with the patches that it missed.

    `levels` is each pixel's noise variance over the mean, and `squares` are divided by it.
    """

    centered: Floats
    signal: Floats
    squares: Floats
    levels: Floats

    @classmethod
    def plain(cls, observed: Observed, estimate: Estimate) -> Self:
        """With no patches and even noise, for a fit that is still rough."""
        centered, signal = observed.pixels - estimate.offset.astype(np.float32), estimate.signal
        return cls(centered, signal, np.square(centered - signal), np.ones(len(signal), np.float32))

    @classmethod
    def of(cls, observed: Observed, estimate: Estimate, correlation: Floats) -> Self:
        """`correlation` is the noise's across pixels."""
        likelihood, sides = estimate.likelihood, observed.sides_of()
        centered, signal = observed.pixels - estimate.offset.astype(np.float32), estimate.signal
        scores = z_scores(likelihood, centered.copy(), signal, sides).reshape(observed.cube.shape)
        levels = np.ones(scores.shape[:2], np.float32)
        if (
            len(estimate.basis) - estimate.basis.shape[1] >= SETTINGS.uneven_bands
            and not likelihood.quanta.any()
        ):
            levels = _noise_levels(scores)
            levels *= _own_levels(scores, levels)
        loudness = np.sqrt(levels)
        test = PatchTest.calibrated(scores, loudness, correlation)
        pixels, patches, _ = test.find(scores, loudness, slice(0, len(scores)))
        likelihood.move(pixels, patches, scores.reshape(signal.shape), signal)
        data = centered
        if sides is not None:
            data = expected_values(centered, signal, sides, likelihood.deviations)
        squares = np.square(np.subtract(data, signal, out=scores.reshape(data.shape)))
        if sides is not None:
            squares += (sides != 0) * (_TOBIT_VARIANCE * likelihood.deviations**2)
        if (levels != 1).any():
            squares /= levels.reshape(-1, 1)
        return cls(centered, signal, squares, levels.ravel())

    def growth(self, estimate: Estimate) -> Floats:
        return estimate_growth(self.signal, self.squares, estimate.likelihood.deviations)

    def histograms(self, likelihood: Likelihood, variances: Floats) -> Floats:
        """Of E[e^2] at each band's mean signal, given the posterior `variances` of the signal."""
        squares = self.squares
        if likelihood.growth.any():
            squares = squares / likelihood.ratios(self.signal)
        per_band = len(likelihood.mixtures.weights) > 1
        return bins.histogram(squares + variances, per_column=per_band)


def _noise_levels(scores: Floats) -> Floats:
    """Each pixel's variance of z-scores over the mean, from a wide window. All 1 if it is even."""
    roots = np.sqrt(np.minimum(np.abs(_some_bands(scores)), 8))
    seen = roots == roots
    sums = np.dstack([np.where(seen, roots, 0).sum(2), seen.sum(2, np.float32)])
    for _ in range(_LEVEL_SMOOTHINGS):
        sums = box_sums(sums)
    levels, known = (sums[..., 0] / np.maximum(sums[..., 1], 1)) ** 4, seen.any(2)
    if not known.any() or not levels[known].mean():
        return np.ones(levels.shape, np.float32)
    levels = np.clip(levels / np.median(levels[known]).clip(1e-9), *_LEVELS)
    levels /= levels[known].mean()
    uneven = levels[known].std() > SETTINGS.weighted_unevenness
    return np.asarray(levels) if uneven else np.ones_like(levels)


def _own_levels(scores: Floats, levels: Floats) -> Floats:
    """The further factor for single noisy pixels, against the median pixel."""
    misfit = mean_root(_some_bands(scores)) ** 4 / levels
    factors = np.ones_like(levels)
    if misfit.any():
        misfit /= np.median(misfit[misfit > 0])
        odd = misfit > SETTINGS.noisy_pixel
        factors[odd] = pixel_levels(scores[odd], misfit[odd])
    return factors


def _some_bands(scores: Floats) -> Floats:
    return scores[..., :: -(-scores.shape[2] // _LEVEL_BANDS)]


def z_scores(likelihood: Likelihood, data: Floats, signal: Floats, sides: Array | None) -> Floats:
    """Standardise (pixels, bands) data in place. A bound that the signal passes is met exactly."""
    likelihood.standardise(data, signal)
    if sides is not None:
        np.putmask(data, data * sides < 0, 0)
    return data
