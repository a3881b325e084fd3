"""From a cube and the options to a plan: fit on a sample, then survey the scene's stripes."""

from dataclasses import replace

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.cube_options import CubeOptions
from moepcli.errors import InputError
from moepcli.options import SolverOptions
from moepcli.runtime.progress import Progress
from moepcli.solver.field import coupling_of
from moepcli.solver.fit import Layout, needs_alm
from moepcli.solver.model import LowRankModel
from moepcli.tasks.hsi.model import Bands, CubeModel
from moepcli.tasks.hsi.noise.stuck import StuckValues, blank_pixels, find_blanks
from moepcli.tasks.hsi.restore import Plan
from moepcli.tasks.hsi.source import (
    NOTHING_OBSERVED,
    CubeSource,
    Sample,
    draw_sample,
    sample_size,
    seen_pixels,
)
from moepcli.tasks.hsi.spatial.prior import SpatialPrior
from moepcli.tasks.hsi.spatial.whitening import SpatialStage, Whitening
from moepcli.tasks.hsi.stripes.search import StripeSearch
from moepcli.tasks.hsi.stripes.survey import SceneStripes, survey
from moepcli.tasks.hsi.subspace.fitting import SampleFit, fit_sample, scene_of
from moepcli.tasks.hsi.subspace.measure import measure, signal_model
from moepcli.tasks.methods import as_published, fit_method

_FEWEST_PIXELS = 6
_PATCH_PIXELS, _PATCH_ENTRIES = 32_768, 10_000_000


def plan_by_fitting(
    source: CubeSource, bad: Mask, solver: SolverOptions, options: CubeOptions, progress: Progress
) -> Plan:
    progress("sampling", 0, None)
    sample = draw_sample(source, sample_size(source.shape))
    bands = _sort_bands(sample.values, bad)
    _check_size(bands.select(sample.values), solver.rank)
    coupling = coupling_of(solver) if solver.method == "pmoep-mrf" else None
    if as_published(solver):
        return Plan(
            replace(_fit_published(source, sample, bands, solver, progress), coupling=coupling),
            SceneStripes(),
        )
    fit = fit_sample(source, sample, bands, solver, options, progress)
    model = fit.model
    if coupling is not None or needs_alm(solver) or solver.starts > 1 or solver.init != "svd":
        model = replace(_refit(fit, solver, options, progress), coupling=coupling)
    progress("finding stripes", 0, None)
    scene = scene_of(source, bands, model.low_rank.scaling, model.stuck)
    stripes = survey(scene, signal_model(model), fit.search)
    if options.spatial != "off":
        progress("learning patches", 0, None)
        model = replace(
            model, spatial=_learn_spatial(source, Plan(model, stripes), fit, solver.seed)
        )
    return Plan(model, stripes)


def plan_with_model(
    source: CubeSource, bad: Mask, model: CubeModel, options: CubeOptions, progress: Progress
) -> Plan:
    model = model.for_bands(bad)
    if options.spatial == "off":
        model = replace(model, spatial=None)
    progress("finding stripes", 0, None)
    if model.plain:
        return Plan(model, SceneStripes())
    scene = scene_of(source, model.bands, model.low_rank.scaling, model.stuck)
    sample = draw_sample(source, sample_size(source.shape))
    scaled = model.scaled(sample.values)
    search = StripeSearch.start(scene, scaled, sample.rows, sample.cols, options.stripes)
    return Plan(model, survey(scene, signal_model(model), search))


def _sort_bands(cube: Floats, bad: Mask) -> Bands:
    pixels = cube.reshape(-1, cube.shape[2])
    blank = blank_pixels(pixels, find_blanks(pixels))
    if blank.any() and not blank.all():  # a border of fill does not make a constant band vary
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


def _fit_published(
    source: CubeSource, sample: Sample, bands: Bands, solver: SolverOptions, progress: Progress
) -> CubeModel:
    """The method with none of our additions. They only choose the rank, if none is given."""
    pixels, rank = bands.select(sample.values), solver.rank
    if rank is None:
        fit = fit_sample(source, sample, bands, SolverOptions(), CubeOptions(), progress)
        rank = min(fit.plain_rank + 1, pixels.shape[1] - 1)  # one more stands for the mean
    shape = sample.values.shape[:2]
    low_rank = fit_method(pixels, rank, solver, image_shape=shape, progress=progress).model
    width = pixels.shape[1]
    return CubeModel(bands, low_rank, StuckValues.none(width), np.zeros(width), plain=True)


def _refit(
    fit: SampleFit, solver: SolverOptions, options: CubeOptions, progress: Progress
) -> CubeModel:
    """Fit the cleaned sample again with the solver, the starts or the field that was asked for."""
    first, pixels = fit.model, fit.data.reshape(-1, fit.data.shape[2])
    per_band = options.noise_model == "per-band"
    # A point estimate would fit single bands exactly, so under ALM they share a whitened mixture.
    units = first.deviations if needs_alm(solver) else np.ones(pixels.shape[1])
    layout = Layout(per_column=per_band and not needs_alm(solver), with_offset=True)
    rank, shape = solver.rank or min(fit.plain_rank, pixels.shape[1] - 1), fit.data.shape[:2]
    whitened = np.divide(pixels, units, dtype=np.float32)
    again = fit_method(whitened, rank, solver, layout, image_shape=shape, progress=progress).model
    low_rank = LowRankModel(
        first.low_rank.scaling,
        (again.components * units).T,
        again.mean * units,
        again.mixtures_in_data_units().scaled(units if per_band else units[0]),
        first.low_rank.resolution,
        again.history,
    )
    return replace(first, low_rank=low_rank, growth=np.zeros_like(first.growth))


def _learn_spatial(
    source: CubeSource, plan: Plan, fit: SampleFit, seed: int
) -> SpatialStage | None:
    """Patches need more pixels than spectra do. None for a cube with too few, such as one line."""
    model, pixels = plan.model, min(_PATCH_PIXELS, _PATCH_ENTRIES // source.shape[2])
    sample = draw_sample(source, max(pixels, sample_size(source.shape)))
    centered = model.scaled(sample.values)
    plan.stripes.undo_in_bands(centered, sample.rows, sample.cols)
    centered -= model.low_rank.offset.astype(np.float32)
    whitening, seen = Whitening.of(model.low_rank.basis, fit.working), seen_pixels(centered)
    coefficients, levels = measure(model, centered, whitening)
    plan.stripes.undo_shared(coefficients, sample.rows, sample.cols)
    images, white = whitening.images(coefficients, levels), np.diag([1.0, 0, 0])
    prior = SpatialPrior.learn(images, levels, seen, sample.rows, sample.cols, white, seed)
    return SpatialStage(whitening, prior) if prior else None
