"""What the foreground looks like: the odds that each colour gives it."""

import numpy as np

from moepcli.arrays import Array, Floats, Integers
from moepcli.runtime.kernels import kernel
from moepcli.tasks.video.image.filters import f32, flat
from moepcli.tasks.video.image.levels import RANGE
from moepcli.tasks.video.settings import SETTINGS

_LUMA_BINS, _CHROMA_BINS, _GREY_BINS = 16, 24, 64
_CHROMA_BIN_WIDTH = 6.0  # levels


def bin_count(planes: int) -> int:
    return _GREY_BINS if planes == 1 else _LUMA_BINS * _CHROMA_BINS**2


def bins_of(frames: Floats, darkest: float) -> Integers:
    """Each pixel's colour bin in (frames, planes, rows, cols), whose luma starts at `darkest`."""
    found = np.empty((len(frames), *frames.shape[2:]), np.int32)
    for frame, target in zip(np.ascontiguousarray(frames), found, strict=True):
        _bin_colours(flat(frame), f32(darkest), flat(target))
    return found


def colour_odds(foreground: Floats, background: Floats, planes: int) -> Floats:
    """How much more often each colour is seen in the foreground, from the pixels in each bin."""
    back = background / max(background.sum(), 1)
    front = foreground + SETTINGS.prior_share * (background.sum() + 1) * back
    front /= front.sum() or 1
    rare = 0.1 / len(back) ** (1 if planes == 1 else 2 / 3)  # colours fill about a surface
    most = np.exp(SETTINGS.colour_log_odds)
    return np.asarray(np.clip((front + rare) / (back + rare), 1 / most, most), np.float32)


@kernel
def _place(value: float, count: int) -> int:
    return np.int32(min(max(value, f32(0)), f32(count - 1)))  # type: ignore[return-value]


@kernel
def _bin_colours(frame: Floats, darkest: float, found: Array) -> None:
    if len(frame) == 1:
        for i in range(len(found)):
            found[i] = _place((frame[0, i] - darkest) * f32(_GREY_BINS / RANGE), _GREY_BINS)
        return
    scale, middle = f32(1 / _CHROMA_BIN_WIDTH), f32(_CHROMA_BINS / 2 + 0.5)
    for i in range(len(found)):
        luma = _place((frame[0, i] - darkest) * f32(_LUMA_BINS / RANGE), _LUMA_BINS)
        blue = _place(frame[1, i] * scale + middle, _CHROMA_BINS)
        red = _place(frame[2, i] * scale + middle, _CHROMA_BINS)
        found[i] = (luma * _CHROMA_BINS + blue) * _CHROMA_BINS + red
