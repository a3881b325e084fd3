"""One round of EM on the sample (Algorithm 2): the noise, then V, then U."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from moepcli.arrays import Floats
from moepcli.tasks.hsi.audit.windows import WindowSearch
from moepcli.tasks.hsi.block import Block
from moepcli.tasks.hsi.noise.likelihood import Likelihood, Residuals
from moepcli.tasks.hsi.noise.local_scale import noise_levels
from moepcli.tasks.hsi.settings import SETTINGS
from moepcli.tasks.hsi.source import Grid
from moepcli.tasks.hsi.subspace.projection import CHEAP_RANK, PixelProjector, rarity_of
from moepcli.tasks.hsi.subspace.working import WorkingData, matched_filters


@dataclass(frozen=True)
class Observed:
    """The sample as it is fitted: a scaled rows x cols x bands cube less its stripes.

    `resolution` and `steps` are as in `Screening`.
    """

    cube: Block
    resolution: Floats
    steps: Floats
    grid: Grid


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
    def projector(self) -> PixelProjector:
        return PixelProjector(self.basis, self.likelihood, self.weights, self.resolution**2)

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

    def with_basis(self, basis: Floats, working: WorkingData) -> Self:
        """A new V, with the working data's own coefficients."""
        filters = matched_filters(basis, working.deviations, working.along_bands)
        return replace(
            self,
            basis=basis,
            offset=self.offset + working.mean,
            coefficients=working.values @ filters.astype(np.float32),
            weights=working.weights,
        )

    def projected(self, observed: Observed, steps: int) -> Self:
        """The update of U."""
        steps += self.basis.shape[1] > CHEAP_RANK  # then the first is only a look
        centered = observed.cube.pixels.less(self.offset)
        found = self.projector.project(centered, self.coefficients, steps)
        return replace(self, coefficients=found.coefficients)

    def plain_residuals(self, observed: Observed) -> Residuals:
        """With nothing given back and even noise, for a fit that is still rough."""
        data, signal = observed.cube.pixels.less(self.offset), self.signal
        squares, levels = np.square(data.values - signal), np.ones(len(signal), np.float32)
        return self._residuals(observed, data, signal, squares, levels)

    def residuals(self, observed: Observed) -> Residuals:
        """Once the signal has the patches that it missed."""
        likelihood, signal = self.likelihood, self.signal
        data = observed.cube.pixels.less(self.offset)
        scores = likelihood.standardise(data, signal).reshape(observed.cube.values.shape)
        levels = np.ones(scores.shape[:2], np.float32)
        spare = len(self.basis) - self.basis.shape[1]
        if spare >= SETTINGS.uneven_bands and likelihood.learns_scale:
            levels = noise_levels(scores, neighbours=observed.grid.has_neighbours)
        if observed.grid.has_neighbours:
            local_scale = np.sqrt(levels)
            scores /= local_scale[..., None]
            found, _ = WindowSearch.calibrated(scores).find(scores, slice(0, len(scores)))
            pixel, band = np.divmod(found.places, len(self.basis))
            pixels, order = np.unique(pixel, return_inverse=True)
            kept = np.zeros((len(pixels), len(self.basis)), np.float32)
            kept[order, band] = found.scores * local_scale.ravel()[pixel]
            signal[pixels] += likelihood.residuals(kept, signal[pixels])
        squares = likelihood.expected_squares(data, signal)
        if (levels != 1).any():
            squares /= levels.reshape(-1, 1)
        return self._residuals(observed, data, signal, squares, levels.ravel())

    def _residuals(
        self, observed: Observed, data: Block, signal: Floats, squares: Floats, levels: Floats
    ) -> Residuals:
        variances = (self.projector.variances, self.projector.signal_variance)
        return Residuals(
            data, signal, squares, levels, *variances, rarity_of(self.coefficients), observed.steps
        )
