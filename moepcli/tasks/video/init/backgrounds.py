"""A first background for each sampled frame: the empty scene under that frame's light."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from moepcli.arrays import Floats, Integers, Mask
from moepcli.runtime.threads import parallel_map
from moepcli.tasks.video.init.empty_scene import EmptyScene, Hints, find_empty_scene
from moepcli.tasks.video.init.lighting import light_between, lightings, log_thumbnail, most_typical
from moepcli.tasks.video.settings import SETTINGS


@dataclass(frozen=True)
class Start:
    """`backgrounds` is like the frames, and `calm` is where they match."""

    backgrounds: Floats
    calm: Mask


def first_backgrounds(frames: Floats, missing: Mask, hints: Hints) -> Start:
    thumbnails = log_thumbnail(frames[:, 0])
    calm = np.zeros_like(frames[:, 0], bool)
    backgrounds = np.empty_like(frames)
    scenes, owners = [], np.full(len(frames), -1)
    for number, (group, scene) in enumerate(
        _by_light(frames, missing, thumbnails, hints, backgrounds)
    ):
        calm[group], owners[group] = scene.calm, number
        scenes.append(scene.planes)
    empty = log_thumbnail(np.stack(scenes)[:, 0])

    def relight(index: int) -> None:
        seen, owner, background = thumbnails[index], owners[index], backgrounds[index]
        nearest = owner if owner >= 0 else abs(empty - seen).sum((1, 2)).argmin()
        np.multiply(scenes[nearest], light_between(seen, empty[nearest], frames), out=background)

    parallel_map(relight, range(len(frames)))
    return Start(backgrounds, calm & ~missing)


def empty_scenes(frames: Floats, missing: Mask) -> list[Floats]:
    """The planes of the empty scene under each light."""
    found = _by_light(frames, missing, log_thumbnail(frames[:, 0]), Hints(), np.empty_like(frames))
    return [scene.planes for _, scene in found]


def _by_light(
    frames: Floats, missing: Mask, thumbnails: Floats, hints: Hints, room: Floats
) -> Iterator[tuple[Integers, EmptyScene]]:
    """Each light's frames and its empty scene. `room` is like the frames, and is overwritten."""
    for group in lightings(thumbnails):
        reference = thumbnails[group[most_typical(thumbnails[group])]]
        levelled = _levelled(frames, thumbnails, group, reference, room)
        relit = replace(hints, known=_under_light(hints.known, reference))
        yield group, find_empty_scene(levelled, missing[group], relit)


def _levelled(
    frames: Floats, thumbnails: Floats, group: Integers, reference: Floats, room: Floats
) -> Floats:
    """The group's frames under the light of the thumbnail `reference`, written into `room`."""

    def level(place: int) -> None:
        light = light_between(thumbnails[group[place]], reference, frames)
        np.divide(frames[group[place]], light, out=room[place])

    parallel_map(level, range(len(group)))
    return room[: len(group)]


def is_same_light(scene: Floats, frames: Floats) -> bool:
    """Whether a picture of the empty scene is near enough to any frame's light to be of use."""
    distances = np.median(abs(log_thumbnail(frames[:, 0]) - log_thumbnail(scene[0])), (1, 2))
    return bool(distances.min() <= SETTINGS.drastic_gain)


def _under_light(scenes: Sequence[Floats], seen: Floats) -> list[Floats]:
    """The scene nearest to the thumbnail `seen`, relit, if its light is much the same."""
    thumbnails = [log_thumbnail(scene[0]) for scene in scenes]
    distances = [np.median(abs(seen - own)) for own in thumbnails]
    if min(distances, default=np.inf) > SETTINGS.drastic_gain:
        return []
    nearest = int(np.argmin(distances))
    return [scenes[nearest] * light_between(seen, thumbnails[nearest], scenes[nearest])]
