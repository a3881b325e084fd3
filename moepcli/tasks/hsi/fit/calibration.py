"""What is learned by applying the fitted spectra to a sample: the spatial prior and the audit."""

from dataclasses import replace

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.tasks.hsi.apply.measuring import measure, unevenness, with_local_levels
from moepcli.tasks.hsi.apply.part import Part, restore_part
from moepcli.tasks.hsi.apply.plan import Plan
from moepcli.tasks.hsi.audit.auditor import Auditor, evened
from moepcli.tasks.hsi.model import CubeModel
from moepcli.tasks.hsi.source import CubeSample, CubeSource, draw_sample, seen_pixels
from moepcli.tasks.hsi.spatial.prior import SpatialPrior
from moepcli.tasks.hsi.subspace.whitening import SpatialStage

_PATCH_PIXELS, _PATCH_ENTRIES = 32_768, 7_000_000
_REGION = 8  # pixels


def calibrate(
    source: CubeSource, sample: CubeSample, plan: Plan, seed: int, spatial: bool
) -> CubeModel:
    """The plan's model with its uneven noise and its spatial stage."""
    model, fitted = plan.model, sample.values[..., 0].size
    wanted = min(
        _PATCH_PIXELS, _PATCH_ENTRIES // source.shape[2], source.shape[0] * source.shape[1]
    )
    if spatial and wanted > 1.5 * fitted:  # patches need more pixels than spectra do
        sample = draw_sample(source, wanted)
    centered = model.screen.of_sample(sample.of_bands(model.bands.of))
    plan.effects.remove_from_block(centered, sample.rows, sample.cols)
    centered.values[:] -= model.low_rank.offset.astype(np.float32)
    seen = seen_pixels(centered.values)
    measurement = measure(model, centered, seen)
    plan.effects.remove_from_coefficients(measurement.coefficients, sample.rows, sample.cols)
    if model.shows_pixel_levels and sample.neighbours:
        model = replace(
            model, noise=replace(model.noise, unevenness=unevenness(model, measurement, seen))
        )
        measurement = with_local_levels(model, measurement, seen)
    if spatial:
        whitening = model.whitening
        prior = SpatialPrior.learn(
            whitening.images(measurement),
            measurement.levels,
            seen,
            sample.rows,
            sample.cols,
            model.noise.across_pixels,
            seed,
        )
        model = replace(model, spatial=SpatialStage(whitening, prior) if prior else None)
    return model


def with_audit(plan: Plan, sample: CubeSample, *, fitted: bool) -> Plan:
    """Restore the sample, and let the audit learn what was removed from it.

    A model that was just `fitted` learns from it too: its constraint, and the sensor's rays.
    """
    model, sample = plan.model, sample.of_bands(plan.model.bands.of)
    places, everything = (sample.rows, sample.cols), slice(0, len(sample.rows))
    part = restore_part(plan, sample.values, places, everything, sample.variances)
    if fitted:
        scores = part.scores.pixels.values
        measured, restored = (x.reshape(scores.shape) for x in (part.measured, part.restored))
        scores = np.where(np.isnan(measured), np.nan, scores)  # a dead line measures nothing
        model = replace(model, likelihood=model.likelihood.calibrated(measured, restored, scores))
        model.likelihood.debias_in_place(part.restored)
    measured = evened(part.measured, part.restored, part.scores.variance_ratios)
    audit = Auditor.learn(measured, part.restored, neighbours=sample.neighbours, rays=model.rays)
    model = replace(model, rays=audit.rays) if fitted else model
    return replace(plan, model=model, audit=audit, extrapolation=_extrapolation(part))


def _extrapolation(part: Part) -> Floats:
    """What a band's gaps may hold that its measured pixels cannot show.

    Scattered gaps are a fair sample of the scene. Whole regions are not: the more of the scene
    lies far from any measured value, the more of a band's variance is simply unknown there.
    """
    seen, (rows, cols) = ~np.isnan(part.scores.values), part.usable.shape
    starts = (np.arange(0, rows, _REGION), np.arange(0, cols, _REGION))

    def regions(mask: Mask) -> Mask:
        return np.logical_or.reduceat(np.logical_or.reduceat(mask, starts[0]), starts[1], 1)

    if seen.all():
        return np.zeros(seen.shape[2])
    unseen = 1 - regions(seen).sum((0, 1)) / max(regions(part.usable).sum(), 1)
    return np.asarray(np.clip(unseen, 0, 1) ** 2)
