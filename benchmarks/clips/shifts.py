"""Random changes that put a labelled clip in another regime, with its labels changed to match.

Each returns None for a clip that it does not suit.
"""

import io
import zlib
from collections.abc import Callable

import cv2
import numpy as np
from numpy.random import Generator, default_rng
from PIL import Image
from scipy import ndimage

from benchmarks.clips.case import MOVING, UNSCORED, Case
from moepcli.arrays import Array
from moepcli.tasks.video.image.filters import shrink
from moepcli.tasks.video.image.levels import luma_of

_FEW = 20  # frames


def _stretch(case: Case, rng: Generator, length: int, step: int = 1) -> Case:
    """Frames around a labelled one that shows an object."""
    anchor = rng.choice([n for n in sorted(case.truth) if (case.truth[n] == MOVING).any()])
    numbers = range(anchor % step, case.count, step)
    start = np.clip(anchor // step - rng.integers(length), 0, max(len(numbers) - length, 0))
    return case.only(numbers[start : start + length])


def part(case: Case, rng: Generator) -> Case:
    return _stretch(case, rng, max(int(rng.uniform(0.4, 0.7) * case.count), _FEW))


def sparse(case: Case, rng: Generator) -> Case | None:
    """A few frames from all over the clip."""
    length = int(rng.integers(8, 25))
    return _stretch(case, rng, length + 1, max(case.count // length, 1))


def backwards(case: Case, rng: Generator) -> Case:
    return case.only(range(case.count - 1, -1, -1))


def cropped(case: Case, rng: Generator) -> Case:
    """A part of the picture that holds no less than its share of the foreground."""
    moving = np.sum([labels[..., 0] == MOVING for labels in case.truth.values()], 0)
    while True:
        sizes = (rng.uniform(0.5, 0.8, 2) * moving.shape).astype(int)
        starts = rng.integers(moving.shape - sizes + 1)
        box = tuple(map(slice, starts, starts + sizes))
        if moving[box].mean() >= moving.mean():
            break
    return case.changed(lambda frame, _: frame[box]).relabelled(lambda labels, _: labels[box])


def halved(case: Case, rng: Generator) -> Case:
    def half(picture: Array) -> Array:
        return np.moveaxis(shrink(np.moveaxis(picture, 2, 0).astype(np.float32), 2), 0, 2)

    def relabel(labels: Array, _: int) -> Array:
        moving, static = half(labels == MOVING) > 0.5, half(labels <= 50) > 0.5
        return np.select([moving, static], [MOVING, 0], UNSCORED).astype(np.uint8)

    return case.changed(lambda frame, _: half(frame)).relabelled(relabel)


def grey(case: Case, rng: Generator) -> Case | None:
    return case.changed(lambda frame, _: luma_of(frame)) if case.frame_shape[2] > 1 else None


def noisy(case: Case, rng: Generator) -> Case:
    deviation, seed = rng.uniform(4, 12), int(rng.integers(1 << 30))
    return case.changed(
        lambda frame, n: (
            frame + deviation * default_rng([seed, n]).standard_normal(frame.shape, np.float32)
        )
    )


def compressed(case: Case, rng: Generator) -> Case:
    quality = int(rng.integers(15, 40))
    return case.changed(lambda frame, _: through_jpeg(frame, quality))


def exposure(case: Case, rng: Generator) -> Case:
    """The camera's gain and white balance drift, and the gain flickers."""
    time, channels = np.linspace(0, 1, case.count), case.frame_shape[2]
    knots = rng.normal(0, 0.2, 6) + rng.normal(0, 0.04, (channels, 6))
    drift = np.stack([np.interp(time, np.linspace(0, 1, 6), row) for row in knots], 1)
    gains = np.exp(drift + rng.normal(0, 0.03, (case.count, 1))).astype(np.float32)
    return case.changed(lambda frame, n: frame * gains[n])


def clouds(case: Case, rng: Generator) -> Case:
    """Soft patches of shade drift over the scene."""
    rows, cols, _ = case.frame_shape
    down, across = np.indices((rows, cols, 1), np.float32)[:2] / np.float32(max(rows, cols))
    depth, waves = rng.uniform(0.06, 0.15), rng.normal(0, (4, 4, 12, 3), (3, 4)).tolist()

    def shade(frame: Array, n: int) -> Array:
        light = sum(np.sin(a * down + b * across + c * n / case.count + d) for a, b, c, d in waves)
        return np.asarray(frame * np.exp(depth * (light - 1)))

    return case.changed(shade)


def jitter(case: Case, rng: Generator) -> Case:
    """The camera shakes by up to a few pixels."""
    rows, cols, _ = case.frame_shape
    offsets = np.rint(rng.normal(0, rng.uniform(0.7, 2), (case.count, 2))).clip(-5, 5).astype(int)

    def shaken(picture: Array, n: int) -> Array:
        top, left = offsets[n] + 5
        return picture[top : top + rows - 10, left : left + cols - 10]

    return case.changed(shaken).relabelled(shaken)


def panning(case: Case, rng: Generator) -> Case:
    """The camera pans, turns and zooms within the picture, on a random smooth path."""
    size = np.array(case.frame_shape[1::-1])
    periods, phases, view = rng.uniform(15, 60, 4), rng.uniform(0, 7, 4), (0.7 * size).astype(int)

    def seen(picture: Array, n: int, interpolation: int) -> Array:
        across, down, turn, zoom = np.sin(phases + n / periods)
        centre = size * (0.5 + 0.1 * np.array([across, down]))
        move = cv2.getRotationMatrix2D(centre.tolist(), 3 * turn, 1.15 + 0.1 * zoom)
        move[:, 2] += view / 2 - centre
        return np.atleast_3d(cv2.warpAffine(picture, move, view.tolist(), flags=interpolation))

    moved = case.changed(lambda frame, n: seen(frame, n, cv2.INTER_CUBIC))
    return moved.relabelled(lambda labels, n: seen(labels, n, cv2.INTER_NEAREST))


def shadows(case: Case, rng: Generator) -> Case | None:
    """The objects of the labelled frames cast shadows."""
    if len(case.truth) < _FEW:
        return None
    labelled = case.only(sorted(case.truth))
    gain, reach = rng.uniform(0.35, 0.7), rng.uniform(0.04, 0.1) * case.frame_shape[1]
    offset = round(reach * rng.uniform(0, 0.5)), round(reach * rng.choice([-1, 1]))

    def cast(frame: Array, n: int) -> Array:
        moving = labelled.truth[n][..., 0] == MOVING
        shade = ndimage.uniform_filter(ndimage.shift(np.float32(moving), offset, order=0), 3)
        return np.asarray(frame * (1 - (1 - gain) * shade * ~moving)[..., None])

    return labelled.changed(cast)


def through_jpeg(frame: Array, quality: int) -> Array:
    file = io.BytesIO()
    Image.fromarray(frame.squeeze()).save(file, "JPEG", quality=quality)
    return np.atleast_3d(np.asarray(Image.open(file)))


SHIFTS: dict[str, Callable[[Case, Generator], Case | None]] = {
    shift.__name__: shift
    for shift in (
        *(part, sparse, backwards, cropped, halved, grey),
        *(noisy, compressed, exposure, clouds, jitter, panning, shadows),
    )
}


def shifted(case: Case, clip: str, shift: str, seed: int) -> Case | None:
    """The same for the same names and seed. Every seed also samples other frames for the fit."""
    rng = default_rng([seed, zlib.crc32(f"{clip} {shift}".encode())])
    changed = SHIFTS[shift](case.only(range(rng.integers(case.count // 30 + 1), case.count)), rng)
    return changed and changed.thinned()
