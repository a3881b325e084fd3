"""The variational E-step, Eq. (39), with the field on foreground against all the rest."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.tasks.video.em.expectation import Expectation, expect
from moepcli.tasks.video.em.mixture import ClipNoise
from moepcli.tasks.video.em.variance import SLOPE
from moepcli.tasks.video.mrf import cut
from moepcli.tasks.video.mrf.prior import discount


@dataclass(frozen=True)
class PixelMaps:
    """For each pixel of a frame, its `variance`, and what clutter takes off its odds."""

    variance: Floats
    clutter_penalty: Floats | None = None


def label_frames(
    noise: ClipNoise,
    frames: Floats,
    backgrounds: Floats,
    tau: float,
    maps: Sequence[PixelMaps],
    *,
    bias: Floats | None = None,
    missing: Mask | None = None,
) -> tuple[Floats, list[Expectation]]:
    """The log-odds of foreground in consecutive frames, and what each pixel said on its own.

    `bias` is added to the log-odds before the field.
    """
    alone, log_odds = [], np.empty_like(frames[:, 0])
    for frame, background, own, target in zip(frames, backgrounds, maps, log_odds, strict=True):
        alone.append(expect(noise, frame, background, own.variance))
        target[:] = alone[-1].log_odds
        discount(target, own.clutter_penalty)
    if bias is not None:
        log_odds += bias
    if missing is not None and missing.any():
        log_odds[missing] = 0
    if tau:
        of_slopes = [own.variance[SLOPE] for own in maps]
        cut.smooth(log_odds, frames, backgrounds, of_slopes, cut.Bonds.of(tau, noise.width))
    return log_odds, alone
