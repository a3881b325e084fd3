"""From a cube and the options to a plan for restoring it. `apply/` carries the plan out."""

from dataclasses import replace

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.cube_options import CubeOptions
from moepcli.errors import InputError
from moepcli.options import SolverOptions
from moepcli.runtime.progress import Progress
from moepcli.tasks.hsi.apply.measuring import signal_model
from moepcli.tasks.hsi.apply.plan import Plan
from moepcli.tasks.hsi.bands import Bands
from moepcli.tasks.hsi.effects.effect import Effects
from moepcli.tasks.hsi.effects.survey import survey
from moepcli.tasks.hsi.fit.adaptation import adapted
from moepcli.tasks.hsi.fit.calibration import calibrate, with_audit
from moepcli.tasks.hsi.fit.destriping import scene_of, start_search
from moepcli.tasks.hsi.fit.methods import fit_published, is_published, option_warnings, refitted
from moepcli.tasks.hsi.fit.schedule import fit_sample
from moepcli.tasks.hsi.model import CubeModel
from moepcli.tasks.hsi.screen.stuck import StuckValues
from moepcli.tasks.hsi.source import (
    NOTHING_OBSERVED,
    CubeSample,
    CubeSource,
    draw_sample,
    empty_bands,
    sample_size,
    seen_pixels,
)

_FEWEST_PIXELS = 6


def plan_by_fitting(
    source: CubeSource, bad: Mask, solver: SolverOptions, options: CubeOptions, progress: Progress
) -> Plan:
    sample = _sample(source, options, progress)
    bands = _sort_bands(sample.values, bad)
    _check_size(bands.select(sample.values), solver.rank)
    if is_published(solver):
        model = fit_published(source, sample, bands, solver, progress)
        return with_audit(Plan(model, Effects(), options), sample, fitted=False)
    _check_saturation(bands.select(sample.values), options.saturation)
    fit = fit_sample(source, sample, bands, solver, options, progress)
    model = refitted(fit, solver, options, progress)
    progress("finding stripes", 0, None)
    scene = scene_of(source, bands, model.screen, model.likelihood, options)
    effects = survey(scene, signal_model(model), fit.search)
    plan = Plan(model, effects, options, option_warnings(fit, solver))
    progress("learning patches", 0, None)
    model = calibrate(source, sample, plan, solver.seed, options.spatial != "off")
    return with_audit(replace(plan, model=model), sample, fitted=True)


def plan_with_model(
    source: CubeSource, bad: Mask, model: CubeModel, options: CubeOptions, progress: Progress
) -> Plan:
    """Effects and the audit belong to the scene, so they are found anew."""
    sample = _sample(source, options, progress)
    spatial = model.spatial is not None and options.spatial != "off"
    model = model.for_bands(bad, empty_bands(source, sample))
    if model.plain:
        return with_audit(Plan(model, Effects(), options), sample, fitted=False)
    suited, remarks = adapted(model, sample)
    if suited is None:
        plan = plan_by_fitting(source, bad, SolverOptions(), options, progress)
        refitting = f"{remarks[0]}. A new model was fitted in its place"
        return replace(plan, warnings=(refitting, *plan.warnings))
    model = suited
    own = sample.of_bands(model.bands.of)
    limits = model.screen.limits.saturating_at(options.saturation)
    screen = replace(model.screen.knowing(own), limits=limits)
    if options.stuck == "off":
        screen = replace(screen, stuck=StuckValues.none(len(model.bands.fitted)))
    model = replace(model, screen=screen, spatial=model.spatial if spatial else None)
    _check_saturation(model.bands.select(sample.values), options.saturation)
    progress("finding stripes", 0, None)
    scene = scene_of(source, model.bands, screen, model.likelihood, options)
    search = start_search(scene, sample, screen.of_sample(own), options.stripes)
    plan = Plan(model, survey(scene, signal_model(model), search), options, remarks)
    if spatial and model.spatial is None:
        plan = replace(plan, model=calibrate(source, sample, plan, 0, spatial=True))
    return with_audit(plan, sample, fitted=False)


def _sample(source: CubeSource, options: CubeOptions, progress: Progress) -> CubeSample:
    progress("sampling", 0, None)
    return replace(draw_sample(source, sample_size(source.shape)), neighbours=options.neighbours)


def _sort_bands(cube: Floats, bad: Mask) -> Bands:
    pixels = cube.reshape(-1, cube.shape[2])
    blank = StuckValues.of_fill(pixels).blank_pixels(pixels)
    if (
        blank.any() and np.count_nonzero(~blank) >= _FEWEST_PIXELS
    ):  # a border of fill does not make a constant band vary
        pixels = pixels[~blank]
    low, high = np.fmin.reduce(pixels), np.fmax.reduce(pixels)
    bands = Bands(constant=(low == high) & ~bad, bad=bad, empty=np.isnan(low) & ~bad)
    if np.isnan(low).all():
        raise InputError(NOTHING_OBSERVED)
    if len(pixels) >= _FEWEST_PIXELS and len(bands.fitted) < 2:
        hint = "; --restore-bad-bands fits those marked bad" if bad.any() else ""
        raise InputError(
            f"at least 2 bands must vary, but of {len(bad)} there are {bands.constant.sum()} "
            f"constant, {bad.sum()} marked bad and {bands.empty.sum()} empty{hint}"
        )
    return bands


def _check_saturation(pixels: Floats, level: float | None) -> None:
    if level is not None and np.sum(pixels >= level) > np.sum(pixels < level):
        raise InputError(
            f"most values reach the saturation level {level:g}; give it in the file's stored units"
        )


def _check_size(pixels: Floats, rank: int | None) -> None:
    count = int(seen_pixels(pixels).sum()) if pixels.size else len(pixels)
    if count < _FEWEST_PIXELS:
        raise InputError(
            f"too few pixels to tell signal from noise: {count} observed, {_FEWEST_PIXELS} needed"
        )
    if rank and rank >= min(count, pixels.shape[1]):
        raise InputError(
            f"rank {rank} is too high for {count} pixels and {pixels.shape[1]} usable bands; "
            "it must be below both, or auto"
        )
