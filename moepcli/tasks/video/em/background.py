"""The fitted PMoEP-MRF model of a clip, applied to frames: one more E-step, with the field."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from moepcli.arrays import Array, Floats, Mask
from moepcli.storage import stored
from moepcli.tasks.video.em.cast_shadows import cast_shadows
from moepcli.tasks.video.em.labelling import PixelMaps, label_frames
from moepcli.tasks.video.em.local_light import relit_regions
from moepcli.tasks.video.em.mixture import ClipNoise
from moepcli.tasks.video.em.projection import FrameProjector
from moepcli.tasks.video.em.small_objects import FullSize
from moepcli.tasks.video.em.variance import SLOPE
from moepcli.tasks.video.image.filters import side_of
from moepcli.tasks.video.model import ClipModel, Poses, RunLabels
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

    `clutter_penalty` is what clutter takes off each pixel's odds. Relit regions and deep shadows
    are taken out of the masks only if the sample had them.
    """

    kind = "pmoep-mrf"

    noise: ClipNoise = stored("noise")
    grain: Floats = stored("grain")
    separation: Separation = stored("separation")
    clutter_penalty: Floats | None = stored("doubt", default=None)
    has_local_light: bool = stored("local_light", default=False)
    has_cast_shadows: bool = stored("cast_shadows", default=False)

    def label(self, frames: Floats, components: bool = True, poses: Poses = ()) -> RunLabels:
        backgrounds = self.compose(self._projector.project(frames[:, 0]))
        missing = np.isnan(frames[:, 0])
        return self._label_on(frames, backgrounds, missing, [self._maps] * len(frames), components)

    def _label_on(
        self,
        frames: Floats,
        backgrounds: Floats,
        missing: Mask,
        maps: Sequence[PixelMaps],
        components: bool,
    ) -> RunLabels:
        if missing.any():
            frames = np.where(missing[:, None], backgrounds, frames)
        log_odds, alone = label_frames(
            self.noise, frames, backgrounds, self.coupling, maps, missing=missing
        )
        for index, (odds, frame, background) in enumerate(
            zip(log_odds, frames, backgrounds, strict=True)
        ):
            if self.has_local_light:
                odds[
                    relit_regions(
                        odds > 0, frame, background, maps[index].variance[SLOPE], self.noise.width
                    )
                ] *= -1
            if self.has_cast_shadows:
                shadows = cast_shadows(odds > 0, frame, background)
                odds[shadows], alone[index].shadow[shadows] = -1, 1
            if self.coupling:
                trim(odds, frame, background)
        labels = np.stack([found.labels(self.noise) for found in alone]) if components else None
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
            "steadied": False,
        }

    @cached_property
    def _maps(self) -> PixelMaps:
        return PixelMaps(self.noise.variance, self.clutter_penalty)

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
