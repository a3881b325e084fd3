"""Whether a photograph lies where the others do.

Light changes the strength of an edge but hardly its direction, so the directions of the gradients
are cross-correlated. A photograph is out of place if its restoration, or a photograph with a like
light, matches it clearly better when shifted. The restoration finds one stray among many; the
other photographs are needed when all are strays, and the restoration is a blur.

Each quarter of the picture is tested alone: a turn or a zoom shifts the quarters but not the whole,
and a cast shadow or an occluder that mimics a shift does so in few.
"""

import math

import numpy as np

from moepcli.arrays import Array, Floats
from moepcli.runtime.threads import parallel_map
from moepcli.tasks.faces.model import FaceModel, Lights
from moepcli.tasks.faces.photos import Photos
from moepcli.tasks.faces.settings import SETTINGS


def find_misalignment(photos: Photos, model: FaceModel, lights: Lights) -> Floats:
    """For each photograph the shift in pixels that two quarters reach, or 0 if none is plain."""
    box = photos.box
    sides = [part.stop - part.start for part in box]
    step = math.ceil(max(sides) / SETTINGS.alignment_side)
    if min(sides) < SETTINGS.least_alignment_side * step:
        return np.zeros(len(photos))

    def edges(picture: Floats) -> Array:
        grey = photos.inside(picture)[box].mean(2)
        return _quarters(_edge_directions(_shrunk(grey, step)))

    def shift_of(index: int) -> float:
        restored = edges(model.light(lights, index, np.float64))
        references = np.stack([restored, *(originals[other] for other in partners[index])])
        return float(step * np.sort(_shifts(originals[index], references))[-2])

    originals = parallel_map(lambda index: edges(photos.one(index)), range(len(photos)))
    partners = _most_alike(lights.weights)
    return np.array(parallel_map(shift_of, range(len(photos))))


def _most_alike(lights: Floats) -> list[Array]:
    """For each light the others at the least angle to it."""
    units = lights / (np.linalg.norm(lights, axis=1, keepdims=True) + np.finfo(float).tiny)
    orders = (np.argsort(-(units @ unit), kind="stable") for unit in units)
    return [order[order != own][: SETTINGS.alignment_partners] for own, order in enumerate(orders)]


def _shrunk(picture: Floats, step: int) -> Floats:
    rows, cols = (side // step for side in picture.shape)
    strips = picture[: rows * step, : cols * step].reshape(rows, step, -1).sum(1, np.float64)
    return np.asarray(strips.reshape(rows, cols, step).sum(2))


def _edge_directions(picture: Floats) -> Array:
    """The gradient as a complex number, whose size is near 1 where it is above its median."""
    down, right = np.gradient(picture)
    gradient = np.nan_to_num(down + 1j * right)
    sizes = np.abs(gradient)
    median = np.median(sizes[sizes > 0]) if sizes.any() else 1
    return np.asarray(gradient / (sizes + median), np.complex64)


def _quarters(picture: Array) -> Array:
    """4 x rows x cols, each less its mean, which is the slope of the shading."""
    rows, cols = (side // 2 for side in picture.shape)
    halves = picture[: 2 * rows, : 2 * cols].reshape(2, rows, 2, cols)
    parts = halves.swapaxes(1, 2).reshape(4, rows, cols)
    return np.asarray(parts - parts.mean((1, 2), keepdims=True) * (parts != 0))


def _shifts(photo: Array, references: Array) -> Floats:
    """The length of each quarter's best shift, or 0 where that is not clearly better than none.

    The first reference is the restoration. No shift counts that matches worse than it does in
    place: on a smooth object the shading itself moves with the light.
    """
    reach = math.ceil(SETTINGS.largest_shift * 2 * max(photo.shape[1:]))
    size = [8 * math.ceil((side + reach) / 8) for side in photo.shape[1:]]  # quick to transform
    spectra = np.fft.fft2(photo, size) * np.fft.fft2(references, size).conj()
    offsets = np.arange(-reach, reach + 1)
    matches = np.fft.ifft2(spectra).real[..., offsets, :][..., offsets]
    matches = matches.reshape(*references.shape[:2], -1)
    best, in_place = matches.max(2), matches[..., matches.shape[2] // 2]
    # The deviation of a sum of products of unrelated directions.
    standard_error = np.sqrt(np.sum(np.abs(photo * references) ** 2, (2, 3)) / 2)
    is_plain = best > np.maximum(SETTINGS.shift_gain * in_place, in_place[0])
    is_plain &= best - in_place > SETTINGS.shift_z * standard_error
    lengths = np.hypot.outer(offsets, offsets).ravel()[matches.argmax(2)]
    is_plain &= lengths < reach  # at the end of the search a slope is no peak
    lengths *= is_plain
    return np.asarray(lengths[np.argmax(best * is_plain, 0), np.arange(len(photo))])
