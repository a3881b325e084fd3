"""Fitting the default model: label the sample, refit without its foreground, and repeat."""

from dataclasses import replace

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.options import SolverOptions
from moepcli.runtime.threads import blocks, parallel_map
from moepcli.solver.factors import packed
from moepcli.solver.fit import candidate_shapes, fit_matrix
from moepcli.solver.mixture import bins
from moepcli.solver.mixture.selection import select
from moepcli.solver.model import LowRankModel
from moepcli.tasks.video.background import Background
from moepcli.tasks.video.evidence import (
    BRIGHTER,
    DARKER,
    SLOPE,
    Evidence,
    learn_colour_odds,
    rare_colour_odds,
)
from moepcli.tasks.video.field import cut
from moepcli.tasks.video.filters import dilate
from moepcli.tasks.video.scene.lighting import light_between, lightings, most_typical, sketch
from moepcli.tasks.video.scene.memory import Memory
from moepcli.tasks.video.scene.model import field_strength, probes, views_of
from moepcli.tasks.video.scene.sample import Sample
from moepcli.tasks.video.scene.still import find_still
from moepcli.tasks.video.spread import first_spread, next_spread

# How far each round discounts swaying. At first a ghost in the background may pass for a pattern.
_DOUBTS = (0.3, 1.0)
_MARGIN = 2  # pixels around the foreground that are not trusted either
_ROWS_FOR_SOLVER, _TOL, _MAX_ITER = 1500, 1e-3, 30
_HIDDEN_WEIGHT = 0.1  # of the earlier background, where a frame does not show it
_FREE_DIRECTIONS, _HIGHEST_RANK = 2, 6
_PIXELS_PER_TASK = 4096
_FINEST_NOISE = 0.3  # levels: that of rounding to 8 bits


def fit_background(sample: Sample, options: SolverOptions, memory: Memory) -> Background:
    frames, coupling = sample.planes, field_strength(options)
    backgrounds, calm = _first_backgrounds(sample, memory)
    rank = options.rank or _automatic_rank(backgrounds)
    evidence = Evidence(first_spread(frames, backgrounds, calm), rare_colour_odds(frames, calm))
    optimism = len(frames) / (len(frames) - rank)  # residuals are smaller where they were fitted
    for doubt in _DOUBTS:
        foreground = _label(frames, backgrounds, evidence, coupling, doubt)
        visible = ~(dilate(foreground, _MARGIN) | sample.missing)
        fitted = _fit_over_time(frames, backgrounds, visible, rank, options)
        views = views_of(fitted)
        basis = _refit_pixels(frames, backgrounds, visible, views, evidence.spread)
        evidence = Evidence(
            next_spread(frames, backgrounds, visible, evidence.spread) * optimism,
            learn_colour_odds(frames, foreground, visible),
        )
    return Background(
        levels=sample.levels,
        basis=basis,
        detail=sample.detail(foreground),
        fitted=_with_all_noise(fitted, sample, backgrounds, options),
        coupling=coupling,
        views=views,
        evidence=evidence,
    )


