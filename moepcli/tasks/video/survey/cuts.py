"""Where a new scene starts: at a cut, or a switch of the camera's mode or white balance.

Such a change is abrupt and lasts, where a pan, a dawn or a large object keeps on changing.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from moepcli.arrays import Floats
from moepcli.tasks.video.settings import SETTINGS
from moepcli.tasks.video.survey.thumbnail import PATTERN, SATURATION, TINT, Thumbnail

_REACH = 3  # frames on either side of a cut, through which a camera may still be switching
_SPAN = 6 * _REACH
_LEAST_STEP = 0.75


@dataclass(frozen=True)
class Cut:
    """Frame `number` starts a scene. `before` and `after` show the scenes on its two sides."""

    number: int
    before: Thumbnail
    after: Thumbnail

    @property
    def keeps_view(self) -> bool:
        return bool(differences(self.before, self.after)[PATTERN] < 1)


def differences(first: Thumbnail, second: Thumbnail, where_alike: bool = False) -> Floats:
    """Of pattern, tint and saturation, each over what makes another scene."""
    limits = (SETTINGS.cut_pattern, SETTINGS.cut_tint, SETTINGS.cut_saturation)
    return np.asarray(first.changes(second, where_alike) / limits)


class CutFinder:
    """Takes the frames that show a scene, in order."""

    def __init__(self) -> None:
        self._recent: deque[tuple[int, Thumbnail, Floats]] = deque(maxlen=_SPAN)
        self._cuts: list[Cut] = []

    def add(self, number: int, thumbnail: Thumbnail) -> None:
        if not self._recent:
            self._recent.extend([(number, thumbnail, np.zeros(3))] * _SPAN)
        self._recent.append(
            (number, thumbnail, differences(thumbnail, self._recent[-1][1], where_alike=True))
        )
        self._test_middle()

    def finish(self) -> list[Cut]:
        for _ in range(_SPAN // 2 if self._recent else 0):
            self.add(*self._recent[-1][:2])
        return self._cuts

    def _test_middle(self) -> None:
        numbers, thumbnails, steps = zip(*self._recent, strict=True)
        middle = _SPAN // 2
        near = np.array(steps[middle - _REACH + 1 : middle + _REACH + 1])
        # The measures whose largest step hereabouts is the middle one, and is most of a cut.
        peaks = (near.argmax(0) == _REACH - 1) & (steps[middle] > _LEAST_STEP)
        if not peaks.any() or (self._cuts and self._cuts[-1].number >= numbers[middle - _REACH]):
            return
        before, after = thumbnails[middle - _REACH], thumbnails[middle + _REACH]
        across = differences(before, after)
        within = np.maximum(differences(thumbnails[0], before), differences(after, thumbnails[-1]))
        peaks &= steps[middle] > SETTINGS.abruptness * np.quantile(steps, 0.75, axis=0)
        if numbers[0] == numbers[middle - _REACH] or numbers[-1] == numbers[middle + _REACH]:
            peaks[[TINT, SATURATION]] = (
                False  # at the clip's ends, a new colour is not known to last
            )
        dimmer, brighter = sorted((before.contrast, after.contrast))
        # A lamp has a tint of its own, but the model holds several lights in one scene.
        peaks[TINT] &= brighter <= dimmer * np.exp(SETTINGS.drastic_gain)
        if (peaks & (across > 1) & (across > SETTINGS.abruptness * within)).any():
            self._cuts.append(Cut(numbers[middle], before, after))
