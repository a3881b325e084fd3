"""From trials to means, most frequent choices and densities."""

from collections import Counter
from collections.abc import Sequence
from statistics import fmean, mode
from typing import Any

import numpy as np

from moepcli.arrays import Floats
from moepcli.options import MIXTURE_METHODS
from moepcli.solver.mixture.density import Mixtures
from moepcli.synth_options import MEASURES, Protocol
from moepcli.tasks.synth.cases import draw_noise, true_density
from moepcli.tasks.synth.published import published
from moepcli.tasks.synth.trials import Trial

# A density is drawn out to a margin beyond this quantile of |e|, which is found from draws.
_SHOWN_QUANTILE, _MARGIN, _DRAWS = 0.9, 1.5, 10_000
_POINTS = 400  # an even count leaves out 0, where a density may be all but infinite


def leading_method(protocol: Protocol) -> str:
    """The method that speaks for the experiment: the first with a penalised mixture, if any."""
    return next((name for name in protocol.methods if name in MIXTURE_METHODS), protocol.methods[0])


def summarise(trials: Sequence[Trial], protocol: Protocol, rank: int) -> dict[str, Any]:
    leader = leading_method(protocol)
    leading = [trial for trial in trials if trial.method == leader]
    choices = _usual_choices(leading)
    typical = next(trial for trial in leading if trial.k_final == choices["K_final"])
    noises = {}
    for noise in protocol.noises:
        methods = {
            method: _results(select(trials, noise, method))
            | {"published": published(noise, method) if protocol.matches_paper(rank) else {}}
            for method in protocol.methods
        }
        noises[noise] = _usual_choices(select(trials, noise, leader)) | {"methods": methods}
    return {
        "method": leader,
        "rank": rank,
        **choices,
        "mixtures": [typical.mixture],
        "bic_path": typical.bic_path,
        "iterations": mode(trial.iterations for trial in leading),
        "converged": mode(trial.converged for trial in leading),
        "warnings": _warnings(trials, protocol),
        "noises": noises,
    }


def select(trials: Sequence[Trial], noise: str, method: str) -> list[Trial]:
    return [trial for trial in trials if (trial.noise, trial.method) == (noise, method)]


def densities(trials: Sequence[Trial]) -> tuple[Floats, Floats, Floats]:
    """For trials of one noise: values, the true density, and the mean of the estimated ones."""
    noise = trials[0].noise
    sizes = np.abs(draw_noise(noise, np.random.default_rng(0), _DRAWS))
    values = _MARGIN * np.quantile(sizes[sizes > 0], _SHOWN_QUANTILE) * np.linspace(-1, 1, _POINTS)
    mixtures = (
        Mixtures(*(np.array([trial.mixture[key]]) for key in ("p", "pi", "eta")))
        for trial in trials
    )
    estimates = [np.exp(mixture.log_density(np.square(values))[0]) for mixture in mixtures]
    return values, true_density(noise, values), np.mean(estimates, 0)


def _results(trials: Sequence[Trial]) -> dict[str, Any]:
    means = {name: fmean(trial.measures[name] for trial in trials) for name in MEASURES}
    means["seconds"] = fmean(trial.seconds for trial in trials)
    means["converged_share"] = fmean(trial.converged for trial in trials)
    return means | _usual_choices(trials)


def _warnings(trials: Sequence[Trial], protocol: Protocol) -> list[str]:
    unfinished = Counter(trial.method for trial in trials if not trial.converged)
    total = len(protocol.noises) * protocol.trials
    counts = ", ".join(f"{count} of {method}'s {total}" for method, count in unfinished.items())
    text = f"some fits stalled or reached --max-iter before converging: {counts}"
    return [text] if unfinished else []


def _usual_choices(trials: Sequence[Trial]) -> dict[str, Any]:
    """The most frequent K_final and lambda, and the most frequent shapes with that K_final."""
    count = mode(trial.k_final for trial in trials)
    shapes = mode(tuple(trial.mixture["p"]) for trial in trials if trial.k_final == count)
    penalty = mode(trial.penalty for trial in trials)
    return {"K_final": count, "lambda": penalty, "shapes": list(shapes)}
