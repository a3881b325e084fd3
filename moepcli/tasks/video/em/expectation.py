"""The E-step before the field, Eq. (12): each pixel's log-odds of foreground on its own."""

from dataclasses import dataclass

import numpy as np

from moepcli.arrays import Array, Floats, Labels, Mask
from moepcli.runtime.kernels import kernel
from moepcli.solver.mixture import bins
from moepcli.tasks.video.em.mixture import (
    CHROMAS,
    GAIN_BINS,
    LUMA,
    SLOPES,
    ClipNoise,
)
from moepcli.tasks.video.em.variance import BRIGHTER, CHROMA, DARKER, SLOPE
from moepcli.tasks.video.image.colours import bins_of
from moepcli.tasks.video.image.filters import FAINT_SLOPES, blur, f32, flat, gradients
from moepcli.tasks.video.settings import SETTINGS

DARK = 4.0
"""Levels added to a luma and the background's before one is divided by the other."""

_WIDE = 3  # the first of the foreground's tables
_CHUNK = 16  # pixels
_STRETCH = 33 * _CHUNK  # no power of two, or the rows would compete for the same lines of cache
_WORK_ROWS = 8
_BACK, _SHADOW, _FRONT, _SQUARE, _FLOOR, _GAIN, _SCALE, _WIDE_SCALE = range(_WORK_ROWS)

# The settings as kernels need them.
_CHROMA_FLOOR, _SLOPE_FLOOR = f32(SETTINGS.floor_of_chroma**2), f32(SETTINGS.floor_of_slopes**2)
_LEAST, _MOST = map(f32, SETTINGS.log_odds_range)
_QUIET = f32(SETTINGS.quiet**2)
_PLAIN, _PENUMBRA = f32(SETTINGS.plain_share), f32(SETTINGS.penumbra)
_MOST_SHADOW = f32(SETTINGS.most_shadow_odds)
_TINY = 1e-36
_BITS_OF_ONE, _LOG_PER_BIT = np.int32(127 << 23), f32(np.log(2) / (1 << 23))


@dataclass(frozen=True)
class Expectation:
    """Pictures of one frame.

    `squares` is the squared residual of luma over the pixel's variance, and `shadow` the
    shadow's share of the responsibility that the foreground leaves.
    """

    log_odds: Floats
    squares: Floats
    shadow: Floats

    def labels(self, noise: ClipNoise) -> Labels:
        """The most probable component other than the foreground, from 1."""
        found = bins.look_up(noise.label_table, self.squares)
        return np.where(self.shadow > 0.5, np.uint8(noise.shadow_label), found)


def expect(noise: ClipNoise, frame: Floats, background: Floats, variance: Floats) -> Expectation:
    """For (planes, rows, cols) without NaN, whose pixels have this `variance`."""
    slopes = gradients(frame[0]), gradients(background[0])
    planes, pairs = (flat(frame), flat(background)), (flat(slopes[0]), flat(slopes[1]))
    votes = np.empty(frame.shape[1:], np.float32)
    _vote(planes, pairs, flat(variance[SLOPE]), flat(votes))
    pattern = blur(votes, SETTINGS.pattern_radius)
    prior = (noise.shares[2] / noise.shares[:2].sum()) ** SETTINGS.prior_power
    found = np.empty((3, *pattern.shape), np.float32)
    _weigh(
        planes,
        pairs,
        flat(variance),
        flat(pattern),
        flat(bins_of(frame[None], noise.darkest)[0]),
        noise.tables,
        noise.colour_odds * f32(prior),
        noise.shadow_odds,
        np.array([*noise.floor, *noise.contrasts], np.float32),
        flat(found),
    )
    return Expectation(*found)


@kernel
def _vote(
    planes: tuple[Floats, Floats], slopes: tuple[Floats, Floats], variance: Floats, votes: Floats
) -> None:
    """1 where the slope is the background's, dimmed; -1 where that is hidden; 0 if it has none."""
    lumas, backs, (seen, behind) = planes[0][0], planes[1][0], slopes
    for i in range(len(votes)):
        gain = min(_gain(lumas[i], backs[i]), f32(1))
        as_plain = _norm(seen[0, i], seen[1, i])
        as_shadow = _norm(seen[0, i] - gain * behind[0, i], seen[1, i] - gain * behind[1, i])
        noise = variance[i] + f32(FAINT_SLOPES)
        votes[i] = (as_plain - as_shadow) / (as_plain + as_shadow + noise)


