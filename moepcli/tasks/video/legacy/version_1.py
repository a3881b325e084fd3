"""Applying a `model.h5` of format version 1 as it was applied then. Nothing here is ever fitted.

Those models score a pixel by Student's t densities of fixed widths, which the file does not hold.
"""

import math
from dataclasses import dataclass

import numpy as np

from moepcli.arrays import Array, Floats
from moepcli.runtime.kernels import kernel
from moepcli.storage import stored
from moepcli.tasks.video.em.projection import FrameProjector
from moepcli.tasks.video.em.variance import BRIGHTER, CHROMA, DARKER, SLOPE
from moepcli.tasks.video.image.filters import blur, cosines_between, f32, flat, gradients, side_of
from moepcli.tasks.video.model import ClipModel, Poses, RunLabels
from moepcli.tasks.video.mrf import cut

_FLOOR, _FLOOR_PER_LEVEL = 1.5, 0.03
_WIDE_LUMA, _WIDE_CHROMA, _WIDE_SLOPE = 50.0**2, 15.0**2, 12.0**2
_KEPT_PATTERN, _PATTERN_RADIUS, _PLAIN_SHARE, _DEEPEST_SHADOW = 0.4, 2, 0.3, 0.5
_PRIOR_ODDS, _SHADOW_ODDS, _LEAST_ODDS, _MOST_ODDS = math.exp(-0.5), 0.02, math.exp(-3), math.exp(4)
_LUMA_BINS, _CHROMA_BINS, _GREY_BINS, _CHROMA_BIN_WIDTH = 16, 24, 64, 6.0


@dataclass(frozen=True)
class Evidence:
    spread: Floats = stored("spread")
    colour_odds: Floats = stored("colour_odds")

    def log_odds(self, frame: Floats, background: Floats) -> Floats:
        odds = self.colour_odds.take(_colour_bins(frame))
        slopes = gradients(frame[0]), gradients(background[0])
        pattern = blur(cosines_between(*slopes), _PATTERN_RADIUS)
        pictures = map(flat, (frame, background, *slopes, self.spread, pattern))
        _weigh(*pictures, f32(_PRIOR_ODDS), f32(_SHADOW_ODDS), odds)  # type: ignore[call-arg, arg-type]
        return np.asarray(np.log(odds, out=odds).reshape(frame.shape[1:]))


@dataclass(frozen=True, kw_only=True)
class FirstBackground(ClipModel):
    kind = "background"

    coefficients: Floats = stored("views")
    evidence: Evidence = stored("evidence")

    def label(self, frames: Floats, components: bool = True, poses: Poses = ()) -> RunLabels:
        variance, tau = self.evidence.spread, self.coupling
        backgrounds = self.compose(
            FrameProjector(self.basis, self.coefficients, variance).project(frames[:, 0])
        )
        missing = np.isnan(frames[:, 0])
        frames = np.where(missing[:, None], backgrounds, frames)
        log_odds = np.stack(list(map(self.evidence.log_odds, frames, backgrounds)))
        log_odds[missing] = 0
        if tau:
            strongest = max(math.sqrt(side_of(frames) / 200), 0.15) * tau
            bonds = cut.Bonds(strongest, 0.15 * tau, 0.1 * tau, edge=8, change=10, sweeps=12)
            cut.smooth(log_odds, frames, backgrounds, [variance[SLOPE]] * len(frames), bonds)
        return RunLabels(backgrounds, log_odds)

    def _typical_coefficients(self) -> Floats:
        return np.asarray(self.coefficients.mean(0))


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
