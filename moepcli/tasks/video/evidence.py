"""How strongly each pixel, on its own, speaks for the foreground.

Three explanations compete for a pixel's luma, chroma and slopes. Background: the residuals are
heavy-tailed noise of that pixel's own spread. Shadow: the same, after dimming the background.
Foreground: they are wide, or the pixel is plain or grey whatever lies behind it.
"""

import math
from dataclasses import dataclass

import numpy as np

from moepcli.arrays import Array, Floats, Mask
from moepcli.runtime.kernels import kernel
from moepcli.tasks.video.filters import blur, f32, gradients, side_of

BRIGHTER, DARKER, CHROMA, SLOPE = range(4)
"""The planes of a spread: each pixel's variance of these kinds of residual."""

_FLOOR, _FLOOR_PER_LEVEL = 1.5, 0.03  # the least deviation of luma, in levels
_WIDE_LUMA, _WIDE_CHROMA, _WIDE_SLOPE = 50.0**2, 15.0**2, 12.0**2
_KEPT_PATTERN, _FAINT_SLOPES, _PATTERN_RADIUS = 0.4, 0.3, 2
_SWAY_RADIUS, _LEAST_SWAY_ODDS = 0.025, 0.3  # the radius is a share of the picture's side
_PLAIN_SHARE = 0.3
_DEEPEST_SHADOW = 0.5
# No pixel can outvote its neighbourhood, as the errors of neighbours are far from independent.
_LEAST_ODDS, _MOST_ODDS = math.exp(-3), math.exp(4)

_LUMA_BINS, _CHROMA_BINS, _GREY_BINS = 16, 24, 64
_CHROMA_BIN_WIDTH = 6.0
_MOST_COLOUR_ODDS = math.exp(2)
_RARE_SHARE, _MOST_RARITY_ODDS = 0.15, 3.0
_UNSEEN_SHARE = 2e-4  # of all pixels: foreground assumed to have the background's colours


@dataclass(frozen=True)
class Evidence:
    """`spread` is (4, rows, cols). `colour_odds` favours the colours that foreground has had."""

    spread: Floats
    colour_odds: Floats

    def log_odds(self, frame: Floats, background: Floats, prior: float, shadows: float) -> Floats:
        """`prior` is the log-odds of foreground, and `shadows` the odds of shadow, beforehand."""
        odds = self.colour_odds.take(_colour_bins(frame))
        slopes = (_flat(gradients(frame[0])), _flat(gradients(background[0])))
        cosines = np.empty(frame.shape[1:], np.float32)
        _align(*slopes, cosines.ravel())
        pictures = (_flat(frame), _flat(background), *slopes, _flat(self.spread))
        pattern = blur(cosines, _PATTERN_RADIUS).ravel()
        _weigh(*pictures, pattern, f32(math.exp(prior)), f32(shadows), odds)
        return np.asarray(np.log(odds, out=odds).reshape(frame.shape[1:]))

    def sway_discount(self, frame: Floats, background: Floats) -> Floats:
        """Log-odds against foreground where a restless pattern may merely have shifted.

        A gust moves leaves about, but unlike an object it leaves their local mean as it was.
        """
        radius = max(_SWAY_RADIUS * side_of(frame), 3)
        energy = np.square(gradients(background[0])).sum(0)
        shift, pattern = blur(np.stack([frame[0] - background[0], energy]), radius)
        sway = np.minimum(self.spread[BRIGHTER] + self.spread[DARKER], pattern) / 6 + 1e-3
        return np.asarray(np.log((_LEAST_SWAY_ODDS * sway + shift**2) / (sway + shift**2)))


def residual_squares(frame: Floats, background: Floats) -> Floats:
    """What a spread is the mean of, with luma in both of its planes."""
    residual = frame - background
    squares = np.empty((4, *frame.shape[1:]), np.float32)
    squares[BRIGHTER] = squares[DARKER] = np.square(residual[0])
    squares[CHROMA] = np.square(residual[1:]).sum(0) / 2
    squares[SLOPE] = np.square(gradients(residual[0])).sum(0) / 2
    return squares


def rare_colour_odds(frames: Floats, calm: Mask) -> Floats:
    """Before any labels: suspect the colours that are rare, and rarer among the `calm` entries."""
    size, found, chosen = _bin_count(frames), _sparse_bins(frames), calm[:, ::2, ::2].ravel()
    counts = np.bincount(found, minlength=size)
    expected = np.bincount(found[chosen], minlength=size) / max(chosen.mean(), 1e-6)
    ascending = np.sort(counts)
    as_rare = np.cumsum(ascending)[np.searchsorted(ascending, counts, "right") - 1] / counts.sum()
    odds = np.minimum(_RARE_SHARE / (as_rare + 1e-6), (counts + 1) / (expected + 1))
    return np.asarray(np.clip(odds, 1, _MOST_RARITY_ODDS), np.float32)


def learn_colour_odds(frames: Floats, foreground: Mask, background: Mask) -> Floats:
    """How much more often each colour is seen in the foreground than in the background."""
    size, found = _bin_count(frames), _sparse_bins(frames)
    front, back = (
        np.bincount(found[chosen[:, ::2, ::2].ravel()], minlength=size).astype(float)
        for chosen in (foreground, background)
    )
    back /= max(back.sum(), 1)
    front += _UNSEEN_SHARE * found.size * back
    front /= front.sum() or 1
    rare = 0.1 / size ** (1 if frames.shape[1] == 1 else 2 / 3)  # colours fill about a surface
    odds = np.clip((front + rare) / (back + rare), 1 / _MOST_COLOUR_ODDS, _MOST_COLOUR_ODDS)
    return np.asarray(odds, np.float32)


