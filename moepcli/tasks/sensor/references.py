"""Reflectance from raw counts: (scan - dark) / (white - dark), for each element of the sensor."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from moepcli.arrays import Floats, Mask, shape_text
from moepcli.errors import InputError
from moepcli.runtime.threads import blocks
from moepcli.tasks.sensor.rows import Rows, SameRows, Scan

_ENTRIES_AT_ONCE = 1 << 22
_SPIKE = 6.0  # deviations from an element's median, beyond which a reading is not averaged
_SATURATED_SHARE = 0.25  # of an element's readings; at that, its mean is 0.15 deviations low
_FAINTEST = 0.05  # of the response of an element's neighbours, below which it is dead
_NEIGHBOURS = 7
_SURELY_ABOVE = 3.0  # standard errors by which the white must exceed the dark
_SHARED = 0.1  # the correlation from which a reference's rows count as a pattern
_TEXTURE = 0.02  # of its level, by which the lines of a line scanner's white may differ
# The largest values of converters of 8 to 16 bits, also where the bits are moved to the top.
_FULL_SCALES = {(1 << bits) - 1 for bits in range(8, 17)} | {65472, 65520, 65532}


@dataclass(frozen=True)
class _Reference:
    """`error` is the variance of a line's mean; a frame has none."""

    rows: Rows
    error: Floats | float = 0.0


class Calibration:
    """Elements that are saturated or dead in a reference become missing, as do saturated values.

    `white_dark` is the dark of the white's own exposure, where that was recorded too.
    """

    def __init__(
        self,
        scan: Scan,
        dark: Scan | None,
        white: Scan | None,
        saturation: float | None = None,
        white_dark: Scan | None = None,
    ) -> None:
        self._scan, self.warnings = scan, list[str]()
        self._window = _middle(scan.shape)
        self._seen = scan.read(self._window.start, self._window.stop)
        for name, reference in (("dark", dark), ("white", white), ("white's dark", white_dark)):
            _check_shape(name, reference, scan.shape)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # all-NaN elements
            self.level = _clipping_level(scan, white) if saturation is None else saturation
            self._dark = self._reduced("dark", dark)
            self._white = self._reduced("white", white) if white else None
            self._under_white = (
                self._reduced("white's dark", white_dark) if white_dark else self._dark
            )
            self._least = self._least_response()
        del self._seen
        self._unusable = self._check_usable()
        if not dark:
            self.warnings.append("there is no dark reference, so the dark level is taken as 0")
        if not white:
            self.warnings.append(
                "there is no white reference, so the outputs are counts above the dark, "
                "and not reflectance"
            )

    def apply(self, raw: Floats, start: int) -> Floats:
        """Calibrate these rows in place."""
        if self.level is not None:
            raw[raw >= self.level] = np.nan
        raw -= self._dark.rows.read(start, start + len(raw))
        raw /= self.response(start, start + len(raw))
        return raw

    def response(self, start: int, stop: int) -> Floats:
        """The counts that a reflectance of 1 adds; NaN for an element that cannot be used."""
        span = self._span(start, stop)
        return np.where(span > self._least, span, np.nan)

    def summary(self) -> dict[str, Any]:
        return {
            "units": "reflectance" if self._white else "counts above the dark",
            "saturation": self.level,
            "unusable_share": self._unusable,
        }

    def _span(self, start: int, stop: int) -> Floats:
        if self._white is None:
            return np.ones((1, 1, self._scan.shape[2]))
        return self._white.rows.read(start, stop) - self._under_white.rows.read(start, stop)

    def _reduced(self, name: str, reference: Scan | None) -> _Reference:
        if reference is None:
            return _Reference(SameRows(np.zeros(self._scan.shape[2])))
        if reference.shape == self._scan.shape and min(reference.shape[:2]) > 1:
            # Noise is new in each exposure, but a frame camera's pixels leave their mark in both.
            same_rows = reference.read(self._window.start, self._window.stop)
            is_frame = _correlates(np.diff(same_rows, axis=0), np.diff(self._seen, axis=0))
            is_frame = is_frame or _is_unevenly_lit(reference)
            self.warnings.append(
                f"the {name} reference has the scan's size and "
                + (
                    "a pattern of its own, so it is applied pixel by pixel; for a line scanner, "
                    "give fewer of its lines"
                    if is_frame
                    else "no pattern along its rows, so its lines are averaged"
                )
            )
            if is_frame:
                return _Reference(_Unsaturated(reference, self.level))
        mean, error = _mean_line(reference, self.level)
        return _Reference(SameRows(mean), error)

    def _least_response(self) -> Floats:
        span = self._span(self._window.start, self._window.stop)
        typical = np.nan_to_num(np.nanmedian(span, (0, 1)))
        if len(span) == 1:  # the light may fall off towards the ends of the line
            filled = np.where(np.isnan(span), typical, span)
            typical = median_filter(filled, (1, _NEIGHBOURS, 1), mode="mirror")
        error = self._white.error + self._under_white.error if self._white else 0.0
        return np.asarray(np.maximum(_FAINTEST * typical, _SURELY_ABOVE * np.sqrt(error)))

    def _check_usable(self) -> float:
        rows = self._window.start, self._window.stop
        share = float(np.isnan(self.response(*rows) + self._dark.rows.read(*rows)).mean())
        if share > 0.9:
            raise InputError(
                f"{share:.0%} of the sensor's elements are saturated in a reference, or no "
                "brighter in the white than in the dark; check that the two are not swapped"
            )
        if share:
            self.warnings.append(
                f"{100 * share:.2g}% of the sensor's elements are saturated or dead in a "
                "reference; their values count as missing"
            )
        return share


