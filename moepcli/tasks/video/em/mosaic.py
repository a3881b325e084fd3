"""The model of a camera that moves: a background on a mosaic, of which each frame sees a part."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cv2
import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.storage import stored
from moepcli.tasks.video.em.background import Background
from moepcli.tasks.video.em.labelling import PixelMaps
from moepcli.tasks.video.em.variance import BRIGHTER, DARKER, SLOPE
from moepcli.tasks.video.image.filters import blur, gradients
from moepcli.tasks.video.image.mosaic import with_rim
from moepcli.tasks.video.image.registration import Picture, Pose, laid_on, warped, warped_mask
from moepcli.tasks.video.model import Poses, RunLabels
from moepcli.tasks.video.settings import SETTINGS


@dataclass(frozen=True, kw_only=True)
class MosaicBackground(Background):
    """`covered` is where the sampled frames showed the mosaic. Nothing else can be foreground.

    `overlay` is the pixels of a frame that move with the camera, which are their own background.
    The mosaic is laid on each frame, so that the frame and its mask are never resampled.
    """

    kind = "pmoep-mrf-mosaic"

    covered: Mask = stored("covered")
    overlay: Mask = stored("overlay")

    def label(self, frames: Floats, components: bool = True, poses: Poses = ()) -> RunLabels:
        size, mosaic = frames.shape[2:], self.covered.shape
        ignored = with_rim(self.overlay)
        lumas = np.where(ignored, np.nan, frames[:, :1])
        found, registered = self._register(lumas, poses)
        laid = [
            laid_on(luma, pose, mosaic, cv2.INTER_LINEAR)
            for luma, pose in zip(lumas, found, strict=True)
        ]
        seen = np.where(self.covered, np.concatenate(laid), np.nan)
        mosaics = self.compose(self._projector.project(seen))
        backgrounds, missing = np.empty_like(frames), np.isnan(frames[:, 0])
        maps = []
        for index, back in enumerate(map(np.linalg.inv, found)):
            backgrounds[index] = warped(mosaics[index], back, size)
            own = warped(self._stacked_maps, back, size, cv2.INTER_NEAREST)
            maps.append(PixelMaps(own[:-1], own[-1]))
            is_lost = not registered[index] and (not poses or poses[index] is None)
            unknown = ~warped_mask(self.covered, back, size) | self.overlay | is_lost
            np.copyto(backgrounds[index], frames[index], where=unknown & ~missing[index])
            missing[index] |= unknown | ignored
        labels = self._label_on(frames, backgrounds, missing, maps, components)
        return RunLabels(backgrounds, labels.log_odds, labels.components, registered=registered)

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"steadied": True}

    def _register(self, frames: Floats, guesses: Poses) -> tuple[list[Pose], list[bool]]:
        """Against the background, where no object misleads. A guess stands if that fails."""
        poses: list[Pose] = []
        registered = []
        for frame, guess in zip(frames, guesses or [None] * len(frames), strict=True):
            picture, last = Picture(frame[0]), poses[-1] if poses else None
            if guess is None:
                pose = self._picture.locate(picture, last)
            else:
                pose = self._picture.follow(picture, guess)
            registered.append(pose is not None)
            poses.append(next(one for one in (pose, guess, last, np.eye(3)) if one is not None))
        return poses, registered

    @cached_property
    def _picture(self) -> Picture:
        rows, cols, _ = self.levels.frame_shape
        side = np.sqrt(rows * cols) / self.levels.factor
        return Picture(np.where(self.covered, self.typical[0], np.nan), side)

    @cached_property
    def _stacked_maps(self) -> Floats:
        """The planes of the variance, with what misregistration adds at edges, and the penalty."""
        variance, slopes = self.noise.variance.copy(), gradients(self.typical[0])
        shift = np.float32(SETTINGS.misregistration**2)
        edges = blur(np.square(slopes).sum(0), 1)
        variance[[BRIGHTER, DARKER]] += shift * edges
        variance[SLOPE] += shift * edges / 2
        assert self.clutter_penalty is not None
        return np.concatenate([variance, self.clutter_penalty[None]])
