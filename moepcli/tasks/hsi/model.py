"""What is learned about a sensor and a scene's materials, and is saved as `model.h5`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from moepcli import storage
from moepcli.arrays import Floats, Mask
from moepcli.errors import InputError
from moepcli.solver.factors.projection import core_deviations
from moepcli.solver.model import LowRankModel
from moepcli.storage import stored
from moepcli.tasks.hsi.audit.rays import Rays
from moepcli.tasks.hsi.bands import Bands
from moepcli.tasks.hsi.legacy.states import upgraded
from moepcli.tasks.hsi.noise.correlation import WHITE, BandCorrelation
from moepcli.tasks.hsi.noise.kinds import Likelihood
from moepcli.tasks.hsi.screen.censoring import CensoringLimits
from moepcli.tasks.hsi.screen.screen import Screen
from moepcli.tasks.hsi.screen.stuck import StuckValues
from moepcli.tasks.hsi.settings import SETTINGS
from moepcli.tasks.hsi.subspace.projection import PixelProjector
from moepcli.tasks.hsi.subspace.whitening import GAP_REACH, SpatialStage, Whitening
from moepcli.tasks.hsi.subspace.working import WorkingData, matched_filters

_FIELD_REACH = 8  # a label's pull further away than this is negligible


@dataclass(frozen=True)
class NoiseStructure:
    """What is known of the noise beside its likelihood, in the solver's units.

    `weights`, `deviations` and the correlations are those of the working data, which was worth
    `samples` pixels. `unevenness`, from 0 to 1, is how far the level varies over the scene, as it
    does across a swath.
    """

    weights: Floats = stored("weights", band_axis=0)
    deviations: Floats = stored("deviations", band_axis=0)
    across_pixels: Floats = stored("across_pixels")
    along_bands: BandCorrelation | None = stored("along_bands", default=None)
    samples: float = stored("samples", default=10_000.0)
    unevenness: float = stored("unevenness", default=0.0)

    @classmethod
    def of(cls, working: WorkingData) -> Self:
        shared = (working.across_pixels, working.along_bands)
        return cls(working.weights, working.deviations, *shared, working.count)

    @classmethod
    def white(cls, low_rank: LowRankModel) -> Self:
        deviations = np.resize(core_deviations(low_rank.mixtures), len(low_rank.basis))
        return cls(deviations**-2, deviations, WHITE)


@dataclass(frozen=True)
class CubeModel:
    """Everything but `bands` speaks of the fitted bands only. Stripes belong to a scene, not here.

    A `plain` model is a published method, applied with none of our additions. `coupling` is the
    MRF's tau, if there is one, and `mnf_filters` take a pixel to its MNF coefficients.
    `rays` are the cosmic rays that the audit found, which another cube of the sensor may have too.
    `extremes` are the largest sizes of the centered signal in the sample, for `PixelProjector`.
    """

    bands: Bands = stored("bands")
    screen: Screen = stored("screen")
    low_rank: LowRankModel = stored("low_rank")
    likelihood: Likelihood = stored("likelihood")
    noise: NoiseStructure = stored("noise")
    spatial: SpatialStage | None = stored("spatial", default=None)
    rays: Rays | None = stored("rays", default=None)
    plain: bool = stored("plain", default=False)
    coupling: float | None = stored("coupling", default=None)
    mnf_filters: Floats | None = stored("mnf_filters", default=None)
    extremes: Floats | None = stored("extremes", band_axis=0, default=None)

    @classmethod
    def published(cls, bands: Bands, low_rank: LowRankModel, coupling: float | None) -> Self:
        width = len(low_rank.basis)
        screen = Screen(low_rank.scaling, StuckValues.none(width), CensoringLimits.none(width))
        noise = NoiseStructure.white(low_rank)
        likelihood = Likelihood(low_rank.mixtures, np.zeros(width))
        return cls(bands, screen, low_rank, likelihood, noise, plain=True, coupling=coupling)

    @property
    def shows_pixel_levels(self) -> bool:
        """Whether a pixel's residual has enough bands to show its own noise level."""
        spare = len(self.low_rank.basis) - self.low_rank.rank
        return spare >= SETTINGS.uneven_bands and self.likelihood.learns_scale

    @cached_property
    def projector(self) -> PixelProjector:
        floor = self.low_rank.resolution**2
        return PixelProjector(
            self.low_rank.basis, self.likelihood, self.noise.weights, floor, self.extremes
        )

    @cached_property
    def filters(self) -> Floats:
        """Generalised least squares: the (bands, rank) matrix from working data to coefficients."""
        noise = self.noise
        filters = matched_filters(self.low_rank.basis, noise.deviations, noise.along_bands)
        return filters.astype(np.float32)

    @cached_property
    def whitening(self) -> Whitening:
        if self.spatial:
            return self.spatial.whitening
        noise = self.noise
        white = self.low_rank.basis / noise.deviations[:, None]
        if noise.along_bands:
            return Whitening.of(noise.along_bands.whiten(white), 1.0)
        return Whitening.of(white, float(np.median(noise.weights * noise.deviations**2)))

    @property
    def spectra(self) -> Floats:
        """The (rank, all bands) spectra of the whitened images, in the data's units."""
        spectra = np.zeros((self.low_rank.rank, len(self.bands.bad)))
        turned = self.whitening.coefficients(np.eye(self.low_rank.rank)) @ self.low_rank.components
        spectra[:, self.bands.fitted] = turned
        return spectra

    @property
    def deviations(self) -> Floats:
        """Each band's noise, outliers aside, in the solver's units."""
        return self.likelihood.deviations.astype(np.float64)

    @property
    def spatial_passes(self) -> int:
        """With few bands each one counts, so outliers are judged again against the neighbours."""
        few = len(self.low_rank.basis) <= SETTINGS.two_pass_bands
        return 2 if (few or self.likelihood.weighs_by_signal) and not self.noise.along_bands else 1

    def fit_reach(self, *, gaps: bool) -> int:
        """How many rows of screened data beyond its own a pixel's coefficients depend on."""
        field = _FIELD_REACH * (self.coupling is not None) + (self.noise.unevenness > 0)
        gap = GAP_REACH * gaps
        if self.spatial is None:
            return field + gap
        return field + (self.spatial.prior.reach + gap) * self.spatial_passes

    def for_bands(self, bad: Mask, empty: Mask) -> Self:
        """The model for another cube, which marks some of its bands bad and has some empty."""
        if len(bad) != len(self.bands.bad):
            raise InputError(
                f"the cube has {len(bad)} bands but the model was fitted to {len(self.bands.bad)}; "
                "use a model of the same sensor, or none"
            )
        kept = np.flatnonzero(~(bad | empty)[self.bands.fitted])
        if len(kept) < 2:
            raise InputError(
                "the cube has the model's bands empty or marked bad; use --restore-bad-bands"
            )
        bands = replace(
            self.bands, bad=self.bands.bad | bad, empty=self.bands.empty | (empty & ~bad)
        )
        if len(kept) == len(self.low_rank.basis):
            return replace(self, bands=bands)
        # MNF filters need every band, and a spatial stage is whitened for the noise of them all.
        whole = replace(self, mnf_filters=None, spatial=None)
        return replace(storage.for_bands(whole, kept), bands=bands)

    def to_state(self) -> dict[str, Any]:
        """Nested arrays and numbers, as `model.h5` holds them."""
        return storage.to_state(self)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return storage.from_state(cls, upgraded(state))
