"""Which frames show the background of each patch.

A plain median keeps whatever covers a pixel for half of the clip. But the background is what
recurs most exactly, pattern and all, as even a person at rest sways.
"""

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.runtime.threads import parallel_map
from moepcli.tasks.video.image.colours import bins_of
from moepcli.tasks.video.image.filters import blur, gradients, side_of
from moepcli.tasks.video.settings import SETTINGS

_PASSES = 3
_UNSEEN = np.float32(10)  # the distance from a frame that does not show the patch: beyond any other
_FAINT_TEXTURE = 0.01  # log luma a pixel
_RARE_COLOUR, _MOST_FAVOUR = 1e-4, 1.5  # a share of all pixels, and a ratio of such shares


def recurring(thumbnails: Floats, seen: Mask | None) -> Mask:
    """(frames, rows, cols): where each frame shows the look with the most support from others."""
    count, radius = len(thumbnails), SETTINGS.patch_radius * side_of(thumbnails)
    distances = _distances(thumbnails, radius, seen)
    few = min(max(int(SETTINGS.recurring_share * count), 2), count - 1)
    closest = np.min(parallel_map(lambda row: _recurrence(row, few), distances), 0)
    # A flat object may repeat itself more exactly than water does; that earns it nothing.
    tolerance = SETTINGS.recurrence_slack * np.maximum(closest, np.median(closest)) + 0.005
    support = np.stack(
        parallel_map(
            lambda row: (1 / (1 + np.square(np.square(row.astype(np.float32) / tolerance)))).sum(0),
            distances,
        )
    )
    colours = bins_of(thumbnails, float(thumbnails[:, 0].min()))
    usual = np.bincount(colours.ravel()) / colours.size
    shown = True if seen is None else seen
    votes = support = support * shown
    for _ in range(_PASSES):
        from_best = np.take_along_axis(distances, votes.argmax(0)[None, None], 0)[0]
        calm: Mask = from_best <= np.maximum(_recurrence(from_best, few), 1.5 * tolerance)
        calm &= shown
        # A colour that is common in the clip but rare in the chosen looks belongs to objects.
        chosen = np.bincount(colours.ravel(), (calm / calm.sum(0)).ravel()) / calm[0].size
        favour = np.minimum((chosen + _RARE_COLOUR) / (usual + _RARE_COLOUR), _MOST_FAVOUR)
        votes = support * np.exp(blur(np.log(favour)[colours], radius))
    return calm


def _recurrence(distances: Floats, few: int) -> Floats:
    """Within what distance a look recurs in `few` other frames."""
    return np.array(np.sort(distances.astype(np.float32), 0)[few])  # a copy frees the rest


def _distances(thumbnails: Floats, radius: float, seen: Mask | None) -> Floats:
    """(frames, frames, rows, cols). Slopes count against their own size, so blur earns nothing."""

    def pooled(pictures: Floats) -> Floats:
        return blur(blur(pictures, radius), radius)

    logs = np.log(np.maximum(thumbnails[:, 0], 0) + 2 * SETTINGS.dark)
    slopes = np.stack([gradients(picture) for picture in logs])
    texture = pooled(abs(slopes).sum(1)) + _FAINT_TEXTURE / 2
    distances = np.zeros((len(logs), *logs.shape), np.float16)  # the largest array of a fit

    def compare(index: int) -> None:
        pattern = abs(slopes[:index] - slopes[index]).sum(1) / (texture[:index] + texture[index])
        colour = np.minimum(abs(thumbnails[:index] - thumbnails[index]).sum(1), SETTINGS.unrelated)
        apart = pattern + SETTINGS.colour_weight * colour
        if seen is None:
            apart = pooled(apart)
        else:
            both = (seen[:index] & seen[index]).astype(np.float32)
            apart = np.where(both, pooled(apart * both) / (pooled(both) + 1e-9), _UNSEEN)
        distances[index, :index] = distances[:index, index] = apart

    parallel_map(compare, range(1, len(logs)))
    return distances