class _Unsaturated:
    def __init__(self, frame: Scan, level: float | None) -> None:
        self._frame, self._level = frame, np.inf if level is None else level

    def read(self, start: int, stop: int) -> Floats:
        values = self._frame.read(start, stop)
        return np.where(values < self._level, values, np.nan)


def _check_shape(name: str, reference: Scan | None, shape: tuple[int, int, int]) -> None:
    if reference and reference.shape[1:] not in (shape[1:], (1, shape[2])):
        raise InputError(
            f"the {name} reference is {shape_text(reference.shape)} and the scan "
            f"{shape_text(shape)} (rows x cols x bands); give one with the scan's columns and bands"
        )


def _middle(shape: tuple[int, int, int]) -> slice:
    height = min(max(_ENTRIES_AT_ONCE // (shape[1] * shape[2]), 8), shape[0])
    return slice(first := (shape[0] - height) // 2, first + height)


def _parts(scan: Scan) -> list[slice]:
    return blocks(scan.shape[0], max(_ENTRIES_AT_ONCE // (scan.shape[1] * scan.shape[2]), 1))


def _clipping_level(scan: Scan, white: Scan | None) -> float | None:
    """The top of the values, if it is a converter's full scale or noisy elements stay at it.

    Once calibrated, each element clips at a level of its own, which the fit could not find.
    """
    tops = []
    for cube in filter(None, (white, scan)):
        parts = _parts(cube)
        for part in parts[:: -(-len(parts) // 8)]:
            values = cube.read(part.start, part.stop)
            top = float(np.nan_to_num(np.fmax.reduce(values, None)))
            is_level = top in _FULL_SCALES and int(np.count_nonzero(values == top)) > 1
            tops.append((top, is_level or (cube is white and _stays_at(values, top))))
    top, is_level = max(tops)
    return top if is_level else None


def _stays_at(lines: Floats, top: float) -> bool:
    is_noisy = len(lines) >= 4 and np.nanmedian(np.std(lines, 0)) > 1
    return bool(is_noisy and (lines == top).all(0).any())


def _mean_line(reference: Scan, level: float | None) -> tuple[Floats, Floats]:
    """Each element's mean without its spikes, and that mean's variance."""
    window = _middle(reference.shape)
    some = reference.read(window.start, window.stop)
    centre = np.nanmedian(some, 0).astype(np.float64)
    # Whole numbers with little noise have no median deviation; then their band's plain one holds.
    spread = np.fmax(
        1.48 * np.nanmedian(abs(some - centre), 0), np.nanmedian(np.nanstd(some, 0), 0)
    )
    count, total, squares, saturated = np.zeros((4, *centre.shape))
    for part in _parts(reference):
        values = reference.read(part.start, part.stop)
        saturated += 0 if level is None else (values >= level).sum(0)
        deviations = values - centre
        kept: Mask = ~(abs(deviations) > _SPIKE * spread) & ~np.isnan(deviations)
        deviations[~kept] = 0
        count += kept.sum(0)
        total += deviations.sum(0)
        squares += (deviations**2).sum(0)
    shift = total / count
    mean = np.where(saturated < _SATURATED_SHARE * reference.shape[0], centre + shift, np.nan)
    return mean, np.nan_to_num(np.maximum(squares / count - shift**2, 0) / count)


def _is_unevenly_lit(reference: Scan) -> bool:
    """Whether its rows differ, alike in neighbouring bands, by more than a white tile's texture."""
    rows = np.unique(np.linspace(0, reference.shape[0] - 1, 8).astype(int)).tolist()
    lines = np.concatenate([reference.read(row, row + 1) for row in rows])
    pattern = lines - np.nanmean(lines, 0)
    shared = np.nanmean(pattern[..., 1:] * pattern[..., :-1])
    is_real = _correlates(pattern[..., 1:], pattern[..., :-1])
    return is_real and bool(shared > (_TEXTURE * np.nanmean(lines)) ** 2)


def _correlates(first: Floats, second: Floats) -> bool:
    first, second = (np.nan_to_num(values.astype(np.float64)) for values in (first, second))
    sizes = np.linalg.norm(first) * np.linalg.norm(second)
    return bool(np.vdot(first, second) > max(_SHARED, 5 / np.sqrt(max(first.size, 1))) * sizes)
