"""Algorithm 3 on a sample of frames: label them, update the factors, the noise and tau, repeat."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.options import SolverOptions
from moepcli.runtime.threads import blocks, parallel_map
from moepcli.solver.mixture import bins
from moepcli.solver.model import History, LowRankModel
from moepcli.solver.scaling import Scaling
from moepcli.tasks.video.em.background import Background, Separation
from moepcli.tasks.video.em.cast_shadows import cast_shadows
from moepcli.tasks.video.em.factors import automatic_rank, update_basis, update_coefficients
from moepcli.tasks.video.em.labelling import PixelMaps, label_frames
from moepcli.tasks.video.em.local_light import relit_regions
from moepcli.tasks.video.em.mixture import LUMA, ClipNoise
from moepcli.tasks.video.em.mosaic import MosaicBackground
from moepcli.tasks.video.em.small_objects import grain_of
from moepcli.tasks.video.em.sway import Sway
from moepcli.tasks.video.em.updates import Classes, first_contrast, first_noise, update_noise
from moepcli.tasks.video.em.variance import DARKER, SLOPE, first_variance, next_variance
from moepcli.tasks.video.image.filters import dilate, erode, gradients
from moepcli.tasks.video.init.backgrounds import Start
from moepcli.tasks.video.mrf.prior import LabelPrior
from moepcli.tasks.video.sample import FrameSample
from moepcli.tasks.video.settings import SETTINGS

_FRAMES_FOR_SHADOWS = 16
_HIDDEN_SHARE = 0.95  # of the sampled frames


@dataclass(frozen=True)
class SampleLabels:
    """The E-step on the sample. `weights` are for least squares, and 0 on and near objects.

    `relit_count` pixels would have been foreground, but are in regions of other light.
    """

    classes: Classes
    before_field: Mask
    weights: Floats
    relit_count: int


def fit_background(sample: FrameSample, start: Start, options: SolverOptions) -> Background:
    """Fit PMoEP-MRF. The start's backgrounds are updated in place."""
    frames, backgrounds = sample.planes, start.backgrounds
    rank = options.rank or automatic_rank(backgrounds)
    variance = first_variance(frames, backgrounds, start.calm, sample.missing)
    contrast = first_contrast(frames, backgrounds, variance.planes)
    noise, prior = first_noise(frames, variance.planes, contrast), LabelPrior.first(start.calm)
    some = np.s_[:: -(-len(frames) // _FRAMES_FOR_SHADOWS)]
    objectives: list[float] = []
    earlier, converged, has_local_light = None, False, False
    while len(objectives) < (options.max_iter or SETTINGS.most_iterations) and not converged:
        found = _label_sample(
            sample, backgrounds, noise, _tau(options, prior), prior.clutter_penalty
        )
        foreground = found.classes.foreground
        has_local_light |= found.relit_count > SETTINGS.relit_foreground * foreground.sum()
        coefficients = update_coefficients(frames, backgrounds, found.weights, noise, rank, options)
        basis = update_basis(frames, backgrounds, found.weights, coefficients)
        variance = next_variance(frames, backgrounds, found.weights > 0, variance, rank)
        noise = replace(noise, variance=variance.planes)
        noise, chosen, objective = update_noise(
            noise, frames, backgrounds, found.classes, contrast, options, is_first=earlier is None
        )
        prior = LabelPrior.learn(foreground, found.before_field, sample.missing)
        objectives.append(objective)
        converged = earlier is not None and _has_settled(earlier, foreground, options)
        earlier = foreground
    # Shadow and foreground are never pruned, so they join every count of the path.
    path = [step | {"K": step["K"] + 2} for step in chosen.path]
    history = History(
        options.method, chosen.rule.penalty, path, objectives, len(objectives), converged
    )
    zeros = np.zeros(len(coefficients))
    detail = sample.detail(foreground)
    kind: Callable[..., Background] = Background
    if sample.mosaic is not None:
        covered = np.asarray(~sample.missing.all(0))
        kind = partial(MosaicBackground, covered=covered, overlay=sample.mosaic.overlay)
    return kind(
        levels=sample.levels,
        basis=basis,
        detail=detail,
        fitted=LowRankModel(
            Scaling(zeros, zeros + 1), coefficients, zeros, noise.of_luma(), zeros, history
        ),
        coupling=_tau(options, prior),
        region=sample.region,
        noise=noise,
        grain=grain_of(sample, detail, foreground),
        separation=_separation(noise, foreground, backgrounds, prior),
        clutter_penalty=prior.clutter_penalty,
        has_local_light=bool(has_local_light),
        has_cast_shadows=_has_cast_shadows(foreground[some], frames[some], backgrounds[some]),
    )


def _tau(options: SolverOptions, prior: LabelPrior) -> float:
    if options.method != "pmoep-mrf":
        return 0.0
    return prior.tau if options.coupling is None else options.coupling


def _label_sample(
    sample: FrameSample,
    backgrounds: Floats,
    noise: ClipNoise,
    tau: float,
    clutter_penalty: Floats | None,
) -> SampleLabels:
    """The sampled frames are far apart, so each is labelled alone."""
    frames, missing = sample.planes, sample.missing
    foreground, shadow, before_field, relit = np.empty((4, *missing.shape), bool)
    weights = np.empty(missing.shape, np.float32)

    sway = Sway(backgrounds[len(frames) // 2], noise.variance)

    def label(one: slice) -> None:
        log_odds, (found,) = label_frames(
            noise,
            frames[one],
            backgrounds[one],
            tau,
            [PixelMaps(noise.variance, clutter_penalty)],
            bias=sway.log_odds(frames[one.start], backgrounds[one.start]),
            missing=missing[one],
        )
        before_field[one] = (found.log_odds > 0) & ~missing[one]
        foreground[one] = (log_odds > 0) & ~missing[one]
        relit[one] = relit_regions(
            foreground[one.start], frames[one.start], backgrounds[one.start], noise.variance[SLOPE]
        )
        foreground[one] &= ~relit[one]
        before_field[one] &= ~relit[one]
        shadow[one] = (found.shadow > 0.5) & ~(foreground[one] | missing[one])
        hidden = dilate(foreground[one], SETTINGS.margin) | missing[one]
        hidden |= _patches(shadow[one])
        weights[one] = bins.look_up(noise.weight_table, found.squares) * ~hidden
        # What only the field keeps out may be a faint object, which the factors must not learn.
        weights[one][dilate(before_field[one], SETTINGS.margin)] *= SETTINGS.suspect_weight
        weights[one][_patches(before_field[one])] *= SETTINGS.suspect_weight

    parallel_map(label, blocks(len(frames), 1))
    classes = Classes(~(foreground | shadow | missing), shadow, foreground)
    return SampleLabels(classes, before_field, weights, int(np.count_nonzero(relit)))


def _patches(masks: Mask) -> Mask:
    """With a margin, but without specks: those are mostly the noise's own tail."""
    return dilate(erode(masks, 1), 1 + SETTINGS.margin)


def _has_cast_shadows(foreground: Mask, frames: Floats, backgrounds: Floats) -> bool:
    """One patch of the right shape may be chance, but under a low sun every object has one."""
    pictures = zip(foreground, frames, backgrounds, strict=True)
    shaded = sum(parallel_map(lambda three: np.count_nonzero(cast_shadows(*three)), pictures))
    return bool(shaded > SETTINGS.shaded_foreground * np.count_nonzero(foreground))


def _has_settled(earlier: Mask, foreground: Mask, options: SolverOptions) -> bool:
    tolerance = SETTINGS.tolerance if options.tol is None else options.tol
    either = np.count_nonzero(earlier | foreground) + SETTINGS.prior_share * foreground.size
    return bool(np.count_nonzero(earlier ^ foreground) <= tolerance * either)


def _separation(
    noise: ClipNoise, foreground: Mask, backgrounds: Floats, prior: LabelPrior
) -> Separation:
    covered = foreground.mean(0)
    detail = np.square(gradients(backgrounds[:, 0].mean(0))).mean()
    variance = np.average(noise.variance[: DARKER + 1].mean(0), weights=covered + 1e-9)
    return Separation(
        contrast=float(np.sqrt(noise.contrasts[LUMA] / (variance + 1))),
        clutter=prior.clutter,
        hidden=float(np.mean(covered > _HIDDEN_SHARE)),
        unrest=float(noise.variance[SLOPE].mean() / (detail + 1e-3)),
    )
