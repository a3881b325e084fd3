"""Laying the frames of a moving camera on one picture, in which what a frame lacks is missing."""

from dataclasses import dataclass

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.runtime.threads import parallel_map
from moepcli.tasks.video.image.filters import dilate, median_in_time, quantiles_in_time, side_of
from moepcli.tasks.video.image.levels import brightness
from moepcli.tasks.video.image.registration import Picture, Pose, Size, laid_on, warped
from moepcli.tasks.video.settings import SETTINGS

_RIM = 2  # pixels; cameras and codecs darken the outermost ones
_STEADIER = 6.0  # times: how much better an overlay matches itself than the mosaic behind it


@dataclass(frozen=True)
class Layout:
    """Roughly where each frame lies on a mosaic of this size."""

    poses: list[Pose]
    size: Size


@dataclass(frozen=True)
class Mosaic:
    """`overlay` is the pixels of a frame that move with the camera: bars, logos and captions."""

    picture: Picture
    overlay: Mask


def lay_out(planes: Floats, layout: Layout) -> tuple[Floats, Mosaic]:
    """(frames, planes, rows, cols) on their mosaic, each registered anew to the median of all."""
    laid = np.empty((*planes.shape[:2], *layout.size), np.float32)

    def lay_luma(index: int) -> None:
        laid[index, :1] = laid_on(planes[index, :1], layout.poses[index], layout.size)

    parallel_map(lay_luma, range(len(planes)))
    missing = np.isnan(laid[:, 0])
    fill_in_place(laid[:, :1], missing)
    median = median_in_time(laid[:, :1])
    picture = Picture(np.where(missing.all(0), np.nan, median[0]), side_of(planes))
    overlay = _overlay(planes[:, :1], median, layout.poses)

    def lay(index: int) -> None:
        frame = np.where(with_rim(overlay), np.nan, planes[index])
        pose = picture.follow(Picture(frame[0]), layout.poses[index])
        laid[index] = laid_on(frame, layout.poses[index] if pose is None else pose, layout.size)

    parallel_map(lay, range(len(planes)))
    return laid, Mosaic(picture, overlay)


def fill_in_place(planes: Floats, missing: Mask) -> None:
    """With each pixel's median under the frame's light, or a plain colour where none is seen."""
    usual, never = median_in_time(planes, ~missing), missing.all(0)
    usual[:, never] = 0 if never.all() else np.median(usual[:, ~never], 1, keepdims=True)
    some = np.s_[::3, ::3]
    for frame, gaps in zip(planes, missing, strict=True):
        ratios = (brightness(frame[:, *some]) / brightness(usual[:, *some]))[~gaps[some]]
        gain = np.median(ratios) if ratios.size else np.float32(1)
        np.copyto(frame, gain * usual, where=gaps)


def _overlay(lumas: Floats, median: Floats, poses: list[Pose]) -> Mask:
    size = lumas.shape[2:]
    behind = np.stack([warped(median, np.linalg.inv(pose), size) for pose in poses])
    from_mosaic, from_itself = (
        quantiles_in_time(np.nan_to_num(abs(lumas - usual)), (0.8,))[0, 0]
        for usual in (behind, median_in_time(lumas))
    )
    overlay = from_mosaic > np.maximum(SETTINGS.ghost_contrast, _STEADIER * from_itself)
    return dilate(overlay, 2)


def with_rim(overlay: Mask) -> Mask:
    """The pixels of a frame that say nothing of the mosaic."""
    (rows, cols), rim = overlay.shape, min(_RIM, min(overlay.shape) // 16)
    inside = np.zeros_like(overlay)
    inside[rim : rows - rim, rim : cols - rim] = True
    return overlay | ~inside
