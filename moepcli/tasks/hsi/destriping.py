"""The bridge to the search for stripes, which sees only values that were really measured."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from moepcli.arrays import Array, Floats, Integers
from moepcli.tasks.hsi.model import Bands
from moepcli.tasks.hsi.screening import Screen, Screening
from moepcli.tasks.hsi.settings import SETTINGS
from moepcli.tasks.hsi.source import CubeSource, Sample, read_crossing
from moepcli.tasks.hsi.spatial.specks import Specks
from moepcli.tasks.hsi.stripes.detection import scene_directions
from moepcli.tasks.hsi.stripes.removal import SceneStripes
from moepcli.tasks.hsi.stripes.scene import Scene
from moepcli.tasks.hsi.stripes.search import StripeSearch
from moepcli.tasks.hsi.subspace.estimate import Estimate, Observed


@dataclass(frozen=True)
class Destriper:
    """The sample's fitted bands, as they are and as screened, and the search among them."""

    sample: Sample
    screening: Screening
    scaled: Floats
    sides: Array | None
    search: StripeSearch

    @classmethod
    def start(
        cls,
        source: CubeSource,
        sample: Sample,
        bands: Bands,
        screening: Screening,
        choice: str | float,
    ) -> Self:
        sample, screen = replace(sample, values=bands.of(sample.values)), screening.screen
        scaled, sides = screen.apply(sample.values)
        few = scaled.shape[2] <= SETTINGS.speck_bands and not screen.counts
        if specks := Specks.learn(scaled, sample.rows, sample.cols) if few else None:
            screening = replace(screening, screen=replace(screen, specks=specks))
            scaled, sides = screening.screen.apply(sample.values)
        search = start_search(source, bands, screening.screen, sample, choice, (scaled, sides))
        return cls(sample, screening, scaled, sides, search)

    def even_lines(self) -> tuple[Self, Observed]:
        """A first look with no fit, or the strongest stripes would enter the basis."""
        spectra = np.zeros((self.scaled.shape[2], 0))
        return self._renew(np.zeros_like(self.scaled), spectra, self.screening.resolution)[:2]

    def renew(self, estimate: Estimate) -> tuple[Self, Observed, Estimate]:
        """Look again with the scene taken out, and move the coefficients that stripes had bent."""
        kept = scene_directions(estimate.basis)
        spectra = estimate.basis[:, :kept].astype(np.float32)
        signal = estimate.coefficients[:, :kept] @ spectra.T
        signal += estimate.offset.astype(np.float32)
        deviations = estimate.likelihood.deviations.astype(np.float64)
        found, observed, moves = self._renew(signal.reshape(self.scaled.shape), spectra, deviations)
        estimate.coefficients[:, :kept] += moves.reshape(-1, kept)
        return found, observed, estimate

    def with_judged_masses(self, estimate: Estimate) -> Self:
        if not self.screening.suspects:
            return self
        signal = estimate.signal + estimate.offset.astype(np.float32)
        deviations = estimate.likelihood.deviations
        screening = self.screening.judged(self.sample.values, self.scaled, signal, deviations)
        if screening is self.screening:
            return self
        scaled, sides = screening.screen.apply(self.sample.values)
        return replace(self, screening=screening, scaled=scaled, sides=sides)

    def _renew(
        self, signal: Floats, spectra: Floats, deviations: Floats
    ) -> tuple[Self, Observed, Floats]:
        measured = _unclipped(self.scaled, self.sides)
        search, cube, moves = self.search.renew(measured, signal, spectra, deviations)
        if self.sides is not None:
            cube = np.where(self.sides != 0, self.scaled, cube)
        observed = Observed(cube, self.sides, self.screening.resolution, self.sample.grid)
        return replace(self, search=search), observed, moves


def scene_of(source: CubeSource, bands: Bands, screen: Screen) -> Scene:
    def read(rows: Integers, cols: Integers) -> Floats:
        return _unclipped(*screen.apply(bands.of(read_crossing(source, rows, cols))))

    return Scene(
        (*source.shape[:2], len(bands.fitted)),
        read,
        screen.zero,
        screen.may_have_stripes,
        screen.scaling.scale,
    )


def start_search(
    source: CubeSource,
    bands: Bands,
    screen: Screen,
    sample: Sample,
    choice: str | float,
    screened: tuple[Floats, Array | None],
) -> StripeSearch:
    """`screened` is the sample after `screen.apply`."""
    choice = choice if screen.may_have_stripes.mean() >= 0.5 else "off"
    scene = scene_of(source, bands, screen)
    return StripeSearch.start(scene, _unclipped(*screened), sample.rows, sample.cols, choice)


def undo_stripes(
    stripes: SceneStripes,
    scaled: Floats,
    sides: Array | None,
    rows: Integers | slice,
    cols: Integers | slice,
) -> None:
    """In place. A clipped value stays the bound that it is."""
    if not stripes.present:
        return
    clipped = None if sides is None else sides != 0
    bounds = None if clipped is None else scaled[clipped]
    stripes.undo_in_bands(scaled, rows, cols)
    if clipped is not None:
        scaled[clipped] = bounds


def _unclipped(scaled: Floats, sides: Array | None) -> Floats:
    return scaled if sides is None else np.where(sides != 0, np.nan, scaled)
