"""Whether a photograph lies where the others do.

Light changes the strength of an edge but hardly its direction, so the directions of the gradients
are cross-correlated. A photograph is out of place if its restoration, or a photograph with a like
light, matches it clearly better after a shift, a turn or a zoom. The restoration finds one stray
among many; the other photographs are needed when all are strays, and the restoration is a blur.

Within a small tile any such motion is a shift. So each tile is correlated alone, each pair of
tiles proposes the motion that explains both of their peaks, and all tiles vote on it, as in RANSAC.
Points and shifts are complex numbers, row + i col, and a motion shifts the point z by a z + b.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from moepcli.arrays import Array, Floats
from moepcli.runtime.threads import parallel_map
from moepcli.tasks.faces.model import FaceModel, Lights
from moepcli.tasks.faces.photos import Photos
from moepcli.tasks.faces.settings import POINT_LIGHT_RANK, SETTINGS

_FFT_STEP = 8  # multiples of this are quick to transform
_UPPER_QUARTILE = 0.75


def find_misalignment(photos: Photos, model: FaceModel, lights: Lights) -> Floats:
    """For each photograph the pixels by which its outer parts are out of place, or 0."""
    box = photos.box
    sides = [part.stop - part.start for part in box]
    step = math.ceil(max(sides) / SETTINGS.alignment_side)
    if min(sides) < SETTINGS.least_alignment_side * step:
        return np.zeros(len(photos))

    def edges(picture: Floats) -> Array:
        return _edge_directions(_shrunk(photos.inside(picture)[box].mean(2), step))

    def distance_of(index: int) -> float:
        restored = edges(model.light(point_lights, index, np.float64))
        references = np.stack([restored, *(originals[other] for other in partners[index])])
        return float(step * _distance(originals[index], references))

    # A further direction of the basis can learn a stray, and would then show it where it is.
    is_kept = np.arange(lights.weights.shape[1]) < POINT_LIGHT_RANK
    point_lights = Lights(lights.weights * is_kept, lights.gains)
    originals = parallel_map(lambda index: edges(photos.one(index)), range(len(photos)))
    partners = _most_alike(point_lights.weights)
    return np.array(parallel_map(distance_of, range(len(photos))))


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
    """The gradient as a complex number, whose size is near 1 where it is above its median.

    Its local mean, which is the slope of the shading, is taken off. It is 0 where unknown.
    """
    down, right = np.gradient(picture)
    gradient = np.nan_to_num(down + 1j * right)
    sizes = np.abs(gradient)
    median = np.median(sizes[sizes > 0]) if sizes.any() else 1
    directions = gradient / (sizes + median)
    known = sizes > 0
    slope = _box_sums(directions) / np.maximum(_box_sums(known.astype(float)), 1)
    return np.asarray((directions - slope) * known, np.complex64)


def _box_sums(picture: Array) -> Array:
    radius = SETTINGS.slope_radius
    for _ in range(2):
        totals = np.pad(picture, ((radius + 1, radius), (0, 0))).cumsum(0)
        picture = (totals[2 * radius + 1 :] - totals[: len(picture)]).T
    return picture


def _distance(photo: Array, references: Array) -> float:
    """How far the best motion moves the outer tiles, or 0 if it is not clearly better than none.

    The first reference is the restoration. No motion counts that matches worse than that does in
    place: on a smooth object the shading itself moves with the light.
    """
    reach = math.ceil(SETTINGS.largest_shift * max(photo.shape))
    matches, places = _tile_matches(photo, references, reach)
    in_place = matches[..., reach, reach]
    # The deviation of a sum of products of unrelated directions.
    standard_errors = np.sqrt(np.sum(np.abs(photo * references) ** 2, (1, 2)) / 2)
    best, found = in_place[0].sum(), 0.0
    for index, unmoved in enumerate(in_place):
        shifts, moved = _best_motion(matches[index], places, reach)
        # Another photograph has cast shadows of its own, and may be off the other way.
        allowance = 2 if index else 1
        gain = np.sort(moved - unmoved)[: -allowance * SETTINGS.mimicking_tiles].sum()
        is_better = moved.sum() > max(best, SETTINGS.shift_gain * unmoved.sum())
        if is_better and gain > SETTINGS.shift_z * standard_errors[index]:
            best, distance = moved.sum(), float(np.quantile(np.abs(shifts), _UPPER_QUARTILE))
            if distance >= allowance * SETTINGS.least_shift * max(photo.shape):
                found = distance
    return found


def _tile_matches(photo: Array, references: Array, reach: int) -> tuple[Floats, Array]:
    """Cross-correlations, as references x tiles x shifts down x across, and where the tiles lie."""
    count, shifts = SETTINGS.alignment_tiles, 2 * reach + 1
    rows, cols = (side // count for side in photo.shape)
    size = [_FFT_STEP * math.ceil((side + 2 * reach) / _FFT_STEP) for side in (rows, cols)]
    tiles = np.zeros((count, count, *size), photo.dtype)
    whole = photo[: count * rows, : count * cols]
    tiles[..., :rows, :cols] = whole.reshape(count, rows, count, cols).swapaxes(1, 2)
    padded = np.pad(references, ((0, 0), (reach, size[0]), (reach, size[1])))
    around = sliding_window_view(padded, size, (1, 2))[:, ::rows, ::cols][:, :count, :count]
    spectra = np.fft.fft2(around, norm="ortho") * np.fft.fft2(tiles, norm="ortho").conj()
    matches = np.fft.ifft(np.fft.ifft(spectra)[..., :shifts], axis=-2)[..., :shifts, :].real
    corners = np.add.outer(rows * np.arange(count), 1j * cols * np.arange(count))
    return math.prod(size) * matches.reshape(-1, count**2, shifts, shifts), corners.ravel()


def _best_motion(matches: Floats, places: Array, reach: int) -> tuple[Array, Floats]:
    """Each tile's shift and its match there, under the proposal with the largest sum of those."""
    tiles, side = np.arange(len(places)), matches.shape[-1]
    down, right = np.divmod(matches.reshape(len(tiles), -1).argmax(1), side)
    peaks = down - reach + 1j * (right - reach)
    first, second = (pair[:, None] for pair in np.triu_indices(len(tiles), 1))
    slopes = (peaks[first] - peaks[second]) / (places[first] - places[second])
    shifts = np.round(peaks[first] + slopes * (places - places[first]))
    inside = np.maximum(np.abs(shifts.real), np.abs(shifts.imag)) <= reach
    down, right = ((reach + part * inside).astype(int) for part in (shifts.real, shifts.imag))
    moved = matches[tiles, down, right] * inside
    best = moved.sum(1).argmax()
    return shifts[best], moved[best]