@kernel
def _weigh(
    planes: tuple[Floats, Floats],
    slopes: tuple[Floats, Floats],
    variance: Floats,
    pattern: Floats,
    colours: Array,
    tables: Floats,
    colour_odds: Floats,
    shadow_odds: Floats,
    widths: Floats,
    found: Floats,
) -> None:
    """Fill `found` with the log-odds, the squares and the shadow's share.

    Only the stretches that `_screen` leaves need the densities. Look-ups would keep a loop from
    being vectorised, so one loop finds the places in the tables and another visits them.
    """
    frame, background = planes
    busy = _screen(frame, background, variance, colours, colour_odds, widths, found)
    places = np.empty((4, _STRETCH), np.uint32)
    work = np.empty((_WORK_ROWS, _STRETCH), np.float32)
    of_pair = np.zeros((3, _STRETCH), np.float32)
    stop = 0
    while stop < len(pattern):
        start = stop
        while start < len(pattern) and not busy[start // _CHUNK]:
            start += _CHUNK
        stop = start
        while stop < len(pattern) and busy[stop // _CHUNK] and stop - start < _STRETCH:
            stop += _CHUNK
        if start >= len(pattern):
            break
        count = min(stop, len(pattern)) - start
        odds, shadow = found[0, start:], found[2, start:]
        _place_luma(
            frame[0, start:], background[0, start:], variance, start, count, widths, places, work
        )
        kept, seen = pattern[start:], colours[start:]
        for i in range(count):
            # The votes' odds count three times: a window holds several independent slopes.
            ratio = (f32(1) + kept[i]) / max(f32(1) - kept[i], f32(1e-3))
            shadow[i] = ratio * ratio * ratio
        for i in range(count):
            wide = work[_FRONT, i] * tables[_WIDE + LUMA, places[1, i]]
            work[_BACK, i] *= tables[LUMA, places[0, i]]
            by_colour = colour_odds[np.uint32(seen[i])]
            by_pattern = min(shadow_odds[places[2, i]] * shadow[i], _MOST_SHADOW)
            # Shadows that were taken for objects have lent those their colours.
            work[_SHADOW, i] *= wide * by_pattern * max(f32(0.5) * by_colour, f32(1))
            work[_FRONT, i] = wide * by_colour

        _place_pair(
            slopes[0],
            slopes[1],
            variance[SLOPE],
            start,
            count,
            _SLOPE_FLOOR,
            widths[2 + SLOPES],
            places,
            work,
        )
        _visit(tables[SLOPES], tables[_WIDE + SLOPES], _PENUMBRA, count, places, work, of_pair)
        for row in range(3):
            for i in range(count):
                work[row, i] *= np.sqrt(of_pair[row, i])  # half, as neighbours share their slopes
        if len(frame) > 1:
            _place_pair(
                frame[1:],
                background[1:],
                variance[CHROMA],
                start,
                count,
                _CHROMA_FLOOR,
                widths[2 + CHROMAS],
                places,
                work,
            )
            _visit(tables[CHROMAS], tables[_WIDE + CHROMAS], f32(0), count, places, work, of_pair)
            for row in range(3):
                for i in range(count):
                    work[row, i] *= of_pair[row, i]

        for i in range(count):
            rest = f32(1) / (work[_BACK, i] + work[_SHADOW, i] + f32(_TINY))
            odds[i] = min(max(_rough_log(work[_FRONT, i] * rest), _LEAST), _MOST)
            shadow[i] = work[_SHADOW, i] * rest


@kernel
def _screen(
    frame: Floats,
    background: Floats,
    variance: Floats,
    colours: Array,
    colour_odds: Floats,
    widths: Floats,
    found: Floats,
) -> Mask:
    """Fill `found` as for plain background. Return which chunks of pixels may be anything else."""
    odds, squares, sizes = found[0], found[1], found[2]
    at_black, per_level, last = widths[0], widths[1], len(frame) - 1
    lumas, backs, ups, downs = frame[0], background[0], variance[BRIGHTER], variance[DARKER]
    for i in range(len(odds)):
        floor, error, up, down = (
            at_black + per_level * abs(backs[i]),
            lumas[i] - backs[i],
            ups[i],
            downs[i],
        )
        odds[i] = floor * floor
        sizes[i] = squares[i] = error * error / ((up if error > 0 else down) + floor * floor)
    xs, ys, back_xs, back_ys = (
        frame[last // 2],
        frame[last],
        background[last // 2],
        background[last],
    )
    own = variance[CHROMA]
    for i in range(len(odds) if last else 0):
        sizes[i] += _norm(xs[i] - back_xs[i], ys[i] - back_ys[i]) / (
            own[i] + _CHROMA_FLOOR * odds[i]
        )
    busy = np.zeros((len(odds) + _CHUNK - 1) // _CHUNK, np.bool_)
    busy[-1] = True
    for chunk in range(len(odds) // _CHUNK):
        first, loud = np.uint64(chunk * _CHUNK), False
        for i in range(_CHUNK):
            loud |= sizes[first + np.uint64(i)] > _QUIET
        # An object with the background's colours is quiet, but its colour speaks for it.
        busy[chunk] = loud or colour_odds[colours[first]] > 1
    for i in range(len(odds)):
        odds[i], sizes[i] = _LEAST, 0
    return busy


@kernel
def _place_luma(
    lumas: Floats,
    backs: Floats,
    variance: Floats,
    start: int,
    count: int,
    widths: Floats,
    places: Array,
    work: Floats,
) -> None:
    """The places of luma as background and foreground, and of its gain."""
    at_black, per_level, contrast = widths[0], widths[1], widths[2 + LUMA]
    ups, downs = variance[BRIGHTER, start:], variance[DARKER, start:]
    for i in range(count):
        floor = at_black + per_level * abs(backs[i])
        work[_FLOOR, i] = floor * floor
        work[_GAIN, i] = _gain(lumas[i], backs[i])
    for i in range(count):
        up, down, error = ups[i] + work[_FLOOR, i], downs[i] + work[_FLOOR, i], lumas[i] - backs[i]
        own = up if error > 0 else down
        wide = f32(1) / (own + contrast)
        work[_SQUARE, i], work[_WIDE_SCALE, i] = error * error / own, error * error * wide
        work[_BACK, i], work[_FRONT, i] = f32(2) / (np.sqrt(up) + np.sqrt(down)), np.sqrt(wide)
    for i in range(count):
        # A change within the noise is no shadow, and nor is more light.
        work[_SHADOW, i] = f32((work[_SQUARE, i] > f32(1)) & (work[_GAIN, i] < f32(1)))
    for i in range(count):
        places[0, i], places[1, i] = _bin(work[_SQUARE, i]), _bin(work[_WIDE_SCALE, i])
        places[2, i] = np.int32(min(work[_GAIN, i] * f32(GAIN_BINS), f32(GAIN_BINS - 1)))


@kernel
def _place_pair(
    frame: Floats,
    background: Floats,
    variance: Floats,
    start: int,
    count: int,
    floor: float,
    contrast: float,
    places: Array,
    work: Floats,
) -> None:
    """The places of two planes as background, shadow, plain foreground and varied foreground."""
    xs, ys, own = frame[0, start:], frame[1, start:], variance[start:]
    back_xs, back_ys = background[0, start:], background[1, start:]
    for i in range(count):
        least = own[i] + floor * work[_FLOOR, i]
        work[_SCALE, i], work[_WIDE_SCALE, i] = f32(1) / least, f32(1) / (least + contrast)
    for i in range(count):
        error = _norm(xs[i] - back_xs[i], ys[i] - back_ys[i])
        places[0, i], places[3, i] = (
            _bin(error * work[_SCALE, i]),
            _bin(error * work[_WIDE_SCALE, i]),
        )
    for i in range(count):
        gain, scale = work[_GAIN, i], work[_SCALE, i]
        places[1, i] = _bin(_norm(xs[i] - gain * back_xs[i], ys[i] - gain * back_ys[i]) * scale)
        places[2, i] = _bin(_norm(xs[i], ys[i]) * scale)


@kernel
def _visit(
    narrow: Floats,
    wide: Floats,
    rim: float,
    count: int,
    places: Array,
    work: Floats,
    densities: Floats,
) -> None:
    for i in range(count):
        scale = work[_SCALE, i]
        densities[_BACK, i] = narrow[places[0, i]] * scale
        plain, varied = narrow[places[2, i]] * scale, wide[places[3, i]] * work[_WIDE_SCALE, i]
        densities[_FRONT, i] = _PLAIN * plain + (f32(1) - _PLAIN) * varied
        if work[_SHADOW, i] > 0:
            densities[_SHADOW, i] = (f32(1) - rim) * narrow[places[1, i]] * scale + rim * varied


@kernel
def _gain(luma: float, back: float) -> float:
    return max(luma + f32(DARK), f32(0)) / (abs(back) + f32(DARK))  # type: ignore[no-any-return]


@kernel
def _rough_log(odds: float) -> float:
    """Exact at powers of two and straight between them, so within 0.06 and right in sign."""
    return f32(np.int32(f32(odds).view(np.int32) - _BITS_OF_ONE)) * _LOG_PER_BIT  # type: ignore[no-any-return]


@kernel
def _bin(square: float) -> int:
    return max(bins.bin_of(f32(square).view(np.int32)), np.int32(0))  # type: ignore[return-value]


@kernel
def _norm(x: float, y: float) -> float:
    return x * x + y * y
