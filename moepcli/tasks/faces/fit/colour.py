"""One shading for the three channels of a pixel.

A surface has one normal and three albedos. Channels that are fitted apart disagree where few
photographs light them, and one of them then rises out of a shadow as a green or blue blotch. So the
coefficients of channel c of pixel i are held to

    u_ic = a_ic * s_i T_c,

with a_ic its albedo and s_i the pixel's shading. The rank x rank matrix T_c, the same for all
pixels, lets the ambient light or some of the lamps have a colour of their own.
"""

from dataclasses import replace

import numpy as np

from moepcli.arrays import Floats
from moepcli.tasks.faces.fit.fitting import Lighting
from moepcli.tasks.faces.settings import SETTINGS

_RIDGE = 1e-9


def channel_tints(lighting: Lighting, channels: int) -> Floats | None:
    """T, as channels x rank x rank; None for grey pictures, or if the channels share no shading."""
    if channels == 1:
        return None
    lights, prediction = lighting.fit.model.basis, lighting.prediction
    rank = lights.shape[1]
    free = lighting.fit.coefficients.reshape(-1, channels, rank).astype(np.float64)
    typical, identity = prediction.typical_errors()[0], np.eye(rank)
    grams = np.broadcast_to(lights.T @ lights + typical**2 * identity, (*free.shape, rank))
    tints, prior = np.tile(identity, (channels, 1, 1)), SETTINGS.tint_prior * len(free) * identity
    for _ in range(SETTINGS.colour_steps):
        untinted = _albedo_times_shading(free, grams, tints)
        own, cross = (np.einsum("icr,ick->crk", untinted, other) for other in (untinted, free))
        tints = np.linalg.solve(own + prior, cross + prior)
    tied = replace(prediction, signal=tie_channels(free, grams, tints) @ lights.T)
    return tints if tied.typical_errors()[0] <= SETTINGS.colour_slack * typical else None


def tie_channels(free: Floats, grams: Floats, tints: Floats) -> Floats:
    """The tied coefficients nearest to `free`, with a row for each channel of each pixel.

    `grams` holds each row's normal matrix. It is the measure of distance, so a channel that is
    clipped or hidden follows the others.
    """
    channels, rank = tints.shape[:2]
    shape = (-1, channels, rank)
    untinted = _albedo_times_shading(free.reshape(shape), grams.reshape(*shape, rank), tints)
    return np.asarray(np.einsum("icr,crk->ick", untinted, tints).reshape(-1, rank), free.dtype)


def _albedo_times_shading(free: Floats, grams: Floats, tints: Floats) -> Floats:
    """a_ic s_i, by alternating least squares: pixels x channels x rank."""
    tinted = tints @ grams
    targets = np.einsum("icrk,ick->icr", tinted, free)
    grams = tinted @ tints.swapaxes(1, 2)
    albedos = np.ones(free.shape[:2])
    for _ in range(SETTINGS.colour_steps):
        pooled = np.einsum("ic,icrk->irk", albedos**2, grams)
        ridge = _RIDGE * np.trace(pooled, axis1=1, axis2=2) + _RIDGE**2
        pooled += ridge[:, None, None] * np.eye(free.shape[2])
        target = np.einsum("ic,icr->ir", albedos, targets)
        shadings = np.linalg.solve(pooled, target[..., None])[..., 0]
        energies = np.einsum("icr,ir->ic", np.einsum("icrk,ik->icr", grams, shadings), shadings)
        matches = np.einsum("icr,ir->ic", targets, shadings)
        albedos = np.divide(matches, energies, out=np.zeros_like(matches), where=energies > 0)
    return np.asarray(albedos[..., None] * shadings[:, None])
