"""Each restored value's standard error: a sum of independent sources, in the solver's units."""

import numpy as np
from numpy.typing import DTypeLike

from moepcli.arrays import Floats
from moepcli.solver.factors.sweep import row_blocks
from moepcli.tasks.hsi.apply.measuring import Denoised, signal_model
from moepcli.tasks.hsi.apply.plan import Plan
from moepcli.tasks.hsi.apply.tally import OUTLIER
from moepcli.tasks.hsi.audit.auditor import Mending
from moepcli.tasks.hsi.block import Block
from moepcli.tasks.hsi.settings import SETTINGS


def standard_errors(
    plan: Plan, scored: Block, denoised: Denoised, mending: Mending | None, dtype: DTypeLike
) -> Floats:
    """Rows x cols x bands, in the data's units. `scored` holds the residuals' z-scores.

    The sources are the noise left in the whitened coefficient images, the basis's own sampling
    error, signal too faint to enter the basis, what the removal of effects leaves, the noise of
    what the audit gave back, and for a value that was not measured, all that only it could have
    shown.
    """
    assert denoised.variances is not None
    model, shape, rank = plan.model, scored.values.shape, denoised.coefficients.shape[2]
    scores, censoring, noise = scored.pixels.values, scored.censoring, model.noise
    coefficients, images = (
        x.reshape(-1, rank) for x in (denoised.coefficients, denoised.variances)
    )
    destriping = plan.effects.errors(signal_model(model))
    projector, likelihood = model.projector, model.likelihood
    spectra = model.whitening.coefficients(np.eye(rank, dtype=np.float32)) @ projector.basis
    own = np.square(noise.deviations, dtype=np.float32)
    # Directions below the Marchenko-Pastur edge have strengths of up to sqrt(bands / samples).
    faint = SETTINGS.faint_directions * own * np.float32(1 / np.sqrt(shape[2] * noise.samples))
    floor = faint + np.square(destriping, dtype=np.float32)
    # A band's mean weight is that of a sound value, times the share of its values that are sound.
    sound_share = np.clip(noise.weights * likelihood.deviations**2, 0.5, 1)
    unmeasured = SETTINGS.unmeasured * likelihood.deviations**2 + plan.extrapolation
    sound_weights = (noise.weights / sound_share).astype(np.float32)
    variances = np.empty_like(scores)
    for rows in row_blocks(scores.shape):
        block = images[rows] @ spectra**2 + floor
        reach = 1 + np.vecdot(coefficients[rows], coefficients[rows])
        block += np.outer(reach / np.float32(noise.samples), own)
        lost = ~(np.abs(scores[rows]) < OUTLIER)
        if censoring is not None:
            lost |= (censoring.reshape(scores.shape)[rows] != 0) & (scores[rows] == 0)
        if (gappy := lost.any(1)).any():
            weights = ~lost[gappy] * sound_weights
            extra = np.maximum(projector.signal_variances(weights) - projector.variances, 0)
            block[gappy] += lost[gappy] * (extra + unmeasured)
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
    scale = model.low_rank.scaling.scale
    if mending and plan.audit:
        variances.ravel()[mending.places] += (
            mending.errors / scale[mending.places % len(scale)]
        ) ** 2
        fallen = plan.audit.bands.fallen
        allowed = np.minimum(plan.audit.noise.allowed, plan.audit.noise.typical) / scale
        variances[:, fallen] += np.maximum(own, allowed**2)[fallen]
    errors = np.sqrt(variances, out=variances).reshape(shape)
    return np.asarray(errors * scale.astype(dtype))
