"""The noise side of EM: what a part must offer, and the paper's independent labels."""

from typing import Protocol

import numpy as np

from moepcli.arrays import Floats
from moepcli.solver.mixture import bins
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.mixture.updates import MixtureRule, refit


class Noise(Protocol):
    """A model of the residuals. `squares` is always the whole matrix of E[e^2], NaN if missing."""

    mixtures: Mixtures

    def update(self, squares: Floats) -> float:
        """Steps 2 to 4 of Algorithm 2 or 3. Returns Eq. (10), or its bound under a field."""

    def restore(self, mixtures: Mixtures, squares: Floats) -> None:
        """Undo an update: go back to the `mixtures` that were fitted to these `squares`."""

    def weights(self, squares: Floats, rows: slice) -> Floats:
        """These rows' least-squares weights, 0 where missing. Called from several threads."""

    def responsibilities(self, squares: Floats) -> Floats:
        """gamma, as (rows, columns, components), 0 where missing. Only ALM needs it whole."""


class IndependentNoise:
    """Each entry draws its component on its own, so a histogram is all that the mixture needs."""

    def __init__(self, mixtures: Mixtures, rule: MixtureRule, steps: int = 3) -> None:
        self.mixtures, self.rule, self.steps = mixtures, rule, steps
        self._table = np.empty(0, np.float32)

    def update(self, squares: Floats) -> float:
        masses = bins.histogram(squares, per_column=len(self.mixtures.weights) > 1)
        mixtures, likelihoods = refit(self.mixtures, masses, self.rule, self.steps)
        self.restore(mixtures, squares)
        penalties = self.mixtures.penalty_terms(masses.sum(1), self.rule.penalty)
        return float((likelihoods - penalties).sum())

    def restore(self, mixtures: Mixtures, squares: Floats) -> None:
        self.mixtures, self._table = mixtures, mixtures.weight_table().astype(np.float32)

    def weights(self, squares: Floats, rows: slice) -> Floats:
        return bins.look_up(self._table, squares[rows])

    def responsibilities(self, squares: Floats) -> Floats:
        at_knots = self.mixtures.responsibilities().astype(np.float32)
        in_bins = (at_knots[..., :-1] + at_knots[..., 1:]) / 2
        tables = np.ascontiguousarray(in_bins.transpose(1, 0, 2))
        return np.stack([bins.look_up(table, squares) for table in tables], -1)
