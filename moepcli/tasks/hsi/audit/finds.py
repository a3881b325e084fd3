"""The features that were given back. Strips report small cells, which are joined at the end."""

import math
from typing import Any

import numpy as np

from moepcli.arrays import Array, Floats, Integers
from moepcli.tasks.hsi.audit.windows import Returned

CELL = np.dtype(
    [(name, np.int32) for name in ("row", "col", "band", "extent")]
    + [(name, np.float64) for name in ("flux", "peak", "significance")]
)
"""`row`, `col` and `band` are those of the cell's `peak`, its largest score."""

_SIDE = 4  # of a cell, along each axis
_LEAST = 0.5  # deviations that a value must get back to belong to a feature's extent
_RIM = (20, 3.0)  # values and deviations, below both of which a group is such a scrap
_MOST_CELLS = 20_000  # of a strip


def cells_of(returned: Returned, amounts: Floats, shape: tuple[int, ...], top: int) -> Array:
    """Of what went back to a strip of this shape, whose first row is row `top` of the scene."""
    plain = np.flatnonzero(np.abs(returned.scores) > _LEAST)
    scores, (row, col, band) = (
        returned.scores[plain],
        np.unravel_index(returned.places[plain], shape),
    )
    grid = (2, *(size // _SIDE + 2 for size in shape))
    corners = (scores > 0, (row + top % _SIDE) // _SIDE, col // _SIDE, band // _SIDE)
    keys = np.ravel_multi_index(corners, grid)
    # A score's bits rise with its size, so the largest of these numbers names the cell's peak.
    ranks = np.abs(scores).view(np.int32).astype(np.int64) << 32 | np.arange(len(scores))
    best, significance = np.zeros(math.prod(grid), np.int64), np.zeros(math.prod(grid), np.float32)
    np.maximum.at(best, keys, ranks)
    np.maximum.at(significance, keys, returned.significance[plain])
    used = np.flatnonzero(best)
    used = used[np.argsort(-significance[used], kind="stable")[:_MOST_CELLS]]
    peaks, cells = best[used] & 0xFFFFFFFF, np.empty(len(used), CELL)
    cells["row"], cells["col"], cells["band"] = top + row[peaks], col[peaks], band[peaks]
    cells["extent"], cells["flux"] = (
        np.bincount(keys)[used],
        np.bincount(keys, amounts[plain])[used],
    )
    cells["peak"], cells["significance"] = scores[peaks], significance[used]
    return cells


def features_of(cells: Array, least: float) -> list[dict[str, Any]]:
    """The groups of touching cells of one sign, the most significant first.

    Those below the `least` significance are left out, as are the scraps of another's rim.
    """
    cells = _pooled(cells, _keys(cells))
    features = _pooled(cells, _components(_keys(cells)))
    is_rim = (features["extent"] < _RIM[0]) & (np.abs(features["peak"]) < _RIM[1])
    features = features[(features["significance"] >= least) & ~is_rim]
    order = np.lexsort((-np.abs(features["flux"]), -features["significance"]))
    names = ["row", "col", "band", "extent", "flux", "significance"]
    return [dict(zip(names, row, strict=True)) for row in features[order][names].tolist()]


def _keys(values: Array) -> Integers:
    """One number for each cell and sign, with room for a neighbour on every side."""
    keys = (values["peak"] > 0).astype(np.int64)
    for name in ("row", "col", "band"):
        keys = (keys << 20) + values[name] // _SIDE + 1
    return np.asarray(keys)


def _pooled(values: Array, keys: Integers) -> Array:
    """One record for each key, in their order."""
    order = np.lexsort((-np.abs(values["peak"]), keys))
    values, starts = values[order], np.flatnonzero(np.diff(keys[order], prepend=-1))
    pooled = values[starts]
    if len(starts):
        for name, pool in (("extent", np.add), ("flux", np.add), ("significance", np.maximum)):
            pooled[name] = pool.reduceat(values[name], starts)
    return np.asarray(pooled)


def _components(keys: Integers) -> Integers:
    """For ascending keys, the first of those to which each is joined through its neighbours."""
    pairs = []
    for steps in np.ndindex(3, 3, 3):
        wanted = keys + ((steps[0] - 1 << 40) + (steps[1] - 1 << 20) + steps[2] - 1)
        found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        own = np.flatnonzero(keys[found] == wanted)
        pairs.append(np.stack([own, found[own]]))
    (first, second), labels = np.hstack(pairs), np.arange(len(keys))
    while (labels[first] != labels[second]).any():
        np.minimum.at(labels, labels[first], labels[second])
        while (labels[labels] != labels).any():
            labels = labels[labels]
    return labels
