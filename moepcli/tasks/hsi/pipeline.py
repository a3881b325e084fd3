"""From a cube and the options to a plan for restoring it. `apply/` carries the plan out."""

from dataclasses import replace

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.cube_options import CubeOptions
from moepcli.errors import InputError
from moepcli.options import SolverOptions
from moepcli.runtime.progress import Progress
from moepcli.tasks.hsi.apply.measuring import signal_model
from moepcli.tasks.hsi.apply.restore import Plan
from moepcli.tasks.hsi.bands import Bands
from moepcli.tasks.hsi.effects.effect import Effects
from moepcli.tasks.hsi.effects.survey import survey
from moepcli.tasks.hsi.fit.calibration import calibrate
from moepcli.tasks.hsi.fit.destriping import scene_of, start_search
from moepcli.tasks.hsi.fit.methods import fit_published, is_published, option_warnings, refitted
from moepcli.tasks.hsi.fit.schedule import fit_sample
from moepcli.tasks.hsi.model import CubeModel
from moepcli.tasks.hsi.screen.stuck import StuckValues
from moepcli.tasks.hsi.source import (
    NOTHING_OBSERVED,
    CubeSource,
    draw_sample,
    sample_size,
    seen_pixels,
)

_FEWEST_PIXELS = 6


def plan_by_fitting(
    source: CubeSource, bad: Mask, solver: SolverOptions, options: CubeOptions, progress: Progress
) -> Plan:
    progress("sampling", 0, None)
    sample = draw_sample(source, sample_size(source.shape))
    bands = _sort_bands(sample.values, bad)
    _check_size(bands.select(sample.values), solver.rank)
    if is_published(solver):
        return Plan(fit_published(source, sample, bands, solver, progress), Effects())
    _check_saturation(bands.select(sample.values), options.saturation)
    fit = fit_sample(source, sample, bands, solver, options, progress)
    model = refitted(fit, solver, options, progress)
    progress("finding stripes", 0, None)
    scene = scene_of(source, bands, model.screen, model.likelihood)
    stripes = survey(scene, signal_model(model), fit.search)
    progress("learning patches", 0, None)
    spatial = options.spatial != "off"
    model = calibrate(source, sample, Plan(model, stripes), solver.seed, spatial)
    return Plan(model, stripes, option_warnings(fit, solver))


def plan_with_model(
    source: CubeSource, bad: Mask, model: CubeModel, options: CubeOptions, progress: Progress
) -> Plan:
    """Stripes belong to the scene, so they are found anew."""
    spatial = model.spatial is not None and options.spatial != "off"
    model = model.for_bands(bad)
    if model.plain:
        return Plan(model, Effects())
    screen = replace(model.screen, limits=model.screen.limits.saturating_at(options.saturation))
    if options.stuck == "off":
        screen = replace(screen, stuck=StuckValues.none(len(model.bands.fitted)))
    model = replace(model, screen=screen, spatial=model.spatial if spatial else None)
    progress("finding stripes", 0, None)
    sample = draw_sample(source, sample_size(source.shape))
    _check_saturation(model.bands.select(sample.values), options.saturation)
    screened = screen.apply(model.bands.of(sample.values), sample.rows, sample.cols)
    scene = scene_of(source, model.bands, screen, model.likelihood)
    search = start_search(scene, sample, screened, options.stripes)
    effects = survey(scene, signal_model(model), search)
    if spatial and model.spatial is None:
        model = calibrate(source, sample, Plan(model, effects), 0, spatial=True)
    return Plan(model, effects)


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
