"""Whether a saved model suits a cube, perhaps in other units."""

from dataclasses import replace

import numpy as np

from moepcli.arrays import Floats
from moepcli.solver.scaling import Scaling, column_quantile
from moepcli.tasks.hsi.model import CubeModel
from moepcli.tasks.hsi.screen.censoring import CensoringLimits
from moepcli.tasks.hsi.screen.stuck import StuckValues
from moepcli.tasks.hsi.settings import SETTINGS
from moepcli.tasks.hsi.source import CubeSample, seen_pixels

_PIXELS = 1000
_MEDIAN_SIZE = 0.6745  # of a standard normal value


def adapted(model: CubeModel, sample: CubeSample) -> tuple[CubeModel | None, tuple[str, ...]]:
    """The model, or the same in the cube's units, or None if neither fits; and what to say."""
    pixels = model.bands.select(sample.values)
    pixels = pixels[seen_pixels(pixels)]
    pixels = np.ascontiguousarray(pixels[:: len(pixels) // _PIXELS | 1])
    if not len(pixels) or _fits(misfit := _noise_over_expected(model, pixels)):
        return model, ()
    gain = _gain(model, pixels)
    if 0 < gain < np.inf and not 0.5 < gain < 2:
        rescaled = _times(model, gain)
        if _fits(_noise_over_expected(rescaled, pixels)):
            return rescaled, (
                f"the cube's values are about {gain:.3g} times the model's, as in other units, so "
                "the model was scaled to them",
            )
    return None, (
        f"the model does not fit this cube, whose values are about {gain:.3g} times the model's "
        f"and whose noise is {misfit:.3g} times: its units, its exposure or its sensor differ",
    )


def _fits(misfit: float) -> bool:
    return 1 / SETTINGS.model_misfit < misfit < SETTINGS.model_misfit


def _noise_over_expected(model: CubeModel, pixels: Floats) -> float:
    """The size of the residuals, over the model's own, in the median band.

    A cube in far smaller units is nearly constant to the model, so too little spread counts too.
    """
    screen = replace(model.screen, impulses=None, wild=None)
    places = np.zeros(1, int), 2 * np.arange(len(pixels))
    block = screen.apply(pixels[None], *places).pixels.less(model.low_rank.offset)
    signal = model.projector.project(block).coefficients @ model.projector.basis
    scores = model.likelihood.standardise(block, signal)
    scores[scores == 0] = np.nan
    sizes, steps = (
        column_quantile(np.abs(x), 0.5, np.nan) for x in (scores, np.diff(block.uncensored, axis=0))
    )
    if np.isnan(steps).all() or np.isnan(sizes).all():
        return 1.0
    # A band that rules a direction keeps its own noise, and so shows less of it.
    shown = np.sqrt(np.clip(1 - model.projector.leverages, 0.01, 1))
    spread = np.nanmedian(np.where(steps > 0, steps, np.inf) / model.deviations) / _MEDIAN_SIZE
    size = float(np.nanmedian(sizes / shown)) / _MEDIAN_SIZE
    is_small = not model.likelihood.learns_scale and size < 1  # most sparse counts are near 0
    return min(1.0 if is_small else size, float(spread) if spread < 1 else np.inf)


def _gain(model: CubeModel, pixels: Floats) -> float:
    """The ratio of the cube's root mean square to the model's, wild values aside."""
    low_rank, sizes = model.low_rank, np.abs(pixels, dtype=np.float64)
    sizes = np.minimum(sizes, column_quantile(sizes, 0.99, 0.0))
    power = np.nansum(sizes**2, 0) / np.maximum(np.count_nonzero(sizes == sizes, 0), 1)
    expected = low_rank.mean**2 + np.sum(low_rank.components**2, 0)
    expected += (model.deviations * low_rank.scaling.scale) ** 2
    return float(np.sqrt(np.median(power / expected)))


def _times(model: CubeModel, gain: float) -> CubeModel:
    """The model of values that are `gain` times as large.

    Stuck values and limits are exact, and the gain is not, so they are dropped.
    """
    scaling = Scaling(model.screen.scaling.center * gain, model.screen.scaling.scale * gain)
    bands = len(scaling.scale)
    screen = replace(
        model.screen,
        scaling=scaling,
        stuck=StuckValues.none(bands),
        limits=CensoringLimits.none(bands),
        usual_variances=None,
    )
    low_rank, likelihood = replace(model.low_rank, scaling=scaling), model.likelihood.times(gain)
    return replace(model, screen=screen, low_rank=low_rank, likelihood=likelihood)
