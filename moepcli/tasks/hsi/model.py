"""What is learned about a sensor and a scene's materials, and is saved as `model.h5`."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from moepcli import storage
from moepcli.arrays import Floats, Integers, Mask
from moepcli.errors import InputError
from moepcli.solver.factors.projection import core_deviations
from moepcli.solver.model import LowRankModel
from moepcli.tasks.hsi.noise.clipping import Bounds
from moepcli.tasks.hsi.noise.correlation import WHITE, BandCorrelation
from moepcli.tasks.hsi.noise.counts import Counts
from moepcli.tasks.hsi.noise.likelihood import Likelihood
from moepcli.tasks.hsi.noise.stuck import StuckValues
from moepcli.tasks.hsi.residual.features import FeatureFinder
from moepcli.tasks.hsi.residual.patches import PATCH_REACH, PatchTest
from moepcli.tasks.hsi.residual.rays import Rays
from moepcli.tasks.hsi.screening import Screen
from moepcli.tasks.hsi.settings import SETTINGS
from moepcli.tasks.hsi.spatial.specks import Specks
from moepcli.tasks.hsi.subspace.projection import Projector
from moepcli.tasks.hsi.subspace.whitening import GAP_REACH, SpatialStage, Whitening
from moepcli.tasks.hsi.subspace.working import WorkingData, matched_filters

_FIELD_REACH = 8  # a label's pull further away than this is negligible


@dataclass(frozen=True)
class Bands:
    """Why a band is left as it is. Each mask has one value for every band of the cube."""

    constant: Mask
    bad: Mask
    empty: Mask

    @property
    def fitted(self) -> Integers:
        return np.flatnonzero(~(self.constant | self.bad | self.empty))

    def select(self, cube: Floats) -> Floats:
        """The fitted bands of a cube, as (pixels, bands)."""
        pixels, fitted = cube.reshape(-1, cube.shape[-1]), self.fitted
        return pixels if len(fitted) == pixels.shape[1] else pixels.take(fitted, 1)

    def of(self, cube: Floats) -> Floats:
        """The same, as rows x cols x bands."""
        return self.select(cube).reshape(*cube.shape[:2], -1)

    def per_band(self, values: list[Any], otherwise: Any) -> list[Any]:
        """A value for every band, from one for each fitted band."""
        known = dict(zip(self.fitted.tolist(), values, strict=True))
        return [known.get(band, otherwise) for band in range(len(self.bad))]

    def left_alone(self) -> dict[str, list[int]]:
        return {reason: np.flatnonzero(mask).tolist() for reason, mask in asdict(self).items()}


@dataclass(frozen=True)
class NoiseStructure:
    """What is known of the noise beside its mixtures, in the solver's units.

    `growth` is as in `Likelihood`; `weights`, `deviations` and the correlations are those of the
    working data, which was worth `samples` pixels. `unevenness`, from 0 to 1, is how far the level
    varies over the scene, as it does across a swath.
    """

    growth: Floats
    weights: Floats
    deviations: Floats
    across_pixels: Floats
    along_bands: BandCorrelation | None = None
    samples: float = 10_000.0
    unevenness: float = 0.0

    @classmethod
    def of(cls, working: WorkingData, growth: Floats) -> Self:
        shared = (working.across_pixels, working.along_bands)
        return cls(growth, working.weights, working.deviations, *shared, working.count)

    @classmethod
    def white(cls, low_rank: LowRankModel, growth: Floats | None = None) -> Self:
        deviations = np.resize(core_deviations(low_rank.mixtures), len(low_rank.basis))
        growth = np.zeros(len(deviations)) if growth is None else growth
        return cls(growth, deviations**-2, deviations, WHITE)

    def for_bands(self, kept: Integers) -> Self:
        return replace(
            self,
            growth=self.growth[kept],
            weights=self.weights[kept],
            deviations=self.deviations[kept],
            along_bands=self.along_bands and self.along_bands.for_bands(kept),
        )


@dataclass(frozen=True)
class CubeModel:
    """Everything but `bands` speaks of the fitted bands only. Stripes belong to a scene, not here.

    A `plain` model is a published method, applied with none of our additions. `coupling` is the
    MRF's tau, if there is one, and `mnf_filters` take a pixel to its MNF coefficients.
    `extremes` are the largest sizes of the centered signal in the sample, for `Projector`.
    """

    bands: Bands
    screen: Screen
    low_rank: LowRankModel
    noise: NoiseStructure
    spatial: SpatialStage | None = None
    patches: PatchTest | None = None
    rays: Rays | None = None
    plain: bool = False
    coupling: float | None = None
    mnf_filters: Floats | None = None
    extremes: Floats | None = None

    @classmethod
    def published(cls, bands: Bands, low_rank: LowRankModel, coupling: float | None) -> Self:
        width = len(low_rank.basis)
        screen = Screen(low_rank.scaling, StuckValues.none(width), Bounds.none(width))
        noise = NoiseStructure.white(low_rank)
        return cls(bands, screen, low_rank, noise, plain=True, coupling=coupling)

    @property
    def shows_pixel_levels(self) -> bool:
        """Whether a pixel's residual has enough bands to show its own noise level."""
        spare = len(self.low_rank.basis) - self.low_rank.rank
        return spare >= SETTINGS.uneven_bands and not self.screen.counts

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.low_rank.mixtures, self.noise.growth, self.screen.quanta)

    @cached_property
    def projector(self) -> Projector:
        floor = self.low_rank.resolution**2
        return Projector(
            self.low_rank.basis, self.likelihood, self.noise.weights, floor, self.extremes
        )

    @cached_property
    def features(self) -> FeatureFinder:
        shared = self.noise.along_bands
        return FeatureFinder(self.likelihood, shared.run_variance if shared else 1.0)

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
            return Whitening.of(noise.along_bands.whitener @ white, 1.0)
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
    def check_reach(self) -> int:
        """How many rows of residuals beyond its own the check of a pixel needs."""
        return 0 if self.plain else PATCH_REACH

    @property
    def spatial_passes(self) -> int:
        """With few bands each one counts, so outliers are judged again against the neighbours."""
        few = len(self.noise.growth) <= SETTINGS.two_pass_bands
        return 2 if few and not self.noise.along_bands else 1

    def fit_reach(self, *, gaps: bool) -> int:
        """How many rows of screened data beyond its own a pixel's coefficients depend on."""
        field = _FIELD_REACH * (self.coupling is not None) + (self.noise.unevenness > 0)
        gap = GAP_REACH * gaps
        if self.spatial is None:
            return field + gap
        return field + (self.spatial.prior.reach + gap) * self.spatial_passes

    @property
    def halo(self) -> int:
        return self.screen.reach + self.fit_reach(gaps=True) + self.check_reach

    def for_bands(self, bad: Mask) -> Self:
        """The model for another cube, which marks these of its bands bad."""
        if len(bad) != len(self.bands.bad):
            raise InputError(
                f"the cube has {len(bad)} bands but the model was fitted to {len(self.bands.bad)}; "
                "use a model of the same sensor, or none"
            )
        kept = np.flatnonzero(~bad[self.bands.fitted])
        if len(kept) < 2:
            raise InputError("the cube marks the model's bands as bad; use --restore-bad-bands")
        bands = replace(self.bands, bad=self.bands.bad | bad)
        if len(kept) == len(self.noise.growth):
            return replace(self, bands=bands)
        return replace(
            self,
            bands=bands,
            screen=self.screen.for_bands(kept),
            low_rank=storage.for_bands(self.low_rank, kept),
            noise=self.noise.for_bands(kept),
            patches=self.patches and self.patches.for_bands(kept),
            mnf_filters=None,  # they need every band, so least squares takes their place
            extremes=None if self.extremes is None else self.extremes[kept],
            rays=self.rays and self.rays.for_bands(kept),
        )

    def to_state(self) -> dict[str, Any]:
        """Nested arrays and numbers. The keys are part of the format of `model.h5`."""
        state = asdict(self) | {"low_rank": storage.to_state(self.low_rank)}
        screen, noise = state.pop("screen"), state["noise"]
        del screen["scaling"]  # the low-rank model has it
        return state | screen | {"growth": noise.pop("growth")}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Version 1 lacks the bounds, counts, specks, noise structure, patch test and rays."""

        def optional(key: str, kind: Any, within: dict[str, Any] = state) -> Any:
            return kind(**within[key]) if within.get(key) else None

        low_rank, growth = storage.from_state(LowRankModel, state["low_rank"]), state["growth"]
        screen = Screen(
            low_rank.scaling,
            StuckValues.from_state(state["stuck"]),
            optional("bounds", Bounds) or Bounds.none(len(growth)),
            optional("counts", Counts),
            optional("specks", Specks),
        )
        noise = NoiseStructure.white(low_rank, growth)
        if stored := state.get("noise"):
            along_bands = optional("along_bands", BandCorrelation, stored)
            noise = NoiseStructure(growth, **stored | {"along_bands": along_bands})
        return cls(
            Bands(**state["bands"]),
            screen,
            low_rank,
            noise,
            state["spatial"] and SpatialStage.from_state(state["spatial"]),
            optional("patches", PatchTest),
            optional("rays", Rays),
            state["plain"],
            state["coupling"],
            state.get("mnf_filters"),
            state.get("extremes"),
        )
