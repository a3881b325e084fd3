"""Every frame's glitch, scene and pose, from one pass through the clip."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from moepcli.arrays import Integers, Mask
from moepcli.runtime.progress import Progress
from moepcli.runtime.threads import stream_map
from moepcli.tasks.video.image.registration import Picture, shrunk_pose
from moepcli.tasks.video.settings import SETTINGS
from moepcli.tasks.video.survey.camera import small_luma
from moepcli.tasks.video.survey.cuts import Cut, CutFinder, differences
from moepcli.tasks.video.survey.glitches import Glitch, Screened
from moepcli.tasks.video.survey.tracking import CameraTracker, Placed, between

_REMEMBERED_SCENES = 8


@dataclass(frozen=True)
class Census:
    """The arrays have an entry for each of the frames `numbers`.

    Frames of one of the `scenes` can share a model. Those of one of the `sites` show the same
    place, if in another mode. `placed` has the poses of a camera that moves, at full size;
    those of unregistered frames are interpolated.
    """

    numbers: range
    glitches: Integers
    scenes: Integers
    sites: Integers
    placed: dict[int, Placed] = field(default_factory=dict)

    @classmethod
    def uneventful(cls, numbers: range) -> Self:
        return cls(numbers, *np.zeros((3, len(numbers)), int))

    @classmethod
    def take(
        cls,
        frames: Iterable[Screened],
        numbers: range,
        camera: str,
        factor: int,
        region: Mask | None,
        progress: Progress,
    ) -> Self:
        """Unless the `camera` is "fixed", it is followed on frames that are shrunk by `factor`."""

        def prepare(frame: Screened) -> tuple[Screened, Picture | None]:
            if frame.glitch or camera == "fixed":
                return frame, None
            return frame, Picture(small_luma(frame.pixels, factor, region))

        finder = CutFinder()
        tracker = CameraTracker(len(numbers))
        glitches, size = np.zeros(len(numbers), int), (0, 0)
        for index, (frame, picture) in enumerate(stream_map(prepare, frames)):
            progress("surveying", index, len(numbers))
            glitches[index] = frame.glitch
            if not frame.glitch:
                finder.add(numbers[index], frame.thumbnail)
            if picture and camera != "fixed":
                tracker.add(numbers[index], picture)
                size = picture.size
                camera = "fixed" if camera == "auto" and tracker.is_futile else camera
        cuts, placed = finder.finish(), {}
        if camera == "moving" or (camera == "auto" and tracker.camera_moves):
            glitches[(glitches == 0) & ~np.isin(numbers, list(tracker.placed))] = (
                Glitch.UNREGISTERED
            )
            cuts = [cut for cut in cuts if cut.keeps_view or not _is_followed(cut, tracker.placed)]
            for number, one in (tracker.placed | between(tracker.placed, size)).items():
                placed[number] = Placed(one.chain, shrunk_pose(one.pose, 1 / factor))
        return cls(numbers, glitches, *_scenes_and_sites(cuts, numbers), placed)


def _is_followed(cut: Cut, placed: dict[int, Placed]) -> bool:
    """Whether what looks like a cut is a quick pan."""
    reach = SETTINGS.longest_interruption
    near = [placed.get(number) for number in range(cut.number - reach, cut.number + reach)]
    return len({one and one.chain for one in near}) == 1


def _scenes_and_sites(cuts: list[Cut], numbers: range) -> tuple[Integers, Integers]:
    """A scene that returns after others gets its old number."""
    scenes, sites = np.zeros((2, len(numbers)), int)
    ended: list[tuple[Cut, int, int]] = []
    scene = site = 0
    for fresh, cut in enumerate(cuts, 1):
        alike = [old for end, *old in ended if differences(end.before, cut.after).max() < 0.5]
        ended = [*ended[1 - _REMEMBERED_SCENES :], (cut, scene, site)]
        scene, site = alike[-1] if alike else (fresh, site if cut.keeps_view else fresh)
        scenes[cut.number - numbers.start :], sites[cut.number - numbers.start :] = scene, site
    return scenes, sites
