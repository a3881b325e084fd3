"""The Markov random field of Algorithm 3: neighbouring entries tend to share a noise component.

The twin of `paper.field`. The fixed point, Eq. (39), gamma_k ~ pi_k f_k(e) exp(tau sum_neighbours
gamma_k), is taken as the definition. It is coordinate ascent on Eq. (38) in the form

    sum gamma (log pi f - log gamma) + tau sum_pairs gamma . gamma',

so long as no two neighbours are updated at once: hence the checkerboard. A missing entry has no
label and pulls on nothing.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from moepcli.arrays import Array, Floats, Integers, Labels
from moepcli.errors import InputError
from moepcli.options import SolverOptions
from moepcli.paper.field import COUPLING
from moepcli.runtime.kernels import kernel
from moepcli.runtime.threads import blocks, parallel_map
from moepcli.solver.factors.projection import Projector, project
from moepcli.solver.fit import NoiseFactory
from moepcli.solver.mixture.bins import KNOTS, as_bits, bin_of, place_in_bin
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.mixture.e_step import normalise
from moepcli.solver.mixture.updates import MixtureRule, maximise
from moepcli.solver.model import LowRankModel

PAPER_COUPLING = COUPLING
DEFAULT_COUPLING = 1.0

_ENTRIES_PER_TASK, _MOST_TASKS = 1 << 18, 16
_LEAST_LOG = -1e30  # stands for log 0, which cannot be interpolated or multiplied by 0


def coupling_of(options: SolverOptions) -> float:
    """tau: the user's, else the paper's under `--paper`, else ours."""
    if options.coupling is not None:
        return options.coupling
    return PAPER_COUPLING if options.paper else DEFAULT_COUPLING


@dataclass(frozen=True)
class Field:
    """Which entries of a matrix are neighbours, and how strongly their labels pull.

    The matrix's rows are the pixels of a picture of `shape`, (rows, cols[, channels]), in C order.
    Each is joined to the four beside it in its channel. With `along_columns`, an entry is also
    joined to those in the columns before and after: the adjacent frames or bands.
    """

    shape: tuple[int, ...]
    coupling: float = DEFAULT_COUPLING
    along_columns: bool = False

    @property
    def make_noise(self) -> NoiseFactory:
        """What plugs this field into EM."""
        return partial(FieldNoise, self)

    def neighbours(self) -> Integers:
        """For each row of the matrix the four rows beside it, or -1 beyond the picture's edge."""
        index = np.pad(self._index(), ((1, 1), (1, 1), (0, 0)), constant_values=-1)
        sides = (index[:-2, 1:-1], index[2:, 1:-1], index[1:-1, :-2], index[1:-1, 2:])
        return np.stack(sides, -1).reshape(-1, 4)

    def colours(self) -> list[Integers]:
        """The rows of the matrix that lie on the black squares, and those on the white."""
        index = self._index()
        black = np.indices(index.shape[:2]).sum(0) % 2 == 0
        return [index[black].ravel(), index[~black].ravel()]

    def _index(self) -> Integers:
        return np.arange(math.prod(self.shape)).reshape(*(*self.shape, 1)[:2], -1)


