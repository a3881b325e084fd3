"""Whether the camera has moved between two frames."""

import cv2
import numpy as np

from moepcli.arrays import Array, Floats, Mask
from moepcli.tasks.video.image.filters import cosines_between, factor_for, gradients, shrink
from moepcli.tasks.video.image.levels import RANGE, Levels, tamed
from moepcli.tasks.video.image.registration import (
    Picture,
    Pose,
    displacement,
    warped,
    warped_mask,
)
from moepcli.tasks.video.settings import SETTINGS

_PARTS_PER_SIDE = 8
_WIDE = 0.75  # of the shared width


def small_luma(pixels: Array, factor: int, region: Mask | None) -> Floats:
    """A frame's luma at the modelled size, roughly in levels, with NaN where it does not count."""
    rows, cols = (length // factor for length in pixels.shape[:2])
    if pixels.dtype == np.uint8 and pixels.shape[2] > 1:
        luma = cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY).astype(np.float32)
    else:
        with np.errstate(over="ignore", invalid="ignore"):
            luma = pixels.mean(2, Levels.dtype_for(pixels))
    if region is not None:
        luma[~region] = np.nan
    whole = luma[: rows * factor, : cols * factor]
    small = np.asarray(cv2.resize(whole, (cols, rows), interpolation=cv2.INTER_AREA))
    if pixels.dtype == np.uint8:
        return small
    values = tamed(small[..., None])[..., 0]
    levels = RANGE * (values - values.min()) / (np.ptp(values) or 1)
    return np.where(np.isfinite(small), levels, np.nan).astype(np.float32)


def steadying(first: Picture, second: Picture, pose: Pose) -> float | None:
    """How much better the slopes of two pictures match under the pose than without it.

    An object on a plain wall can be followed too, so what is steadied must reach across the
    picture. None if the pictures hardly overlap.
    """
    if displacement(pose, first.size) < SETTINGS.least_motion:
        return 0.0
    shared = warped_mask(second.seen, pose, first.size) & first.seen
    if shared.sum() < first.seen.sum() / 4 or not shared.any():
        return None
    laid = warped(second.luma[None], pose, first.size)[0]
    own, before, after = map(gradients, (first.luma, second.luma, laid))
    gains = (cosines_between(own, after) - cosines_between(own, before)) * shared
    parts = shrink(gains, factor_for(gains, _PARTS_PER_SIDE))
    steadied = np.flatnonzero((parts >= np.quantile(parts, 0.9) / 2).any(0))
    is_wide = (
        np.ptp(steadied) + 1 >= _WIDE * parts.shape[1] * shared.any(0).mean()
        if steadied.size
        else False
    )
    gain = float(gains.sum() / shared.sum())
    return gain if is_wide else min(gain, 0.0)


def has_moved(first: Picture, second: Picture, search: bool) -> bool:
    """Whether the camera has, between two frames. `search` looks beyond some pixels, slowly."""
    pose = first.locate(second, np.eye(3)) if search else first.follow(second, np.eye(3))
    if pose is None:
        return False
    gain = steadying(first, second, pose)
    return gain is None or gain > SETTINGS.steadier
