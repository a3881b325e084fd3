"""Choosing the components and the penalty lambda by the paper's modified BIC."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from moepcli.arrays import Floats, Integers
from moepcli.paper.model import PARAMETERS_PER_COMPONENT
from moepcli.solver.mixture.bins import KNOTS
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.mixture.updates import MixtureRule, refit

DEFAULT_PENALTIES = (1e-5, 3e-5, 1e-4, 3e-4, 0.001, 0.005, 0.01, 0.05, 0.15, 0.3)
K_START = 4
# EM steps for each member of the nested family; then for each lambda, which starts near its end.
_OPENING_STEPS, _PENALISED_STEPS = 40, 4
_TRIAL_STEPS = 2  # after a component is deleted: enough to tell which one is missed least
# EM's start. The shares of the residuals that lie beyond the narrowest and the widest component's
# deviation, and the square roots of their relative weights.
_OPENING_TAILS = (0.6, 0.004)
_OPENING_ROOT_WEIGHTS = (1, 0.2)


@dataclass(frozen=True)
class Selection:
    """The mixtures at the best lambda, and every candidate's `lambda`, `bic` and `K`."""

    mixtures: Mixtures
    rule: MixtureRule
    path: list[dict[str, float]]


def select(
    masses: Floats,
    shapes: Sequence[float] | None,
    penalties: Sequence[float] | None,
    most: int | None = None,
) -> Selection:
    """Eq. (30) with the residuals held fixed: the lambda whose mixtures have the best BIC.

    With `shapes` None there are K_START components and each chooses its own shape. The penalised
    update alone is slow to prune a component that overlaps another, so for each lambda EM starts
    from whichever of a nested family of mixtures has the best penalised likelihood. `most` limits
    the number of components.
    """
    unpenalised = MixtureRule(free_shapes=shapes is None)
    family = _nested_family(open_mixtures(masses, shapes), masses, unpenalised)
    family = [(member, fit) for member, fit in family if most is None or member.k_final <= most]
    observed = masses.sum(1)
    path, results = [], []
    for penalty in penalties or DEFAULT_PENALTIES:
        scores = [fit - member.penalty_terms(observed, penalty) for member, fit in family]
        start = _pick([member for member, _ in family], np.argmax(scores, 0))
        rule = replace(unpenalised, penalty=penalty)
        mixtures, likelihoods = refit(start, masses, rule, _PENALISED_STEPS)
        score = bic(mixtures, likelihoods, observed)
        path.append({"lambda": penalty, "bic": score, "K": mixtures.k_final})
        results.append((mixtures, rule))
    mixtures, rule = results[int(np.argmax([step["bic"] for step in path]))]
    return Selection(mixtures.ordered(), rule, path)


def bic(mixtures: Mixtures, likelihoods: Floats, observed: Floats) -> float:
    """Eq. (29), summed over mixtures: twin of `paper.model.bic`. Larger is better."""
    cost = mixtures.counts * PARAMETERS_PER_COMPONENT / 2 * np.log(np.maximum(observed, 1))
    return float((likelihoods - cost).sum())


def open_mixtures(masses: Floats, shapes: Sequence[float] | None) -> Mixtures:
    """K_start components whose widths span each histogram; smaller shapes start wider."""
    start = np.sort(shapes or (2.0,) * K_START)[::-1]
    tails = np.geomspace(*_OPENING_TAILS, len(start))
    shares = np.linspace(*_OPENING_ROOT_WEIGHTS, len(start)) ** 2
    return Mixtures.from_deviations(start, shares / shares.sum(), quantiles(masses, 1 - tails))


def quantiles(masses: Floats, levels: Floats) -> Floats:
    """Quantiles of |e| in each histogram: (mixtures, levels). An empty histogram gives 1."""
    running = np.cumsum(masses, 1)
    below = running[:, None, :] < levels[:, None] * running[:, None, -1:]
    return np.where(running[:, -1:] > 0, np.sqrt(KNOTS[below.sum(2)]), 1.0)


def _nested_family(
    mixtures: Mixtures, masses: Floats, rule: MixtureRule
) -> list[tuple[Mixtures, Floats]]:
    """Mixtures of K_start, ..., 1 components, with their log-likelihoods."""
    family = [refit(mixtures, masses, rule, _OPENING_STEPS)]
    places = mixtures.weights.shape[1]
    while (last := family[-1][0]).k_final > 1:
        trials = [
            refit(_without(last, place), masses, rule, _TRIAL_STEPS) for place in range(places)
        ]
        scores = [np.where(t.counts < last.counts, fit, -np.inf) for t, fit in trials]
        start = _pick([trial for trial, _ in trials], np.argmax(scores, 0))
        family.append(refit(start, masses, rule, _OPENING_STEPS))
    return family


def _without(mixtures: Mixtures, place: int) -> Mixtures:
    weights = mixtures.weights.copy()
    weights[mixtures.counts > 1, place] = 0
    return replace(mixtures, weights=weights / weights.sum(1, keepdims=True))


def _pick(candidates: list[Mixtures], choice: Integers) -> Mixtures:
    """For each column, its mixture from the chosen candidate."""
    index = (choice, np.arange(len(choice)))
    return Mixtures(
        np.stack([c.shapes for c in candidates])[index],
        np.stack([c.weights for c in candidates])[index],
        np.stack([c.precisions for c in candidates])[index],
    )
