"""Each photograph's light, with the basis held fixed.

A grazing light leaves most of a photograph dark, and a robust loss alone would settle on no light
at all and call the lit rest an outlier. So several starts are refined, and the best one is kept.
"""

from dataclasses import dataclass, replace

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.solver.factors.least_squares import improve_rows
from moepcli.solver.scaling import column_quantile
from moepcli.tasks.faces.settings import SETTINGS
from moepcli.tasks.faces.shading import Limits, Prediction, Sample, ambient_gains


def find_lights(
    sample: Sample, basis: Floats, ambient: Floats, typical: float, known: Floats
) -> tuple[Floats, Floats, Floats]:
    """The lights, ambient gains and exposures of photographs that the model has not seen.

    A dim photograph has a grazing light, or else a shorter exposure, which dims its shadows and
    its errors too. So it is solved at the model's exposure, at its set's and at its own.
    The likeliest of these stands unless another fits plainly better.
    """
    own = exposures(sample.data, basis, known)
    guesses = [np.ones_like(own), np.full_like(own, np.median(own)), own]
    if len(own) >= SETTINGS.images_per_rank * basis.shape[1]:  # so many lights are not all grazing
        guesses.insert(0, guesses.pop(1))
    tried: list[Floats] = []
    for guess in guesses:
        guess = np.where(is_other_exposure(guess), guess, 1)
        tried += [] if any((guess == earlier).all() for earlier in tried) else [guess]
    found = [_at_exposure(sample, basis, ambient, typical, known, guess) for guess in tried]
    finest = typical * np.min(tried, 0)

    def losses(lights: Floats, gains: Floats) -> Floats:
        errors = Prediction(sample.data, basis @ lights.T, ambient * gains, sample.limits).errors
        return np.asarray(np.nansum(np.log(errors + finest), 0))

    scores = np.array([losses(*pair) for pair in found])
    scores[1:] += SETTINGS.least_exposure_gain * np.count_nonzero(~np.isnan(sample.data), 0)
    best = scores.argmin(0), np.arange(len(own))
    lights, gains = (np.stack(part)[best] for part in zip(*found, strict=True))
    return lights, gains, np.stack(tried)[best]


def exposures(data: Floats, basis: Floats, known: Floats) -> Floats:
    """Each photograph's brightness over that under the usual one of the `known` lights."""
    level = SETTINGS.bright_quantile
    seen = ~np.isnan(data).all(1)
    usual = np.median(column_quantile(np.abs(basis[seen] @ known.T), level, 0)) if seen.any() else 0
    own = column_quantile(np.abs(data), level, 0)
    return np.asarray(np.divide(own, usual, out=np.ones_like(own), where=own * usual > 0))


def is_other_exposure(ratios: Floats | float) -> Mask:
    return np.asarray(np.abs(np.log(ratios)) > np.log(SETTINGS.other_exposure))


def _at_exposure(
    sample: Sample, basis: Floats, ambient: Floats, typical: float, known: Floats, exposure: Floats
) -> tuple[Floats, Floats]:
    data, floor = sample.data, ambient * exposure
    search = LightSearch(data, basis, floor, sample.limits, typical, exposure=exposure)
    lights = search.best(known)
    gains = ambient_gains(data, floor, basis @ lights.T < floor, np.ones(len(lights)))
    search = replace(search, floor=floor * gains)
    return replace(search, share=0).refined(search.best(known, lights)), gains * exposure


@dataclass(frozen=True)
class LightSearch:
    """`data` and `floor` are pixels x images, `basis` pixels x rank.

    An error of a few `typical` ones and `share` of the value is tolerated: the model misses bright
    values by more. `exposure` is each image's factor on `typical` and on the known lights.
    """

    data: Floats
    basis: Floats
    floor: Floats
    limits: Limits
    typical: float
    share: float = SETTINGS.light_fraction
    exposure: Floats | float = 1.0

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
        typical = self.typical * self.exposure
        return errors, SETTINGS.outlier_errors * typical + self.share * np.abs(data)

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
        factors = (self.exposure * np.ones(self.data.shape[1], known.dtype))[:, None]
        losses = [self._losses(factors * light, pixels) for light in known]
        return np.asarray(factors * known[np.argmin(losses, 0)])

    def _solve(self, lights: Floats, weights: Floats) -> Floats:
        basis = self.basis.astype(np.float64)
        return improve_rows(self.data.T, lights, basis, weights.T.astype(np.float64))
