"""What every fitted model of a clip has, and how it turns frames into outputs."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from moepcli import storage
from moepcli.arrays import Array, Floats, Labels, Mask
from moepcli.options import SolverOptions
from moepcli.solver.model import LowRankModel
from moepcli.solver.scaling import Scaling
from moepcli.storage import stored
from moepcli.tasks.video.image.filters import repeat
from moepcli.tasks.video.image.levels import Levels, brightness
from moepcli.tasks.video.image.registration import Pose
from moepcli.tasks.video.sample import outside

Poses = Sequence[Pose | None]
"""For each frame of a run, where it lies on a mosaic, if that is known."""


@dataclass(frozen=True)
class Wanted:
    """Which of the outputs that cost time are needed."""

    background: bool = True
    components: bool = True


@dataclass(frozen=True)
class Split:
    """One frame's outputs, at its own size. The background has its shape and units."""

    mask: Mask
    background: Floats | None
    components: Labels | None
    is_registered: bool = True


@dataclass(frozen=True)
class RunLabels:
    """A run of frames at the modelled size. Foreground is where `log_odds` is positive.

    `squares` are the squared residuals of luma over their variances. `registered` says which
    frames were found on the model's mosaic, if it has one.
    """

    backgrounds: Floats
    log_odds: Floats
    components: Labels | None = None
    squares: Floats | None = None
    registered: Sequence[bool] | None = None


@dataclass(frozen=True, kw_only=True)
class ClipModel(ABC):
    """`basis` is (rank, planes, rows, cols). `fitted` is the solver's model of the sampled frames.

    `detail` restores the background's sharpness where frames are modelled at a reduced size.
    `coupling` is tau, and 0 without the field. `region` is where pixels count, if not everywhere.
    """

    kind: ClassVar[str]

    levels: Levels = stored("levels")
    basis: Floats = stored("basis")
    detail: Floats | None = stored("detail", default=None)
    fitted: LowRankModel = stored("fitted")
    coupling: float = stored("coupling")
    region: Mask | None = stored("region", default=None)

    @abstractmethod
    def label(self, frames: Floats, components: bool = True, poses: Poses = ()) -> RunLabels:
        """Explain the planes of consecutive frames, which have NaN where missing."""

    @cached_property
    def noise_model(self) -> LowRankModel:
        """`fitted` with one scale for any number of columns, to label residuals of any shape."""
        model = self.fitted
        scaling = Scaling(model.scaling.center[:1], model.scaling.scale[:1])
        return replace(model, scaling=scaling, resolution=model.resolution[:1])

    def split(self, frames: Sequence[Array], wanted: Wanted, poses: Poses = ()) -> list[Split]:
        levels, size = self.levels, self.levels.frame_shape[:2]
        if levels.factor > 1:
            planes = np.stack([levels.planes(pixels) for pixels in frames])
        else:
            planes = levels.stacked(frames)
        if self._outside is not None:
            planes[..., self._outside] = np.nan
        run = self.label(planes, wanted.components, poses)
        splits = []
        for index, pixels in enumerate(frames):
            mask = self.mask_of(pixels, run, index)
            seen = np.isfinite(pixels).all(2) if pixels.dtype.kind == "f" else np.ones(size, bool)
            if self.region is not None:
                seen &= self.region
            background = components = None
            if wanted.background:
                background = levels.pixels(self._sharpened(run.backgrounds[index]), pixels)
                if self.region is not None:
                    np.copyto(background, pixels, where=~self.region[..., None] & ~np.isnan(pixels))
            if wanted.components:
                labels = self._labels(planes[index], run, index)
                components = self._marked(repeat(labels, levels.factor, size), mask) * seen
            is_registered = run.registered is None or run.registered[index]
            splits.append(Split(mask & seen, background, components, is_registered))
        return splits

    def mask_of(self, pixels: Array, run: RunLabels, index: int) -> Mask:
        """The foreground of one frame of the run, at the frame's own size."""
        return self.levels.enlarged(run.log_odds[index]) > 0

    def compose(self, coefficients: Floats) -> Floats:
        """The backgrounds that (frames, rank) coefficients stand for."""
        flat = coefficients.astype(np.float32) @ self.basis.reshape(len(self.basis), -1)
        return flat.reshape(-1, *self.basis.shape[1:])

    @cached_property
    def typical(self) -> Floats:
        """The planes of a background under the usual light."""
        return np.asarray(self.compose(self._typical_coefficients()[None])[0])

    def _typical_coefficients(self) -> Floats:
        return np.asarray(self.fitted.basis.mean(0))

    def with_field_of(self, options: SolverOptions) -> "ClipModel":
        """A saved model keeps its own tau, unless `options` set one or ask for no field."""
        if options.method != "pmoep-mrf":
            return replace(self, coupling=0.0)
        return self if options.coupling is None else replace(self, coupling=options.coupling)

    def within(self, region: Mask | None) -> "ClipModel":
        """The same model for those of its pixels that lie in `region` too."""
        if region is None:
            return self
        return replace(self, region=region if self.region is None else region & self.region)

    def summary(self) -> dict[str, Any]:
        scaling = self.fitted.scaling
        in_units = Scaling(scaling.center, scaling.scale / self.levels.gain)
        own = {"tau": self.coupling or None, "reduction": self.levels.factor}
        return replace(self.fitted, scaling=in_units).summary() | own

    def to_state(self) -> dict[str, Any]:
        """Nested arrays, numbers and strings. The keys are part of the format of `model.h5`."""
        return storage.to_state(self)

    @cached_property
    def _outside(self) -> Mask | None:
        return None if self.region is None else outside(self.region, self.levels.factor)

    def _sharpened(self, background: Floats) -> Floats:
        smooth = self.levels.enlarged(background)
        return smooth if self.detail is None else smooth + self.detail * brightness(smooth)

    def _labels(self, frame: Floats, run: RunLabels, index: int) -> Labels:
        if run.components is not None:
            return np.asarray(run.components[index])
        return self.noise_model.labels(frame[0] - run.backgrounds[index, 0])

    def _marked(self, labels: Labels, mask: Mask) -> Labels:
        """The foreground, and nothing else, is the widest component."""
        widest = self.fitted.mixtures.k_final
        return np.where(mask, np.uint8(widest), np.clip(labels, 1, max(widest - 1, 1)))
