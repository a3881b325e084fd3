"""Each photograph's light, with the basis held fixed.

A grazing light leaves most of a photograph dark, and a robust loss alone would settle on no light
at all and call the lit rest an outlier. So several starts are refined, and the best one is kept.
"""

from dataclasses import dataclass, replace

import numpy as np

from moepcli.arrays import Floats
from moepcli.solver.factors.least_squares import improve_rows
from moepcli.tasks.faces.settings import SETTINGS
from moepcli.tasks.faces.shading import Limits, Sample, ambient_gains


def find_lights(
    sample: Sample, basis: Floats, ambient: Floats, typical: float, known: Floats
) -> tuple[Floats, Floats]:
    """The lights and the ambient gains of photographs that the model has not seen."""
    data = sample.data
    search = LightSearch(data, basis, ambient, sample.limits, typical)
    lights = search.best(known)
    gains = ambient_gains(data, ambient, basis @ lights.T < ambient, np.ones(len(lights)))
    search = replace(search, floor=ambient * gains)
    return replace(search, share=0).refined(search.best(known, lights)), gains


@dataclass(frozen=True)
class LightSearch:
    """`data` and `floor` are pixels x images, `basis` pixels x rank.

    An error of a few `typical` ones and `share` of the value is tolerated: the model misses bright
    values by more.
    """

    data: Floats
    basis: Floats
    floor: Floats
    limits: Limits
    typical: float
    share: float = SETTINGS.light_fraction

    def best(self, known: Floats, own: Floats | None = None) -> Floats:
        """Images x rank. `known` holds other photographs' lights, and `own` a guess for these."""
        candidates = [self.refined(self._matched(known)), self.refined(self._linear())]
        if own is not None:
            candidates.append(own)
        choice = np.argmin([self._losses(lights) for lights in candidates], 0)
        return np.asarray(np.stack(candidates)[choice, np.arange(len(choice))], np.float32)

    def refined(self, lights: Floats) -> Floats:
        """Reweighted least squares under Cauchy's loss."""
        for _ in range(SETTINGS.light_steps):
            signal = self.basis @ lights.T.astype(np.float32)
            errors, tolerances = self._errors(signal)
            informative = ~(signal < self.floor) & ~(self.limits.reached(self.data) & (errors == 0))
            lights = self._solve(lights, np.nan_to_num(informative / (errors**2 + tolerances**2)))
        return lights

    def _errors(self, signal: Floats, pixels: slice = slice(None)) -> tuple[Floats, Floats]:
        """Errors, and their tolerances."""
        data = self.data[pixels]
        errors = data - self.limits.show(signal, self.floor[pixels])
        return errors, SETTINGS.outlier_errors * self.typical + self.share * np.abs(data)

    def _losses(self, lights: Floats, pixels: slice = slice(None)) -> Floats:
        errors, tolerances = self._errors(self.basis[pixels] @ lights.T, pixels)
        return np.asarray(np.nansum(np.log1p(np.square(errors / tolerances)), 0))

    def _linear(self) -> Floats:
        """Least squares, mainly on what is lit."""
        measured = ~(self.limits.reached(self.data) | np.isnan(self.data))
        is_dim = self.data < SETTINGS.dim_level * self.floor
        weights = np.where(measured, np.where(is_dim, SETTINGS.dim_weight, 1.0), 0.0)
        return self._solve(np.zeros((self.data.shape[1], self.basis.shape[1])), weights)

    def _matched(self, known: Floats) -> Floats:
        """The known light that suits each photograph best."""
        known = known[:: -(-len(known) // SETTINGS.known_lights)]
        pixels = slice(None, None, len(self.data) // SETTINGS.matching_pixels | 1)
        count = self.data.shape[1]
        losses = [self._losses(np.tile(light, (count, 1)), pixels) for light in known]
        return np.asarray(known[np.argmin(losses, 0)])

    def _solve(self, lights: Floats, weights: Floats) -> Floats:
        basis = self.basis.astype(np.float64)
        return improve_rows(self.data.T, lights, basis, weights.T.astype(np.float64))
