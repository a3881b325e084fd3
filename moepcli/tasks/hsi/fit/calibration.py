"""What is learned by applying the fitted spectra to a sample: the spatial prior and the checks."""

from dataclasses import replace

import numpy as np

from moepcli.tasks.hsi.apply.measuring import denoise, measure, unevenness, with_local_levels
from moepcli.tasks.hsi.apply.restore import Plan
from moepcli.tasks.hsi.destriping import undo_stripes
from moepcli.tasks.hsi.model import CubeModel
from moepcli.tasks.hsi.residual.patches import PatchTest
from moepcli.tasks.hsi.residual.rays import Rays
from moepcli.tasks.hsi.settings import SETTINGS
from moepcli.tasks.hsi.source import CubeSource, Sample, draw_sample, seen_pixels
from moepcli.tasks.hsi.spatial.prior import SpatialPrior
from moepcli.tasks.hsi.subspace.estimate import z_scores
from moepcli.tasks.hsi.subspace.whitening import SpatialStage

_PATCH_PIXELS, _PATCH_ENTRIES = 32_768, 7_000_000


def calibrate(
    source: CubeSource, sample: Sample, plan: Plan, seed: int, spatial: bool
) -> CubeModel:
    """The plan's model with its uneven noise, spatial stage, patch test, rays and count totals."""
    model, fitted = plan.model, sample.values[..., 0].size
    wanted = min(
        _PATCH_PIXELS, _PATCH_ENTRIES // source.shape[2], source.shape[0] * source.shape[1]
    )
    if spatial and wanted > 1.5 * fitted:  # patches need more pixels than spectra do
        sample = draw_sample(source, wanted)
    centered, sides = model.screen.apply(model.bands.of(sample.values))
    undo_stripes(plan.stripes, centered, sides, sample.rows, sample.cols)
    centered -= model.low_rank.offset.astype(np.float32)
    seen = seen_pixels(centered)
    measurement = measure(model, centered, sides, seen)
    coefficients = measurement.coefficients
    if spatial or plan.stripes.shared:
        measurement = replace(measurement, coefficients=coefficients.copy())
        plan.stripes.undo_shared(measurement.coefficients, sample.rows, sample.cols)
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
    if model.screen.counts:
        coefficients = denoise(model, centered, sides, seen, measurement, 0).coefficients
    pixels = centered.reshape(-1, centered.shape[2])
    signal = coefficients.reshape(len(pixels), -1) @ model.projector.basis
    flat_sides = None if sides is None else sides.reshape(pixels.shape)
    scores = z_scores(model.likelihood, pixels, signal, flat_sides)
    if counts := model.screen.counts:
        rates = signal + (
            model.low_rank.offset - model.screen.zero - counts.origin / model.screen.scaling.scale
        )
        tame = np.abs(scores) < SETTINGS.hot_count
        observed = np.sum(rates + model.likelihood.residuals(scores, signal), 0, where=tame)
        balance = observed / np.maximum(np.sum(np.maximum(rates, 0), 0, where=tame), 1e-30)
        counts = replace(counts, balance=np.clip(balance, 0, 2))
        model = replace(model, screen=replace(model.screen, counts=counts))
    rays = Rays.census(centered, *model.features.find(scores, measurement.loudness.ravel()))
    return replace(
        model,
        patches=PatchTest.calibrated(centered, measurement.loudness, model.noise.across_pixels),
        rays=rays,
    )
