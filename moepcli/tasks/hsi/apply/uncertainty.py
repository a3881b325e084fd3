"""Each restored value's standard error: a sum of independent sources, in the solver's units."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from moepcli.arrays import Array, Floats, Integers
from moepcli.solver.factors.sweep import row_blocks
from moepcli.tasks.hsi.model import CubeModel
from moepcli.tasks.hsi.settings import SETTINGS

_OUTLIER = 4.0  # deviations


class GivenBack(NamedTuple):
    """Z-scores that went back to these pixels, and the share of the noise's variance with them."""

    pixels: Integers
    scores: Floats
    noise_share: float


def standard_errors(
    model: CubeModel,
    scores: Floats,
    signal: Floats,
    censoring: Array | None,
    coefficients: Floats,
    image_variances: Floats,
    given_back: list[GivenBack],
    destriping: Floats,
    dtype: DTypeLike,
) -> Floats:
    """Rows x cols x bands, in the data's units.

    The sources are the noise left in the whitened coefficient images, the basis's own sampling
    error, signal too faint to enter the basis, what `destriping` leaves, the noise of what was
    `given_back`, and for a value that was not measured, all that only it could have shown.
    """
    shape, rank, noise = scores.shape, coefficients.shape[2], model.noise
    scores, signal = (cube.reshape(-1, shape[2]) for cube in (scores, signal))
    coefficients, images = (cube.reshape(-1, rank) for cube in (coefficients, image_variances))
    projector, likelihood = model.projector, model.likelihood
    spectra = model.whitening.coefficients(np.eye(rank, dtype=np.float32)) @ projector.basis
    own = np.square(noise.deviations, dtype=np.float32)
    # Directions below the Marchenko-Pastur edge have strengths of up to sqrt(bands / samples).
    faint = SETTINGS.faint_directions * own * np.float32(1 / np.sqrt(shape[2] * noise.samples))
    floor = faint + np.square(destriping, dtype=np.float32)
    # A band's mean weight is that of a sound value, times the share of its values that are sound.
    sound_share = np.clip(noise.weights * likelihood.deviations**2, 0.5, 1)
    sound_weights = (noise.weights / sound_share).astype(np.float32)
    variances = np.empty_like(signal)
    for rows in row_blocks(scores.shape):
        block = images[rows] @ spectra**2 + floor
        reach = 1 + np.vecdot(coefficients[rows], coefficients[rows])
        block += np.outer(reach / np.float32(noise.samples), own)
        lost = ~(np.abs(scores[rows]) < _OUTLIER)
        if censoring is not None:
            lost |= (censoring.reshape(scores.shape)[rows] != 0) & (scores[rows] == 0)
        if (gappy := lost.any(1)).any():
            weights = ~lost[gappy] * sound_weights
            extra = np.maximum(projector.signal_variances(weights) - projector.variances, 0)
            block[gappy] += lost[gappy] * (extra + SETTINGS.unmeasured * likelihood.deviations**2)
        if (
            censoring is not None
        ):  # a saturated value is left at its bound, which the signal may pass
            own_censoring = censoring.reshape(scores.shape)[rows]
            block += (
                (own_censoring > 0)
                * model.screen.limits.saturated
                * (own + np.sum(projector.basis**2, 0))
            )
        variances[rows] = block
    for pixels, scores_kept, share in given_back:
        variances[pixels] += share * (scores_kept != 0) * own * likelihood.ratios(signal[pixels])
    errors = np.sqrt(variances, out=variances).reshape(shape)
    return np.asarray(errors * model.low_rank.scaling.scale.astype(dtype))
