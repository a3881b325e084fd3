"""What the report shows of a set of faces and of a clip. Pictures are rows x cols x channels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from moepcli.arrays import Array, Floats, Mask
from moepcli.report.sampling import EvenSample, modelled_residuals, step_for

_RESIDUALS_A_PICTURE = 6000
_MOST_BASIS_IMAGES = 12


@dataclass(frozen=True)
class Shot:
    """One picture, made small. `marks` is a face's component labels, or a frame's mask."""

    index: int
    name: str
    original: Floats
    restored: Floats
    marks: Array
    score: float


class _PicturePreview:
    """Pictures spread evenly over the input, and the few with the highest score."""

    longest_side: int
    spread_count: int
    standout_count: int

    def __init__(self) -> None:
        self.spread = EvenSample[Shot](self.spread_count)
        self.standouts: list[Shot] = []
        self.residuals = EvenSample[Floats](64)
        self.scores: list[float] = []

    def shots(self) -> list[Shot]:
        by_index = {shot.index: shot for shot in (*self.spread.items, *self.standouts)}
        return [by_index[index] for index in sorted(by_index)]

    def _add(self, name: str, original: Array, restored: Array, marks: Array, score: float) -> None:
        self.scores.append(score)
        is_due = self.spread.is_due()
        stands_out = len(self.standouts) < self.standout_count or score > self.standouts[-1].score
        if not (is_due or stands_out):
            return
        small = [self._shrink(picture) for picture in (original, restored, marks)]
        shot = Shot(len(self.scores) - 1, name, small[0], small[1], small[2], score)
        if is_due:
            self.spread.keep(shot)
        if stands_out:
            ranked = sorted([*self.standouts, shot], key=lambda other: -other.score)
            self.standouts = ranked[: self.standout_count]

    def _add_residuals(self, original: Array, restored: Array, labels: Array | None) -> None:
        if not self.residuals.is_due():
            return
        rng = np.random.default_rng(len(self.scores))
        chosen = rng.integers(original.size, size=min(original.size, _RESIDUALS_A_PICTURE))
        residuals = original.flat[chosen].astype(np.float64) - restored.flat[chosen]
        if labels is not None:
            labels = np.broadcast_to(np.atleast_3d(labels), np.atleast_3d(original).shape)
            labels = labels.flat[chosen]
        self.residuals.keep(modelled_residuals(residuals, labels))

    def _shrink(self, picture: Array) -> Floats:
        step = step_for(picture.shape, self.longest_side)
        return np.atleast_3d(picture)[::step, ::step].astype(np.float32)


class FacePreview(_PicturePreview):
    longest_side, spread_count, standout_count = 256, 8, 4

    def __init__(
        self,
        basis: Sequence[Array] | Array = (),
        normals: Array | None = None,
        albedo: Array | None = None,
    ) -> None:
        """`basis` holds one picture for each column of the lighting model."""
        super().__init__()
        self.basis = [self._shrink(picture) for picture in basis[:_MOST_BASIS_IMAGES]]
        self.surface = [self._shrink(part) for part in (normals, albedo) if part is not None]

    def add(
        self, name: str, original: Array, restored: Array, labels: Array, outlier_share: float
    ) -> None:
        """Call for each image in order, with both pictures in the input's units."""
        self._add_residuals(original, restored, labels)
        self._add(name, original, restored, labels, outlier_share)


class VideoPreview(_PicturePreview):
    longest_side, spread_count, standout_count = 480, 15, 1

    def add(self, name: str, frame: Array, background: Array, mask: Mask) -> None:
        """Call for each frame in order, with both pictures in the input's units."""
        self._add_residuals(frame, background, None)
        self._add(name, frame, background, mask != 0, np.count_nonzero(mask) / mask.size)
