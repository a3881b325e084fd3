"""Letting what has been moved, and then lies still, rejoin the background."""

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.tasks.video.image.filters import dilate, median_in_time
from moepcli.tasks.video.image.regions import regions_of
from moepcli.tasks.video.init.empty_scene import differing
from moepcli.tasks.video.settings import SETTINGS

_ROUNDING = 1.0  # levels
_ENOUGH_FRAMES = 12
_RESTING_SHARE = 0.75  # of the last frames; in the others something may pass in front


def settle(frames: Floats, backgrounds: Floats, calm: Mask, last: int) -> None:
    """Paint into `backgrounds` whatever is motionless in the `last` frames, wherever it shows.

    The factorization then learns it as a direction, which a frame takes up or not.
    """
    some = np.s_[-last :: max(last // _ENOUGH_FRAMES, 1)]
    residuals = frames[some] - backgrounds[some]
    lasting = median_in_time(residuals)
    regions, count = regions_of(differing(lasting, SETTINGS.ghost_contrast))
    large = np.bincount(regions.ravel())[1:] > SETTINGS.ghost_area * regions.size
    if not large.any():
        return
    motion = abs(residuals - lasting).sum(1)
    noise = np.median(motion[:, ::2, ::2].mean(0))
    for number in np.arange(1, count + 1)[large]:
        region = dilate(regions == number, 1)
        moved = np.quantile(motion[:, region].mean(1), _RESTING_SHARE)
        if moved < SETTINGS.restless * noise + _ROUNDING:
            change = lasting[:, region]
            for frame, background, shows in zip(frames, backgrounds, calm, strict=True):
                residual = frame[:, region] - background[:, region]
                if abs(residual - change).sum() < abs(residual).sum() / 2:
                    background[:, region] += change
                    shows[region] = True
