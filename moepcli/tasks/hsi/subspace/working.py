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

_PIXELS = 1000
_BANDS_AT_ONCE, _MOST_DIRECTIONS = 2048, 256
_ODD = 8.0  # the misfit from which a pixel is a new material, and says nothing of the noise
_ROUNDING = 2e-7  # of the largest variance, in a covariance summed in float32


@dataclass(frozen=True)
class WorkingData:
    """`values` is (pixels, bands) less their `mean`, and 0 at the pixels that `used` leaves out.

    Their noise has these `deviations` and correlations. `weights` are each band's mean weights.
    Where the noise is uneven, `covariance` gives quiet pixels more `trust`, and so holds `gain`
    times less of it; it is None if there are many more bands than pixels.
    `evenness` is the share of the pixels that shot noise leaves them worth (Kish).
    """

    values: Floats
    used: Mask
    gain: float
    evenness: float
    mean: Floats
    covariance: Floats | None
    trust: Floats
    deviations: Floats
    weights: Floats
    along_bands: BandCorrelation | None
    across_pixels: Floats

    @property
    def count(self) -> float:
        """The number of independent pixels that the sample is worth."""
        return max(int(self.used.sum()), 1) * self.gain / shared_pixels(self.across_pixels)

    def covariance_of(self, run: slice) -> Floats:
        """Of these bands, in units of their noise's deviation."""
        if self.covariance is None:
            part = self._weighted(run).astype(np.float64)
            return np.asarray(part.T @ part)
        return np.asarray(self.covariance[run, run] / np.outer(*[self.deviations[run]] * 2))

    def whitened_times(self, spectra: Floats) -> Floats:
        """The signal's covariance in units of the noise, plus the identity, times these spectra."""
        if self.covariance is not None:
            return np.asarray(self._whitened @ spectra)
        images = self.values @ self._whiten_transposed(spectra).astype(np.float32)
        images *= (self.trust / self.trust.sum())[:, None]
        return np.asarray(self.whiten(self.values.T @ images) + (1 - 1 / self.gain) * spectra)

    @cached_property
    def spectrum(self) -> tuple[Floats, Floats]:
        """That matrix's eigenvalues, less their rounding error, and its leading eigenvectors."""
        variances, directions = (
            self._from_pixels() if self.covariance is None else np.linalg.eigh(self._whitened)
        )
        return variances[::-1] - _ROUNDING * variances[-1], directions[:, ::-1]

    @cached_property
    def _whitened(self) -> Floats:
        assert self.covariance is not None
        whitened = self.whiten(self.whiten(self.covariance).T)
        return np.asarray(whitened + (1 - 1 / self.gain) * np.eye(len(whitened)))

    def _from_pixels(self) -> tuple[Floats, Floats]:
        """X X' has the eigenvalues of X' X, and X' takes its eigenvectors to that one's."""
        products = np.zeros((len(self.values),) * 2)
        for run in blocks(len(self.mean), _BANDS_AT_ONCE):
            lead = min(run.start, self.along_bands.order if self.along_bands else 0)
            part = self._weighted(slice(run.start - lead, run.stop))
            if self.along_bands:
                part = self.along_bands.whiten(part.T, run.start - lead).T[:, lead:]
            products += part @ part.T
        variances, images = np.linalg.eigh(products)
        images = images[:, -_MOST_DIRECTIONS:] * np.sqrt(self.trust)[:, None]
        directions = self.whiten(self.values.T @ images.astype(np.float32))
        directions /= np.linalg.norm(directions, axis=0) + 1e-300
        held: Floats = variances[-max(int(self.used.sum()) - 1, 1) :]
        held += 1 - 1 / self.gain
        return held, directions

    def _weighted(self, run: slice) -> Floats:
        """These bands, so scaled that the sum of their products is `covariance_of` them."""
        roots = np.sqrt(self.trust / max(self.trust.sum(), 1), dtype=np.float32)
        scaled = self.values[:, run] / self.deviations[run].astype(np.float32)
        return np.asarray(scaled * roots[:, None])

    def _whiten_transposed(self, spectra: Floats) -> Floats:
        turned = self.along_bands.whiten_transposed(spectra) if self.along_bands else spectra
        return np.asarray(turned / self.deviations[:, None])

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
        return self.along_bands.whiten(scaled) if self.along_bands else scaled

    def colour(self, spectra: Floats) -> Floats:
        """The inverse of `whiten`, for (bands, count) spectra."""
        if self.along_bands:
            spectra = self.along_bands.colour(spectra)
        return np.asarray(spectra * self.deviations[:, None])

    def with_noise(self, deviations: Floats, along_bands: BandCorrelation | None) -> Self:
        return replace(self, deviations=deviations, along_bands=along_bands)


def matched_filters(
    basis: Floats, deviations: Floats, along_bands: BandCorrelation | None
) -> Floats:
    """N^-1 V (V' N^-1 V + I)^-1: the (bands, rank) matrix from working data to coefficients."""
    weighted = basis / deviations[:, None]
    if along_bands:
        weighted[:] = along_bands.whiten_transposed(along_bands.whiten(weighted))
    weighted /= deviations[:, None]
    return np.asarray(weighted @ np.linalg.inv(basis.T @ weighted + np.eye(basis.shape[1])))


def working_data(projector: PixelProjector, residuals: Residuals) -> WorkingData:
    data, signal, levels = residuals.data, residuals.signal, residuals.levels
    values, used = np.empty_like(signal), np.empty(len(signal), bool)
    brightness = np.ones(len(signal))
    usual_ratios = projector.likelihood.ratios(signal[:: len(signal) // _PIXELS | 1]).mean(0)

    def score(rows: slice) -> Floats:
        weighing = projector.weigh(data[rows], signal[rows], residuals.rarity[rows])
        if projector.likelihood.growth.any():
            # Scoring with one information for dark and bright alike would overshoot in the dark.
            ratios = projector.likelihood.ratios(signal[rows])
            ratios /= usual_ratios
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

    is_wide = signal.shape[1] > max(SETTINGS.many_bands, len(signal))

    def moments(rows: slice) -> tuple[Floats, Floats]:
        block = values[rows]
        block *= variances.astype(np.float32)
        block += signal[rows]
        block -= around
        block[~used[rows]] = 0
        weighted = block if even else block * np.sqrt(trust[rows, None])
        return trust[rows] @ block, np.zeros(()) if is_wide else weighted.T @ weighted

    sums, products = zip(*parallel_map(moments, blocks(len(values), 2048)), strict=True)
    total = max(float(trust.sum()), 1)
    shift = np.sum(sums, 0, dtype=np.float64) / total
    covariance = None
    if not is_wide:
        covariance = np.sum(products, 0, dtype=np.float64) / total - np.outer(shift, shift)
    np.subtract(values, shift.astype(np.float32), out=values, where=used[:, None])
    weights = np.where(weights > 0, weights / count, 1.0)
    evenness = float(brightness.mean() ** 2 / np.mean(brightness**2))
    mean, deviations = around + shift, np.sqrt(variances)
    return WorkingData(
        values,
        used,
        total / count,
        evenness,
        mean,
        covariance,
        trust,
        deviations,
        weights,
        None,
        WHITE,
    )
