"""A first background for each sampled frame: the empty scene under that frame's light."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.tasks.video.settings import SETTINGS
from moepcli.tasks.video.start.lighting import light_between, lightings, most_typical, sketch
from moepcli.tasks.video.start.still import find_still


@dataclass(frozen=True)
class Start:
    """`backgrounds` is like the frames, `calm` is where they match, `stills` has each light's."""

    backgrounds: Floats
    calm: Mask
    stills: list[Floats]


def first_backgrounds(frames: Floats, known: Sequence[Floats] = (), certain: bool = False) -> Start:
    """`known` are empty scenes: the whole clip's, or the user's, which is `certain`."""
    sketches = sketch(frames[:, 0])
    calm = np.zeros_like(frames[:, 0], bool)
    stills, owners = [], np.full(len(frames), -1)
    for number, group in enumerate(lightings(sketches)):
        reference = sketches[group[most_typical(sketches[group])]]
        levelled = frames[group]
        for frame, seen in zip(levelled, sketches[group], strict=True):
            frame /= light_between(seen, reference, frames)
        still = find_still(levelled, _under_light(known, reference), certain)
        calm[group], owners[group] = still.calm, number
        stills.append(still.planes)
    empty = sketch(np.stack(stills)[:, 0])
    backgrounds = np.empty_like(frames)
    for seen, owner, background in zip(sketches, owners, backgrounds, strict=True):
        nearest = owner if owner >= 0 else abs(empty - seen).sum((1, 2)).argmin()
        np.multiply(stills[nearest], light_between(seen, empty[nearest], frames), out=background)
    return Start(backgrounds, calm, stills)


def is_same_light(still: Floats, frames: Floats) -> bool:
    """Whether a picture of the empty scene is near enough to any frame's light to be of use."""
    distances = np.median(abs(sketch(frames[:, 0]) - sketch(still[0])), (1, 2))
    return bool(distances.min() <= SETTINGS.drastic_gain)


def _under_light(stills: Sequence[Floats], seen: Floats) -> Floats | None:
    """The still nearest to the sketch `seen`, relit, if its light is much the same."""
    sketches = [sketch(still[0]) for still in stills]
    distances = [np.median(abs(seen - own)) for own in sketches]
    if min(distances, default=np.inf) > SETTINGS.drastic_gain:
        return None
    nearest = int(np.argmin(distances))
    return stills[nearest] * light_between(seen, sketches[nearest], stills[nearest])
