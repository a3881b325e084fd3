"""The fitted PMoEP-MRF model of a clip, applied to frames: one more E-step, with the field."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from moepcli.arrays import Array, Floats, Mask
from moepcli.tasks.video.em.expectation import expect
from moepcli.tasks.video.em.mixture import ClipNoise
from moepcli.tasks.video.em.small_objects import FullSize
from moepcli.tasks.video.em.variance import SLOPE
from moepcli.tasks.video.field import cut
from moepcli.tasks.video.field.outline import trim
from moepcli.tasks.video.field.strength import Strength, discount
from moepcli.tasks.video.filters import side_of
from moepcli.tasks.video.scene.model import Scene, Verdict
from moepcli.tasks.video.scene.projection import Projector
from moepcli.tasks.video.scene.shake import Anchor, moved
from moepcli.tasks.video.settings import SETTINGS


@dataclass(frozen=True)
class Separation:
    """How clearly the sample split.

    `contrast` is the objects' deviation over the noise's where they are. `clutter` is the share
    of the picture that only the field keeps from being foreground, and `hidden` the share of
    the picture that nearly every frame covers. `unrest` is the variance of the slopes over the
    background's own, which is high if no detail stays in place.
    """

    contrast: float
    clutter: float
    hidden: float
    unrest: float


@dataclass(frozen=True, kw_only=True)
class Background(Scene):
    """`grain` is the variance that frames have at their own size, beyond the modelled one's.

    `doubt` is what clutter takes off each pixel's odds. With an `anchor`, frames are moved onto
    it to be judged, and the verdict is moved back.
    """

    kind = "pmoep-mrf"

    noise: ClipNoise
    grain: Floats
    separation: Separation
    doubt: Floats | None
    anchor: Anchor | None

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return cls(
            **cls.shared_fields(state),
            noise=ClipNoise.from_state(state["noise"]),
            grain=state["grain"],
            separation=Separation(**state["separation"]),
            doubt=state.get("doubt"),
            anchor=state.get("anchor") and Anchor(**state["anchor"]),
        )

    def judge(self, frames: Floats, components: bool = True) -> Verdict:
        if self.anchor is None:
            return self._judge_steady(frames, components)
        frames = frames.copy()
        offsets = np.negative(self.anchor.steady(frames))
        found = self._judge_steady(frames, components)

        def moved_back(pictures: Array) -> Array:
            return np.stack(list(map(moved, pictures, offsets)))

        labels = None if found.components is None else moved_back(found.components)
        return Verdict(moved_back(found.backgrounds), moved_back(found.log_odds), labels)

    def _judge_steady(self, frames: Floats, components: bool) -> Verdict:
        noise = self.noise
        backgrounds = self.compose(self._projector.project(frames[:, 0]))
        missing = np.isnan(frames[:, 0])
        if gaps := missing.any():
            frames = np.where(missing[:, None], backgrounds, frames)
        log_odds = np.empty(missing.shape, np.float32)
        labels = np.empty(missing.shape, np.uint8) if components else None
        squares = np.empty_like(log_odds) if self.levels.factor > 1 else None
        for index, (frame, background) in enumerate(zip(frames, backgrounds, strict=True)):
            found = expect(noise, frame, background, noise.variance)
            discount(found.log_odds, self.doubt)
            log_odds[index] = found.log_odds
            if squares is not None:
                squares[index] = found.squares
            if labels is not None:
                labels[index] = found.labels(noise)
        if gaps:
            log_odds[missing] = 0
        if self.coupling:
            bonds = cut.Bonds.of(self.coupling, noise.width)
            cut.smooth(log_odds, frames, backgrounds, noise.variance[SLOPE], bonds)
            for pictures in zip(log_odds, frames, backgrounds, strict=True):
                trim(*pictures)
        return Verdict(backgrounds, log_odds, labels, squares)

    def mask_of(self, pixels: Array, verdict: Verdict, index: int) -> Mask:
        mask = super().mask_of(pixels, verdict, index)
        if verdict.squares is not None and self.coupling:
            coarse = (
                verdict.backgrounds[index],
                verdict.squares[index],
                verdict.log_odds[index],
            )
            self._full_size.relabel(mask, pixels, *coarse)
        return mask

    def summary(self) -> dict[str, Any]:
        return super().summary() | {
            "separation": asdict(self.separation),
            "steadied": self.anchor is not None,
        }

    @cached_property
    def _projector(self) -> Projector:
        return Projector(self.basis, self.fitted.basis, self.noise.variance)

    @cached_property
    def _full_size(self) -> FullSize:
        # Clutter is as large as ever at full size, but what tau adds for smoothness need not be.
        scale = side_of(self.basis) / SETTINGS.usual_side
        for_clutter = min(Strength(scale, 0, self.separation.clutter).tau, self.coupling)
        tau = self.coupling + (self.levels.factor - 1) * for_clutter
        return FullSize(self.levels, self.noise, self.detail, self.grain, tau)
