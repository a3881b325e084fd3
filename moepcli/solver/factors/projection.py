"""Applying a fitted model: each row's coefficients, with the basis and the mixtures held fixed."""

import numpy as np
from numpy.typing import DTypeLike

from moepcli.arrays import Floats
from moepcli.runtime.threads import parallel_map
from moepcli.solver.factors import packed
from moepcli.solver.factors.sweep import cauchy_scores, descend, reweigh, row_blocks
from moepcli.solver.mixture.bins import KNOTS
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.model import LowRankModel

# The guard component's weight, and its deviation in cores. More weight doubts large values sooner.
_GUARD_SHARE, _GUARD_WIDTH = 1e-4, 30.0
# With this many columns, for each direction and in all, the rows' systems are much alike.
_COLUMNS_PER_DIRECTION, _MANY_COLUMNS = 5, 48
# Each start step's width: a share of the data's variance, a number of deviations, and a widening.
_START_WIDTHS = ((25.0, 4.0, 4.0), (0.5, 4.0, 4.0), (0.03, 3.0, 2.0), (0, 3.0, 1.0), (0, 2.5, 0.3))


def project(model: LowRankModel, data: Floats, *, steps: int = 12) -> Floats:
    """The coefficients of rows in the data's units, NaN where missing: (rows, rank)."""
    projector = Projector(model, data.dtype)
    coefficients = np.empty((len(data), model.rank), data.dtype)

    def fill(rows: slice) -> None:
        coefficients[rows], _ = projector.posterior(projector.centered(data[rows]), steps)

    parallel_map(fill, row_blocks(data.shape))
    return coefficients


class Projector:
    """A model's tables, and the steps of IRLS on one block of centered rows."""

    def __init__(self, model: LowRankModel, dtype: DTypeLike) -> None:
        self.model, self.dtype = model, np.dtype(dtype)
        self.basis = np.ascontiguousarray(model.basis.T, dtype)
        self.products = packed.outer(self.basis)
        self.traces = packed.for_trace(self.products)
        self.floor = np.square(model.resolution, dtype=dtype)[None]
        self.core_deviations = core_deviations(model.mixtures)
        self.mixtures = guarded_mixtures(model.mixtures, self.core_deviations)
        self.table = self.mixtures.weight_table().astype(dtype)
        self._prior = packed.pack(np.eye(model.rank, dtype=dtype))[:, None]
        self._precisions = np.resize(self.core_deviations**-2, len(model.basis)).astype(dtype)
        gram = (model.basis.T * self._precisions) @ model.basis + np.eye(model.rank)
        self._typical_covariance = np.linalg.inv(gram).astype(dtype)
        typical = np.einsum("ij,ij->j", self._typical_covariance @ self.basis, self.basis)
        self._typical_variance = self.floor + typical
        self._is_tall = len(model.basis) >= max(_COLUMNS_PER_DIRECTION * model.rank, _MANY_COLUMNS)

    def centered(self, data: Floats) -> Floats:
        """Rows in the solver's units, less the offset."""
        scaled = self.model.scaling.apply(data, self.dtype)
        scaled -= self.model.offset.astype(self.dtype)
        return scaled

    def posterior(self, centered: Floats, steps: int) -> tuple[Floats, Floats]:
        """Each row's mean and packed covariance, after `steps` (at least 1) under the mixtures."""
        coefficients, variance = self.start(centered), self._typical_variance
        for step in range(steps):
            signal = coefficients @ self.basis
            weights, weighted = reweigh(centered, signal, variance, self.table)
            # With many columns to a direction, every row's variance is small and about the same.
            own_variance = step + 1 == steps or not self._is_tall
            coefficients, covariance = self.solve(weights, weighted, invert=own_variance)
            if own_variance and step + 1 < steps:
                variance = covariance.T @ self.traces + self.floor
        return coefficients, covariance

    def start(self, centered: Floats) -> Floats:
        """Coefficients under a Cauchy loss that narrows from the data's width to the noise's.

        With many columns to a direction, one preconditioner stands in for each row's own system.
        """
        residuals = centered.copy()
        coefficients = np.zeros((len(centered), len(self.basis)), self.dtype)
        weights, scores = np.empty_like(centered), np.empty_like(centered)
        for share, width, widening in _START_WIDTHS:
            widths = share * self._precisions + width**2
            cauchy_scores(residuals, self._precisions, widths, widening, weights, scores)
            if self._is_tall:
                slope = scores @ self.basis.T - coefficients
                direction = slope @ self._typical_covariance
                rise, steps = (np.einsum("ij,ij->i", direction, x) for x in (slope, direction))
                descend(residuals, weights, direction @ self.basis, rise, steps)
                coefficients += direction * steps[:, None]
            else:
                coefficients, _ = self.solve(
                    weights, scores + weights * (coefficients @ self.basis)
                )
                residuals = centered - coefficients @ self.basis
        return coefficients

    def solve(
        self, weights: Floats, weighted: Floats, *, invert: bool = False
    ) -> tuple[Floats, Floats]:
        """Each row's posterior mean given its weights, and with `invert` its packed covariance."""
        grams = self.products @ weights.T
        grams += self._prior
        targets = self.basis @ weighted.T
        packed.solve(grams, targets, invert=invert)
        return targets.T, grams


def core_deviations(mixtures: Mixtures) -> Floats:
    """The width of the Gaussian that is as high at zero as each mixture's inner half: its core."""
    magnitudes = np.sqrt(KNOTS)
    density = np.exp(np.maximum(mixtures.log_density(), -700.0))
    inside = np.cumsum((density[:, 1:] + density[:, :-1]) * np.diff(magnitudes), 1)
    level = 0.25
    upper = np.clip(np.sum(inside < level, 1), 1, inside.shape[1] - 1)
    each = np.arange(len(inside))
    below, above = inside[each, upper - 1], inside[each, upper]
    place = np.clip((level - below) / np.maximum(above - below, 1e-300), 0, 1)
    quartile = magnitudes[upper] + place * (magnitudes[upper + 1] - magnitudes[upper])
    return np.asarray(quartile / 0.3186)  # a standard normal's |e| is below this one time in four


def guarded_mixtures(mixtures: Mixtures, core: Floats) -> Mixtures:
    """Add a faint, wide component: the fit saw a sample, and other rows may hold worse outliers."""
    wide = _GUARD_WIDTH * core[:, None]
    return mixtures.joined(Mixtures.from_deviations(np.array(0.3), np.array(_GUARD_SHARE), wide))
