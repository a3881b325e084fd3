"""Where the camera points in each frame.

Frames are followed from keyframes, and from an old one wherever possible, so that errors do not
add up. When a keyframe fails, an object may be covering it, and following the frames from one to
the next may then follow the object. That is a *detour*, which is undone if the keyframe is found
again somewhere else.
"""

from dataclasses import dataclass, field
from itertools import count, pairwise

import numpy as np

from moepcli.tasks.video.image.registration import Picture, Pose, displacement, overlap
from moepcli.tasks.video.settings import SETTINGS
from moepcli.tasks.video.survey.camera import steadying

_KEYFRAMES = 24  # that are kept
_KEYFRAME_OVERLAP = 0.6  # below it a frame is followed from another keyframe, or becomes one
_SEARCH_STEP = 4  # frames of a detour between two searches, which are slow
_RIGID_GAIN = 0.22  # of `steadying`: a rigid scene reaches it at times, and drifting water 0.2
_ASTRAY = 2.0  # pixels
_CHECKS, _LONGEST_STEP = 32, 20  # frames on which the poses are put to the test, and their spacing
_CHECKPOINTS = 8  # of those frames are kept


@dataclass(frozen=True)
class Placed:
    """Poses of one `chain` have the same reference, and those of two chains are unrelated."""

    chain: int
    pose: Pose


@dataclass(frozen=True, eq=False)
class _Keyframe:
    picture: Picture
    placed: Placed

    def guess(self, near: Placed) -> Pose | None:
        """The pose on this frame of one that is placed there."""
        is_related = near.chain == self.placed.chain
        return np.linalg.solve(self.placed.pose, near.pose) if is_related else None

    def follow(self, picture: Picture, near: Placed) -> Placed | None:
        guess = self.guess(near)
        return None if guess is None else self._placed(self.picture.follow(picture, guess))

    def find(self, picture: Picture) -> Placed | None:
        return self._placed(self.picture.find(picture))

    def overlap(self, placed: Placed) -> float:
        guess = self.guess(placed)
        return 0.0 if guess is None else overlap(guess, self.picture.size)

    def _placed(self, relative: Pose | None) -> Placed | None:
        if relative is None:
            return None
        pose = self.placed.pose @ relative
        return Placed(self.placed.chain, pose / np.cbrt(np.linalg.det(pose)))


@dataclass(frozen=True)
class _Detour:
    """The frames `numbers` since `keyframe` failed, and all that was known before."""

    keyframe: _Keyframe
    last: Placed
    keyframes: list[_Keyframe]
    numbers: list[int] = field(default_factory=list)


class CameraTracker:
    """`placed` has the poses by frame number, but not of frames that could not be registered."""

    def __init__(self, length: int) -> None:
        """For a clip of this many frames."""
        self.placed: dict[int, Placed] = {}
        self._keyframes: list[_Keyframe] = []
        self._last: _Keyframe | None = None
        self._detour: _Detour | None = None
        self._chains, self._added, self._lost = count(), 0, 0
        self._step = min(max(length // _CHECKS, 1), _LONGEST_STEP)
        self._due, self._held = 0, min(max(length // 3, 1), _CHECKPOINTS)
        self._checkpoints: list[_Keyframe] = []
        self._gains: list[float] = []
        self._on_detours = 0
        self._rng = np.random.default_rng(0)

    def add(self, number: int, picture: Picture) -> None:
        placed = self._end_detour(picture) or self._follow(picture)
        self._lost = 0 if placed else self._lost + 1
        if not placed and (not self._last or self._lost > SETTINGS.longest_interruption):
            placed, self._lost = Placed(next(self._chains), np.eye(3)), 0
            self._remember(_Keyframe(picture, placed))
        if self._detour:
            self._detour.numbers.append(number)
            self._on_detours += 1
        if placed:
            self.placed[number], self._last = placed, _Keyframe(picture, placed)
            if not self._detour and self._added >= self._due:
                self._check(self._last)
        self._added += 1

    @property
    def camera_moves(self) -> bool:
        """Whether the poses steady frames that are far apart, which following waves does not."""
        gains = self._gains or [0.0]
        return bool(np.mean(gains) > SETTINGS.steadier and np.quantile(gains, 0.9) > _RIGID_GAIN)

    @property
    def is_futile(self) -> bool:
        """Whether nothing rigid has been found to follow, as on open water."""
        is_adrift = self._on_detours > max(2 * SETTINGS.longest_detour, 0.9 * self._added)
        return is_adrift and not self.camera_moves

    def _end_detour(self, picture: Picture) -> Placed | None:
        if not (detour := self._detour) or not self._last:
            return None
        if len(detour.numbers) > SETTINGS.longest_detour:
            self._detour = None
            return None
        keyframe, last = detour.keyframe, self._last.placed
        placed = keyframe.follow(picture, last)
        is_astray = not placed
        if not placed and len(detour.numbers) % _SEARCH_STEP == 1:
            placed = keyframe.follow(picture, detour.last) or keyframe.find(picture)
        if placed:
            step = np.linalg.solve(last.pose, placed.pose)
            if is_astray and displacement(step, picture.size) > _ASTRAY:
                for number in detour.numbers:
                    self.placed.pop(number, None)
            self._keyframes, self._detour = detour.keyframes, None
        return placed

    def _follow(self, picture: Picture) -> Placed | None:
        if not (last := self._last):
            return None
        # The keyframe in use is kept while it serves, as each change adds to the error.
        keyframe = self._keyframes[-1]
        if keyframe.overlap(last.placed) < _KEYFRAME_OVERLAP:
            keyframe = max(self._keyframes, key=lambda one: one.overlap(last.placed))
            self._remember(keyframe)
        placed = keyframe.follow(picture, last.placed)
        if placed and keyframe.overlap(last.placed) >= _KEYFRAME_OVERLAP:
            return placed
        if not placed:
            placed = last.follow(picture, last.placed)
            if not self._detour:
                self._detour = _Detour(keyframe, last.placed, self._keyframes)
        if not placed and self._lost in (0, SETTINGS.longest_interruption):
            placed = last.find(picture)
        if placed:
            self._remember(_Keyframe(picture, placed))
        return placed

    def _remember(self, keyframe: _Keyframe) -> None:
        others = [one for one in self._keyframes if one is not keyframe]
        self._keyframes = [*others[1 - _KEYFRAMES :], keyframe]

    def _check(self, frame: _Keyframe) -> None:
        """Compare with the oldest checkpoint that overlaps, once that is no recent one."""
        self._due = self._added + self._step
        if len(self._checkpoints) == self._held:
            for earlier in self._checkpoints:
                pose = earlier.guess(frame.placed)
                gain = None if pose is None else steadying(earlier.picture, frame.picture, pose)
                if gain is not None:
                    self._gains.append(gain)
                    break
            del self._checkpoints[self._rng.integers(self._held)]
        self._checkpoints.append(frame)


def between(placed: dict[int, Placed], size: tuple[int, int]) -> dict[int, Placed]:
    """Poses for the short gaps within a chain, as if the camera moved evenly through them."""
    filled, centre = {}, np.array([size[1] / 2, size[0] / 2, 1])
    for (start, first), (stop, second) in pairwise(sorted(placed.items())):
        if first.chain == second.chain and 1 < stop - start <= SETTINGS.longest_detour + 2:
            step = np.linalg.solve(first.pose, second.pose)
            step /= step[2] @ centre
            for number in range(start + 1, stop):
                share = (number - start) / (stop - start)
                pose = first.pose @ (share * step + (1 - share) * np.eye(3))
                filled[number] = Placed(first.chain, pose)
    return filled
