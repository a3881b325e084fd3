"""The objects in each frame's mask: boxes, centroids and areas, numbered through the clip."""

import numpy as np

from moepcli.arrays import Array, Mask
from moepcli.tasks.video.image.regions import boxed_regions

OBJECT = np.dtype(
    [(name, np.int64) for name in ("frame", "object", "x", "y", "width", "height")]
    + [("centroid_x", np.float64), ("centroid_y", np.float64), ("area", np.int64)]
)
"""A row of `objects.csv`. x counts columns and y rows, from 0 at the top left."""


def measure(mask: Mask) -> Array:
    """A row for each connected region, still without its frame and number."""
    regions, boxes = boxed_regions(mask)
    found = np.zeros(len(boxes), OBJECT)
    if boxes:
        rows, cols = np.nonzero(mask)
        owners = regions[rows, cols] - 1
        found["area"] = np.bincount(owners)
        found["centroid_x"] = np.bincount(owners, cols) / found["area"]
        found["centroid_y"] = np.bincount(owners, rows) / found["area"]
        corners = [(x.start, y.start, x.stop, y.stop) for y, x in boxes]
        found["x"], found["y"], right, bottom = np.transpose(corners)
        found["width"], found["height"] = right - found["x"], bottom - found["y"]
    return found


class Tracker:
    """Gives an object the number of the box in the frame before that it overlaps most."""

    def __init__(self) -> None:
        self._before, self._count = np.zeros(0, OBJECT), 0

    def number(self, frame: int, found: Array) -> Array:
        """Fill in `frame` and `object`. If an object splits, its largest part keeps its number."""
        free = np.ones(len(self._before), bool)
        found["frame"] = frame
        for index in np.argsort(-found["area"], kind="stable"):
            overlaps = _overlaps(found[index], self._before) * free
            if overlaps.any():
                free[overlaps.argmax()] = False
                found["object"][index] = self._before["object"][overlaps.argmax()]
            else:
                self._count += 1
                found["object"][index] = self._count
        self._before = found
        return found[np.argsort(found["object"])]


def _overlaps(box: Array, others: Array) -> Array:
    width, height = (
        np.minimum(box[start] + box[size], others[start] + others[size])
        - np.maximum(box[start], others[start])
        for start, size in (("x", "width"), ("y", "height"))
    )
    return np.asarray(np.maximum(width, 0) * np.maximum(height, 0))
