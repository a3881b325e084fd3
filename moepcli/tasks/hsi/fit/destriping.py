"""The bridge from the fit to the search for effects, which sees only what was really measured."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from moepcli.arrays import Floats, Integers
from moepcli.cube_options import CubeOptions
from moepcli.tasks.hsi.bands import Bands
from moepcli.tasks.hsi.block import Block
from moepcli.tasks.hsi.effects.lines.detection import scene_directions
from moepcli.tasks.hsi.effects.scene import ScaledScene
from moepcli.tasks.hsi.effects.search import StripeSearch
from moepcli.tasks.hsi.fit.estimate import Estimate, Observed
from moepcli.tasks.hsi.noise.likelihood import Likelihood
from moepcli.tasks.hsi.screen.examination import Screening
from moepcli.tasks.hsi.screen.impulses import SpatialImpulses
from moepcli.tasks.hsi.screen.screen import Screen
from moepcli.tasks.hsi.settings import SETTINGS
from moepcli.tasks.hsi.source import CubeSample, CubeSource, read_subgrid


@dataclass(frozen=True)
class Destriper:
    """The sample's fitted bands, as they are and as screened, and the search among them."""

    sample: CubeSample
    screening: Screening
    screened: Block
    search: StripeSearch

    @classmethod
    def start(
        cls,
        source: CubeSource,
        sample: CubeSample,
        bands: Bands,
        screening: Screening,
        options: CubeOptions,
    ) -> Self:
        sample = sample.of_bands(bands.of)
        screen = screening.screen.knowing(sample)
        screening = replace(screening, screen=screen)
        screened, likelihood = (
            screen.of_sample(sample),
            screening.likelihood,
        )
        few = len(bands.fitted) <= SETTINGS.spatial_impulse_bands
        if few and sample.neighbours and likelihood.learns_scale:
            impulses = SpatialImpulses.learn(screened.values, sample.rows, sample.cols)
            screening = replace(screening, screen=replace(screen, impulses=impulses))
            screened = screening.screen.of_sample(sample)
        scene = scene_of(source, bands, screening.screen, likelihood, options)
        return cls(
            sample, screening, screened, start_search(scene, sample, screened, options.stripes)
        )

    def even_lines(self) -> tuple[Self, Observed]:
        """A first look with no fit, or the strongest stripes would enter the basis."""
        signal, resolution = np.zeros_like(self.screened.values), self.screening.resolution
        return self._renew(signal, np.zeros((len(resolution), 0)), resolution)[:2]

    def renew(self, estimate: Estimate) -> tuple[Self, Observed, Estimate]:
        """Look again with the scene taken out, and move the coefficients that stripes had bent."""
        kept = scene_directions(estimate.basis)
        spectra = estimate.basis[:, :kept].astype(np.float32)
        signal = estimate.coefficients[:, :kept] @ spectra.T
        signal += estimate.offset.astype(np.float32)
        deviations = estimate.likelihood.deviations.astype(np.float64)
        shape = self.screened.values.shape
        found, observed, moves = self._renew(signal.reshape(shape), spectra, deviations)
        coefficients = estimate.coefficients.copy()
        coefficients[:, :kept] += moves.reshape(-1, kept)
        return found, observed, replace(estimate, coefficients=coefficients)

    def with_judged_repeats(self, estimate: Estimate) -> Self:
        if not self.screening.suspects:
            return self
        signal = estimate.signal + estimate.offset.astype(np.float32)
        cube, deviations = self.sample.values, estimate.likelihood.deviations
        screening = self.screening.judged(cube, self.screened.values, signal, deviations)
        if screening is self.screening:
            return self
        screened = screening.screen.of_sample(self.sample)
        return replace(self, screening=screening, screened=screened)

    def _renew(
        self, signal: Floats, spectra: Floats, deviations: Floats
    ) -> tuple[Self, Observed, Floats]:
        search, cube, moves = self.search.renew(
            self.screened.uncensored, signal, spectra, deviations
        )
        block, resolution = self.screened.corrected(cube), self.screening.resolution
        return (
            replace(self, search=search),
            Observed(block, resolution, self.screening.steps, self.sample.grid),
            moves,
        )


def scene_of(
    source: CubeSource, bands: Bands, screen: Screen, noise: Likelihood, options: CubeOptions
) -> ScaledScene:
    def read(rows: Integers, cols: Integers) -> Floats:
        return screen.apply(bands.of(read_subgrid(source, rows, cols)), rows, cols).uncensored

    shape = (*source.shape[:2], len(bands.fitted))
    scale, saturates = screen.scaling.scale, screen.limits.saturated
    detectors, removes = getattr(source, "detectors", None), "outliers" not in options.keep
    return ScaledScene(
        shape, read, screen.zero, noise.shows_stripes, scale, saturates, detectors, removes
    )


def start_search(
    scene: ScaledScene, sample: CubeSample, screened: Block, choice: str | float
) -> StripeSearch:
    choice = choice if scene.eligible.mean() >= 0.5 else "off"
    return StripeSearch.start(scene, screened.uncensored, sample.rows, sample.cols, choice)
