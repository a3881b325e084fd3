"""A first look at a clip, from the frames that its fit reads anyway.

Most clips are one scene from a fixed camera, and then no other frame is read before the fit.
"""

import heapq
from collections import deque

import numpy as np

from moepcli.arrays import Array, Floats, Mask
from moepcli.tasks.video.image.registration import Picture
from moepcli.tasks.video.settings import SETTINGS
from moepcli.tasks.video.survey.camera import has_moved, small_luma
from moepcli.tasks.video.survey.cuts import differences
from moepcli.tasks.video.survey.glitches import Usual
from moepcli.tasks.video.survey.thumbnail import Thumbnail

_LAG = 8  # frames between two that are registered; closer ones would let waves be followed
_TRIED_PAIRS = 5  # that match worst are registered, and as many others that match poorly...
_SPACING = 8  # ...from one pair in this many
_NOISY_SHARE, _FROZEN_SHARE = 0.3, 0.05  # of the picture, that changes at all between two frames
_ALIKE = 0.25  # an agreement of fine detail that two different views do not reach


class Glance:
    """Takes frames from all over a clip, in order."""

    def __init__(self, length: int, factor: int, region: Mask | None) -> None:
        """For a clip of this many frames, which are modelled shrunk by `factor`."""
        self._factor, self._region = factor, region
        self._lag = max(min(_LAG, length // 3), 1)
        self._recent: deque[tuple[int, Thumbnail, Floats]] = deque(maxlen=self._lag)
        self._measures: list[tuple[float, float]] = []
        self._changed_shares: list[float] = []
        self._has_change = False
        self._worst: list[tuple[float, int, Floats, Floats]] = []
        self._spaced: list[tuple[float, int, Floats, Floats]] = []
        self._are_strangers: list[bool] = []

    def add(self, number: int, pixels: Array) -> None:
        thumbnail = Thumbnail.of(pixels, self._region)
        luma = small_luma(pixels, self._factor, self._region)
        self._measures.append((thumbnail.contrast, thumbnail.coherence))
        if self._recent:
            before = self._recent[-1][1]
            self._changed_shares.append(float(np.mean(thumbnail.steps(before) > 0)))
            self._has_change |= bool(
                differences(thumbnail, before, where_alike=True).max() > 1
                or abs(thumbnail.dead_rows - before.dead_rows) > SETTINGS.lost_rows
            )
        if earlier := [one for one in self._recent if one[0] <= number - self._lag]:
            then, before, before_luma = earlier[-1]
            agreement, best = thumbnail.agreements(before)
            self._are_strangers.append(best < _ALIKE and number - then > 1.5 * self._lag)
            pair = (-agreement, number, before_luma, luma)
            self._worst = heapq.nlargest(_TRIED_PAIRS, [*self._worst, pair])
            if agreement < 2 * _ALIKE and len(self._are_strangers) % _SPACING == 0:
                self._spaced = [*self._spaced[1 - _TRIED_PAIRS :], pair]
        self._recent.append((number, thumbnail, luma))

    @property
    def usual(self) -> Usual:
        return Usual.among(self._measures)

    @property
    def is_eventful(self) -> bool:
        """Whether there may be a glitch or a cut."""
        usual = self.usual
        # Real noise never repeats. In a drawn clip that has none, the empty scene does.
        has_noise = np.quantile(self._changed_shares, 0.75) > _NOISY_SHARE
        return (
            self._has_change
            or any(usual.glitch_of(*measures) for measures in self._measures)
            or bool(has_noise and min(self._changed_shares) < _FROZEN_SHARE)
        )

    @property
    def camera_may_move(self) -> bool:
        # A fast pan leaves nothing in common between these frames.
        if 2 * sum(self._are_strangers) > len(self._are_strangers):
            return True
        # The pairs that match worst may be those in which an object hides the scene.
        pairs = [*self._worst, *self._spaced]
        return any(
            has_moved(Picture(first), Picture(second), search=-mismatch < _ALIKE and rank < 2)
            for rank, (mismatch, _, first, second) in enumerate(pairs)
        )
