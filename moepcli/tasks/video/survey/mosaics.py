"""Sharing the frames of a moving camera among mosaics, each of a bounded size."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from moepcli.arrays import Floats
from moepcli.tasks.video.image.registration import Pose, Size, area_of, footprint
from moepcli.tasks.video.settings import SETTINGS
from moepcli.tasks.video.survey.tracking import Placed

_LEAST_SEEN = 0.4  # of a frame: with this much of it on a mosaic, it can help to fit that


@dataclass(frozen=True)
class Canvas:
    """A mosaic's `size` in full-size pixels, and the pose of its chain's reference on it."""

    chain: int
    origin: Pose
    size: Size

    @classmethod
    def around(cls, members: Sequence[Placed], size: Size) -> Self:
        """In the plane and at the scale of the most central frame, so that few are distorted."""
        corners = np.array(
            [footprint(np.linalg.solve(members[0].pose, m.pose), size) for m in members]
        )
        middle = (corners.min(0) + corners.max(0)) / 2
        origin = np.linalg.inv(members[abs(corners - middle).sum((1, 2)).argmin()].pose)
        corners = np.concatenate([footprint(origin @ member.pose, size) for member in members])
        low, high = np.floor(np.nanmin(corners, 0) + 0.5), np.ceil(np.nanmax(corners, 0) + 0.5)
        scale = min(np.sqrt(SETTINGS.largest_mosaic * np.prod(size) / np.prod(high - low)), 1)
        onto = np.diag([scale, scale, 1]) @ np.array([[1, 0, -low[0]], [0, 1, -low[1]], [0, 0, 1]])
        cols, rows = np.ceil(scale * (high - low)).astype(int).tolist()
        return cls(members[0].chain, onto @ origin, (rows, cols))

    def pose_of(self, placed: Placed) -> Pose:
        return self.origin @ placed.pose

    def can_use(self, placed: Placed, size: Size) -> bool:
        """Whether a frame shows enough of the mosaic, at much its scale."""
        if placed.chain != self.chain:
            return False
        corners = footprint(self.pose_of(placed), size)
        if not np.isfinite(corners).all():
            return False
        area, within = area_of(corners), np.clip(corners, 0, np.array(self.size[::-1], np.float32))
        is_to_scale = 1 / SETTINGS.mosaic_zoom < area / np.prod(size) < SETTINGS.mosaic_zoom
        return bool(is_to_scale and area_of(within) > _LEAST_SEEN * area)


@dataclass
class _Growing:
    """The extremes of x, y and area among a mosaic's frames, in the plane of the first."""

    first: Placed
    low: Floats = field(default_factory=lambda: np.full(3, np.inf))
    high: Floats = field(default_factory=lambda: np.full(3, -np.inf))

    def admits(self, placed: Placed, size: Size) -> bool:
        """Take the frame in, unless that would make the mosaic too large or too uneven."""
        corners = footprint(np.linalg.solve(self.first.pose, placed.pose), size)
        if placed.chain != self.first.chain or not np.isfinite(corners).all():
            return False
        area = area_of(corners)
        low = np.minimum(self.low, [*corners.min(0), area])
        high = np.maximum(self.high, [*corners.max(0), area])
        is_bounded = np.prod((high - low)[:2]) <= SETTINGS.largest_mosaic * np.sqrt(
            low[2] * high[2]
        )
        if not is_bounded or high[2] > SETTINGS.mosaic_zoom * low[2]:
            return False
        self.low, self.high = low, high
        return True


def share_out(placed: Mapping[int, Placed], size: Size) -> list[list[int]]:
    """The frames of each mosaic. A camera that comes back soon returns to the same one."""
    shares: list[list[int]] = []
    recent: list[tuple[_Growing, list[int]]] = []
    for number, place in placed.items():
        index = next((i for i, (one, _) in enumerate(recent) if one.admits(place, size)), None)
        if index is None:
            shares.append([])
            recent, index = [(_Growing(place), shares[-1]), *recent[: SETTINGS.held_models - 1]], 0
            recent[0][0].admits(place, size)
        recent.insert(0, recent.pop(index))
        recent[0][1].append(number)
    return shares
