"""Whether a band as a whole has lost more than its noise."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.solver.scaling import column_quantile
from moepcli.tasks.hsi.audit.scores import RemovedNoise, some_pixels
from moepcli.tasks.hsi.audit.settings import SETTINGS

_LAG = 3  # pixels: resampling makes noise alike in nearer neighbours
_CHANCE = 5.0  # standard errors


@dataclass(frozen=True)
class BandChecks:
    """For each band. `structure` is the removed values' correlation a little way along the row.

    The bands that are `overcorrected`, `shifted` or `patchy` fall back to their input. Those that
    are `structured` earn a warning. `visible` says whether enough was removed to matter.
    """

    structure: Floats
    overcorrected: Mask
    shifted: Mask
    patchy: Mask
    structured: Mask
    visible: Mask

    @classmethod
    def of(cls, scores: Floats, noise: RemovedNoise, coherent: Floats, *, neighbours: bool) -> Self:
        """From a sample's scores, and each band's number of values in patches."""
        seen = np.maximum(np.count_nonzero(scores == scores, (0, 1)), 1)
        tame = np.where(np.abs(scores) <= SETTINGS.outlier, scores, 0)
        products = np.einsum("rcb,rcb->b", tame[:, _LAG:], tame[:, :-_LAG], dtype=np.float64)
        squares = np.einsum("rcb,rcb->b", tame[:, _LAG:], tame[:, _LAG:], dtype=np.float64)
        structure = neighbours * products / np.maximum(squares, 1e-30)
        least, size, many = SETTINGS.structure
        structured = (structure > least) & (
            noise.typical * np.abs(structure) ** 0.5 > size * noise.spread
        )
        # Impulses move a mean, and skew moves a median. A band that has moved shows in both.
        pixels = scores.reshape(-1, scores.shape[2])
        medians = column_quantile(some_pixels(scores), 0.5, 0.0)
        means = (
            np.nansum(pixels, 0) / seen,
            tame.sum((0, 1)) / np.maximum((tame != 0).sum((0, 1)), 1),
        )
        shifts = np.min(np.abs([medians, *means]), 0) - _CHANCE / np.sqrt(seen)
        visible = noise.typical > SETTINGS.visible * noise.spread
        return cls(
            structure,
            visible & (noise.typical > SETTINGS.most_removed * noise.allowed),
            visible & (shifts * noise.deviation > SETTINGS.most_shift * noise.allowed),
            visible & (coherent / seen > SETTINGS.coherent_share[1]),
            structured & (structured.mean() > many),
            visible,
        )

    @property
    def fallen(self) -> Mask:
        return self.overcorrected | self.shifted | self.patchy
