"""Mixtures of zero-mean exponential power (EP) densities: twin of `paper.model`."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from moepcli.arrays import Floats, Integers, Labels
from moepcli.paper.model import EPSILON, PARAMETERS_PER_COMPONENT
from moepcli.solver.mixture.bins import KNOTS, slopes
from moepcli.solver.mixture.e_step import normalise_all
from moepcli.storage import for_bands, stored

_log_gamma = np.vectorize(math.lgamma, otypes=[float])
_LEAST_EXPONENT = -700.0  # keeps exp away from underflow, where it is many times slower
_AT_ONCE = 512  # mixtures
_ROUNDING = 1e-9  # a smaller change of a log-density is lost in its rounding error


@dataclass(frozen=True)
class Mixtures:
    """One mixture for all columns, or one for each. The arrays are (1 or columns, components).

    A component's density is Eq. (4), p eta^(1/p) exp(-eta |e|^p) / (2 Gamma(1/p)), with p its shape
    and eta its precision. A weight of 0 marks a component that was pruned.
    """

    shapes: Floats = stored("shapes", band_axis=0)
    weights: Floats = stored("weights", band_axis=0)
    precisions: Floats = stored("precisions", band_axis=0)

    @classmethod
    def from_deviations(cls, shapes: Floats, weights: Floats, deviations: Floats) -> Self:
        """Components given by their standard deviations. The arguments broadcast to 2-D."""
        shapes, weights, deviations = (
            np.array(part, np.float64, ndmin=2, order="C")
            for part in np.broadcast_arrays(shapes, weights, deviations)
        )
        return cls(shapes, weights, (_unit_deviation(shapes) / deviations) ** shapes)

    @property
    def counts(self) -> Integers:
        """The number of components that each mixture keeps."""
        return np.asarray((self.weights > 0).sum(1))

    @property
    def k_final(self) -> int:
        return int(self.counts.max())

    @property
    def deviations(self) -> Floats:
        """Each component's standard deviation."""
        return _unit_deviation(self.shapes) * self.precisions ** (-1 / self.shapes)

    def penalty_terms(self, observed: Floats, penalty: float) -> Floats:
        """Eq. (11), P(pi; lambda), for each mixture, given its number of observed entries."""
        # log((eps + pi) / eps) in the limit of small eps, which the update of pi solves exactly.
        kept = np.where(self.weights > 0, self.weights, EPSILON)
        logs = np.log(kept / EPSILON).sum(1)
        return np.asarray(observed * penalty * PARAMETERS_PER_COMPONENT * logs)

    def log_components(self, squares: Floats = KNOTS) -> Floats:
        """Eq. (3)'s terms as logs, log(pi_k f_k), at e^2: (mixtures, components, squares)."""
        shapes, precisions = self.shapes, self.precisions
        with np.errstate(divide="ignore"):
            peak = np.log(self.weights * shapes / 2) + np.log(precisions) / shapes
        distinct, index = np.unique(shapes, return_inverse=True)
        powers = (squares ** (distinct[:, None] / 2))[index.reshape(shapes.shape)]
        log_peak = peak - _log_gamma(1 / distinct)[index.reshape(shapes.shape)]
        return np.asarray(log_peak[..., None] - precisions[..., None] * powers)

    def log_density(self, squares: Floats = KNOTS) -> Floats:
        """The log of Eq. (3), each mixture's density: (mixtures, squares)."""
        if len(self.weights) > _AT_ONCE:
            parts = np.array_split(np.arange(len(self.weights)), -(-len(self.weights) // _AT_ONCE))
            return np.vstack([for_bands(self, part).log_density(squares) for part in parts])
        terms = self.log_components(squares)
        top = terms.max(1)
        relative = np.exp(np.maximum(terms - top[:, None], _LEAST_EXPONENT))
        return np.asarray(top + np.log(relative.sum(1)))

    def responsibilities(self, squares: Floats = KNOTS) -> Floats:
        """Eq. (12), the E-step: gamma, as (mixtures, components, squares)."""
        terms = np.ascontiguousarray(self.log_components(squares))
        normalise_all(terms)
        return terms

    def weight_table(self) -> Floats:
        """sum_k gamma_k eta_k p_k |e|^(p_k - 2) in each bin: (mixtures, bins).

        These are the weights of Eq. (25), and twice `paper.factors.tangent_weights`.
        """
        log_density = self.log_density()
        table = slopes(log_density)
        # Where a density is flat, its slope cannot be computed: take that of the next bin out.
        unsure, last = -np.diff(log_density, axis=1) < _ROUNDING, table.shape[1] - 1
        places = np.where(unsure, last, np.arange(last + 1))
        return np.take_along_axis(table, np.minimum.accumulate(places[:, ::-1], 1)[:, ::-1], 1)

    def label_table(self) -> Labels:
        """The most probable component in each bin, from 1: (mixtures, bins)."""
        middles = np.sqrt(KNOTS[:-1] * KNOTS[1:])
        return np.asarray(self.log_components(middles).argmax(1) + 1, np.uint8)

    def ordered(self) -> Self:
        """The same mixtures, narrowest component first, without places that none of them uses."""
        order = np.argsort(np.where(self.weights > 0, self.deviations, np.inf), 1, kind="stable")
        parts = (self.shapes, self.weights, self.precisions)
        return type(self)(*(np.take_along_axis(p, order[:, : self.k_final], 1) for p in parts))

    def scaled(self, factors: Floats | float) -> Self:
        """The mixtures of the residuals times `factors`: one number, or one for each column."""
        column = np.reshape(factors, (-1, 1))
        parts = (self.shapes, self.weights, self.precisions * column**-self.shapes)
        return type(self)(*(part.copy() for part in np.broadcast_arrays(*parts)))

    def for_bands(self, kept: Integers) -> Self:
        """A shared mixture serves any columns."""
        return self if len(self.weights) == 1 else for_bands(self, kept)

    def joined(self, other: Self) -> Self:
        """These components and those of `other`, whose weights are taken from these."""
        rest = 1 - other.weights.sum(1, keepdims=True)
        return type(self)(
            np.hstack([self.shapes, other.shapes]),
            np.hstack([self.weights * rest, other.weights]),
            np.hstack([self.precisions, other.precisions]),
        )

    def as_lists(self) -> list[dict[str, list[float]]]:
        """Each mixture's kept components under the paper's names, for a summary."""
        return [
            {"p": p[pi > 0].tolist(), "pi": pi[pi > 0].tolist(), "eta": eta[pi > 0].tolist()}
            for p, pi, eta in zip(self.shapes, self.weights, self.precisions, strict=True)
        ]


def _unit_deviation(shapes: Floats) -> Floats:
    """The standard deviation at precision 1."""
    distinct, index = np.unique(shapes, return_inverse=True)
    deviations = np.exp((_log_gamma(3 / distinct) - _log_gamma(1 / distinct)) / 2)
    return np.asarray(deviations[index.reshape(shapes.shape)])
