"""The sampler's noise: a scale mixture of Gaussians, given by a weight for each of WIDTHS.

That family holds every EP mixture with shapes up to 2 (West, 1987). The weights follow the
residuals of the draws by stochastic EM.
"""

from functools import cache

import numpy as np

from moepcli.arrays import Floats
from moepcli.solver.mixture import bins
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.mixture.selection import open_mixtures
from moepcli.solver.mixture.updates import MixtureRule, refit
from moepcli.solver.sampling.gibbs import WIDTHS

EXACT_WIDTH = 30 * WIDTHS[0]
"""A residual below this counts as no noise at all."""

_EXACT_MARGIN = 8  # deviations of a width that must fit below that
_EXACT_SHARE = 0.25  # of the entries on such widths, from which the noise counts as sparse
_LEAST_LOG = -200  # of a relative density, so that none is 0
_EM_STEPS = 10
_SMOOTHING = 0.004  # the share of a weight that flows to its neighbours, so that noise can narrow
_LEAST_WEIGHT = 1e-9  # no width is ever ruled out
_MIDDLES = np.sqrt(bins.KNOTS[:-1] * bins.KNOTS[1:])


class NoiseLearner:
    """The weights, free or held to an EP mixture of the given shapes."""

    def __init__(self, residuals: Floats, shapes: tuple[float, ...] | None) -> None:
        # Wide noise at first, so that the chain can leave the mode that EM gave it.
        wide = np.where(np.nanmedian(np.abs(residuals)) < WIDTHS, WIDTHS**-0.5, _LEAST_WEIGHT)
        self.weights: Floats = wide / wide.sum()
        self._shapes = shapes
        self._mixtures: Mixtures | None = None

    def update(self, counts: Floats) -> None:
        """Follow a histogram of the draws' squared residuals."""
        if self._shapes is not None:
            masses = masses_of(counts)
            start = self._mixtures or open_mixtures(masses, self._shapes)
            self._mixtures, _ = refit(start, masses, MixtureRule(), _EM_STEPS)
            counts = np.exp(self._mixtures.log_density(_MIDDLES)[0]) * np.diff(np.sqrt(bins.KNOTS))
        filled = counts > 0
        relative, shares = _likelihoods()[0][filled], counts[filled] / counts.sum()
        for _ in range(_EM_STEPS):
            weights = self.weights * (shares / (relative @ self.weights) @ relative)
            flow = _SMOOTHING * np.diff(weights)
            weights[:-1] += flow
            weights[1:] -= flow
            self.weights = weights + _LEAST_WEIGHT


def masses_of(counts: Floats) -> Floats:
    """Counts in bins as masses at knots, for one mixture."""
    return np.convolve(counts, [0.5, 0.5])[None]


def noise_table(weights: Floats) -> Floats:
    """The scale mixture in the form that `draw_rows` takes."""
    relative, top = _likelihoods()
    running = np.cumsum(np.vstack([relative * weights, weights]), 1)
    return np.column_stack([running / running[:, -1:], np.log(running[:, -1]) + np.append(top, 0)])


def median_width(weights: Floats) -> float:
    return float(WIDTHS[np.searchsorted(np.cumsum(weights), 0.5)])


def strong_directions(basis: Floats, weights: Floats) -> int:
    """How many directions stand above the noise. A jump along a weaker one would always fail."""
    return max(int((np.square(basis).mean(0) > median_width(weights) ** 2).sum()), 1)


def is_exact(weights: Floats) -> bool:
    """Whether the noise has shrunk to the finest widths: many entries have none at all."""
    return bool(weights[WIDTHS < EXACT_WIDTH / _EXACT_MARGIN].sum() > _EXACT_SHARE)


def exact_entries(data: Floats, signal: Floats) -> Floats:
    """Least-squares weights: 1 on the entries that have no noise, and 0 on the others."""
    return np.asarray(np.abs(data - signal) < EXACT_WIDTH, np.float64)


@cache
def _likelihoods() -> tuple[Floats, Floats]:
    """Each width's density in each bin over the bin's highest, and the log of that highest."""
    logs = -_MIDDLES[:, None] / (2 * WIDTHS**2) - np.log(WIDTHS)
    top = logs.max(1)
    return np.exp(np.maximum(logs - top[:, None], _LEAST_LOG)), top
