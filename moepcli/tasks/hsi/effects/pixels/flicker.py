"""Flicker: noise with a fixed spectrum, whose amount is new in every pixel.

It has low rank, so the fit takes it in. But its image is white, and a scene's is not: these are the
directions of least autocorrelation (Switzer and Green's factors), if they are far above the noise.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from moepcli.arrays import Floats
from moepcli.tasks.hsi.effects.backfit import Evidence
from moepcli.tasks.hsi.effects.effect import Effect
from moepcli.tasks.hsi.effects.groups import Places
from moepcli.tasks.hsi.effects.scene import SignalModel
from moepcli.tasks.hsi.effects.settings import SETTINGS
from moepcli.tasks.hsi.source import seen_pixels

_PAIRS_PER_DIRECTION = 50
_SCENE = 0.5  # the autocorrelation from which an image is plainly a scene's
_SPARSE = 6.0  # the kurtosis from which an image is one of rare objects
_FEWEST_BANDS = 4  # in effect, of its spectrum; a single band's noise is the mixture's


@dataclass(frozen=True)
class Flicker(Effect):
    """coefficients @ `filters` are its amounts, and `loadings` the coefficients of one unit."""

    in_coefficients: ClassVar[bool] = True

    filters: Floats
    loadings: Floats
    error: float

    def remove(self, data: Floats, rows: Places, cols: Places) -> None:
        data -= data @ self.filters @ self.loadings

    def variance(self, model: SignalModel, signal_deviations: Floats) -> Floats:
        return np.asarray(np.sum((self.loadings @ model.basis.T) ** 2, 0))

    def facts(self) -> dict[str, Any]:
        return {"kind": "flicker", "count": len(self.loadings)}

    @property
    def error_share(self) -> float:
        return self.error


def find_flicker(evidence: Evidence) -> list[Flicker]:
    model, sample = evidence.model, evidence.sample
    images = np.array(model.project(sample.values), np.float32)
    evidence.found.remove_from_coefficients(images, sample.rows, sample.cols)
    seen, rank = seen_pixels(sample.values), images.shape[2]
    steps = np.vstack(
        [
            np.diff(images, axis=0)[seen[1:] & seen[:-1] & sample.adjacent(0)[:, None]],
            np.diff(images, axis=1)[seen[:, 1:] & seen[:, :-1] & sample.adjacent(1)],
        ]
    ).astype(np.float64)
    if rank < 2 or len(steps) < _PAIRS_PER_DIRECTION * rank:
        return []
    values = images[seen] - images[seen].mean(0, dtype=np.float64)
    covariance = values.T @ values / len(values) + 1e-9 * np.eye(rank)
    white = np.linalg.inv(np.linalg.cholesky(covariance)).T
    roughness, turn = np.linalg.eigh(white.T @ (steps.T @ steps) @ white / (2 * len(steps)))
    chance = 2 * np.sqrt(rank / len(steps))
    candidates = white @ turn[:, roughness > 1 - SETTINGS.white_correlation - chance]
    # Among the white images of unit variance, those in which the fit's own noise has least part.
    information = (model.basis.T / model.deviations**2) @ model.basis
    posterior = np.linalg.inv(information + np.eye(rank))
    noise, turn = np.linalg.eigh(candidates.T @ posterior @ information @ posterior @ candidates)
    filters = candidates @ turn
    amounts, loadings = values @ filters, (covariance @ filters).T
    powers = (loadings @ model.basis.T / model.deviations) ** 2
    chosen = (noise < 1 / SETTINGS.flicker_strength) & (np.mean(amounts**4, 0) < _SPARSE)
    chosen &= powers.sum(1) ** 2 > _FEWEST_BANDS * np.sum(powers**2, 1)
    # Where most of a scene is white, as with shuffled spectra, that says nothing.
    if not 0 < chosen.sum() <= np.sum(roughness < 1 - _SCENE):
        return []
    filters, loadings = filters[:, chosen].astype(np.float32), loadings[chosen].astype(np.float32)
    return [Flicker(filters, loadings, float(noise[chosen].mean()))]
