"""What is learned by applying the fitted spectra to a sample: the spatial prior and the checks."""

from dataclasses import replace

import numpy as np

from moepcli.tasks.hsi.apply.measuring import denoise, measure, unevenness, with_local_levels
from moepcli.tasks.hsi.apply.restore import Plan
from moepcli.tasks.hsi.audit.patches import PatchTest
from moepcli.tasks.hsi.model import CubeModel
from moepcli.tasks.hsi.noise.rays import Rays
from moepcli.tasks.hsi.source import CubeSample, CubeSource, draw_sample, seen_pixels
from moepcli.tasks.hsi.spatial.prior import SpatialPrior
from moepcli.tasks.hsi.subspace.whitening import SpatialStage

_PATCH_PIXELS, _PATCH_ENTRIES = 32_768, 7_000_000


def calibrate(
    source: CubeSource, sample: CubeSample, plan: Plan, seed: int, spatial: bool
) -> CubeModel:
    """The plan's model with its uneven noise, spatial stage, patch test, rays and count totals."""
    model, fitted = plan.model, sample.values[..., 0].size
    wanted = min(
        _PATCH_PIXELS, _PATCH_ENTRIES // source.shape[2], source.shape[0] * source.shape[1]
    )
    if spatial and wanted > 1.5 * fitted:  # patches need more pixels than spectra do
        sample = draw_sample(source, wanted)
    centered = model.screen.apply(model.bands.of(sample.values), sample.rows, sample.cols)
    plan.effects.remove_from_block(centered, sample.rows, sample.cols)
    centered.values[:] -= model.low_rank.offset.astype(np.float32)
    seen = seen_pixels(centered.values)
    measurement = measure(model, centered, seen)
    coefficients = measurement.coefficients
    if spatial or plan.effects.in_coefficients:
        measurement = replace(measurement, coefficients=coefficients.copy())
        plan.effects.remove_from_coefficients(measurement.coefficients, sample.rows, sample.cols)
    if model.shows_pixel_levels:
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
    if not model.likelihood.learns_scale:  # its constraint is learned from the final signal
        coefficients = denoise(model, centered, seen, measurement, 0).coefficients
    signal = coefficients.reshape(seen.size, -1) @ model.projector.basis
    scores = model.likelihood.standardise(centered.pixels, signal)
    scale, mean = model.low_rank.scaling.scale, model.low_rank.mean
    measured, restored = (part * scale + mean for part in (centered.pixels.values, signal))
    image_scores, local_scale = scores.reshape(centered.values.shape), measurement.local_scale
    return replace(
        model,
        likelihood=model.likelihood.calibrated(measured, restored, scores),
        patches=PatchTest.calibrated(image_scores, local_scale, model.noise.across_pixels),
        rays=Rays.census(image_scores, *model.features.find(scores, local_scale.ravel())),
    )
