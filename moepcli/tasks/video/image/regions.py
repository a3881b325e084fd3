"""The connected regions of a mask. Most runs need no more of scipy, which is slow to import."""

import numpy as np

from moepcli.arrays import Integers, Mask
from moepcli.runtime.kernels import kernel


def regions_of(mask: Mask, corners: bool = True) -> tuple[Integers, int]:
    """Number the regions from 1 in reading order, and count them. `corners` join pixels too."""
    regions = np.zeros(mask.shape, np.int32)
    parents = np.zeros(len(mask) * (mask.shape[1] // 2 + 1) + 1, np.int32)
    return regions, _number(np.array(mask, bool, order="C"), int(corners), parents, regions)


def boxes_of(regions: Integers) -> list[tuple[slice, slice]]:
    """The rows and columns that each numbered region spans."""
    from scipy import ndimage

    return list(ndimage.find_objects(regions))


@kernel
def _number(mask: Mask, reach: int, parents: Integers, regions: Integers) -> int:
    """Union-find on the runs of each row. A run's parent is an earlier run, or itself."""
    rows, cols = mask.shape
    runs = 0
    for row in range(rows):
        for col in range(cols):
            if not mask[row, col]:
                continue
            if col == 0 or not mask[row, col - 1]:
                runs += 1
                parents[runs] = runs
            regions[row, col] = runs
            for near in range(max(col - reach, 0), min(col + reach + 1, cols) if row else 0):
                above = regions[row - 1, near]
                if above and parents[above] != parents[runs]:
                    first, second = _root(parents, above), _root(parents, runs)
                    lowest = min(first, second)
                    parents[first] = parents[second] = parents[above] = parents[runs] = lowest
    count = 0
    for run in range(1, runs + 1):
        count += parents[run] == run
        parents[run] = count if parents[run] == run else parents[parents[run]]
    for row in range(rows):
        for col in range(cols):
            regions[row, col] = parents[regions[row, col]]
    return count


@kernel
def _root(parents: Integers, run: int) -> int:
    while parents[run] != run:
        run = parents[run]
    return run
