"""Working data, as in Fisher scoring: the fit plus each residual's score over its information.

Outliers and gaps are tamed in it, so its plain covariance gives the next basis.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.runtime.threads import blocks, parallel_map
from moepcli.solver.factors.sweep import row_blocks
from moepcli.tasks.hsi.noise.correlation import WHITE, BandCorrelation, shared_pixels
from moepcli.tasks.hsi.noise.likelihood import Residuals
from moepcli.tasks.hsi.settings import SETTINGS
from moepcli.tasks.hsi.subspace.projection import PixelProjector

_ODD = 8.0  # the misfit from which a pixel is a new material, and says nothing of the noise
_ROUNDING = 2e-7  # of the largest variance, in a covariance summed in float32


@dataclass(frozen=True)
class WorkingData:
    """`values` is (pixels, bands) less their `mean`, and 0 at the pixels that `used` leaves out.

    Their noise has these `deviations` and correlations. `weights` are each band's mean weights.
    Where the noise is uneven, `covariance` trusts quiet pixels more, and so holds `gain` times
    less of it. `evenness` is the share of the pixels that shot noise leaves them worth (Kish).
    """

    values: Floats
    used: Mask
    gain: float
    evenness: float
    mean: Floats
    covariance: Floats
    deviations: Floats
    weights: Floats
    along_bands: BandCorrelation | None
    across_pixels: Floats

    @property
    def count(self) -> float:
        """The number of independent pixels that the sample is worth."""
        return max(int(self.used.sum()), 1) * self.gain / shared_pixels(self.across_pixels)

    @cached_property
    def whitened(self) -> Floats:
        """The signal's covariance in units of the noise, plus the identity."""
        whitened = self.whiten(self.whiten(self.covariance).T)
        return np.asarray(whitened + (1 - 1 / self.gain) * np.eye(len(whitened)))

    @cached_property
    def spectrum(self) -> tuple[Floats, Floats]:
        """The whitened covariance's eigenvalues, less their rounding error, and eigenvectors."""
        variances, directions = np.linalg.eigh(self.whitened)
        return variances[::-1] - _ROUNDING * variances[-1], directions[:, ::-1]

    @property
    def edge(self) -> float:
        """The Marchenko-Pastur edge (1 + sqrt(bands / pixels))^2: what noise alone reaches."""
        slack = SETTINGS.correlated_edge if self.along_bands else SETTINGS.edge
        # Dependent or unequal pixels count for fewer, and skew the noise's eigenvalues upwards.
        samples = (
            max(self.used.sum(), 1)
            / (shared_pixels(self.across_pixels) / self.evenness) ** SETTINGS.skew
        )
        edge = 1 + (slack * (1 + np.sqrt(len(self.mean) / samples)) ** 2 - 1) / self.gain
        return float(edge + (slack - 1) * (self.gain > 1))

    def above(self, edge: float) -> int:
        return int(np.count_nonzero(self.spectrum[0] > edge))

    def whiten(self, spectra: Floats) -> Floats:
        scaled = spectra / self.deviations[:, None]
        return self.along_bands.whitener @ scaled if self.along_bands else scaled

    def colour(self, spectra: Floats) -> Floats:
        """The inverse of `whiten`, for (bands, count) spectra."""
        if self.along_bands:
            spectra = np.linalg.solve(self.along_bands.whitener, spectra)
        return np.asarray(spectra * self.deviations[:, None])

    def with_noise(self, deviations: Floats, along_bands: BandCorrelation | None) -> Self:
        return replace(self, deviations=deviations, along_bands=along_bands)


def matched_filters(
    basis: Floats, deviations: Floats, along_bands: BandCorrelation | None
) -> Floats:
    """N^-1 V (V' N^-1 V + I)^-1: the (bands, rank) matrix from working data to coefficients."""
    weighted = basis / deviations[:, None]
    if along_bands:
        weighted = along_bands.whitener.T @ (along_bands.whitener @ weighted)
    weighted /= deviations[:, None]
    return np.asarray(weighted @ np.linalg.inv(basis.T @ weighted + np.eye(basis.shape[1])))


def working_data(projector: PixelProjector, residuals: Residuals) -> WorkingData:
    data, signal, levels = residuals.data, residuals.signal, residuals.levels
    values, used = np.empty_like(signal), np.empty(len(signal), bool)
    brightness = np.ones(len(signal))

    def score(rows: slice) -> Floats:
        weighing = projector.weigh(data[rows], signal[rows], residuals.rarity[rows])
        if projector.likelihood.growth.any():
            # Scoring with one information for dark and bright alike would overshoot in the dark.
            ratios = projector.likelihood.ratios(signal[rows])
            brightness[rows] = ratios.mean(1)
            weighing = replace(
                weighing, weights=weighing.weights * ratios, scores=weighing.scores * ratios
            )
        weights, values[rows] = weighing.weights, weighing.scores
        used[rows] = weights.max(1) > 0
        cooling = 1 / np.maximum(weighing.misfit / _ODD, 1)
        squares = cooling @ np.square(weighing.scores)
        ones = np.ones_like(cooling)
        return np.stack([squares + ones @ np.square(weights) * projector.variances, ones @ weights])

    parts = row_blocks(signal.shape)
    information, weights = np.array(parallel_map(score, parts), np.float64).sum(0)
    count = max(int(used.sum()), 1)
    variances = np.where(information > 0, count / np.maximum(information, 1e-300), 1.0)
    trust, even = used / levels, bool((levels == 1).all())
    around = trust @ signal / trust.sum(dtype=np.float32).clip(1)

    def moments(rows: slice) -> tuple[Floats, Floats]:
        block = values[rows]
        block *= variances.astype(np.float32)
        block += signal[rows]
        block -= around
        block[~used[rows]] = 0
        weighted = block if even else block * np.sqrt(trust[rows, None])
        return trust[rows] @ block, weighted.T @ weighted

    sums, products = zip(*parallel_map(moments, blocks(len(values), 2048)), strict=True)
    total = max(float(trust.sum()), 1)
    shift = np.sum(sums, 0, dtype=np.float64) / total
    covariance = np.sum(products, 0, dtype=np.float64) / total - np.outer(shift, shift)
    np.subtract(values, shift.astype(np.float32), out=values, where=used[:, None])
    weights = np.where(weights > 0, weights / count, 1.0)
    evenness = float(brightness.mean() ** 2 / np.mean(brightness**2))
    mean, deviations = around + shift, np.sqrt(variances)
    return WorkingData(
        values, used, total / count, evenness, mean, covariance, deviations, weights, None, WHITE
    )
