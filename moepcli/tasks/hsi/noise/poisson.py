"""Photon counts, whose variance is their mean."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.solver.mixture.density import Mixtures
from moepcli.storage import stored
from moepcli.tasks.hsi.noise.likelihood import Likelihood, Residuals, noise_kind
from moepcli.tasks.hsi.settings import SETTINGS

_WILD = 24.0  # times the variance: a squared residual beyond it is a fault...
_HOT = 8  # ...if it is also this many counts


@dataclass(frozen=True)
class Poisson(Likelihood):
    """`count_size` is one count in the solver's units: a band's mean count to the power -1/2.

    `origin` is the value of no count in the data's units, and `balance` scales a restored band to
    its total.
    """

    kind = "poisson"
    learns_scale: ClassVar[bool] = False

    count_size: Floats = stored("count_size", band_axis=0)
    origin: float = stored("origin")
    balance: Floats = stored("balance", band_axis=0)

    @classmethod
    def of(cls, count_size: Floats, origin: float) -> Self:
        ones = np.ones(len(count_size))
        # The sparser the counts, the less sure their rate, so the less the weights may follow it.
        growth = count_size / (1 + count_size**2 / 2)
        return cls(_gaussians(ones), growth, count_size, origin, ones)

    def started(self, squares: Floats) -> Self:
        """One component a band, for squared Pearson residuals.

        Its variance is Poisson's, 1, unless the residuals prove a larger one: read noise, or signal
        that the fit has yet to find.
        """
        seen = np.maximum(np.count_nonzero(~np.isnan(squares), 0), 1)
        squares, variances = np.nan_to_num(squares), np.full(len(seen), np.inf)
        for _ in range(3):
            limits = (_WILD * variances + (_HOT * self.count_size) ** 2).astype(np.float32)
            variances = np.maximum(np.sum(squares, 0, np.float64, where=squares < limits) / seen, 1)
        errors = np.sqrt((2 + self.count_size**2) / seen)
        return replace(self, mixtures=_gaussians(np.sqrt(np.maximum(variances - 2 * errors, 1))))

    def with_growth(self, residuals: Residuals) -> Self:
        return self

    def shapes(self, asked: tuple[float, ...] | None) -> tuple[float, ...]:
        return (2.0,)

    def refit(self, mixtures: Mixtures, residuals: Residuals) -> Self:
        return self.started(residuals.squares / self.ratios(residuals.signal) + residuals.variances)

    def calibrated(self, measured: Floats, restored: Floats, scores: Floats) -> Self:
        sound = np.abs(scores) < SETTINGS.hot_count
        counted, rates = (
            np.sum(values, 0, np.float64, where=sound)
            for values in (measured - self.origin, np.maximum(restored - self.origin, 0))
        )
        return replace(self, balance=np.clip(counted / np.maximum(rates, 1e-300), 0, 2))

    def times(self, gain: float) -> Self:
        return replace(self, origin=self.origin * gain)

    def debias_in_place(self, restored: Floats) -> None:
        """Each band keeps its total."""
        restored -= restored.dtype.type(self.origin)
        restored *= self.balance.astype(restored.dtype)
        restored += restored.dtype.type(self.origin)

    def constrain_in_place(self, restored: Floats) -> None:
        """No rate is negative."""
        np.maximum(restored, restored.dtype.type(self.origin), out=restored)

    def describe(self, signal_deviations: Floats) -> list[dict[str, Any]]:
        return noise_kind("photon counts", self.count_size**-2, "mean count", self.count_size > 0)

    @property
    def shows_stripes(self) -> Mask:
        """Sparse counts tie too often for a line to stand out."""
        return self.count_size**2 * SETTINGS.striped_counts < 1

    @property
    def _tail_growth(self) -> Floats:
        """Bernstein's bound on the Poisson tail, under which a single count is never an outlier."""
        return self.count_size / 3


def _gaussians(deviations: Floats) -> Mixtures:
    return Mixtures.from_deviations(np.array(2.0), np.array(1.0), deviations[:, None])
