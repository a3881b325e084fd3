"""Quantisation that is coarser than the noise. A value says only in which interval the signal lies.

That is interval censoring. Its likelihood is a box one step wide, the exponential power
of infinite p, blurred by the other noise. The errors follow the scene, so their histogram hides it.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.solver.mixture.density import Mixtures
from moepcli.tasks.hsi.noise import two_piece
from moepcli.tasks.hsi.noise.likelihood import Likelihood, Residuals, noise_kind
from moepcli.tasks.hsi.noise.shaped import FIT_PIXELS, ShapedNoise, left_out_errors
from moepcli.tasks.hsi.settings import SETTINGS

_BOX = 32.0  # a shape
_BLURS = np.array([0.05, 0.07, 0.1, 0.14, 0.2, 0.28])  # in steps
_OUTLIERS = 3e-4
_EXACT, _FAR = 0.1, 1.5  # steps: rounding errs by 0.25 on average


@dataclass(frozen=True)
class CoarseLattice(ShapedNoise):
    kind = "interval censoring"

    @classmethod
    def propose(cls, current: Likelihood, residuals: Residuals) -> Self | None:
        """Where rounding by itself makes most of a band's residual."""
        if not (current.learns_scale and current.is_per_band and residuals.steps.any()):
            return None
        start = replace(cls._from(current), growth=0 * current.growth)
        blurs = _blurs(current, residuals)
        coarse = (residuals.steps > 0) & (blurs < _BLURS[-1])
        if coarse.mean() < SETTINGS.shaped_bands:
            return None
        return start._boxed(coarse, blurs, residuals.steps)

    def refit(self, mixtures: Mixtures, residuals: Residuals) -> Self:
        return self._boxed(self.shaped, _blurs(self, residuals), residuals.steps)

    def calibrated(self, measured: Floats, restored: Floats, scores: Floats) -> Self:
        """Rounding need not keep a band's mean."""
        return self

    def describe(self, signal_deviations: Floats) -> list[dict[str, Any]]:
        blurs = self.members[:, 3]
        return noise_kind("coarse quantisation", 1 - blurs**2, "share of the variance", self.shaped)

    def _boxed(self, coarse: Mask, blurs: Floats, steps: Floats) -> Self:
        widths = np.sqrt(1 / 12 + blurs**2)
        members = np.tile(two_piece.GAUSSIAN, (len(steps), 1))
        members[:, :2], members[:, 3] = _BOX, blurs / widths
        deviations = np.maximum(widths * steps, SETTINGS.resolution)
        return self._with(coarse, members, deviations, np.full(len(steps), _OUTLIERS))


def _blurs(likelihood: Likelihood, residuals: Residuals) -> Floats:
    """Each band's other noise, in steps, by how far the residuals pass the ends of their interval.

    Under a blur b, they do so by b^2 / 2 on average.
    """
    errors = left_out_errors(likelihood, residuals, FIT_PIXELS)
    sizes = np.abs(errors) / np.where(residuals.steps > 0, residuals.steps, 1)
    near = sizes < _FAR
    excess = np.sum(np.maximum(sizes - 0.5, 0), 0, where=near) / np.maximum(near.sum(0), 1)
    blurs = _BLURS[np.abs(np.sqrt(2 * excess)[:, None] - _BLURS).argmin(1)]
    # A band that is fitted exactly has few levels because its scene has, and was not rounded.
    rounded = near.sum(0) > np.count_nonzero(sizes == sizes, 0) / 2
    rounded &= np.sum(sizes, 0, where=near) > _EXACT * near.sum(0)
    return np.asarray(np.where(rounded, blurs, _BLURS[-1]))
