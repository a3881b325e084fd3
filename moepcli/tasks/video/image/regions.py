"""The connected regions of a mask."""

import cv2
import numpy as np

from moepcli.arrays import Integers, Mask

Box = tuple[slice, slice]


def regions_of(mask: Mask, corners: bool = True) -> tuple[Integers, int]:
    """Number the regions from 1 in reading order, and count them. `corners` join pixels too."""
    pixels = np.ascontiguousarray(mask).view(np.uint8)
    count, regions = cv2.connectedComponentsWithAlgorithm(
        pixels, 8 if corners else 4, cv2.CV_32S, cv2.CCL_WU
    )
    return np.asarray(regions), count - 1


def boxed_regions(mask: Mask) -> tuple[Integers, list[Box]]:
    """The numbered regions, and the rows and columns that each spans."""
    pixels = np.ascontiguousarray(mask).view(np.uint8)
    _, regions, measures, _ = cv2.connectedComponentsWithStatsWithAlgorithm(
        pixels, 8, cv2.CV_32S, cv2.CCL_WU
    )
    boxes = [np.s_[y : y + height, x : x + width] for x, y, width, height, _ in measures.tolist()]
    return np.asarray(regions), boxes[1:]
