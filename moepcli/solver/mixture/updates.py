"""EM for the mixture alone, on histograms of the squared residual: twin of `paper.updates`.

Every EP mixture in the package is fitted here. In the kernels, `shares` is (components, knots):
each knot's mass times gamma. `low` and `high` bound the knots that have any mass.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from moepcli.arrays import Floats, Integers
from moepcli.paper.model import PARAMETERS_PER_COMPONENT
from moepcli.runtime.kernels import kernel
from moepcli.runtime.threads import blocks, parallel_map
from moepcli.solver.mixture.bins import KNOTS
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.mixture.e_step import normalise

FREE_SHAPES = (0.2, 0.3, 0.5, 0.75, 1.0, 1.5, 2.0)
"""The shapes among which a component chooses when the data decide."""

_MIXTURES_PER_TASK = 32
_SETTLED_GAIN = 1e-6  # log-likelihood per entry
_LEAST_WEIGHT = 1e-12  # a component below it is pruned


@dataclass(frozen=True)
class MixtureRule:
    """How mixtures are updated: the penalty lambda, and whether shapes may change."""

    penalty: float = 0.0
    free_shapes: bool = False


def refit(
    mixtures: Mixtures, masses: Floats, rule: MixtureRule, steps: int
) -> tuple[Mixtures, Floats]:
    """Up to `steps` of Eqs. (12) to (14) on (mixtures, knots) masses; and Eq. (8) for each."""
    shapes, choices, weights, precisions = _working_copy(mixtures, rule)
    powers, likelihoods = _powers(tuple(shapes)), np.zeros(len(masses))

    def run(part: slice) -> None:
        _run_steps(
            masses[part],
            choices[part],
            weights[part],
            precisions[part],
            shapes,
            powers,
            float(rule.penalty),
            rule.free_shapes,
            steps,
            likelihoods[part],
        )

    parallel_map(run, blocks(len(masses), _MIXTURES_PER_TASK))
    return Mixtures(shapes[choices], weights, precisions), likelihoods


def maximise(mixtures: Mixtures, component_masses: Floats, rule: MixtureRule) -> Mixtures:
    """Eqs. (13) and (14) alone, from (mixtures, components, knots) masses weighted by gamma."""
    shapes, choices, weights, precisions = _working_copy(mixtures, rule)
    powers, low, high = _powers(tuple(shapes)), 0, len(KNOTS)
    for index, shares in enumerate(np.ascontiguousarray(component_masses, np.float64)):
        if shares.any():
            own = (choices[index], weights[index], precisions[index], shapes, powers)
            _update_weights(shares, low, high, weights[index], float(rule.penalty))
            _update_precisions(shares, low, high, *own, rule.free_shapes)
    return Mixtures(shapes[choices], weights, precisions)


def _working_copy(mixtures: Mixtures, rule: MixtureRule) -> tuple[Floats, Integers, Floats, Floats]:
    """The shapes on offer, and for the kernels to change: each one's index there, pi and eta."""
    shapes = np.union1d(mixtures.shapes, FREE_SHAPES if rule.free_shapes else ())
    choices = np.ascontiguousarray(np.searchsorted(shapes, mixtures.shapes))
    weights, precisions = (np.array(p, order="C") for p in (mixtures.weights, mixtures.precisions))
    return shapes, choices, weights, precisions


@cache
def _powers(shapes: tuple[float, ...]) -> Floats:
    """|e|^p at each knot."""
    return np.asarray(KNOTS ** (np.array(shapes)[:, None] / 2))


@kernel
def _run_steps(
    masses: Floats,
    choices: Integers,
    weights: Floats,
    precisions: Floats,
    shapes: Floats,
    powers: Floats,
    penalty: float,
    free_shapes: bool,
    steps: int,
    likelihoods: Floats,
) -> None:
    shares = np.empty((weights.shape[1], masses.shape[1]))
    for g in range(len(masses)):
        low, high, total = masses.shape[1], 0 * g, 0.0  # a literal 0 would compile twice
        for b in range(masses.shape[1]):
            if masses[g, b] > 0:
                low, high, total = min(low, b), b + 1, total + masses[g, b]
        own = (choices[g], weights[g], precisions[g], shapes, powers)
        for step in range(steps + 1 if total > 0 else 0):
            before = likelihoods[g]
            likelihoods[g] = _expect(masses[g], low, high, *own, shares)
            if step == steps or (step and abs(likelihoods[g] - before) < _SETTLED_GAIN * total):
                break
            _update_weights(shares, low, high, weights[g], penalty)
            _update_precisions(shares, low, high, *own, free_shapes)


@kernel
def _log_peak(shape: float, precision: float) -> float:
    """The log of Eq. (4) at e = 0."""
    return math.log(shape / 2) + math.log(precision) / shape - math.lgamma(1 / shape)


@kernel
def _expect(
    masses: Floats,
    low: int,
    high: int,
    choices: Integers,
    weights: Floats,
    precisions: Floats,
    shapes: Floats,
    powers: Floats,
    shares: Floats,
) -> float:
    """Eq. (12): split each knot's mass among the components. Returns Eq. (8)."""
    for k in range(len(weights)):
        peak = -math.inf
        if weights[k] > 0:
            peak = math.log(weights[k]) + _log_peak(shapes[choices[k]], precisions[k])
        for b in range(low, high):
            shares[k, b] = peak - precisions[k] * powers[choices[k], b]
    likelihood = 0.0
    for b in range(low, high):
        top, total = normalise(shares, b)
        likelihood += masses[b] * (top + math.log(total))
        for k in range(len(weights)):
            shares[k, b] *= masses[b]
    return likelihood


@kernel
def _update_weights(shares: Floats, low: int, high: int, weights: Floats, penalty: float) -> None:
    """Eq. (13), renormalised after pruning and with the largest component always kept."""
    total, largest = 0.0, 0
    for k in range(len(weights)):
        mass = 0.0
        for b in range(low, high):
            mass += shares[k, b]
        weights[k], total = mass, total + mass
        if mass > weights[largest]:
            largest = k
    kept = 0.0
    for k in range(len(weights)):
        weights[k] = weights[k] / total - penalty * PARAMETERS_PER_COMPONENT
        if weights[k] < _LEAST_WEIGHT:
            weights[k] = _LEAST_WEIGHT if k == largest else 0.0
        kept += weights[k]
    for k in range(len(weights)):
        weights[k] /= kept


@kernel
def _update_precisions(
    shares: Floats,
    low: int,
    high: int,
    choices: Integers,
    weights: Floats,
    precisions: Floats,
    shapes: Floats,
    powers: Floats,
    free_shapes: bool,
) -> None:
    """Eq. (14): eta = N / (p sum(gamma |e|^p)), for each component that is kept.

    A free shape also moves to the candidate with the highest expected log-likelihood.
    """
    for k in range(len(weights)):
        mass, best, current = 0.0, -math.inf, choices[k]
        for b in range(low, high):
            mass += shares[k, b]
        for c in range(len(shapes) if weights[k] > 0 else 0):
            if free_shapes or c == current:
                moment = 0.0
                for b in range(low, high):
                    moment += shares[k, b] * powers[c, b]
                precision = mass / (shapes[c] * moment)
                fit = _log_peak(shapes[c], precision) - 1 / shapes[c]
                if fit > best:
                    best, choices[k], precisions[k] = fit, c, precision