def _flat(planes: Floats) -> Floats:
    return planes.reshape(len(planes), -1)


def _bin_count(frames: Floats) -> int:
    return _GREY_BINS if frames.shape[1] == 1 else _LUMA_BINS * _CHROMA_BINS**2


def _sparse_bins(frames: Floats) -> Array:
    return np.concatenate([_colour_bins(frame[:, ::2, ::2].copy()) for frame in frames])


def _colour_bins(frame: Floats) -> Array:
    found = np.empty(frame[0].size, np.intp)
    _bin_colours(frame.reshape(len(frame), -1), found)
    return found


@kernel
def _bin(place: float, count: int) -> int:
    return int(np.int32(min(max(place, f32(0)), f32(count - 1))))


@kernel
def _bin_colours(frame: Floats, found: Array) -> None:
    if len(frame) == 1:
        for i in range(len(found)):
            found[i] = _bin(frame[0, i] * f32(_GREY_BINS / 256), _GREY_BINS)
        return
    scale, middle = f32(1 / _CHROMA_BIN_WIDTH), f32(_CHROMA_BINS / 2 + 0.5)
    for i in range(len(found)):
        luma = _bin(frame[0, i] * f32(_LUMA_BINS / 256), _LUMA_BINS)
        blue = _bin(frame[1, i] * scale + middle, _CHROMA_BINS)
        red = _bin(frame[2, i] * scale + middle, _CHROMA_BINS)
        found[i] = (luma * _CHROMA_BINS + blue) * _CHROMA_BINS + red


@kernel
def _single(residual: float, variance: float) -> float:
    """Student's t with 5 degrees of freedom, over its peak."""
    ratio = variance / (variance + f32(0.2) * residual * residual)
    return _cubed(ratio)


@kernel
def _pair(first: float, second: float, variance: float) -> float:
    """The density of Student's t in the plane with 4 degrees of freedom, up to a constant."""
    inverse = f32(1) / (variance + f32(0.25) * (first * first + second * second))
    return variance * variance * _cubed(inverse)


@kernel
def _cubed(value: float) -> float:
    return value * value * value


@kernel
def _align(first: Floats, second: Floats, cosines: Floats) -> None:
    """The cosine of the angle between two slopes, or less where they are faint."""
    for i in range(len(cosines)):
        x, y, other_x, other_y = first[0, i], first[1, i], second[0, i], second[1, i]
        sizes = np.sqrt((x * x + y * y) * (other_x * other_x + other_y * other_y))
        cosines[i] = (x * other_x + y * other_y) / (sizes + f32(_FAINT_SLOPES))


@kernel
def _weigh(
    frame: Floats,
    background: Floats,
    frame_slopes: Floats,
    background_slopes: Floats,
    spread: Floats,
    pattern: Floats,
    prior: float,
    shadows: float,
    odds: Floats,
) -> None:
    """Multiply `odds` by the likelihood ratio. Slopes count half: neighbours share them."""
    last, plain, varied = len(frame) - 1, f32(_PLAIN_SHARE), f32(1 - _PLAIN_SHARE)
    blues, reds = frame[last // 2], frame[last]
    back_blues, back_reds = background[last // 2], background[last]
    for i in range(len(odds)):
        luma, back = frame[0, i], background[0, i]
        least = f32(_FLOOR) + f32(_FLOOR_PER_LEVEL) * abs(back)
        floor = least * least
        up, down = spread[BRIGHTER, i] + floor, spread[DARKER, i] + floor
        variance, width = up if luma > back else down, f32(0.5) * (np.sqrt(up) + np.sqrt(down))
        wide = f32(_WIDE_LUMA) + variance
        dim = min(max((luma + f32(4)) / (abs(back) + f32(4)), f32(_DEEPEST_SHADOW)), f32(1))
        shadow_width = width + f32(0.4 * (1 - _DEEPEST_SHADOW)) * abs(back)
        as_back = _single(luma - back, variance) / width
        as_shadow = _single(luma - dim * back, variance) / shadow_width
        as_front = _single(luma - back, wide) / np.sqrt(wide)

        x, y = frame_slopes[0, i], frame_slopes[1, i]
        back_x, back_y = background_slopes[0, i], background_slopes[1, i]
        variance = spread[SLOPE, i] + f32(0.09) * floor
        as_back *= np.sqrt(_pair(x - back_x, y - back_y, variance))
        as_shadow *= np.sqrt(_pair(x - dim * back_x, y - dim * back_y, variance))
        # A shadow is as likely as an object where the background's pattern shows through.
        kept = max(pattern[i] - f32(_KEPT_PATTERN), f32(0)) / f32(1 - _KEPT_PATTERN)
        as_shadow *= shadows + kept * kept
        unrelated = _pair(x - back_x, y - back_y, f32(_WIDE_SLOPE) + variance)
        as_front *= np.sqrt(plain * _pair(x, y, variance) + varied * unrelated)

        x, y, back_x, back_y = blues[i], reds[i], back_blues[i], back_reds[i]
        variance = spread[CHROMA, i] + f32(0.25) * floor
        if last:
            as_back *= _pair(x - back_x, y - back_y, variance)
            as_shadow *= _pair(x - dim * back_x, y - dim * back_y, variance)
            unrelated = _pair(x - back_x, y - back_y, f32(_WIDE_CHROMA) + variance)
            as_front *= plain * _pair(x, y, variance) + varied * unrelated

        ratio = prior * odds[i] * as_front / (as_back + as_shadow + f32(1e-36))
        odds[i] = min(max(ratio, f32(_LEAST_ODDS)), f32(_MOST_ODDS))
