"""The noise of single values, and all that the fit and the restoration ask of it.

`Likelihood` is the paper's mixture of exponential powers. Another kind of noise is a subclass that
overrides what differs, and has a `kind` of its own under which it is stored.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.solver.factors.projection import core_deviations, guarded_mixtures
from moepcli.solver.mixture import bins
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.mixture.updates import MixtureRule, refit
from moepcli.storage import stored
from moepcli.tasks.hsi.block import Block
from moepcli.tasks.hsi.noise import kernels
from moepcli.tasks.hsi.noise.shot_noise import estimate_growth
from moepcli.tasks.hsi.settings import SETTINGS

_TOBIT_VARIANCE = 0.4  # about what is left of a unit variance beyond a bound near the mean


@dataclass(frozen=True)
class Weighing:
    """The E-step for a block: (pixels, bands) weights w and scores w e, both 0 where missing.

    For each pixel, `misfit` is its residuals' variance over the expected one, outliers aside, and
    `lost` the sums of h and of h^2 over the leverages h of its outliers and gaps, as (2, pixels).
    """

    weights: Floats
    scores: Floats
    misfit: Floats
    lost: Floats


@dataclass(frozen=True)
class Residuals:
    """What a fit leaves of (pixels, bands) centered `data`, for a likelihood to learn from.

    `levels` is each pixel's noise variance over the mean. `squares` are the expected squares of
    data - signal, divided by it. `rarity` is as in `Likelihood.weigh`. For each band,
    `signal_variances` are the posterior ones, and `variances` the same plus the finest noise that
    it can show. `steps` are those of the lattice that it was rounded to, or 0.
    """

    data: Block
    signal: Floats
    squares: Floats
    levels: Floats
    variances: Floats
    signal_variances: Floats
    rarity: Floats
    steps: Floats


@dataclass(frozen=True)
class Likelihood:
    """A residual e at centered signal s follows its band's mixture, Eq. (3), once it is divided by
    the root of 1 + growth s. All is in the solver's units, and arrays are (pixels, bands).
    """

    kind = "mixture"
    learns_scale: ClassVar[bool] = True
    """Whether the noise's level is free. If the mean fixes it, no correlation or local scale is
    sought, and no other solver may refit it."""
    weighs_by_signal: ClassVar[bool] = False
    """Whether its weights depend so much on the signal that they are worth renewing from the
    spatial stage's estimate."""
    curvature: ClassVar[float] = 0.0
    """c in the variance 1 + x + c x^2, with x = growth s. At 1/4 the deviation is linear in s."""

    mixtures: Mixtures = stored("mixtures")
    growth: Floats = stored("growth", band_axis=0)

    @classmethod
    def unfitted(cls, bands: int, *, per_band: bool) -> Self:
        """One Laplace component, which cannot take signal for a kind of noise."""
        ones = np.ones((bands if per_band else 1, 1))
        return cls(Mixtures(ones, ones, ones), np.zeros(bands))

    @classmethod
    def propose(cls, current: "Likelihood", residuals: Residuals) -> "Likelihood | None":
        """This kind of noise, if it explains a converged fit's residuals better than `current`."""
        return None

    # What a fit asks.

    def weigh(
        self, data: Block, signal: Floats, variances: Floats, leverages: Floats, rarity: Floats
    ) -> Weighing:
        """The E-step, given the signal's own `variances`, each band's leverage and each pixel's
        `rarity`, the factor by which the model's own error may widen its residuals' variance.
        """
        found = self._weigh(self.completed(data, signal), signal, variances, leverages, rarity)
        if data.variance_ratios is not None:
            found.weights[:] /= data.variance_ratios
            found.scores[:] /= np.sqrt(data.variance_ratios)
        return found

    def started(self, squares: Floats) -> Self:
        """Fitted to the squared residuals of a first, rough fit."""
        counts = bins.histogram(squares, per_column=self.is_per_band)
        return replace(self, mixtures=refit(self.mixtures, counts, MixtureRule(), 1)[0])

    def with_growth(self, residuals: Residuals) -> Self:
        growth = estimate_growth(residuals.signal, residuals.squares, self.deviations)
        return replace(self, growth=growth)

    def histograms(self, residuals: Residuals) -> Floats:
        """The bin counts of E[e^2] at each band's mean signal, to which mixtures are fitted."""
        squares = residuals.squares
        if self.growth.any():
            squares = squares / self.ratios(residuals.signal)
        return bins.histogram(squares + residuals.variances, per_column=self.is_per_band)

    def shapes(self, asked: tuple[float, ...] | None) -> tuple[float, ...] | None:
        """The shapes that its mixtures start with; None if the data choose them."""
        return asked and tuple(min(shape, 2.0) for shape in asked)

    def refit(self, mixtures: Mixtures, residuals: Residuals) -> Self:
        """The M-step, given the `mixtures` that EM made of its histograms."""
        return replace(self, mixtures=mixtures)

    def calibrated(self, measured: Floats, restored: Floats, scores: Floats) -> Self:
        """With whatever it learns from a restored sample, in the data's units."""
        return self

    def times(self, gain: float) -> Self:
        """For data whose units make its values `gain` times as large."""
        return self

    # What a restoration asks.

    def standardise(self, data: Block, signal: Floats, out: Floats | None = None) -> Floats:
        """The residuals' z-scores. A bound that the signal passes is met exactly."""
        scores = np.empty_like(signal) if out is None else out
        kernels.standardise(data.values, signal, self._bands, scores)
        if data.variance_ratios is not None:
            scores /= np.sqrt(data.variance_ratios)
        if data.censoring is not None:
            np.putmask(scores, scores * data.censoring < 0, 0)
        return scores

    def residuals(self, scores: Floats, signal: Floats) -> Floats:
        """The inverse of `standardise`."""
        linear = scores * self.deviations
        half = self._bands[1] * np.maximum(linear, 0) / 2
        return np.asarray(linear * (np.sqrt(self.ratios(signal) + half**2) + half))

    def debias_in_place(self, restored: Floats) -> None:
        """Correct the model's result, in the data's units, by what `calibrated` learned."""

    def constrain_in_place(self, restored: Floats) -> None:
        """Hold restored values, in the data's units, to what this noise allows."""

    def describe(self, signal_deviations: Floats) -> list[dict[str, Any]]:
        """Its entries of `noise_kinds`, beyond plain random noise."""
        rise = "rise of the variance over one deviation of the signal"
        return noise_kind("shot noise", self.growth * signal_deviations, rise, self.growth > 0)

    def band_facts(self) -> list[dict[str, Any]]:
        """What each band's entry of the summary's `mixtures` gains."""
        return [{}] * len(self.mixtures.weights)

    # Its properties.

    @property
    def can_weigh(self) -> bool:
        """Whether `weigh` serves. A mixture with a shape above 2 needs the paper's ALM."""
        return bool(self.mixtures.shapes.max() <= 2)

    @property
    def is_per_band(self) -> bool:
        return len(self.mixtures.weights) > 1

    @property
    def shows_stripes(self) -> Mask:
        """The bands in which a faulty line can stand out."""
        return np.ones(len(self.growth), bool)

    @cached_property
    def deviations(self) -> Floats:
        """Each band's noise at its mean signal, outliers aside."""
        return np.resize(core_deviations(self.mixtures), len(self.growth)).astype(np.float32)

    @cached_property
    def guarded(self) -> Mixtures:
        cores = self.deviations[: len(self.mixtures.weights)].astype(np.float64)
        return guarded_mixtures(self.mixtures, cores)

    def ratios(self, signal: Floats) -> Floats:
        """The noise's variance at this signal over that at the band's mean."""
        rises = signal * self._bands[0]
        if self.curvature:
            np.maximum(rises, -2, out=rises)
            rises += self.curvature * rises**2
        return np.asarray(np.maximum(1 + rises, np.float32(SETTINGS.least_ratio)))

    def completed(self, data: Block, signal: Floats) -> Floats:
        """The values at their band's usual variance, with each censored one at its expectation."""
        values = data.values
        if data.variance_ratios is not None:
            values = signal + (values - signal) / np.sqrt(data.variance_ratios)
        if data.censoring is not None:
            values = values.copy()
            kernels.expect_censored(values, signal, data.censoring, self.deviations)
        return values

    def expected_squares(self, data: Block, signal: Floats) -> Floats:
        """E[e^2] of each residual."""
        squares = self.completed(data, signal) - signal
        np.square(squares, out=squares)
        if data.censoring is not None:
            squares += (data.censoring != 0) * (_TOBIT_VARIANCE * self.deviations**2)
        return squares

    def _weigh(
        self, values: Floats, signal: Floats, variances: Floats, leverages: Floats, rarity: Floats
    ) -> Weighing:
        """w = sum_k gamma_k eta_k p_k |e|^(p_k - 2), at e^2 plus the signal's own `variances`.

        A pixel that misses in most bands is not yet fitted, rather than full of outliers, so its
        mixtures are widened to its misfit.
        """
        weights, scores = np.empty_like(values), np.empty_like(values)
        pixels = np.empty((3, len(values)), np.float32)
        pixels[0] = rarity
        table, stride = self._table.reshape(-1), bins.BIN_COUNT * self.is_per_band
        kernels.weigh(
            values,
            signal,
            variances,
            leverages,
            self._bands,
            table,
            stride,
            weights,
            scores,
            pixels,
        )
        return Weighing(weights, scores, pixels[0], pixels[1:])

    @property
    def _tail_growth(self) -> Floats | float:
        """What a positive residual e adds to its own variance, over e."""
        return 0.0

    @cached_property
    def _table(self) -> Floats:
        return self.guarded.weight_table().astype(np.float32)

    @cached_property
    def _bands(self) -> Floats:
        """What the kernels need of each band."""
        precisions, sizes = self.deviations**-2.0, np.sqrt(bins.KNOTS[::4])
        shares = np.exp(np.maximum(self.mixtures.log_density(sizes**2), -700)) * sizes
        roots = np.minimum(precisions[:, None] * sizes**2, kernels.MOST_SQUARE) ** 0.25
        usual = (shares * roots).sum(1) / shares.sum(1)
        rows = [
            self.growth,
            self._tail_growth * precisions,
            precisions,
            usual,
            0 * usual + self.curvature,
        ]
        return np.array(rows, np.float32)


def noise_kind(kind: str, sizes: Floats | float, unit: str, bands: Mask) -> list[dict[str, Any]]:
    """An entry of `noise_kinds` with the median size in these bands; none if there is no band."""
    if not bands.any():
        return []
    size = float(np.median(np.broadcast_to(sizes, bands.shape)[bands]))
    return [{"kind": kind, "size": size, "unit": unit, "bands": int(bands.sum())}]