class FieldNoise:
    """The noise part of PMoEP-MRF. Unlike independent noise it has to keep gamma between steps."""

    def __init__(self, field: Field, mixtures: Mixtures, rule: MixtureRule) -> None:
        self.field, self.mixtures, self.rule = field, mixtures, rule
        self._neighbours, self._colours = field.neighbours(), field.colours()
        self._gamma = np.empty((0, 0, 0), np.float32)
        self._slopes = _component_slopes(mixtures)

    def update(self, squares: Floats) -> float:
        self.expect(squares)
        masses, label_terms = self._statistics(squares)
        before = self.mixtures.counts
        self.mixtures = maximise(self.mixtures, masses, self.rule)
        self._slopes = _component_slopes(self.mixtures)
        if (self.mixtures.counts < before).any():  # a pruned component's entries need new labels
            self.expect(squares)
            masses, label_terms = self._statistics(squares)
        penalties = self.mixtures.penalty_terms(masses.sum((1, 2)), self.rule.penalty)
        return float((masses * self._log_terms()).sum() + label_terms - penalties.sum())

    def restore(self, mixtures: Mixtures, squares: Floats) -> None:
        """The labels are found again, as a copy of gamma at each step would double the memory."""
        self.mixtures, self._slopes = mixtures, _component_slopes(mixtures)
        self._gamma = np.empty((0, 0, 0), np.float32)
        self.expect(squares)

    def expect(self, squares: Floats, sweeps: int = 1) -> None:
        """Eq. (39), the variational E-step. The first call starts from Eq. (12)'s labels."""
        couplings = [float(self.field.coupling)] * sweeps
        if not self._gamma.size:
            if len(squares) != len(self._neighbours):
                raise InputError(
                    f"a picture of shape {self.field.shape} has {len(self._neighbours)} pixels, "
                    f"but the matrix has {len(squares)} rows"
                )
            self._gamma = np.zeros((*squares.shape, self.mixtures.weights.shape[1]), np.float32)
            couplings.insert(0, 0.0)
        terms = np.ascontiguousarray(self._log_terms().transpose(0, 2, 1))
        graph = (self._neighbours, self.field.along_columns)
        for coupling in couplings:
            sweep = partial(_sweep, as_bits(squares), terms, self._gamma, *graph, coupling)
            for colour in self._colours:
                parallel_map(sweep, [colour[part] for part in self._tasks(len(colour))])

    def weights(self, squares: Floats, rows: slice) -> Floats:
        weights = np.empty(squares[rows].shape, np.float32)
        _weigh(as_bits(squares[rows]), self._slopes, self._gamma[rows], weights)
        return weights

    def responsibilities(self, squares: Floats) -> Floats:
        return self._gamma

    def labels(self) -> Labels:
        """Each entry's most probable component, from 1; 0 where it is missing."""
        return np.asarray((self._gamma.argmax(2) + 1) * self._gamma.any(2), np.uint8)

    def _log_terms(self) -> Floats:
        return np.maximum(self.mixtures.log_components(), _LEAST_LOG)

    def _tasks(self, rows: int) -> list[slice]:
        return blocks(
            rows, max(_ENTRIES_PER_TASK // self._gamma.shape[1], -(-rows // _MOST_TASKS), 1)
        )

    def _statistics(self, squares: Floats) -> tuple[Floats, float]:
        """Each component's histogram, and the entropy and pair terms of Eq. (38)."""
        bits, field = as_bits(squares), self.field
        graph = (self._neighbours, field.along_columns, float(field.coupling))

        def gather(rows: slice) -> tuple[Floats, float]:
            masses = np.zeros((*self.mixtures.weights.shape, len(KNOTS)))
            return masses, _tally(bits, self._gamma, *graph, rows.start, rows.stop, masses)

        masses, terms = zip(*parallel_map(gather, self._tasks(len(bits))), strict=True)
        return np.sum(masses, 0), sum(terms)


def field_labels(model: LowRankModel, noise: Floats, field: Field, sweeps: int = 5) -> Labels:
    """`model.labels` under the field, for noise in the data's units."""
    part = FieldNoise(field, model.mixtures, MixtureRule())
    with np.errstate(over="ignore"):
        scaled = np.multiply(noise, 1 / model.scaling.scale, dtype=np.float32)
        part.expect(np.square(scaled) + np.square(model.resolution, dtype=np.float32), sweeps)
    return part.labels()


def project_field(model: LowRankModel, data: Floats, field: Field, steps: int = 6) -> Floats:
    """`project` under the field: the coefficients of a whole picture's rows, or a strip's."""
    coefficients = project(model, data)
    projector = Projector(model, data.dtype)
    part = FieldNoise(field, projector.mixtures, MixtureRule())
    centered, variance = projector.centered(data), projector.floor
    filled = np.nan_to_num(centered)
    for _ in range(steps):
        with np.errstate(over="ignore"):
            squares = np.square(centered - coefficients @ projector.basis) + np.abs(variance)
        part.expect(squares)
        weights = part.weights(squares, slice(None)).astype(data.dtype)
        coefficients, covariance = projector.solve(weights, weights * filled, invert=True)
        variance = covariance.T @ projector.traces + projector.floor
    return np.ascontiguousarray(coefficients)


def _component_slopes(mixtures: Mixtures) -> Floats:
    """Each component's least-squares weight in each bin: (mixtures, bins, components)."""
    rises = np.diff(KNOTS[:, None] ** (mixtures.shapes[:, None] / 2), axis=1)
    slopes = 2 * mixtures.precisions[:, None] * rises / np.diff(KNOTS)[:, None]
    return np.ascontiguousarray(slopes * (mixtures.weights[:, None] > 0))


@kernel
def _sweep(
    bits: Array,
    terms: Floats,
    gamma: Floats,
    neighbours: Integers,
    along_columns: bool,
    coupling: float,
    rows: Integers,
) -> None:
    """Apply Eq. (39) to rows of one colour, and within a row to one column after another."""
    columns, components = gamma.shape[1:]
    scores = np.empty((components, columns))
    for i in rows:
        for j in range(columns):
            index = bin_of(bits[i, j])
            if index < 0:
                continue
            own, upper = min(j, len(terms) - 1), place_in_bin(bits[i, j])
            for k in range(components):
                pull = 0.0
                for side in range(4):
                    if neighbours[i, side] >= 0:
                        pull += gamma[neighbours[i, side], j, k]
                if along_columns and j > 0:
                    pull += gamma[i, j - 1, k]
                if along_columns and j + 1 < columns:
                    pull += gamma[i, j + 1, k]
                low, high = terms[own, index, k], terms[own, index + 1, k]
                scores[k, j] = low + upper * (high - low) + coupling * pull
            normalise(scores, j)
            for k in range(components):
                gamma[i, j, k] = scores[k, j]


@kernel
def _tally(
    bits: Array,
    gamma: Floats,
    neighbours: Integers,
    along_columns: bool,
    coupling: float,
    start: int,
    stop: int,
    masses: Floats,
) -> float:
    """Add gamma to `masses`, and return sum gamma (tau * neighbours' gamma - log gamma)."""
    total = 0.0
    for i in range(start, stop):
        above, left = neighbours[i, 0], neighbours[i, 2]  # so that each pair counts once
        for j in range(gamma.shape[1]):
            index, upper = bin_of(bits[i, j]), place_in_bin(bits[i, j])
            own = min(j, len(masses) - 1)
            for k in range(gamma.shape[2]):
                share = np.float64(gamma[i, j, k])
                if share > 0 and index >= 0:
                    masses[own, k, index] += share * (1 - upper)
                    masses[own, k, index + 1] += share * upper
                    pull = 0.0
                    pull += gamma[above, j, k] if above >= 0 else 0.0
                    pull += gamma[left, j, k] if left >= 0 else 0.0
                    pull += gamma[i, j - 1, k] if along_columns and j > 0 else 0.0
                    total += share * (coupling * pull - math.log(share))
    return total


@kernel
def _weigh(bits: Array, slopes: Floats, gamma: Floats, weights: Floats) -> None:
    """Eq. (25)'s weights: each component's slope, averaged under gamma."""
    for i in range(bits.shape[0]):
        for j in range(bits.shape[1]):
            own, index, weight = min(j, len(slopes) - 1), max(bin_of(bits[i, j]), 0), 0.0
            for k in range(gamma.shape[2]):
                weight += gamma[i, j, k] * slopes[own, index, k]
            weights[i, j] = weight
