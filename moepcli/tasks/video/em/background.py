"""The fitted PMoEP-MRF model of a clip, applied to frames: one more E-step, with the field."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from moepcli.arrays import Array, Floats, Mask
from moepcli.storage import stored
from moepcli.tasks.video.em.labelling import label_frames
from moepcli.tasks.video.em.mixture import ClipNoise
from moepcli.tasks.video.em.projection import FrameProjector
from moepcli.tasks.video.em.small_objects import FullSize
from moepcli.tasks.video.image.filters import side_of
from moepcli.tasks.video.image.shake import Anchor, moved
from moepcli.tasks.video.model import ClipModel, RunLabels
from moepcli.tasks.video.mrf.outline import trim
from moepcli.tasks.video.mrf.prior import LabelPrior
from moepcli.tasks.video.settings import SETTINGS


@dataclass(frozen=True)
class Separation:
    """How clearly the sample split.

    `contrast` is the objects' deviation over the noise's where they are. `clutter` is the share
    of the picture that only the field keeps from being foreground, and `hidden` the share of
    the picture that nearly every frame covers. `unrest` is the variance of the slopes over the
    background's own, which is high if no detail stays in place.
    """

    contrast: float = stored("contrast")
    clutter: float = stored("clutter")
    hidden: float = stored("hidden")
    unrest: float = stored("unrest")


@dataclass(frozen=True, kw_only=True)
class Background(ClipModel):
    """`grain` is the variance that frames have at their own size, beyond the modelled one's.

    `clutter_penalty` is what clutter takes off each pixel's odds. With an `anchor`, frames are
    moved onto it to be labelled, and the labels are moved back.
    """

    kind = "pmoep-mrf"

    noise: ClipNoise = stored("noise")
    grain: Floats = stored("grain")
    separation: Separation = stored("separation")
    clutter_penalty: Floats | None = stored("doubt", default=None)
    anchor: Anchor | None = stored("anchor", default=None)

    def label(self, frames: Floats, components: bool = True) -> RunLabels:
        if self.anchor is None:
            return self._label_steady(frames, components)
        frames = frames.copy()
        offsets = np.negative(self.anchor.steady(frames))
        found = self._label_steady(frames, components)

        def moved_back(pictures: Array) -> Array:
            return np.stack(list(map(moved, pictures, offsets)))

        labels = None if found.components is None else moved_back(found.components)
        return RunLabels(moved_back(found.backgrounds), moved_back(found.log_odds), labels)

    def _label_steady(self, frames: Floats, components: bool) -> RunLabels:
        noise = self.noise
        backgrounds = self.compose(self._projector.project(frames[:, 0]))
        missing = np.isnan(frames[:, 0])
        if missing.any():
            frames = np.where(missing[:, None], backgrounds, frames)
        log_odds, alone = label_frames(
            noise,
            frames,
            backgrounds,
            self.coupling,
            clutter_penalty=self.clutter_penalty,
            missing=missing,
        )
        if self.coupling:
            for pictures in zip(log_odds, frames, backgrounds, strict=True):
                trim(*pictures)
        labels = np.stack([found.labels(noise) for found in alone]) if components else None
        squares = np.stack([found.squares for found in alone]) if self.levels.factor > 1 else None
        return RunLabels(backgrounds, log_odds, labels, squares)

    def mask_of(self, pixels: Array, run: RunLabels, index: int) -> Mask:
        mask = super().mask_of(pixels, run, index)
        if run.squares is not None and self.coupling:
            coarse = (
                run.backgrounds[index],
                run.squares[index],
                run.log_odds[index],
            )
            self._full_size.relabel(mask, pixels, *coarse)
        return mask

    def summary(self) -> dict[str, Any]:
        return super().summary() | {
            "separation": asdict(self.separation),
            "steadied": self.anchor is not None,
        }

    @cached_property
    def _projector(self) -> FrameProjector:
        return FrameProjector(self.basis, self.fitted.basis, self.noise.variance)

    @cached_property
    def _full_size(self) -> FullSize:
        # Clutter is as large as ever at full size, but what tau adds for smoothness need not be.
        scale = side_of(self.basis) / SETTINGS.usual_side
        for_clutter = min(LabelPrior(scale, 0, self.separation.clutter).tau, self.coupling)
        tau = self.coupling + (self.levels.factor - 1) * for_clutter
        return FullSize(self.levels, self.noise, self.detail, self.grain, tau)
