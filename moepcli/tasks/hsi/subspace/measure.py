"""Each pixel's coefficients from its own spectrum, before any neighbour has a say."""

from dataclasses import replace

import numpy as np

from moepcli.arrays import Floats
from moepcli.runtime.threads import parallel_map
from moepcli.solver.factors.sweep import row_blocks
from moepcli.solver.field import Field, project_field
from moepcli.solver.model import LowRankModel
from moepcli.solver.scaling import Scaling
from moepcli.tasks.hsi.model import CubeModel
from moepcli.tasks.hsi.spatial.whitening import Whitening
from moepcli.tasks.hsi.stripes.scene import SignalModel
from moepcli.tasks.methods import project_rows

_STEPS = 2  # and one more for the spatial stage, which relies on the variances too


def measure(
    model: CubeModel, centered: Floats, whitening: Whitening | None
) -> tuple[Floats, Floats]:
    """The rows x cols x rank coefficients of a centered cube, and each pixel's noise level."""
    shape, pixels = centered.shape[:2], centered.reshape(-1, centered.shape[2])
    coefficients = np.empty((len(pixels), model.low_rank.rank), np.float32)
    levels, steps = np.ones(len(pixels), np.float32), _STEPS + (whitening is not None)

    def fill(rows: slice) -> None:
        coefficients[rows], covariance = model.projector.posterior(pixels[rows], steps)
        if whitening:
            levels[rows] = whitening.noise_levels(covariance)

    if model.coupling is not None:
        coefficients[:] = project_field(for_centered(model), pixels, Field(shape, model.coupling))
    elif model.plain or model.low_rank.mixtures.shapes.max() > 2:
        coefficients[:] = project_rows(for_centered(model), pixels)
    else:
        parallel_map(fill, row_blocks(pixels.shape))
    return coefficients.reshape(*shape, -1), levels.reshape(shape)


def signal_model(model: CubeModel) -> SignalModel:
    """The model as the search for stripes sees it."""
    offset = model.low_rank.offset.astype(np.float32)

    def project(data: Floats) -> Floats:
        pixels = data.reshape(-1, data.shape[2])
        parts = parallel_map(
            lambda rows: model.projector.posterior(pixels[rows] - offset, 1)[0],
            row_blocks(pixels.shape),
        )
        return np.ascontiguousarray(np.concatenate(parts)).reshape(*data.shape[:2], -1)

    return SignalModel(model.low_rank.basis, model.low_rank.offset, model.deviations, project)


def for_centered(model: CubeModel) -> LowRankModel:
    """The low-rank model for data that is already scaled and centered."""
    zeros = np.zeros_like(model.low_rank.offset)
    return replace(model.low_rank, scaling=Scaling(zeros, zeros + 1), offset=zeros)
