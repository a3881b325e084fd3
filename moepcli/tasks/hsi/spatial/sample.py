"""Drawing patches to learn from out of a sample of a scene."""

from dataclasses import dataclass

import numpy as np

from moepcli.arrays import Floats, Integers, Mask


@dataclass(frozen=True)
class PatchSample:
    """The images where these `rows` and `cols` of a scene cross, as flat `pixels` and `levels`."""

    pixels: Floats
    levels: Floats
    seen: Mask
    rows: Integers
    cols: Integers
    seed: int

    def corners(self, side: int) -> Integers:
        """The flat top left corners of patches that have no gap, and were whole in the scene."""
        if min(self.seen.shape) < side:
            return np.empty(0, np.intp)
        whole = self.seen
        for lines in (self.rows, self.cols):
            count = len(lines) - side + 1
            unbroken = lines[side - 1 :] - lines[:count] == side - 1
            whole = (np.all([whole[i : i + count] for i in range(side)], 0) & unbroken[:, None]).T
        down, across = np.nonzero(whole)
        return down * len(self.cols) + across

    def draw(self, side: int, most: int) -> Integers:
        """`pixels_of` patches in random order. A small scene lends each turned half round too."""
        rng = np.random.default_rng(self.seed)
        places = pixels_of(rng.permutation(self.corners(side))[:most], side, len(self.cols))
        if places.shape[1] == most:
            return places
        both = np.hstack([places, places[::-1]])[:, :most]
        return both.take(rng.permutation(both.shape[1]), 1)


def pixels_of(corners: Integers, side: int, width: int) -> Integers:
    """The flat indices, (pixels, patches), of square patches in an image of this width."""
    offsets = np.add.outer(np.arange(side) * width, np.arange(side))
    return np.asarray(offsets.reshape(-1, 1) + corners)
