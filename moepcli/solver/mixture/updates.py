"""The E-step and the updates of pi, eta and p, on histograms of the squared residual."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from moepcli.arrays import Floats, Integers
from moepcli.runtime.kernels import kernel
from moepcli.runtime.threads import blocks, parallel_map
from moepcli.solver.mixture.bins import KNOTS
from moepcli.solver.mixture.density import PARAMETERS_PER_COMPONENT, Mixtures

FREE_SHAPES = (0.2, 0.3, 0.5, 0.75, 1.0, 1.5, 2.0)
"""The shapes among which a component chooses when the data decide."""

_MIXTURES_PER_TASK = 32
_SETTLED_GAIN = 1e-6  # log-likelihood per entry


@dataclass(frozen=True)
class MixtureRule:
    """How mixtures are updated: the penalty lambda, and whether shapes may change."""

    penalty: float = 0.0
    free_shapes: bool = False


def refit(
    mixtures: Mixtures, masses: Floats, rule: MixtureRule, steps: int
) -> tuple[Mixtures, Floats]:
    """Take up to `steps` EM steps on (mixtures, knots) masses. Also return the log-likelihoods."""
    state = _State(mixtures, rule)
    likelihoods = np.zeros(len(masses))

    def run(part: slice) -> None:
        _run_steps(masses[part], *state.arguments(part), steps, likelihoods[part])

    parallel_map(run, blocks(len(masses), _MIXTURES_PER_TASK))
    return state.mixtures(), likelihoods


def maximise(mixtures: Mixtures, component_masses: Floats, rule: MixtureRule) -> Mixtures:
    """The M-step alone, from (mixtures, components, knots) masses that gamma has weighted."""
    state = _State(mixtures, rule)
    for index, masses in enumerate(np.ascontiguousarray(component_masses, np.float64)):
        parts = state.arguments(slice(index, index + 1))
        _maximise(masses, 0, len(KNOTS), parts[0][0], parts[1][0], parts[2][0], *parts[3:])
    return state.mixtures()


class _State:
    """Mixtures as the kernels change them, with each shape as an index into a table of powers."""

    def __init__(self, mixtures: Mixtures, rule: MixtureRule) -> None:
        offered = FREE_SHAPES if rule.free_shapes else ()
        self.shapes = np.union1d(mixtures.shapes, offered)
        self.choices = np.searchsorted(self.shapes, mixtures.shapes)
        self.weights = np.array(mixtures.weights, order="C")
        self.precisions = np.array(mixtures.precisions, order="C")
        self.rule = rule

    def arguments(
        self, part: slice
    ) -> tuple[Integers, Floats, Floats, Floats, Floats, float, bool]:
        return (
            np.ascontiguousarray(self.choices[part]),
            self.weights[part],
            self.precisions[part],
            self.shapes,
            _powers(tuple(self.shapes)),
            float(self.rule.penalty),
            self.rule.free_shapes,
        )

    def mixtures(self) -> Mixtures:
        return Mixtures(self.shapes[self.choices], self.weights, self.precisions)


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
            _maximise(shares, low, high, *own, penalty, free_shapes)


@kernel
def _log_peak(shape: float, precision: float) -> float:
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
    """Split each knot's mass among the components by gamma; return the log-likelihood."""
    for k in range(len(weights)):
        peak = -math.inf
        if weights[k] > 0:
            peak = math.log(weights[k]) + _log_peak(shapes[choices[k]], precisions[k])
        for b in range(low, high):
            shares[k, b] = peak - precisions[k] * powers[choices[k], b]
    likelihood = 0.0
    for b in range(low, high):
        top, density = -math.inf, 0.0
        for k in range(len(weights)):
            top = max(top, shares[k, b])
        for k in range(len(weights)):
            gap = shares[k, b] - top
            shares[k, b] = 1.0 if gap == 0 else math.exp(gap) if gap > -40 else 0.0
            density += shares[k, b]
        for k in range(len(weights)):
            shares[k, b] *= masses[b] / density
        likelihood += masses[b] * (top + math.log(density))
    return likelihood


@kernel
def _maximise(
    shares: Floats,
    low: int,
    high: int,
    choices: Integers,
    weights: Floats,
    precisions: Floats,
    shapes: Floats,
    powers: Floats,
    penalty: float,
    free_shapes: bool,
) -> None:
    """The paper's updates of pi and eta, with eta = N / (p sum(gamma |e|^p)).

    Unlike the paper, pi is renormalised after pruning, the largest component is always kept, and a
    free shape moves to the candidate with the highest expected log-likelihood.
    """
    total, largest, most = 0.0, 0, 0.0
    for k in range(len(weights)):
        mass = 0.0
        for b in range(low, high):
            mass += shares[k, b]
        total += mass
        if mass > most:
            largest, most = k, mass
    if total <= 0:
        return
    kept = 0.0
    for k in range(len(weights)):
        mass = 0.0
        for b in range(low, high):
            mass += shares[k, b]
        weights[k] = max(0.0, mass / total - penalty * PARAMETERS_PER_COMPONENT)
        if weights[k] < 1e-12:
            weights[k] = 1e-12 if k == largest else 0.0
        kept += weights[k]
        best, current = -math.inf, choices[k]
        for c in range(len(shapes) if weights[k] > 0 else 0):
            if free_shapes or c == current:
                spread = 0.0
                for b in range(low, high):
                    spread += shares[k, b] * powers[c, b]
                precision = mass / (shapes[c] * spread)
                fit = _log_peak(shapes[c], precision) - 1 / shapes[c]
                if fit > best:
                    best, choices[k], precisions[k] = fit, c, precision
    for k in range(len(weights)):
        weights[k] /= kept
