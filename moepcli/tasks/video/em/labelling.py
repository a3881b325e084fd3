"""The variational E-step, Eq. (39), with the field on foreground against all the rest."""

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.tasks.video.em.expectation import Expectation, expect
from moepcli.tasks.video.em.mixture import ClipNoise
from moepcli.tasks.video.em.variance import SLOPE
from moepcli.tasks.video.mrf import cut
from moepcli.tasks.video.mrf.prior import discount


def label_frames(
    noise: ClipNoise,
    frames: Floats,
    backgrounds: Floats,
    tau: float,
    *,
    variance: Floats | None = None,
    clutter_penalty: Floats | None = None,
    bias: Floats | None = None,
    missing: Mask | None = None,
) -> tuple[Floats, list[Expectation]]:
    """The log-odds of foreground in consecutive frames, and what each pixel said on its own.

    `variance` stands in for the noise's, and `bias` is added to the log-odds before the field.
    """
    variance = noise.variance if variance is None else variance
    alone = [expect(noise, *pair, variance) for pair in zip(frames, backgrounds, strict=True)]
    log_odds = np.stack([found.log_odds for found in alone])
    for picture in log_odds:
        discount(picture, clutter_penalty)
    if bias is not None:
        log_odds += bias
    if missing is not None and missing.any():
        log_odds[missing] = 0
    if tau:
        cut.smooth(log_odds, frames, backgrounds, variance[SLOPE], cut.Bonds.of(tau, noise.width))
    return log_odds, alone