def _automatic_rank(backgrounds: Floats) -> int:
    """One direction for each light that differs by more than a gain, and two for what moves."""
    values = backgrounds.reshape(len(backgrounds), -1)
    values = values[:, probes(values.shape[1])]
    lights = np.count_nonzero(np.linalg.svd(values, compute_uv=False) > np.sqrt(values.size))
    return max(min(int(lights) + _FREE_DIRECTIONS, _HIGHEST_RANK, len(backgrounds) // 4), 1)


def _first_backgrounds(sample: Sample, memory: Memory) -> tuple[Floats, Mask]:
    """For each frame the empty scene under its light, and where the frame shows just that."""
    frames = sample.planes
    sketches = sketch(frames[:, 0])
    calm = np.zeros_like(frames[:, 0], bool)
    stills, owners = [], np.full(len(frames), -1)
    for number, group in enumerate(lightings(sketches)):
        reference = sketches[group[most_typical(sketches[group])]]
        levelled = frames[group]
        for frame, seen in zip(levelled, sketches[group], strict=True):
            frame /= light_between(seen, reference, frames)
        still = find_still(levelled, memory.recall(sample.levels, reference))
        calm[group], owners[group] = still.witnesses, number
        stills.append(still.planes)
    memory.keep(sample.levels, stills)
    empty = sketch(np.stack(stills)[:, 0])
    backgrounds = np.empty_like(frames)
    for seen, owner, background in zip(sketches, owners, backgrounds, strict=True):
        nearest = owner if owner >= 0 else abs(empty - seen).sum((1, 2)).argmin()
        np.multiply(stills[nearest], light_between(seen, empty[nearest], frames), out=background)
    return backgrounds, calm


def _label(
    frames: Floats, backgrounds: Floats, evidence: Evidence, coupling: float, doubt: float
) -> Mask:
    """Generous masks, with doubtful shadows: what is missed here is learnt as background."""

    def label(one: slice) -> Mask:
        pair = frames[one.start], backgrounds[one.start]
        log_odds = evidence.log_odds(*pair, 0.0, 0.0)[None]
        log_odds += doubt * evidence.sway_discount(*pair)
        if coupling:
            spread = evidence.spread[SLOPE]
            cut.smooth(log_odds, frames[one], backgrounds[one], spread, coupling, in_time=False)
        return log_odds > 0

    return np.concatenate(parallel_map(label, blocks(len(frames), 1)))


def _fit_over_time(
    frames: Floats, backgrounds: Floats, visible: Mask, rank: int, options: SolverOptions
) -> LowRankModel:
    """Factorize the histories of some pixels' luma, with the foreground missing."""
    count = len(frames)
    where = probes(visible[0].size, _ROWS_FOR_SOLVER, options.seed)
    seen, shown, assumed = (
        part.reshape(count, -1)[:, where] for part in (visible, frames[:, 0], backgrounds[:, 0])
    )
    # A frame that is all but covered keeps the light that it was thought to have.
    assumed[seen.mean(1) > 0.1] = np.nan
    histories = np.where(seen, shown, assumed).T
    # Dither stands for rounding, and keeps a clip without noise from being fitted exactly.
    dither = np.random.default_rng(options.seed).normal(0, _FINEST_NOISE, histories.shape)
    tol = _TOL if options.tol is None else options.tol
    brief = replace(options, tol=tol, max_iter=options.max_iter or _MAX_ITER)
    return fit_matrix(np.ascontiguousarray(histories + dither, np.float32), rank, brief).model


def _refit_pixels(
    frames: Floats, backgrounds: Floats, visible: Mask, views: Floats, spread: Floats
) -> Floats:
    """Every pixel's basis, by one step of reweighted least squares. Updates `backgrounds`."""
    count, planes = frames.shape[:2]
    shown, fitted = frames.reshape(count, planes, -1), backgrounds.reshape(count, planes, -1)
    seen, products = visible.reshape(count, -1), packed.outer(views.T)
    reach = 9 * ((spread[BRIGHTER] + spread[DARKER]).ravel() / 2 + 4)
    basis = np.empty((views.shape[1], *shown.shape[1:]), np.float32)

    def refit(part: slice) -> None:
        residuals = shown[..., part] - fitted[..., part]
        trust = seen[:, part] * reach[part] / (reach[part] + np.square(residuals[:, 0]))
        weights = np.maximum(trust, _HIDDEN_WEIGHT * ~seen[:, part], dtype=np.float32)
        grams = products @ weights
        for plane in range(planes):
            targets = views.T @ (weights * fitted[:, plane, part] + trust * residuals[:, plane])
            packed.solve(grams.copy(), targets, invert=False)
            basis[:, plane, part], fitted[:, plane, part] = targets, views @ targets

    parallel_map(refit, blocks(shown.shape[2], _PIXELS_PER_TASK))
    return basis.reshape(-1, *frames.shape[1:])


def _with_all_noise(
    fitted: LowRankModel, sample: Sample, backgrounds: Floats, options: SolverOptions
) -> LowRankModel:
    """Choose the mixture again, now for the residuals with the foreground among them."""
    sparse = np.s_[:, ::2, ::2]
    residuals = sample.planes[:, 0][sparse] - backgrounds[:, 0][sparse]
    residuals[sample.missing[sparse]] = np.nan
    scale = float(fitted.scaling.scale[0])
    squares = (np.square(residuals) + _FINEST_NOISE**2).reshape(len(residuals), -1) / scale**2
    masses = bins.histogram(squares.T, per_column=False)
    chosen = select(masses, candidate_shapes(options), options.penalties)
    return replace(
        fitted,
        mixtures=chosen.mixtures,
        resolution=np.full_like(fitted.resolution, _FINEST_NOISE / scale),
        history=replace(fitted.history, penalty=chosen.rule.penalty, bic_path=chosen.path),
    )
