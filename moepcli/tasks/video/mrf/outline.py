"""Moving a mask's outline to where the residual falls to half, as blur and chroma widen objects."""

import cv2
import numpy as np

from moepcli.arrays import Floats, Integers
from moepcli.runtime.kernels import kernel
from moepcli.tasks.video.image.filters import f32, flat
from moepcli.tasks.video.settings import SETTINGS

_CROSS = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))


def trim(log_odds: Floats, frame: Floats, background: Floats) -> None:
    """Turn negative the outermost pixels whose residual is small beside a neighbour's."""
    mask = (log_odds > 0).view(np.uint8)
    outline = mask > cv2.erode(mask, _CROSS)
    outline[[0, -1]] = outline[:, [0, -1]] = False
    share, cols = f32(SETTINGS.fringe**2), mask.shape[1]
    _trim(np.flatnonzero(outline), cols, flat(frame), flat(background), share, flat(log_odds))


@kernel
def _trim(
    outline: Integers, cols: int, frame: Floats, background: Floats, share: float, log_odds: Floats
) -> None:
    for pixel in outline:
        own = most = f32(0)
        for down in range(-1, 2):
            for near in range(pixel + down * cols - 1, pixel + down * cols + 2):
                square = f32(0)
                for plane in range(len(frame)):
                    square += (frame[plane, near] - background[plane, near]) ** 2
                own, most = square if near == pixel else own, max(most, square)
        if own < share * most:
            log_odds[pixel] *= -1
