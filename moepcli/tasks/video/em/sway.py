"""Keeping gusts out of the foreground while the noise is learned, so that it takes them in.

A gust moves leaves about, but unlike an object it leaves their local mean as it was.
"""

import numpy as np

from moepcli.arrays import Floats
from moepcli.tasks.video.em.variance import BRIGHTER, DARKER
from moepcli.tasks.video.image.filters import blur, gradients, side_of
from moepcli.tasks.video.settings import SETTINGS

_LEAST_RADIUS = 3  # pixels


class Sway:
    """How far swaying can shift each local mean: little unless a pattern is there and restless."""

    def __init__(self, background: Floats, variance: Floats) -> None:
        self._radius = max(SETTINGS.pool_radius * side_of(background), _LEAST_RADIUS)
        pattern = blur(np.square(gradients(background[0])).sum(0), self._radius)
        restless = np.minimum(variance[BRIGHTER] + variance[DARKER], pattern)
        self._variance = np.float32(SETTINGS.sway_share) * restless + np.float32(1e-3)

    def log_odds(self, frame: Floats, background: Floats) -> Floats:
        """From log(`sway_odds`) where the mean is unchanged, up to 0."""
        shift = np.square(blur(frame[0] - background[0], self._radius))
        odds = (np.float32(SETTINGS.sway_odds) * self._variance + shift) / (self._variance + shift)
        return np.asarray(np.log(odds))
