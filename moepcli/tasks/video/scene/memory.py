"""What one window of a long clip tells the next: the empty scene under each recent light."""

import numpy as np

from moepcli.arrays import Floats
from moepcli.tasks.video.levels import Levels
from moepcli.tasks.video.scene.lighting import light_between, sketch

_MOST_STILLS = 4
_FURTHEST = 0.5  # in log luma


class Memory:
    def __init__(self) -> None:
        self._stills: list[tuple[Levels, Floats]] = []

    def recall(self, levels: Levels, seen: Floats) -> Floats | None:
        """Give up the still nearest to the sketch `seen`, if its light is much the same."""
        stills = [_converted(planes, own, levels) for own, planes in self._stills]
        sketches = [sketch(still[0]) for still in stills]
        distances = [np.median(abs(seen - earlier)) for earlier in sketches]
        if min(distances, default=np.inf) > _FURTHEST:
            return None
        nearest = int(np.argmin(distances))
        del self._stills[nearest]
        return stills[nearest] * light_between(seen, sketches[nearest], stills[nearest])

    def keep(self, levels: Levels, stills: list[Floats]) -> None:
        self._stills = [*((levels, still) for still in stills), *self._stills][:_MOST_STILLS]


def _converted(planes: Floats, source: Levels, target: Levels) -> Floats:
    converted = planes * np.float32(target.gain / source.gain)
    converted[0] += (source.black - target.black) * target.gain
    return converted
