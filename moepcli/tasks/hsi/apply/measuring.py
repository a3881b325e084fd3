"""From a screened cube to its coefficients: each pixel alone, then with its neighbours."""

from dataclasses import dataclass, replace

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.runtime.threads import parallel_map
from moepcli.solver.factors.sweep import row_blocks
from moepcli.solver.field import Field, project_field
from moepcli.solver.model import LowRankModel
from moepcli.solver.scaling import Scaling
from moepcli.tasks.hsi.block import Block
from moepcli.tasks.hsi.effects.scene import SignalModel
from moepcli.tasks.hsi.model import CubeModel
from moepcli.tasks.hsi.noise.correlation import shared_pixels
from moepcli.tasks.hsi.noise.local_scale import MISFITS, local_misfit, pixel_levels
from moepcli.tasks.hsi.settings import SETTINGS
from moepcli.tasks.hsi.subspace.projection import rarity_of
from moepcli.tasks.hsi.subspace.whitening import Measurement, fill_gaps, keep_anomalies
from moepcli.tasks.methods import project_rows

_MISFIT_ERROR = 1.7  # its deviation, times the root of the number of bands
_MNF_REFILLS = 4


@dataclass(frozen=True)
class Denoised:
    """Rows x cols x rank coefficients. On request, the error variances of their whitened images."""

    coefficients: Floats
    variances: Floats | None

    def __getitem__(self, rows: slice) -> "Denoised":
        variances = None if self.variances is None else self.variances[rows]
        return Denoised(self.coefficients[rows], variances)


def measure(
    model: CubeModel,
    centered: Block,
    seen: Mask,
) -> Measurement:
    """Project each pixel of a centered cube. `seen` marks those with any value."""
    shape, block = seen.shape, centered.pixels
    pixels = block.values
    coefficients = np.empty((len(pixels), model.low_rank.rank), np.float32)
    information, misfit = np.ones((2, len(pixels)), np.float32)
    projector, shared = model.projector, model.noise.along_bands is not None

    def generalise(rows: slice) -> None:
        """Generalised least squares, on the data as the robust fit has tamed it."""
        signal = coefficients[rows] @ projector.basis
        scores = projector.weigh(
            block[rows], signal, rarity_of(coefficients[rows])
        ).scores * model.likelihood.ratios(signal)
        coefficients[rows] = (
            signal + scores / model.noise.weights.astype(np.float32)
        ) @ model.filters

    if model.mnf_filters is not None:
        filled, gaps = np.nan_to_num(pixels), np.isnan(pixels)
        for _ in range(_MNF_REFILLS * bool(gaps.any())):
            np.copyto(filled, filled @ model.mnf_filters @ projector.basis, "same_kind", gaps)
        coefficients[:] = filled @ model.mnf_filters
    elif model.coupling is not None:
        coefficients[:] = project_field(for_centered(model), pixels, Field(shape, model.coupling))
    elif model.plain or not model.likelihood.can_weigh:
        coefficients[:] = project_rows(for_centered(model), pixels)
    else:
        found = projector.project(block)
        coefficients, information, misfit = found.coefficients, found.information, found.misfit
        if shared:
            parallel_map(generalise, row_blocks(pixels.shape))
    low, high = SETTINGS.levels
    levels = np.where(seen, 1 / np.clip(information.reshape(shape), 1 / high, 1 / low), 1)
    assumed, misfit = np.ones_like(levels) if shared else levels, misfit.reshape(shape)
    own = _noisy_pixels(model, block, coefficients, misfit.ravel()).reshape(shape)
    measurement = Measurement(coefficients.reshape(*shape, -1), assumed, levels * own, misfit / own)
    return with_local_levels(model, measurement, seen)


def _noisy_pixels(model: CubeModel, block: Block, coefficients: Floats, misfit: Floats) -> Floats:
    factors, odd = np.ones_like(misfit), np.flatnonzero(misfit > SETTINGS.noisy_pixel)
    if odd.size and model.shows_pixel_levels:
        scores = model.likelihood.standardise(block[odd], coefficients[odd] @ model.projector.basis)
        factors[odd] = pixel_levels(scores, misfit[odd])
    return factors


def with_local_levels(model: CubeModel, measurement: Measurement, seen: Mask) -> Measurement:
    """Let each pixel's noise level follow the residuals around it, where noise is uneven."""
    if not model.noise.unevenness:
        return measurement
    factors = 1 + model.noise.unevenness * (local_misfit(measurement.misfit, seen) - 1)
    return replace(
        measurement,
        levels=measurement.levels * factors,
    )


def unevenness(model: CubeModel, measurement: Measurement, seen: Mask) -> float:
    """The slope of a pixel's misfit on its neighbours': 0 where the noise level is even."""
    if not seen.any():
        return 0.0
    own = np.clip(measurement.misfit[seen], *MISFITS)
    around = local_misfit(measurement.misfit, seen, centre=False)[seen]
    around -= around.mean()
    slope = float(around @ own / (around @ around + 1e-9))
    # Neighbours that share their noise share its chance excess too.
    shared = shared_pixels(model.noise.across_pixels) - 1
    chance = _MISFIT_ERROR * np.sqrt(shared / len(model.low_rank.basis)) / 2
    return min(slope, 1.0) if slope * around.std() > SETTINGS.least_unevenness + chance else 0.0


def denoise(
    model: CubeModel,
    centered: Block,
    seen: Mask,
    measurement: Measurement,
    top: int,
    *,
    with_variance: bool = False,
) -> Denoised:
    """The spatial stage, for a strip whose first row is row `top` of the scene."""
    spatial, levels = model.spatial, measurement.levels
    if spatial is None:
        variances: Floats | None = None
        if with_variance:
            variances = 1 / (
                1 / levels[..., None] + 1 / model.whitening.strengths.astype(np.float32)
            )
        return Denoised(fill_gaps(measurement.coefficients, seen), variances)
    images = spatial.whitening.images(measurement)
    if model.spatial_passes > 1:
        first = spatial.prior.denoise(fill_gaps(images, seen), levels, top)
        images = spatial.remeasured(model.projector, centered, first, levels)
    images = fill_gaps(images, seen)
    if with_variance:
        estimate, variances = spatial.prior.denoise_with_variance(images, levels, top)
    else:
        estimate, variances = spatial.prior.denoise(images, levels, top), None
    given_back = keep_anomalies(images, estimate, levels)
    if variances is not None:
        variances += np.maximum(given_back, ~seen)[..., None] * (levels[..., None] - variances)
    return Denoised(spatial.whitening.coefficients(estimate), variances)


def signal_model(model: CubeModel) -> SignalModel:
    """The model as the search for stripes sees it."""
    offset, projector = model.low_rank.offset.astype(np.float32), model.projector

    def project(data: Floats) -> Floats:
        found = projector.project(Block(data).pixels.less(offset), steps=3)
        return found.coefficients.reshape(*data.shape[:2], len(projector.basis))

    return SignalModel(model.low_rank.basis, model.low_rank.offset, model.deviations, project)


def for_centered(model: CubeModel) -> LowRankModel:
    """The low-rank model for data that is already scaled and centered."""
    zeros = np.zeros_like(model.low_rank.offset)
    return replace(model.low_rank, scaling=Scaling(zeros, zeros + 1), offset=zeros)
