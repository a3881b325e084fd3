"""Algorithm 3 on a sample of frames: label them, update the factors, the noise and tau, repeat."""

from dataclasses import dataclass, replace

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.options import SolverOptions
from moepcli.runtime.threads import blocks, parallel_map
from moepcli.solver.mixture import bins
from moepcli.solver.model import History, LowRankModel
from moepcli.solver.scaling import Scaling
from moepcli.tasks.video.em.background import Background, Separation
from moepcli.tasks.video.em.expectation import expect
from moepcli.tasks.video.em.factors import automatic_rank, update_basis, update_views
from moepcli.tasks.video.em.mixture import LUMA, ClipNoise
from moepcli.tasks.video.em.small_objects import grain_of
from moepcli.tasks.video.em.sway import Sway
from moepcli.tasks.video.em.updates import Classes, first_contrast, first_noise, update_noise
from moepcli.tasks.video.em.variance import DARKER, SLOPE, first_variance, next_variance
from moepcli.tasks.video.field import cut
from moepcli.tasks.video.field.strength import Strength, discount
from moepcli.tasks.video.filters import dilate, gradients
from moepcli.tasks.video.scene.sample import Sample
from moepcli.tasks.video.settings import SETTINGS
from moepcli.tasks.video.start.backgrounds import Start

_FRAMES_FOR_TAU = 16
_HIDDEN_SHARE = 0.95  # of the sampled frames


@dataclass(frozen=True)
class Labelling:
    """The E-step on the sample. `weights` are for least squares, and 0 on and near objects."""

    classes: Classes
    before_field: Mask
    weights: Floats


def fit_background(sample: Sample, start: Start, options: SolverOptions) -> Background:
    """Fit PMoEP-MRF. The start's backgrounds are updated in place."""
    frames, backgrounds = sample.planes, start.backgrounds
    rank = options.rank or automatic_rank(backgrounds)
    variance = first_variance(frames, backgrounds, start.calm)
    contrast = first_contrast(frames, backgrounds, variance.planes)
    noise, strength = first_noise(frames, variance.planes, contrast), Strength.first(start.calm)
    some = np.s_[:: -(-len(frames) // _FRAMES_FOR_TAU)]
    objectives: list[float] = []
    earlier, converged = None, False
    while len(objectives) < (options.max_iter or SETTINGS.most_iterations) and not converged:
        bonds = cut.Bonds.of(_tau(options, strength), noise.width)
        found = _label(sample, backgrounds, noise, bonds, strength.doubt)
        foreground = found.classes.foreground
        views = update_views(frames, backgrounds, found.weights, noise, rank, options)
        basis = update_basis(frames, backgrounds, found.weights, views)
        variance = next_variance(frames, backgrounds, found.weights > 0, variance, rank)
        noise = replace(noise, variance=variance.planes)
        noise, chosen, objective = update_noise(
            noise, frames, backgrounds, found.classes, contrast, options, is_first=earlier is None
        )
        strength = Strength.learn(foreground[some], found.before_field[some], sample.missing[some])
        objectives.append(objective)
        converged = earlier is not None and _has_settled(earlier, foreground, options)
        earlier = foreground
    # Shadow and foreground are never pruned, so they join every count of the path.
    path = [step | {"K": step["K"] + 2} for step in chosen.path]
    history = History(
        options.method, chosen.rule.penalty, path, objectives, len(objectives), converged
    )
    zeros = np.zeros(len(views))
    detail = sample.detail(foreground)
    return Background(
        levels=sample.levels,
        basis=basis,
        detail=detail,
        fitted=LowRankModel(
            Scaling(zeros, zeros + 1), views, zeros, noise.of_luma(), zeros, history
        ),
        coupling=_tau(options, strength),
        region=sample.region,
        noise=noise,
        grain=grain_of(sample, detail, foreground),
        separation=_separation(noise, foreground, backgrounds, strength),
        doubt=strength.doubt,
        anchor=sample.anchor,
    )


def _tau(options: SolverOptions, strength: Strength) -> float:
    if options.method != "pmoep-mrf":
        return 0.0
    return strength.tau if options.coupling is None else options.coupling


def _label(
    sample: Sample, backgrounds: Floats, noise: ClipNoise, bonds: cut.Bonds, doubt: Floats | None
) -> Labelling:
    """The variational E-step, Eq. (39), with the field on foreground against all the rest."""
    frames, missing = sample.planes, sample.missing
    foreground, shadow, before_field = np.empty((3, *missing.shape), bool)
    weights = np.empty(missing.shape, np.float32)

    sway = Sway(backgrounds[len(frames) // 2], noise.variance)

    def label(one: slice) -> None:
        found = expect(noise, frames[one.start], backgrounds[one.start], noise.variance)
        log_odds = found.log_odds[None]
        before_field[one] = (log_odds > 0) & ~missing[one]
        discount(log_odds, doubt)
        log_odds += sway.log_odds(frames[one.start], backgrounds[one.start])
        log_odds[missing[one]] = 0
        if bonds.strongest:
            cut.smooth(log_odds, frames[one], backgrounds[one], noise.variance[SLOPE], bonds)
        foreground[one] = (log_odds > 0) & ~missing[one]
        shadow[one] = (found.shadow > 0.5) & ~(foreground[one] | missing[one])
        hidden = dilate(foreground[one], SETTINGS.margin) | missing[one]
        hidden |= _patches(shadow[one])
        weights[one] = bins.look_up(noise.weight_table, found.squares) * ~hidden
        # What only the field keeps out may be a faint object, which the factors must not learn.
        weights[one][dilate(before_field[one], SETTINGS.margin)] *= SETTINGS.suspect_weight
        weights[one][_patches(before_field[one])] *= SETTINGS.suspect_weight

    parallel_map(label, blocks(len(frames), 1))
    classes = Classes(~(foreground | shadow | missing), shadow, foreground)
    return Labelling(classes, before_field, weights)


def _patches(masks: Mask) -> Mask:
    """With a margin, but without specks: those are mostly the noise's own tail."""
    return dilate(~dilate(~masks, 1), 1 + SETTINGS.margin)


def _has_settled(earlier: Mask, foreground: Mask, options: SolverOptions) -> bool:
    tolerance = SETTINGS.tolerance if options.tol is None else options.tol
    either = np.count_nonzero(earlier | foreground) + SETTINGS.prior_share * foreground.size
    return bool(np.count_nonzero(earlier ^ foreground) <= tolerance * either)


def _separation(
    noise: ClipNoise, foreground: Mask, backgrounds: Floats, strength: Strength
) -> Separation:
    covered = foreground.mean(0)
    detail = np.square(gradients(backgrounds[:, 0].mean(0))).mean()
    variance = np.average(noise.variance[: DARKER + 1].mean(0), weights=covered + 1e-9)
    return Separation(
        contrast=float(np.sqrt(noise.contrasts[LUMA] / (variance + 1))),
        clutter=strength.clutter,
        hidden=float(np.mean(covered > _HIDDEN_SHARE)),
        unrest=float(noise.variance[SLOPE].mean() / (detail + 1e-3)),
    )
