"""Between a clip's pixels and the planes that are modelled, so that no result depends on units.

Planes are (luma[, two chromas], rows, cols) of float32, in levels: black is 0, and the clip's
values span 255. Large frames are modelled at a fraction of their size.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from moepcli.arrays import Array, Floats, Mask
from moepcli.errors import InputError
from moepcli.runtime.kernels import kernel
from moepcli.runtime.threads import parallel_map
from moepcli.storage import stored
from moepcli.tasks.video.image.filters import enlarge, f32, probes, shrink

SMALLEST_SIDE = 4
RANGE = 255.0  # levels between a clip's darkest and brightest values

_DARK = 16.0  # levels
_LIMIT = 4096.0  # levels
_LARGEST = 1e100  # so that a square is still a number
_DRASTIC_CHANGE = 0.3  # of the range
_VALUES_FOR_RANGE = 4096  # of each frame
_TO_PLANES = np.array(
    [[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]], np.float32
)
_TO_COLOURS = np.linalg.inv(_TO_PLANES)


def reduction(frame_shape: Sequence[int], most_pixels: int) -> int:
    """By what factor frames of this shape are shrunk."""
    rows, cols = frame_shape[:2]
    return min(math.ceil(math.sqrt(rows * cols / most_pixels)), min(rows, cols) // SMALLEST_SIDE)


def luma_of(pixels: Array) -> Floats:
    """Rows x cols x 3 as rows x cols x 1."""
    return np.asarray(pixels @ _TO_PLANES[:1].T)


def brightness(planes: Floats) -> Floats:
    """Luma, kept from 0 so that it can be divided by."""
    return np.asarray(np.abs(planes[0]) + _DARK)


def value_range(frames: Sequence[Array]) -> tuple[float, float]:
    """The darkest and brightest values, less the rarest, unless nothing else varies."""
    where = probes(frames[0].size, _VALUES_FOR_RANGE)
    values = np.concatenate([frame.ravel()[where] for frame in frames])
    values = np.sort(values[np.isfinite(values)].astype(np.float64))
    if not values.size:
        raise InputError("nothing is observed: every value is missing")
    rare = values.size // 1000
    trim = rare if values[rare] < values[-1 - rare] else 0
    return float(values[trim]), float(values[-1 - trim])


def tamed(pixels: Array, region: Mask | None = None) -> Floats:
    """Rows x cols x channels as float64, without wild values, and with a middling one for gaps."""
    values = pixels.astype(float)
    seen = np.isfinite(values) if region is None else np.isfinite(values) & region[..., None]
    known = values[seen]
    if not known.size:
        return np.zeros_like(values)
    low, middle, high = np.quantile(
        known[probes(known.size, 1024)], (0.01, 0.5, 0.99), method="lower"
    )
    reach = high - low or _LARGEST
    return np.asarray(np.where(seen, values, middle).clip(low - reach, high + reach))


def _vanishing_point(frames: Sequence[Array], spread: float) -> float:
    """Where the light changes much, the value at which a frame's quartiles would meet: black."""
    where = probes(frames[0].size, _VALUES_FOR_RANGE)
    values = np.sort(np.array([frame.ravel()[where] for frame in frames], np.float64))
    counts = np.isfinite(values).sum(1, keepdims=True)
    quartiles = np.take_along_axis(values, counts * [1, 3] // 4, 1) / spread
    lower, upper = quartiles[np.isfinite(quartiles).all(1)].T
    if not upper.size or np.ptp(upper) < _DRASTIC_CHANGE:
        return -math.inf
    slope = np.cov(lower, upper)[0, 1] / np.var(upper, ddof=1)
    return float(spread * np.mean(lower - slope * upper) / (1 - slope)) if slope < 1 else -math.inf


@dataclass(frozen=True)
class Levels:
    """A level is `gain * (value - black)`, and a plane's pixel is `factor` of the frame's wide."""

    frame_shape: tuple[int, int, int] = stored("frame_shape")
    black: float = stored("black")
    gain: float = stored("gain")
    factor: int = stored("factor")

    @classmethod
    def estimate(
        cls, frames: Sequence[Array], shape: tuple[int, int, int], factor: int, whole: bool
    ) -> Self:
        """`whole` says that the values are integers, whose steps must not pass for contrast."""
        low, high = value_range(frames)
        spread = (high - low) or abs(high) or 1.0
        # Zero is black, unless the values lie below it or, as a thermal camera's do, far above.
        black = min(max(0.0, low - 3 * spread, _vanishing_point(frames, spread)), low)
        span = max(spread, min(RANGE / 3, 8 * spread) * whole)
        return cls(shape, black, RANGE / span, factor)

    def full_planes(self, pixels: Array, out: Floats | None = None) -> Floats:
        """The planes of rows x cols x channels at their own size, with NaN where missing."""
        black, gain = self.black, self.gain
        if pixels.dtype != np.uint8:
            with np.errstate(over="ignore", invalid="ignore"):
                scaled = np.subtract(pixels, black, dtype=self.dtype_for(pixels)) * gain
                bounded = np.where(np.isfinite(pixels), np.clip(scaled, -_LIMIT, _LIMIT), np.nan)
            pixels, black, gain = bounded.astype(np.float32), 0.0, 1.0
        values = np.ascontiguousarray(pixels).reshape(-1)
        values.flags.writeable = False  # one signature to compile, whatever the reader gave
        planes = np.empty((pixels.shape[2], *pixels.shape[:2]), np.float32) if out is None else out
        _separate(values, f32(black), f32(gain), _TO_PLANES, planes.reshape(len(planes), -1))
        return planes

    def planes(self, pixels: Array) -> Floats:
        return shrink(self.full_planes(pixels), self.factor)

    def stacked(self, frames: Sequence[Array]) -> Floats:
        """(frames, planes, rows, cols) at the frames' own size."""
        rows, cols, channels = frames[0].shape
        planes = np.empty((len(frames), channels, rows, cols), np.float32)
        parallel_map(
            lambda index: self.full_planes(frames[index], planes[index]), range(len(frames))
        )
        return planes

    def enlarged(self, planes: Floats) -> Floats:
        return enlarge(planes, self.factor, self.frame_shape[:2])

    def pixels(self, full_planes: Floats, like: Array) -> Floats:
        """Back to rows x cols x channels in the clip's units."""
        mixing = _TO_COLOURS if len(full_planes) > 1 else np.ones((1, 1))
        flat = full_planes.reshape(len(full_planes), -1).T @ mixing.T.astype(np.float32)
        pixels = np.multiply(flat, 1 / self.gain, dtype=self.dtype_for(like))
        pixels += self.black
        return pixels.reshape(self.frame_shape)

    @staticmethod
    def dtype_for(pixels: Array) -> np.dtype[np.floating]:
        """The narrowest float that holds these pixels."""
        return np.result_type(pixels.dtype, np.float32)


@kernel
def _separate(values: Array, black: float, gain: float, mixing: Floats, planes: Floats) -> None:
    if len(planes) == 1:
        for i in range(len(values)):
            planes[0, i] = (f32(values[i]) - black) * gain
        return
    for plane in range(3):
        red, green, blue = mixing[plane, 0], mixing[plane, 1], mixing[plane, 2]
        target, dark = planes[plane], black * (red + green + blue)
        for i in range(len(target)):
            mixed = red * f32(values[3 * i]) + green * f32(values[3 * i + 1])
            target[i] = (mixed + blue * f32(values[3 * i + 2]) - dark) * gain
